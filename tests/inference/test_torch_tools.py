"""`log_likelihood` under torch's compiler, tracer and forward mode, and the user's settings that we must not change."""

import subprocess
import sys
import warnings

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

from mtlm.inference import Factored, TimeVarying, log_likelihood
from mtlm.inference.pyro_loader import distributions
from tests.inference.oracle import weights

FORMS = pytest.mark.parametrize(
    "form", [lambda matrix: matrix, lambda matrix: Factored(matrix[:2, :2], matrix[2:, 2:])]
)
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.* is deprecated")
needs_jit = pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no tracer")


def tables(frames=9):
    return [weights(*shape).requires_grad_() for shape in [(4,), (4, 4), (2, frames, 4)]]


def assert_same_value_and_gradient(function, other, arguments):
    totals = function(*arguments), other(*arguments)
    assert_close(*totals)
    assert_close(*(torch.autograd.grad(total.sum(), arguments) for total in totals))


@FORMS
def test_torch_compile_takes_both_passes_as_one_operator_each(form):
    from torch._dynamo.backends.common import aot_autograd

    def total(log_init, matrix, log_emit):
        return log_likelihood(log_init, form(matrix), log_emit, torch.tensor([9, 4]))

    def record(graph, _):
        ours.append([str(node.target) for node in graph.graph.nodes if str(node.target).startswith("mtlm")])
        return graph.forward

    ours = []
    torch.compiler.reset()
    with warnings.catch_warnings(action="ignore"):  # that `record` is not boxed
        compiled = torch.compile(total, fullgraph=True, backend=aot_autograd(fw_compiler=record, bw_compiler=record))
        assert_same_value_and_gradient(compiled, total, tables())
    (forward,), (backward,) = ours
    assert forward.endswith("_forward.default") and backward.endswith("_backward.default")


@needs_jit
@FORMS
@pytest.mark.parametrize("kernels", ["auto", "torch"])
@pytest.mark.parametrize("with_gradients", [True, False])
def test_a_trace_serves_other_values_and_passes_our_shape_checks(form, with_gradients, kernels, monkeypatch):
    def total(log_init, matrix, log_emit):
        return log_likelihood(log_init, form(matrix), log_emit, lengths)

    monkeypatch.setenv("MTLM_KERNELS", kernels)
    lengths = torch.tensor([9, 4])
    action = "error" if kernels == "auto" else "ignore"  # The tensor program's loop is unrolled, as the warnings say.
    with (
        warnings.catch_warnings(action=action, category=torch.jit.TracerWarning),
        torch.set_grad_enabled(with_gradients),
    ):
        traced = torch.jit.trace(total, tables())
    assert_same_value_and_gradient(traced, total, [300 * table for table in tables()])


@needs_jit
def test_nuts_draws_the_same_with_and_without_its_jit():
    import pyro

    def model():
        levels = pyro.sample("levels", distributions.Normal(torch.tensor([-1.0, 1.0]).double(), 1.0).to_event(1))
        log_emit = -0.5 * (signal[:, None] - levels).square()
        pyro.factor("signal", log_likelihood(log_trans[0], log_trans, log_emit))

    def draws(jit):
        torch.manual_seed(1)
        kernel = pyro.infer.NUTS(model, step_size=0.1, max_tree_depth=2, jit_compile=jit, ignore_jit_warnings=True)
        mcmc = pyro.infer.MCMC(kernel, num_samples=5, warmup_steps=0, disable_progbar=True)
        mcmc.run()
        return mcmc.get_samples()["levels"]

    signal = weights(20)
    log_trans = weights(2, 2).log_softmax(-1)
    assert_close(draws(jit=True), draws(jit=False))


@pytest.mark.parametrize("form", [lambda matrix: matrix, lambda matrix: TimeVarying(matrix.expand(8, 4, 4)), Factored])
def test_a_forward_mode_derivative_agrees_with_the_gradient(form):
    log_init, matrix, log_emit = tables()
    direction = weights(4, 4)
    (gradient,) = torch.autograd.grad(log_likelihood(log_init, form(matrix), log_emit).sum(), matrix)
    with forward_ad.dual_level():
        total = log_likelihood(log_init, form(forward_ad.make_dual(matrix, direction)), log_emit).sum()
        assert_close(forward_ad.unpack_dual(total).tangent, (gradient * direction).sum())


def test_the_users_settings_stay_as_they_were_made():
    """In a process of its own, since Pyro loads once and an inherited precision cannot be restored."""
    script = """
import torch
from torch.backends import cudnn
torch.distributions.Distribution.set_default_validate_args(False)
from mtlm.inference import Dirichlet
from mtlm.inference.semirings import full_precision
assert not torch.distributions.Normal(0, 1)._validate_args

def settings_under(choice):
    torch.backends.fp32_precision = choice
    return [each.fp32_precision for each in (cudnn, cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul)]

cudnn.rnn.fp32_precision = "tf32"
before = [settings_under(choice) for choice in ("ieee", "tf32", "none")]
for choice in ("none", "tf32"):
    torch.backends.fp32_precision = choice
    with full_precision(torch.device("cuda")):
        assert cudnn.conv.fp32_precision == cudnn.rnn.fp32_precision == "ieee"
    assert torch.backends.fp32_precision == choice
assert before == [settings_under(choice) for choice in ("ieee", "tf32", "none")]
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
