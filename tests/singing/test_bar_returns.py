"""Passages that return have the same bar lines."""

import itertools

import pytest
import torch

from mtlm.music import Meter
from mtlm.systems import Viterbi
from mtlm.systems.singing import SungMelodyTranscriber
from mtlm.systems.singing.bar_returns import Votes, agreeing_phases
from tests.singing.songs import TUNE, clean_contour, rows_of


@pytest.mark.parametrize("extra_beats", [1, 2])
def test_a_verse_that_returns_after_an_odd_bar_is_written_as_before(extra_beats):
    # The breath between the verses is shorter than a bar.
    return_q = 32 + extra_beats
    rows = [*TUNE, *((return_q + onset, *rest) for onset, *rest in TUNE)]
    beat_s = 0.6 * torch.arange(return_q + 33)

    def read(returns):
        return SungMelodyTranscriber(returns=returns).transcribe(clean_contour(rows), Viterbi(), beats=beat_s)

    assert read(returns=False).meter_changes == ()
    result = read(returns=True)
    assert rows_of(result) == rows
    assert result.meter_changes[-1] == (return_q, Meter(4, 4))
    assert result.rehearsal_marks == ((0, "A"), (return_q, "A2"))


def test_the_phases_are_the_best_of_all_paths():
    scores, log_trans = torch.randn(4, 3).double(), torch.eye(3).double() - 1
    earlier, later = torch.randint(4, (2, 12)).sort(0).values
    votes = Votes(earlier.double(), later.double(), torch.randint(3, (12,)), 2 * torch.rand(12).double())

    paths = torch.tensor(list(itertools.product(range(3), repeat=4)))
    is_met = (paths[:, later] - paths[:, earlier]) % 3 == votes.shift
    totals = scores[range(4), paths].sum(1) + log_trans[paths[:, :-1], paths[:, 1:]].sum(1)
    totals = totals + is_met.double() @ votes.weight

    (path, *_), (total, *_) = agreeing_phases(votes, torch.arange(3).double() + 0.5, scores, log_trans)
    assert path.tolist() == paths[totals.argmax()].tolist() and total == pytest.approx(totals.max())
