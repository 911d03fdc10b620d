"""Audio from files and tensors, and back to files."""

import io
import os
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.audio_decode import BLOCK, check_length, decode_audio, full_scale
from mtlm.io.files import MB, AnyPath, check_file, write_bytes
from mtlm.music import Audio

AUDIO_SUFFIXES = (
    ".wav",
    ".flac",
    ".mp3",
    ".ogg",
    ".oga",
    ".opus",
    ".aiff",
    ".aif",
    ".aifc",
    ".caf",
    ".m4a",
    ".aac",
    ".webm",
)

MAX_BYTES = 8192 * MB
MIN_SECONDS = 0.01

_WRITABLE = {".wav": "WAV", ".flac": "FLAC", ".aiff": "AIFF", ".aif": "AIFF", ".ogg": "OGG", ".mp3": "MP3"}


def read_audio(path: AnyPath) -> Audio:
    """Read a recording at its own rate as float32, with the channels averaged."""
    path = Path(path)
    check_file(path, MAX_BYTES)
    try:
        return _checked(decode_audio(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def as_audio(source: AnyPath | Audio | Tensor | np.ndarray, sample_rate: int | None = None) -> Audio:
    """Valid mono audio from a file, an `Audio`, or samples [N] or [channels, N] with their `sample_rate`.

    Floating-point samples keep their device and dtype; integer ones are scaled to a full scale of 1.
    """
    if isinstance(source, str | os.PathLike):
        return read_audio(source)
    if isinstance(source, Audio):
        return as_audio(source.samples, source.sample_rate)
    if not isinstance(source, Tensor | np.ndarray):
        raise InputError(f"expected audio (a path, an Audio or a tensor), not {type(source).__name__}")
    if sample_rate is None:
        raise InputError("samples need their rate: pass sample_rate")
    samples = source if isinstance(source, Tensor) else torch.from_numpy(source.copy())
    if samples.ndim not in (1, 2) or samples.is_complex() or samples.dtype == torch.bool:
        raise InputError(f"audio must be real samples [N] or [channels, N], not {samples.dtype} {list(samples.shape)}")
    if not samples.is_floating_point():
        samples = torch.from_numpy(full_scale(samples.cpu().numpy())).to(samples.device)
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
            for start in range(0, len(samples), BLOCK):  # The Vorbis encoder overflows its stack on long blocks.
                file.write(samples[start : start + BLOCK])
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: cannot be written ({error.error_string})") from error
    write_bytes(data.getvalue(), path)


def _checked(audio: Audio) -> Audio:
    check_length(len(audio.samples), audio.sample_rate)
    if audio.duration_s < MIN_SECONDS:
        raise InputError(f"the audio is too short: {len(audio.samples)} samples")
    if not audio.samples.is_meta and not audio.samples.isfinite().all():
        raise InputError("the audio holds NaN or infinite samples")
    return audio
