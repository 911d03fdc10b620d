import struct

import av
import numpy as np
import pytest
import soundfile
import torch

from mtlm.errors import InputError
from mtlm.io import as_audio, read_audio, write_audio
from mtlm.music import Audio

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def tone(rate, seconds=0.25):
    return (0.5 * np.sin(2 * np.pi * 440 * np.arange(int(rate * seconds)) / rate)).astype(np.float32)


def save(path, samples, rate, **options):
    soundfile.write(path, samples, rate, **options)
    return path


def encode(path, samples, rate, codec="aac", **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=rate, layout="stereo")
        frame = av.AudioFrame.from_ndarray(np.stack([samples, samples]), format="fltp", layout="stereo")
        frame.sample_rate, frame.pts = rate, 0
        container.mux(stream.encode(frame) + stream.encode(None))
    return path


@pytest.mark.parametrize(
    ("kind", "subtype", "rate", "channels", "error"),
    [
        ("WAV", "PCM_U8", 8000, 1, 0.01),
        ("WAV", "PCM_16", 44100, 2, 1e-4),
        ("WAV", "PCM_24", 192000, 1, 1e-6),
        ("WAV", "PCM_32", 96000, 3, 1e-6),
        ("WAV", "FLOAT", 48000, 2, 1e-6),
        ("WAV", "DOUBLE", 22050, 1, 1e-6),
        ("WAVEX", "PCM_24", 48000, 6, 1e-6),
        ("RF64", "PCM_16", 48000, 2, 1e-4),
        ("FLAC", "PCM_24", 88200, 8, 1e-6),
        ("AIFF", "PCM_16", 44100, 2, 1e-4),
        ("OGG", "VORBIS", 44100, 2, 0.08),
        ("OGG", "OPUS", 48000, 1, 0.15),
        ("MP3", "MPEG_LAYER_III", 44100, 2, 0.08),
    ],
)
def test_each_format_gives_the_same_samples_whatever_its_name(file, kind, subtype, rate, channels, error):
    samples = np.tile(tone(rate)[:, None], channels)
    audio = read_audio(save(file("", ".wav"), samples, rate, format=kind, subtype=subtype))
    assert audio.sample_rate == rate and audio.samples.dtype == torch.float32
    assert np.abs(audio.samples.numpy() - tone(rate)).max() < error


@pytest.mark.parametrize(("suffix", "codec"), [(".m4a", "aac"), (".m4a", "alac"), (".webm", "libopus")])
def test_what_phones_and_browsers_record(file, suffix, codec):
    audio = read_audio(encode(file("", suffix), tone(48000), 48000, codec))
    assert audio.sample_rate == 48000 and audio.duration_s == pytest.approx(0.25, abs=0.03)
    assert np.abs(audio.samples.numpy()[2000:10000] - tone(48000)[2000:10000]).max() < 0.1


def test_files_written_to_a_pipe_do_not_know_their_length(file):
    wav = bytearray(save(file("", ".wav"), tone(8000), 8000).read_bytes())
    wav[4:8] = wav[40:44] = b"\xff" * 4
    flac = bytearray(save(file("", ".flac"), tone(8000), 8000).read_bytes())
    flac[22:26] = bytes(4)
    for data in (wav, flac):
        assert np.abs(read_audio(file(bytes(data), ".wav")).samples.numpy() - tone(8000)).max() < 1e-4


