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
