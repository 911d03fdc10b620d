import itertools
from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from mtlm.language.rhythm import Automaton, Graph, PatternModel
from mtlm.language.rhythm.patterns import Tables
from mtlm.language.rhythm.trellis import Evidence, Trellis
from mtlm.observation.rhythm import ExpressiveTiming, GaussianTiming
from mtlm.observation.rhythm.timing import SHORTEST_S
from mtlm.systems import Gibbs
from mtlm.systems.rhythm.learning import sample_counts
from mtlm.systems.rhythm.particles import ParticleFilter

# One mix joins junctions 0 and 1 to states 0 to 2; junction 2 is the plain state 3. Two arcs run in parallel.
ARCS = [(0, 0, 12), (0, 2, 24), (1, 1, 6), (1, 1, 12), (2, 0, 24), (3, 1, 6), (3, 2, 12)]
STEPS, TEMPI = 3, 2


@pytest.fixture
def trellis():
    def weights(*shape):
        return torch.randn(*shape, dtype=torch.float64)

    automaton = Automaton(Graph(ARCS, [(1, 2, 3)]), weights(4), weights(len(ARCS)), (weights(1, 2, 3),))
    walk = weights(STEPS, TEMPI, TEMPI).log_softmax(-1)
    return Trellis(automaton, Evidence(weights(STEPS, 3, TEMPI), weights(TEMPI), walk, weights(STEPS, len(ARCS))))


def all_paths(trellis):
    """The log weight of every (arcs, last state, tempi)."""
    automaton, evidence, paths = trellis.automaton, trellis.evidence, {}
    silent = torch.block_diag(automaton.log_mixes[0][0].exp(), torch.ones(1, 1)).log()
    for arcs, last in itertools.product(itertools.product(range(len(ARCS)), repeat=STEPS), range(4)):
        states = [ARCS[arc][0] for arc in arcs] + [last]
        rhythm = automaton.log_init[states[0]] + sum(
            silent[ARCS[a][1], s] for a, s in zip(arcs, states[1:], strict=True)
        )
        if rhythm == -torch.inf:
            continue
        rhythm = float(rhythm + sum(automaton.log_arcs[a] + evidence.log_cues[t, a] for t, a in enumerate(arcs)))
        emit, walk, first = evidence.log_emit.tolist(), evidence.log_walk.tolist(), evidence.log_tempo.tolist()
        for v in itertools.product(range(TEMPI), repeat=STEPS + 1):
            played = (
                emit[t][(6, 12, 24).index(ARCS[a][2])][v[t]] + walk[t][v[t]][v[t + 1]] for t, a in enumerate(arcs)
            )
            paths[arcs, last, v] = rhythm + first[v[0]] + sum(played)
    return paths


def arc_posterior(paths):
    posterior = torch.zeros(STEPS, len(ARCS), dtype=torch.float64)
    shares = torch.tensor(list(paths.values()), dtype=torch.float64).softmax(0)
    return posterior.scatter_add_(1, torch.tensor([arcs for arcs, _, _ in paths]).T, shares.expand(STEPS, -1))