@pytest.mark.parametrize("suffix", [".wav", ".aiff", ".flac", ".ogg", ".mp3", ".m4a", ".faststart.m4a"])
def test_a_truncated_file_is_refused_without_noise(file, suffix, capfd):
    path, samples = file("", suffix), np.random.default_rng(0).uniform(-0.5, 0.5, 88200).astype(np.float32)
    if suffix.endswith(".m4a"):
        encode(path, samples, 44100, **({"movflags": "faststart"} if "fast" in suffix else {}))
    else:
        save(path, samples, 44100)
    with pytest.raises(InputError, match="truncated"):
        read_audio(file(path.read_bytes()[: path.stat().st_size * 2 // 3], suffix))
    assert capfd.readouterr().err == ""


def test_a_small_file_that_claims_days_is_refused(file):
    flac = bytearray(save(file("", ".flac"), tone(8000), 8000).read_bytes())
    flac[22:26] = b"\xff" * 4
    with pytest.raises(InputError, match="longer than the limit of 240 minutes"):
        read_audio(file(bytes(flac), ".flac"))
    wav = bytearray(save(file("", ".wav"), tone(8000), 8000).read_bytes())
    wav[24:28] = struct.pack("<I", 1)
    with pytest.raises(InputError, match="sample rate of 1 Hz"):
        read_audio(file(bytes(wav), ".wav"))


@pytest.mark.parametrize(("samples", "cause"), [(np.zeros(7), "too short"), (np.full(800, np.nan), "NaN")])
def test_useless_samples_are_refused(file, samples, cause):
    with pytest.raises(InputError, match=cause):
        read_audio(save(file("", ".wav"), samples, 8000, subtype="FLOAT"))
    with pytest.raises(InputError, match=cause):
        as_audio(torch.tensor(samples), 8000)


def test_other_files_are_refused(file, tmp_path):
    for path, cause in (
        (file("time,f0\n" * 99, ".mp3"), "not audio"),
        (tmp_path, "folder"),
        (tmp_path / "x", "no such"),
    ):
        with pytest.raises(InputError, match=cause):
            read_audio(path)


def test_tensors_become_mono_at_full_scale():
    mono = torch.from_numpy(tone(8000))
    stereo = torch.stack([2 * mono, 0 * mono])
    for source in (mono, stereo, stereo.T.numpy(), (mono * 32768).short(), Audio(stereo, 8000)):
        assert torch.allclose(as_audio(source, 8000).samples, mono, atol=1e-4)
    with pytest.raises(InputError, match="sample_rate"):
        as_audio(mono)


@pytest.mark.parametrize("gains", [(1, -1), (1, -0.9), (-0.8, 1), (1, 1, -1, -1), (0, 1, 0, -1, 0, 0), (1, -0.5, -0.5)])
def test_channels_that_would_cancel_are_inverted(file, gains):
    samples = np.outer(tone(8000), gains) + 0.01
    for audio in (read_audio(save(file("", ".wav"), samples, 8000)), as_audio(torch.tensor(samples.T), 8000)):
        assert float(audio.samples.std()) == pytest.approx(np.abs(gains).mean() * tone(8000).std(), rel=0.01)


def test_two_cancelling_pairs_are_both_heard_and_wide_stereo_is_plainly_averaged(file):
    one, other = np.random.default_rng(0).normal(0, 0.1, (2, 2000))
    for channels, mean in (
        ([one, other, -one, -other], (one + other) / 2),
        ([one, other - one / 2], one / 4 + other / 2),
    ):
        assert np.allclose(read_audio(save(file("", ".wav"), np.transpose(channels), 8000)).samples, mean, atol=1e-4)


def test_different_clips_are_never_mixed_in_silence():
    clips = torch.randn(3, 800, requires_grad=True)
    with pytest.raises(InputError, match=r"channels.*mtlm\.transcribe_batch"):
        as_audio(clips, 8000)
    with pytest.warns(UserWarning, match=r"stereo channels.*mtlm\.transcribe_batch"):
        mixed = as_audio(clips[:2], 8000).samples
    assert mixed.equal(clips[:2].mean(0)) and mixed.requires_grad


def test_loud_audio_is_scaled_down_and_not_clipped(file):
    write_audio(Audio(torch.from_numpy(8 * tone(8000)), 8000), path := file("", ".flac"))
    assert np.abs(read_audio(path).samples.numpy() - 2 * tone(8000)).max() < 1e-3


@pytest.mark.parametrize("offset", [0, 100])
def test_long_silence_is_refused_before_the_rest_is_decoded(tmp_path, offset):
    path = tmp_path / "hours.flac"
    soundfile.write(path, np.full(3600 * 1000, offset, np.int16), 1000)
    with pytest.raises(InputError, match=r"hours\.flac: is silent for its first 10\.\d minutes"):
        read_audio(path)


def test_a_long_pause_after_a_sound_is_read_unless_the_caller_sets_a_limit(tmp_path):
    path = tmp_path / "pause.flac"
    soundfile.write(path, np.r_[0.5, np.zeros(900 * 1000 - 1)], 1000)
    assert read_audio(path, longest_s=900).duration_s == 900
    with pytest.raises(InputError, match=r"pause\.flac: the audio is longer than the limit of 2 minutes"):
        read_audio(path, longest_s=120)
