import pickle
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from mtlm.datasets.sequencer import DrumLoops, Mixes
from mtlm.errors import InputError
from mtlm.features.audio import resample
from mtlm.io import write_audio
from mtlm.metrics.notes import note_scores
from mtlm.music import Audio, Notes
from mtlm.observation.sequencer import Library, Sound, play
from mtlm.systems.sequencer import PosteriorMode, Pursuit, SequencerTranscriber, dictionary_cache, mode, residual
from tests.sequencer.mixes import RATE, noisy, recording, small_library, tune


@pytest.fixture(scope="module")
def library():
    return small_library()


@pytest.fixture(scope="module")
def model():
    return SequencerTranscriber()


def note_f(result, reference):
    return note_scores(result.notes, reference)["note_f"]


@pytest.mark.parametrize("level", [1e-5, 300])
def test_starts_lengths_and_volumes_come_back_at_any_level(model, library, level):
    mix, true = recording(), tune()
    result = model.transcribe(mix.samples * level, library=library, sample_rate=RATE)
    assert result.notes.pitch.tolist() == true.pitch.tolist() and result.notes.sound is None
    assert_close(result.notes.onset_s, true.onset_s, atol=0.005, rtol=0)
    assert_close(result.notes.offset_s, true.offset_s, atol=0.02, rtol=0)
    assert_close(result.notes.velocity, true.velocity, atol=4, rtol=0)
    again = model.resynthesise(result, library).samples / level
    assert (again - mix.samples).std() < 0.2 * mix.samples.std()


def test_the_posterior_mode_alone_finds_most_notes(model, library):
    assert note_f(model.transcribe(recording(), PosteriorMode(), library=library), tune()) > 0.75
    activations = model.activations(recording(), library)
    assert activations.min() == 0 and activations.max() == 1 and len(activations) == 44


