import os
import random
import shutil
import subprocess
from dataclasses import replace
from fractions import Fraction
from xml.etree import ElementTree

import pytest
import torch

from mtlm.errors import InputError
from mtlm.io import engrave, read_score
from mtlm.music import UNPITCHED, Chord, Meter, Transcription
from tests.io.helpers import check_notation, melody, played, score, score_rows, shorthand

THIRD, SIXTH = Fraction(1, 3), Fraction(1, 6)


@pytest.mark.parametrize(
    ("meter", "start", "values", "expected"),
    [
        ("2/4", 0, [0.125] * 4 + [1], "[32 32 32 32] 4 r8"),
        ("4/4", 0, [1, 2, 1, 3, 1], "4 2 4 | 2. 4"),
        ("4/4", 0, [1.5, 1, 1.5], "4. 8~ 8 4."),
        ("4/4", 0, [0.5, 1, 0.5, 0.75, 0.25, 6], "8 4 8 [8. 16] 4~ | 1~ | 4 r4 r2"),
        ("4/4", 0, [0.5] * 6 + [0.25, 0.5, 0.25], "[8 8 8 8] [8 8] [16 8 16]"),
        ("4/4", 0, [2 * THIRD] * 3 + [THIRD] * 3 + [2 * THIRD, THIRD], "(4 4 4) [(8 8 8)] (4 8)"),
        ("2/4", 0, [1 + THIRD, THIRD], "4~ [(8 8] r8)"),
        ("3/4", 0, [1.5, 1.5, 1, 2], "4. 8~ 4 | 4 2"),
        ("6/8", 0, [1.5, 1.5, 1, 1, 1, 0.5, 0.5, 0.5], "4. 4. | 4 8~ 8 4 | [8 8 8] r4."),
        ("6/8", 0, [0.75, 0.25, 0.5, 1.5, 3], "[8. 16 8] 4. | 2."),
        ("5/4", 0, [5], "2.~ 2"),
        ("3/4", 2, [1, 3], "4 | 2."),
        ("3/4", -0.5, [0.5, 3], "8 | 2."),
        ("2/4", 2 - 2 * THIRD, [THIRD, THIRD, 2], "(r8 [8 8)] | 2"),
        ("2/4", 0.5, [1.5, 2], "r8 4. | 2"),
        ("2/4", 5, [1], "r | r | r4 4"),
    ],
)
def test_values_show_the_beat(written, meter, start, values, expected):
    assert shorthand(written(melody(values, start=start, meter=Meter.parse(meter)))) == expected


def test_four_equal_bars_of_16th_triplets_are_written_alike(written):
    take = melody([SIXTH] * 96)
    single = replace(take.notes, score_onset_q=take.notes.score_onset_q.float())
    bars = shorthand(written(replace(take, notes=single))).split(" | ")
    assert bars == [" ".join(["[(16 16 16) (16 16 16)]"] * 4)] * 4


def random_score(seed):
    """Up to three lines of any values on the grid, with rests, under a metre that changes once."""
    rng = random.Random(seed)
    meters = ["2/4", "3/4", "4/4", "6/8", "3/8", "5/4", "7/8", "2/2", "12/8", "9/16", "1/4", "6/4", "3/2"]
    meter, later = map(Meter.parse, rng.sample(meters, 2))
    rows = []
    for line in range(rng.choice([1, 1, 3])):
        values, now = rng.sample([2, 3, 4, 6, 8, 12, 16, 18, 24, 32, 36, 48, 72, 96, 200], 3), rng.randrange(3) * 12
        for _ in range(16):
            ticks = rng.choice(values)
            rows += [(now / 48, ticks / 48, 72 - 15 * line + rng.randrange(12))] * (rng.random() < 0.85)
            now += ticks
    return score(rows, meter=meter, meter_changes=((2 * meter.bar_q, later),), key_fifths=rng.randint(-7, 7))


@pytest.mark.parametrize("seed", range(40))
def test_any_rhythm_gives_full_bars_and_closed_triplets_and_reads_back(written, seed):
    original = random_score(seed)
    check_notation(path := written(original))
    assert score_rows(*read_score(path)) == score_rows(original)


def test_music21_reads_the_same_notes(written):
    converter = pytest.importorskip("music21.converter")
    original = melody([1, THIRD, THIRD, THIRD + 2.5, 0.125, 0.375, 5], pitch=70, key_fifths=-1)
    notes = converter.parseData(written(original).read_text(), format="musicxml").stripTies().flatten().notes
    rows = [(round(float(n.offset), 4), round(float(n.quarterLength), 4), n.pitch.midi) for n in notes]
    assert rows == score_rows(original)


@pytest.mark.skipif(not shutil.which("musescore3"), reason="MuseScore 3 is not installed")
def test_musescore_opens_a_score_and_saves_the_same_notes(written, tmp_path):
    original = score([(3, 1, 67), (4, 2, 48), (4, THIRD, 72), (4 + THIRD, 4, 73), (7, 0.125, 40), (7, 2, 55)])
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path)}
    command = ["musescore3", shutil.copy(written(original), tmp_path / "in.musicxml"), "-o", tmp_path / "out.mxl"]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "Error" not in run.stderr
    assert score_rows(*read_score(tmp_path / "out.mxl")) == score_rows(original)


def test_a_bar_cut_short_by_a_change_of_metre_gets_its_own(written):
    root = check_notation(written(melody([1] * 9, meter_changes=((6, Meter(3, 4)),))))
    assert [beats.text for beats in root.iter("beats")] == ["4", "2", "3"]


