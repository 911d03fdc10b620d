import html
import json
import re
import shlex
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pytest
import torch

import mtlm
from mtlm.cli import main
from mtlm.io import read_corrections, write_audio
from mtlm.music import Meter, Notes, Transcription
from mtlm.observation.sequencer import synthesise
from mtlm.systems.result import Result
from tests.io.browser import as_phone, chromium
from tests.io.helpers import melody

WALTZ = Path(mtlm.__file__).parent / "example" / "waltz.mid"
NASTY = "</script><img src=x onerror=alert(1)> $title & 'it'"


@pytest.fixture(scope="module")
def browser():
    with chromium() as driver:
        yield driver


def scale(first_q=0.0, **facts):
    onset_q = first_q + torch.arange(24, dtype=torch.float64)
    onset_s = 1 + (onset_q - first_q) / 2
    notes = Notes(onset_s, onset_s + 0.4, 60 + torch.arange(24) % 12, onset_q, torch.ones(24))
    return Result.of(Transcription(notes, Meter(4, 4), tempo=120.0, **facts))


def data_of(page):
    return json.loads(re.search(r'<script id="data"[^>]*>(.*?)</script>', page)[1])


def wide_part(page):
    return page.split('<template id="wide">')[1].split("</template>")[0]


def wait_until(browser, script):
    from selenium.webdriver.support.ui import WebDriverWait

    WebDriverWait(browser, 20, poll_frequency=0.05).until(lambda driver: driver.execute_script(f"return {script}"))


def cursor(browser):
    return browser.find_element("id", "place").text


