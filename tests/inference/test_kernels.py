"""The chains' kernels against the tensor program: numba's on the CPU, and Triton's on a GPU and in its interpreter.

Triton chooses its interpreter when it is imported, so one test runs the comparisons again in a process of its own.
"""

import itertools
from importlib import import_module

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from mtlm.errors import InputError
from mtlm.inference import (
    Banded,
    Composed,
    Dense,
    Factored,
    ImpossibleSequenceError,
    Sparse,
    Switching,
    TimeVarying,
    forward_backward,
    log_likelihood,
    posteriors,
    sample_paths,
    viterbi,
)
from mtlm.inference.chains.transitions import Tabled
from mtlm.inference.kernels import dense, layered, self_check
from mtlm.inference.kernels.tiling import Tiling
from tests.inference.interpreter import INTERPRETED, compiles, run_interpreted
from tests.inference.oracle import AllPaths, weights

pytestmark = pytest.mark.filterwarnings("error:the Triton kernels failed")


class Launches(TorchDispatchMode):
    """Lists the operators of ours that run."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "mtlm":
            self.names.append(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


@pytest.fixture(params=["cpu"] if INTERPRETED else ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    monkeypatch.setenv("MTLM_KERNELS", "triton" if INTERPRETED else "auto")
    return request.param


@pytest.fixture
def compare(device, monkeypatch):
    """`compare(results)` holds `results(device)` by the kernels against `results("cpu")` without them."""

    if INTERPRETED:  # It would double the time, and other tests run it.
        monkeypatch.setattr(self_check, "passes", lambda *_: True)

    def run(results, **tolerances):
        with torch.random.fork_rng([]), Launches() as launches:
            found = results(device)
        assert launches.names
        monkeypatch.setenv("MTLM_KERNELS", "torch")
        with Launches() as launches:
            expected = results("cpu")
        assert not launches.names
        assert_close(found, expected, check_device=False, **tolerances)

    return run


def allowing_a_stay(*shape, dtype):
    matrices = weights(*shape, forbidden=0.4, dtype=dtype)
    matrices.diagonal(dim1=-2, dim2=-1).normal_()
    return matrices


def in_both_dtypes(*cases):
    """Each case in float32 and float64; under the slow interpreter, in the two by turns."""
    dtypes = [torch.float32, torch.float64]
    return zip(cases, itertools.cycle(dtypes)) if INTERPRETED else itertools.product(cases, dtypes)


DENSE_CASES = ("shared", 1), ("shared", 5), ("own", 24), ("varying", 7), ("tabled", 7), ("shared", 130)


@pytest.mark.parametrize(("case", "dtype"), [*in_both_dtypes(*DENSE_CASES)], ids=str)
def test_a_chain_agrees_in_value_path_and_gradient(compare, case, dtype):
    kind, states = case
    frames = 4 if INTERPRETED else 40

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


def structured(kind, frames, table):
    """An operator for a batch of 2, whose weights are `table(*shape)`."""
    if kind == "banded":
        return Banded(table(2, 19, 4), lowest=-1)
    if kind == "sparse":  # All states enter state 0, so the states fall into groups by their numbers of edges.
        ring = torch.arange(70)
        return Sparse(torch.cat([ring, ring, ring]), torch.cat([ring, ring.roll(1), 0 * ring]), table(210), 70)
    if kind == "factored":
        return Factored(Banded(table(7, 3)), TimeVarying(table(2, frames - 1, 3, 3)), table(2, 2))
    if kind == "composed":
        return Composed(table(6, 5), TimeVarying(table(frames - 1, 5, 6)), Factored(table(2, 2, 2), table(3, 3)))
    return Switching(table(3, 3), table(2, 3, 7, 7), table(frames - 1), table(2, frames - 1, 7))


@pytest.mark.parametrize(("kind", "dtype"), [*in_both_dtypes("banded", "sparse", "factored", "composed", "switching")])
def test_a_structured_chain_agrees_in_value_path_and_gradient(compare, kind, dtype):
    frames = 3 if INTERPRETED else 20

    def results(device):
        tables = []

        def table(*shape, forbidden=0.1):
            tables.append(weights(*shape, forbidden=forbidden, spread=3, dtype=dtype).to(device).requires_grad_())
            return tables[-1]

        moves = structured(kind, frames, table)
        lengths = torch.tensor([[frames, 1], [2, frames - 1]])
        chain = table(moves.num_states), moves, table(2, 2, frames, moves.num_states, forbidden=0), lengths
        total = log_likelihood(*chain)
        assert total.isfinite().any()
        gradients = torch.autograd.grad(total, tables, weights(2, 2).to(total))
        return total, *gradients, posteriors(*chain, check=False), *viterbi(*chain, check=False)

    compare(results, **({"rtol": 1e-4, "atol": 1e-4} if dtype == torch.float32 else {}))


def stepwise(matrix):
    """A matrix as a structured operator, whose weights are cues."""
    return Composed(TimeVarying(matrix.expand(3, -1, -1)), torch.eye(len(matrix)).to(matrix).log())


EITHER_FORM = pytest.mark.parametrize("form", [Dense, stepwise])
"""For a chain of 4 frames."""


@EITHER_FORM
def test_second_derivatives_agree(compare, form):
    def results(device):
        tables = [table.to(device).requires_grad_() for table in (weights(3), weights(3, 3), weights(2, 4, 3))]
        total = log_likelihood(tables[0], form(tables[1]), tables[2], torch.tensor([4, 2]))
        first = torch.autograd.grad(total.sum(), tables, create_graph=True)
        return torch.autograd.grad(sum(each.square().sum() for each in first), tables)

    compare(results)


@EITHER_FORM
def test_a_path_that_falls_far_behind_can_still_win(compare, form):
    def results(device):
        log_emit = torch.tensor([[0.0, -400.0]] * 2 + [[-700.0, 0.0]] * 2, device=device)
        chain = torch.zeros(2, device=device), form(torch.eye(2, device=device).log()), log_emit
        return posteriors(*chain), *forward_backward(*chain), *viterbi(*chain)

    compare(results)


@pytest.mark.parametrize("structure", [False, True])
def test_draws_follow_the_posterior(device, structure):
    count = 60 if INTERPRETED else 100_000
    log_init, log_trans, log_emit = weights(3), allowing_a_stay(3, 3, dtype=torch.float64), weights(3, 3)
    log_trans[0, 1] = -torch.inf
    moves = Composed(log_trans.to(device), log_trans.to(device)) if structure else Dense(log_trans.to(device))
    exact = AllPaths(log_init, moves.matrix(log_trans.to(device)).cpu().expand(2, 3, 3), log_emit)
    paths = sample_paths(log_init.to(device), moves, log_emit.to(device), num_samples=count)
    shares = exact.index(paths.cpu()).bincount(minlength=27) / count
    assert shares[exact.probabilities == 0].sum() == 0
    assert ((shares - exact.probabilities).abs() <= 4.5 * (exact.probabilities / count).sqrt() + 2 / count).all()


@pytest.mark.parametrize("function", [viterbi] if INTERPRETED else [posteriors, viterbi, sample_paths])
@EITHER_FORM
def test_errors_name_their_frame(device, function, form):
    log_init, log_trans, log_emit = (torch.zeros(shape, device=device) for shape in [(3,), (3, 3), (2, 4, 3)])
    log_emit[1, 2] = -torch.inf
    with pytest.raises(ImpossibleSequenceError, match="frame 2 of sequence 1"):
        function(log_init, form(log_trans), log_emit)
    for bad in (torch.nan, torch.inf):
        log_emit[0, 1, 2] = bad
        with pytest.raises(InputError, match=r"log_emit is NaN or \+inf at frame 1 of sequence 0"):
            function(log_init, form(log_trans), log_emit)
    log_trans[2, 1] = torch.nan
    with pytest.raises(InputError, match="log_trans is NaN"):
        function(log_init, form(log_trans), torch.zeros_like(log_emit))


@EITHER_FORM
def test_an_impossible_sequence_has_no_gradient(device, form):
    log_trans, log_emit = torch.zeros(3, 3, device=device), torch.zeros(4, 3, device=device)
    log_emit[2] = -torch.inf
    total = log_likelihood(log_trans[0].clone(), form(log_trans.requires_grad_()), log_emit.requires_grad_())
    assert total == -torch.inf
    assert not any(gradient.any() for gradient in torch.autograd.grad(total, (log_trans, log_emit)))


@pytest.mark.parametrize(("form", "family"), [(Dense, "dense"), (stepwise, "layered")])
def test_each_recursion_is_one_launch(device, form, family):
    chain = weights(3).to(device), form(weights(3, 3).to(device)), weights(2, 4, 3).to(device)
    viterbi(*chain)  # The first use checks the kernels.
    with Launches() as launches:
        posteriors(*chain)
        viterbi(*chain)
    assert launches.names == [f"{family}_{name}" for name in ("forward", "backward", "forward", "trace_back")]


@pytest.mark.parametrize("family", [dense, layered])
def test_the_operators_keep_torchs_rules(device, family):
    log_init, log_emit, matrices = (weights(*shape).to(device) for shape in [(2, 3), (2, 4, 3), (2, 3, 3)])
    lengths = torch.tensor([4, 2], device=device)
    steps = dense.DenseSteps(matrices, torch.tensor([[1], [0]], device=device), lengths)
    if family is layered:
        steps = layered.LayeredSteps.of(stepwise(matrices[0]).as_layers(), [2], lengths, log_emit)
    _, messages = steps.forward(log_init, log_emit, best=False, keep=True)
    # A forward pass that kept no messages has a gradient all the same.
    log_emit.requires_grad_()
    totals = (steps.forward(log_init, log_emit, best=False, keep=keep)[0] for keep in (False, True))
    assert_close(*(torch.autograd.grad(total.sum(), log_emit) for total in totals))

    tests = ("test_schema", "test_autograd_registration", "test_faketensor")
    for operator, arguments in [
        (family.forward, (log_init.requires_grad_(), log_emit, *steps, False, False)),
        (family.backward, (messages, *steps, True)),
        (family.trace_back, (messages, *steps, None)),
    ]:
        assert set(torch.library.opcheck(operator, arguments, test_utils=tests).values()) == {"SUCCESS"}


@pytest.mark.parametrize(("form", "family"), [(Dense, dense), (stepwise, layered)])
def test_a_wrong_kernel_gives_way_to_the_tensor_program(device, monkeypatch, form, family):
    if device == "cpu" and not INTERPRETED:
        pytest.skip("only Triton's kernels check themselves")
    chain = weights(3).to(device), form(weights(3, 3).to(device)), weights(4, 3).to(device)
    right = log_likelihood(*chain)
    forward = family.forward
    monkeypatch.setattr(family, "forward", lambda log_init, *rest: forward(log_init + 1, *rest))
    monkeypatch.setattr(self_check, "_remembered", self_check._remembered.__wrapped__)
    state = torch.get_rng_state()
    with pytest.warns(RuntimeWarning, match="a total is wrong"):
        assert_close(log_likelihood(*chain), right)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.skipif(INTERPRETED, reason="this process is the interpreter's")
class TestWithoutAGpu:
    def test_under_the_interpreter(self):
        run_interpreted(__file__)

    @pytest.mark.parametrize("capability", [80, 90])
    @pytest.mark.parametrize("name", ["forward", "backward", "trace_back"])
    @pytest.mark.parametrize("family", ["dense", "layered"])
    def test_a_kernel_compiles(self, family, name, capability):
        pytest.importorskip("triton")
        kernel = getattr(import_module(f"mtlm.inference.kernels.triton_{family}"), name)
        types = dict.fromkeys([*kernel.do_not_specialize, "states"], "i32")
        types |= dict.fromkeys(["which", "lengths", "paths"], "*i64")
        types |= dict.fromkeys(["sources", "cues", "layout"], "*i32")
        assert compiles(kernel, types, Tiling.of(5, 5)._asdict(), capability, warps=1, default="*fp32")

    def test_a_mistyped_switch_is_refused(self, monkeypatch):
        monkeypatch.setenv("MTLM_KERNELS", "off")
        with pytest.raises(InputError, match="MTLM_KERNELS must be auto, torch or triton"):
            log_likelihood(weights(3), weights(3, 3), weights(4, 3))
