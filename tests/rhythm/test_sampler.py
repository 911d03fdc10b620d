from collections import Counter

import pytest
import torch
from torch.testing import assert_close

from mtlm.inference import AutomatonBatch, Trellis
from mtlm.language.rhythm import PatternModel
from mtlm.language.rhythm.patterns import Tables
from mtlm.observation.rhythm import GaussianTiming
from mtlm.systems import Gibbs
from mtlm.systems.rhythm import Particles, RhythmTranscriber
from mtlm.systems.rhythm.decoding import Likelihoods
from mtlm.systems.rhythm.sampler import learn
from tests.rhythm.takes import play, values_of


def test_the_counts_of_a_path_give_its_probability():
    model = PatternModel(subdivisions=[2], divided=0.05).double()
    tables = model.draw(Tables(*(torch.ones_like(table) * (table > 0) for table in model.prior())))
    log_emit, lengths = 5 * torch.randn(2, 12, len(model.graph.values), dtype=torch.float64), torch.tensor([12, 7])
    path = Trellis.plain(AutomatonBatch.of([model.automaton(tables)] * 2), log_emit, lengths).viterbi()
    counts = model.uses(path)
    assert counts.insertions[..., 1:].any() and counts.syncopations[:, 1:].any()
    prior = sum((table * count).flatten(1).nansum(-1) for table, count in zip(tables, counts, strict=True))
    emitted = log_emit.gather(-1, path.symbols.clamp_min(0).unsqueeze(-1)).squeeze(-1) * (path.symbols >= 0)
    assert_close(prior + emitted.sum(-1) + model.log_start[path.states[:, 0]], path.log_prob)


def urn_moves(model, log_emit):
    """The expected moves between patterns. With the tables integrated out, they are drawn from Polya urns."""
    patterns, size, weight_of_prior = model.patterns, len(model.patterns), model.concentration
    heard = [dict(zip(model.graph.values.tolist(), row, strict=True)) for row in log_emit.exp().tolist()]
    expected, total = Counter(), 0.0

    def extend(k, note, t, moves, weight):
        nonlocal total
        if t == len(heard):
            total += weight
            expected.update({move: weight * count for move, count in moves.items()})
        elif note + 1 < len(patterns[k]):
            extend(k, note + 1, t + 1, moves, weight * heard[t][patterns[k][note]])
        else:
            left = sum(moves[k, other] for other in range(size))
            for j in range(size):
                urn = (weight_of_prior / size + moves[k, j]) / (weight_of_prior + left)
                extend(j, 0, t + 1, moves + Counter([(k, j)]), weight * heard[t][patterns[k][note]] * urn)

    for k, pattern in enumerate(patterns):
        for note in range(len(pattern)):
            extend(k, note, 0, Counter(), 1 / len(pattern))
    return torch.tensor([[expected[k, j] / total for j in range(size)] for k in range(size)])


@pytest.mark.parametrize(
    ("method", "steps", "spread"),
    [
        (Gibbs(sweeps=40, chains=400), 9, 1.5),  # long and sharp enough to tell when the counts are doubled
        (Particles(sweeps=40, chains=400, particles=30), 4, 0.5),  # easy enough for so few particles
    ],
)
def test_gibbs_sampling_reaches_the_collapsed_posterior(method, steps, spread):
    model, lengths = PatternModel(False, concentration=2.0, subdivisions=[1]), torch.tensor([steps, 3])
    log_emit = spread * torch.randn(2, steps, len(model.graph.values))
    timeless = torch.ones(2, 1), log_emit.unsqueeze(-1), torch.zeros(2, 1), torch.zeros(2, steps, 1, 1)
    run = learn(model, Likelihoods(model.graph.values.numpy(), *timeless, lengths), method)
    for moves, heard, length in zip(model.uses(run.paths).transitions.mean(0), log_emit, lengths, strict=True):
        assert_close(moves, urn_moves(model, heard[:length]), atol=0.06, rtol=0)


@pytest.mark.parametrize(
    ("language", "method"),
    [(PatternModel(False, subdivisions=[2]), Gibbs(sweeps=8, chains=2)), ("rhythm_markov", Particles(particles=300))],
)
def test_a_samplers_posterior_holds_its_draws(language, method):
    model, tunes = RhythmTranscriber(language, GaussianTiming(), None), [[1, 0.5, 0.5, 2, 1, 1, 2], [0.5, 0.5, 1, 2]]
    posterior = model(model.observe([play(tune) for tune in tunes], tempo=100), method)
    results = model.write(posterior, samples=3)
    assert [values_of(result) for result in results] == [tune[:-1] for tune in tunes]
    assert [len(result.alternatives) for result in results] == [3, 3]
    assert ("r_hat" in results[1].diagnostics) == model.language.learns_piece
    assert_close(posterior.marginals.sum(-1), torch.tensor([[1.0] * 6, [1.0] * 3 + [0] * 3]))
    assert posterior.values[posterior.marginals[0].argmax(-1)].tolist() == [24, 12, 12, 48, 24, 24]
    with pytest.raises(NotImplementedError, match="normaliser"):
        _ = posterior.log_normaliser
