"""Both chains and the Gibbs sampler, against a list of all melodies."""

import math
from collections import Counter

import pytest
import torch
from torch.testing import assert_close

from mtlm.systems import Gibbs
from mtlm.systems.singing.bar_chain import BarChain
from mtlm.systems.singing.bayes import SongSampler
from mtlm.systems.singing.tatum_chain import best_melody
from tests.singing.songs import all_melodies, draws, log_evidence, log_prior, random_evidence, random_tables

SYMBOLS = [0, 2]


def joint(tables, evidence, prior=log_prior):
    patterns, tatums, _ = tables.durations.shape
    melodies = list(all_melodies(len(evidence) // tatums, tatums, patterns, SYMBOLS))
    scores = [prior(melody, tables) + log_evidence(melody, evidence, SYMBOLS) for melody in melodies]
    return melodies, torch.tensor(scores, dtype=torch.float64)


def chain_of(evidence, copies=1):
    bars = torch.full((copies,), len(evidence) // evidence.shape[1])
    return BarChain(evidence.expand(copies, -1, -1, -1), torch.tensor(SYMBOLS), bars)


def as_melodies(sample):
    tatums = sample.position.shape[-1]
    onset = sample.position + tatums * torch.arange(sample.position.shape[1])[:, None]
    columns = (each.flatten(1).tolist() for each in (sample.present, onset, sample.duration + 1, sample.symbol))
    for patterns, *rows in zip(sample.pattern.tolist(), *columns, strict=True):
        yield tuple(patterns), tuple(tuple(event) for present, *event in zip(*rows, strict=True) if present)


def assert_drawn_from(sample, melodies, scores):
    """A chi-squared test, with the rare melodies pooled."""
    counts = Counter(as_melodies(sample))
    assert counts.keys() <= set(melodies)
    seen, expected = torch.tensor([counts[melody] for melody in melodies]), counts.total() * scores.softmax(0)
    common = expected >= 10
    seen, expected = (torch.cat([each[common], each[~common].sum()[None]]) for each in (seen, expected))
    cells = int(common.sum())
    assert cells > 15
    assert ((seen - expected).square() / expected.clamp_min(1)).sum() < cells + 4 * math.sqrt(2 * cells)


@pytest.mark.parametrize(("bars", "tatums"), [(1, 3), (2, 3), (3, 2)])
def test_bar_chain_sums_over_all_melodies(bars, tatums):
    tables, evidence = random_tables(2, tatums, 3), 20 * random_evidence(bars, tatums, 2)
    total = joint(tables, evidence)[1].logsumexp(0)
    assert_close(chain_of(evidence).log_likelihood(tables)[0], total)
    assert_close(chain_of(evidence).bar_log_likelihoods(tables).sum(), total)


@pytest.mark.parametrize("successions", [False, True])
@pytest.mark.parametrize(("bars", "tatums"), [(1, 3), (2, 3), (3, 2)])
def test_viterbi_finds_the_best_melody(bars, tatums, successions):
    tables, evidence = random_tables(2, tatums, 3, successions), 2 * random_evidence(bars, tatums, 2)
    melodies, scores = joint(tables, evidence)
    patterns, events = melodies[scores.argmax()]
    path = best_melody(tables, evidence[None], torch.tensor(SYMBOLS), torch.tensor([bars]))
    assert_close(path.log_prob[0], scores.max())
    assert path.starts[0].nonzero()[:, 0].tolist() == [onset for onset, _, _ in events]
    covering = [(patterns[onset // tatums], SYMBOLS.index(p)) for onset, length, p in events for _ in range(length)]
    assert list(zip(path.pattern[0].tolist(), path.symbol[0].tolist(), strict=True)) == covering


def test_songs_of_different_lengths_batch():
    tables, symbols = random_tables(3, 4, 3, successions=True), torch.tensor(SYMBOLS)
    songs, bars = [random_evidence(count, 4, 2) for count in (2, 5)], torch.tensor([2, 5])
    padded = torch.nn.utils.rnn.pad_sequence(songs, batch_first=True, padding_value=-torch.inf)
    chain, together = BarChain(padded, symbols, bars), best_melody(tables, padded, symbols, bars)
    for index, evidence in enumerate(songs):
        alone = best_melody(tables, evidence[None], symbols, bars[index, None])
        for batched, single in zip(together[:3], alone[:3], strict=True):
            assert torch.equal(batched[index, : len(evidence)], single[0])
        assert_close(together.log_prob[index], alone.log_prob[0])
        assert_close(chain.log_likelihood(tables)[index], chain_of(evidence).log_likelihood(tables)[0])
    sample = chain.sample(tables)
    assert ((sample.duration + 1) * sample.present).sum((1, 2)).tolist() == [8, 20]


def test_drawn_melodies_follow_their_posterior():
    tables, evidence = random_tables(2, 3, 3), random_evidence(2, 3, 2)
    assert_drawn_from(chain_of(evidence, 10_000).sample(tables), *joint(tables, evidence))


@pytest.mark.parametrize("markov", [True, False])
def test_gibbs_matches_the_enumerated_posterior(markov):
    """With the song's tables integrated out, a melody's prior is a Polya urn for each row."""
    concentration = 1.5

    def urn(melody, tables):
        total, rows, cells = 0.0, Counter(), Counter()
        for name, row, column in draws(melody, 2):
            name, row = ("first_pattern", ()) if name == "pattern_transitions" and not markov else (name, row)
            prior = concentration * math.exp(getattr(tables, name)[row][column])
            total += math.log((prior + cells[name, row, column]) / (concentration + rows[name, row]))
            rows[name, row] += 1
            cells[name, row, column] += 1
        return total

    tables, evidence = random_tables(2, 2, 3), random_evidence(2, 2, 2)
    sampler = SongSampler(tables, chain_of(evidence, 4000), concentration, markov)
    state = sampler.start()
    with pytest.raises(AssertionError):  # The test can tell the pretrained posterior from the Bayesian one.
        assert_drawn_from(state.melody, *joint(tables, evidence, urn))
    for _ in range(12):
        state, _ = sampler.sweep(state)
    assert_drawn_from(state.melody, *joint(tables, evidence, urn))


def test_the_kept_draw_is_the_likeliest_of_all_chains():
    tables, evidence = random_tables(2, 3, 3), random_evidence(4, 3, 2)
    sampler = SongSampler(tables, chain_of(evidence, 3), 1.0)
    torch.manual_seed(1)
    kept = sampler.learn(Gibbs(sweeps=5, chains=3), average=False, progress=False)
    torch.manual_seed(1)
    state, scores = sampler.start(), []
    for _ in range(5):
        state, score = sampler.sweep(state)
        scores.append(score)
    assert_close(chain_of(evidence).log_likelihood(kept)[0], torch.stack(scores).max())
