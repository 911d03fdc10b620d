"""Structured operators against their dense matrices, at sizes that enumeration cannot reach."""

import pytest
import torch
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.inference import Banded, Composed, Dense, Factored, Sparse, TimeVarying, log_likelihood, viterbi
from mtlm.inference.chains.transitions import Tabled
from tests.inference.oracle import band_matrix, weights


def kronecker(first, second):
    return (first[..., :, None, :, None] + second[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


def assert_same_chain(transition, matrix, parameters):
    states = matrix.shape[-1]
    log_init, log_emit = weights(states), weights(2, 6, states, spread=300)
    totals = [log_likelihood(log_init, each, log_emit) for each in (transition, matrix)]
    assert_close(*totals)
    assert_close(*(torch.autograd.grad(total.sum(), parameters, retain_graph=True) for total in totals))
    assert_close(viterbi(log_init, transition, log_emit), viterbi(log_init, matrix, log_emit))


@pytest.mark.parametrize("lowest", [-9, -4, -1, 0])
def test_a_band_may_be_wider_than_the_states(lowest):
    band = weights(2, 4, 10).requires_grad_()
    assert_same_chain(Banded(band, lowest), band_matrix(band, lowest), [band])


@pytest.mark.parametrize("lowest", [-4, 2])
def test_a_band_may_leave_out_the_diagonal(lowest):
    band = weights(14, 2)
    assert_close(Banded(band, lowest).matrix(band), band_matrix(band, lowest))


def test_sparse_with_one_state_that_all_enter():
    ring = torch.arange(90)
    sources, targets = torch.cat([ring[:-1], ring]), torch.cat([ring[1:], 0 * ring])
    edges = weights(2, 179).requires_grad_()
    matrix = edges.new_full((2, 90, 90), -torch.inf)
    matrix[:, sources, targets] = edges
    transition = Sparse(sources, targets, edges, 90)
    assert sum(table.numel() for table, _ in transition._tables) == 179
    assert_same_chain(transition, matrix, [edges])


@pytest.mark.parametrize("spread", [1, 30, 1000])
def test_three_factors_and_a_composition_of_them(spread):
    first, band, last = parts = [
        weights(*shape, spread=spread).requires_grad_() for shape in [(2, 3, 3), (4, 3), (2, 2)]
    ]
    matrix = kronecker(kronecker(first, band_matrix(band, -1)), last)
    assert_same_chain(Factored(first, Banded(band), last), matrix, parts)
    stay = [torch.eye(size).double().log() for size in (3, 8)]
    assert_same_chain(Composed(Factored(first, stay[1]), Factored(stay[0], Banded(band), last)), matrix, parts)
    single = Factored(first.float(), Banded(band.float()), last.float())
    assert_close(single.matrix(first.float()), matrix.float(), rtol=1e-5, atol=1e-5 * spread)


def test_an_emission_shared_by_all_states_is_counted():
    band, shared = weights(5, 3), weights(2, 7, 1).expand(2, 7, 5)
    for lengths in (None, torch.tensor([7, 3])):
        arguments = [(weights(5) * 0, Banded(band), each, lengths) for each in (shared, shared.contiguous())]
        assert_close(*(viterbi(*each) for each in arguments))


@pytest.mark.parametrize(
    "build",
    [
        lambda: Sparse(torch.tensor([0]), torch.tensor([3]), torch.zeros(1), 3),
        lambda: Sparse(torch.tensor([0]), torch.tensor([1]), torch.zeros(2), 3),
        lambda: Composed(torch.zeros(3, 2), torch.zeros(3, 3)),
        lambda: Banded(torch.zeros(3)),
        lambda: Factored(),
    ],
)
def test_parts_that_do_not_fit_are_refused(build):
    with pytest.raises(InputError):
        build()


def test_tabled_matrices():
    table, index = weights(3, 4, 4), torch.randint(3, (2, 5))
    for function in (log_likelihood, viterbi):
        log_init, log_emit = weights(4), weights(2, 6, 4)
        expected = function(log_init, TimeVarying(table[index]), log_emit)
        assert_close(function(log_init, Tabled(table, index), log_emit), expected)


def test_a_narrow_factor_beside_a_long_one():
    narrow, band = weights(2, 3, 3).requires_grad_(), weights(40, 3)
    assert_same_chain(Factored(Banded(band), Dense(narrow)), kronecker(band_matrix(band, -1), narrow), [narrow])
