"""Score times, in quarter notes, quantised to ticks that note values and tuplets can write."""

from bisect import bisect_right
from dataclasses import replace

from mtlm.io.bars import Bar
from mtlm.io.notation.events import Notehead, Voice, events_in
from mtlm.io.notation.spans import QUARTER, Span, bar_span
from mtlm.io.notation.values import can_write

_NOISE_Q = 0.1 / 48
"""The rounding error of a score time, in quarter notes. Single precision and three decimals stay within this."""
_EXACT_GRIDS = (48, 40, 56, 36)
"""The steps in a quarter note for triplets, quintuplets, septuplets and nonuplets."""

# The costs of moving a beat's notes to a new grid, set by hand. A note that loses its whole length costs 1.
_DIVISIONS = {1: 0, 2: 0.01, 4: 0.03, 3: 0.04, 6: 0.08, 8: 0.09, 5: 0.12, 12: 0.16, 7: 0.18, 16: 0.2, 24: 0.4, 48: 0.8}
"""Into how many steps a beat may be divided, and the cost of each division."""
_MOVE_COST = 2
"""The cost of moving an onset by a quarter note."""
_OFFSET_WEIGHT = 0.2
"""What moving the end of a note costs, as a share of that."""


def rounded_ticks(quarters: float) -> int:
    """The tick of a score time. One that no value or triplet can write goes to the nearest 32nd."""
    step = round(quarters * 48)
    return step * QUARTER // 48 if abs(step / 48 - quarters) < _NOISE_Q else round(quarters * 8) * QUARTER // 8


def exact_ticks(quarters: float) -> int:
    """The tick of a score time, rid of the noise of its decimals."""
    grid_points = [round(quarters * steps) / steps for steps in _EXACT_GRIDS]
    nearest = min(grid_points, key=lambda point: abs(point - quarters))
    return round((nearest if abs(nearest - quarters) < _NOISE_Q else quarters) * QUARTER)


def fit_voice(voice: Voice, bars: list[Bar]) -> Voice:
    """The voice, with each beat that no tuplet fits moved to the simplest grid that keeps its notes apart.

    A chord for which even the finest grid has no room becomes grace notes of the next.
    """
    moves: dict[int, int] = {}
    for bar in bars:
        bar_line = round(bar.start_q * QUARTER)
        span = bar_span(bar.meter)
        events = events_in(voice, bar_line, bar_line + span.length)
        notes = [(event.start - bar_line, event.stop - bar_line) for event in events]
        moves |= {bar_line + old: bar_line + new for old, new in _moves(span, notes).items()}

    fitted: Voice = []
    squeezed: list[set[Notehead]] = []  # chords with no length left, which wait for the next
    for event in voice:
        start = moves.get(event.start, event.start)
        stop = moves.get(event.stop, event.stop)
        # The last chord has no next one, so it is held to the end of its bar.
        if start == stop and event is voice[-1]:
            bar = bars[bisect_right(bars, start / QUARTER, key=lambda bar: bar.start_q) - 1]
            stop = round(bar.stop_q * QUARTER)
        if start == stop:
            squeezed += [*event.graces, event.heads]
        else:
            fitted.append(replace(event, start=start, stop=stop, graces=squeezed + event.graces))
            squeezed = []
    return fitted


def _moves(span: Span, notes: list[tuple[int, int]]) -> dict[int, int]:
    """The new tick of each onset and offset inside `span` of notes (start, stop). Empty if all can be written."""
    notes = [(start, stop) for start, stop in notes if start < span.stop and stop > span.start]
    weights = {stop: _OFFSET_WEIGHT for _, stop in notes} | {start: 1.0 for start, _ in notes}
    inner = [tick for tick in weights if span.start < tick < span.stop]
    if can_write(span, inner):
        return {}

    is_one_beat = span.length <= QUARTER or (span.is_dotted_beat and span.length < 2 * QUARTER)
    if not is_one_beat:
        return {old: new for child in span.children() for old, new in _moves(child, notes).items()}

    # The notes that lie mostly in this beat should keep some length in it.
    own_notes = [(max(a, span.start), min(b, span.stop)) for a, b in notes if span.start <= (a + b) / 2 < span.stop]
    choices = []
    for count, division_cost in _DIVISIONS.items():
        step = span.length / count
        moves = {tick: span.start + round(round((tick - span.start) / step) * step) for tick in inner}
        lost_notes = sum(moves.get(start, start) == moves.get(stop, stop) for start, stop in own_notes)
        moved_q = sum(weights[tick] * abs(moves[tick] - tick) for tick in inner) / QUARTER
        choices.append((lost_notes + division_cost + _MOVE_COST * moved_q, moves))
    choices.sort(key=lambda choice: choice[0])
    return next(moves for _, moves in choices if can_write(span, list(moves.values())))
