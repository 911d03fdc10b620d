import itertools

import pytest
import torch

from mtlm import inference
from mtlm.errors import InputError
from mtlm.io import load_model, save_model
from mtlm.language.chords import ChordHMM, hmm
from mtlm.language.chords.vocabulary import name_states, transpose
from mtlm.metrics.chords import majmin
from mtlm.music import notes_to_roll
from tests.chords.songs import labels, notes_of, song


def random_model(**settings):
    model = ChordHMM(**settings).double()
    for table in model.parameters():
        table.uniform_(1, 100).log_()
    return model


def test_log_prob_is_the_sum_over_all_paths():
    model, roll = random_model(change=0.2, lowest_pitch=50, pitches=17), torch.rand(3, 128) < 0.4
    pi, (_, _, log_first, log_next) = model.tones.probability, model.tables()
    emit = torch.ones(3, 24, dtype=torch.float64)
    for t, chord, pitch in itertools.product(range(3), range(24), range(50, 67)):
        on = pi[chord // 12, (pitch - chord) % 12]
        emit[t, chord] *= on if roll[t, pitch] else 1 - on
    move = 0.2 * log_next.exp() + 0.8 * torch.eye(24, dtype=torch.float64)
    total = torch.einsum("a,a,ab,b,bc,c->", log_first.exp(), emit[0], move, emit[1], move, emit[2])
    torch.testing.assert_close(model.log_prob(roll), total.log())


@pytest.mark.parametrize("keys", [False, True])
def test_all_rolls_sum_to_one_and_transposing_changes_nothing(keys):
    rolls = torch.zeros(64, 3, 128)
    rolls[..., 21:23] = torch.tensor([*itertools.product((0.0, 1.0), repeat=6)]).view(64, 3, 2)
    assert float(random_model(change=0.3, keys=keys, pitches=2).log_prob(rolls).logsumexp(0)) == pytest.approx(0)
    model, roll = random_model(change=0.3, keys=keys), torch.zeros(6, 128)
    roll[:, 40:80] = torch.rand(6, 40).round()
    torch.testing.assert_close(model.log_prob(roll.roll(5, -1)), model.log_prob(roll))


@pytest.mark.parametrize("keys", [False, True])
def test_drawn_tables_average_to_the_counted_posterior(keys):
    model, draws = ChordHMM(keys=keys, prior=(1, 2), lowest_pitch=60, pitches=12), 1000
    roll = torch.zeros(2, 128)
    roll[:, 62] = 1
    # In the key of D, D major moves to B minor.
    path = torch.tensor([2, 23]) + 48 * keys
    tables = model.sample_tables(roll.expand(draws, 5, -1, -1), path.expand(draws, 5, -1))
    expected = torch.full((2, 12), 1 / 8)
    expected[0, 0] = expected[1, 3] = 6 / 8
    torch.testing.assert_close(tables.log_on.exp().mean(0), expected, atol=0.02, rtol=0)
    assert float(tables.log_next[:, 0, 21].exp().mean()) == pytest.approx(6 / 28, abs=0.01)


def test_samples_follow_the_tables():
    model = random_model(change=0.25)
    roll, chords = model.sample(200, (20,))
    assert float((chords.diff() != 0).float().mean()) == pytest.approx(0.25, abs=0.03)
    assert not roll[..., :21].any() and not roll[..., 105:].any()
    seen = roll[chords == 14][:, 24:96].double().view(-1, 12).mean(0)
    torch.testing.assert_close(seen, model.tones.probability[1].roll(2), atol=0.07, rtol=0)
    assert (inference.viterbi(*model.chain(roll)).path == chords).float().mean() > 0.75


@pytest.mark.parametrize("supervised", [True, False])
def test_fitting_finds_and_names_both_triads(supervised, tmp_path):
    pieces, chords = zip(*(song(shift=shift, start_s=3.0) for shift in (0, 3, 8)), strict=True)
    model = ChordHMM(hop_s=0.2, change=1e-3, keys=True).fit(pieces, chords if supervised else None, sweeps=15)
    assert model.tones.probability.topk(3).indices.sort().values.tolist() == [[0, 4, 7], [0, 3, 7]]
    save_model(model, tmp_path / "hmm.safetensors")
    notes, truth = song(shift=1)
    assert majmin(load_model(tmp_path / "hmm.safetensors").label(notes), truth) > 0.85


def test_induction_samples_the_posterior_that_importance_sampling_gives(monkeypatch):
    model, notes = ChordHMM(hop_s=1, change=0.4, prior=(1, 1), pitches=3), notes_of([(0, 3, 21), (1, 2, 23)])
    runs, run = [], inference.gibbs
    monkeypatch.setattr(hmm, "_EXCERPT_FRAMES", 4)
    monkeypatch.setattr(inference, "gibbs", lambda *args, **options: runs.append(run(*args, **options)) or runs[0])
    prior = model.sample_tables(torch.zeros(20_000, 1, 1, 128), torch.full((20_000, 1, 1), -1))
    scores = inference.log_likelihood(*model.chain(notes_to_roll(notes, 1), prior))
    model.fit([notes], sweeps=25, chains=1000)
    assert float(runs[0].trace[10:].mean()) == pytest.approx(float(scores.softmax(0) @ scores), abs=0.025)


def test_an_untrained_model_learns_each_piece_of_a_batch_apart():
    pieces = [song(list(range(12)), length_s=1.0)[0], notes_of([]), song([12, 0, 19, 7, 14, 5] * 5)[0]]
    model = ChordHMM(hop_s=0.2, change=1e-3)
    majors, silent, both = model.tables_for(pieces).log_on.exp()
    assert both.topk(3).indices.sort().values.tolist() == [[0, 4, 7], [0, 3, 7]]
    assert majors[1, 3] < both[1, 3] / 2 and not model.tones.on.any()
    torch.testing.assert_close(silent, model.tones.probability)


@pytest.mark.parametrize("swapped", [0, 1])
def test_states_are_named_in_any_rotation_and_order(swapped):
    major, minor = (torch.zeros(12).index_fill(0, torch.tensor(triad), 0.2) for triad in ([0, 4, 7], [0, 3, 7]))
    names = name_states(torch.stack([major.roll(5), minor.roll(2)]).roll(swapped, 0))
    assert torch.equal(names.roll(12 * swapped), transpose(torch.arange(24), torch.arange(24) // 12 * -3 + 5))


@pytest.mark.parametrize("table", ["chord_hmm_supervised", "chord_hmm_unsupervised"])
def test_the_shipped_tables_hold_the_triads(table):
    model, (notes, truth) = load_model(table, ChordHMM), song()
    assert model.tones.probability.topk(3).indices.sort().values.tolist() == [[0, 4, 7], [0, 3, 7]]
    assert labels(model.label(notes)) == labels(truth)


@pytest.mark.parametrize(("table", "score"), [("chord_hmm_supervised", -40.3464), ("chord_hmm_unsupervised", -40.4663)])
def test_the_tables_of_format_1_score_as_they_did(table, score):
    roll = torch.zeros(4, 128).index_fill(1, torch.tensor([48, 64, 67]), 1)
    assert float(load_model(table).log_prob(roll)) == pytest.approx(score, abs=1e-3)


@pytest.mark.parametrize("keys", [False, True])
def test_any_step_along_the_gradient_leaves_a_distribution(keys):
    model = ChordHMM(change=0.3, keys=keys, pitches=2).double().requires_grad_()
    rolls = torch.zeros(64, 3, 128)
    rolls[..., 21:23] = torch.tensor([*itertools.product((0.0, 1.0), repeat=6)]).view(64, 3, 2)
    optimiser = torch.optim.Adam(model.parameters(), lr=3)
    for _ in range(3):
        optimiser.zero_grad()
        model.log_prob(model.sample(9, (4,))).sum().backward()
        optimiser.step()
    assert all(table.grad.isfinite().all() and table.grad.any() for table in model.parameters())
    assert model.log_prob(rolls).logsumexp(0).item() == pytest.approx(0, abs=1e-9)


def test_bad_input_is_refused():
    for call in (
        lambda: ChordHMM(change=1),
        lambda: ChordHMM(pitches=120),
        lambda: ChordHMM().log_prob(torch.zeros(5, 88)),
        lambda: ChordHMM().fit([notes_of([])]),
        lambda: ChordHMM().fit([song()[0]], [[song()[1][0]._replace(label="H dur")]]),
    ):
        with pytest.raises(InputError):
            call()
