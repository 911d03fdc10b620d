"""Find the sections of a take that are far slower than the rest, such as a slow introduction to an Allegro.

The networks follow the tempo only near the take's own, so they write such a section in values that are several times
too long, and unsurely. A passage of long notes in tempo looks the same. Reading it alone tells them apart: only the
slow section then gets a much lower tempo, and a better fit.

A *take* is one performance, and an *onset* is a position in the score. Shapes: T steps between T + 1 onsets.
"""

from itertools import compress, pairwise

import torch

from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.hands.section_readings import MARGIN, SectionReading, first_bar_line, runs_of_states

# Set by hand, on whole concert performances.
_SLOW_STEP = 2.2
"""A step counts as slow if it is so many times the take's median."""
_CHANGE_COST = 5.0
"""For the start or the end of a slow stretch, where a step counts for up to 1."""
_LEAST_S = 30.0
_LEAST_ONSETS = 48
"""A slow stretch is at least so long."""
_MOST_TEMPO_SHARE = 0.7
_LEAST_GAIN = 0.1
"""Read alone, a slow section has at most that share of the take's tempo, and gains these nats an onset."""


def slow_stretches(evidence: HandsEvidence, piece: int) -> list[tuple[int, int]]:
    """The first onset, and the one after the last, of each long stretch of a take in which the steps are slow."""
    steps_s = evidence.intervals[piece, : int(evidence.lengths[piece])].cpu()  # [T]
    if len(steps_s) < _LEAST_ONSETS:
        return []

    # A slow section has quick runs too, so a step under a second counts for less.
    slowness = (steps_s / (_SLOW_STEP * steps_s.median())).log().clamp(-1, 1) * steps_s.clamp_max(1).sqrt()
    log_emit = torch.stack([torch.zeros_like(slowness), slowness], 1)  # [T, 2]
    firsts, is_slow = runs_of_states(log_emit, _CHANGE_COST)

    runs = compress(pairwise([*firsts.tolist(), len(steps_s)]), is_slow)
    long_runs = [(first, stop) for first, stop in runs if stop - first >= _LEAST_ONSETS]
    return [(first, stop) for first, stop in long_runs if steps_s[first:stop].sum() >= _LEAST_S]


def slow_sections(
    whole: SectionReading, readings: list[SectionReading], spans: list[tuple[int, int]]
) -> dict[int, SectionReading]:
    """The reading that holds from each onset on, by the `readings` of the slow stretches `spans`."""
    sections = {0: whole}
    for alone, (first, stop) in zip(readings, spans, strict=True):
        gain = (alone.log_fit - whole.log_fit)[first:stop].mean()
        if alone.tempo > _MOST_TEMPO_SHARE * whole.tempo or gain < _LEAST_GAIN:
            continue

        # A stretch that nearly reaches an end of the take reaches it.
        start = 0 if first < MARGIN else first_bar_line(whole, alone, first)
        if start is not None and start >= max(sections):
            sections[start] = alone
            if stop + MARGIN <= len(whole.log_fit):
                sections[first_bar_line(alone, whole, stop) or stop] = whole
    return sections
