"""Notes on staves and in voices. Times are ticks from score time 0."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from mtlm.io.drums import Drum, assign_drums
from mtlm.io.notation.values import QUARTER
from mtlm.music import UNPITCHED, Notes
from mtlm.music.spelling import Spelling, spell

MAX_VOICES = 4
_MIDDLE_C = 60
_LOWEST = 12  # MusicXML's octaves start at C0.
_RAISED = 3  # By how many octaves the notes under that are written higher, which puts them on a bass staff.
_LINES = {"G": (64, 77), "F": (43, 57)}  # The pitches of each clef's outer lines.


class Head(NamedTuple):
    """A note head: the MIDI key, and how it is written."""

    key: int
    sign: Spelling | Drum


@dataclass
class Event:
    """Heads on one stem, before bar lines and beats cut them into tied values."""

    start: int
    stop: int
    heads: set[Head]


Voice = list[Event]


class Staff(NamedTuple):
    """Voices, in each of which no events overlap, and the clef at the start: "G", "F" or "percussion".

    The notes sound `raised` octaves lower than they are written.
    """

    voices: list[Voice]
    clef: str
    raised: int = 0


def to_ticks(quarters: float) -> int:
    """The tick of a score time. One that no value or triplet can write goes to the nearest 32nd."""
    tick = round(quarters * QUARTER)
    return tick if abs(tick - quarters * QUARTER) < 0.1 else round(quarters * 8) * QUARTER // 8


def arrange(notes: Notes, fifths: int, *, simplify: bool) -> list[list[Staff]]:
    """The parts of a score: a staff or a grand staff for the pitched notes, and a staff for the unpitched.

    Notes under C0 get a transposing part of their own.
    With `simplify`, for lengths that were played and not written, each staff has one voice of chords.
    """
    rows = sorted(notes, key=lambda note: (note.score_onset_q, note.pitch))
    drums = assign_drums(note.sound for note in rows if note.pitch == UNPITCHED)
    names = iter(spell([note.pitch for note in rows if note.pitch != UNPITCHED], fifths))
    pitched, deep, unpitched = [], [], []
    for note in rows:
        assert note.score_onset_q is not None and note.score_duration_q is not None
        start, stop = to_ticks(note.score_onset_q), to_ticks(note.score_onset_q + note.score_duration_q)
        stop = stop if stop > start else start + QUARTER // 8
        if note.pitch == UNPITCHED:
            unpitched.append(Event(start, stop, {Head(drums[note.sound].key, drums[note.sound])}))
        elif note.pitch < _LOWEST:
            name = next(names)
            head = Head(note.pitch + 12 * _RAISED, name._replace(octave=name.octave + _RAISED))
            deep.append(Event(start, stop, {head}))
        else:
            pitched.append(Event(start, stop, {Head(note.pitch, next(names))}))
    parts = []
    if pitched or not (deep or unpitched):
        hands = _hands(pitched)
        clefs = "GF" if len(hands) == 2 else min("GF", key=lambda clef: _overhang(clef, pitched))
        voices = [[_one_voice(hand)] if simplify else _voices(hand) for hand in hands]
        parts.append([Staff(*staff) for staff in zip(voices, clefs, strict=True)])
    if deep:
        parts.append([Staff([_one_voice(deep)] if simplify else _voices(deep), "F", _RAISED)])
    if unpitched:
        for hit in unpitched:  # A hit has no length of its own: it is written to the next one, within its beat.
            hit.stop = (hit.start // QUARTER + 1) * QUARTER
        parts.append([Staff([_one_voice(unpitched)], "percussion")])
    return parts


def next_clef(clef: str, coming: list[Event]) -> str:
    """`clef`, unless the events of the coming bar lie far outside it and well inside the other."""
    if clef not in _LINES or not coming:
        return clef
    other = "F" if clef == "G" else "G"
    return other if _overhang(clef, coming) > max(8, _overhang(other, coming) + 5) else clef


def _overhang(clef: str, events: list[Event]) -> float:
    """By how many semitones the heads lie outside the staff, on average."""
    low, high = _LINES[clef]
    keys = [head.key for event in events for head in event.heads]
    return sum(max(0, low - key, key - high) for key in keys) / max(1, len(keys))


def _hands(events: list[Event]) -> list[list[Event]]:
    """One staff for a melody or for close chords, and two, divided at middle C, for wider textures."""
    keys = sorted(min(event.heads).key for event in events)
    together = sum(after.start < before.stop for before, after in pairwise(events))
    if together <= 0.1 * len(events) or keys[len(keys) // 20] >= 55 or keys[-1 - len(keys) // 20] <= 64:
        return [events]
    return [[event for event in events if (min(event.heads).key >= _MIDDLE_C) == upper] for upper in (True, False)]


def _one_voice(events: list[Event]) -> Voice:
    """A chord for each onset. It ends at the next, unless a gap of some length makes a rest worth writing."""
    chords: dict[int, Event] = {}
    for event in events:
        chord = chords.setdefault(event.start, event)
        chord.stop, chord.heads = max(chord.stop, event.stop), chord.heads | event.heads
    voice = list(chords.values())
    for chord, after in zip(voice, [*voice[1:], None], strict=False):
        beat = -(-chord.stop // QUARTER) * QUARTER
        chord.stop = beat if after is None else min(beat, after.start)
    return voice


def _voices(events: list[Event]) -> list[Voice]:
    """Notes of one onset and length form a chord, which takes the first voice that is free, the highest first."""
    chords: dict[tuple[int, int], set[Head]] = defaultdict(set)
    for event in events:
        chords[event.start, event.stop] |= event.heads
    voices: list[Voice] = [[]]
    for (start, stop), heads in sorted(chords.items(), key=lambda chord: (chord[0][0], -max(chord[1]).key)):
        voice = next((voice for voice in voices if not voice or voice[-1].stop <= start), None)
        if voice is None and len(voices) < MAX_VOICES:
            voices.append(voice := [])
        elif voice is None:  # A staff holds no more voices, so the oldest note ends early.
            voice = min(voices, key=lambda voice: voice[-1].start)
            if voice[-1].start == start:
                voice[-1].heads |= heads
                continue
            voice[-1].stop = start
        voice.append(Event(start, stop, heads))
    return voices
