"""Chords in voices, before bar lines and beats cut them into tied values. Times are ticks from score time 0."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from mtlm.io.drums import Drum
from mtlm.io.notation.spans import QUARTER
from mtlm.music.spelling import Spelling
from mtlm.music.voices import MAX_VOICES

_MAX_OVERRUN = QUARTER // 8
"""A note that runs no further than this into the next of its voice was meant to end there. Set by hand."""


class Notehead(NamedTuple):
    """A note head: the MIDI key, and how it is written."""

    key: int
    sign: Spelling | Drum
    slide_out: int = 0
    slide_in: int = 0
    """The number of a glissando that starts at it, and of one that ends at it; or 0."""
    is_second: bool = False
    """Whether it comes second in a tremolo between two chords."""


class Syllable(NamedTuple):
    """A lyric, and its place in its word: "single", "begin", "middle" or "end"."""

    text: str
    place: str


@dataclass
class Event:
    """Heads on one stem, with the union of their `Mark` flags and the chords of grace notes that lead to them."""

    start: int
    stop: int
    heads: set[Notehead]
    marks: int = 0
    graces: list[set[Notehead]] = field(default_factory=list)
    lyric: Syllable | None = None

    def absorb(self, other: "Event") -> None:
        """Take in the heads, marks and lyric of `other`."""
        self.heads = self.heads | other.heads
        self.marks |= other.marks
        self.lyric = self.lyric or other.lyric


Voice = list[Event]
"""Events in order of time, of which none overlap."""


def events_in(voice: Voice, start: int, stop: int) -> list[Event]:
    """The events that sound between two ticks."""
    first = bisect_right(voice, start, key=lambda event: event.stop)
    return voice[first : bisect_left(voice, stop, key=lambda event: event.start)]


def one_voice(events: list[Event]) -> Voice:
    """A chord for each onset. It lasts until its longest note's last beat is over, or until the next chord."""
    chords: dict[int, Event] = {}
    for event in events:
        chord = chords.setdefault(event.start, event)
        chord.stop = max(chord.stop, event.stop)
        chord.absorb(event)
    voice = list(chords.values())
    for chord, after in zip(voice, [*voice[1:], None], strict=False):
        next_beat = -(-chord.stop // QUARTER) * QUARTER
        chord.stop = next_beat if after is None else min(next_beat, after.start)
    return voice


def into_voices(events: list[Event], wanted: list[int] | None = None) -> list[Voice]:
    """Notes of one onset, length and `wanted` voice (from 0) form a chord, which takes that voice if it is free.

    Otherwise, or with none wanted, it takes the first voice that is free, the highest chord first.
    """
    voices: list[Voice] = [[] for _ in range(MAX_VOICES)]
    for number, chord in _chords(events, wanted):
        wanted_voice = voices[min(number, MAX_VOICES - 1)]
        if wanted and wanted_voice and _barely_overruns(wanted_voice[-1], chord.start):
            wanted_voice[-1].stop = chord.start

        in_turn = [*voices[number:], *voices[:number]]
        free = next((voice for voice in in_turn if not voice or voice[-1].stop <= chord.start), None)
        if free is None:
            _force_into(voices, chord)
        else:
            free.append(chord)
    return voices


def _chords(events: list[Event], wanted: list[int] | None) -> list[tuple[int, Event]]:
    """Pairs of a wanted voice and a chord, in order of time, of that voice, and then from the top down."""
    chords: dict[tuple[int, int, int, bool], Event] = {}  # by start, stop, voice, and whether it doubles a note
    for event, number in zip(events, wanted or [0] * len(events), strict=True):
        chord = chords.setdefault((event.start, event.stop, number, False), event)
        if wanted and chord is not event and event.heads <= chord.heads:  # A unison needs a stem of its own.
            chord = chords.setdefault((event.start, event.stop, number, True), event)
        chord.absorb(event)

    pairs = [(number, chord) for (_, _, number, _), chord in chords.items()]
    return sorted(pairs, key=lambda pair: (pair[1].start, pair[0], -max(pair[1].heads).key))


def _barely_overruns(event: Event, tick: int) -> bool:
    """Whether `event` runs past `tick` by at most `_MAX_OVERRUN`, and by at most half of its length up to there."""
    return event.start < tick < event.stop <= tick + min(_MAX_OVERRUN, (tick - event.start) // 2)


def _force_into(voices: list[Voice], chord: Event) -> None:
    """Place `chord` when no voice is free: the oldest note ends early.

    If all began with `chord`, it joins the one with which it shares the fewest heads.
    """

    def preference(voice: Voice) -> tuple[int, int]:
        last = voice[-1]
        return last.start, len(last.heads & chord.heads) if last.start == chord.start else 0

    voice = min(voices, key=preference)
    if voice[-1].start == chord.start:
        voice[-1].absorb(chord)
    else:
        voice[-1].stop = chord.start
        voice.append(chord)


def renumber_voices(voices: list[Voice], bar_lines: list[int]) -> list[Voice]:
    """Number the voices anew, without gaps, between the bar lines that no note is tied over."""
    cuts = [tick for tick in bar_lines if not any(events_in(voice, tick, tick) for voice in voices)]
    renumbered: list[Voice] = [[] for _ in voices]
    for start, stop in pairwise(cuts):
        sounding = [events for voice in voices if (events := events_in(voice, start, stop))]
        for number, events in enumerate(sounding):
            renumbered[number] += events
    return renumbered
