"""Both posteriors, against a list of all melodies."""

import math
from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.inference.segments.block_chain import BlockChain
from mtlm.language.melody import MelodyMarkov, SequentialPatterns
from mtlm.language.melody.tables import LOWEST, REST
from mtlm.systems import Gibbs, Viterbi
from mtlm.systems.singing import SingingEvidence, SingingTranscriber
from mtlm.systems.singing.bayes import SongSampler
from mtlm.systems.singing.problem import MelodyProblem
from tests.inference.test_segments import assert_drawn_from
from tests.singing.songs import all_melodies, as_arrays, draws, log_prior, written

SYMBOLS = [24, REST]
MODELS = {
    "patterns": lambda tatums: SequentialPatterns(2, previous_pitch=True, tatums=tatums, rests=True),
    "mixture": lambda tatums: SequentialPatterns(2, markov=False, tatums=tatums, rests=True),
    "markov": lambda tatums: MelodyMarkov(tatums, rests=True),
}


def tiny(language, **settings):
    """A transcriber with random tables, in which the two symbols of the evidence have most of the weight."""
    for table in language.double().parameters():
        table.normal_()
        if table.shape[-1] > REST:
            table[..., SYMBOLS] += 5
    return SingingTranscriber(language, **settings)


def evidence_of(*lengths, copies=1):
    """Random evidence, with NaN as its padding."""
    scores, edges = (
        pad_ragged([torch.randn(length, *shape, dtype=torch.float64) for length in lengths], torch.nan)[0]
        for shape in ((2,), (3, 2))
    )
    evidence = SingingEvidence(torch.tensor(lengths), scores, torch.tensor([SYMBOLS] * len(lengths)), edges)
    return map_tensors(lambda each: each.repeat_interleave(copies, 0), evidence)


