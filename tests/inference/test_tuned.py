"""The tuned dense path, on sequences long enough to be chunked, against the plain recursion and hmmlearn."""

from functools import partial

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from torch.testing import assert_close

from mtlm.inference import (
    Dense,
    TimeVarying,
    expected_transitions,
    forward_backward,
    log_likelihood,
    posteriors,
    sample_paths,
    viterbi,
)
from mtlm.inference.dense import chunks, folding, passes, products
from mtlm.inference.dense import engine as dense
from mtlm.inference.dense.stepping import stepping
from mtlm.inference.dense.survey import survey
from mtlm.inference.matmul import matmul
from mtlm.inference.memory import fresh
from tests.inference.oracle import weights

FRAMES = 245


class Plain(Dense):
    """A subclass takes the reference recursion."""


@pytest.fixture(autouse=True)
def _short_chunks(monkeypatch):
    """Chunk a sticky chain as finely as any other, so that these short sequences reach the fall-backs."""
    monkeypatch.setattr(dense, "survey", lambda problem: survey(problem)._replace(memory=24))


def chain(kind, batch=(), states=5):
    log_init, matrix = weights(states), weights(*batch, states, states)
    log_emit, stay = weights(3, FRAMES, states), torch.eye(states, dtype=torch.bool)
    if kind == "peaked":
        log_emit *= 400
    elif kind == "sticky":
        matrix, log_emit = matrix.where(~stay, 18), log_emit / 4
    elif kind == "cycle":
        matrix = matrix.where(stay.roll(1, 0), -torch.inf)
    elif kind == "left to right":
        matrix, log_emit = matrix.where(stay.cumsum(1) > 0, -torch.inf), 300 * log_emit
    elif kind == "forbidden":
        matrix = matrix.masked_fill(stay.roll(1, 0) | stay.roll(2, 0), -torch.inf)
        log_emit[:, ::3, 1] = -torch.inf
    elif kind == "wide":
        matrix, log_emit = 60 * matrix, 60 * log_emit
    return log_init, matrix, log_emit


def path_score(log_init, matrix, log_emit, path):
    moves = matrix[path[:-1], path[1:]].sum()
    return log_init[path[0]] + moves + log_emit[torch.arange(len(path)), path].sum()


@pytest.mark.parametrize("kind", ["mixing", "peaked", "sticky", "cycle", "left to right", "forbidden", "wide"])
@pytest.mark.parametrize(("batch", "lengths"), [((), None), ((3,), [FRAMES, 1, 77])])
def test_agrees_with_the_reference(kind, batch, lengths):
    # Rounded to float32, so that both precisions are given the same problem.
    inputs = [each.float().double().requires_grad_() for each in chain(kind, batch)]
    (log_init, matrix, log_emit), lengths = inputs, lengths and torch.tensor(lengths)
    scale = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
    total = log_likelihood(log_init, Plain(matrix), log_emit, lengths)
    gradients = torch.autograd.grad(total, inputs, scale)
    best = viterbi(log_init, Plain(matrix), log_emit, lengths).log_prob
    for dtype, tolerance in [(torch.float64, 1e-9), (torch.float32, 2e-3)]:
        cast = [each.to(dtype) for each in inputs]
        found = log_likelihood(*cast, lengths)
        assert_close(found.double(), total, rtol=tolerance / 1000, atol=tolerance)
        assert_close(torch.autograd.grad(found, inputs, scale.to(dtype)), gradients, rtol=tolerance, atol=tolerance)
        paths, scores = viterbi(*cast, lengths)
        assert_close(scores.double(), best, rtol=tolerance / 1000, atol=tolerance)
        for item, (path, draw) in enumerate(zip(paths, sample_paths(*cast, lengths), strict=True)):
            own = (log_init, matrix.expand(3, -1, -1)[item], log_emit[item])
            assert_close(path_score(*own, path[path >= 0]), best[item], rtol=0, atol=tolerance)
            assert path_score(*own, draw[draw >= 0]).isfinite()


@pytest.mark.parametrize(("kind", "frames"), [("mixing", 600), ("sticky", FRAMES), ("cycle", FRAMES)])
def test_viterbi_with_a_matrix_for_each_step(kind, frames):
    class PlainVarying(TimeVarying):
        pass

    log_init, matrix, _ = chain(kind)
    matrices, log_emit = matrix + weights(2, frames - 1, 5, 5), weights(2, frames, 5)
    for lengths in (None, torch.tensor([frames, 90])):
        expected = viterbi(log_init, PlainVarying(matrices), log_emit, lengths)
        assert_close(viterbi(log_init, TimeVarying(matrices), log_emit, lengths), expected)


