"""The melody models: normalisation, EM, sampling, keys and saving."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.io import load_model, save_model
from mtlm.language.melody import MelodyMarkov, SequentialPatterns, local_keys
from mtlm.language.melody.events import EventBatch, MelodyEvents, to_events
from mtlm.language.melody.tables import LOWEST, REST
from tests.singing.songs import TUNE, WALTZ, as_arrays, line, log_prior, random_tables, written

MELODIES = [written(TUNE), written(WALTZ)]
MODELS = {
    "markov": MelodyMarkov,
    "single": lambda: SequentialPatterns(1, key_relative=True),
    "mixture": lambda: SequentialPatterns(3, markov=False),
    "full": lambda: SequentialPatterns(3, previous_pitch=True, rests=True, key_relative=True),
}


def fitted(model, melodies=MELODIES):
    return model.fit(melodies) if isinstance(model, MelodyMarkov) else model.fit(melodies, iterations=4)


@pytest.mark.parametrize("successions", [False, True])
def test_log_prob_sums_the_papers_product_over_patterns(successions):
    tables, events = random_tables(2, 3, 3, successions), ((0, 2, 1), (2, 3, 0), (5, 1, 2), (6, 3, 1))
    scores = [
        # The last note of a written melody has no next onset to pay for.
        log_prior(melody, as_arrays(tables)) - float(tables.durations[melody[0][-1], 0, 2])
        for melody in ((patterns, events) for patterns in itertools.product(range(2), repeat=3))
    ]
    onset, _, symbol = torch.tensor(events).T
    short = MelodyEvents(torch.tensor([1]), torch.tensor([LOWEST]))
    found = EventBatch([short, MelodyEvents(onset % 3, symbol + LOWEST)], 3, torch.device("cpu")).log_prob(tables)
    assert_close(found[1], torch.tensor(scores, dtype=torch.float64).logsumexp(0))


def test_all_melodies_of_three_notes_sum_to_one():
    melodies = [
        MelodyEvents(torch.tensor(positions), LOWEST + torch.tensor(symbols))
        for positions, symbols in itertools.product(itertools.product(range(3), repeat=3), repeat=2)
    ]
    total = EventBatch(melodies, 3, torch.device("cpu")).log_prob(random_tables(2, 3, 3, True)).logsumexp(0)
    assert float(total) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_fit_normalises_improves_and_survives_saving(name, tmp_path):
    model = MODELS[name]()
    before = model.log_prob(MELODIES)
    after = fitted(model).log_prob(MELODIES)
    assert (after > before + 10).all()
    for table in model.tables()[:-1]:
        assert_close(table.exp().sum(-1), torch.ones(table.shape[:-1]))
    save_model(model, tmp_path / "model.safetensors")
    loaded = load_model(tmp_path / "model.safetensors")
    assert_close(loaded.log_prob(MELODIES), after)
    assert loaded.sample(4).notes.score_onset_q.max() < 16


@pytest.mark.parametrize("name", MODELS)
def test_gradients_reach_every_table_and_a_step_leaves_a_valid_model(name):
    model = fitted(MODELS[name]().requires_grad_())
    draws = [model.sample(6) for _ in range(3)]
    assert_close(model.log_prob(draws[0]), model.log_prob([draws[0].notes]))
    before = model.log_prob(draws).sum()
    assert before.isfinite()
    (-before).backward()
    for table in model.parameters():
        assert table.isfinite().all()
        assert table.grad.isfinite().all()
        assert table.grad.any() or table.numel() == 1
    torch.optim.AdamW(model.parameters(), lr=0.02).step()
    assert model.log_prob(draws).sum() > before
    for table in model.tables()[:-1]:
        assert_close(table.exp().sum(-1), torch.ones(table.shape[:-1]))
    assert model.rests or model.tables().pitches[..., REST].isneginf().all()


@pytest.mark.parametrize(
    ("file", "scores"),
    [
        (Path(__file__).parents[1] / "released" / "sequential_patterns.safetensors", [-110.58259, -49.14484]),
        ("singing", [-91.09650, -74.94027]),
        ("singing_markov", [-100.30014, -71.97975]),
        ("singing_psp10", [-106.69960, -69.50066]),
    ],
)
def test_files_of_format_1_score_as_they_did(file, scores):
    assert load_model(file).log_prob(MELODIES).tolist() == pytest.approx(scores, abs=1e-3)


def test_em_recovers_two_patterns_that_alternate():
    melody = written(line("60:2 64:2 | 67:1 69:1 67:1 65:1 | " * 20))
    model = SequentialPatterns(2, key_relative=True).fit([melody] * 5, iterations=15)
    assert model.pattern_transitions.diagonal().max() < 0.05
    assert math.exp(-float(model.log_prob([melody])) / len(melody)) < 1.5
    mixture = SequentialPatterns(2, markov=False, key_relative=True).fit([melody] * 5, iterations=15)
    assert_close(mixture.pattern_transitions, torch.full((2, 2), 0.5), atol=0.02, rtol=0)


def test_samples_follow_the_tables():
    model = fitted(SequentialPatterns(1, previous_pitch=True, tatums=4, key_relative=True))
    refitted = MelodyMarkov(4, key_relative=True).fit([model.sample(1500).notes])
    assert_close(refitted.durations[0], model.durations[0, 0], atol=0.04, rtol=0)
    expected = model.pitches[0, 0] * model.successions[62 - LOWEST]
    assert refitted.bigram[62 - LOWEST].argmax() in expected.topk(2).indices
    assert 0 < len(model.sample().notes) < 1000


@pytest.mark.parametrize("name", ["singing", "singing_markov"])
def test_a_transposed_melody_is_as_likely(name):
    model, tune = load_model(name), written(TUNE)
    scores = model.log_prob([tune, replace(tune, pitch=tune.pitch + 5)])
    assert float(scores.diff().abs()) < 1.5


def test_events_with_rests_empty_bars_long_notes_and_chords():
    notes = written([*line("r:1 60:.75 r:.25 62:1 r:6 64:5"), (1.0, 1.0, 55)])
    events = to_events(notes, 16, rests=True)
    assert events.position.tolist() == [0, 4, 8, 12, 0, 0, 4, 0, 8]
    assert events.pitch.clamp_min(0).tolist() == [0, 60, 62, 0, 0, 0, 64, 64, 0]
    assert to_events(notes, 16, rests=False).position.tolist() == [4, 8, 4]
    extremes = EventBatch([MelodyEvents(torch.arange(3), torch.tensor([24, 109, -1000]))], 16, torch.device("cpu"))
    assert extremes.symbol.tolist() == [0, 85 - LOWEST, REST]


def test_a_shorter_bar_keeps_the_hazards():
    tables = random_tables(2, 4, 3)
    assert_close(tables.on_positions(torch.arange(4)).durations, tables.durations)
    shorter = tables.on_positions(torch.tensor([0, 1, 3])).durations.exp()
    assert_close(shorter.sum(-1), torch.ones(2, 3, dtype=torch.float64))
    assert_close(shorter[:, 1, 0], tables.durations[:, 1, 1:].softmax(-1)[:, 0])


def test_a_shorter_bar_keeps_forbidden_durations_forbidden():
    tables = random_tables(2, 4, 3)
    durations = tables.durations.masked_fill(torch.arange(4) > 1, -torch.inf).log_softmax(-1)
    shorter = tables._replace(durations=durations).on_positions(torch.tensor([0, 1, 3])).durations.exp()
    assert_close(shorter.sum(-1), torch.ones(2, 3, dtype=torch.float64))
    assert (shorter[..., 2] == 0).all()


def test_local_keys_follow_a_modulation_and_not_an_accidental():
    bar = torch.tensor([3.0, 0, 3, 0, 3, 1, 0, 3, 0, 2, 0, 1])
    bars = torch.stack([bar, bar, torch.eye(12)[6] * 4, bar, *[bar.roll(3)] * 4])
    assert local_keys(bars).tolist() == [0] * 4 + [3] * 4


def test_bad_input():
    for call in (
        lambda: MelodyMarkov().fit([]),
        lambda: MelodyMarkov().log_prob([replace(MELODIES[0], score_onset_q=None)]),
        lambda: SequentialPatterns(0),
        lambda: MelodyMarkov().sample(0),
    ):
        with pytest.raises(InputError):
            call()
