"""The kernels on devices other than the CPU."""

from contextlib import nullcontext

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from mtlm.inference import Beta, Dirichlet, MarkovChain, forward_backward, gibbs, log_likelihood, sample_paths, viterbi
from tests.devices import CUDA, SimulatedCuda, simulated_cuda
from tests.inference.oracle import KINDS, operator, weights


def run_all(kind, device, frames=7, spread=1):
    def make(*shape, spread=1):
        return weights(*shape, spread=spread).to(device)

    torch.manual_seed(0)
    arguments = (make(4), operator(kind, (2,), frames, make)[0], make(2, frames, 4, spread=spread).requires_grad_())
    arguments += (torch.tensor([frames, 3]),)
    total = log_likelihood(*arguments)
    gradient = torch.autograd.grad(total.sum(), arguments[2])
    results = [total, *gradient, *forward_backward(*arguments), *viterbi(*arguments)]
    assert {each.device.type for each in (*results, sample_paths(*arguments))} == {torch.device(device).type}
    return results


@pytest.mark.parametrize(("kind", "frames"), [*((kind, 7) for kind in KINDS), ("tensor", 170)])
@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.gpu)])
def test_cuda_agrees_with_the_cpu(kind, frames, real):
    with nullcontext(CUDA) if real else simulated_cuda() as device:
        found = run_all(kind, device, frames)
    assert_close(found, run_all(kind, "cpu", frames), check_device=False)


@pytest.mark.parametrize(("kind", "sizes"), [("tensor", (170, 1700)), ("banded", (6, 12))])
def test_host_reads_do_not_grow_with_the_sequence(kind, sizes):
    reads = []
    for frames in sizes:
        with SimulatedCuda() as mode:
            run_all(kind, CUDA, frames, spread=5)
        reads.append(mode.reads.total())
    assert reads[1] <= reads[0] <= 30


@pytest.mark.parametrize("kind", ["tensor", "banded", "factored"])
def test_meta_tensors(kind):
    assert [each.shape for each in run_all(kind, "meta", 3)] == [each.shape for each in run_all(kind, "cpu", 3)]


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="this build of torch cannot draw on a fake GPU")
def test_fake_cuda_tensors():
    with FakeTensorMode():
        arguments = [torch.zeros(shape, device="cuda") for shape in [(3,), (3, 3), (2, 3, 3)]]
        results = [log_likelihood(*arguments), *viterbi(*arguments), sample_paths(*arguments)]
    assert {each.device.type for each in results} == {"cuda"}


def test_a_gibbs_run_reads_nothing_from_the_device():
    def sweep(state):
        log_success, _ = Beta(state[:, 0].exp(), 1.0).sample_log()
        return Dirichlet(torch.ones_like(state)).posterior(state.exp()).sample_log(), log_success

    with SimulatedCuda() as mode:
        result = gibbs(sweep, torch.zeros(2, 3, device=CUDA), 8)
        assert result.best.device == result.r_hat.device == CUDA and not mode.reads
        chain = MarkovChain(result.best, result.best.expand(3, 3), result.last)
        assert chain.log_prob(chain.sample()).device == CUDA