@pytest.mark.parametrize("states", [20, 40])
def test_every_memory_layout(states):
    log_init, matrix, log_emit = chain("forbidden", states=states)
    log_emit = log_emit[:, :70].repeat(6, 1, 1)
    for function in (forward_backward, viterbi):
        assert_close(function(log_init, matrix, log_emit), function(log_init, Plain(matrix), log_emit))


def test_a_few_frames_far_below_the_others():
    log_init, matrix, log_emit = chain("mixing")
    log_emit, offsets = log_emit.repeat(1, 3, 1).float(), torch.zeros(3 * FRAMES, 1)
    offsets[[5, 300]] = -2048
    arguments = (log_init.float(), matrix.float())
    assert_close(log_likelihood(*arguments, log_emit + offsets), log_likelihood(*arguments, log_emit) - 4096)


def test_a_state_far_below_the_rest_can_still_win():
    log_emit = torch.tensor([[0.0, -900.0]] * 100 + [[-1000.0, 0.0]] * 100)
    arguments = (torch.zeros(2), torch.eye(2).log(), log_emit)
    assert log_likelihood(*arguments) == -90000
    assert (posteriors(*arguments)[:, 1] == 1).all() and (sample_paths(*arguments) == 1).all()


@pytest.mark.parametrize("kind", ["mixing", "peaked"])
def test_a_chain_that_mixes_needs_no_fall_back(kind, monkeypatch):
    made = []

    class Watched(passes.ScaledPass):
        def __init__(self, *arguments):
            made.append(arguments)
            super().__init__(*arguments)

    monkeypatch.setattr(dense, "ScaledPass", Watched)
    monkeypatch.setattr(dense, "LogPass", None)
    posteriors(*(each.float() for each in chain(kind)))
    ((_, matrices, layout, *_),) = made
    assert matrices.dtype == torch.float32 and layout.count > 1


