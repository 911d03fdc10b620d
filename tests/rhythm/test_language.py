import itertools
import math
from collections import defaultdict

import pytest
import torch
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.inference import TimeVarying, log_likelihood
from mtlm.io import load_model, save_model
from mtlm.language.rhythm import ContextModel, MarkovModel, MetricalModel, PatternModel, Rhythm, inventory
from mtlm.language.rhythm.rhythm import CANDIDATES, as_rhythms
from mtlm.music import Meter, Notes, Transcription

MODELS = {
    "unigram": lambda: MarkovModel(0),
    "trigram": lambda: MarkovModel(2),
    "metrical": lambda: MetricalModel(["2/4", "6/8"]),
    "context": lambda: ContextModel(["2/4", "6/8"], smoothing=20),
    "plain patterns": lambda: PatternModel(False, subdivisions=[2, 3]),
    "patterns": lambda: PatternModel(subdivisions=[2]),
}
HABIT = [24, 12, 12, 36, 12]
RELEASED = {
    "context": -11.859,
    "markov": -14.1062,
    "metrical": -12.366,
    "patterns": -13.099,
    "patterns_plain": -10.9327,
}


def rhythm(values, meter="2/4"):
    return Rhythm(torch.tensor([0, *values]).cumsum(0), Meter.parse(meter))


