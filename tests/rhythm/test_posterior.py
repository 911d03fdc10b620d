import itertools
from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.language.rhythm import Automaton, ContextModel, Graph, MarkovModel, MetricalModel, PatternModel, RhythmModel
from mtlm.music import Meter, Notes
from mtlm.observation.rhythm import GaussianTiming
from mtlm.systems import Viterbi
from mtlm.systems.rhythm import RhythmEvidence, RhythmTranscriber
from tests.rhythm.takes import play, values_of, written

TICKS, WEIGHT = [12, 24, 36], 0.8


class MarchOrWaltz(RhythmModel):
    """States are the 8ths of a bar, with random weights."""

    def __init__(self):
        super().__init__()
        self.weights = nn.ParameterList(torch.randn(eighths, 4) for eighths in (4, 6))

    def automata(self, meter=None):
        automata = []
        for table in self.weights:
            size = len(table)
            arcs = [(at, (at + ticks // 12) % size, ticks) for at in range(size) for ticks in TICKS]
            graph = Graph(arcs, position=range(0, 12 * size, 12))
            log_init, log_arcs = table[:, 0].log_softmax(0), table[:, 1:].log_softmax(-1).flatten()
            automata.append(Automaton(graph, log_init, log_arcs, meter=Meter(size // 2, 4)))
        return [automaton for automaton in automata if meter in (None, automaton.meter)]


@pytest.fixture
def tiny():
    timing = GaussianTiming(drift=0.2, noise=0.2, slowest=70, fastest=140, steps=3)
    model = RhythmTranscriber(MarchOrWaltz(), timing, None, adapt=False, language_weight=WEIGHT).double()
    intervals, log_values = torch.tensor([[0.5, 0.4, 0.8], [0.7, 0.3, torch.nan]]), torch.randn(2, 3, 49)
    return model, RhythmEvidence(torch.tensor([3, 2]), intervals.double(), log_values.double(), meters=[None, "3/4"])


@torch.no_grad()
def all_readings(model, evidence, piece):
    """The log weight of every (automaton, first state, values, tempi)."""
    length, timing, readings = int(evidence.lengths[piece]), model.timing, {}
    intervals = evidence.intervals[piece, :length]
    cues = evidence.log_values[piece, :length, [RhythmEvidence.VALUES.index(ticks) for ticks in TICKS], None]
    emit, walk = (
        (timing.log_emit(intervals, torch.tensor(TICKS) / 24) + cues).tolist(),
        timing.log_walk(intervals).tolist(),
    )
    first = (-0.5 * ((timing.tempi / 0.6).log() / 0.3) ** 2).log_softmax(0).tolist()
    for rank, automaton in enumerate(model.language.automata(evidence.meters[piece] and Meter(3, 4))):
        init, arcs = automaton.log_init.tolist(), automaton.log_arcs.view(-1, 3).tolist()
        for start, symbols in itertools.product(range(len(init)), itertools.product(range(3), repeat=length)):
            states = itertools.accumulate((x + 1 for x in symbols), initial=start)
            prior = init[start] + sum(arcs[at % len(init)][x] for at, x in zip(states, symbols, strict=False))
            for v in itertools.product(range(3), repeat=length + 1):
                played = sum(emit[t][x][v[t]] + walk[t][v[t]][v[t + 1]] for t, x in enumerate(symbols))
                readings[rank, 12 * start, tuple(TICKS[x] for x in symbols), v] = WEIGHT * prior + first[v[0]] + played
    return readings


def summed(readings, by):
    """The probability of each `by(reading)`."""
    shares, totals = torch.tensor(list(readings.values()), dtype=torch.float64).softmax(0), Counter()
    for reading, share in zip(readings, shares.tolist(), strict=True):
        totals[by(reading)] += share
    return totals


@pytest.mark.parametrize("piece", [0, 1])
def test_the_posterior_agrees_with_enumeration(tiny, piece):
    model, evidence = tiny
    posterior, readings, length = model(evidence, Viterbi()), all_readings(model, evidence, piece), 3 - piece
    assert_close(
        posterior.log_normaliser[piece], torch.tensor(list(readings.values())).double().logsumexp(0), atol=1e-5, rtol=0
    )
    expected = [[summed(readings, lambda r, t=t: r[2][t])[ticks] for ticks in TICKS] for t in range(length)]
    assert_close(posterior.marginals[piece], torch.tensor(expected + [[0] * 3] * piece, dtype=torch.float64))

    mode = posterior.mode
    within = {reading: score for reading, score in readings.items() if reading[0] == mode.automaton[piece]}
    _, start, values, _ = max(within, key=within.get)
    assert (mode.start[piece], tuple(mode.values[piece, :length].tolist())) == (start, values)
    assert float(mode.score[piece]) == pytest.approx(max(within.values()))
    sure = [summed(within, lambda r, t=t: r[2][t])[ticks] for t, ticks in enumerate(values)]
    assert model.write(posterior)[piece].notes.confidence[:length].tolist() == pytest.approx(sure)

    drawn, chances = posterior.sample((4,)), summed(readings, lambda reading: reading[2])
    expected = [chances[tuple(values)] for values in drawn.values[:, piece, :length].tolist()]
    assert posterior.log_prob(drawn)[:, piece].exp().tolist() == pytest.approx(expected)


def test_draws_follow_the_posterior(tiny):
    model, evidence = tiny
    drawn = model(evidence).sample((4000,))
    for piece, length in enumerate(evidence.lengths.tolist()):
        readings = all_readings(model, evidence, piece)
        places = zip(drawn.automaton[:, piece].tolist(), drawn.start[:, piece].tolist(), strict=True)
        values = map(tuple, drawn.values[:, piece, :length].tolist())
        for counts, by in ((Counter(places), lambda r: r[:2]), (Counter(values), lambda r: r[2])):
            assert all(abs(counts[key] / 4000 - chance) < 0.025 for key, chance in summed(readings, by).items())


class Scores(nn.Module):
    def __init__(self, model, evidence):
        super().__init__()
        self.model, self.evidence = model, evidence
        self.reading = model(evidence, Viterbi()).sample()

    def forward(self, intervals, log_values):
        posterior = self.model(replace(self.evidence, intervals=intervals, log_values=log_values), Viterbi())
        return posterior.log_normaliser, posterior.log_prob(self.reading)


@pytest.mark.parametrize(
    "build",
    [
        lambda: RhythmTranscriber(ContextModel(["2/4", "3/8"]), cues=None),
        lambda: RhythmTranscriber(MarkovModel(), GaussianTiming(), None),
        lambda: RhythmTranscriber(MetricalModel(["3/8"]), GaussianTiming(), None, adapt=False),
        lambda: RhythmTranscriber(PatternModel(subdivisions=[1]), GaussianTiming(), None, adapt=False),
    ],
    ids=["context", "markov", "metrical", "patterns"],
)
def test_gradients_pass_through_the_evidence_and_the_language_model(build):
    intervals, log_values = torch.tensor([[0.52, 0.31, 0.83], [0.7, 0.33, 1]]).double(), torch.randn(2, 3, 49).double()
    scores = Scores(build().double(), RhythmEvidence(torch.tensor([3, 2]), intervals, log_values))
    bias = scores.model.language.bias.clone()

    def run(intervals, log_values, bias):
        return functional_call(scores, {"model.language.bias": bias}, (intervals, log_values))

    assert torch.autograd.gradcheck(
        run, [each.requires_grad_() for each in (intervals, log_values, bias)], fast_mode=True
    )


def test_reference_notes_are_a_loss_that_trains_evidence_and_tables():
    """A player's swung pairs are to be written as even 8ths."""
    model = RhythmTranscriber(cues=None, adapt=False)
    swung = [play([2 / 3, 1 / 3, 1] * bars) for bars in (3, 2)]
    references = [replace(written([0.5, 0.5, 1] * (len(take) // 3)), onset_s=take.onset_s) for take in swung]
    evidence, log_values = model.observe(swung, meter="2/4", tempo=100), torch.zeros(49, requires_grad=True)
    evidence = replace(evidence, log_values=log_values.expand(2, 8, -1))
    optimiser, losses = torch.optim.Adam([log_values, *model.language.requires_grad_().parameters()], lr=1.0), []
    for _ in range(4):
        posterior = model(evidence)
        results = model.write(posterior)
        losses.append(-posterior.log_prob(references).sum())
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.2 * losses[0] and model.language.bias.any()
    assert values_of(results[1]) == [0.5, 0.5, 1, 0.5, 0.5]


def test_references_that_the_model_cannot_play_get_the_nearest_reading():
    model, odd = RhythmTranscriber(), written([1, 0.2, 0.2, 0.2, 0.2, 0.2, 23, 1, 1])
    posterior = model(model.observe([odd, odd], meter="2/4"))
    assert posterior.log_prob([odd, odd[torch.arange(9) != 2]]).isfinite().all()
    assert posterior.log_prob(model.write(posterior)).isfinite().all()
    with pytest.raises(InputError, match="reference 1 has no score times"):
        posterior.log_prob([odd, Notes(odd.onset_s, odd.offset_s, odd.pitch)])


def test_alternatives_are_other_complete_scores():
    take = play([1, 1, 0.63, 0.37, 1, 0.58, 0.42, 1, 2], jitter=0.02)
    result = RhythmTranscriber().transcribe(take, alternatives=3)
    scores = [result, *result.alternatives]
    assert len({(score.meter, *score.notes.score_onset_q.tolist()) for score in scores}) == 3
    assert all(score.tempo and score.notes.confidence.min() > 0 for score in scores)


def test_a_take_that_leaves_no_doubt_still_has_its_alternatives():
    takes = [play([1] * 8, jitter=0), play([1, 0.5, 0.5] * 3, jitter=0)]
    model = RhythmTranscriber()
    for result in model.write(model(model.observe(takes, meter="4/4", tempo=100, alternatives=4))):
        scores = [result, *result.alternatives]
        assert len({tuple(score.notes.score_onset_q.tolist()) for score in scores}) == 4


def test_the_posterior_works_in_inference_mode():
    with torch.inference_mode():
        model = RhythmTranscriber()
        posterior = model(model.observe([play([1, 0.5, 0.5, 2]), play([1, 1])], meter="2/4"))
        assert posterior.marginals.sum((1, 2)).tolist() == pytest.approx([3, 1], abs=1e-4)
        assert posterior.log_prob(posterior.sample((2,))).isfinite().all()
        assert posterior.log_prob(model.write(posterior, samples=1)).isfinite().all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"intervals": torch.tensor([[0.5, 0.5, 0.5], [0.5, 0, 1]])}, "source 1: its intervals"),
        ({"lengths": torch.tensor([4, 2])}, "source 0: its length"),
        ({"log_values": torch.zeros(2, 3, 5)}, "log_values must have shape"),
        ({"log_values": torch.full((2, 3, 49), torch.nan)}, "source 0: its log_values"),
        ({"tempo": torch.tensor([0, -5])}, "source 1: its tempo"),
        ({"meters": ["3/4"]}, "one metre for each"),
    ],
)
def test_bad_evidence_is_named(tiny, change, cause):
    model, evidence = tiny
    with pytest.raises(InputError, match=cause):
        model(replace(evidence, **change))