@pytest.mark.parametrize("kind", ["mixing", "sticky", "cycle"])
def test_samples_have_the_posterior_marginals_and_moves(kind):
    log_init, matrix, log_emit = chain(kind, states=3)
    arguments = (log_init, matrix, log_emit[0] / 3)
    visits = torch.nn.functional.one_hot(sample_paths(*arguments, num_samples=1500), 3).double()
    _, marginals, moves = forward_backward(*arguments)
    assert_close(visits.mean(0), marginals, rtol=0, atol=0.06)
    counts = visits[:, :-1].mT @ visits[:, 1:]
    assert ((counts.mean(0) - moves).abs() <= 5 * counts.std(0) / 1500**0.5 + 0.01).all()


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("states", [5, 70])
def test_tiles_do_not_change_the_result(batch, states, monkeypatch):
    arguments = chain("mixing", batch, states)
    whole = viterbi(*arguments)
    monkeypatch.setitem(products._TILE_BYTES, "cpu", 8 * states**2 * 11 // (1 if states < 64 else 5))
    assert_close(viterbi(*arguments), whole)


@pytest.mark.parametrize("compiler", [True, False])
def test_only_a_huge_problem_is_compiled_and_it_needs_no_compiler(compiler, monkeypatch):
    def missing(*_):
        raise RuntimeError("no C++ compiler")

    asked = []
    monkeypatch.setattr(torch, "compile", lambda function, **_: asked.append(1) or (function if compiler else missing))
    arguments = chain("mixing", states=64)
    eager = viterbi(*arguments)
    assert not asked
    monkeypatch.setattr(products, "_TERMS_TO_COMPILE", 1000)
    assert_close(viterbi(*arguments), eager)
    assert asked


def test_agrees_with_hmmlearn():
    peer = GaussianHMM(6, random_state=0, init_params="", params="t", n_iter=1)
    peer.startprob_, peer.transmat_ = weights(6).softmax(-1).numpy(), weights(6, 6, spread=2).softmax(-1).numpy()
    peer.means_, peer.covars_ = np.arange(6.0)[:, None], np.ones((6, 1))
    signal, _ = peer.sample(3001)
    log_emit = torch.distributions.Normal(torch.arange(6.0).double(), 1).log_prob(torch.tensor(signal))
    arguments = (torch.tensor(peer.startprob_).log(), torch.tensor(peer.transmat_).log(), log_emit)
    assert log_likelihood(*arguments).item() == pytest.approx(peer.score(signal), rel=1e-12)
    assert_close(posteriors(*arguments).numpy(), peer.predict_proba(signal))
    (path, score), (peer_score, peer_path) = viterbi(*arguments), peer.decode(signal)
    assert path.tolist() == peer_path.tolist() and score.item() == pytest.approx(peer_score, rel=1e-12)
    counts = expected_transitions(*arguments)
    assert_close((counts / counts.sum(-1, keepdim=True)).numpy(), peer.fit(signal).transmat_)


@pytest.mark.parametrize("frames", [100, 101])
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("kind", ["sticky", "cycle", "left to right", "wide", "forbidden"])
def test_a_sequence_in_one_chunk_runs_from_both_ends(kind, batch, frames, monkeypatch):
    folded = []
    monkeypatch.setattr(dense, "chunk_counts", lambda *_: [1])
    monkeypatch.setattr(folding, "BothEnds", lambda *arguments: folded.append(1) or chunks.BothEnds(*arguments))
    log_init, matrix, log_emit = chain(kind, batch)
    log_emit = log_emit[:, :frames]
    for function in (log_likelihood, posteriors):
        assert_close(function(log_init, matrix, log_emit), function(log_init, Plain(matrix), log_emit))
    log_emit[1, 40] = -torch.inf
    expected = log_likelihood(log_init, Plain(matrix), log_emit)
    assert_close(log_likelihood(log_init, matrix, log_emit), expected)
    assert folded and expected[1] == -torch.inf


@pytest.mark.parametrize("kind", ["mixing", "sticky", "peaked", "wide"])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_viterbi_in_probabilities(kind, batch, monkeypatch):
    used = []
    monkeypatch.setattr(dense, "_TERMS_TO_SCALE", 0)
    monkeypatch.setattr(passes, "max_product", lambda *arguments: used.append(1) or products.max_product(*arguments))
    monkeypatch.setattr(dense, "chunk_counts", lambda *_: [64, 1])
    log_init, matrix, log_emit = chain(kind, batch, states=9)
    log_emit = log_emit.repeat(1, 5, 1) + weights(3, 5 * FRAMES, 9) / 10
    lengths = torch.tensor([5 * FRAMES, 1, 700])
    assert_close(viterbi(log_init, matrix, log_emit, lengths), viterbi(log_init, Plain(matrix), log_emit, lengths))
    assert used


def test_a_sticky_chain_is_chunked_once_and_settles(monkeypatch):
    made = []
    monkeypatch.setattr(dense, "survey", survey)
    monkeypatch.setattr(dense, "Chunks", lambda *arguments: made.append(arguments[2]) or chunks.Chunks(*arguments))
    matrix, log_emit = (torch.randn(24, 24) + 10 * torch.eye(24)).log_softmax(-1), torch.randn(6000, 24)
    found = posteriors(torch.zeros(24), matrix, log_emit)
    assert len(made) == 1 and made[0] > 1
    assert_close(found, posteriors(torch.zeros(24), Plain(matrix), log_emit), atol=1e-4, rtol=0)


def test_wide_products_agree_with_the_reference():
    arguments = [each.float() for each in (weights(200), weights(200, 200), weights(30, 6, 200))]
    assert_close(posteriors(*arguments), posteriors(arguments[0], Plain(arguments[1]), arguments[2]))


@pytest.mark.parametrize("shapes", [((300, 70), (70, 90)), ((3, 100, 70), (70, 90)), ((300, 70), (1, 70, 90))])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_quick_matrix_product(shapes, transposed):
    left, right = (torch.randn(shape) for shape in shapes)
    left, right = (each.mT.contiguous().mT if transposed else each for each in (left, right))
    assert_close(matmul(left, right), left @ right, atol=1e-4, rtol=1e-5)
    assert_close(matmul(left, right, least=0.5), (left @ right).clamp(min=0.5), atol=1e-4, rtol=1e-5)
    assert matmul(left.requires_grad_(), right).grad_fn is not None


def test_the_callers_threads_are_left_as_they_were(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(before := 2)
    with pytest.raises(KeyError), stepping(1):
        raise KeyError
    assert not posteriors(*chain("sticky")).is_inference()
    assert torch.get_num_threads() == before


def test_a_large_buffer_is_an_ordinary_tensor():
    buffer = fresh(torch.zeros((), dtype=torch.float64), 3, 2**18).fill_(2)
    assert buffer.dtype == torch.float64 and buffer.sum() == 6 * 2**18 and buffer.resize_(2**20).is_contiguous()
