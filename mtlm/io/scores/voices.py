"""A file's voices renumbered on each staff from the top, so that no voice overlaps itself."""

from bisect import bisect_left, insort
from collections import defaultdict
from statistics import fmean

from mtlm.errors import InputError
from mtlm.io.scores.layout import SLACK
from mtlm.io.scores.strokes import Stroke

MAX_VOICES = 64

_Spans = list[tuple[float, float]]
"""Onsets and ends, in quarter notes."""


def number_voices(strokes: list[Stroke]) -> None:
    """Set each stroke's `voice`. What one voice of the file plays in one bar stays together where it can."""
    lines: dict[object, list[Stroke]] = defaultdict(list)
    for stroke in strokes:
        lines[stroke.staff, stroke.line, stroke.bar].append(stroke)
    layers = [layer for line in lines.values() for layer in _layers(line)]

    # From the highest layer down, each takes the first voice of its staff that is free whenever it sounds.
    taken: dict[tuple[int, int], _Spans] = defaultdict(list)  # by staff and voice
    for layer in sorted(layers, key=lambda layer: -fmean(stroke.pitch for stroke in layer)):
        staff = layer[0].staff
        spans = {(stroke.onset, stroke.end) for stroke in layer if not stroke.grace}
        voice = 1
        while any(_overlaps(taken[staff, voice], span) for span in spans):
            voice = _next(voice)
        for span in spans:
            insort(taken[staff, voice], span)
        for stroke in layer:
            stroke.voice = voice


def _layers(line: list[Stroke]) -> list[list[Stroke]]:
    """Split off the notes that a tie holds beyond the rest of their chord."""
    layers: dict[int, list[Stroke]] = defaultdict(list)
    for stroke in sorted(line, key=lambda stroke: (stroke.onset, stroke.end)):
        number = 1
        while not stroke.grace and layers[number] and _clash(layers[number][-1], stroke):
            number = _next(number)
        layers[number].append(stroke)
    return list(layers.values())


def _clash(earlier: Stroke, later: Stroke) -> bool:
    """Whether two notes overlap without being one chord."""
    return earlier.end > later.onset + SLACK and (earlier.onset, earlier.end) != (later.onset, later.end)


def _overlaps(spans: _Spans, span: tuple[float, float]) -> bool:
    """Whether a span meets one of some sorted spans that do not meet each other."""
    onset, end = span
    earlier = bisect_left(spans, (end - SLACK,))  # how many start before it ends
    return earlier > 0 and spans[earlier - 1][1] > onset + SLACK


def _next(voice: int) -> int:
    if voice == MAX_VOICES:
        raise InputError(f"has more than the limit of {MAX_VOICES} voices at once on a staff")
    return voice + 1
