"""Decoding audio files: libsndfile for plain samples, FLAC and Ogg, and FFmpeg for the rest.

A decoder yields blocks of samples, raises `InputError` for a file that it cannot read, and adds to the set `remarks`
each fault that it could read past. Those become warnings.
"""

import io
import math
import mmap
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch

from mtlm.errors import InputError
from mtlm.io.audio.channels import Channels
from mtlm.io.audio.chunks import Chunked, mend_lengths
from mtlm.io.audio.ffmpeg import ffmpeg_blocks, ffmpeg_format
from mtlm.io.audio.frames import after_tags, mpeg_frames, ogg_links
from mtlm.io.files import MAX_SECONDS, warn
from mtlm.music import Audio

MAX_SAMPLES = 2**29
MIN_RATE = 1000  # Hz
MAX_RATE = 768_000
BLOCK = 2**16  # samples

# Hours of digital silence fit in a tiny file, and would take gigabytes. So much of it at the start is refused.
_MAX_SILENT_S = 600
_MAX_SILENT_SAMPLES = 2**26

_FLAC_START = re.compile(rb"fLaC[\0\x80]\0\0\x22")  # It recurs where files were joined.

_Blocks = Iterator[tuple[np.ndarray, int]]
"""Samples [channels, n], each block with its rate."""


class _NotOpened(InputError):
    """libsndfile does not know the format or the codec."""


def decode_audio(path: Path, longest_s: float = math.inf) -> Audio:
    """Mono float32 audio of at most `longest_s`. The content, not the suffix, decides the format."""
    remarks: set[str] = set()
    audio, signs = _mix(_blocks(path, remarks), {}, longest_s)
    # Decoding again in this rare case saves holding all the channels in every other.
    if any((channel_signs < 0).any() for channel_signs in signs.values()):
        del audio
        audio, _ = _mix(_blocks(path, remarks), signs, longest_s)
    for remark in sorted(remarks):
        warn(path, remark)
    return audio


def check_length(samples: float, rate: int, longest_s: float = math.inf) -> None:
    """Refuse a sample rate, in Hz, or a number of samples that is past the limits."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"the sample rate of {rate} Hz is outside {MIN_RATE:,} to {MAX_RATE:,} Hz")
    limit = int(min(MAX_SAMPLES, MAX_SECONDS * rate, longest_s * rate))
    if samples > limit:
        raise InputError(f"the audio is longer than the limit of {limit // rate // 60} minutes at {rate} Hz")


def _mix(blocks: _Blocks, signs: dict[int, np.ndarray], longest_s: float) -> tuple[Audio, dict[int, np.ndarray]]:
    """The mean of the channels, each times its sign in `signs`; and the signs that `Channels` finds they need.

    Both are keyed by the number of channels, which may change within a file. Without an entry, all signs are 1.
    """
    mono = bytearray()  # It grows in place, so that the samples are held once.
    length = 0
    first_rate = 0
    is_silent = True  # so far
    channels: dict[int, Channels] = {}
    for block, rate in blocks:
        first_rate = first_rate or rate
        if rate != first_rate:
            raise InputError(f"the sample rate changes from {first_rate} to {rate} Hz within the file")
        count, block_length = block.shape
        length += block_length
        check_length(length, rate, longest_s)

        block = np.ascontiguousarray(full_scale(block))
        is_silent = is_silent and bool((block == block[:, :1]).all())
        if is_silent and length > min(_MAX_SILENT_S * rate, _MAX_SILENT_SAMPLES):
            raise InputError(
                f"is silent for its first {length / rate / 60:.1f} minutes; if sound follows, cut them off"
            )

        if count > 1:
            if count not in channels:
                channels[count] = Channels(count)
            channels[count].add(block)
        with np.errstate(all="ignore"):
            if count in signs:
                block = block * signs[count][:, None]
            mixed = block.mean(0, dtype=np.float32) if count > 1 else block[0].astype(np.float32)
        mono += mixed.data

    if not mono:
        raise InputError("the audio is too short: 0 samples")
    audio = Audio(torch.from_numpy(np.frombuffer(mono, np.float32)), first_rate)
    return audio, {count: correlations.signs() for count, correlations in channels.items()}


def _blocks(path: Path, remarks: set[str]) -> _Blocks:
    """The file's samples, from the decoder that its content calls for."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) as data:
        start = after_tags(data)
        head = data[start : start + 1024]
        if (container := ffmpeg_format(head)) is not None:
            riff_length = int.from_bytes(head[4:8], "little")
            if container == "avi" and len(data) + 64 < riff_length < 2**32 - 1:
                raise InputError("the file is truncated")
            yield from ffmpeg_blocks(_Part(data, start) if start else file, container, remarks)
        elif head.startswith(b"fLaC"):
            starts = [start, *(mark.start() for mark in _FLAC_START.finditer(data, start + 1)), len(data)]
            for link in pairwise(starts):
                yield from _flac_blocks(data, *link, remarks)
        elif head.startswith(b"OggS"):
            links = ogg_links(data, start)
            for link in links or [(start, len(data))]:
                yield from _either(_Part(data, *link), "ogg", remarks, sndfile=links is not None)
        elif (chunked := _mended(data, start)) is not None:
            if chunked.uncounted:
                remarks.add(f"holds {chunked.uncounted:,} bytes past the length in its header; they are read as audio")
            # libsndfile's MP3 decoder writes its complaints to standard error.
            yield from _either(_Part(data, start), chunked.format, remarks, sndfile=not chunked.is_mpeg)
        else:
            like_mpeg = start > 0 or head[:2] >= b"\xff\xe0"  # a tag, or a frame's sync word
            yield from _unmarked_blocks(data, remarks, like_mpeg)


