"""The Triton kernels against the tensor program: on a GPU, and on the CPU under Triton's interpreter.

Triton chooses its interpreter when it is imported, so one test runs the comparisons again in a process of its own.
"""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.inference import (
    ArcGraph,
    AutomatonBatch,
    ImpossibleSequenceError,
    TimeVarying,
    Trellis,
    WeightedAutomaton,
    forward_backward,
    log_likelihood,
    sample_paths,
    viterbi,
)
from mtlm.inference.chains.transitions import Tabled
from mtlm.inference.kernels import operators, self_check
from mtlm.inference.ragged import map_tensors
from tests.inference.oracle import AllPaths, weights

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("error:the Triton kernels failed")

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


@pytest.fixture(params=["cpu" if INTERPRETED else pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    monkeypatch.setenv("MTLM_KERNELS", "triton")
    return request.param


@pytest.fixture
def launches(monkeypatch):
    """The names of the kernels launched so far."""
    names, launch = [], operators._launch
    monkeypatch.setattr(operators, "_launch", lambda name, *rest: (names.append(name), launch(name, *rest)))
    return names


@pytest.fixture
def compare(device, monkeypatch, launches):
    """`compare(results)` holds `results(device)` by the kernels against `results("cpu")` without them."""

    def run(results, **tolerances):
        with torch.random.fork_rng([]):
            found = results(device)
        assert launches
        monkeypatch.setenv("MTLM_KERNELS", "torch")
        launches.clear()
        assert_close(found, results("cpu"), check_device=False, **tolerances)
        assert not launches

    return run


def allowing_a_stay(*shape, dtype):
    matrices = weights(*shape, forbidden=0.4, dtype=dtype)
    matrices.diagonal(dim1=-2, dim2=-1).normal_()
    return matrices


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("kind", "states"), [("shared", 1), ("shared", 5), ("own", 24), ("varying", 7), ("tabled", 7), ("shared", 130)]
)
def test_a_chain_agrees_in_value_path_and_gradient(compare, kind, states, dtype):
    frames = 5 if INTERPRETED else 300

    def results(device):
        batch = {"shared": (), "own": (2,), "varying": (2, 1, frames - 1), "tabled": (3,)}[kind]
        matrices = allowing_a_stay(*batch, states, states, dtype=dtype)
        tables = weights(states, dtype=dtype), matrices, weights(2, 2, frames, states, spread=3, dtype=dtype)
        log_init, log_trans, log_emit = tables = [table.to(device).requires_grad_() for table in tables]
        if kind == "varying":
            log_trans = TimeVarying(log_trans)
        elif kind == "tabled":
            log_trans = Tabled(log_trans, torch.randint(3, (2, 2, frames - 1)).to(device))
        chain = log_init, log_trans, log_emit, torch.tensor([[frames, 1], [2, frames - 1]])
        total = log_likelihood(*chain)
        gradients = torch.autograd.grad(total, tables, weights(2, 2).to(total))
        return total, *gradients, *forward_backward(*chain), *viterbi(*chain)

    compare(results, **({"rtol": 1e-4, "atol": 1e-4} if dtype == torch.float32 else {}))


def test_second_derivatives_agree(compare):
    def results(device):
        tables = [table.to(device).requires_grad_() for table in (weights(3), weights(3, 3), weights(2, 4, 3))]
        first = torch.autograd.grad(log_likelihood(*tables, torch.tensor([4, 2])).sum(), tables, create_graph=True)
        return torch.autograd.grad(sum(each.square().sum() for each in first), tables)

    compare(results)


def test_a_path_that_falls_far_behind_can_still_win(compare):
    def results(device):
        log_emit = torch.tensor([[0.0, -400.0]] * 3 + [[-700.0, 0.0]] * 2, device=device)
        chain = torch.zeros(2, device=device), torch.eye(2, device=device).log(), log_emit
        return *forward_backward(*chain), *viterbi(*chain)

    compare(results)


def test_draws_follow_the_posterior(device):
    count = 300 if INTERPRETED else 100_000
    log_init, log_trans, log_emit = weights(3), allowing_a_stay(3, 3, dtype=torch.float64), weights(3, 3)
    log_trans[0, 1] = -torch.inf
    exact = AllPaths(log_init, log_trans.expand(2, 3, 3), log_emit)
    paths = sample_paths(log_init.to(device), log_trans.to(device), log_emit.to(device), num_samples=count)
    shares = exact.index(paths.cpu()).bincount(minlength=27) / count
    assert shares[exact.probabilities == 0].sum() == 0
    assert ((shares - exact.probabilities).abs() <= 4.5 * (exact.probabilities / count).sqrt() + 2 / count).all()


@pytest.mark.parametrize("function", [forward_backward, viterbi, sample_paths])
def test_errors_name_their_frame(device, function):
    log_init, log_trans, log_emit = (torch.zeros(shape, device=device) for shape in [(3,), (3, 3), (2, 4, 3)])
    log_emit[1, 2] = -torch.inf
    with pytest.raises(ImpossibleSequenceError, match="frame 2 of sequence 1"):
        function(log_init, log_trans, log_emit)
    for bad in (torch.nan, torch.inf):
        log_emit[0, 1, 2] = bad
        with pytest.raises(InputError, match=r"log_emit is NaN or \+inf at frame 1 of sequence 0"):
            function(log_init, log_trans, log_emit)
    log_trans[2, 1] = torch.nan
    with pytest.raises(InputError, match="log_trans is NaN"):
        function(log_init, log_trans, torch.zeros_like(log_emit))


def test_an_impossible_sequence_has_no_gradient(device):
    log_trans, log_emit = torch.zeros(3, 3, device=device), torch.zeros(4, 3, device=device)
    log_emit[2] = -torch.inf
    total = log_likelihood(log_trans[0].clone(), log_trans.requires_grad_(), log_emit.requires_grad_())
    assert total == -torch.inf
    assert not any(gradient.any() for gradient in torch.autograd.grad(total, (log_trans, log_emit)))


def random_trellis(device, steps):
    """Two graphs of unlike sizes: one with silent steps and parallel arcs, one with a state that nothing enters."""
    graph = ArcGraph([(0, 0, 12), (0, 2, 24), (1, 1, 6), (1, 1, 12), (2, 0, 24), (3, 1, 6), (3, 2, 12)], [(1, 2, 3)])
    other = ArcGraph([(0, 1, 12), (1, 0, 18), (1, 1, 12), (2, 0, 18)])

    def normal(*shape):
        return weights(*shape).to(device)

    mixed = WeightedAutomaton(graph, normal(4), normal(7), (normal(1, 2, 3),))
    mixed.log_arcs[3] = -torch.inf
    automata = AutomatonBatch.of([WeightedAutomaton(other, normal(3), normal(4)), mixed, mixed])
    emit, walk, cues = normal(3, steps, 4, 1), normal(3, steps, 1, 1), normal(3, steps, 7)
    emit[0, 2:] = torch.nan  # past the end
    return Trellis(automata, emit, normal(3, 1), walk, torch.tensor([2, steps, 0], device=device), cues)


def test_a_trellis_agrees_in_value_path_and_gradient(compare):
    def results(device):
        trellis = random_trellis(device, 5 if INTERPRETED else 300)
        tables = []

        def leaf(table):
            if table.is_floating_point():
                tables.append(table := table.clone().requires_grad_())
            return table

        total = map_tensors(leaf, trellis).log_likelihood()
        assert len(tables) == 7
        gradients = torch.autograd.grad(total, tables, weights(3).to(total))
        return total, *gradients, trellis.marginals(), *trellis.viterbi(), *trellis.likely_path()

    compare(results)


def test_draws_from_a_trellis_follow_its_marginals(device):
    count = 100 if INTERPRETED else 50_000
    trellis = random_trellis(device, 3)
    paths, total = trellis.filter_and_sample(count)
    shares = (paths.symbols.unsqueeze(-1) == torch.arange(4, device=device)).double().mean(0)
    exact = trellis.marginals()
    assert ((shares - exact).abs() <= 4.5 * (exact / count).sqrt() + 2 / count).all()
    assert paths.log_prob.isfinite().all()
    assert_close(total, trellis.log_likelihood())


def test_an_impossible_trellis_is_named(device):
    trellis = random_trellis(device, 3)
    trellis.log_emit[1, 1] = -torch.inf
    with pytest.raises(ImpossibleSequenceError, match="sequence 1"):
        replace(trellis, log_cues=None).viterbi()


def test_each_recursion_is_one_launch(device, launches):
    chain = [table.to(device) for table in (weights(3), weights(3, 3), weights(2, 9, 3))]
    viterbi(*chain)  # The first use checks the kernels.
    launches.clear()
    forward_backward(*chain)
    viterbi(*chain)
    assert launches == ["forward", "backward", "forward", "trace_back"]


def test_the_operators_keep_torchs_rules(device):
    log_init, log_emit, log_weights = (weights(*shape).to(device) for shape in [(2, 3), (2, 4, 3), (2, 1, 3, 3)])
    chain = log_weights, None, torch.tensor([4, 2], device=device)
    _, messages = operators.forward(log_init, log_emit, *chain, False)
    tests = ("test_schema", "test_autograd_registration", "test_faketensor")
    for operator, arguments in [
        (operators.forward, (log_init.requires_grad_(), log_emit, *chain, False)),
        (operators.backward, (messages, *chain, True)),
        (operators.trace_back, (messages, *chain, None)),
    ]:
        assert set(torch.library.opcheck(operator, arguments, test_utils=tests).values()) == {"SUCCESS"}


def test_a_wrong_kernel_gives_way_to_the_tensor_program(device, monkeypatch):
    chain = [table.to(device) for table in (weights(3), weights(3, 3), weights(4, 3))]
    right = log_likelihood(*chain)
    forward = operators.forward
    monkeypatch.setattr(operators, "forward", lambda log_init, *rest: forward(log_init + 1, *rest))
    monkeypatch.setattr(self_check, "passes", self_check.passes.__wrapped__)
    state = torch.get_rng_state()
    with pytest.warns(RuntimeWarning, match="a total is wrong"):
        assert_close(log_likelihood(*chain), right)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.skipif(INTERPRETED, reason="this process is the interpreter's")
class TestWithoutAGpu:
    def test_under_the_interpreter(self):
        if triton.__version__.startswith("3.6.") and np.lib.NumpyVersion(np.__version__) >= "2.4.0":
            pytest.skip("the interpreter of Triton 3.6 cannot run a loop under NumPy 2.4")
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
        environment = os.environ | {"TRITON_INTERPRET": "1"}
        done = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout

    @pytest.mark.parametrize(("capability", "sparse"), [(80, False), (80, True), (90, False), (90, True)])
    @pytest.mark.parametrize("name", ["forward", "backward", "trace_back"])
    def test_a_kernel_compiles(self, name, capability, sparse):
        from triton.backends.compiler import GPUTarget

        from mtlm.inference.kernels import triton_chain

        kernel, constants = getattr(triton_chain, name), operators.Tiling.of(5, 5, sparse)._asdict()
        numbers = ["best", "count", "count_steps", "size", "frames", "states", "width", "item_stride", "step_stride"]
        types = dict.fromkeys(numbers, "i32") | dict.fromkeys(["sources", "lengths", "paths", "taken"], "*i64")
        types |= dict.fromkeys(constants, "constexpr")
        signature = {argument: types.get(argument, "*fp32") for argument in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, constants)
        assert triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm["cubin"]

    def test_a_mistyped_switch_is_refused(self, monkeypatch):
        monkeypatch.setenv("MTLM_KERNELS", "off")
        with pytest.raises(InputError, match="MTLM_KERNELS must be auto, torch or triton"):
            log_likelihood(weights(3), weights(3, 3), weights(4, 3))
