"""The sampler and the ranking on a ragged batch, against posteriors small enough to enumerate."""

import itertools
import math

import pytest
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.testing import assert_close

from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.language.logits import NEVER
from mtlm.language.voice import NOTE_VALUES, VoiceTables
from mtlm.observation.voice import Performance, SungEvents
from mtlm.systems.voice import VoiceReading
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.ranking import most_probable, runners_up
from mtlm.systems.voice.sampler import Chains, global_moves, local_moves, sample

VALUES = [NOTE_VALUES.index(value) for value in (0.5, 1, 2)]
CHAINS, EVENTS = 1500, 5
PERFORMANCE = Performance(
    tempo_s=0.5, tempo_spread_s=0.25, tempo_drift_s=0.05, stealing_s=0.1, tuning_drift=0.2, intonation=0.3
)
# Vague events: onsets, pitches and onset probabilities; then the most events in a note, and the singer's scales.
PIECES = [
    ((0, 0.4, 0.7), (55.5, 55.1, 55.6), (0.8, 0.5, 0.7), 3, (0.5, 1.3)),
    ((0, 0.3, 0.7, 1.0, 1.5), (60.4, 60.6, 61.2, 60.9, 60.3), (0.9, 0.6, 0.7, 0.6, 0.7), 3, (1, 1)),
    ((0.2, 0.7, 1.0, 1.6), (70.2, 70.6, 69.9, 70.4), (0.9, 0.7, 0.6, 0.8), 2, (1.3, 0.7)),
]


def heard(onsets, pitches, prior, *_):
    onsets = torch.tensor(onsets)
    return SungEvents(onsets, onsets + 0.28, torch.tensor(pitches), 0 * onsets + 0.3, 0 * onsets + 0.2), torch.tensor(
        prior
    )


@pytest.fixture(scope="module")
def tables():
    """Rough random priors that allow three values."""
    torch.manual_seed(0)
    log_emit = torch.full((len(NOTE_VALUES), 3), NEVER)
    log_emit[VALUES] = torch.randn(3, 3).log_softmax(0)
    log_trans = (1.5 * torch.randn(3, 3)).log_softmax(1)
    return VoiceTables(torch.zeros(3), log_trans, log_emit, 0.7 * torch.randn(28, 28, 27) - 1, 0.5 * torch.randn(12))


@pytest.fixture(scope="module")
def density(tables):
    events, prior = map_tensors(lambda *rows: pad_ragged(rows, 0.5)[0], *(heard(*piece) for piece in PIECES))
    lengths, longest, scales = map(torch.tensor, zip(*((len(piece[0]), *piece[3:]) for piece in PIECES), strict=True))
    return JointDensity(PERFORMANCE.segments(events, prior, longest, lengths, scales), lengths, PERFORMANCE, tables, 1)


@pytest.fixture(scope="module")
def exact(tables):
    """For each piece, by a model of its own in float64: every reading [N, EVENTS], and its log weight [N]."""
    found = []
    for piece in PIECES:
        events, prior, own = map_tensors(Tensor.double, (*map_tensors(lambda row: row[None], heard(*piece)), tables))
        performance, count = PERFORMANCE.scaled(*piece[4]), len(events)
        alone = JointDensity(performance.segments(events, prior, piece[3]), torch.tensor([count]), performance, own, 1)
        parts = []
        for flags in itertools.product([False, True], repeat=count - 1):
            starts = torch.tensor([True, *flags])
            notes = alone.notes(starts[None])[0][0, : int(starts.sum())]
            if notes.log_weight.isfinite().all():
                options = [torch.tensor(VALUES)] * len(notes.pitch)
                options += (notes.pitch.round()[:, None] + alone.shifts).long().unbind()
                columns = torch.zeros(2, 3 ** len(options), count, dtype=torch.long)
                columns[:, :, starts] = torch.stack(torch.cartesian_prod(*options).chunk(2, 1))
                parts.append((starts.expand_as(columns[0]), *columns))
        readings = VoiceReading(*map(torch.cat, zip(*parts, strict=True)))
        log_weights = alone.log_prob(readings.take((slice(None), None)))[:, 0]
        found.append((VoiceReading(*(pad(field, (0, EVENTS - count)) for field in readings)), log_weights))
    return found


