"""The compiled dense loops on long chains that underflow or never forget, against the plain recursion and hmmlearn."""

from functools import partial

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from torch.testing import assert_close

from mtlm.inference import (
    Composed,
    Dense,
    TimeVarying,
    expected_transitions,
    forward_backward,
    log_likelihood,
    posteriors,
    sample_paths,
    viterbi,
)
from mtlm.inference.kernels import compiled
from tests.inference.oracle import weights

FRAMES = 245


class Plain(Dense):
    """A subclass takes the reference recursion."""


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


@pytest.mark.parametrize("kind", ["forbidden", "left to right", "wide"])
@pytest.mark.parametrize(("size", "states"), [(8, 3), (19, 4), (33, 6), (1, 16), (2, 17), (5, 32), (18, 20), (21, 41)])
def test_any_number_of_sequences_and_states(kind, size, states):
    """They fill whole and partial vectors, panels, and groups of rows."""
    log_init, matrix, log_emit = chain(kind, states=states)
    log_emit = log_emit.flatten(0, 1)[: 20 * size].view(size, 20, states)
    lengths = torch.randint(1, 21, (size,))
    for function in (forward_backward, viterbi):
        expected = function(log_init, Plain(matrix), log_emit, lengths)
        assert_close(function(log_init, matrix, log_emit, lengths), expected)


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


@pytest.mark.parametrize("kind", ["mixing", "sticky", "cycle"])
def test_samples_have_the_posterior_marginals_and_moves(kind):
    log_init, matrix, log_emit = chain(kind, states=3)
    arguments = (log_init, matrix, log_emit[0] / 3)
    visits = torch.nn.functional.one_hot(sample_paths(*arguments, num_samples=1500), 3).double()
    _, marginals, moves = forward_backward(*arguments)
    assert_close(visits.mean(0), marginals, rtol=0, atol=0.06)
    counts = visits[:, :-1].mT @ visits[:, 1:]
    assert ((counts.mean(0) - moves).abs() <= 5 * counts.std(0) / 1500**0.5 + 0.01).all()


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


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("kind", ["sticky", "cycle", "left to right", "wide", "forbidden"])
def test_an_impossible_sequence_leaves_the_others_alone(kind, batch):
    log_init, matrix, log_emit = chain(kind, batch)
    log_emit = log_emit[:, :100]
    log_emit[1, 40] = -torch.inf
    expected = forward_backward(log_init, Plain(matrix), log_emit, check=False)
    assert_close(forward_backward(log_init, matrix, log_emit, check=False), expected)
    assert expected.log_likelihood[1] == -torch.inf


def test_a_long_sticky_chain_keeps_its_precision():
    matrix, log_emit = (torch.randn(24, 24) + 10 * torch.eye(24)).log_softmax(-1), torch.randn(3000, 24)
    found = posteriors(torch.zeros(24), matrix, log_emit)
    assert_close(found, posteriors(torch.zeros(24), Plain(matrix), log_emit), atol=1e-4, rtol=0)


def test_wide_products_agree_with_the_reference():
    arguments = [each.float() for each in (weights(200), weights(200, 200), weights(30, 6, 200))]
    assert_close(posteriors(*arguments), posteriors(arguments[0], Plain(arguments[1]), arguments[2]))


def test_a_matrix_too_large_for_the_gpu_kernels_is_a_product_in_torch(monkeypatch):
    arguments = weights(520), weights(520, 520), weights(2, 4, 520)
    expected = posteriors(*arguments)
    monkeypatch.setenv("MTLM_KERNELS", "torch")
    assert_close(posteriors(*arguments), expected)


@pytest.mark.parametrize("build", [Dense, Composed])
def test_threads_change_no_result_and_no_setting(build, request, monkeypatch):
    def results():
        torch.manual_seed(1)
        return posteriors(*arguments), *viterbi(*arguments), sample_paths(*arguments, num_samples=2)

    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    log_init, matrix, log_emit = chain("forbidden")
    arguments = log_init, build(matrix), log_emit, torch.tensor([FRAMES, 1, 77])
    expected = results()
    monkeypatch.setattr(compiled, "_TERMS_FOR_A_THREAD", 1)
    torch.set_num_threads(2)
    assert_close(results(), expected)
    assert torch.get_num_threads() == 2