@pytest.mark.parametrize("name", [name for name in MODELS if name != "patterns"])
def test_the_next_value_has_a_distribution(name):
    model = MODELS[name]().fit([rhythm(HABIT * 4)])
    values = torch.cat([automaton.graph.values for automaton in model.automata()]).unique()
    continued = torch.stack([torch.full_like(values, 12), values], -1)
    assert_close(model.log_prob(values.unsqueeze(-1)).logsumexp(0), torch.tensor(0.0), atol=1e-4, rtol=0)
    assert_close(model.log_prob(continued).logsumexp(0), model.log_prob(torch.tensor([12])), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_learns_saves_and_samples(name, tmp_path):
    values = torch.tensor(HABIT * 2)
    model = MODELS[name]()
    before = model.log_prob(values)
    after = model.fit([rhythm(HABIT * 200)]).log_prob(values)
    assert after > before + 5
    save_model(model, tmp_path / "model.safetensors")
    assert_close(load_model(tmp_path / "model.safetensors").log_prob(values), after)
    drawn = model.sample(20, meter="2/4")
    assert drawn.values.shape == (20,) and drawn.meter == Meter(2, 4)
    assert torch.isin(drawn.values, values).float().mean() > 0.5
    assert_close(model.log_prob(drawn), model.log_prob(drawn.values, meter="2/4"))
    assert model.log_prob(model.sample(5)).isfinite()


@pytest.mark.parametrize("name", MODELS)
def test_gradients_train_a_model_that_stays_valid(name):
    model, habit = MODELS[name]().fit([rhythm([12] * 40)]), rhythm(HABIT * 2)
    before = model.log_prob(habit)
    assert not before.requires_grad
    optimiser = torch.optim.Adam(model.requires_grad_().parameters(), lr=1.0)
    (-model.log_prob(habit)).backward()
    assert all(table.grad.isfinite().all() and table.grad.any() for table in model.parameters())
    optimiser.step()
    assert model.log_prob(habit) > before + 2
    if name != "patterns":
        values = model.automata(Meter(2, 4))[0].graph.values.unsqueeze(-1)
        assert_close(model.log_prob(values, meter="2/4").logsumexp(0), torch.tensor(0.0), atol=1e-4, rtol=0)


def test_a_metre_without_a_table_is_trained_through_the_beats():
    model = ContextModel().requires_grad_()
    model.log_prob(rhythm(HABIT, "5/4")).backward()
    assert model.bias.grad.isfinite().all() and model.bias.grad.any()


@pytest.mark.parametrize(("name", "expected"), RELEASED.items())
def test_tables_of_format_1_score_as_they_did(name, expected):
    assert float(load_model(f"rhythm_{name}").log_prob(torch.tensor(HABIT * 2))) == pytest.approx(expected, abs=1e-3)


def test_no_reading_is_lost_to_underflow():
    """After the extra 16th, the readings that were off the beat until then win."""
    model, values = load_model("rhythm_context"), torch.tensor([18, 6] * 30 + [6] + [18, 6] * 90)
    chains = [automaton.playing(values)[1:] for automaton in model.automata(Meter(4, 4))]
    expected = torch.stack([log_likelihood(first, TimeVarying(moves), arcs) for first, moves, arcs in chains])
    assert_close(model.log_prob(values, meter="4/4"), expected.logsumexp(0), atol=0.01, rtol=0)


def test_markov_probabilities_are_the_smoothed_counts():
    model = MarkovModel(1, values=[12, 24], smoothing=2).fit([rhythm([12, 12, 24, 12])])
    unigram = {12: (2 + 1) / 5, 24: (1 + 1) / 5}
    bigram = {(12, 24): (1 + 2 * unigram[24]) / 4, (24, 24): 2 * unigram[24] / 3}
    expected = sum(unigram[before] * bigram[before, 24] for before in (12, 24)) * (1 + 2 * unigram[12]) / 3
    assert_close(model.log_prob(torch.tensor([24, 12])), torch.tensor(math.log(expected)))


def test_ragged_batches_and_impossible_values():
    model = MetricalModel(["3/4"])
    batch = model.log_prob(torch.tensor([[24, 12, 12], [24, 48, 0], [24, 1, 24]]), torch.tensor([3, 2, 3]))
    assert_close(batch[1], model.log_prob(torch.tensor([24, 48])))
    assert batch[0].isfinite() and batch[2] == -torch.inf
    assert_close(model.log_prob([rhythm([24, 12, 12], "3/4"), rhythm([24, 48], "3/4")]), batch[:2])
    with pytest.raises(InputError, match="lengths"):
        model.log_prob(torch.tensor([[24, 12]]), torch.tensor([3]))


def test_patterns_agree_with_the_generative_story():
    """Patterns, then insertions, then syncopations, written out for the first two notes of a piece."""
    model = PatternModel(subdivisions=[1]).fit([rhythm([48, 24, 24, 36, 60, 24, 24] * 3)]).double()
    model.value_counts.zero_()
    first, transitions, _, theta = (table / table.sum(-1, keepdim=True) for table in model.prior())
    first, transitions, theta = first.tolist(), transitions.tolist(), theta.tolist()

    def ways(value):
        weights = [0.1 if len(parts) == 1 else 0.01 for parts in inventory.divisions(value)]
        return [
            (parts, weight / sum(weights)) for parts, weight in zip(inventory.divisions(value), weights, strict=True)
        ]

    def play(k, notes, shrink, played, weight):
        for choice in itertools.product(*map(ways, notes)):
            parts = [part for divided, _ in choice for part in divided]
            chance = weight * math.prod(p for _, p in choice)
            for s, following in itertools.product(range(len(theta)), range(len(first))):
                grow, values = inventory.SHIFTS[s], list(parts)
                values[0] -= shrink
                values[-1] += grow
                if not all(map(inventory.writable, (parts[0] - shrink, parts[-1] + grow, notes[-1] + grow, *values))):
                    continue
                so_far = played + values
                if len(so_far) > 2:  # The second note is inside the pattern, so nothing later bears on it.
                    break
                if inventory.writable(model.patterns[following][0] - grow):
                    step = chance * transitions[k][following] * theta[s]
                    if len(so_far) == 2:
                        expected[tuple(so_far)] += step
                    elif so_far == [36]:
                        play(following, model.patterns[following], grow, so_far, step)
            if len(played + parts) > 2 and inventory.writable(parts[0] - shrink):
                expected[tuple([*played, parts[0] - shrink, *parts[1:]][:2])] += chance

    expected = defaultdict(float)
    for k, pattern in enumerate(model.patterns):
        for start in range(len(pattern)):
            play(k, pattern[start:], 0, [], first[k] / len(pattern))
    pairs = [pair for pair in expected if pair[0] == 36]
    assert len(pairs) > 10
    truth = torch.tensor([expected[pair] for pair in pairs], dtype=torch.float64)
    assert_close(model.log_prob(torch.tensor(pairs)).exp(), truth, rtol=1e-5, atol=0)


def test_the_inventory():
    patterns = PatternModel(False).patterns
    assert len(set(patterns)) == len(patterns) and all(set(pattern) <= set(CANDIDATES) for pattern in patterns)
    assert [pattern for pattern in patterns if sum(pattern) != 48] == [(96,), (72, 24), (24, 72)]
    assert {(48,), (16, 16, 16), (8, 8, 8, 18, 6), (6,) * 8} <= set(patterns)


def test_a_corpus_without_triplets_makes_their_insertion_rare():
    model = PatternModel(subdivisions=[1])
    quarter = inventory.divisions(24)
    assert model.patterns[0] == (24, 24)
    assert model.prior().insertions[0, : len(quarter)].tolist() == pytest.approx([0.1] + [0.01] * (len(quarter) - 1))
    prior = model.fit([rhythm(HABIT * 9)]).prior().insertions[0]
    assert prior[quarter.index((12, 12))] > 100 * prior[quarter.index((16, 8))]


def test_only_modifications_can_syncopate():
    values = torch.tensor([24, 12, 24, 12, 24, 12, 24, 12, 18, 18, 18, 18])
    assert PatternModel(False).log_prob(values) == -torch.inf
    assert PatternModel().log_prob(values).isfinite()
    assert list(inventory.parse([0, 24, 36, 72, 96])) == [(0, (24, 24)), (-12, (24, 24))]


@pytest.mark.parametrize("meter", ["2/2", "3/8", "9/8", "12/8", "5/4", "7/8", "3/2", "6/4", "6/16"])
def test_the_shipped_model_takes_any_metre(meter):
    (automaton,) = load_model("rhythm_context").automata(Meter.parse(meter))
    assert_close(automaton.log_init.exp().sum(), torch.tensor(1.0))
    for mix in automaton.log_mixes:
        assert_close(mix.exp().sum(-1), torch.ones(mix.shape[:-1]))


def test_scores_are_cut_at_changes_of_metre_and_odd_tuplets():
    onsets = torch.tensor([0, 1, 2, 2.2, 3, 3.5, 4, 5.5, 7], dtype=torch.float64)
    notes = Notes(onsets, onsets + 0.1, torch.full((9,), 60), onsets, torch.full_like(onsets, 0.1))
    score = Transcription(notes, Meter(4, 4), meter_changes=((4.0, Meter(6, 8)),))
    passages = [(str(each.meter), each.onsets.tolist()) for each in as_rhythms([score])]
    assert passages == [("4/4", [0, 24, 48]), ("4/4", [72, 84]), ("6/8", [0, 36, 72])]


def test_bad_settings_are_named():
    with pytest.raises(InputError, match="transitions"):
        MarkovModel(order=9)
    with pytest.raises(InputError, match="no table for 5/4"):
        MetricalModel().automata(Meter(5, 4))
    with pytest.raises(InputError, match="8th notes"):
        ContextModel().automata(Meter(9, 16))
