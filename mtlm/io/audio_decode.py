"""Decoding audio files: libsndfile for lossless formats and Ogg, FFmpeg (PyAV) for MP3 and what phones record."""

import io
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import soundfile
import torch

from mtlm.errors import InputError
from mtlm.io.files import MAX_SECONDS
from mtlm.music import Audio

MAX_SAMPLES = 2**29
MIN_RATE, MAX_RATE = 1000, 768_000
BLOCK = 2**16

_BAD_PACKETS = 3  # MP3 files often end in a tag or a part of a frame that the decoder rejects.


def decode_audio(path: Path) -> Audio:
    """Mono float32 audio. The content, not the suffix, decides the format."""
    with path.open("rb") as file:
        head = file.read(10)
        if head.startswith(b"ID3"):
            file.seek(10 + sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(head[6:]))))
            head = file.read(BLOCK).lstrip(b"\0")
        else:
            head += file.read(BLOCK)
        if (container := _ffmpeg_format(head)) is not None:
            file.seek(0)
            # Without one of these marks, the length of an MP3 or AAC stream is a guess from its bit rate.
            knows_length = container not in ("mp3", "aac", "wav") or b"Xing" in head[:64] or b"Info" in head[:64]
            return _read_ffmpeg(file, container, knows_length)
        if head.startswith(b"OggS"):
            _check_last_page(file)
        else:
            _check_chunks(file, head, path.stat().st_size)
    return _read_sndfile(path)


def check_length(samples: float, rate: int) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"the sample rate of {rate} Hz is outside {MIN_RATE:,} to {MAX_RATE:,} Hz")
    limit = min(MAX_SAMPLES, MAX_SECONDS * rate)
    if samples > limit:
        raise InputError(f"the audio is longer than the limit of {limit // rate // 60} minutes at {rate} Hz")


def _ffmpeg_format(head: bytes) -> str | None:
    """FFmpeg's name for a file that starts so, or None for a file that libsndfile should read."""
    if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide"):
        return "mov"
    if head.startswith(b"\x1a\x45\xdf\xa3"):
        return "matroska"
    # libsndfile's MP3 decoder writes its complaints to standard error.
    if head.startswith(b"RIFF") and head[12:16] + head[20:22] == b"fmt \x55\0":
        return "wav"
    if head[:2] >= b"\xff\xe0":
        return "aac" if head[1] & 0x06 == 0 else "mp3"
    # A FLAC file that was written to a pipe gives its length as 0, which libsndfile cannot handle.
    return "flac" if head.startswith(b"fLaC") and head[22:26] == bytes(4) else None


def _check_last_page(file: io.BufferedReader) -> None:
    """Refuse an Ogg file that ends within a page."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - BLOCK))
    tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]):
        raise InputError("the file is truncated")


def _check_chunks(file: io.BufferedReader, head: bytes, size: int) -> None:
    """Refuse a WAV or AIFF file that ends before its samples do, which libsndfile would shorten in silence."""
    order = {b"RIFF": "<", b"FORM": ">"}.get(head[:4])
    file.seek(12)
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
        check_length(length, rate)
        with np.errstate(all="ignore"):
            mono.append(block.mean(0, dtype=np.float32))
    return Audio(torch.from_numpy(np.concatenate(mono)), rate)


def _read_sndfile(path: Path) -> Audio:
    def blocks(file: soundfile.SoundFile) -> Iterator[np.ndarray]:
        while len(block := file.read(BLOCK, dtype="float32", always_2d=True)):
            yield block.T

    try:
        with soundfile.SoundFile(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))) as file:
            check_length(file.frames, file.samplerate)
            return _join(blocks(file), file.samplerate)
    except soundfile.LibsndfileError as error:
        raise InputError(f"is not audio in a known format, or is damaged ({error.error_string.strip('.')})") from error


def _read_ffmpeg(file: io.BufferedReader, container_format: str, knows_length: bool) -> Audio:
    import av

    def blocks() -> Iterator[np.ndarray]:
        faults = 0
        for packet in container.demux(stream):
            try:
                frames = stream.decode(packet)
            except av.InvalidDataError:
                if (faults := faults + 1) > _BAD_PACKETS:
                    raise
                continue
            for frame in frames:
                if frame.sample_rate != rate:
                    raise InputError(f"the sample rate changes from {rate} to {frame.sample_rate} Hz within the file")
                samples = frame.to_ndarray()
                yield full_scale(samples if frame.format.is_planar else samples.reshape(frame.samples, -1).T)

    try:
        # Naming the format keeps FFmpeg from taking the file for a playlist and opening what it lists.
        with av.open(file, "r", format=container_format, metadata_errors="ignore") as container:
            if not container.streams.audio or container.streams.audio[0].codec_context is None:
                raise InputError("holds no audio track that can be decoded, or is truncated")
            stream = container.streams.audio[0]
            rate = stream.rate
            claimed_s = float((stream.duration or 0) * (stream.time_base or 0)) if knows_length else 0
            check_length(claimed_s * rate, rate)
            audio = _join(blocks(), rate)
    except InputError:
        raise
    except (av.FFmpegError, OSError, ValueError) as error:
        raise InputError(f"the file is truncated or damaged ({getattr(error, 'strerror', None) or error})") from error
    if audio.duration_s < claimed_s - 0.25:
        raise InputError(f"the file is truncated: it holds {audio.duration_s:.1f} of {claimed_s:.1f} seconds")
    return audio


def full_scale(samples: np.ndarray) -> np.ndarray:
    """Floating-point samples from integer ones, with a full scale of 1."""
    if samples.dtype.kind == "f":
        return samples
    limits = np.iinfo(samples.dtype)
    return ((samples.astype(np.float64) - limits.min) / 2 ** (limits.bits - 1) - 1).astype(np.float32)