def test_exact_inference_agrees_with_enumeration(trellis):
    paths = all_paths(trellis)
    scores = torch.tensor(list(paths.values()), dtype=torch.float64)
    assert_close(trellis.log_likelihood(), scores.logsumexp(0))
    best = trellis.viterbi()
    assert (tuple(best.arcs.tolist()), int(best.states[-1]), tuple(best.tempi.tolist())) == max(paths, key=paths.get)
    assert_close(best.log_prob, scores.max())
    assert_close(trellis.arc_posteriors(), arc_posterior(paths))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_gradients_agree_with_finite_differences(trellis, batch):
    def log_likelihood(log_arcs, log_emit):
        automaton, evidence = (
            replace(trellis.automaton, log_arcs=log_arcs),
            replace(trellis.evidence, log_emit=log_emit),
        )
        return Trellis(automaton, evidence).log_likelihood()

    log_arcs = torch.randn(*batch, len(ARCS), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(log_likelihood, (log_arcs, trellis.evidence.log_emit.requires_grad_()))


@pytest.mark.parametrize("particles", [None, 100])
def test_samplers_draw_from_the_posterior(trellis, particles):
    chains, automaton = 2000, trellis.automaton
    many = Trellis(replace(automaton, log_arcs=automaton.log_arcs.expand(chains, -1)), trellis.evidence)
    drawn = many.sample() if particles is None else ParticleFilter(many, particles)(many)
    frequency = torch.nn.functional.one_hot(drawn.arcs, len(ARCS)).double().mean(0)
    assert_close(frequency, arc_posterior(all_paths(trellis)), atol=0.04, rtol=0)
    assert_close(drawn.log_prob.exp().mean(), trellis.log_likelihood().exp(), atol=0, rtol=0.03)


def test_the_counts_of_a_path_give_its_probability():
    model = PatternModel(subdivisions=[2], divided=0.05).double()
    tables = model.draw(Tables(*(torch.ones_like(table) * (table > 0) for table in model.prior())))
    log_emit = 5 * torch.randn(12, len(model.graph.values), dtype=torch.float64)
    reading = Trellis(model.automaton(tables), Evidence.timeless(log_emit)).viterbi()
    counts = model.uses(reading)
    assert counts.insertions[:, 1:].any() and counts.syncopations[1:].any()
    prior = sum((table * count).nansum() for table, count in zip(tables, counts, strict=True))
    emitted = log_emit.gather(-1, model.graph.symbol[reading.arcs].unsqueeze(-1)).sum()
    assert_close(prior + emitted + model.log_start[reading.states[0]], reading.log_prob)


def test_gibbs_sampling_reaches_the_collapsed_posterior():
    """With the tables integrated out, a path's probability is that of a Polya urn."""
    model, steps = PatternModel(False, concentration=2.0, subdivisions=[1]).double(), 3
    patterns, size = model.patterns, len(model.patterns)
    log_emit = torch.randn(steps, len(model.graph.values), dtype=torch.float64)
    heard = [dict(zip(model.graph.values.tolist(), row, strict=True)) for row in log_emit.exp().tolist()]
    expected, total = torch.zeros(size, size, dtype=torch.float64), 0.0

    def extend(k, note, t, moves, weight):
        nonlocal total
        if t == steps:
            total += weight
            for move, count in moves.items():
                expected[move] += weight * count
        elif note + 1 < len(patterns[k]):
            extend(k, note + 1, t + 1, moves, weight * heard[t][patterns[k][note]])
        else:
            for j in range(size):
                urn = (2 / size + moves[k, j]) / (2 + sum(moves[k, other] for other in range(size)))
                extend(j, 0, t + 1, moves + Counter([(k, j)]), weight * heard[t][patterns[k][note]] * urn)

    for k, pattern in enumerate(patterns):
        for note in range(len(pattern)):
            extend(k, note, 0, Counter(), 1 / len(pattern))
    run = sample_counts(model, Evidence.timeless(log_emit), Gibbs(sweeps=25, chains=2000))
    assert_close(run.last.latest.transitions.mean(0), expected / total, atol=0.06, rtol=0)


@pytest.mark.parametrize("timing", [GaussianTiming(steps=100), ExpressiveTiming(spread=0.01, freedom=5, pauses=1e-4)])
def test_timing_is_a_density_that_its_sampler_follows(timing):
    intervals = torch.arange(SHORTEST_S, 3, 0.001)
    density = timing.log_emit(intervals, torch.tensor([1.0]))[:, 0, 15].exp() * 0.001
    assert_close(density.sum(), torch.tensor(1.0), atol=0.01, rtol=0)
    drawn = timing.sample(torch.ones(4000, 1), 60 / timing.tempi[15])
    assert_close((drawn <= intervals).float().mean(0), density.cumsum(0), atol=0.04, rtol=0)
    assert_close(timing.log_walk(intervals[::500]).exp().sum(-1), torch.ones(6, timing.steps))
    values = torch.tensor([1, 0.5, 0.5, 1.5, 0.5, 2])
    right, wrong = timing.log_likelihood(0.6 * values, torch.stack([values, values.flip(0)]))
    assert right > wrong + 10
