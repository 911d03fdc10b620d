"""Entropy, KL divergence, the k best paths and the marginals' gradient of a chain, against a table of all paths."""

import pytest
import torch
from torch.distributions import kl_divergence
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.inference import MarkovChain, Trace, effective_sample_size, posteriors
from tests.inference.oracle import AllPaths, operator, weights

LENGTHS = [4, 1, 3]


def ragged_chain(kind, forbidden=0.25):
    """A chain with forbidden moves, the oracle of each of its sequences, and the leaves of its weights."""
    leaves = []

    def make(*shape):
        leaves.append(weights(*shape).requires_grad_())
        is_forbidden = torch.rand(shape) < forbidden
        return leaves[-1].masked_fill(is_forbidden, -torch.inf)

    while True:
        leaves.clear()
        transition, matrices, _ = operator(kind, (3,), 4, make)
        log_init, log_emit = make(3, 4), make(3, 4, 4)
        oracles = [AllPaths(log_init[b], matrices[b, : n - 1], log_emit[b, :n]) for b, n in enumerate(LENGTHS)]
        if all(oracle.log_likelihood.isfinite() for oracle in oracles):
            return MarkovChain(log_init, transition, log_emit, torch.tensor(LENGTHS)), oracles, leaves


def log_probs(oracle, allowed):
    return oracle.scores[allowed] - oracle.scores[oracle.scores.isfinite()].logsumexp(0)


def divergence(first, second=None):
    """KL(first || second) by enumeration; without `second`, the negative entropy."""
    allowed = first.scores.isfinite()
    own = log_probs(first, allowed)
    return (own.exp() * (own - (0 if second is None else log_probs(second, allowed)))).sum()


def assert_same_with_gradient(found, expected, leaves):
    assert_close(found, expected)
    direction = torch.randn_like(found)
    gradients = [torch.autograd.grad(each, leaves, direction, retain_graph=True) for each in (found, expected)]
    assert_close(*gradients)


@pytest.mark.parametrize("kind", ["tensor", "varying", "banded", "sparse", "factored"])
def test_entropy_kl_and_marginals_with_their_gradients(kind):
    chain, oracles, leaves = ragged_chain(kind)
    other, others, other_leaves = ragged_chain("tensor", forbidden=0)
    assert_same_with_gradient(chain.entropy(), -torch.stack([divergence(each) for each in oracles]), leaves)
    expected = torch.stack([divergence(*pair) for pair in zip(oracles, others, strict=True)])
    assert_same_with_gradient(kl_divergence(chain, other), expected, leaves + other_leaves)

    marginals = torch.zeros(3, 4, 4, dtype=torch.float64)
    for index, oracle in enumerate(oracles):
        marginals[index, : LENGTHS[index]] = oracle.posteriors
    assert_same_with_gradient(chain.marginals, marginals, leaves)


@pytest.mark.parametrize("kind", ["tensor", "varying", "composed"])
@pytest.mark.parametrize("k", [1, 7])
def test_the_best_paths(kind, k):
    chain, oracles, _ = ragged_chain(kind)
    paths, found = chain.topk(k)
    for index, (oracle, length) in enumerate(zip(oracles, LENGTHS, strict=True)):
        count = min(k, int(oracle.scores.isfinite().sum()))
        scores, best = oracle.scores.topk(count)
        assert torch.equal(paths[:count, index, :length], oracle.paths[best])
        assert_close(found[:count, index], scores - oracle.log_likelihood)
        assert (paths[count:, index] == -1).all() and (paths[:, index, length:] == -1).all()
        assert found[count:, index].isneginf().all()


def test_kl_is_infinite_only_where_a_possible_path_is_forbidden():
    free = MarkovChain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(3, 2))
    staying = MarkovChain(torch.zeros(2), torch.eye(2).log(), torch.zeros(5, 3, 2))
    assert kl_divergence(free, staying).isposinf().all()
    assert_close(kl_divergence(staying, free), torch.full((5,), 4.0).log())
    with pytest.raises(InputError, match="the same paths"):
        kl_divergence(free, MarkovChain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(3, 2), torch.tensor(2)))


def test_a_long_chain_keeps_its_small_entropy_in_float32():
    log_emit = torch.tensor([-50.0, -62.0]).expand(5000, 2)
    with torch.inference_mode():
        entropy = MarkovChain(torch.zeros(2), torch.zeros(2, 2), log_emit).entropy()
    one_frame = torch.distributions.Categorical(logits=log_emit[0].double()).entropy()
    assert_close(entropy, 5000 * one_frame.float(), rtol=1e-4, atol=0)


def test_posteriors_have_a_gradient_only_on_request():
    chain = torch.zeros(2), torch.randn(2, 2), torch.randn(3, 2, requires_grad=True)
    assert not posteriors(*chain).requires_grad and posteriors(*chain, differentiable=True).requires_grad


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_opens_a_trace_and_agrees_with_its_diagnostics():
    arviz = pytest.importorskip("arviz")
    noise = torch.randn(604, 3, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    trace = Trace(noise.unfold(0, 5, 1).sum(-1), stops=(600, 400))
    for piece, kept in enumerate((300, 200)):
        data = trace.to_arviz(piece)
        assert data.posterior.score.shape == data.warmup_posterior.score.shape == (3, kept)
        assert trace.r_hat[piece].item() == pytest.approx(float(arviz.rhat(data, method="split").score))
        size = float(arviz.ess(data, method="mean").score)
        assert trace.effective_sample_size[piece].item() == pytest.approx(size, rel=0.03)
    assert effective_sample_size(torch.ones(10, 2)) == 20 and effective_sample_size(noise[:3]).isnan().all()
