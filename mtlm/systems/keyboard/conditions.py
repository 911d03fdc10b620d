"""A take's corrections, and beats that cover only a part of it, as conditions on its E onsets.

An *onset* is a position in the score, which the key presses of a chord share. A *mark* is an onset at which a bar is
known to start. A *section* is a run of onsets in one metre.

A *take* is one performance, and its *corrections* are what the user says about its score.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mtlm.errors import InputError
from mtlm.music import Meter
from mtlm.systems.corrections import bar_starts, check_times, nearest, opening_meter
from mtlm.systems.keyboard.takes import PianoTake

_ON_DOWNBEAT = 0.15
"""An onset within so many beats of a given downbeat is on it. Set by hand."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """What is known of one take's onsets, by their indices.

    Attributes:
        marks: the onsets that start bars, in order. Every section but the first begins with one.
        meters: the metre from each onset on, where one is given.
        tempi: the rough quarter notes a minute from each onset on, where they are given.
        shortest: the shortest value, as a share of a whole note.
        pickup_q: the quarter notes before the first bar line, if there are marks too. Alone, it only shifts the score.
        found: those of the marks that only start a section which was found. They do not tell of earlier odd bars.
    """

    marks: tuple[int, ...]
    meters: dict[int, Meter]
    tempi: dict[int, float]
    shortest: Fraction | None
    pickup_q: float | None
    found: tuple[int, ...] = ()

    @classmethod
    def of(cls, take: PianoTake, onset: np.ndarray) -> "Conditions":
        """Those of `take`, whose N presses belong to `onset` [N], which is -1 for an ornament's."""
        corrections = take.hints.corrections
        check_times(corrections, float(take.notes.offset_s.max()))
        is_main = onset >= 0
        onset = onset[is_main]
        press_s = take.notes.onset_s.double().numpy()[is_main]

        starts = {int(onset[press]): meter for press, meter in bar_starts(corrections, press_s).items()}
        meters = {index: meter for index, meter in starts.items() if meter is not None}
        if (first_meter := opening_meter(corrections, press_s)) is not None:
            meters = {0: first_meter, **meters}
        tempi = {int(onset[nearest(press_s, time_s)]): tempo for time_s, tempo in corrections.tempo_from.items()}

        marks = set(starts)
        if take.some_taps is not None:
            for time_s in take.some_taps.downbeat_s:
                press = nearest(press_s, time_s)
                if abs(press_s[press] - time_s) < _ON_DOWNBEAT * take.some_taps.length_s:
                    marks.add(int(onset[press]))

        # Beats that cover the whole take have fixed its score times, and may have fixed its bars. `editing` rebars it.
        if take.taps is not None:
            meters = {}
            tempi = {}
            marks = set() if take.taps.barred else marks

        if take.hints.pickup and 0 in starts:
            raise InputError(f"bar-at {press_s.min():.2f} cannot be met: the first note is said to be a pick-up")
        pickup_q = take.hints.pickup if marks else None
        return cls(tuple(sorted(marks)), meters, tempi, corrections.shortest, pickup_q)

    def sections(self, first_meter: Meter) -> dict[int, Meter]:
        """The metre from each onset on, in order, with `first_meter` at onset 0 unless one is given there."""
        return {0: first_meter, **self.meters}


def meter_at(sections: Mapping[int, Meter], onset: int) -> Meter:
    """The metre of the one of `sections` that holds `onset`."""
    return sections[max(first for first in sections if first <= onset)]
