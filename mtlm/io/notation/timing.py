"""Score times as ticks that values and tuplets can write."""

from bisect import bisect_right
from dataclasses import replace

from mtlm.io.bars import Bar
from mtlm.io.notation.events import Notehead, Voice, events_in
from mtlm.io.notation.spans import QUARTER, Span, bar_span
from mtlm.io.notation.values import can_write

_NOISE_Q = 0.1 / 48  # Single precision and three decimals stay within this.
# Into how many steps a beat may be divided anew, and what each division costs, in quarter notes of displacement.
_DIVISIONS = {1: 0, 2: 0.01, 4: 0.03, 3: 0.04, 6: 0.08, 8: 0.09, 5: 0.12, 12: 0.16, 7: 0.18, 16: 0.2, 24: 0.4, 48: 0.8}
_RELEASE = 0.2  # How much it counts to move the end of a note, against its start.


def rounded_ticks(quarters: float) -> int:
    """The tick of a score time. One that no value or triplet can write goes to the nearest 32nd."""
    step = round(quarters * 48)
    return step * QUARTER // 48 if abs(step / 48 - quarters) < _NOISE_Q else round(quarters * 8) * QUARTER // 8


def exact_ticks(quarters: float) -> int:
    """The tick of a score time, rid of the noise of its decimals."""
    near = min((round(quarters * steps) / steps for steps in (48, 40, 56, 36)), key=lambda q: abs(q - quarters))
    return round((near if abs(near - quarters) < _NOISE_Q else quarters) * QUARTER)


def fit_voice(voice: Voice, bars: list[Bar]) -> Voice:
    """The voice, with each beat that no tuplet fits moved to the simplest grid that keeps its notes apart.

    A chord for which even the finest grid has no room becomes grace notes of the next.
    """
    moves: dict[int, int] = {}
    for bar in bars:
        origin, span = round(bar.start_q * QUARTER), bar_span(bar.meter)
        notes = [(e.start - origin, e.stop - origin) for e in events_in(voice, origin, origin + span.length)]
        moves |= {origin + old: origin + new for old, new in _moves(span, notes).items()}
    fitted: Voice = []
    squeezed: list[set[Notehead]] = []
    for event in voice:
        start, stop = moves.get(event.start, event.start), moves.get(event.stop, event.stop)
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
    """Where the edges inside `span` of notes (start, stop) have to go."""
    notes = [(start, stop) for start, stop in notes if start < span.stop and stop > span.start]
    weights = {stop: _RELEASE for _, stop in notes} | {start: 1.0 for start, _ in notes}
    inner = [tick for tick in weights if span.start < tick < span.stop]
    if can_write(span, inner):
        return {}
    if span.length > QUARTER and not (span.is_dotted_beat and span.length < 2 * QUARTER):
        return {old: new for child in span.children() for old, new in _moves(child, notes).items()}
    choices = []
    for count, price in _DIVISIONS.items():
        step = span.length / count
        moves = {tick: span.start + round(round((tick - span.start) / step) * step) for tick in inner}
        kept = [(max(a, span.start), min(b, span.stop)) for a, b in notes if span.start <= (a + b) / 2 < span.stop]
        lost = sum(moves.get(start, start) == moves.get(stop, stop) for start, stop in kept)
        error = sum(weights[tick] * abs(moves[tick] - tick) for tick in inner) / QUARTER
        choices.append((lost + price + 2 * error, moves))
    choices.sort(key=lambda choice: choice[0])
    return next(moves for _, moves in choices if can_write(span, list(moves.values())))
