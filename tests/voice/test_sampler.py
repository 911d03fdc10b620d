"""The sampler and the Viterbi start against a posterior small enough to enumerate."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from mtlm.language.voice import NOTE_VALUES, DurationHMM, IntervalTrigram
from mtlm.observation.voice import Events, Performance
from mtlm.systems.voice.posterior import Posterior, Reading
from mtlm.systems.voice.ranking import _rows, _signature, confidence, rank
from mtlm.systems.voice.sampler import global_moves, local_moves, sample

VALUES = [NOTE_VALUES.index(value) for value in (0.5, 1, 2)]
CHAINS = 1500


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture(scope="module")
def posterior():
    """Five vague events, and rough random priors that allow three values."""
    torch.manual_seed(0)
    onsets = tensor(0, 0.3, 0.7, 1.0, 1.5)
    events = Events(onsets, onsets + 0.28, tensor(60.4, 60.6, 61.2, 60.9, 60.3), 0 * onsets + 0.3, 0 * onsets + 0.2)
    performance = Performance(
        tempo_s=0.5, tempo_spread_s=0.25, tempo_drift_s=0.05, stealing_s=0.1, tuning_drift=0.2, intonation=0.3
    )
    durations, intervals = DurationHMM(3), IntervalTrigram()
    durations.log_trans = (1.5 * torch.randn(3, 3)).double().log_softmax(1)
    durations.log_emit = torch.full_like(durations.log_emit, -200.0)
    durations.log_emit[VALUES] = torch.randn(3, 3).double().log_softmax(0)
    intervals.log_probs[..., :-1] = 0.7 * torch.randn(28, 28, 27) - 1
    segments = performance.segments(events, tensor(0.9, 0.6, 0.7, 0.6, 0.7), longest=3)
    return Posterior(segments, performance, durations, intervals, 0.5 * torch.randn(12), reach=1)


@pytest.fixture(scope="module")
def exact(posterior):
    """Every reading, and its probability."""
    parts = []
    for flags in itertools.product([False, True], repeat=4):
        starts = torch.tensor([True, *flags])
        if posterior.notes(starts).log_weight.isfinite().all():
            options = [torch.tensor(VALUES)] * int(starts.sum())
            options += posterior.pitches[posterior.spans(starts)][starts].long().unbind()
            columns = torch.zeros(2, 3 ** len(options), 5, dtype=torch.long)
            columns[:, :, starts] = torch.stack(torch.cartesian_prod(*options).chunk(2, 1))
            parts.append((starts.expand_as(columns[0]), *columns))
    readings = Reading(*map(torch.cat, zip(*parts, strict=True)))
    return readings, posterior.log_prob(readings).softmax(0)


def assert_frequencies(samples, exact):
    """Chi-square tests on whole segmentations, whole rhythms and whole pitch sequences."""
    readings, probability = exact
    for expected_field, field in zip(readings, samples, strict=True):
        digits = 128 ** torch.arange(5)
        keys, cell = (expected_field * digits).sum(-1).unique(return_inverse=True)
        expected = torch.zeros(len(keys), dtype=torch.float64).index_add(0, cell, probability) * len(field)
        drawn = (field * digits).sum(-1)
        assert torch.isin(drawn, keys).all()
        seen = torch.searchsorted(keys, drawn).bincount(minlength=len(keys))
        common = expected > 5
        assert common.sum() >= 5
        statistic, cells = ((seen - expected) ** 2 / expected)[common].sum(), int(common.sum())
        assert statistic < cells + 4 * math.sqrt(2 * cells)


def test_chains_from_one_start_reach_the_exact_posterior(posterior, exact):
    samples, trace = sample(posterior, exact[0].take(0), sweeps=10, chains=CHAINS, progress=False)
    last = Reading(samples.starts[-1], samples.values[-1].long(), samples.pitches[-1].long())
    assert_frequencies(last, exact)
    assert_close(trace[-1], posterior.log_prob(last))


@pytest.mark.parametrize("move", [local_moves, lambda *given: global_moves(*given)[0]], ids=["local", "global"])
def test_each_kind_of_move_moves_and_keeps_the_posterior(posterior, exact, move):
    before = exact[0].take(torch.multinomial(exact[1], 3 * CHAINS, replacement=True))
    after = move(posterior, before)
    assert (after.values != before.values).any(-1).sum() > 50
    assert (after.pitches != before.pitches).any(-1).sum() > 50
    assert_frequencies(after, exact)


def test_ranking_finds_the_most_probable_distinct_scores(posterior, exact):
    readings, probability = exact
    samples, trace = sample(posterior, readings.take(0), sweeps=12, chains=500, progress=False)
    expected = dict.fromkeys(map(_signature, _rows(readings.take(probability.topk(100).indices))))
    ranked = rank(posterior, readings.take(0), samples, trace, 4)
    assert [_signature(_rows(reading)) for reading in ranked] == list(expected)[:4]


def test_confidence_counts_agreement_up_to_key_and_unit():
    half, one, two = VALUES
    starts = torch.ones(4, dtype=torch.bool)
    reading = Reading(starts, torch.tensor([half, half, one, one]), torch.tensor([60, 62, 64, 65]))
    values = torch.tensor([[[one, one, two, two], [half, half, one, half]]])
    pitches = torch.tensor([[[61, 63, 65, 66], [60, 61, 64, 65]]])
    assert confidence(reading, Reading(starts.expand(1, 2, 4), values, pitches)).tolist() == [1, 0.5, 1, 0.5]
