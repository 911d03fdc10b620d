"""Chords in voices, before bar lines and beats cut them into tied values. Times are ticks from score time 0."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from mtlm.io.drums import Drum
from mtlm.io.notation.spans import QUARTER
from mtlm.music.spelling import Spelling
from mtlm.music.voices import MAX_VOICES

_SLIP = QUARTER // 8  # A note that runs no further than this into the next of its voice was meant to end there.


class Notehead(NamedTuple):
    """A note head: the MIDI key, and how it is written."""

    key: int
    sign: Spelling | Drum


@dataclass
class Event:
    """Heads on one stem, with the sum of their marks and the chords of grace notes that lead to them."""

    start: int
    stop: int
    heads: set[Notehead]
    marks: int = 0
    graces: list[set[Notehead]] = field(default_factory=list)

    def absorb(self, other: "Event") -> None:
        self.heads, self.marks = self.heads | other.heads, self.marks | other.marks


Voice = list[Event]
"""Events in order of time, of which none overlap."""


def events_in(voice: Voice, start: int, stop: int) -> list[Event]:
    """The events that sound between two ticks."""
    first = bisect_right(voice, start, key=lambda event: event.stop)
    return voice[first : bisect_left(voice, stop, key=lambda event: event.start)]


def one_voice(events: list[Event]) -> Voice:
    """A chord for each onset. It ends at the next, unless a gap of some length makes a rest worth writing."""
    chords: dict[int, Event] = {}
    for event in events:
        chord = chords.setdefault(event.start, event)
        chord.stop = max(chord.stop, event.stop)
        chord.absorb(event)
    voice = list(chords.values())
    for chord, after in zip(voice, [*voice[1:], None], strict=False):
        beat = -(-chord.stop // QUARTER) * QUARTER
        chord.stop = beat if after is None else min(beat, after.start)
    return voice


def into_voices(events: list[Event], wanted: list[int] | None = None) -> list[Voice]:
    """Notes of one onset, length and `wanted` voice (from 0) form a chord, which takes that voice if it is free.

    Otherwise, or with none wanted, it takes the first voice that is free, the highest chord first.
    """
    chords: dict[tuple[int, int, int, bool], Event] = {}
    for event, number in zip(events, wanted or [0] * len(events), strict=True):
        chord = chords.setdefault((event.start, event.stop, number, False), event)
        if wanted and chord is not event and event.heads <= chord.heads:  # A unison needs a stem of its own.
            chord = chords.setdefault((event.start, event.stop, number, True), event)
        chord.absorb(event)
    voices: list[Voice] = [[] for _ in range(MAX_VOICES)]
    for (start, _, number, _), chord in sorted(chords.items(), key=lambda c: (c[0][0], c[0][2], -max(c[1].heads).key)):
        own = voices[min(number, MAX_VOICES - 1)]
        if wanted and own and own[-1].start < start < own[-1].stop <= start + min(_SLIP, (start - own[-1].start) // 2):
            own[-1].stop = start
        others = [*voices[number:], *voices[:number]]
        voice = next((voice for voice in others if not voice or voice[-1].stop <= start), None)
        if voice is None:  # A staff holds no more voices, so the oldest note ends early.
            voice = min(voices, key=lambda voice: (voice[-1].start, voice[-1].start == start and _clash(voice, chord)))
            if voice[-1].start == start:
                voice[-1].absorb(chord)
                continue
            voice[-1].stop = start
        voice.append(chord)
    return voices


def _clash(voice: Voice, chord: Event) -> int:
    return len(voice[-1].heads & chord.heads)


def close_ranks(voices: list[Voice], bar_lines: list[int]) -> list[Voice]:
    """Number the voices anew, without gaps, between the bar lines that no note is tied over."""
    cuts = [tick for tick in bar_lines if not any(events_in(voice, tick, tick) for voice in voices)]
    closed: list[Voice] = [[] for _ in voices]
    for start, stop in pairwise(cuts):
        for voice, events in zip(closed, filter(None, (events_in(v, start, stop) for v in voices)), strict=False):
            voice += events
    return closed
