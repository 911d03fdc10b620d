"""The chain as a Pyro distribution."""

import pyro
import pytest
import torch
from torch.testing import assert_close

from mtlm.inference import MarkovChain
from tests.inference.oracle import KINDS, AllPaths, operator, weights


@pytest.mark.parametrize("kind", KINDS)
def test_log_prob_agrees_with_enumeration(kind):
    transition, matrices, _ = operator(kind, (2,), 3)
    log_init, log_emit, lengths = weights(4), weights(2, 3, 4), [3, 2]
    chain = MarkovChain(log_init, transition, log_emit, torch.tensor(lengths))
    for item, length in enumerate(lengths):
        truth = AllPaths(log_init, matrices[item], log_emit[item, :length])
        paths = torch.nn.functional.pad(truth.paths, (0, 3 - length), value=0)
        assert_close(chain.log_prob(paths.unsqueeze(1))[:, item].exp(), truth.probabilities)
        assert_close(chain.marginals[item, :length], truth.posteriors)
    draws = chain.sample((5, 3))
    assert draws.shape == (5, 3, 2, 3) and chain.support.check(draws).all()
    assert chain.log_prob(draws).isfinite().all() and chain.log_prob(chain.mode).isfinite().all()


def test_it_works_in_a_plate_and_has_gradients():
    logits = torch.zeros(3, 3, requires_grad=True)

    def model():
        with pyro.plate("songs", 4):
            return pyro.sample("path", MarkovChain(torch.zeros(3), logits.log_softmax(-1), torch.zeros(6, 3)))

    trace = pyro.poutine.trace(model).get_trace()
    visits = torch.nn.functional.one_hot(trace.nodes["path"]["value"], 3).float()
    counts = (visits[:, :-1].mT @ visits[:, 1:]).sum(0)
    (gradient,) = torch.autograd.grad(trace.log_prob_sum(), logits)
    assert_close(gradient, counts - counts.mean(-1, keepdim=True))
