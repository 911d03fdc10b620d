"""The segment chain and the block chain, against a list of all paths."""

import itertools
import math
from collections import Counter

import pytest
import torch
from torch.testing import assert_close

from mtlm.inference.ragged import map_tensors
from mtlm.inference.segments import block_chain
from mtlm.inference.segments.block_chain import BlockChain
from mtlm.inference.segments.model import (
    Segmentation,
    SegmentScores,
    SegmentWeights,
    path_log_weight,
    span_scores,
)
from mtlm.inference.segments.segment_chain import SegmentChain
from tests.devices import simulated_cuda

SHAPES = [(1, 3), (2, 3), (3, 2)]
"""The blocks and the period of each sequence of a ragged batch."""


def problem(shapes, successions=False, regimes=2, labels=2, spread=1.0):
    """Weights that are not normalised, and scores with NaN wherever they must be ignored."""
    blocks, periods = torch.tensor(shapes).T
    count, width, lengths = len(shapes), int(periods.max()), blocks * periods

    def noise(*shape):
        return torch.randn(count, *shape, dtype=torch.float64)

    pairs = (noise(labels, labels), noise(regimes, width, labels)) if successions else None
    tables = noise(regimes), noise(regimes, regimes), noise(regimes, width, width), noise(regimes, width, labels)
    scores, extra = spread * noise(int(lengths.max()), width, labels), torch.arange(width)
    for own, length, period in zip(scores, lengths, periods, strict=True):
        own[(torch.arange(len(own))[:, None] + extra >= length) | (extra >= period)] = torch.nan
    return SegmentWeights(*tables, pairs), SegmentScores(scores, lengths, periods)


