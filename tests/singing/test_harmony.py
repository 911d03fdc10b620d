"""What the melody takes from the band's tuning, from its chords, and from the passages that return."""

from dataclasses import replace

import pytest
import torch

from mtlm.features.tuning import estimate_tuning
from mtlm.music import Audio, Chord, Corrections
from mtlm.systems import Viterbi
from mtlm.systems.singing import SungMelodyTranscriber
from mtlm.systems.singing.song import Song, Voice
from tests.singing.songs import TUNE, beats_of, clean_contour, line, rows_of

BAR_S = 2.4
ROOTS = ["C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B"]
TUNE_CHORDS = [(0, "maj"), (9, "min"), (7, "maj"), (0, "maj"), (0, "maj"), (5, "maj"), (7, "maj"), (0, "maj")]


def with_band(contour, chords, band_cents=0.0):
    """The transcription of `contour` over a chord (root, quality) in each bar."""
    spans = [Chord(BAR_S * n, BAR_S * (n + 1), f"{ROOTS[root % 12]}:{kind}") for n, (root, kind) in enumerate(chords)]
    voice = Voice.of(contour)._replace(chords=tuple(spans), band_tuning=band_cents / 100)
    model = SungMelodyTranscriber()
    song = Song(voice, beats_of([4] * len(chords)), None, corrections=Corrections())
    return model.write(model(model._on_grids([song], [voice]), Viterbi()))[0]


def raised(semitones, first_bar=0):
    rows = [(onset + 4 * first_bar, length, pitch + semitones) for onset, length, pitch in TUNE]
    return rows, [(root + semitones, kind) for root, kind in TUNE_CHORDS]


def unsteady(contour, semitones=0.1):
    return replace(contour, hz=contour.hz * 2 ** (semitones * torch.randn_like(contour.hz) / 12))


@pytest.mark.parametrize(("band_cents", "cents", "side"), [(0, -52, "flat"), (-30, 52, "sharp"), (40, 15, None)])
def test_a_singer_off_the_band_is_written_in_the_bands_key(band_cents, cents, side):
    rows, chords = raised(4)
    result = with_band(unsteady(clean_contour(rows, cents=band_cents + cents)), chords, band_cents)
    assert rows_of(result) == rows and result.key_fifths == 4
    assert [f"50 cents {side} of the band" in remark for remark in result.remarks] == [True] * bool(side)


def test_the_bands_tuning_leaves_out_a_loud_singer():
    contour = clean_contour(TUNE, cents=-45)
    phase = 2 * torch.pi * (contour.hz.double().repeat_interleave(80) / 8000).cumsum(0)
    time_s = torch.arange(len(phase)).double() / 8000
    band = sum((2 * torch.pi * 440 * 2 ** ((pitch + 0.1 - 69) / 12) * time_s).sin() for pitch in (52, 55, 72))
    mix = Audio((band + 8 * (phase.sin() + (2 * phase).sin())).float(), 8000)
    assert float(estimate_tuning(mix)) < -30
    assert float(estimate_tuning(mix, without=contour)) == pytest.approx(10, abs=5)


@pytest.mark.parametrize(("chord", "pitch"), [((0, "maj"), 64), ((5, "maj"), 65)])
def test_a_pitch_between_two_notes_goes_to_the_chords(chord, pitch):
    contour = clean_contour(TUNE, vibrato=0.3)
    contour.hz[360:480] *= 2 ** (0.45 / 12)  # the long E of the second bar; singers are oftener flat than sharp
    result = with_band(contour, [TUNE_CHORDS[0], chord, *TUNE_CHORDS[2:]])
    assert (6, 2, pitch) in rows_of(result)


@pytest.mark.parametrize("has_band", [False, True])
def test_a_new_key_gets_its_signature(has_band):
    parts = [raised(semitones, 8 * n) for n, semitones in enumerate((2, 2, 3, 3))]
    rows = [row for own, _ in parts for row in own]
    contour = unsteady(clean_contour(rows))
    if has_band:
        result = with_band(contour, [chord for _, own in parts for chord in own])
    else:
        result = SungMelodyTranscriber().transcribe(contour, Viterbi(), beats=beats_of([4] * 32))
    assert rows_of(result) == rows
    assert (result.key_fifths, result.key_changes) == (2, ((64, -3),))


def test_a_verse_mends_the_blurred_note_of_its_return_and_keeps_a_clear_variant():
    verse = "60:1 62:.5 64:.5 64:1 67:1 | 69:1.5 67:.5 {}:1 62:1 | 62:.5 62:.5 64:.5 62:.5 60:1 {}:1 | 60:2 r:2 |"
    rows = line(verse.format(65, 57) * 2 + verse.format(65, 55))
    contour = unsteady(clean_contour(rows), 0.2)
    contour.hz[1320:1380] *= 2 ** (-0.6 / 12)  # the F of the second verse

    def read(returns):
        model = SungMelodyTranscriber(returns=returns)
        return rows_of(model.transcribe(contour, Viterbi(), beats=beats_of([4] * 12)))

    assert (22, 1, 64) in read(returns=False)
    assert read(returns=True) == rows


def test_a_verse_lends_its_rhythm_to_a_return_that_is_sung_between_two_sixteenths():
    verse = "60:1 62:.5 64:.5 64:1 67:1 | 69:{} 67:{} 65:1 62:1 | 62:.5 62:.5 64:.5 62:.5 60:1 57:1 | 60:2 r:2 |"
    as_written = verse.format(1.25, 0.75)
    contour = clean_contour(line(2 * as_written + verse.format(1.36, 0.64)), vibrato=0.3)

    def read(returns):
        model = SungMelodyTranscriber(returns=returns, lag_s=0, lag_spread_s=0)
        return rows_of(model.transcribe(contour, Viterbi(), beats=beats_of([4] * 12)))

    assert (37.5, 0.5, 67) in read(returns=False)
    assert read(returns=True) == line(3 * as_written)
