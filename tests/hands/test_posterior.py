"""The two-hand posterior against enumeration, and batches against single takes."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch

import mtlm
from mtlm.io import load_model
from mtlm.language.hands import BarModel
from mtlm.music import Meter
from mtlm.music.pulse import VALUES, Pulse
from mtlm.systems.hands import HandsReading, HandsTranscriber, HandsWeights
from mtlm.systems.rhythm import RhythmTranscriber
from tests.devices import simulated_cuda
from tests.hands.pieces import ALBERTI, COMMON, OOM_PAH, TRIPLE, accompaniment, perform, rows_of, score_of, tune

SONG = tune(COMMON[:4]), accompaniment(COMMON[:4], ALBERTI)
WALTZ = tune(TRIPLE), accompaniment(TRIPLE, OOM_PAH, 43)
TAKES = [perform(SONG[0] + SONG[1]), perform(tune(TRIPLE)), perform(WALTZ[0] + WALTZ[1], 140)]


@pytest.fixture
def tiny():
    """Three onsets in 2/4, with random evidence that allows three values."""
    model = HandsTranscriber(weights=HandsWeights(language=0.7, place=0.9, beat=0.4, value=0.8, timing=0)).double()
    evidence = model.observe([perform([(q, 1, pitch) for q in range(3) for pitch in (48, 72)])], meter="2/4")
    log_value = torch.randn_like(evidence.log_value).masked_fill(
        ~torch.isin(torch.tensor(VALUES), torch.tensor([30, 40, 120])), -torch.inf
    )
    random = {name: torch.randn_like(getattr(evidence, name)) for name in ("log_place", "log_beat")}
    return model, replace(evidence, log_value=log_value, **random)


def enumerated(model, evidence):
    pulse, weights = Pulse(2, False), {}
    table = model.language.log_values(pulse)
    for first, *values in itertools.product(pulse.places, (30, 40, 120), (30, 40, 120)):
        ticks = np.cumsum([first, *values])
        if set(ticks % 240) <= set(pulse.places):
            places, symbols = [pulse.places.index(tick % 240) for tick in ticks], [*map(VALUES.index, values)]
            beats = [4 if tick % 120 else tick // 120 % 2 for tick in ticks]
            weights[tuple(ticks)] = (
                0.7 * table[places[:2], symbols].sum()
                + 0.9 * evidence.log_place[0, 0, range(3), places].sum()
                + 0.4 * evidence.log_beat[0, 0, range(3), beats].sum()
                + 0.8 * evidence.log_value[0, 0, range(2), symbols].sum()
            )
    return weights


def test_the_posterior_agrees_with_enumeration(tiny):
    model, evidence = tiny
    posterior, weights = model(evidence), enumerated(model, evidence)
    total = torch.stack(list(weights.values())).logsumexp(0)
    best = max(weights, key=weights.get)
    assert float(posterior.log_normaliser) == pytest.approx(float(total))
    assert tuple(posterior.mode.ticks[0].tolist()) == best
    assert float(posterior.log_prob(posterior.mode)) == pytest.approx(float(weights[best] - total))
    for step, value in itertools.product(range(2), (30, 40, 120)):
        share = sum((weight - total).exp() for ticks, weight in weights.items() if np.diff(ticks)[step] == value)
        assert float(posterior.marginals[0, step, VALUES.index(value)]) == pytest.approx(float(share), abs=1e-6)
    drawn = [tuple(ticks) for ticks in posterior.sample((3000,)).ticks[:, 0].tolist()]
    assert max(abs(drawn.count(ticks) / 3000 - (weight - total).exp()) for ticks, weight in weights.items()) < 0.03


def test_gradients_pass_through_the_evidence_and_the_language_model(tiny):
    model, evidence = tiny
    reading, table = HandsReading(torch.tensor([0]), torch.tensor([[0, 120, 150]])), model.language.in_beat.detach()
    del model.language.in_beat

    def loss(log_beat, tilt):
        model.language.in_beat = table + tilt * torch.arange(len(VALUES)).sin()
        posterior = model(replace(evidence, log_beat=log_beat))
        return posterior.log_normaliser + 2 * posterior.log_prob(reading)

    assert torch.autograd.gradcheck(loss, (evidence.log_beat.requires_grad_(), table.new_zeros(()).requires_grad_()))


def test_a_batch_of_melodies_and_two_hand_takes_gives_each_its_own_result(model):
    alone = [model.transcribe(take) for take in TAKES]
    posterior = model(model.observe(TAKES))
    for results in (model.write(posterior), mtlm.transcribe_batch(TAKES, model)):
        assert [(one.meter, rows_of(one.notes)) for one in results] == [
            (one.meter, rows_of(one.notes)) for one in alone
        ]
    normalisers = torch.cat([model(model.observe([take])).log_normaliser for take in TAKES])
    torch.testing.assert_close(posterior.log_normaliser, normalisers, atol=0.02, rtol=1e-3)
    torch.testing.assert_close(posterior.marginals.sum((1, 2)).round().long(), posterior.evidence.lengths)
    assert (posterior.log_prob(alone) > -8).all() and posterior.log_prob(posterior.sample((2,))).shape == (2, 3)
    assert [len(result.alternatives) for result in model.write(posterior, samples=2)] == [2, 2, 2]


def test_a_bad_piece_of_a_mixed_batch_is_named(model):
    with pytest.raises(mtlm.InputError, match=r"source 2: .*up to 16 beats"):
        model.observe(TAKES, meter=[None, None, "17/4"])


def test_reference_notes_are_a_loss_that_reaches_the_networks():
    model = HandsTranscriber().requires_grad_()
    played, true = TAKES[0], score_of(*SONG, "4/4")
    reference = replace(true, notes=replace(true.notes, onset_s=played.onset_s.sort().values))
    (-model(model.observe([played], meter="4/4")).log_prob([reference])).sum().backward()
    for parameter in (model.language.in_bar, model.network.gather.weight, model.bars.read_beat.weight):
        assert parameter.grad.isfinite().all() and parameter.grad.any()


def test_it_stays_on_the_device(model):
    with simulated_cuda() as device, torch.backends.cudnn.flags(enabled=False):
        result = RhythmTranscriber().to(device).transcribe(TAKES[2], beats=torch.arange(30.0) * 60 / 140 + 0.7)
    assert rows_of(result.notes) == rows_of(model.transcribe(TAKES[2], beats=torch.arange(30.0) * 60 / 140 + 0.7).notes)


def test_a_state_without_the_two_hand_system_loads(model):
    RhythmTranscriber().load_state_dict(state := RhythmTranscriber(hands=False).state_dict())
    assert len(state) < len(model.state_dict()) and RhythmTranscriber("rhythm_markov").hands is None


@pytest.mark.parametrize("meter", ["3/4", "6/8", "5/4"])
def test_the_language_model_draws_as_it_scores(meter):
    language = load_model("hands_language")
    drawn = [language.sample(1, meter=meter) for _ in range(400)]
    commonest = max(drawn[:30], key=lambda one: float(language.log_prob(one)))
    share = np.mean([one.ticks.equal(commonest.ticks) for one in drawn])
    assert share == pytest.approx(float(language.log_prob(commonest).exp()), abs=0.07)
    torch.testing.assert_close(
        language.log_values(Pulse.of(Meter.parse(meter))).logsumexp(-1).exp().mean(), torch.ones(())
    )


def test_the_language_model_learns_its_scores():
    waltz, song = score_of(*WALTZ, "3/4"), score_of(*SONG, "4/4")
    fitted = BarModel().fit([waltz])
    assert fitted.log_prob(waltz) > BarModel().fit([song]).log_prob(waltz) + 10 > BarModel().log_prob(waltz)
