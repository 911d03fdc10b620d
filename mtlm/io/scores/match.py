"""Match files: a performance aligned with its score, note by note (Foscarin et al., 2022), in versions 0.1 to 1.1."""

import re
from pathlib import Path

import torch

from mtlm.errors import InputError
from mtlm.io.files import MAX_QUARTERS, MAX_SECONDS, MB, AnyPath, decode, read_bytes
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.spelling import named_pitch

_PAIR = re.compile(r"^snote\((?P<score>.*)\)-note\((?P<played>.*)\)\.\s*$", re.MULTILINE)
_METER = re.compile(r"^(?:scoreprop|meta|info)\(timeSignature,\[?(\d+/\d+)\]?(?:,.*,(-?[\d.]+))?\)", re.MULTILINE)


def read_match(path: AnyPath) -> Transcription:
    """The played notes that have a place in the score. Grace notes, ornaments and wrong notes are left out.

    Score time 0 is the first full bar's downbeat, so a pick-up lies before it.
    """
    text = decode(read_bytes(Path(path), 64 * MB))
    try:
        clock = {name: re.findall(rf"^info\(midiClock{name},([\d.]+)\)", text, re.M)[0] for name in ("Rate", "Units")}
        tick_s = float(clock["Rate"]) / float(clock["Units"]) / 1e6
        meters = sorted({float(beat or 0): Meter.parse(meter) for meter, beat in _METER.findall(text)}.items())
        rows = torch.tensor([_row(pair) for pair in _PAIR.finditer(text)], dtype=torch.float64)
        onset, offset, pitch, velocity, start, stop = rows[rows[:, 5] > rows[:, 4]].T
        first = meters[0][1]
    except (ValueError, LookupError, ZeroDivisionError):
        raise InputError(f"{path}: is not a match file with a clock, a time signature and aligned notes") from None

    if not ((pitch >= 0) & (pitch <= 127) & (velocity >= 0) & (velocity <= 127)).all():
        raise InputError(f"{path}: a pitch or a velocity is outside MIDI's 0 to 127")
    in_time = (torch.stack([onset, offset]) * tick_s).abs() <= MAX_SECONDS
    if not (in_time & (torch.stack([start, stop]).abs() <= MAX_QUARTERS)).all():
        raise InputError(f"{path}: a time is past the limit of {MAX_SECONDS // 3600} hours or {MAX_QUARTERS:,} beats")

    def quarters(beats: torch.Tensor) -> torch.Tensor:
        """The file counts in beats of each time signature's denominator."""
        total, unit = beats * 4 / first.denominator, 4 / first.denominator
        for since, meter in meters[1:]:
            total, unit = total + (beats - since).clamp(min=0) * (4 / meter.denominator - unit), 4 / meter.denominator
        return (total * 480).round() / 480  # four decimals do not hold a triplet

    start, stop = quarters(start), quarters(stop)
    notes = Notes(onset * tick_s, offset * tick_s, pitch.long(), start, stop - start, velocity=velocity.long())
    changes = tuple((float(quarters(rows.new_tensor(since))), meter) for since, meter in meters[1:])
    return Transcription(notes.sorted(), meter=first, meter_changes=changes)


def _row(pair: re.Match[str]) -> list[float]:
    """Onset and offset in ticks, pitch, velocity, and the score's onset and offset in beats."""
    score, played = pair["score"].split(","), pair["played"].split(",")
    if played[1].startswith("["):  # before version 1, a played note was spelled
        pitch = named_pitch(played[1][1:], played[2][:-1], int(played[3]))
        values = [played[4], played[5], str(pitch), played[-1]]
    else:
        values = [played[2], played[3], played[1], played[4]]
    return [float(value) for value in (*values, score[7], score[8])]
