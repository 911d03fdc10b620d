"""`observe`, `forward` and `write` on ragged batches, and what a user can put around them."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import mtlm
from mtlm.errors import InputError
from mtlm.language.voice import NOTE_VALUES
from mtlm.music import Audio, Meter
from mtlm.simulation.singer import Singer
from mtlm.systems import Viterbi
from mtlm.systems.voice import ReversibleJump, Rounding, VoiceReading, VoiceTranscriber
from mtlm.systems.voice.confidence import agreement
from tests.voice.tunes import TUNE, score, written

QUICK = ReversibleJump(sweeps=2, chains=8)


@pytest.fixture(scope="module")
def model():
    return VoiceTranscriber(bars=None)


@pytest.fixture(scope="module")
def takes():
    """Four singers: rough and quiet, cut off in mid-note at another rate, of one note, and very exact."""
    torch.manual_seed(0)
    rough = Singer(intonation=0.3, timing_s=0.05, vibrato=0.8, tempo=130).sing(score(TUNE[:9]))[0]
    cut = Singer(words=True).sing(score(TUNE[7:12]))[0]
    exact = Singer(intonation=0.02, timing_s=0.002, tempo=130).sing(score(TUNE[:6]))[0]
    short = Singer().sing(score(TUNE[:1]))[0]
    return [Audio(0.01 * rough.samples, 16000), Audio(cut.samples[:-9000], 22050), short, exact]


@pytest.fixture(scope="module")
def evidence(model, takes):
    return model.observe(takes)


@pytest.mark.parametrize(("method", "bars"), [(Viterbi(), "rhythm_context"), (Rounding(), None)])
def test_a_result_does_not_depend_on_its_batch(takes, method, bars):
    model, meters = VoiceTranscriber(bars=bars), [None, "3/4", "2/4", "4/4"]
    alone = [model.transcribe(take, method, meter=meter) for take, meter in zip(takes, meters, strict=True)]
    assert alone[1].meter == Meter(3, 4)
    for order in ([0, 1, 2, 3], [2, 3, 1]):
        heard = model.observe([takes[index] for index in order], meter=[meters[index] for index in order])
        for index, result in zip(order, model.write(model(heard, method)), strict=True):
            assert_close(result.notes.columns(), alone[index].notes.columns(), atol=1e-2, rtol=0)
            assert (result.meter, result.diagnostics) == (alone[index].meter, alone[index].diagnostics)
            assert (result.log_prob, result.tempo) == pytest.approx(
                (alone[index].log_prob, alone[index].tempo), abs=1e-2
            )


def test_what_follows_a_length_is_ignored(model, evidence):
    contours, real = evidence.contours, evidence.real
    after = torch.arange(contours.hz.shape[1]) >= contours.lengths[:, None]
    noisy = replace(
        evidence,
        onset_frames=evidence.onset_frames.where(real, 7),
        onset_probs=evidence.onset_probs.where(real, torch.nan),
        contours=replace(contours, hz=contours.hz + 300 * after, amplitude=contours.amplitude + after),
    )
    clean, other = (model(each, Viterbi()) for each in (evidence, noisy))
    assert_close((other.mode, other.log_joint(other.mode)), (clean.mode, clean.log_joint(clean.mode)))


def test_a_bad_piece_fails_alone(model, takes):
    sources = [takes[2], Audio(0.1 * torch.randn(9000), 16000), Audio(torch.zeros(9000), 16000)]
    with pytest.raises(InputError, match="source 1: holds only noise"):
        model.observe(sources[:2])
    good, noise, silence = mtlm.transcribe_batch(sources, model, inference=Viterbi())
    assert (len(good.notes), "only noise" in str(noise), "is silent" in str(silence)) == (1, True, True)


@pytest.mark.parametrize("method", [ReversibleJump(), Viterbi()])
def test_draws_are_written_as_scores_and_agree_with_the_marginals(model, evidence, method):
    with torch.inference_mode():
        posterior = model(evidence, method)
        results, draws = model.write(posterior, samples=6), posterior.sample((2, 72))  # each run's draws equally often
        assert posterior.log_joint(draws).isfinite().all()
    assert [len(result.alternatives) for result in results] == [6] * 4
    assert len({tuple(written(other.notes)) for other in results[0].alternatives}) > 1
    assert all(other.notes.confidence.isfinite().all() for other in results[0].alternatives)
    quarters = draws.starts & (draws.values == NOTE_VALUES.index(1))
    assert_close(posterior.marginals[..., NOTE_VALUES.index(1)], quarters.float().mean((0, 1)))
    assert_close(posterior.pitch_marginals[..., 59], (draws.pitches == 59).float().mean((0, 1)))
    assert_close(posterior.marginals.sum(-1), evidence.real.float())
    with pytest.raises(NotImplementedError, match="no normaliser"):
        _ = posterior.log_normaliser


def test_each_piece_gets_its_own_number_of_alternatives(model, takes):
    results = model.write(model(model.observe(takes[:3], alternatives=[4, 1, 3]), QUICK))
    assert [len(result.alternatives) for result in results] == [3, 0, 0]  # One note is one score, in any key.
    log_probs = [each.log_prob for each in (results[0], *results[0].alternatives)]
    assert log_probs == sorted(log_probs, reverse=True)


def test_gradients_reach_the_evidence_and_every_table(evidence):
    model = VoiceTranscriber(bars=None).requires_grad_()
    probs, hz = evidence.onset_probs.clone().requires_grad_(), evidence.contours.hz.clone().requires_grad_()
    posterior = model(replace(evidence, onset_probs=probs, contours=replace(evidence.contours, hz=hz)), QUICK)
    (posterior.log_joint(posterior.sample((4,))).mean(0) - 0.5 * posterior.log_joint(posterior.mode)).sum().backward()
    for tensor in (probs, hz, *model.language.parameters()):
        assert tensor.grad.isfinite().all() and tensor.grad.any()
    assert not probs.grad[~evidence.real].any()


def test_the_gradient_is_right_in_float64(takes):
    model = VoiceTranscriber(bars=None, adapt=False).double()
    evidence = model.observe(takes[1:3])

    def log_joint(logits, degrees):
        model.language._parameters["log_degrees"] = degrees
        return model(replace(evidence, onset_probs=logits.sigmoid()), Viterbi()).log_joint(reading)

    reading = model(evidence, Viterbi()).mode
    inputs = evidence.onset_probs.double().logit(0.1), model.language.log_degrees.clone()
    assert torch.autograd.gradcheck(log_joint, [each.requires_grad_() for each in inputs], fast_mode=True)


def test_agreement_is_counted_up_to_key_and_unit():
    half, one, two = (NOTE_VALUES.index(value) for value in (0.5, 1, 2))
    starts = torch.ones(1, 4, dtype=torch.bool)
    reading = VoiceReading(starts, torch.tensor([[half, half, one, one]]), torch.tensor([[60, 62, 64, 65]]))
    values = torch.tensor([[[one, one, two, two]], [[half, half, one, half]]])
    pitches = torch.tensor([[[61, 63, 65, 66]], [[60, 61, 64, 65]]])
    draws = VoiceReading(starts.expand(2, 1, 4), values, pitches)
    assert agreement(reading, draws, torch.tensor(NOTE_VALUES)).tolist() == [[1, 0.5, 1, 0.5]]


def test_the_language_model_in_the_docs_is_obeyed(evidence):
    page = (Path(__file__).parents[2] / "docs" / "voice.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"## A language model of your own.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    model, allowed = names["model"], torch.tensor([NOTE_VALUES.index(value) for value in (0.5, 1, 2, 4)])
    for method in (QUICK, Viterbi()):
        posterior = model(evidence, method)
        for reading in (posterior.mode, *([posterior.sample((16,))] if posterior.sampled else [])):
            assert torch.isin(reading.values[reading.starts], allowed).all()
    assert model(evidence, Rounding()).mode.starts[:, 0].all()
    assert model.language.log_prob(model.language.sample(20)).isfinite()
