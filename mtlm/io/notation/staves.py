"""Notes on staves and in voices. Times are ticks from score time 0."""

from bisect import bisect_left
from collections import defaultdict
from itertools import groupby, pairwise
from typing import NamedTuple

from mtlm.io.bars import Bar, key_at
from mtlm.io.drums import assign_drums
from mtlm.io.notation.events import Event, Notehead, Voice, close_ranks, into_voices, one_voice
from mtlm.io.notation.spans import QUARTER
from mtlm.io.notation.timing import exact_ticks, fit_voice, rounded_ticks
from mtlm.io.ornaments import grace_chords, is_grace
from mtlm.music import UNPITCHED, Note, Notes
from mtlm.music.spelling import Spelling, spell
from mtlm.music.voices import assign_voices

_MIDDLE_C = 60
_LOWEST = 12  # MusicXML's octaves start at C0.
_RAISED = 3  # By how many octaves the notes under that are written higher, which puts them on a bass staff.


class Staff(NamedTuple):
    """Voices, and the clef that the staff is expected in: "G", "F", "percussion", or None for a staff alone.

    The notes sound `raised` octaves lower than they are written. `is_given` says that they named this staff.
    """

    voices: list[Voice]
    clef: str | None
    raised: int = 0
    is_given: bool = False


def arrange(notes: Notes, keys: list[tuple[float, int]], bars: list[Bar], *, simplify: bool) -> list[list[Staff]]:
    """The parts of a score: a staff or a grand staff for the pitched notes, and a staff for the unpitched.

    Notes under C0 get a transposing part of their own.
    With `simplify`, for lengths that were played and not written, each staff has one voice of chords.
    """
    is_given = notes.staff is not None or notes.voice is not None
    rows = list(assign_voices(notes) if is_given and notes.voice is None else notes)
    rows.sort(key=lambda note: (note.score_onset_q, -1 if is_given and is_grace(note) else note.pitch))
    drums = assign_drums(note.sound for note in rows if note.pitch == UNPITCHED)
    unpitched = [_rounded(n, Notehead(drums[n.sound].key, drums[n.sound])) for n in rows if n.pitch == UNPITCHED]
    named = _named([note for note in rows if note.pitch != UNPITCHED], keys)
    pitched = [(note, Notehead(note.pitch, name)) for note, name in named if note.pitch >= _LOWEST]
    deep = [
        _rounded(note, Notehead(note.pitch + 12 * _RAISED, name._replace(octave=name.octave + _RAISED)))
        for note, name in named
        if note.pitch < _LOWEST
    ]
    parts = []
    if pitched or not (deep or unpitched):
        if is_given:
            lower = [(note.staff or 1) > 1 for note, _ in pitched]
            hands = [[row for row, low in zip(pitched, lower, strict=True) if low == n] for n in range(1 + any(lower))]
            staves = [_given_voices(hand, bars, simplify) for hand in hands]
        else:
            split = _hands([_rounded(*row) for row in pitched])
            staves = [[one_voice(hand)] if simplify else into_voices(hand) for hand in split]
        clefs = ["G", "F"] if len(staves) == 2 else [None]
        parts.append([Staff(voices, clef, is_given=is_given) for voices, clef in zip(staves, clefs, strict=True)])
    if deep:
        parts.append([Staff([one_voice(deep)] if simplify else into_voices(deep), "F", _RAISED)])
    if unpitched:
        for hit in unpitched:  # A hit has no length of its own: it is written to the next one, within its beat.
            hit.stop = (hit.start // QUARTER + 1) * QUARTER
        parts.append([Staff([one_voice(unpitched)], "percussion")])
    return parts


def _named(rows: list[Note], keys: list[tuple[float, int]]) -> list[tuple[Note, Spelling]]:
    """Each note with its name under the key signature of its time."""
    named: list[tuple[Note, Spelling]] = []
    for fifths, group in groupby(rows, key=lambda note: key_at(keys, note.score_onset_q or 0)):
        section = list(group)
        named += zip(section, spell([note.pitch for note in section], fifths), strict=True)
    return named


def _rounded(note: Note, head: Notehead) -> Event:
    assert note.score_onset_q is not None and note.score_duration_q is not None
    start, stop = rounded_ticks(note.score_onset_q), rounded_ticks(note.score_onset_q + note.score_duration_q)
    return Event(start, stop if stop > start else start + QUARTER // 8, {head}, note.marks or 0)


def _hands(events: list[Event]) -> list[list[Event]]:
    """One staff for a melody or for close chords, and two, divided at middle C, for wider textures."""
    keys = sorted(min(event.heads).key for event in events)
    together = sum(after.start < before.stop for before, after in pairwise(events))
    if together <= 0.1 * len(events) or keys[len(keys) // 20] >= 55 or keys[-1 - len(keys) // 20] <= 64:
        return [events]
    return [[event for event in events if (min(event.heads).key >= _MIDDLE_C) == upper] for upper in (True, False)]


def _given_voices(rows: list[tuple[Note, Notehead]], bars: list[Bar], simplify: bool) -> list[Voice]:
    """One staff's notes in the voices that they name, as far as those can be written."""
    ranks = {voice: rank for rank, voice in enumerate(sorted({note.voice or 0 for note, _ in rows}))}
    starts = [exact_ticks(note.score_onset_q or 0) for note, _ in rows]
    mains = sorted({start for start, (note, _) in zip(starts, rows, strict=True) if not is_grace(note)})
    events, wanted, graces = [], [], defaultdict(list)
    for start, (note, head) in zip(starts, rows, strict=True):
        rank, following = ranks[note.voice or 0], bisect_left(mains, start)
        if is_grace(note) and following < len(mains) and mains[following] <= start + QUARTER:
            graces[mains[following], rank].append((note, head))
            continue
        stop = exact_ticks((note.score_onset_q or 0) + (note.score_duration_q or 0))
        # A grace note that leads to no note is a short note of its own.
        events.append(Event(start, start + QUARTER // 8 if is_grace(note) else stop, {head}, note.marks or 0))
        wanted.append(rank)
    voices = [one_voice(events)] if simplify else into_voices(events, wanted)
    starting: dict[int, dict[int, Event]] = defaultdict(dict)
    for number, voice in enumerate(voices):
        for event in voice:
            starting[event.start][number] = event
    for (start, rank), group in graces.items():
        heads = {note.pitch: head for note, head in group}
        main = starting[start].get(rank) or next(iter(starting[start].values()))
        main.graces += [{heads[note.pitch] for note in chord} for chord in grace_chords(note for note, _ in group)]
    edges = [round(bar.start_q * QUARTER) for bar in bars] + [round(bars[-1].stop_q * QUARTER)]
    return close_ranks([fit_voice(voice, bars) if voice else [] for voice in voices], edges)
