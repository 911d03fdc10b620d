"""Match files: a performance aligned with its score, note by note (Foscarin et al., 2022), in versions 0.1 to 1.1.

A file gives played times in MIDI ticks, and score times in beats of each time signature's denominator.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from statistics import median_low

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.bars import COMMON_TIME
from mtlm.io.files import MAX_QUARTERS, MAX_SECONDS, MB, AnyPath, decode, read_bytes
from mtlm.io.scores.layout import lay_out, meters_through
from mtlm.io.scores.parts import open_score
from mtlm.io.scores.piano import NotatedScore
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.spelling import named_pitch

_ASAP_SCORE = "xml_score.musicxml"
_MAX_BYTES = 64 * MB
_STEPS = 480  # in a quarter note. Score times are rounded to these, as the four decimals of a file hold no triplet.

_PAIR = re.compile(r"^snote\((?P<score>.*)\)-note\((?P<played>.*)\)\.\s*$", re.MULTILINE)
_METER = re.compile(r"^(?:scoreprop|meta|info)\(timeSignature,\[?(\d+/\d+)\]?(?:,.*,(-?[\d.]+))?\)", re.MULTILINE)


def read_match(path: AnyPath) -> Transcription:
    """The played notes that have a place in the score. Grace notes, ornaments and wrong notes are left out.

    Score time 0 is the first full bar's downbeat, so a pick-up lies before it.
    """
    aligned, _ = _read(Path(path))
    assert aligned.notes.score_duration_q is not None
    return replace(aligned, notes=aligned.notes[aligned.notes.score_duration_q > 0].sorted())


def read_aligned_match(path: Path) -> Transcription:
    """`read_match` with its grace notes. An `xml_score.musicxml` beside it, as in ASAP, gives staves, bars and key.

    Repeats are unfolded as they were played. A note that such a score does not have is left out.
    """
    aligned, names = _read(path)
    score_file = path.with_name(_ASAP_SCORE)
    if not score_file.exists():
        return replace(aligned, notes=aligned.notes.sorted())

    with open_score(score_file) as (parts, bars):
        lay_out(bars)
    staves = [(part, staff) for part in parts for staff in sorted({head.staff for head in part.heads})]
    heads = {head.element.get("id"): (part, head) for part in parts for head in part.heads}
    signatures = {}
    written = COMMON_TIME
    for bar in bars:
        signatures[bar] = written = bar.meter or written

    # A note is named by its id in the score and its pass through any repeat, as in n12-2.
    assert aligned.notes.score_onset_q is not None
    staff = []
    lines_by_pass = defaultdict(list)
    for name, onset_q in zip(names, aligned.notes.score_onset_q.tolist(), strict=True):
        note_id, _, repeat = name.partition("-")
        if note_id not in heads:
            staff.append(0)
            continue
        part, head = heads[note_id]
        staff.append(min(2, 1 + staves.index((part, head.staff))))
        lines_by_pass[head.bar, repeat].append(onset_q - (head.onset - head.bar.line))
    if not lines_by_pass:
        raise InputError(f"{score_file}: its notes lack the ids that {path.name} names")

    bar_lines = {median_low(lines): signatures[bar] for (bar, _), lines in lines_by_pass.items()}
    meter, changes = meters_through(bar_lines)
    staff_of_note = torch.tensor(staff)
    notes = replace(aligned.notes, staff=staff_of_note)[staff_of_note > 0].sorted()
    fifths = next((fifths for part in parts for _, fifths in part.keys), None)
    return NotatedScore(notes, meter, changes, key_fifths=fifths, file=score_file)


def _read(path: Path) -> tuple[Transcription, list[str]]:
    """Every aligned note in the file's order, and the name of each in the score."""
    text = decode(read_bytes(path, _MAX_BYTES))
    try:
        tick_s = _clock(text, "Rate") / _clock(text, "Units") / 1e6
        by_beat = {float(beat or 0): Meter.parse(meter) for meter, beat in _METER.findall(text)}
        meters = sorted(by_beat.items())
        pairs = list(_PAIR.finditer(text))
        rows = torch.tensor([_row(pair) for pair in pairs], dtype=torch.float64)  # [notes, 6]
        onset, offset, pitch, velocity, start, stop = rows.unbind(1)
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
    length_q = (_quarters(stop, meters) - start_q).clamp(min=0)
    notes = Notes(onset_s, offset_s, pitch.long(), start_q, length_q, velocity=velocity.long())
    changes = tuple((float(_quarters(rows.new_tensor(beat), meters)), meter) for beat, meter in meters[1:])
    names = [pair["score"].partition(",")[0] for pair in pairs]
    return Transcription(notes, meter=first, meter_changes=changes), names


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
