from pathlib import Path

import pytest
import torch

from mtlm.errors import InputError
from mtlm.metrics.notes import frame_scores
from mtlm.music import Audio
from mtlm.systems import Gibbs
from mtlm.systems.multipitch import MaskedNMFTranscriber, MultiplicativeUpdates, ThresholdedNMFTranscriber
from tests.chords.songs import labels, notes_of, song
from tests.devices import simulated_cuda

NOTES = notes_of([(0.2, 1.2, p) for p in (55, 64, 72)] + [(1.2, 2.2, p) for p in (57, 64, 72)])
SYSTEMS = {
    "gibbs": (lambda: MaskedNMFTranscriber("chord_hmm_supervised"), Gibbs(sweeps=5)),
    "multiplicative": (lambda: MaskedNMFTranscriber("chord_hmm_supervised"), MultiplicativeUpdates(2)),
    "threshold": (ThresholdedNMFTranscriber, None),
}


def played(rate=8000, level=0.1):
    time, harmonic = torch.arange(round(2.4 * rate)) / rate, torch.arange(1, 6)[:, None]
    samples = torch.zeros_like(time)
    for note in NOTES:
        partials = torch.sin(2 * torch.pi * 440 * 2 ** ((note.pitch - 69) / 12) * harmonic * time) / harmonic**2
        samples += partials.sum(0) * (time >= note.onset_s) * (time < note.offset_s)
    return Audio(level * samples, rate)


@pytest.mark.parametrize("system", SYSTEMS)
def test_clean_tones_are_found_at_any_level_and_rate_and_silence_has_none(system):
    make, method = SYSTEMS[system]
    model = make()
    scores = [
        frame_scores(model.transcribe(audio, method).notes, NOTES)["frame_f"]
        for audio in (played(), played(22050, 1e-4))
    ]
    assert min(scores) > 0.9 and scores[0] == pytest.approx(scores[1], abs=0.02)
    assert len(model.transcribe(Audio(torch.zeros(4000), 8000), method).notes) == 0


def test_the_untrained_model_stops_early_is_seeded_and_stays_untrained():
    model = MaskedNMFTranscriber(tolerance=10.0)
    first, second = (model.transcribe(played(), Gibbs(chains=2)) for _ in range(2))
    assert list(first.notes) == list(second.notes) and first.diagnostics["sweeps"] == 11
    assert frame_scores(first.notes, NOTES)["frame_f"] > 0.9
    assert first.chords[0].label == first.chords[-1].label == "N"
    assert not model.language.tones.on.any()


@pytest.mark.parametrize("system", ["multiplicative", "threshold"])
def test_a_piece_in_a_batch_is_as_it_is_alone(system):
    make, method = SYSTEMS[system]
    model, sources = make(), [Audio(played().samples[:9100], 8000), played(16000, 30), played()]
    sources += [song()[0]] * (system != "threshold")
    alone = [model.transcribe(source, method) for source in sources]
    for step in (1, -1):
        together = model.write(model(model.observe(sources[::step]), method))[::step]
        assert [(list(r.notes), r.chords) for r in together] == [(list(r.notes), r.chords) for r in alone]
    with pytest.raises(NotImplementedError, match="no draws"):
        model(model.observe(sources[:1]), method).sample()


def test_a_batch_of_chains_gives_its_draws_as_alternatives():
    # With few counts the recording leaves some doubt.
    model, (notes, truth) = MaskedNMFTranscriber("chord_hmm_supervised", counts=30), song()
    with torch.inference_mode():
        evidence = model.observe([played(), Audio(played().samples[:8000], 8000), notes])
        posterior = model(evidence, Gibbs(sweeps=6, chains=2))
        whole, short, given = model.write(posterior, samples=6)
    assert len(whole.alternatives) == 6 and len({tuple(draw.notes) for draw in whole.alternatives}) > 1
    assert all(draw.chords and frame_scores(draw.notes, NOTES)["frame_f"] > 0.9 for draw in whole.alternatives)
    assert all(draw.notes.offset_s.max() <= 1 for draw in short.alternatives) and labels(given.chords) == labels(truth)
    # The second half of the run holds six draws.
    torch.testing.assert_close(posterior.sample((6,)).float().mean(0), posterior.marginals)
    assert not posterior.marginals[1, evidence.lengths[1] :].any()
    with pytest.raises(NotImplementedError, match="normaliser"):
        _ = posterior.log_normaliser


def test_the_chord_model_of_the_manual_plugs_in():
    page = (Path(__file__).parents[2] / "docs" / "masked_nmf.md").read_text()
    scope = {}
    exec(page.split("## A language model of your own")[1].split("```python")[1].split("```")[0], scope)
    for method in (Gibbs(sweeps=3), MultiplicativeUpdates(1)):
        result = scope["model"].transcribe(played(), method)
        assert frame_scores(result.notes, NOTES)["frame_f"] > 0.9 and "A:min" in labels(result.chords)


def test_notes_give_chords_alone():
    notes, truth = song()
    assert labels(MaskedNMFTranscriber("chord_hmm_supervised").transcribe(notes).chords) == labels(truth)


@pytest.mark.parametrize("setting", [{"counts": 0}, {"eta_gain": -1}, {"alpha": -1}, {"language": "chords"}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError):
        MaskedNMFTranscriber(**setting)


@pytest.mark.parametrize("system", ["gibbs", "threshold"])
def test_a_simulated_gpu_is_used_throughout_and_never_waited_for(system):
    make, method = SYSTEMS[system]
    model, audio = make(), played()
    with simulated_cuda() as device:
        notes = model.to(device).transcribe(audio, method).notes
        assert notes.pitch.device == device
        notes = notes.to("cpu")
    assert frame_scores(notes, NOTES)["frame_f"] > 0.9


@pytest.mark.gpu
@pytest.mark.parametrize("system", SYSTEMS)
def test_cuda_agrees_with_the_cpu(system):
    make, method = SYSTEMS[system]
    on_cpu, on_gpu = (make().to(device).transcribe(played(), method).notes.to("cpu") for device in ("cpu", "cuda"))
    assert frame_scores(on_gpu, on_cpu)["frame_f"] > 0.95
