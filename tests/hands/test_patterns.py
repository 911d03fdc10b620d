"""Passages and figures that return are found, and are written alike."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from mtlm.music import Meter
from mtlm.music.pulse import VALUES
from mtlm.systems.hands import TwoHandTranscriber
from mtlm.systems.hands.parts import NotePredictions
from mtlm.systems.hands.patterns import agreed_lengths, tied_notes, tied_rhythms
from mtlm.systems.keyboard.returns import Returns, find_returns
from mtlm.systems.keyboard.takes import Hints, read_take
from tests.hands.pieces import ALBERTI, COMMON, accompaniment, found, perform, tune

VERSE = tune(COMMON) + accompaniment(COMMON, ALBERTI)
AGAIN = [(q + 32, length, pitch + 2) for q, length, pitch in VERSE]


def any_seed():
    return int(torch.randint(2**31, ()))


def random_notes(count):
    return [(n / 2, 0.5, int(pitch)) for n, pitch in enumerate(torch.randint(40, 90, (count,)))]


def test_a_transposed_return_is_matched_through_wrong_and_missing_notes():
    passage = random_notes(80)
    again = [(40 + 1.1 * q, length, pitch + 5 + (n == 30)) for n, (q, length, pitch) in enumerate(passage) if n != 50]
    take = read_take(perform(passage + again, seed=any_seed()), Hints(), None, grid=False)
    returns = find_returns(take.presses)
    assert (returns.earlier[:80] == np.arange(80)).all()
    assert returns.earlier[85:155].tolist() == [110 if n == 30 else n for n in range(5, 76) if n != 50]


def test_music_that_never_repeats_has_no_returns():
    take = read_take(perform(random_notes(500)), Hints(), None, grid=False)
    assert not find_returns(take.presses).score.any()


@pytest.mark.parametrize("patterns", [False, True])
def test_a_step_that_the_network_misreads_once_is_mended_by_its_return(patterns):
    played = perform(VERSE + AGAIN, seed=any_seed())
    model = TwoHandTranscriber(patterns=False)
    evidence = model.observe([played], meter="4/4", tempo=100)

    # At one step of the return, the network all but insists on a quarter note for an 8th.
    log_value = torch.full_like(evidence.log_value, -60.0)
    log_value[..., VALUES.index(60)] = 0
    log_value[:, :, 90, [VALUES.index(60), VALUES.index(120)]] = torch.tensor([-30.0, 0.0])
    evidence = replace(evidence, log_value=log_value, log_place=torch.zeros_like(evidence.log_place), log_beat=None)
    if patterns:
        evidence = tied_rhythms(evidence, [find_returns(evidence.takes[0].presses)])
    assert (model(evidence).mode.ticks.diff() == 60).all() == patterns


def test_a_return_in_another_rhythm_keeps_it(model):
    def dotted(q):
        return q + 0.25 * (40 <= q < 44 and q % 1 == 0.5)

    rows = VERSE + [(dotted(q), dotted(q + length) - dotted(q), pitch) for q, length, pitch in AGAIN]
    played = perform(rows, 90, any_seed())
    notes = found(model.transcribe(played, meter="4/4", tempo=90), played)
    assert notes.score_onset_q.tolist() == [row[0] for row in rows]


def test_a_figure_is_split_between_the_staves_in_one_way():
    chords = [(60, 64, 67, 72, 76), (60, 62, 69, 74, 77), (59, 62, 67, 74, 77), (57, 60, 64, 69, 72)] * 2
    pitch = np.array([chord[index] for chord in chords for index in (0, 1, 2, 3, 4, 2, 3, 4)])
    onset = np.arange(len(pitch))
    is_lower = onset % 8 < 2
    lower = np.where(is_lower, 2.0, -2.0)[:, None]
    lower[[17, 34]] *= -1
    predictions = NotePredictions(lower, *[np.zeros_like(lower)] * 5)
    tied = tied_notes(predictions, Returns(onset, 0 * onset), pitch, onset, 30 * onset, {0: Meter(4, 4)})
    assert ((tied.lower[:, 0] > 0) == is_lower).all()


def test_the_occurrences_of_a_note_take_their_median_length():
    ticks = 120 * np.arange(12)
    lengths = np.array([120, 60, 120, 120, 120, 60, 120, 240, 60, 120, 120, 480])
    agreed = agreed_lengths(lengths, ticks, 60 + ticks // 120 % 4, np.ones(12), np.arange(12) % 4, meter=Meter(4, 4))
    assert agreed.tolist() == [120, 60, 120, 120] * 2 + [120, 60, 120, 480]