def _mended(data: mmap.mmap, start: int) -> Chunked | None:
    with memoryview(data) as whole, whole[start:] as view:  # The map cannot be closed while a view is open.
        return mend_lengths(view)


def _flac_blocks(data: mmap.mmap, start: int, stop: int, remarks: set[str]) -> _Blocks:
    """A FLAC file that was never finished gives its length as 0, or too small. Only FFmpeg reads on past that."""
    field = slice(start + 18, start + 26)  # Its last 36 bits are the number of samples.
    stated = data[field]
    if len(stated) < 8:
        raise InputError("the file is truncated")

    length = int.from_bytes(stated) % 2**36
    unfinished = length == 0
    if 0 < length < MAX_SAMPLES:  # Under a larger length, only a file that holds more can seek past the stated one.
        data[field] = (int.from_bytes(stated) + BLOCK).to_bytes(8)
        with suppress(soundfile.LibsndfileError), soundfile.SoundFile(_Part(data, start, stop)) as file:
            unfinished = file.seek(length) == length
        data[field] = stated

    part = _Part(data, start, stop)
    yield from ffmpeg_blocks(part, "flac", remarks) if unfinished else _sndfile_blocks(part)


def _unmarked_blocks(data: mmap.mmap, remarks: set[str], like_mpeg: bool) -> _Blocks:
    """One of libsndfile's rarer formats, or else a stream of frames, which may start anywhere."""
    if not like_mpeg:
        with suppress(_NotOpened):
            yield from _sndfile_blocks(_Part(data, 0))
            return
    if (frames := mpeg_frames(data)) is None:
        raise InputError("is not audio in a known format, or is truncated or damaged")
    if frames.skipped:
        remarks.add(f"{frames.skipped:,} bytes are damaged or not audio, and are left out; times may be early")
    yield from ffmpeg_blocks(io.BytesIO(frames.data), frames.format, remarks)


def _either(part: "_Part", container: str, remarks: set[str], sndfile: bool) -> _Blocks:
    """From libsndfile if it is allowed and knows the codec, and else from FFmpeg."""
    if sndfile:
        with suppress(_NotOpened):
            yield from _sndfile_blocks(part)
            return
    part.seek(0)
    yield from ffmpeg_blocks(part, container, remarks)


def _sndfile_blocks(part: "_Part") -> _Blocks:
    """Blocks from libsndfile. `_NotOpened` is raised before the first, if at all, so another decoder can be tried."""
    opened = False
    length = 0
    try:
        with soundfile.SoundFile(part) as file:
            opened = True
            check_length(file.frames, file.samplerate)
            while len(block := file.read(BLOCK, dtype="float32", always_2d=True)):
                length += len(block)
                yield block.T, file.samplerate
            if length < file.frames - file.samplerate // 100:  # more than 10 ms short
                raise InputError(f"the file is truncated or damaged: it holds {length:,} of {file.frames:,} samples")
    except soundfile.LibsndfileError as error:
        kind = InputError if opened else _NotOpened
        raise kind(f"the file is truncated or damaged ({error.error_string.strip('.')})") from error


class _Part(io.RawIOBase):
    """A stretch of `data` as a file. No seek fails, since the decoders' callbacks would print the error."""

    def __init__(self, data: mmap.mmap, start: int, stop: int | None = None) -> None:
        self._data = data
        self._start = start
        self._at = 0
        self._size = (len(data) if stop is None else stop) - start

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = (0, self._at, self._size)[whence]
        self._at = min(max(0, origin + offset), 2**62)
        return self._at

    def readinto(self, buffer: Any) -> int:
        stop = min(self._at + len(buffer), self._size)
        chunk = self._data[self._start + self._at : self._start + stop]
        buffer[: len(chunk)] = chunk
        self._at += len(chunk)
        return len(chunk)


def full_scale(samples: np.ndarray) -> np.ndarray:
    """Floating-point samples from integer ones, with a full scale of 1."""
    if samples.dtype.kind == "f":
        return samples
    limits = np.iinfo(samples.dtype)
    unsigned = samples.astype(np.float64) - limits.min
    return (unsigned / 2 ** (limits.bits - 1) - 1).astype(np.float32)
