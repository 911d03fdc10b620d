"""The semi-Markov kernels against their tensor programs: the CPU's loops, and Triton's on a GPU or its interpreter."""

import pytest
import torch
from torch.testing import assert_close

from mtlm.inference import Banded, Factored
from mtlm.inference.kernels import segment_operators
from mtlm.inference.ragged import map_tensors
from mtlm.inference.segments import segment_chain, semi_markov
from mtlm.inference.segments.block_chain import BlockChain
from mtlm.inference.segments.model import SegmentScores
from mtlm.inference.segments.search import backward_messages, search_segments
from tests.devices import simulated_cuda
from tests.inference.interpreter import INTERPRETED, compiles
from tests.inference.test_segments import problem

DEVICES = ["cpu"] if INTERPRETED else ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)]


@pytest.fixture(params=DEVICES)
def device(request, monkeypatch):
    monkeypatch.setenv("MTLM_KERNELS", "triton" if INTERPRETED else "auto")
    return torch.device(request.param)


def moved(weights, evidence, *where):
    weights, scores = map_tensors(lambda table: table.to(*where), (weights, evidence.scores))
    return weights, SegmentScores(scores, evidence.lengths.to(scores.device), evidence.periods.to(scores.device))


@pytest.mark.parametrize(("successions", "dtype"), [(True, torch.float64), (False, torch.float32)])
def test_the_mode_agrees(device, successions, dtype):
    """Sequence 1 is impossible, and in sequence 2 a weight is NaN."""
    blocks = 2 if INTERPRETED else 20
    shapes = [(blocks, 5), (1, 2), (1, 1), (blocks + 1, 3), (3, 1)]
    weights, evidence = problem(shapes, successions, regimes=3, labels=5)
    weights.changes[:, 0, 1] = weights.durations[:, 1, :, 1] = weights.labels[:, 2, :, 0] = -torch.inf
    weights.labels[1] = -torch.inf
    weights.first[2, 1] = torch.nan

    found = segment_chain._fused_mode(*moved(weights, evidence, device, dtype))
    path, score = segment_chain._tensor_mode(*moved(weights, evidence, dtype))
    assert_close(found, (path, score), check_device=False, equal_nan=True)
    assert path.starts.any(-1).tolist() == [True, False, False, True, True]


def test_the_best_segments_agree(device):
    steps = 7 if INTERPRETED else 200
    ages = 3
    log_init = torch.randn(15, dtype=torch.float64)
    matrix = torch.randn(3, 3, dtype=torch.float64).masked_fill(torch.eye(3).bool(), -torch.inf)
    band = torch.randn(5, 3, dtype=torch.float64)
    scores = torch.randn(40, 15, dtype=torch.float64)
    scores[0] = -torch.inf
    rows = torch.randint(40, (3, steps, ages)).tril()
    rows[..., 0].clamp_min_(1)
    tables = scores, rows, torch.tensor([steps, 1, steps - 2])

    between = Factored(matrix.to(device), Banded(band.to(device)))
    found = semi_markov._fused_best_segments(log_init.to(device), between, *(table.to(device) for table in tables))
    assert torch.equal(
        found.cpu(), semi_markov._tensor_best_segments(log_init, Factored(matrix, Banded(band)), *tables)
    )


def test_the_self_checks_pass(device):
    state = torch.get_rng_state()
    segment_chain._compare(device, torch.float32, 4, 4, 8)
    semi_markov._compare(device, torch.float32, 37)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.skipif(INTERPRETED, reason="this process is the interpreter's")
class TestWithoutAGpu:
    @pytest.mark.parametrize("successions", [True, False])
    def test_the_beam_s_loops_agree(self, monkeypatch, successions):
        weights, evidence = problem([(9, 5), (1, 2), (1, 1), (12, 3)], successions, regimes=3, labels=5)
        weights.changes[:, 0, 1] = weights.durations[:, 1, :, 1] = weights.labels[:, 2, :, 0] = -torch.inf

        def results(kernels):
            monkeypatch.setenv("MTLM_KERNELS", kernels)
            paths, scores = search_segments(weights, evidence, 4)
            return backward_messages(weights, evidence), paths, scores

        assert_close(results("auto"), results("torch"))

    def test_the_hmm_over_blocks_is_the_same_as_layers(self):
        """On a GPU the block chain hands its step to the chain's kernels."""

        def results(device):
            with torch.random.fork_rng([]):
                weights, evidence = moved(*problem([(1, 3), (4, 3), (3, 2)], regimes=3), device)
            chain = BlockChain(evidence)
            assert (chain._hmm(weights).transition.as_layers() is None) == (device == "cpu")
            tables = [table.requires_grad_() for table in weights[:-1]]
            total = chain.log_normaliser(weights)
            return total, *torch.autograd.grad(total.sum(), tables), *chain.marginals(weights)

        with simulated_cuda() as device:
            found = results(device)
        assert_close(found, results("cpu"))

    def test_the_operators_keep_torchs_rules(self):
        weights, evidence = problem([(1, 3), (2, 2)], successions=True)
        in_blocks = *weights[:-1], *weights.successions, evidence.scores, evidence.lengths, evidence.periods
        moves = torch.zeros(2, 1, dtype=torch.int32), torch.zeros(2, 1, dtype=torch.float64)
        scores = torch.randn(1, 2, dtype=torch.float64)
        segments = scores[0], *moves, scores, torch.zeros(1, 3, 1, dtype=torch.long), torch.tensor([3])
        for name, arguments in (("best_in_blocks", in_blocks), ("best_segments", segments)):
            operator = getattr(segment_operators, name)
            found = torch.library.opcheck(operator, arguments, test_utils=("test_schema", "test_faketensor"))
            assert set(found.values()) == {"SUCCESS"}

    @pytest.mark.parametrize(("capability", "floats"), [(80, "*fp64"), (90, "*fp32")])
    @pytest.mark.parametrize(
        ("name", "constants"),
        [("best_in_blocks", {"WIDTH": 16, "REGIMES": 32, "LABELS": 32}), ("best_segments", {"STATES": 1024})],
    )
    def test_a_kernel_compiles(self, name, constants, capability, floats):
        pytest.importorskip("triton")
        from mtlm.inference.kernels import triton_segments

        kernel = getattr(triton_segments, name)
        types = dict.fromkeys(kernel.do_not_specialize, "i32")
        types |= dict.fromkeys(["lengths", "periods", "found", "rows"], "*i64")
        types |= dict.fromkeys(["sources", "age_of", "source_of"], "*i32")
        types |= dict.fromkeys(["offsets"] if name == "best_in_blocks" else ["entered", "ended"], "*fp64")
        assert compiles(kernel, types, constants, capability, segment_operators.warps(1024), floats)
