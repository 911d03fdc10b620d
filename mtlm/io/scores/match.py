"""Match files: a performance aligned with its score, note by note (Foscarin et al., 2022), in versions 0.1 to 1.1.

A file gives played times in MIDI ticks, and score times in beats of each time signature's denominator.
"""

import re
from pathlib import Path

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.files import MAX_QUARTERS, MAX_SECONDS, MB, AnyPath, decode, read_bytes
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.spelling import named_pitch

_MAX_BYTES = 64 * MB
_STEPS = 480  # in a quarter note. Score times are rounded to these, as the four decimals of a file hold no triplet.

_PAIR = re.compile(r"^snote\((?P<score>.*)\)-note\((?P<played>.*)\)\.\s*$", re.MULTILINE)
_METER = re.compile(r"^(?:scoreprop|meta|info)\(timeSignature,\[?(\d+/\d+)\]?(?:,.*,(-?[\d.]+))?\)", re.MULTILINE)


def read_match(path: AnyPath) -> Transcription:
    """The played notes that have a place in the score. Grace notes, ornaments and wrong notes are left out.

    Score time 0 is the first full bar's downbeat, so a pick-up lies before it.
    """
    text = decode(read_bytes(Path(path), _MAX_BYTES))
    try:
        tick_s = _clock(text, "Rate") / _clock(text, "Units") / 1e6
        by_beat = {float(beat or 0): Meter.parse(meter) for meter, beat in _METER.findall(text)}
        meters = sorted(by_beat.items())
        rows = torch.tensor([_row(pair) for pair in _PAIR.finditer(text)], dtype=torch.float64)  # [notes, 6]
        has_length = rows[:, 5] > rows[:, 4]
        onset, offset, pitch, velocity, start, stop = rows[has_length].T
        first = meters[0][1]
    except (ValueError, LookupError, ZeroDivisionError):
        raise InputError(f"{path}: is not a match file with a clock, a time signature and aligned notes") from None

    if not ((pitch >= 0) & (pitch <= 127) & (velocity >= 0) & (velocity <= 127)).all():
        raise InputError(f"{path}: a pitch or a velocity is outside MIDI's 0 to 127")
    onset_s = onset * tick_s
    offset_s = offset * tick_s
    in_time = torch.stack([onset_s, offset_s]).abs() <= MAX_SECONDS
    in_score = torch.stack([start, stop]).abs() <= MAX_QUARTERS
    if not (in_time & in_score).all():
        raise InputError(f"{path}: a time is past the limit of {MAX_SECONDS // 3600} hours or {MAX_QUARTERS:,} beats")

    start_q = _quarters(start, meters)
    length_q = _quarters(stop, meters) - start_q
    notes = Notes(onset_s, offset_s, pitch.long(), start_q, length_q, velocity=velocity.long())
    changes = tuple((float(_quarters(rows.new_tensor(beat), meters)), meter) for beat, meter in meters[1:])
    return Transcription(notes.sorted(), meter=first, meter_changes=changes)


def _clock(text: str, name: str) -> float:
    """The microseconds ("Rate") or the ticks ("Units") in a MIDI quarter note."""
    return float(re.findall(rf"^info\(midiClock{name},([\d.]+)\)", text, re.MULTILINE)[0])


def _quarters(beats: Tensor, meters: list[tuple[float, Meter]]) -> Tensor:
    """Score times in quarter notes, from times in beats. `meters` holds each metre and the beat at which it starts."""
    denominator = meters[0][1].denominator
    quarters = beats * 4 / denominator
    for since, meter in meters[1:]:
        change_q = 4 / meter.denominator - 4 / denominator  # in the length of a beat
        quarters = quarters + (beats - since).clamp(min=0) * change_q
        denominator = meter.denominator
    return (quarters * _STEPS).round() / _STEPS


def _row(pair: re.Match[str]) -> list[float]:
    """Onset and offset in ticks, pitch, velocity, and the score's onset and offset in beats."""
    score = pair["score"].split(",")
    played = pair["played"].split(",")
    if played[1].startswith("["):  # Before version 1: id, [letter, accidental], octave, onset, offset, ..., velocity
        pitch = named_pitch(played[1][1:], played[2][:-1], int(played[3]))
        values = [played[4], played[5], str(pitch), played[-1]]
    else:  # id, pitch, onset, offset, velocity, ...
        values = [played[2], played[3], played[1], played[4]]
    return [float(value) for value in (*values, score[7], score[8])]
