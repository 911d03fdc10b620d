"""Triplets, swing, rehearsal letters, and the signs over an intro."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import torch

from mtlm.io.notation.svg import svg_text
from mtlm.music import Chord, Meter, Transcription
from mtlm.systems import Viterbi
from mtlm.systems.singing import SungMelodyTranscriber
from tests.singing.songs import TUNE, beats_of, clean_contour, line, rows_of, written

THIRD = 1 / 3


def read(rows, tempo=100.0, jitter_s=0.01, **options):
    """The transcription of `rows`, with each note up to `jitter_s` early or late."""
    onsets = [onset + float(2 * torch.rand(()) - 1) * jitter_s * tempo / 60 for onset, _, _ in rows]
    ends = [*onsets[1:], np.inf]
    sung = [(max(q, 0), min(row[1], end - q), row[2]) for q, end, row in zip(onsets, ends, rows, strict=True)]
    contour = clean_contour(sung, tempo)
    contour = replace(contour, hz=contour.hz * 2 ** (0.1 * torch.randn_like(contour.hz) / 12))
    beats = beats_of([4] * (int(rows[-1][0]) // 4 + 1), tempo)
    return SungMelodyTranscriber().transcribe(contour, Viterbi(), beats=beats, **options)


def assert_onsets(result, rows):
    np.testing.assert_allclose(np.array(rows_of(result))[:, ::2], np.array(rows)[:, ::2], atol=1e-6)


def test_triplets_stand_beside_sixteenths_and_syncopations(tmp_path):
    beat = f"60:1 62:{THIRD} 64:{THIRD} 62:{THIRD} 60:.25 62:.5 64:.25 67:1 |"
    halves = f"69:{2 * THIRD} 67:{2 * THIRD} 64:{2 * THIRD} 62:.75 64:.75 60:.5 |"
    rows = line(2 * (beat + halves) + "62:1 59:1 60:2")
    result = read(rows, tempo=76.0)
    assert_onsets(result, rows)
    tuplets = ElementTree.parse(result.save(tmp_path / "song.musicxml")).iter("tuplet")
    assert [tuplet.get("type") for tuplet in tuplets] == ["start", "stop"] * 4
    assert not result.swing


@pytest.mark.parametrize(("share", "value"), [(0.5, 0.5), (0.6, 0.5), (0.66, 0.5), (0.75, 0.75)])
def test_swing_is_written_in_even_eighths_and_dots_stay(share, value):
    def tune(first):
        pairs = [f"{a}:{first} {b}:{1 - first}" for a, b in ((60, 62), (64, 67), (69, 67), (64, 62))]
        return line(f"{pairs[0]} {pairs[1]} 69:1 67:1 | {pairs[2]} {pairs[3]} 60:2 |" * 3)

    result = read(tune(share), jitter_s=0.005)
    assert_onsets(result, tune(value))
    assert result.swing == (share != value)


def test_a_syllable_between_two_sixteenths_starts_one_note():
    rows = line("60:1 62:.375 64:.625 65:1 67:.375 69:.625 |" * 2 + "67:4")
    assert read(rows, tempo=70.0).notes.pitch.tolist() == [pitch for _, _, pitch in rows]


def test_sections_that_return_get_letters(tmp_path):
    chorus = line("72:2 71:1 69:1 | 71:3 67:1 | 72:1 74:1 76:2 | 74:4 |" * 2)
    parts = [(0, TUNE), (32, chorus), (72, TUNE), (104, chorus), (136, chorus)]
    result = read([(start + q, length, pitch) for start, rows in parts for q, length, pitch in rows])
    assert result.rehearsal_marks == ((0, "A"), (32, "B"), (72, "A2"), (104, "B2"), (136, "B3"))
    bars = ElementTree.parse(result.save(tmp_path / "song.musicxml")).iter("measure")
    marks = {bar.get("number"): name for bar in bars if (name := bar.findtext(".//rehearsal"))}
    assert marks == {"1": "A", "9": "B", "19": "A2", "27": "B2", "35": "B3"}
    assert read(TUNE).rehearsal_marks == ()


def test_a_chorus_that_always_follows_its_verse_gets_its_own_letter():
    chorus = line("72:2 71:1 69:1 | 71:3 67:1 | 72:1 74:1 76:2 | 74:4 |" * 2)
    parts = [(0, TUNE), (32, chorus), (64, TUNE), (96, chorus)]
    result = read([(start + q, length, pitch) for start, rows in parts for q, length, pitch in rows])
    assert result.rehearsal_marks == ((0, "A"), (32, "B"), (64, "A2"), (96, "B2"))


def test_the_page_shows_the_chords_and_the_tempo_of_an_intro():
    chords = (Chord(0, 7.2, "E:min"), Chord(7.2, 14.4, "A:7"), Chord(14.4, 16.8, "D:maj"))
    sheet = Transcription(written([(24, 4, 62)]), Meter(4, 4), tempo=100, chords=chords, beats=beats_of([4] * 7))
    page = svg_text(sheet)
    assert [page.count(f'class="{kind}"') for kind in ("harm", "tempo", "multiRest")] == [3, 1, 2]
