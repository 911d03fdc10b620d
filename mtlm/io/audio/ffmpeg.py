"""Compressed audio and the sound tracks of videos, through FFmpeg (PyAV)."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from mtlm.errors import InputError

# Naming the format keeps FFmpeg from taking a file for a playlist and opening what it lists.
_SIGNATURES = {
    "mov": rb".{4}(ftyp|styp|moov|mdat|wide|free|skip)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "avi": rb"RIFF.{4}AVI ",
    "asf": rb"\x30\x26\xb2\x75",
    "flv": rb"FLV\x01",
    "mpeg": rb"\0\0\x01\xba",
    "mpegts": rb"(\x47.{187}){4}|(.{4}\x47.{187}){4}",
    "amr": rb"#!AMR",
    "wv": rb"wvpk",
    "ac3": rb"\x0b\x77",
}
_TIMED = ("mov", "matroska", "flv", "mpeg", "mpegts", "flac")  # Their packets carry times, so a drop-out shows.
_ROUGH = ("avi", "asf")  # The length that they state may be that of the picture.

# Set by hand.
_MAX_BAD_PACKETS = 3
_MIN_GAP_S = 0.1  # Less is a clock's jitter.
_MAX_GAP_S = 600  # More is a clock that was set anew.
_MAY_LACK_S = 0.25  # of the stated length


def ffmpeg_format(head: bytes) -> str | None:
    """FFmpeg's name for the container that starts so, if it is one that libsndfile does not read."""
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, head, re.DOTALL)), None)


def ffmpeg_blocks(file: Any, container_format: str, remarks: set[str]) -> Iterator[tuple[np.ndarray, int]]:
    """Blocks [channels, n] of the first sound track, each with its rate. What had to be mended goes in `remarks`."""
    import av

    # Before version 19, PyAV refuses tags that are not UTF-8 unless it is told otherwise.
    lenient: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
    try:
        with av.open(file, "r", format=container_format, **lenient) as container:
            stream = _first_sound_track(container, remarks)
            stated_s = _stated_seconds(container, stream, container_format)
            seconds = 0.0
            for block, rate in _decode(container, stream, container_format in _TIMED, remarks):
                seconds += block.shape[1] / max(rate, 1)
                yield block, rate
    except InputError:
        raise
    except (av.FFmpegError, OSError, ValueError) as error:
        raise InputError(f"the file is truncated or damaged ({getattr(error, 'strerror', None) or error})") from error

    if seconds < stated_s - _MAY_LACK_S:
        if container_format not in _ROUGH:
            raise InputError(f"the file is truncated: it holds {seconds:.1f} of {stated_s:.1f} seconds")
        remarks.add(f"holds {seconds:.1f} s of sound where its header gives {stated_s:.1f} s, and may be damaged")


def _first_sound_track(container: Any, remarks: set[str]) -> Any:
    streams = [stream for stream in container.streams.audio if stream.codec_context is not None]
    if not streams:
        if container.streams.video and not container.streams.audio:
            raise InputError("the video has no sound track (no audio)")
        raise InputError("holds no audio track that can be decoded, or is truncated")
    if len(streams) > 1:
        remarks.add(f"has {len(streams)} sound tracks, and only the first is read")
    return streams[0]


def _stated_seconds(container: Any, stream: Any, container_format: str) -> float:
    """The sound's length as the file states it, or 0. Elsewhere FFmpeg's figure is a guess from the bit rate."""
    unit = float(stream.time_base or 0)
    if container_format == "avi" and stream.frames >= 2**30:  # It was written to a pipe.
        return 0
    if container_format in ("mov", "flac", "wv", *_ROUGH):
        return (stream.duration or 0) * unit
    if container_format == "matroska":
        start_s = max(0, stream.start_time or 0) * unit
        if end := re.fullmatch(r"(\d{1,9}):(\d\d):(\d\d\.\d+)", stream.metadata.get("DURATION", "")):
            return 3600 * int(end[1]) + 60 * int(end[2]) + float(end[3]) - start_s
    return 0


def _decode(container: Any, stream: Any, timed: bool, remarks: set[str]) -> Iterator[tuple[np.ndarray, int]]:
    """The decoded frames, with silence for those that are lost, so that later notes keep their times."""
    import av

    bad_packets = 0
    lost_packets = 0  # since the last good frame
    due_s = None  # when the next frame should start, by the stream's clock
    seconds = 0.0  # yielded so far
    has_remarked = False
    for packet in container.demux(stream):
        try:
            frames = stream.decode(packet)
        except av.FFmpegError:
            bad_packets += 1
            lost_packets += 1
            if bad_packets > _MAX_BAD_PACKETS:
                raise
            continue

        for frame in frames:
            rate = max(frame.sample_rate, 1)
            samples = frame.to_ndarray()
            block = samples if frame.format.is_planar else samples.reshape(frame.samples, -1).T  # [channels, n]

            # The samples missing before this frame. Losses before the first do not count: a cut stream starts so.
            missing = lost_packets * frame.samples if seconds else 0
            if timed and frame.pts is not None:
                start_s = float(frame.pts * stream.time_base)
                if due_s is not None and _MIN_GAP_S < start_s - due_s < _MAX_GAP_S:
                    missing = round((start_s - due_s) * rate)
                due_s = start_s + frame.samples / rate
            if missing and not has_remarked:
                remarks.add(f"sound is damaged or missing, first at {seconds:.1f} s, and is read as silence")
                has_remarked = True

            for start in range(0, missing, rate):  # a second at a time
                yield np.zeros((len(block), min(rate, missing - start)), np.float32), rate
            yield block, rate
            lost_packets = 0
            seconds += (missing + frame.samples) / rate
