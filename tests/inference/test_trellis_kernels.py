"""The trellis's kernels against its tensor program: the CPU's loops, and Triton's on a GPU or under its interpreter.

Triton chooses its interpreter when it is imported, so one test runs the comparisons again in a process of its own.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.inference import ArcGraph, AutomatonBatch, ImpossibleSequenceError, Trellis, WeightedAutomaton
from mtlm.inference.automata import trellis_fused
from mtlm.inference.automata.trellis_step import TrellisStep
from mtlm.inference.kernels import self_check, trellis_operators
from mtlm.inference.ragged import map_tensors
from mtlm.inference.semirings import SUM
from tests.inference.interpreter import INTERPRETED, compiles, run_interpreted

pytestmark = pytest.mark.filterwarnings("error:the Triton kernels failed")

DEVICES = ["cpu"] if INTERPRETED else ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)]
STEPS = 3 if INTERPRETED else 40


@pytest.fixture(params=DEVICES)
def device(request, monkeypatch):
    monkeypatch.setenv("MTLM_KERNELS", "triton" if INTERPRETED else "auto")
    if INTERPRETED:
        monkeypatch.setattr(self_check, "passes", lambda *_: True)  # It takes the interpreter seconds, and has a test.
    return request.param


@pytest.fixture
def kernels_alone(monkeypatch):
    """Fail if the tensor program runs, unless it was asked for."""
    build = TrellisStep.__init__

    def checked(self, trellis):
        assert os.environ["MTLM_KERNELS"] == "torch" or sys._getframe(1).f_code.co_name == "_compare"
        build(self, trellis)

    monkeypatch.setattr(TrellisStep, "__init__", checked)


def random_trellis(device, steps, levels, dtype=torch.float64):
    """Graphs of unlike sizes, with blocks of silent steps, parallel and forbidden arcs, and unreachable places."""

    def normal(*shape):
        return torch.randn(*shape, dtype=dtype).to(device)

    # Junctions 0 to 4 lead to states 0 to 2, and 5 and 6 to states 3 to 8. No arc reaches junction 3.
    arcs = [(source, target, 6 * (1 + source * target % 4)) for source in range(11) for target in (0, 1, 2, 4, 5, 6, 8)]
    graph = ArcGraph([*arcs[::2], *arcs[:9]], [(1, 5, 3), (1, 2, 6)])
    mixed = WeightedAutomaton(graph, normal(11), normal(48), (normal(1, 5, 3), normal(1, 2, 6)))
    mixed.log_arcs[3::5] = -torch.inf
    mixed.log_mixes[0][0, 1, 2] = -torch.inf
    plain = WeightedAutomaton(ArcGraph([(0, 1, 12), (1, 0, 18), (1, 1, 12), (2, 0, 18)]), normal(3), normal(4))

    log_emit = 3 * normal(3, steps, 4, levels)
    log_walk = normal(3, steps, levels, levels)
    log_walk[..., 1:, 0] = -torch.inf
    log_emit[0, 2:] = log_walk[0, 2:] = torch.nan  # past the end
    lengths = torch.tensor([2, steps, 0], device=device)
    automata = AutomatonBatch.of([plain, mixed, mixed])
    return Trellis(automata, log_emit, normal(3, levels), log_walk, lengths, normal(3, steps, 48))


def with_leaves(trellis):
    """A copy whose weights need gradients, and those weights."""
    copy = map_tensors(lambda table: table.clone().requires_grad_(table.is_floating_point()), trellis)
    return copy, trellis_fused._tables(copy)


@pytest.mark.parametrize(
    ("levels", "cued", "dtype"),
    [(1, False, torch.float32), (3, True, torch.float64)]
    + ([] if INTERPRETED else [(1, True, torch.float32), (20, True, torch.float32), (33, False, torch.float64)]),
)
def test_agreement_in_value_path_and_gradient(device, kernels_alone, monkeypatch, levels, cued, dtype):
    if INTERPRETED and levels > 1:
        # Small tiles make every loop of the kernels go round.
        monkeypatch.setattr("mtlm.inference.kernels.trellis_launches._LEAST_TERMS_IN_A_ROW", 1)
        monkeypatch.setattr("mtlm.inference.kernels.trellis_launches._LEAST_WAYS", 4)
        monkeypatch.setattr("mtlm.inference.kernels.trellis_launches._TILE", 128)

    def results(device):
        trellis = random_trellis(device, STEPS, levels, dtype)
        trellis, tables = with_leaves(trellis if cued else replace(trellis, log_cues=None))
        total = trellis.log_likelihood()
        gradients = torch.autograd.grad(total, tables, torch.randn(3).to(total))
        return total, *gradients, *trellis.viterbi()

    with torch.random.fork_rng([]):
        found = results(device)
    monkeypatch.setenv("MTLM_KERNELS", "torch")
    tolerances = {"rtol": 1e-4, "atol": 1e-4} if dtype == torch.float32 else {}
    assert_close(found, results("cpu"), check_device=False, **tolerances)


def test_a_likely_path_takes_the_most_probable_step_given_the_later_ones(device):
    trellis = random_trellis(device, STEPS, 3)
    path = trellis.likely_path()
    step = TrellisStep(trellis)
    messages = [step.chain()[0]]
    for t in range(STEPS):
        messages.append(step.step(messages[-1], t, SUM))
    assert_close(path, map_tensors(lambda part: part[0], step._trace_back(torch.stack(messages), None)))


def test_draws_follow_the_posterior(device, kernels_alone):
    """The interpreter can afford only to show that a draw is a possible path; the next test is for it."""
    count = 1 if INTERPRETED else 20_000
    trellis, tables = with_leaves(random_trellis(device, 2, 3))
    paths, total = trellis.filter_and_sample(count)
    exact = trellis.log_likelihood()
    *_, emit, _, arcs = torch.autograd.grad(exact.sum(), tables)
    assert_close(total, exact.detach())
    assert paths.log_prob.isfinite().all()

    for drawn, posterior in ((paths.arcs, arcs), (paths.levels[..., :-1].where(trellis.active, -1), emit.sum(2))):
        shares = (drawn.unsqueeze(-1) == torch.arange(posterior.shape[-1], device=device)).double().mean(0)
        assert ((shares - posterior).abs() <= 5 * (posterior / count).sqrt() + 3 / count).all()


def test_a_single_draw_follows_its_weights(device, kernels_alone):
    """A sequence of no steps: a sharp test of the draw that the interpreter can afford."""
    count = 30 if INTERPRETED else 20_000
    shares = torch.tensor([0.7, 0, 0.1, 0.2], dtype=torch.float64, device=device)
    loop = WeightedAutomaton(ArcGraph([(0, 0, 1)]), shares[:1], shares[:1])
    log_emit = shares.new_zeros(1, 1, 1, 4)
    lengths = torch.zeros(1, dtype=torch.long, device=device)
    trellis = Trellis(AutomatonBatch.of([loop]), log_emit, shares.log()[None], shares.new_zeros(1, 1, 4, 4), lengths)
    found = trellis.filter_and_sample(count)[0].levels[:, 0, 0].bincount(minlength=4) / count
    assert ((found - shares).abs() <= 5 * (shares * (1 - shares) / count).sqrt()).all()


def test_an_impossible_sequence_has_no_gradient_and_no_path(device, request):
    trellis = random_trellis(device, 2, 3)
    trellis.log_emit[1, 1] = -torch.inf
    with pytest.raises(ImpossibleSequenceError, match="frame 2 of sequence 1"):
        trellis.viterbi()

    request.getfixturevalue("kernels_alone")
    trellis, tables = with_leaves(trellis)
    total = trellis.log_likelihood()
    assert total[1] == -torch.inf and total[::2].isfinite().all()
    for gradient in torch.autograd.grad(total.sum(), tables):
        assert gradient[0].any() and gradient.isfinite().all() and not gradient[1].any()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_bad_weight_is_refused(device, bad):
    trellis = random_trellis(device, 2, 3)
    trellis.log_emit[1, 0, 0, 1] = bad
    for method in (trellis.viterbi, trellis.log_likelihood):
        with pytest.raises(InputError, match="NaN"):
            method()


@pytest.mark.skipif(INTERPRETED, reason="the rules concern what the backends share")
def test_the_operators_keep_torchs_rules(device):
    plain = trellis_fused._arguments(random_trellis(device, 2, 1), torch.float64)
    tracked = map_tensors(lambda table: table.nan_to_num().requires_grad_(table.is_floating_point()), plain)
    passed = trellis_operators.forward(*plain, False, True, True)
    uniforms = torch.rand(3, 1, 3, dtype=torch.float64, device=device)
    tests = ("test_schema", "test_autograd_registration", "test_faketensor")
    for operator, arguments in [
        (trellis_operators.forward, (*tracked, False, True, True)),
        (trellis_operators.backward, (*plain, *passed, True, False)),
        (trellis_operators.trace_back, (*plain, passed[1], False, uniforms)),
    ]:
        assert set(torch.library.opcheck(operator, arguments, test_utils=tests).values()) == {"SUCCESS"}


def test_the_self_check_passes(device):
    state = torch.get_rng_state()
    trellis_fused._compare(torch.device(device), torch.float32, 1 if INTERPRETED else 20)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.skipif(INTERPRETED, reason="this process is the interpreter's")
class TestWithoutAGpu:
    def test_the_callers_thread_keeps_its_subnormal_numbers(self):
        random_trellis("cpu", 2, 1).log_likelihood()
        assert torch.tensor(1e-38) / 100 > 0

    def test_a_wrong_kernel_gives_way_to_the_tensor_program(self, monkeypatch):
        """The CPU's loops stand in for Triton's kernels."""
        trellis = random_trellis("cpu", 2, 2)
        right = trellis.log_likelihood()
        forward = trellis_operators.forward
        monkeypatch.setattr(trellis_operators, "forward", lambda log_init, *rest: forward(log_init + 1, *rest))
        monkeypatch.setattr(trellis_fused.library, "backend", lambda _: "triton")
        monkeypatch.setattr(self_check, "_remembered", self_check._remembered.__wrapped__)
        with pytest.warns(RuntimeWarning, match="a total is wrong"), torch.inference_mode():
            assert_close(trellis.log_likelihood(), right)

    def test_under_the_interpreter(self):
        run_interpreted(__file__, Path(__file__).with_name("test_segment_kernels.py"))

    @pytest.mark.parametrize(("capability", "levels", "floats"), [(80, 1, "*fp64"), (90, 48, "*fp32")])
    @pytest.mark.parametrize("name", ["forward", "backward", "trace_back"])
    def test_a_kernel_compiles(self, name, capability, levels, floats):
        pytest.importorskip("triton")
        from mtlm.inference.kernels import trellis_launches, triton_trellis

        kernel = getattr(triton_trellis, name)
        types = dict.fromkeys(kernel.do_not_specialize, "i32")
        types |= dict.fromkeys(["arc_table", "arc_starts", "state_table"], "*i32")
        types |= {"lengths": "*i64", "paths": "*i64", "uniforms": "*fp64"}
        assert compiles(kernel, types, trellis_launches.tiling(levels), capability, trellis_launches.WARPS, floats)