def test_another_instrument_is_read_from_the_spectrogram(model, library):
    # The same partials with other phases: right in magnitude, wrong as waveforms.
    def scrambled(samples):
        spectrum = torch.fft.rfft(samples, 2 * RATE)
        turn = torch.rand(len(spectrum) // 130 + 1).repeat_interleave(130)[: len(spectrum)]
        return torch.fft.irfft(spectrum * torch.exp(2j * torch.pi * turn))[: len(samples)] * torch.linspace(1, 0, RATE)

    other = Library((sound._replace(samples=scrambled(sound.samples)) for sound in library.sounds), RATE)
    result = model.transcribe(noisy(play(tune(), other)), library=library)
    assert not result.diagnostics["waveform_fit"] and note_f(result, tune()) > 0.7


def test_notes_cross_the_edges_of_blocks(model, library, monkeypatch):
    monkeypatch.setattr(mode, "_BLOCK", 15)
    monkeypatch.setattr(residual, "_SCAN_CELLS", 56)
    monkeypatch.setattr(residual, "_CALL_ROWS", 100)
    assert note_f(model.transcribe(recording(), library=library), tune()) == 1


def test_a_drum_loop_keeps_its_names(model):
    piece = DrumLoops().load("loop")
    result = model.transcribe(replace(piece.source, samples=piece.source.samples[: 3 * 44100]), **piece.options)
    true = piece.reference.notes
    assert {"kick", "hat"} <= set(result.notes.sound) and note_f(result, true[true.onset_s < 3]) > 0.97


def test_a_sample_with_several_hits_in_it_is_one_event(model):
    time = torch.arange(RATE) / RATE
    library = Library([Sound(torch.randn(RATE) * torch.exp(-30 * (time % 0.25)), name="roll")], RATE)
    onset_s = torch.tensor([0.3, 1.7], dtype=torch.float64)
    true = Notes(onset_s, onset_s + 1, torch.tensor([-1, -1]), sound=("roll", "roll"))
    assert note_f(model.transcribe(noisy(play(true, library)), library=library), true) == 1


@pytest.mark.parametrize("make", [torch.zeros, torch.ones, torch.randn, lambda count: torch.randn(300)])
def test_silence_and_noise_hold_no_notes(model, library, make):
    result = model.transcribe(Audio(make(RATE), RATE), library=library)
    assert len(result.notes) == 0 and not model.resynthesise(result, library).samples.any()
    assert "no event was found" in result.remarks[0]


def test_mixed_files_work_together_and_are_read_once(model, library, tmp_path, monkeypatch):
    names = ("48.flac", "G3.wav", "piano_C4.aiff", "E4.mp3", "72.ogg")
    for sound, name, rate in zip(library.sounds, names, (22050, 8000, 96000, 44100, 16000), strict=True):
        samples = torch.cat([torch.zeros(sound.pitch * 40), sound.samples[: RATE - sound.pitch * 50]])
        write_audio(resample(Audio(samples, RATE), rate), tmp_path / name)
    reads, read = [], dictionary_cache.read_library
    monkeypatch.setattr(dictionary_cache, "read_library", lambda folder: reads.append(folder) or read(folder))
    result = model.transcribe(resample(recording(), 48000), library=tmp_path)
    assert note_f(result, tune()) == 1 and result.diagnostics["waveform_fit"]
    assert model.resynthesise(result, str(tmp_path)).sample_rate == 48000 and len(reads) == 1
    (tmp_path / "72.ogg").unlink()
    assert 72 not in model.transcribe(recording(), PosteriorMode(), library=tmp_path).notes.pitch


@pytest.mark.parametrize("method", [PosteriorMode(), Pursuit(rounds=2)])
def test_a_piece_in_a_batch_is_as_it_is_alone(model, library, method, monkeypatch):
    monkeypatch.setattr(mode, "_BLOCK", 25)
    monkeypatch.setattr(residual, "_CALL_ROWS", 500)
    mix, drums = recording(), DrumLoops().load("loop")
    sources = [
        mix,
        Audio(50 * mix.samples[:20000], RATE),
        Audio(-mix.samples[:30000], RATE),
        Audio(torch.zeros(900), 8000),
    ]
    sources.append(Audio(drums.source.samples[:40000], 44100))
    libraries = [library] * 4 + [drums.options["library"]]
    alone = [model.transcribe(source, method, library=own) for source, own in zip(sources, libraries, strict=True)]
    assert [len(result.notes) > 0 for result in alone] == [True, True, True, False, True]
    for order in ([0, 4, 1, 2, 3], [3, 1, 0]):
        with torch.inference_mode():
            evidence = model.observe([sources[i] for i in order], library=[libraries[i] for i in order])
            results = model.write(model(evidence, method))
        assert len(set(evidence.dictionaries)) == 1 + (4 in order)
        for index, result in zip(order, results, strict=True):
            found, expected = (each.notes.columns() for each in (result, alone[index]))
            assert found.pop("sound", None) == expected.pop("sound", None)
            assert_close(found, expected, atol=1e-4, rtol=0)
            assert result.diagnostics == pytest.approx(alone[index].diagnostics, rel=1e-4)


def test_the_posterior_says_that_it_has_a_mode_only(model, library):
    posterior = model(model.observe([recording()], library=library), PosteriorMode(iterations=3))
    for ask in (posterior.sample, lambda: posterior.marginals, lambda: posterior.log_normaliser):
        with pytest.raises(NotImplementedError, match="mode only"):
            ask()
    with pytest.raises(InputError, match="no option alternatives"):
        model.transcribe(recording(), library=library, alternatives=2)
    assert len(pickle.loads(pickle.dumps(model)).write(posterior)[0].notes) == posterior.mode.counts[0]


def test_the_library_is_required(model):
    with pytest.raises(InputError, match="library"):
        model.transcribe(recording())


def test_a_real_piece_from_real_piano_notes(real_data):
    corpus = Mixes(real_data("piano"), real_data("library") / "piano", seconds=4)
    piece = corpus.load(corpus.names()[4])
    assert note_f(SequencerTranscriber().transcribe(piece.source, **piece.options), piece.reference.notes) >= 0.95


@pytest.mark.parametrize("rate", [8000, 16000])
def test_noise_like_sounds_at_a_low_rate_are_told_apart(model, rate):
    decay = torch.linspace(0, -4, rate // 4).exp()
    sounds = [Sound(0.1 * torch.randn(len(decay)) * decay, name=name) for name in "abcd"]
    samples = torch.cat([part for sound in sounds for part in (torch.zeros(rate // 4 + 37), sound.samples)])
    result = model.transcribe(Audio(samples, rate), library=Library(sounds, rate))
    assert result.notes.sound == ("a", "b", "c", "d")
    assert result.remarks == ()