def batch(exact, choose):
    """The readings [..., B, EVENTS] that `choose` picks by each piece's log weights."""
    return map_tensors(lambda *rows: torch.stack(rows, -2), *(readings.take(choose(each)) for readings, each in exact))


def assert_frequencies(samples, exact):
    """Chi-square tests on each piece's whole segmentations, whole rhythms and whole pitch sequences."""
    for piece, (readings, log_weights) in enumerate(exact):
        for expected_field, field in zip(readings, samples, strict=True):
            digits = 128 ** torch.arange(EVENTS)
            keys, cell = (expected_field * digits).sum(-1).unique(return_inverse=True)
            expected = log_weights.new_zeros(len(keys)).index_add(0, cell, log_weights.softmax(0)) * len(field)
            drawn = (field[:, piece] * digits).sum(-1)
            assert torch.isin(drawn, keys).all()
            seen = torch.searchsorted(keys, drawn).bincount(minlength=len(keys))
            common = expected > 5
            assert common.sum() >= 4
            statistic, cells = ((seen - expected) ** 2 / expected)[common].sum(), int(common.sum())
            assert statistic < cells + 4 * math.sqrt(2 * cells)


def test_a_batch_scores_each_piece_as_its_own_model_does(density, exact):
    readings = batch(exact, lambda log_weights: torch.linspace(0, len(log_weights) - 1, 300).long())
    expected = [each[torch.linspace(0, len(each) - 1, 300).long()] for _, each in exact]
    assert_close(density.log_prob(readings), torch.stack(expected, 1), atol=1e-3, rtol=0)


def test_chains_from_one_start_reach_the_exact_posterior(density, exact):
    samples, trace = sample(density, batch(exact, lambda _: 0), sweeps=10, chains=CHAINS)
    last = VoiceReading(samples.starts[-1], samples.values[-1].long(), samples.pitches[-1].long())
    assert_frequencies(last, exact)
    assert_close(trace[-1], density.log_prob(last), atol=1e-4, rtol=0)


@pytest.mark.parametrize("move", [local_moves, lambda *given: global_moves(*given)[0]], ids=["local", "global"])
def test_each_kind_of_move_moves_and_keeps_the_posterior(density, exact, move):
    before = batch(exact, lambda log_weights: torch.multinomial(log_weights.softmax(0), 3 * CHAINS, replacement=True))
    after = move(density, move(density, before))
    assert (after.values != before.values).any(-1).sum(0).min() > 50
    assert (after.pitches != before.pitches).any(-1).sum(0).min() > 50
    assert_frequencies(after, exact)


def written(reading):
    """A score, but for its key and its unit of time."""
    values = [NOTE_VALUES[value] for value in reading.values[reading.starts]]
    return tuple(reading.pitches[reading.starts].diff().tolist()), tuple(value / values[0] for value in values)


def test_ranking_finds_the_most_probable_distinct_scores(density, exact):
    start = batch(exact, lambda _: 0)
    chains = sample(density, start, sweeps=8, chains=300)
    best = most_probable(density, start, chains)
    assert_close(best, batch(exact, torch.argmax))
    others = runners_up(density, best, chains, 3)
    for piece, (readings, log_weights) in enumerate(exact):
        expected = dict.fromkeys(written(readings.take(index)) for index in log_weights.topk(100).indices)
        assert [written(others.take((rank, piece))) for rank in range(3)] == list(expected)[1:4]


def test_ranking_splices_samples_that_are_each_wrong_somewhere(tables):
    count = 40
    events, prior = map_tensors(
        lambda row: row[None], heard([0.5 * n for n in range(count)], [60.0] * count, [1.0] * count)
    )
    flat = tables._replace(log_intervals=0 * tables.log_intervals, log_degrees=0 * tables.log_degrees)
    density = JointDensity(PERFORMANCE.segments(events, prior, 1), torch.tensor([count]), PERFORMANCE, flat, 1)
    right = torch.full((1, count), 60)
    wrong = right + (torch.arange(count) % 6 == 2 * torch.arange(3)[:, None, None])
    samples = VoiceReading(wrong > 0, torch.full_like(wrong, VALUES[1]), wrong)
    chains = Chains(samples.take(None), density.log_prob(samples)[None])
    assert_close(most_probable(density, samples.take(0), chains).pitches, right)
