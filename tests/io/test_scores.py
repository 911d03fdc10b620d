import io
import zipfile

import pytest

from mtlm.datasets.scores import read_scores
from mtlm.errors import InputError
from mtlm.io import read_score
from mtlm.io.scores import xml_tree
from mtlm.music import Meter
from tests.io.helpers import score_rows

START = (
    "<attributes><divisions>2</divisions><key><fifths>2</fifths></key>"
    "<time><beats>3</beats><beat-type>4</beat-type></time></attributes>"
)


def note(step, eighths, extra=""):
    return f"<note>{extra}<pitch><step>{step}</step><octave>4</octave></pitch><duration>{eighths}</duration></note>"


def document(*bars, name="Voice"):
    measures = "".join(f"<measure>{START * (place == 0)}{bar}</measure>" for place, bar in enumerate(bars))
    listing = f'<part-list><score-part id="P"><part-name>{name}</part-name></score-part></part-list>'
    return f'<score-partwise>{listing}<part id="P">{measures}</part></score-partwise>'


def mxl(text):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("other.xml", "<other/>")
        archive.writestr("META-INF/container.xml", '<container><rootfile full-path="score.xml"/></container>')
        archive.writestr("score.xml", text)
    return data.getvalue()


SONG = document(note("C", 2), note("D", 6, '<tie type="start"/>'), note("D", 2) + note("E", 4), name="歌")


@pytest.mark.parametrize(
    ("data", "suffix"),
    [
        (SONG, ".musicxml"),
        (mxl(SONG), ".mxl"),
        (mxl(SONG), ".xml"),
        (f'<?xml version="1.0" encoding="UTF-16"?>{SONG}'.encode("utf-16"), ".xml"),
        (f'\n<?xml version="1.0" encoding="Shift_JIS"?>{SONG}'.encode("shift-jis"), ".xml"),
    ],
    ids=range(5),
)
def test_every_form_gives_the_pick_up_and_the_joined_tie(file, data, suffix):
    (part,) = read_score(file(data, suffix))
    assert score_rows(part) == [(2, 1, 60), (3, 4, 62), (7, 2, 64)]
    assert (part.meter, part.meter_changes, part.key_fifths, part.title) == (Meter(3, 4), (), 2, "歌")


def test_chords_voices_staves_grace_notes_and_tempo(file):
    upper = note("B", 0, "<grace/>") + note("C", 2) + note("E", 2, "<chord/>") + '<sound tempo="60"/>' + note("G", 4)
    lower = "<backup><duration>6</duration></backup><forward><duration>2</duration></forward>"
    right, left = read_score(file(document('<sound tempo="120"/>' + upper + lower + note("F", 4, "<staff>2</staff>"))))
    assert score_rows(right) == [(0, 1, 60), (0, 1, 64), (1, 2, 67)] and score_rows(left) == [(1, 2, 65)]
    assert left.title == "Voice, staff 2" and right.notes.offset_s.tolist() == [0.5, 0.5, 2.5]


def test_a_bar_split_at_a_repeat_is_one_bar_and_a_cadenza_has_its_own_metre(file):
    (part,) = read_score(file(document(*(note("C", eighths) for eighths in (6, 4, 2, 9, 6)))))
    assert part.notes.score_onset_q.tolist() == [0, 3, 5, 6, 10.5]
    assert part.meter_changes == ((6, Meter(9, 8)), (10.5, Meter(3, 4)))


def test_a_clarinet_is_read_as_it_sounds(file):
    text = document(note("D", 6)).replace("</time>", "</time><transpose><chromatic>-2</chromatic></transpose>")
    (part,) = read_score(file(text))
    assert part.notes.pitch.tolist() == [60] and part.key_fifths == 0


def test_a_time_wise_score(file):
    bars = "".join(f'<measure><part id="P">{START}{note(step, 6)}</part></measure>' for step in "CD")
    assert score_rows(*read_score(file(f"<score-timewise>{bars}</score-timewise>"))) == [(0, 3, 60), (3, 3, 62)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (SONG[:200], "truncated"),
        (mxl(SONG)[:200], "truncated"),
        ("<html/>", "not a MusicXML score"),
        (document("<note><rest/><duration>6</duration></note>"), "no pitched notes"),
        (document(note("H", 6)), "not valid"),
        (document(note("C", 1e12)), "duration"),
        (document(note("C", 9000)), "limit"),
        ('<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]>' + document(note("C", 6), name="&b;"), "entities"),
        ('<!DOCTYPE x [<!ENTITY a SYSTEM "other.txt">]>' + document(note("C", 6), name="&a;"), "entities"),
    ],
    ids=range(9),
)
def test_a_bad_score_names_the_cause(file, data, cause):
    with pytest.raises(InputError, match=cause):
        read_score(file(data, ".musicxml"))


def test_a_small_archive_that_unpacks_past_the_limit_is_refused(file, monkeypatch):
    monkeypatch.setattr(xml_tree, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read_score(file(mxl(SONG + " " * 2**20), ".mxl"))


def test_a_bad_file_in_a_folder_is_skipped_but_a_named_one_is_an_error(file, tmp_path):
    bad, melodies = file("<x", ".xml"), file("song,onset_tatum,duration_tatum,pitch\na,0,4,60\n")
    file(mxl(SONG), ".MXL")
    with pytest.warns(UserWarning, match="skipped .*xml"):
        assert [part.title for part in read_scores([tmp_path, melodies])] == ["歌", "a"]
    with pytest.raises(InputError, match="truncated"):
        list(read_scores([bad]))
