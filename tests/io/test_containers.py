"""Audio as recorders, taggers, streams and cameras leave it."""

import struct
import subprocess
import sys

import av
import numpy as np
import pytest

from mtlm.datasets.folder import companion, find_sources
from mtlm.errors import InputError
from mtlm.io import AUDIO_SUFFIXES, read_audio
from mtlm.io.library import read_library
from tests.io.test_audio import encode, save, tone

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

JUNK = np.random.default_rng(0).bytes(30_000)
# The mark before each format's length of the samples, how far after it that lies, and its struct format
FIELDS = {
    ".wav": (b"data", 4, "<I"),
    ".rf64": (b"ds64", 16, "<Q"),
    ".w64": (b"data", 16, "<Q"),
    ".aiff": (b"SSND", 4, ">I"),
    ".caf": (b"data", 4, ">Q"),
    ".au": (b".snd", 8, ">I"),
    ".flac": (b"fLaC", 22, ">I"),
}


def tag(size, content=b"", footer=False):
    head = bytes([4, 0, 0x10 * footer, *(size >> shift & 0x7F for shift in (21, 14, 7, 0))])
    return b"ID3" + head + content.ljust(size, b"\0")[:size] + (b"3DI" + head) * footer


def film(path, codecs=("mp2",), starts=(0,)):
    """A video whose sound tracks have 0.48 s of a tone from each of `starts`, in seconds."""
    with av.open(str(path), "w") as container:
        picture = container.add_stream("mpeg4", rate=25, width=16, height=16)
        sounds = [container.add_stream(codec, rate=48000, layout="mono") for codec in codecs]
        for _ in range(12):
            container.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), format="rgb24")))
        container.mux(picture.encode(None))
        for sound in sounds:
            for start in starts:
                frame = av.AudioFrame.from_ndarray(tone(48000, 0.48)[None], format="fltp", layout="mono")
                frame.sample_rate, frame.pts = 48000, 48000 * start
                container.mux(sound.encode(frame))
            container.mux(sound.encode(None))
    return path


def with_length(file, suffix, change):
    data = bytearray(save(file("", suffix), tone(8000, 2), 8000).read_bytes())
    mark, offset, kind = FIELDS[suffix]
    at = data.index(mark) + offset
    struct.pack_into(kind, data, at, change(*struct.unpack_from(kind, data, at)) % 256 ** struct.calcsize(kind))
    if suffix in (".wav", ".aiff"):
        data[4:8] = bytes(4)
    return file(bytes(data), suffix)


def is_tone(audio):
    return len(audio.samples) == 16000 and np.abs(audio.samples.numpy() - tone(8000, 2)).max() < 1e-4


@pytest.mark.parametrize("suffix", FIELDS)
def test_a_length_that_was_never_filled_in(file, suffix):
    for length in (0,) if suffix == ".flac" else (0, -1):
        assert is_tone(read_audio(with_length(file, suffix, lambda _, length=length: length)))


@pytest.mark.parametrize("suffix", FIELDS)
def test_a_length_that_was_last_updated_halfway(file, suffix):
    path = with_length(file, suffix, lambda length: length // 8 * 4)
    if suffix == ".flac":
        assert is_tone(read_audio(path))
    else:
        with pytest.warns(UserWarning, match="past the length in its header"):
            assert is_tone(read_audio(path))


@pytest.mark.parametrize("suffix", [".rf64", ".w64", ".caf", ".au"])
def test_a_length_that_the_file_falls_short_of(file, suffix):
    with pytest.raises(InputError, match="truncated"):
        read_audio(with_length(file, suffix, lambda length: 2 * length))


def test_what_surrounds_the_samples_of_a_wav_file_is_not_played(file):
    wav, listed = save(file("", ".wav"), tone(8000, 2), 8000).read_bytes(), b"LIST\xc8\0\0\0" + JUNK[:200]
    unfinished = with_length(file, ".wav", lambda _: 0).read_bytes()
    broadcast = b"BW64" + save(file("", ".rf64"), tone(8000, 2), 8000).read_bytes()[4:]
    for data in (
        wav + listed,
        wav + b"TAG" + JUNK[:125],
        wav + bytes(999),
        tag(99) + wav,
        unfinished + listed,
        broadcast,
    ):
        assert is_tone(read_audio(file(data, ".wav")))


@pytest.fixture(scope="module", params=[".mp3", "headless.mp3", ".aac"])
def stream(request, tmp_path_factory):
    """The bytes of a variable-rate stream that starts loud, so that its first frames belie its length."""
    path = tmp_path_factory.mktemp("stream") / f"take{request.param}"
    samples = np.concatenate([np.random.default_rng(0).uniform(-0.5, 0.5, 9000).astype(np.float32), tone(44100, 1)])
    if request.param == ".aac":
        return encode(path, samples, 44100).read_bytes()
    data = save(path, samples, 44100).read_bytes()
    return data[data.index(data[:2], 200) :] if "headless" in request.param else data


def test_tags_and_junk_around_a_stream_change_nothing(file, stream):
    clean = read_audio(file(stream, ".mp3"))
    assert clean.duration_s == pytest.approx(1.23, abs=0.04)
    ape = b"APETAGEX\xd0\7\0\0" + JUNK + b"APETAGEX\xd0\7\0\0" + bytes(20)
    lyrics = b"LYRICSBEGININD00002" + b"la " * 900 + b"002719LYRICS200"
    starts = [tag(256) + tag(4000), tag(30_000, JUNK) + bytes(700) + tag(9, footer=True), tag(3000, stream), JUNK[:777]]
    ends = [b"TAG" + b"\xff" * 125, ape + lyrics + b"TAG" + bytes(125), tag(900, JUNK), JUNK, bytes(5000), stream[:50]]
    for data in [start + stream for start in starts] + [stream + end for end in ends]:
        assert read_audio(file(data, ".mp3")).samples.equal(clean.samples)


def test_streams_that_were_joined_or_cut_are_read_whole(file, stream):
    joined = tag(99) + stream + b"TAG" + bytes(125) + tag(2000, JUNK) + stream
    assert read_audio(file(joined, ".mp3")).duration_s == pytest.approx(2.46, abs=0.1)
    assert read_audio(file(stream[500:-30], ".mp3")).duration_s == pytest.approx(1.18, abs=0.08)


def test_damage_amid_a_stream_is_not_passed_over_in_silence(file, stream):
    middle = len(stream) // 2
    for data in (stream[:middle] + bytes(700) + stream[middle + 700 :], stream + 3 * JUNK):
        with pytest.warns(UserWarning, match="damaged"):
            read_audio(file(data, ".mp3"))


@pytest.mark.parametrize("suffix", [".ogg", ".flac"])
def test_chained_files_are_read_whole(file, suffix):
    data = save(file("", suffix), tone(8000, 2), 8000).read_bytes()
    assert read_audio(file(tag(50) + tag(60) + data + data, suffix)).duration_s == 4


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [(".MP4", "aac"), (".m4v", "aac"), (".Mov", "pcm_s24le"), (".mkv", "flac"), (".avi", "mp2"), (".MTS", "ac3")],
)
def test_the_sound_track_of_a_video(file, suffix, codec):
    audio = read_audio(film(file("", suffix), [codec]))
    assert suffix.lower() in AUDIO_SUFFIXES and audio.duration_s == pytest.approx(0.5, abs=0.04)
    assert np.abs(np.fft.rfft(audio.samples.numpy(), 48000)).argmax() == 440