@pytest.mark.parametrize("first_q", [0.0, 1.0, 3.0, -1.0])
def test_each_engraved_note_knows_its_onset_and_each_onset_its_bar(tmp_path, first_q):
    page = scale(first_q).save(tmp_path / "a.html").read_text(encoding="utf-8")
    assert re.findall(r'data-onset="(\d+)"', wide_part(page)) == [str(index) for index in range(24)]
    onsets = data_of(page)["onsets"]
    assert onsets["bar"] == [int((first_q % 4 + index) // 4) for index in range(24)]
    assert onsets["played"] == pytest.approx([1 + index / 2 for index in range(24)])


def test_bars_are_counted_through_multi_bar_rests(tmp_path):
    result = scale(16.0, bar_confidence=((56.0, 0.1),))
    later = 28 * (torch.arange(24) >= 12)
    result = replace(result, notes=replace(result.notes, score_onset_q=result.notes.score_onset_q + later))
    page = wide_part(result.save(tmp_path / "a.html").read_text(encoding="utf-8"))
    assert page.count('class="multiRest"') == 2
    assert re.findall(r'data-onset="(\d+)"', page) == [str(index) for index in range(24)]
    assert re.findall(r'data-bar="(\d+)"><rect [^>]*doubtful', page) == ["14"]


def test_only_doubtful_bars_are_tinted(tmp_path):
    result = scale(bar_confidence=((0.0, 0.9), (4.0, 0.2), (8.0, 0.6), (12.0, 0.49)))
    page = wide_part(result.save(tmp_path / "a.html").read_text(encoding="utf-8"))
    assert re.findall(r'data-bar="(\d+)"><rect [^>]*doubtful', page) == ["1", "3"]


def test_a_score_without_notes_has_a_page(tmp_path):
    empty = replace(scale(), notes=scale().notes[:0])
    assert data_of(empty.save(tmp_path / "a.html").read_text(encoding="utf-8"))["onsets"]["played"] == []


def test_the_page_fetches_nothing_and_a_notebook_shows_the_same(tmp_path):
    result = scale(title="a")
    page = result.save(tmp_path / "a.html").read_text(encoding="utf-8")
    assert all(address.startswith(("#", "data:")) for address in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert html.escape(page) in result.review().data


def test_a_bar_that_is_marked_on_the_page_moves(browser, tmp_path):
    take = tmp_path / "it's a take.mid"
    take.write_bytes(WALTZ.read_bytes())
    page = tmp_path / "take.html"
    assert main(["rhythm", str(take), "-o", str(page)]) == 0
    before = data_of(page.read_text(encoding="utf-8"))["onsets"]
    browser.get(page.as_uri())

    browser.find_element("id", "play").click()
    wait_until(browser, "position > 0.3")
    browser.find_element("id", "play").click()
    assert browser.find_element("id", "play").text == "Play"

    # A click on the second onset of a bar plays on from there.
    onset = before["bar"].index(8) + 1
    assert before["bar"][onset] == 8
    browser.find_element("css selector", f'[data-onset="{onset}"]').click()
    assert browser.execute_script("return position") >= before["played"][onset]
    wait_until(browser, f"shown > {onset}")
    browser.find_element("id", "mark").click()

    command = shlex.split(browser.find_element("id", "command").text)
    assert command == ["mtlm", "rhythm", str(take), "-o", str(page), "--bar-at", f"{before['played'][onset]:g}"]
    saved = tmp_path / "take.corrections.txt"
    saved.write_text(unquote(browser.find_element("id", "save").get_attribute("href").partition(",")[2]))
    assert read_corrections(saved).bars_at == (before["played"][onset],)

    assert main(command[1:]) == 0
    browser.refresh()
    after = browser.execute_script("return data.onsets")
    moved = after["played"].index(before["played"][onset])
    assert after["bar"][moved] == after["bar"][moved - 1] + 1
    assert len(browser.find_elements("css selector", ".marked")) == 1
    assert browser.get_log("browser") == []


def test_the_page_works_by_keyboard_and_plays_the_recording_or_the_score(browser, tmp_path):
    from selenium.webdriver import Keys

    result = scale(bar_confidence=((12.0, 0.1),))
    write_audio(synthesise(result.notes, 8000), tmp_path / "take.wav")
    browser.get(replace(result, inputs=(tmp_path / "take.wav",)).save(tmp_path / "a.html").as_uri())
    score = browser.find_element("id", "score")

    score.send_keys(Keys.DOWN, Keys.DOWN, Keys.RIGHT)
    assert cursor(browser) == "Bar 3, 0:05.5"
    score.send_keys("b")
    assert browser.find_element("id", "command").text == "bars_at=[5.5]"
    score.send_keys("b")
    assert not browser.find_element("id", "corrections").is_displayed()
    score.send_keys("d")
    assert cursor(browser) == "Bar 4, 0:07.0"

    score.send_keys(" ")
    wait_until(browser, "recording.currentTime > 7.1 && position > 7.1")
    browser.find_element("id", "sound").send_keys("S")
    now = browser.execute_script("return position")
    wait_until(browser, f"recording.paused && position > {now + 0.2}")
    browser.find_element("id", "seek").send_keys(Keys.HOME)
    assert cursor(browser).startswith("Bar 1,")
    assert browser.get_log("browser") == []


def test_titles_stay_text_and_the_page_fits_a_phone_and_prints_the_score_alone(browser, tmp_path):
    browser.get(scale(title=NASTY, remarks=(NASTY,)).save(tmp_path / "a.html").as_uri())
    assert browser.title == browser.find_element("tag name", "h1").text == NASTY
    assert browser.find_element("id", "remarks").text == NASTY
    assert browser.find_elements("tag name", "img") == []

    systems = len(browser.find_elements("css selector", "#score .system"))
    as_phone(browser)
    try:
        wait_until(browser, f"score.querySelectorAll('.system').length > {systems}")
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 375
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
        assert not browser.find_element("tag name", "nav").is_displayed()
        assert browser.find_element("id", "score").is_displayed()
    finally:
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
        as_phone(browser, False)


def test_a_crowded_bar_is_engraved_in_silence(tmp_path, capfd):
    Result.of(melody([1 / 8] * 128, meter=Meter(8, 4))).save(tmp_path / "crowded.html")
    assert capfd.readouterr().err == ""
