"""Written measures, full or not, laid end to end in score time."""

import math
from dataclasses import dataclass, field

from mtlm.errors import InputError
from mtlm.io.bars import COMMON_TIME, meter_spanning
from mtlm.io.files import MAX_QUARTERS
from mtlm.music import Meter

SLACK = 0.03
"""Notation programs round the durations of odd tuplets, so times agree only to about this many quarter notes."""
_SNAP_STEPS = 2**9 * 3**2 * 5 * 7  # in a quarter note: the usual tuplets divide it


@dataclass(eq=False)
class WrittenBar:
    """What the parts together say of one measure. Times are in quarter notes."""

    number: str
    length: float = 0.0  # of its longest voice
    meter: Meter | None = None  # the time signature written in it, if any
    tempos: dict[float, float] = field(default_factory=dict)  # quarter notes a minute, by offset in the bar
    start: float = 0.0  # its score time, set by `lay_out`
    line: float = 0.0  # Its bar line; the next one, if it is the second half of a bar.


def lay_out(bars: list[WrittenBar], written: Meter = COMMON_TIME) -> list[tuple[float, Meter]]:
    """Set each bar's start, and give the metres with the score times at which they start.

    `written` is the time signature in force before the first bar.
    """
    meters: list[tuple[float, Meter]] = []
    now = 0.0
    second_half = False
    for number, (bar, following) in enumerate(zip(bars, [*bars[1:], None], strict=False)):
        if second_half:
            bar.start = now - bar.length
            bar.line = now
            second_half = False
            continue

        bar.start = bar.line = now
        written = meter = bar.meter or written
        missing = written.bar_q - bar.length
        if missing > SLACK and bar.length > SLACK and following is not None:
            if number == 0:
                bar.start = missing  # A pick-up lies late in a full bar.
            elif abs(following.length - missing) < SLACK and following.meter in (None, written):
                second_half = True  # A repeat sign or a line break cuts this bar in two.
            else:
                meter = meter_spanning(bar.length - SLACK)
        elif missing < -SLACK:
            meter = meter_spanning(bar.length - SLACK)

        if not meters or meter != meters[-1][1]:
            meters.append((now, meter))
        now += meter.bar_q
    if now > MAX_QUARTERS:
        raise InputError(f"is longer than the limit of {MAX_QUARTERS:,} quarter notes")
    return meters


def meters_through(bar_lines: dict[float, Meter]) -> tuple[Meter, tuple[tuple[float, Meter], ...]]:
    """A transcription's `meter` and `meter_changes` that put a bar of the given metre at each of these score times."""
    first = meter = bar_lines[min(bar_lines)]
    since_q = 0.0
    changes = []
    for line_q, written in sorted(bar_lines.items()):
        is_on_time = abs(math.remainder(line_q - since_q, meter.bar_q)) < SLACK
        if written != meter or not is_on_time:
            changes.append((line_q, written))
            since_q = line_q
            meter = written
    return first, tuple(changes)


def tempo_marks(bars: list[WrittenBar]) -> dict[float, float]:
    """The tempos of bars that are laid out, by score time."""
    return {bar.start + offset: tempo for bar in bars for offset, tempo in bar.tempos.items()}


def snap(time: float) -> float:
    """Remove the error of summing floats, so that notes that start together compare equal."""
    return round(time * _SNAP_STEPS) / _SNAP_STEPS
