"""The grid of two-hand scores: a bar as beats, the places in a beat, and the values that lead between places.

Times are ticks. A simple beat has 120 and a compound one 180, whatever note is written for it, so 3/8 and 3/4 are one
pulse in different units.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from mtlm.music.meter import Meter
from mtlm.music.notes import Notes
from mtlm.music.transcription import Transcription

TICKS = 120
"""Ticks in a simple beat."""

_SIMPLE_PHASES = tuple(tick for tick in range(120) if any(tick % step == 0 for step in (15, 20, 24)))
"""32nds, sextuplets and quintuplets."""
_COMPOUND_PHASES = tuple(tick for tick in range(180) if any(tick % step == 0 for step in (15, 20)))

_STEPS_UP_TO = {5: 30, 10: 120, 12: 12, 15: 240, 20: 240, 24: 120, 30: 480, 40: 480, 60: 960, 120: 1440}
"""The multiples of each step, up to so many ticks, are values."""
VALUES = tuple(sorted({value for step, most in _STEPS_UP_TO.items() for value in range(0, most + 1, step)}))
"""The times from one onset to the next. 0 joins a chord whose notes were played apart."""


class Pulse(NamedTuple):
    """A bar of `beats` beats, each of which divides in three if `compound` and else in two."""

    beats: int
    compound: bool

    @classmethod
    def of(cls, meter: Meter) -> "Pulse":
        """2/2 counts as four beats, because its quarter notes carry the music as those of 4/4 do."""
        if meter == Meter(2, 2):
            return cls(4, False)
        compound = meter.numerator % 3 == 0 and meter.numerator > 3
        return cls(meter.numerator // 3 if compound else meter.numerator, compound)

    @property
    def beat_ticks(self) -> int:
        return 180 if self.compound else 120

    @property
    def bar_ticks(self) -> int:
        return self.beats * self.beat_ticks

    @property
    def phases(self) -> tuple[int, ...]:
        """The ticks in a beat at which a note may start."""
        return _COMPOUND_PHASES if self.compound else _SIMPLE_PHASES

    @property
    def places(self) -> list[int]:
        """The ticks in a bar at which a note may start, in order."""
        return [beat * self.beat_ticks + phase for beat in range(self.beats) for phase in self.phases]


def ticks_per_quarter(meter: Meter) -> float:
    """How many ticks a written quarter note has in `meter`."""
    return Pulse.of(meter).bar_ticks / meter.bar_q


def nearest_places(ticks: np.ndarray, pulse: Pulse) -> tuple[np.ndarray, np.ndarray]:
    """For `ticks` from a bar line: the index of the nearest place in the bar, and whether each is exactly there."""
    places = np.array([*pulse.places, pulse.bar_ticks])  # The next downbeat is place 0 again.
    midpoints = (places[1:] + places[:-1]) / 2
    in_bar = ticks % pulse.bar_ticks
    nearest = np.searchsorted(midpoints, in_bar)
    return nearest % (len(places) - 1), places[nearest] == in_bar


def sections(score: Transcription) -> Iterator[tuple[Meter, Notes, np.ndarray]]:
    """Each stretch of `score` in one metre: the metre, the notes on the CPU, and their ticks from a bar line."""
    notes = score.notes.to("cpu")
    if score.meter is None or notes.score_onset_q is None:
        return
    onset_q = notes.score_onset_q.double()
    starts = [(0.0, score.meter), *score.meter_changes]
    stretch = np.searchsorted([start - 1e-6 for start, _ in starts[1:]], onset_q.numpy())
    for index, (start, meter) in enumerate(starts):
        if (own := torch.from_numpy(stretch == index)).any():
            ticks = (onset_q[own] - start) * ticks_per_quarter(meter)
            yield meter, notes[own], ticks.numpy().round(2)


METERS = tuple(map(Meter.parse, ("2/4", "3/4", "4/4", "6/8", "9/8", "12/8", "2/2", "3/8")))
"""The metres to choose from when none is given. The first six are the plain ways to write each of `PULSES`."""
PULSES = tuple(Pulse.of(meter) for meter in METERS[:6])


def meter_class(meter: Meter) -> int:
    """The index in `METERS` of `meter` or of another way to write its pulse; -1 if there is none."""
    if meter in METERS:
        return METERS.index(meter)
    pulse = Pulse.of(meter)
    return PULSES.index(pulse) if pulse in PULSES else -1
