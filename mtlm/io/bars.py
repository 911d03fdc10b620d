"""Where a transcription's bar lines fall."""

import math
from typing import NamedTuple

from mtlm.errors import InputError
from mtlm.io.files import MAX_QUARTERS
from mtlm.music import Meter, Transcription

COMMON_TIME = Meter(4, 4)


class Bar(NamedTuple):
    """A bar and its score time, in quarter notes."""

    start_q: float
    meter: Meter


def meter_spanning(length_q: float) -> Meter:
    """The metre with the shortest bar that holds `length_q` quarter notes."""
    meters = [(math.ceil(length_q * unit / 4), unit) for unit in (4, 8, 16, 32, 2, 1)]
    fitting = [Meter(count, unit) for count, unit in meters if 1 <= count <= 64]
    if not fitting:
        raise InputError(f"a bar of {length_q:.0f} quarter notes is past the limit of 256")
    return min(fitting, key=lambda meter: meter.bar_q)


def bars_over(transcription: Transcription, start_q: float, stop_q: float) -> list[Bar]:
    """At least one bar, from score time 0 (or the bar that holds a negative `start_q`) to `stop_q`.

    A bar that a change of metre cuts short gets a metre of its own.
    """
    if not -MAX_QUARTERS <= start_q <= stop_q <= MAX_QUARTERS:
        raise InputError(f"the score is longer than the limit of {MAX_QUARTERS:,} quarter notes")
    meter = transcription.meter or COMMON_TIME
    changes = sorted(((round(8 * at) / 8, new) for at, new in transcription.meter_changes), key=lambda c: -c[0])
    now = min(0, math.floor(start_q / meter.bar_q + 1e-4)) * meter.bar_q
    bars: list[Bar] = []
    while now < stop_q - 1e-4 or not bars:
        while changes and changes[-1][0] <= now:
            meter = changes.pop()[1]
        room = changes[-1][0] - now if changes else math.inf
        bars.append(Bar(now, meter if room >= meter.bar_q else meter_spanning(room)))
        now += bars[-1].meter.bar_q
    return bars
