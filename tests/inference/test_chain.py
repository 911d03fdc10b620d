"""The chain functions against a table of all paths."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

from mtlm.inference import filter_and_sample, forward_backward, log_likelihood, posteriors, sample_paths, viterbi
from tests.inference.oracle import KINDS, AllPaths, operator, weights


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("forbidden", "spread", "ragged"), [(0, 1, False), (0.2, 1, True), (0.2, 400, False), (0, 400, True)]
)
def test_agrees_with_enumeration(kind, forbidden, spread, ragged):
    transition, summed, best = operator(kind, (3,), 5, partial(weights, forbidden=forbidden))
    log_init, log_emit = weights(4), weights(2, 3, 5, 4, forbidden=forbidden, spread=spread).requires_grad_()
    lengths = torch.tensor([[5, 1, 3], [2, 5, 4]]) if ragged else None
    arguments = (log_init, transition, log_emit, lengths)
    total = log_likelihood(*arguments)
    (gradient,) = torch.autograd.grad(total.sum(), log_emit)
    smoothed, decoded = forward_backward(*arguments, check=False), viterbi(*arguments, check=False)
    assert_close(posteriors(*arguments, check=False), smoothed.posteriors)
    assert_close(gradient, smoothed.posteriors)
    assert_close(total, smoothed.log_likelihood)
    assert_close(total, filter_and_sample(*arguments, check=False).log_likelihood)
    for item in [(row, column) for row in range(2) for column in range(3)]:
        length = lengths[item] if ragged else 5
        truth = AllPaths(log_init, summed[item[1]], log_emit[item][:length])
        assert_close(total[item], truth.log_likelihood)
        if truth.log_likelihood.isneginf():
            assert (decoded.path[item] == -1).all() and (gradient[item] == 0).all()
            continue
        assert_close(smoothed.posteriors[item][:length], truth.posteriors)
        assert_close(smoothed.transitions[item], truth.transitions)
        truth = AllPaths(log_init, best[item[1]], log_emit[item][:length])
        assert_close(decoded.log_prob[item], truth.scores.max())
        assert_close(truth.scores[truth.index(decoded.path[item][:length])], truth.scores.max())
        assert (decoded.path[item][length:] == -1).all() and (smoothed.posteriors[item][length:] == 0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_samples_follow_the_posterior(kind):
    transition, matrices, _ = operator(kind, (2,), 3)
    log_init, log_emit, lengths = weights(4), weights(2, 3, 4), torch.tensor([3, 2])
    paths = sample_paths(log_init, transition, log_emit, lengths, num_samples=8000)
    assert sample_paths(log_init, transition, log_emit).shape == (2, 3)
    for item, length in enumerate(lengths):
        truth = AllPaths(log_init, matrices[item], log_emit[item, :length])
        counts = truth.index(paths[:, item, :length]).bincount(minlength=len(truth.paths))
        expected = 8000 * truth.probabilities
        assert ((counts - expected).abs() <= 5 * expected.sqrt() + 2 * (expected > 0)).all()


def test_a_long_sticky_chain_keeps_its_precision():
    log_trans, log_emit = (5 * torch.eye(3)).log_softmax(-1), torch.randn(20_000, 3) - 50
    single, double = (
        forward_backward(log_trans[0].to(d), log_trans.to(d), log_emit.to(d)) for d in (torch.float, torch.double)
    )
    assert_close(single, double, check_dtype=False, rtol=1e-5, atol=1e-5)
