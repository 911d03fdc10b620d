"""Audio files: libsndfile for the formats that it knows, and FFmpeg (PyAV) for a phone's M4A."""

import io
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.files import MAX_SECONDS, MB, AnyPath, check_file, one_line, write_bytes
from mtlm.music import Audio

AUDIO_SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aiff", ".aif", ".aifc", ".caf", ".m4a", ".aac")

MAX_BYTES = 8192 * MB
MAX_SAMPLES = 2**29
MIN_SECONDS = 0.01
MIN_RATE, MAX_RATE = 1000, 768_000

_WRITABLE = {".wav": "WAV", ".flac": "FLAC", ".aiff": "AIFF", ".aif": "AIFF", ".ogg": "OGG", ".mp3": "MP3"}
_BLOCK = 2**16


def read_audio(path: AnyPath) -> Audio:
    """Read a recording at its own rate as float32, with the channels averaged."""
    path = Path(path)
    size = check_file(path, MAX_BYTES)
    with path.open("rb") as file:
        head = file.read(12)
        try:
            _check_chunks(file, head, size)
            file.seek(0)
            is_aac = head[4:8] == b"ftyp" or head[:2] in (b"\xff\xf1", b"\xff\xf9")
            return _checked(
                _read_aac(file, "mov" if head[4:8] == b"ftyp" else "aac") if is_aac else _read_sndfile(path)
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from error


def as_audio(source: AnyPath | Audio | Tensor | np.ndarray, sample_rate: int | None = None) -> Audio:
    """Valid mono audio from a file, an `Audio`, or samples [N] or [channels, N] with their `sample_rate`.

    Floating-point samples keep their device and dtype; integer ones are scaled to a full scale of 1.
    """
    if isinstance(source, str | os.PathLike):
        return read_audio(source)
    if isinstance(source, Audio):
        source, sample_rate = source.samples, source.sample_rate
    if not isinstance(source, Tensor | np.ndarray):
        raise InputError(f"expected audio (a path, an Audio or a tensor), not {type(source).__name__}")
    if sample_rate is None:
        raise InputError("samples need their rate: pass sample_rate")
    samples = source if isinstance(source, Tensor) else torch.from_numpy(source.copy())
    if samples.ndim not in (1, 2) or samples.is_complex() or samples.dtype == torch.bool:
        raise InputError(f"audio must be real samples [N] or [channels, N], not {samples.dtype} {list(samples.shape)}")
    if not samples.is_floating_point():
        limits = torch.iinfo(samples.dtype)
        samples = (samples.float() - limits.min) / ((limits.max - limits.min + 1) / 2) - 1
    if samples.ndim == 2:
        # The shorter axis holds the channels: soundfile puts them last, torchaudio first.
        samples = samples.mean(0 if samples.shape[0] <= samples.shape[1] else 1) if samples.numel() else samples.ravel()
    return _checked(Audio(samples, int(sample_rate)))


def write_audio(audio: Audio, path: AnyPath) -> None:
    """Write WAV, FLAC, AIFF, OGG or MP3, by the suffix. Audio that would clip is scaled down."""
    kind = _WRITABLE.get(Path(path).suffix.lower())
    if kind is None:
        raise InputError(f"{path}: cannot write this kind of audio; choose from {', '.join(_WRITABLE)}")
    samples = audio.samples.detach().float().cpu().numpy()
    samples = samples / np.abs(samples).max(initial=1)
    data = io.BytesIO()
    try:
        with soundfile.SoundFile(data, "w", audio.sample_rate, 1, format=kind) as file:
            for start in range(0, len(samples), _BLOCK):  # The Vorbis encoder overflows its stack on long blocks.
                file.write(samples[start : start + _BLOCK])
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: cannot be written ({error.error_string})") from error
    write_bytes(data.getvalue(), path)


def _check_length(samples: float, rate: int) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"the sample rate of {rate} Hz is outside {MIN_RATE:,} to {MAX_RATE:,} Hz")
    limit = min(MAX_SAMPLES, MAX_SECONDS * rate)
    if samples > limit:
        raise InputError(f"the audio is longer than the limit of {limit // rate // 60} minutes at {rate} Hz")


def _checked(audio: Audio) -> Audio:
    _check_length(len(audio.samples), audio.sample_rate)
    if audio.duration_s < MIN_SECONDS:
        raise InputError(f"the audio is too short: {len(audio.samples)} samples")
    if not audio.samples.is_meta and not audio.samples.isfinite().all():
        raise InputError("the audio holds NaN or infinite samples")
    return audio


def _check_chunks(file: io.BufferedReader, head: bytes, size: int) -> None:
    """Refuse a WAV or AIFF file that ends before its samples do, which libsndfile would shorten in silence."""
    order = {b"RIFF": "<", b"FORM": ">"}.get(head[:4])
    for _ in range(100):
        if order is None or len(chunk := file.read(8)) < 8:
            return
        name, length = struct.unpack(f"{order}4sI", chunk)
        if name in (b"data", b"SSND"):
            # A program that writes to a pipe cannot know the length, and puts a value near 2 or 4 GB.
            unknown = length >= 0xFFFF0000 or 0x7F000000 <= length <= 0x80000000
            if not unknown and file.tell() + length > size + 64:
                raise InputError(f"the file is truncated: it holds {size - file.tell():,} of {length:,} bytes of audio")
            return
        file.seek(length + length % 2, os.SEEK_CUR)


def _join(blocks: Iterable[np.ndarray], rate: int) -> Audio:
    """Mono audio from blocks [channels, n], stopping at the limit whatever length the header gave."""
    mono, length = [np.zeros(0, np.float32)], 0
    for block in blocks:
        length += block.shape[1]
        _check_length(length, rate)
        with np.errstate(all="ignore"):
            mono.append(block.mean(0))
    return Audio(torch.from_numpy(np.concatenate(mono)), rate)


def _read_sndfile(path: Path) -> Audio:
    def blocks(file: soundfile.SoundFile) -> Iterator[np.ndarray]:
        while len(block := file.read(_BLOCK, dtype="float32", always_2d=True)):
            yield block.T

    try:
        with soundfile.SoundFile(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))) as file:
            _check_length(file.frames, file.samplerate)
            return _join(blocks(file), file.samplerate)
    except soundfile.LibsndfileError as error:
        raise InputError(f"is not audio in a known format, or is damaged ({error.error_string.strip('.')})") from error


def _read_aac(file: io.BufferedReader, container_format: str) -> Audio:
    import av

    def blocks() -> Iterator[np.ndarray]:
        resampler = av.AudioResampler(format="fltp", rate=stream.rate)
        for frame in container.decode(stream):
            yield from (block.to_ndarray() for block in resampler.resample(frame))

    try:
        # Naming the format keeps FFmpeg from taking the file for a playlist and opening what it lists.
        with av.open(file, "r", format=container_format, metadata_errors="ignore") as container:
            if not container.streams.audio:
                raise InputError("holds no audio track")
            stream = container.streams.audio[0]
            if stream.codec_context is None:
                raise InputError("the audio track has an unknown codec")
            _check_length((container.duration or 0) / av.time_base * stream.rate, stream.rate)
            return _join(blocks(), stream.rate)
    except InputError:
        raise
    except (av.FFmpegError, OSError, ValueError) as error:
        raise InputError(f"the file is truncated or damaged ({getattr(error, 'strerror', one_line(error))})") from error
