"""The driver, and a Bayesian HMM sampled through it against its exact posterior."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import pytest
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.inference import Dirichlet, filter_and_sample, gibbs, r_hat


class Pair(NamedTuple):
    value: torch.Tensor
    label: str


@dataclass(frozen=True)
class State:
    parts: dict


def moves(paths):
    visits = one_hot(paths, 2).to(torch.float64)
    return visits[..., :-1, :].mT @ visits[..., 1:, :]


def test_a_bayesian_hmm_reaches_its_exact_posterior():
    prior, log_emit = torch.tensor([[0.5, 0.3], [1.0, 2.0]]).double(), torch.randn(4, 2).double()

    def sweep(paths):
        return filter_and_sample(log_emit[0] * 0, Dirichlet(prior).posterior(moves(paths)).sample_log(), log_emit)

    result = gibbs(sweep, torch.zeros(4000, 4, dtype=torch.long), 25)
    paths = torch.tensor(list(itertools.product(range(2), repeat=4)))
    updated = prior + moves(paths)
    evidence = updated.lgamma().sum((1, 2)) - updated.sum(-1).lgamma().sum(-1)
    expected = 4000 * (evidence + log_emit[torch.arange(4), paths].sum(-1)).softmax(0)
    counts = (result.last * torch.tensor([8, 4, 2, 1])).sum(-1).bincount(minlength=16)
    assert ((counts - expected).abs() < 4.5 * expected.sqrt()).all()


def test_the_best_state_is_kept_even_if_the_sweep_works_in_place():
    scores = iter(torch.tensor([[torch.nan, 1.0], [5, 0], [2, 7], [0, 0]]))

    def sweep(state):
        state.parts["pair"].value.add_(1)
        return state, next(scores)

    result = gibbs(sweep, State({"pair": Pair(torch.tensor([[0], [10]]), "kept")}), 4)
    assert result.best.parts["pair"] == (torch.tensor([13]), "kept")
    assert result.best_of_chain.parts["pair"].value.tolist() == [[2], [13]]
    assert result.last.parts["pair"].value.tolist() == [[4], [14]] and result.trace.shape == (4, 2)


def test_it_stops_once_the_score_levels_off(capsys):
    result = gibbs(lambda n: (n + 1, n.clamp_max(12)), torch.zeros(2), 100, patience=5, progress=True)
    assert len(result.trace) == 21 and "sweep" in capsys.readouterr().err
    assert len(gibbs(lambda n: (n + 1, n), torch.zeros(2), 30, patience=5).trace) == 30
    assert capsys.readouterr().err == ""


def test_separate_problems_each_have_their_own_best_and_stop():
    def sweep(count):
        # The first problem stalls from 3 to 20, the second rises until 30 in chain 1.
        score = torch.stack([count[:, 0].clamp_max(3) + (count[:, 0] > 20), count[:, 1].clamp_max(30)], 1)
        return count + 1, score * torch.tensor([[1, 0.5], [0.5, 1]])

    result = gibbs(sweep, torch.zeros(2, 2), 100, patience=5)
    assert result.best.tolist() == [4, 31] and result.sweeps.tolist() == [11, 36]


def test_r_hat():
    noise = torch.randn(1000, 4)
    assert r_hat(noise).item() == pytest.approx(1, abs=0.01)
    assert r_hat(noise + torch.arange(4)) > 1.4
    assert r_hat(noise[:, :1] + torch.linspace(0, 5, 1000)[:, None]) > 1.4
    assert r_hat(torch.ones(10, 2)) == 1 and r_hat(noise[:3]).isnan()
    assert_close(r_hat(torch.tensor([[0.0], [2], [4], [6]])), torch.tensor(4.5).sqrt())


@pytest.mark.parametrize(
    ("sweep", "sweeps"),
    [(lambda x: (x, x), 0), (lambda x: (x, x.sum()), 2), (lambda x: (torch.zeros(3), torch.zeros(2)), 2)],
)
def test_misuse_is_refused(sweep, sweeps):
    with pytest.raises(InputError):
        gibbs(sweep, torch.zeros(2), sweeps)
