"""Find where the metre of a free take changes, between sections of several bars.

A *take* is one performance, and an *onset* is a position in the score.

1. The bar network has judged the bar's length around each onset. Viterbi cuts the take into *stretches* within which
   that length keeps its power of 3: bars of two and of four beats are alike in this, and bars of three are not.
2. Each stretch is read as a take of its own, in its own metre and tempo.
3. Most such stretches are only triplets, a hemiola or a weak passage. One *departs* from the reading of the whole take
   only if it has other bar lines, and clearly stronger accents on them. A change needs that on one of its sides.
4. The two readings overlap. The change is at the bar line up to which the one, and from which the other, fits best.

Shapes: a take has T + 1 onsets.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mtlm.music.pulse import Pulse
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.hands.section_readings import SectionReading, first_bar_line, runs_of_states
from mtlm.systems.keyboard.unit import WEIGHTS, doubled_meter

# Set by hand, on generated and spliced takes with a change, and on real ones with none.
_ONSET_WEIGHT = 1 / 8
"""The factor on each onset's local log probabilities, which it shares with its neighbours."""
_LEAST_LOG_LOCAL = -6.0
"""A floor on them."""
_CHANGE_COST = 4.0
"""Nats for a new stretch."""
_LEAST_SHARE = 0.15
_LEAST_ONSETS = (16, 96)
"""A stretch has this share of the take's onsets, clamped to that range."""
_LEAST_BARS = 6
"""Of a section."""
_SAME_LINES = 0.75
"""Two readings agree if this share of the bar lines of either are the other's too."""
_LEAST_ACCENT_GAIN = 0.6
"""By how much the mean accent on a departing stretch's bar lines exceeds that on the whole reading's."""
_CHANCE_GAIN = 3.5
"""That gain must also be this over the root of the number of bars, since a few bars may have it by chance."""
_SAME_TEMPO = 0.1
"""Two tempi whose logarithms are this close are the same."""


class _Verdict(NamedTuple):
    """The reading that holds for a stretch, and whether it has other bar lines than that of the whole take."""

    reading: SectionReading
    departs: bool


def meter_stretches(evidence: HandsEvidence, piece: int) -> list[tuple[int, int]]:
    """The first onset of each stretch of a take, and the one after its last; nothing if the take is one stretch."""
    if evidence.log_local is None:
        return []
    count = int(evidence.lengths[piece]) + 1
    log_emit = _ONSET_WEIGHT * evidence.log_local[piece, :count].cpu().clamp_min(_LEAST_LOG_LOCAL)  # [T + 1, powers]
    firsts, states = runs_of_states(log_emit, _CHANGE_COST)

    # A run of one state that is too short belongs to the stretch before it.
    is_long = np.diff(firsts, append=count) >= np.clip(_LEAST_SHARE * count, *_LEAST_ONSETS)
    edges = firsts[is_long][1:][np.diff(states[is_long]) != 0].tolist()
    return list(pairwise([0, *edges, count])) if edges else []


def meter_sections(
    whole: SectionReading, readings: list[SectionReading], spans: list[tuple[int, int]]
) -> dict[int, SectionReading]:
    """The reading that holds from each onset on, by the `readings` of the stretches `spans`."""
    verdicts = [_compared(reading, whole, *span) for reading, span in zip(readings, spans, strict=True)]
    sections = {0: verdicts[0].reading}
    for (before, after), (first, _) in zip(pairwise(verdicts), spans[1:], strict=True):
        has_other_pulse = Pulse.of(after.reading.meter) != Pulse.of(sections[max(sections)].meter)
        if has_other_pulse and (before.departs or after.departs):
            start = first_bar_line(before.reading, after.reading, first)
            if start is not None and start > max(sections):
                sections[start] = after.reading

    # A beat that goes on through a change keeps its note value.
    fastest = max(reading.tempo for reading in sections.values())
    for first, reading in sections.items():
        if reading.meter in WEIGHTS and abs(np.log(2 * reading.tempo / fastest)) < _SAME_TEMPO:
            sections[first] = reading._replace(meter=doubled_meter(reading.meter), tempo=2 * reading.tempo)
    return sections


def _compared(alone: SectionReading, whole: SectionReading, first: int, stop: int) -> _Verdict:
    """Which of the two readings holds for the onsets `first` to `stop`."""
    own_lines, whole_lines = (first + np.flatnonzero(each.starts_bar[first:stop]) for each in (alone, whole))
    short_bars = len(own_lines) * (2 if Pulse.of(alone.meter) == Pulse(2, True) else 1)  # 6/8 may be two bars of 3/4.
    if short_bars < _LEAST_BARS or not len(whole_lines):
        return _Verdict(whole, departs=False)

    shared = len(np.intersect1d(own_lines, whole_lines))
    if shared >= _SAME_LINES * min(len(own_lines), len(whole_lines)):
        return _Verdict(alone, departs=False)

    accent_gain = whole.accent[own_lines].mean() - whole.accent[whole_lines].mean()
    departs = bool(accent_gain >= max(_LEAST_ACCENT_GAIN, _CHANCE_GAIN / np.sqrt(len(own_lines))))
    return _Verdict(alone if departs else whole, departs)
