"""Notes on staves and in voices. Times are ticks from score time 0."""

from bisect import bisect_left
from collections import defaultdict
from itertools import groupby, pairwise
from typing import NamedTuple

from mtlm.io.bars import Bar, key_at
from mtlm.io.drums import assign_drums
from mtlm.io.notation.events import Event, Notehead, Voice, into_voices, one_voice, renumber_voices
from mtlm.io.notation.spans import QUARTER
from mtlm.io.notation.timing import exact_ticks, fit_voice, rounded_ticks
from mtlm.io.ornaments import grace_chords, is_grace
from mtlm.music import UNPITCHED, Note, Notes
from mtlm.music.spelling import Spelling, spell
from mtlm.music.voices import assign_voices

_MIDDLE_C = 60
_LOWEST = 12
"""The MIDI pitch of C0, where MusicXML's octaves start."""
_RAISED = 3
"""By how many octaves the notes under that are written higher, which puts them on a bass staff."""
_SHORT_NOTE = QUARTER // 8
"""The written length of a note that has none of its own."""

# When notes that name no staff fit on a single one. These numbers were set by hand.
_MELODY_OVERLAP = 0.1
"""The largest share of a melody's notes that overlap the next."""
_TREBLE_LOWEST = 55
"""Chords fit a treble staff if all but the lowest twentieth of their pitches reach this."""
_BASS_HIGHEST = 64
"""They fit a bass staff if all but the highest twentieth stay within this."""

_Row = tuple[Note, Notehead]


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
    hits = [_rounded(n, Notehead(drums[n.sound].key, drums[n.sound])) for n in rows if n.pitch == UNPITCHED]
    named = _named([note for note in rows if note.pitch != UNPITCHED], keys)
    pitched = [(note, Notehead(note.pitch, name)) for note, name in named if note.pitch >= _LOWEST]
    deep = [_rounded(note, _raised_head(note, name)) for note, name in named if note.pitch < _LOWEST]

    parts = []
    if pitched or not (deep or hits):
        parts.append(_pitched_part(pitched, bars, is_given, simplify))
    if deep:
        parts.append([Staff([one_voice(deep)] if simplify else into_voices(deep), "F", _RAISED)])
    if hits:
        for hit in hits:  # A hit has no length of its own: it is written to the next one, within its beat.
            hit.stop = (hit.start // QUARTER + 1) * QUARTER
        parts.append([Staff([one_voice(hits)], "percussion")])
    return parts


def _pitched_part(rows: list[_Row], bars: list[Bar], is_given: bool, simplify: bool) -> list[Staff]:
    """One staff or a grand staff. `is_given` says that the notes name their staves or voices."""
    if is_given:
        upper = [(note, head) for note, head in rows if (note.staff or 1) <= 1]
        lower = [(note, head) for note, head in rows if (note.staff or 1) > 1]
        hands = [upper, lower] if lower else [upper]
        staves = [_given_voices(hand, bars, simplify) for hand in hands]
    else:
        split = _split_by_pitch([_rounded(note, head) for note, head in rows])
        staves = [[one_voice(hand)] if simplify else into_voices(hand) for hand in split]
    clefs = ["G", "F"] if len(staves) == 2 else [None]
    return [Staff(voices, clef, is_given=is_given) for voices, clef in zip(staves, clefs, strict=True)]


def _raised_head(note: Note, name: Spelling) -> Notehead:
    return Notehead(note.pitch + 12 * _RAISED, name._replace(octave=name.octave + _RAISED))


def _named(rows: list[Note], keys: list[tuple[float, int]]) -> list[tuple[Note, Spelling]]:
    """Each note with its name under the key signature of its time."""
    named: list[tuple[Note, Spelling]] = []
    for fifths, group in groupby(rows, key=lambda note: key_at(keys, note.score_onset_q or 0)):
        section = list(group)
        named += zip(section, spell([note.pitch for note in section], fifths), strict=True)
    return named


def _rounded(note: Note, head: Notehead) -> Event:
    """The note as an event, at times that plain values and triplets can write."""
    assert note.score_onset_q is not None and note.score_duration_q is not None
    start = rounded_ticks(note.score_onset_q)
    stop = rounded_ticks(note.score_onset_q + note.score_duration_q)
    return Event(start, stop if stop > start else start + _SHORT_NOTE, {head}, note.marks or 0)


def _split_by_pitch(events: list[Event]) -> list[list[Event]]:
    """One staff for a melody or for close chords, and two, divided at middle C, for wider textures."""
    overlaps = sum(after.start < before.stop for before, after in pairwise(events))
    if overlaps <= _MELODY_OVERLAP * len(events):
        return [events]

    keys = sorted(min(event.heads).key for event in events)
    outliers = len(keys) // 20
    if keys[outliers] >= _TREBLE_LOWEST or keys[-1 - outliers] <= _BASS_HIGHEST:
        return [events]

    upper = [event for event in events if min(event.heads).key >= _MIDDLE_C]
    lower = [event for event in events if min(event.heads).key < _MIDDLE_C]
    return [upper, lower]


def _given_voices(rows: list[_Row], bars: list[Bar], simplify: bool) -> list[Voice]:
    """One staff's notes in the voices that they name, as far as those can be written."""
    named_voices = sorted({note.voice or 0 for note, _ in rows})
    rank_of_voice = {voice: rank for rank, voice in enumerate(named_voices)}
    starts = [exact_ticks(note.score_onset_q or 0) for note, _ in rows]
    main_starts = sorted({start for start, (note, _) in zip(starts, rows, strict=True) if not is_grace(note)})

    events = []
    wanted_voices = []
    graces = defaultdict(list)
    for start, (note, head) in zip(starts, rows, strict=True):
        rank = rank_of_voice[note.voice or 0]
        following = bisect_left(main_starts, start)
        # A grace note belongs to the next main note within a quarter. If there is none, it is a short note of its own.
        if is_grace(note) and following < len(main_starts) and main_starts[following] <= start + QUARTER:
            graces[main_starts[following], rank].append((note, head))
            continue
        stop = exact_ticks((note.score_onset_q or 0) + (note.score_duration_q or 0))
        events.append(Event(start, start + _SHORT_NOTE if is_grace(note) else stop, {head}, note.marks or 0))
        wanted_voices.append(rank)

    voices = [one_voice(events)] if simplify else into_voices(events, wanted_voices)
    _attach_graces(voices, graces)
    voices = [fit_voice(voice, bars) if voice else [] for voice in voices]
    bar_lines = [round(bar.start_q * QUARTER) for bar in bars] + [round(bars[-1].stop_q * QUARTER)]
    return renumber_voices(voices, bar_lines)


def _attach_graces(voices: list[Voice], graces: dict[tuple[int, int], list[_Row]]) -> None:
    """Give the grace notes of each (tick, voice) to the event that starts then in that voice, or else in another."""
    starting: dict[int, dict[int, Event]] = defaultdict(dict)  # by tick and voice
    for number, voice in enumerate(voices):
        for event in voice:
            starting[event.start][number] = event

    for (start, number), group in graces.items():
        main = starting[start].get(number) or next(iter(starting[start].values()))
        head_of_pitch = {note.pitch: head for note, head in group}
        for chord in grace_chords(note for note, _ in group):
            main.graces.append({head_of_pitch[note.pitch] for note in chord})