def all_paths(weights, evidence, row):
    """The log weight of every path, as a tuple of (first step, label, regime)."""
    first, changes, durations, labels, successions = map_tensors(lambda table: table[row].numpy(), weights)
    length, period, scores = int(evidence.lengths[row]), int(evidence.periods[row]), evidence.scores[row].numpy()
    found = {}
    for cuts in itertools.product((False, True), repeat=length - 1):
        spans = list(itertools.pairwise([0, *(step + 1 for step, cut in enumerate(cuts) if cut), length]))
        if any(stop - start > period for start, stop in spans):
            continue
        for regimes in itertools.product(range(len(first)), repeat=length // period):
            for names in itertools.product(range(labels.shape[-1]), repeat=len(spans)):
                total, path = first[regimes[0]] + sum(changes[pair] for pair in itertools.pairwise(regimes)), []
                for (start, stop), label in zip(spans, names, strict=True):
                    here, extra = (regimes[start // period], start % period), stop - start - 1
                    total += durations[here][extra] + labels[here][label] + scores[start, extra, label]
                    if successions and path:
                        total += successions[0][path[-1][1], label] + successions[1][here][path[-1][1]]
                    path.append((start, label, here[0]))
                found[tuple(path)] = total
    return list(found), torch.tensor(list(found.values()))


def listed(path):
    """Paths [N, T] in the form of `all_paths`."""
    rows = zip(*(each.tolist() for each in path), strict=True)
    return [tuple((t, *rest) for t, (starts, *rest) in enumerate(zip(*row, strict=True)) if starts) for row in rows]


def assert_drawn_from(drawn, paths, scores):
    """A chi-squared test, with the rare paths pooled."""
    counts = Counter(drawn)
    assert counts.keys() <= set(paths)
    seen, expected = torch.tensor([counts[path] for path in paths]), counts.total() * scores.softmax(0)
    common = expected >= 10
    seen, expected = (torch.cat([each[common], each[~common].sum()[None]]) for each in (seen, expected))
    cells = int(common.sum())
    assert cells > 8
    assert ((seen - expected).square() / expected.clamp_min(1)).sum() < cells + 4 * math.sqrt(2 * cells)


@pytest.fixture(autouse=True)
def _short_rounds(monkeypatch):
    """So that the tiny sequences cross every kind of seam."""
    monkeypatch.setattr("mtlm.inference.segments.segment_chain._ROUND", 4)
    monkeypatch.setattr("mtlm.inference.segments.segment_chain._SEGMENTS_A_READ", 2)
    monkeypatch.setattr("mtlm.inference.segments.block_chain._BLOCKS_AT_ONCE", {"cpu": 6})


@pytest.mark.parametrize("spread", [1, 20])
@pytest.mark.parametrize("successions", [False, True])
def test_sums_and_best_paths(successions, spread):
    weights, evidence = problem(SHAPES, successions, spread=spread)
    weights.durations[:, 0, 0, 1] = weights.changes[:, 0, 1] = weights.labels[:, 1, 1, 0] = -torch.inf
    paths, scores = zip(*(all_paths(weights, evidence, row) for row in range(3)), strict=True)
    totals = torch.stack([each.logsumexp(0) for each in scores])
    assert_close(SegmentChain(evidence).log_normaliser(weights), totals)
    best, log_weight = SegmentChain(evidence).mode(weights)
    assert listed(best) == [own[each.argmax()] for own, each in zip(paths, scores, strict=True)]
    assert (best.label[0, 3:] == -1).all()
    assert_close(log_weight, torch.stack([each.max() for each in scores]))
    assert_close(path_log_weight(weights, evidence, best), log_weight)
    if not successions:
        assert_close(BlockChain(evidence).log_normaliser(weights), totals)
        assert_close(BlockChain(evidence).block_log_likelihoods(weights).sum(-1), totals)


def test_unknown_regimes_are_summed_out():
    weights, evidence = problem([(2, 3)], successions=True)
    paths, scores = all_paths(weights, evidence, 0)
    path = Segmentation.from_starts(*torch.tensor([[[0, 2, 5]], [[1, 0, 1]], [[-1] * 3]]), torch.ones(1, 6).bool())
    same = torch.tensor([[each[:2] for each in other] == [(0, 1), (2, 0), (5, 1)] for other in paths])
    assert_close(path_log_weight(weights, evidence, path)[0], scores[same].logsumexp(0))
    too_long = Segmentation.from_starts(*torch.tensor([[[0, 4]], [[1, 0]], [[0, 0]]]), torch.ones(1, 6).bool())
    assert path_log_weight(weights, evidence, too_long).isneginf().all()


def test_the_segment_chain_draws_from_the_posterior():
    weights, evidence = problem(SHAPES[1:], successions=True)
    drawn, _ = SegmentChain(evidence).sample(weights, (5000,))
    for row in range(2):
        assert_drawn_from(listed(each[:, row] for each in drawn), *all_paths(weights, evidence, row))


def test_the_block_chain_draws_from_the_posterior():
    weights, evidence = problem(SHAPES)
    many, parts = map_tensors(
        lambda each: each.repeat_interleave(4000, 0), (weights, (evidence.scores, evidence.lengths, evidence.periods))
    )
    drawn, totals = BlockChain(SegmentScores(*parts)).sample(many)
    assert_close(totals[::4000], SegmentChain(evidence).log_normaliser(weights))
    for row, part in enumerate(zip(*(each.split(4000) for each in drawn), strict=True)):
        assert_drawn_from(listed(part), *all_paths(weights, evidence, row))


@pytest.mark.parametrize("shape", [(), (1,), (2, 3)])
@pytest.mark.parametrize("engine", [SegmentChain, BlockChain])
def test_both_chains_have_one_interface(engine, shape):
    weights, evidence = problem(SHAPES)
    chain, exact = engine(evidence), SegmentChain(evidence)
    drawn, total = chain.sample(weights, shape)
    assert {part.shape for part in drawn} == {(*shape, 3, 6)}
    assert path_log_weight(weights, evidence, drawn).isfinite().all()
    assert_close(total, exact.log_normaliser(weights))
    assert_close(chain.mode(weights), exact.mode(weights))


@pytest.mark.parametrize("blocks", [False, True])
def test_gradients(blocks):
    weights, evidence = problem([(2, 3), (2, 2)], successions=True)
    weights.durations[:, 0, 0, 1] = -torch.inf

    def total(scores, *tables):
        own = SegmentWeights(*tables[:4], tables[4:] or None), SegmentScores(scores, evidence.lengths, evidence.periods)
        return (BlockChain if blocks else SegmentChain)(own[1]).log_normaliser(own[0])

    inputs = evidence.scores, *weights[:4], *(() if blocks else weights.successions)
    assert torch.autograd.gradcheck(total, [each.requires_grad_() for each in inputs], fast_mode=True)


def test_an_impossible_sequence_leaves_its_neighbour_alone():
    weights, evidence = problem([(3, 3), (3, 3)])
    alone = listed(SegmentChain(evidence).mode(weights)[0])[1]
    evidence.scores[0, 1:5] = -torch.inf
    best, log_weight = SegmentChain(evidence).mode(weights)
    assert listed(best) == [(), alone]
    assert listed(BlockChain(evidence).sample(weights)[0])[0] == ()
    for total in (
        log_weight,
        SegmentChain(evidence).log_normaliser(weights),
        BlockChain(evidence).log_normaliser(weights),
    ):
        assert total.isneginf().tolist() == [True, False]


def test_float32_serves_the_segment_chain_and_fails_the_block_chain(monkeypatch):
    """A block of 16 one-step segments, at the 8 nats that each may well cost."""
    weights, evidence = problem([(8, 16)])
    weights = weights._replace(labels=weights.labels - 8)
    evidence.scores[:, :, 1:] -= 200
    exact = SegmentChain(evidence).log_normaliser(weights).float()
    weights = map_tensors(torch.Tensor.float, weights)
    evidence = SegmentScores(evidence.scores.float(), evidence.lengths, evidence.periods)
    assert_close(SegmentChain(evidence).log_normaliser(weights), exact)
    assert_close(BlockChain(evidence).log_normaliser(weights), exact)
    monkeypatch.setattr(block_chain, "WORKING_DTYPE", torch.float32)
    assert (BlockChain(evidence).log_normaliser(weights) - exact).abs() > 10


def test_a_span_adds_its_steps_and_its_edges():
    steps, edges = torch.randn(5, 2), torch.randn(5, 3, 2)
    scores = span_scores(steps, 3, edges)
    assert_close(scores[1, 0], steps[1] + edges[1, 2])
    assert_close(scores[1, 2], steps[1:4].sum(0) + edges[1, 0] + edges[3, 1])
    assert scores[3, 2].isneginf().all()


def test_on_another_device():
    weights, evidence = problem([(6, 3), (7, 2)], successions=True)
    parts = evidence.scores, evidence.lengths, evidence.periods
    with simulated_cuda() as device:
        moved, parts = map_tensors(lambda each: each.to(device), (weights, parts))
        best, _ = SegmentChain(SegmentScores(*parts)).mode(moved)
        drawn = (
            SegmentChain(SegmentScores(*parts)).sample(moved, (2,))[0],
            BlockChain(SegmentScores(*parts)).sample(moved)[0],
        )
        assert {path.label.device for path in (best, *drawn)} == {device}
    assert listed(best) == listed(SegmentChain(evidence).mode(weights)[0])


@pytest.mark.parametrize("shapes", [SHAPES, [(3, 2), (20, 3), (30, 4)]])
def test_the_block_chains_marginals_and_a_batch_whose_sequences_end_early(shapes):
    weights, evidence = problem(shapes)
    expected = SegmentChain(evidence).marginals(weights)
    assert_close(BlockChain(evidence).marginals(weights), expected)
    with torch.inference_mode():
        assert_close(BlockChain(evidence).marginals(weights), expected)
    assert_close(SegmentChain(evidence).log_normaliser(weights), BlockChain(evidence).log_normaliser(weights))
    best, log_weight = SegmentChain(evidence).mode(weights)
    assert_close(path_log_weight(weights, evidence, best), log_weight)
