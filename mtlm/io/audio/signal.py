"""Audio from files and tensors, and back to files."""

import io
import math
import os
import warnings
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.audio.channels import Channels
from mtlm.io.audio.decode import BLOCK, check_length, decode_audio, full_scale
from mtlm.io.files import MB, AnyPath, check_file, write_bytes
from mtlm.music import Audio

VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".mkv", ".avi", ".3gp", ".3g2"),
    *(".wmv", ".flv", ".ogv", ".mpg", ".mpeg", ".mts", ".m2ts", ".ts"),
)
AUDIO_SUFFIXES = (
    *(".wav", ".wave", ".bwf", ".rf64", ".w64", ".aiff", ".aif", ".aifc", ".caf", ".au", ".flac", ".wv"),
    *(".mp3", ".mp2", ".ogg", ".oga", ".opus", ".m4a", ".m4b", ".aac"),
    *(".webm", ".weba", ".mka", ".wma", ".amr", ".ac3"),
    *VIDEO_SUFFIXES,
)
"""The suffixes of recordings, videos included, in lower case."""

MAX_BYTES = 8192 * MB
MIN_SECONDS = 0.01

_ALIKE = 0.8  # Rows that correlate so well are one recording; set by hand.
_MAX_CHANNELS = 1024
_WRITABLE = {".wav": "WAV", ".flac": "FLAC", ".aiff": "AIFF", ".aif": "AIFF", ".ogg": "OGG", ".mp3": "MP3"}


def read_audio(path: AnyPath, *, longest_s: float = math.inf) -> Audio:
    """Read a recording, or a video's sound track, as float32 samples [N] at its own rate.

    The channels are averaged, after inverting any that would cancel another. A file that lasts over `longest_s`
    is refused before the rest of it is decoded.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_audio(Audio(torch.zeros(4000), 8000), f"{folder}/take.flac")
        ...     read_audio(f"{folder}/take.flac").duration_s
        0.5
    """
    path = Path(path)
    check_file(path, MAX_BYTES)
    try:
        return _checked(decode_audio(path, longest_s))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error


def as_audio(source: AnyPath | Audio | Tensor | np.ndarray, sample_rate: int | None = None) -> Audio:
    """Valid mono audio from a file, an `Audio`, or samples [N] or [channels, N] with their `sample_rate`.

    Floating-point samples keep their device and dtype; integer ones are scaled to a full scale of 1. Rows that
    do not sound alike may be a batch of clips: two are mixed as stereo with a warning, and more are refused.

    Example:
        >>> left = torch.arange(8000.0).sin()
        >>> as_audio(torch.stack([left, -left]), 8000).samples.equal(left)
        True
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
        samples = _mono(samples if samples.shape[0] <= samples.shape[1] else samples.T)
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


def without_doubles(files: list[Path]) -> list[Path]:
    """`files` without each video that has an audio file of its name beside it, which is taken for its sound track."""
    videos = {file for file in files if file.suffix.lower() in VIDEO_SUFFIXES}
    audio_names = {file.with_suffix("") for file in files if file not in videos}
    return [file for file in files if file not in videos or file.with_suffix("") not in audio_names]


def _mono(samples: Tensor) -> Tensor:
    """[channels, N] mixed down to [N], unless the rows are different clips."""
    count = len(samples)
    if count < 2 or samples.is_meta:
        return samples.mean(0) if count else samples.ravel()

    channels = Channels(min(count, _MAX_CHANNELS))
    for block in samples.detach()[:_MAX_CHANNELS].split(BLOCK, 1):
        channels.add(block.float().cpu().numpy())
    if count > _MAX_CHANNELS or channels.likeness() < _ALIKE:
        advice = "for a batch of clips use mtlm.transcribe_batch, and for one recording pass the mean of its channels"
        if count > 2:
            raise InputError(f"the {count} rows of the audio do not sound like channels of one recording; {advice}")
        warnings.warn(f"two rows that sound different are mixed as stereo channels; {advice}", stacklevel=3)

    signs = samples.new_tensor(channels.signs().tolist())  # [channels]
    return (samples * signs[:, None]).mean(0)


def _checked(audio: Audio) -> Audio:
    """`audio`, if its rate and length are within the limits and its samples are finite."""
    check_length(len(audio.samples), audio.sample_rate)
    if audio.duration_s < MIN_SECONDS:
        raise InputError(f"the audio is too short: {len(audio.samples)} samples")
    if not audio.samples.is_meta and not torch.stack(audio.samples.detach().aminmax()).isfinite().all():
        raise InputError("the audio holds NaN or infinite samples")
    return audio