def test_times_off_the_grid_and_of_no_length_still_give_a_note_each(written):
    check_notation(path := written(score([(0, 0, 60), (0.2, 0.2, 62), (0.4, 0.61, 64)])))
    assert score_rows(*read_score(path)) == [(0, 0.125, 60), (0.25, 0.125, 62), (0.375, 0.625, 64)]


def test_accidentals_follow_the_key_and_the_bar(written):
    pitches = [66, 65, 65, 66, 65, 67, 68, 69]
    root = check_notation(written(score([(n, 1, pitch) for n, pitch in enumerate(pitches)], key_fifths=1)))
    shown = [note.findtext("pitch/step") + note.findtext("accidental", "") for note in root.iter("note")]
    assert shown == ["F", "Fnatural", "F", "Fsharp", "Fnatural", "G", "Gsharp", "A"]


@pytest.mark.parametrize(
    ("rows", "clefs"),
    [
        ([(0, 1, 72)], ["G"]),
        ([(0, 1, 45), (1, 1, 60)], ["F"]),
        ([(0, 1, 60), (0, 1, 64), (0, 1, 67)], ["G"]),
        ([(0, 1, 40), (0, 1, 76)], ["G", "F"]),
        ([(0, 2, 80), (2, 2, 79), (4, 4, 45)], ["G", "F"]),
        ([(0, 1, 72), (1, 1, UNPITCHED)], ["G", "percussion"]),
    ],
)
def test_clefs_suit_the_range(written, rows, clefs):
    assert [sign.text for sign in check_notation(written(score(rows))).iter("sign")] == clefs


def test_the_tempo_mark_counts_the_beat_of_the_metre(written):
    root = check_notation(written(melody([1.5] * 2, meter=Meter(6, 8), tempo=90)))
    assert [(child.tag, child.text) for child in root.find(".//metronome")][1:] == [
        ("beat-unit-dot", None),
        ("per-minute", "60"),
    ]


@pytest.mark.parametrize(
    ("values", "expected"), [([1, 0.5, 0.5, 2], "4 [8 8] 2"), ([1, THIRD, THIRD, THIRD, 2], "4 [(8 8 8)] 2")]
)
def test_strict_time_without_score_times_finds_its_grid(written, values, expected):
    rng, notes = random.Random(0), melody(values * 4, tempo=96).notes
    take = played([(3 + note.onset_s + rng.gauss(0, 0.008), 2.95 + note.offset_s, 67) for note in notes])
    path = written(take)
    assert shorthand(path) == " | ".join([expected] * 4) and read_score(path)[0].tempo == pytest.approx(96, abs=0.5)


def test_free_polyphony_keeps_every_note_in_one_voice_a_hand(written):
    rng = random.Random(0)
    onsets = torch.rand(40).mul(0.6).add(0.06).cumsum(0).tolist()
    rows = [(at, at + rng.uniform(0.05, 3), pitch) for at in onsets for pitch in rng.sample(range(36, 90), 3)]
    root = check_notation(path := written(played(rows)))
    assert {voice.text for voice in root.iter("voice")} == {"1", "5"}
    assert sorted(row[2] for row in score_rows(*read_score(path))) == sorted(row[2] for row in rows)


def test_chord_symbols_are_spelled_in_the_key(written):
    chords = (Chord(0, 1, "N"), Chord(1, 2, "A#:min"), Chord(2, 3, "A#:min"), Chord(3, 4, "F:7"))
    root = check_notation(written(melody([1] * 8, chords=chords, key_fifths=-5)))
    symbols = [[element.text for element in harmony.iter() if not len(element)] for harmony in root.iter("harmony")]
    assert symbols == [["B", "-1", "minor", "96"], ["F", "dominant", "96"]]


@pytest.mark.parametrize("suffix", [".musicxml", ".svg"])
def test_a_title_stays_text(written, suffix):
    title = '<script>"é" & ]]></script>'
    root = ElementTree.parse(written(melody([1], title=f"{title}\0\udcff"), suffix)).getroot()
    assert title in "".join(root.itertext()) and not any("script" in element.tag for element in root.iter())


def test_svg_holds_every_page_and_is_the_same_each_time(written):
    long = melody([0.25] * 640)
    pages, text = engrave(long), written(long, ".svg").read_text()
    assert len(pages) > 1 and len(ElementTree.fromstring(text)) == len(pages) and text.count('class="note"') == 640
    assert engrave(melody([1])) == engrave(melody([1]))


@pytest.mark.parametrize("suffix", [".musicxml", ".mid", ".csv", ".svg"])
def test_no_notes_or_one_can_be_written(written, suffix):
    one = played([(1, 2, 60)])
    for take in (one, Transcription(one.notes[:0]), Transcription(melody([1]).notes[:0])):
        assert written(take, suffix).stat().st_size > 0


@pytest.mark.parametrize(
    ("take", "cause"), [(melody([1e9]), "past"), (melody([float("nan")]), "NaN"), (melody([1], pitch=128), "0 to 127")]
)
def test_notes_that_cannot_be_written_are_refused(written, take, cause):
    with pytest.raises(InputError, match=cause):
        written(take)


@pytest.mark.parametrize("fifths", [-7, 0, 7])
@pytest.mark.parametrize("pitches", [range(128), [0, 11, 5], [13, 12, 13]], ids=["all", "under C0", "B sharp"])
def test_every_pitch_is_written_within_the_octaves_of_the_schema(written, pitches, fifths):
    piece = score([(1.5 * n, 1.5, pitch) for n, pitch in enumerate(pitches)], key_fifths=fifths)
    root = check_notation(path := written(piece))
    assert all(0 <= int(octave.text) <= 9 for octave in root.iter("octave"))
    assert score_rows(*read_score(path)) == score_rows(piece)