def joint(tables, evidence, song, prior=log_prior, power=1):
    (patterns, tatums, _), tables = tables.durations.shape, as_arrays(tables)
    held, edges = evidence.log_likelihood[song].numpy(), evidence.edges[song].numpy()

    def heard(onset, duration, symbol):
        column, last = SYMBOLS.index(symbol), onset + duration - 1
        ends = edges[onset, 2] if duration == 1 else edges[onset, 0] + edges[last, 1]
        return held[onset : last + 1, column].sum() + ends[column]

    melodies = list(all_melodies(int(evidence.lengths[song]) // tatums, tatums, patterns, SYMBOLS))
    scores = [prior(melody, tables) + power * sum(heard(*event) for event in melody[1]) for melody in melodies]
    return melodies, torch.tensor(scores, dtype=torch.float64)


def marginals_of(melodies, scores):
    columns = [[SYMBOLS.index(symbol) for _, length, symbol in events for _ in range(length)] for _, events in melodies]
    return torch.einsum("m,mtp->tp", scores.softmax(0), torch.eye(2, dtype=torch.float64)[torch.tensor(columns)])


def as_melodies(reading, tatums):
    """Readings [N, T] in the form of `all_melodies`."""
    for starts, columns, patterns in zip(*(each.tolist() for each in reading), strict=True):
        onsets, end = [tatum for tatum, start in enumerate(starts) if start], sum(each >= 0 for each in columns)
        events = [(a, b - a, SYMBOLS[columns[a]]) for a, b in zip(onsets, [*onsets[1:], end], strict=True)]
        yield tuple(patterns[tatums - 1 : end : tatums]), tuple(events)


@pytest.mark.parametrize("name", MODELS)
def test_the_exact_posterior_of_songs_in_different_metres(name):
    model = tiny(MODELS[name](3))
    positions = torch.tensor([[True, True, True], [True, False, True], [True, True, True]])
    evidence = replace(evidence_of(6, 4, 3), positions=positions)
    posterior = model(evidence, Viterbi())
    drawn = posterior.sample((3000,))
    for song, kept in enumerate(positions):
        tatums, length = int(kept.sum()), evidence.lengths[song]
        melodies, scores = joint(model.language.tables().on_positions(kept.nonzero()[:, 0]), evidence, song)
        assert_close(posterior.log_normaliser[song], scores.logsumexp(0))
        assert_close(posterior.marginals[song, :length], marginals_of(melodies, scores))
        assert not posterior.marginals[song, length:].any()
        assert list(as_melodies(posterior.mode, tatums))[song] == melodies[scores.argmax()]
        assert_close(posterior.log_prob(posterior.mode)[song], scores.log_softmax(0).max())
        if song == 0:
            assert_drawn_from(as_melodies((each[:, song] for each in drawn), tatums), melodies, scores)
    assert posterior.log_prob(posterior.sample((2, 4))).isfinite().sum() == 2 * 4 * 3


def test_log_prob_of_notes_sums_out_the_patterns():
    model, evidence = tiny(MODELS["patterns"](3)), evidence_of(6)
    melodies, scores = joint(model.language.tables(), evidence, 0)
    posterior = model(evidence, Viterbi())
    for rows, events in (
        ([(0.25, 0.25, 60)], ((0, 1, REST), (1, 1, 24), (2, 1, REST), (3, 3, REST))),
        ([(0, 0.5, 60), (0.5, 0.75, 72)], ((0, 2, 24), (2, 3, 24), (5, 1, REST))),
        ([(0.25, 9, 60)], ((0, 1, REST), (1, 2, 24), (3, 3, 24))),
    ):
        same = torch.tensor([each == events for _, each in melodies])
        assert_close(posterior.log_prob(written(rows))[0], scores.log_softmax(0)[same].logsumexp(0))


class Losses(torch.nn.Module):
    def __init__(self, model, evidence):
        super().__init__()
        self.model, self.evidence = model, evidence

    def forward(self, scores, edges):
        posterior = self.model(replace(self.evidence, log_likelihood=scores, edges=edges), Viterbi())
        return posterior.log_normaliser, posterior.log_prob([written([(0.25, 0.5, 60)])] * 2)


@pytest.mark.parametrize("name", MODELS)
def test_gradcheck_through_the_evidence_and_the_language_model(name):
    positions = torch.tensor([[True, True, True], [True, False, True]])
    evidence = replace(evidence_of(6, 4), positions=positions)
    losses = Losses(tiny(MODELS[name](3)), evidence)
    names, tables = zip(*losses.named_parameters(), strict=True)

    def call(scores, edges, *tables):
        return torch.func.functional_call(losses, dict(zip(names, tables, strict=True)), (scores, edges))

    inputs = [each.detach().requires_grad_() for each in (evidence.log_likelihood, evidence.edges, *tables)]
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)
    assert all(gradient.any() for gradient in torch.autograd.grad(call(*inputs)[1].sum(), inputs))


def test_gradients_are_there_after_a_look_without_them():
    model, evidence = tiny(MODELS["patterns"](3)), evidence_of(6)
    scores = evidence.log_likelihood.requires_grad_()
    posterior = model(evidence, Viterbi())
    with torch.inference_mode():
        mode, marginals, _ = posterior.mode, posterior.marginals, posterior.log_normaliser
        assert_close(model(evidence, Viterbi()).marginals, marginals)
    (gradient,) = torch.autograd.grad(posterior.log_prob(mode).sum(), scores)
    assert_close(gradient, torch.eye(2, dtype=torch.float64)[mode.column] - marginals)


def urn(concentration, markov):
    """With the song's tables integrated out, a melody's prior is a Polya urn for each row."""

    def prior(melody, tables):
        total, rows, cells = 0.0, Counter(), Counter()
        for name, row, column in choices(melody, markov):
            weight = concentration * math.exp(getattr(tables, name)[row][column])
            total += math.log((weight + cells[name, row, column]) / (concentration + rows[name, row]))
            rows[name, row] += 1
            cells[name, row, column] += 1
        return total

    return prior


def choices(melody, markov):
    for name, row, column in draws(melody, 2):
        yield ("first_pattern", (), column) if name == "pattern_transitions" and not markov else (name, row, column)


@pytest.mark.parametrize("markov", [True, False])
def test_gibbs_draws_from_the_enumerated_posterior(markov):
    language = SequentialPatterns(2, markov, tatums=2, rests=True)
    model, evidence = tiny(language, concentration=1.0, sampling_weight=0.5), evidence_of(4, copies=1500)
    exact = joint(language.tables(), evidence, 0, urn(1.0, markov), power=0.5)
    with pytest.raises(AssertionError):  # The test can tell the pretrained posterior from the Bayesian one.
        halved = replace(evidence, log_likelihood=evidence.log_likelihood / 2, edges=evidence.edges / 2)
        assert_drawn_from(as_melodies(model(halved, Viterbi()).sample(), 2), *exact)
    assert_drawn_from(as_melodies((each[-1] for each in model(evidence, Gibbs(12)).draws), 2), *exact)


def test_gibbs_learns_each_songs_expected_counts():
    model, evidence = tiny(SequentialPatterns(2, tatums=2, rests=True), concentration=2.0), evidence_of(4, 2)
    prior, posterior = model.language.tables(), model(evidence, Gibbs(40, chains=200))
    for song in range(2):
        melodies, scores = joint(prior, evidence, song, urn(2.0, markov=True))
        counts = {name: 2 * table.exp() for name, table in prior._asdict().items() if table is not None}
        for melody, probability in zip(melodies, scores.softmax(0), strict=True):
            for name, row, column in choices(melody, markov=True):
                counts[name][row][column] += probability
        for name, count in counts.items():
            learned = getattr(posterior.tables, name)[song].exp()
            assert_close(learned, count / count.sum(-1, keepdim=True), atol=0.02, rtol=0)
        length = evidence.lengths[song]
        assert_close(posterior.marginals[song, :length], marginals_of(melodies, scores), atol=0.04, rtol=0)
        assert not posterior.marginals[song, length:].any()
    with pytest.raises(NotImplementedError, match="no normaliser"):
        _ = posterior.log_normaliser


def test_the_kept_tables_are_the_likeliest_draw_of_all_chains():
    problem = MelodyProblem.of(evidence_of(12, 6), tiny(MODELS["mixture"](3)).language)
    sampler = SongSampler(problem.tempered(1, copies=3), 1.0)
    torch.manual_seed(1)
    kept, _ = sampler.run(Gibbs(sweeps=5, chains=3), average=False, progress=False)
    torch.manual_seed(1)
    state, scores = sampler.start(), []
    for _ in range(5):
        state, score = sampler.sweep(state)
        scores.append(score.view(2, 3))
    found = BlockChain(problem.events).log_normaliser(problem._replace(tables=kept).weights())
    assert_close(found, torch.stack(scores).amax((0, 2)))


def test_evidence_alone_is_written_on_a_plain_grid():
    scores = torch.full((1, 12, REST + 1), -30.0)
    scores[0, :4, 60 - LOWEST] = scores[0, 4:, REST] = 0
    model = SingingTranscriber(MelodyMarkov(12, rests=True))
    (result,) = model.write(model(SingingEvidence(torch.tensor([12]), scores)))
    assert (str(result.meter), result.tempo, result.notes.cents) == ("3/4", 120, None)
    assert [note[:5] for note in result.notes] == [(0, 0.5, 60, 0, 1)]


@pytest.mark.parametrize("method", [Viterbi(), Gibbs(2)])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lengths": torch.tensor([3, 5])}, "source 1: its length must be whole bars"),
        ({"lengths": torch.tensor([6, 6])}, "source 0: its evidence is NaN"),
        ({"symbols": None}, r"log_likelihood must have shape \[2, 6, 62\]"),
        ({"symbols": torch.tensor([[0, 1], [0, 62]])}, "source 1: its symbols"),
        ({"symbols": torch.tensor([[0, 1], [-1, -1]])}, "source 1: the language model allows no melody"),
    ],
)
def test_bad_evidence_names_its_cause(change, cause, method):
    model = tiny(MODELS["patterns"](3))
    with pytest.raises(InputError, match=cause):
        model.write(model(replace(evidence_of(3, 6), **change), method))
