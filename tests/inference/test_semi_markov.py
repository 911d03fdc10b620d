"""The semi-Markov operator against a table of all segmentations."""

import itertools

import pytest
import torch
from torch.testing import assert_close

from mtlm.inference import Dense, SemiMarkov, TimeVarying, log_likelihood, posteriors, sample_paths, viterbi
from mtlm.inference.segments.semi_markov import best_segments
from tests.inference.oracle import weights

STEPS, AGES, STATES = 5, 3, 2
LENGTHS = torch.tensor([5, 1, 3])


def all_segmentations(log_init, matrices, scores):
    """The paths [P, T] of one sequence, and their log weights [P]."""
    paths, totals = [], []
    for cuts in itertools.product([False, True], repeat=len(scores) - 1):
        edges = [0, *(step + 1 for step, cut in enumerate(cuts) if cut), len(scores)]
        spans = list(itertools.pairwise(edges))
        if any(stop - first > AGES for first, stop in spans):
            continue
        for states in itertools.product(range(STATES), repeat=len(spans)):
            total, path = log_init[states[0]], []
            for index, ((first, stop), state) in enumerate(zip(spans, states, strict=True)):
                total = total + scores[stop - 1, stop - 1 - first, state]
                total = total + (matrices[first - 1, states[index - 1], state] if index else 0)
                path += [age * STATES + state for age in range(stop - first)]
            paths.append(path)
            totals.append(total)
    return torch.tensor(paths), torch.stack(totals)


@pytest.mark.parametrize("kind", ["shared", "batched", "varying"])
def test_a_ragged_batch_agrees_with_enumeration(kind):
    log_init, scores = weights(3, STATES), weights(3, STEPS, AGES, STATES).requires_grad_()
    moves = weights(*{"shared": (), "batched": (3,), "varying": (3, STEPS - 1)}[kind], STATES, STATES).requires_grad_()
    matrices = (moves if kind == "varying" else moves.unsqueeze(-3)).expand(3, STEPS - 1, -1, -1)
    operator = SemiMarkov(TimeVarying(moves) if kind == "varying" else moves, AGES)
    chain = (operator.initial(log_init), operator, operator.emissions(scores), LENGTHS)
    total, best, marginals = log_likelihood(*chain), viterbi(*chain), posteriors(*chain)
    draws, exact = sample_paths(*chain, num_samples=2000), []
    for piece, length in enumerate(LENGTHS.tolist()):
        paths, totals = all_segmentations(log_init[piece], matrices[piece], scores[piece, :length])
        exact.append(totals.logsumexp(0))
        probability = totals.detach().softmax(0)
        assert best.path[piece, :length].tolist() == paths[totals.argmax()].tolist()
        assert_close(best.log_prob[piece], totals.max())
        visits = torch.nn.functional.one_hot(paths, AGES * STATES).double()
        assert_close(marginals[piece, :length], torch.einsum("p,pts->ts", probability, visits))
        drawn = (draws[:, piece, None, :length] == paths).all(-1).double().mean(0)
        assert_close(drawn, probability, atol=0.04, rtol=0)
    assert_close(total, torch.stack(exact))
    assert_close(*(torch.autograd.grad(sum(each), [scores, moves]) for each in (total, exact)))


def test_the_best_segments_are_the_operators_best_path():
    steps, lengths, between, log_init = 90, torch.tensor([90, 1, 41]), Dense(weights(4, 4)), weights(4)
    scores = 3 * weights(3, steps, AGES, 4) + 50 * torch.arange(1, AGES + 1)[:, None]
    possible = ((torch.rand(3, steps, AGES) < 0.7) | (torch.arange(AGES) == 0)) & (
        torch.arange(steps)[:, None] >= torch.arange(AGES)
    )
    moves = SemiMarkov(between, AGES)
    path = viterbi(
        moves.initial(log_init), moves, moves.emissions(scores.where(possible[..., None], -1e4)), lengths
    ).path
    table = torch.cat([scores.flatten(0, 2), torch.full((1, 4), -torch.inf)])
    rows = torch.arange(possible.numel()).view_as(possible).where(possible, len(table) - 1)
    assert torch.equal(best_segments(log_init, between, table, rows, lengths), path.where(path < 4, -1))