@pytest.mark.parametrize(("suffix", "codec"), [(".m4a", "aac"), (".mkv", "flac"), (".mov", "pcm_s16le")])
def test_eight_channels_are_mixed_down(file, suffix, codec):
    """PyAV before 18.1.1 kills the process on 7.1 audio that has a plane for each channel, as AAC does."""
    with av.open(str(path := file("", suffix)), "w") as container:
        sound = container.add_stream(codec, rate=48000, layout="7.1")
        frame = av.AudioFrame.from_ndarray(np.tile(tone(48000), (8, 1)), format="fltp", layout="7.1")
        frame.sample_rate, frame.pts = 48000, 0
        container.mux(sound.encode(frame) + sound.encode(None))
    samples = read_audio(path).samples.numpy()
    assert np.abs(samples[2000:10000] - tone(48000)[2000:10000]).max() < 0.1


def test_wav_and_flac_are_read_without_pyav(file):
    paths = [with_length(file, ".wav", lambda _: 0), save(file("", ".flac"), tone(8000, 2), 8000)]
    code = (
        "import sys; sys.modules['av'] = None; from mtlm.io import read_audio;"
        "print(*(read_audio(path).duration_s for path in sys.argv[1:]))"
    )
    done = subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True)
    assert done.stdout.split() == ["2.0", "2.0"], done.stderr


def test_a_video_with_no_sound_or_with_two_tracks_says_so(file):
    with pytest.raises(InputError, match="no sound track"):
        read_audio(film(file("", ".mp4"), []))
    with pytest.warns(UserWarning, match="2 sound tracks"):
        read_audio(film(file("", ".mkv"), ["flac", "mp2"]))


def test_notes_after_a_drop_out_keep_their_times(file):
    with pytest.warns(UserWarning, match="missing, first at 0.5 s"):
        audio = read_audio(film(file("", ".mkv"), ["pcm_f32le"], starts=(0, 2)))
    assert np.array_equal(audio.samples[96000:], tone(48000, 0.48)) and not audio.samples[24000:96000].any()


@pytest.mark.parametrize("suffix", [".mkv", ".avi"])
def test_a_truncated_video_is_refused(file, suffix):
    data = film(file("", suffix), ["pcm_f32le"], starts=(0, 1)).read_bytes()
    with pytest.raises(InputError, match="truncated"):
        read_audio(file(data[: len(data) * 2 // 3], suffix))


def test_folders_give_their_videos_unless_the_sound_lies_beside_them(tmp_path):
    for name in ("C4.MOV", "D4.mp4"):
        film(tmp_path / name, ["aac"])
    save(tmp_path / "D4.wav", tone(48000), 48000)
    (tmp_path / "aria.PitchTier").touch()
    (tmp_path / "aria.beats.TXT").touch()
    assert [file.name for file in find_sources(tmp_path, "voice")] == ["C4.MOV", "D4.wav"]
    assert [file.name for file in find_sources(tmp_path, "singing")] == ["C4.MOV", "D4.wav", "aria.PitchTier"]
    assert companion(tmp_path / "aria.F0.CSV", "beats").samefile(tmp_path / "aria.beats.TXT")
    assert [sound.pitch for sound in read_library(tmp_path).sounds] == [60, 62]
