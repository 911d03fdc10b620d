"""Notes in parts, on staves and in voices. Times are ticks from score time 0."""

from bisect import bisect_left
from collections import defaultdict
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from mtlm.io.bars import Bar, key_at
from mtlm.io.drums import assign_drums
from mtlm.io.notation.events import Event, Notehead, Syllable, Voice, into_voices, one_voice, renumber_voices
from mtlm.io.notation.spans import QUARTER
from mtlm.io.notation.timing import exact_ticks, fit_voice, rounded_ticks
from mtlm.io.ornaments import glissando_goals, grace_chords, is_grace
from mtlm.music import UNPITCHED, Mark, Note, Transcription
from mtlm.music.ensemble import fits_one_staff
from mtlm.music.instruments import DRUMS, PIANO, VOICE, ScoreInstrument
from mtlm.music.spelling import Spelling, spell
from mtlm.music.voices import assign_voices

_MIDDLE_C = 60
_LOWEST = 12
_HIGHEST = 130
"""The MIDI pitches of C0 and of B flat 9: MusicXML has no other octaves."""
RAISED = 3
"""By how many octaves the notes under C0 are written higher, which puts them on a bass staff."""
_SHORT_NOTE = QUARTER // 8
"""The written length of a note that has none of its own."""

_MELODY_OVERLAP = 0.1
"""The largest share of a melody's notes that overlap the next. Set by hand."""

# The one clef of a sung melody, by its pitches. Set by hand.
_WOMAN_MEDIAN = 60
_WOMAN_LOWEST = 54
"""The treble clef, if the median and all but the lowest tenth reach these."""
_MAN_MEDIAN = 46
"""Else the octave treble, if the median reaches this; and else the bass clef."""

_GLISSANDO_NUMBERS = 6
"""MusicXML tells so many apart at one time."""


class _Row(NamedTuple):
    """A note as it is written."""

    note: Note
    head: Notehead
    lyric: Syllable | None = None


class Staff(NamedTuple):
    """Voices, and the clefs that they may be written in.

    `home` is the clef that the staff is expected in, if any. `is_given` says that the notes named this staff, and
    `is_keyboard` that it may have octave signs, and clefs within a bar.
    """

    voices: list[Voice]
    clefs: tuple[str, ...] = ("treble", "bass")
    home: str | None = None
    is_given: bool = False
    is_keyboard: bool = False


class WrittenPart(NamedTuple):
    """The staves of one player, whose notes are written as `instrument` reads them. Its name shows if `is_named`."""

    staves: list[Staff]
    instrument: ScoreInstrument
    is_named: bool


def arrange(
    score: Transcription, keys: list[tuple[float, int]], bars: list[Bar], *, simplify: bool
) -> list[WrittenPart]:
    """The parts of a score, from the top down.

    With `simplify`, for lengths that were played and not written, each staff has one voice of chords.
    """
    notes = score.notes
    is_given = notes.staff is not None or notes.voice is not None
    rows = list(assign_voices(notes) if is_given and notes.voice is None else notes)
    rows.sort(key=lambda note: (note.score_onset_q, -1 if is_given and is_grace(note) else note.pitch))
    pitched = [note for note in rows if note.pitch != UNPITCHED]
    hits = [note for note in rows if note.pitch == UNPITCHED]

    parts: list[WrittenPart] = []
    for number, instrument in enumerate(score.parts or (None,)):
        own = [note for note in pitched if len(score.parts) < 2 or (note.part or 0) == number]
        if own or not (rows or parts):
            is_sung = score.contour is not None if instrument is None else instrument.clefs == VOICE.clefs
            parts += _pitched_parts(own, instrument, keys, bars, _Manner(is_given, simplify, is_sung))
    if hits:
        kit = next((instrument for instrument in score.parts if instrument.is_percussion), None)
        staff = _percussion_staff(hits, bars, is_given=is_given and kit is not None)
        parts.append(WrittenPart([staff], kit or DRUMS._replace(name="Percussion"), kit is not None))
    return parts


class _Manner(NamedTuple):
    """Whether the notes name their staves or voices, whether to `simplify`, and whether they are a sung melody."""

    is_given: bool
    simplify: bool
    is_sung: bool


def _pitched_parts(
    notes: list[Note],
    instrument: ScoreInstrument | None,
    keys: list[tuple[float, int]],
    bars: list[Bar],
    manner: _Manner,
) -> list[WrittenPart]:
    """An instrument's part, or with None a piano's or a melody's. Notes under C0 get a transposing part besides."""
    written_as = instrument or PIANO
    if not all(_LOWEST <= note.pitch - written_as.transposition <= _HIGHEST for note in notes):
        written_as = written_as._replace(transposition=0)
    rows = _written_rows(notes, written_as, keys)
    usual = [row for row in rows if row.head.key >= _LOWEST]
    deep = [_rounded(row._replace(head=_raised(row.head))) for row in rows if row.head.key < _LOWEST]

    parts = []
    if usual or not deep:
        clefs = (_sung_clef([row.head.key for row in usual]),) if manner.is_sung and usual else written_as.clefs
        staves = _staves(usual, clefs, bars, manner)
        unnamed = PIANO if len(staves) > 1 else PIANO._replace(name="Melody")
        parts.append(WrittenPart(staves, unnamed if instrument is None else written_as, instrument is not None))
    if deep:
        staff = Staff([one_voice(deep)] if manner.simplify else into_voices(deep), home="bass")
        parts.append(WrittenPart([staff], written_as._replace(transposition=-12 * RAISED), is_named=False))
    return parts


def _staves(rows: list[_Row], clefs: tuple[str, ...], bars: list[Bar], manner: _Manner) -> list[Staff]:
    """One staff in these `clefs`; or with none, one staff or a grand staff."""
    if manner.is_given:
        upper = [row for row in rows if (row.note.staff or 1) <= 1]
        lower = [row for row in rows if (row.note.staff or 1) > 1]
        hands = [upper, lower] if lower and not clefs else [rows]
        staves = [_given_voices(hand, bars, manner.simplify) for hand in hands]
    else:
        events = [_rounded(row) for row in rows]
        split = [events] if clefs else _split_by_pitch(events)
        staves = [[one_voice(hand)] if manner.simplify else into_voices(hand) for hand in split]

    if clefs:
        return [Staff(staves[0], clefs, clefs[0], manner.is_given)]
    homes = ["treble", "bass"] if len(staves) == 2 else [None]
    return [
        Staff(voices, home=home, is_given=manner.is_given, is_keyboard=manner.is_given)
        for voices, home in zip(staves, homes, strict=True)
    ]


def _percussion_staff(notes: list[Note], bars: list[Bar], is_given: bool) -> Staff:
    """One voice of chords. Unless the hits' lengths are given, each is written to the next one, within its quarter."""
    drums = assign_drums(note.sound for note in notes)
    rows = [_Row(note._replace(voice=1), Notehead(drums[note.sound].key, drums[note.sound])) for note in notes]
    if is_given:
        struck = {(row.note.score_onset_q, row.head, is_grace(row.note)): row for row in rows}  # Each drum once.
        return Staff(_given_voices(list(struck.values()), bars, simplify=False), DRUMS.clefs, is_given=True)

    hits = [_rounded(row) for row in rows]
    for hit in hits:
        hit.stop = (hit.start // QUARTER + 1) * QUARTER
    return Staff([one_voice(hits)], DRUMS.clefs)


def _sung_clef(pitches: list[int]) -> str:
    """A singer reads one clef throughout: the treble, which for a man sounds an octave lower."""
    lowest, median = np.quantile(pitches, [0.1, 0.5])
    if median >= _WOMAN_MEDIAN and lowest >= _WOMAN_LOWEST:
        return "treble"
    return "octave treble" if median >= _MAN_MEDIAN else "bass"


def _raised(head: Notehead) -> Notehead:
    assert isinstance(head.sign, Spelling)
    return Notehead(head.key + 12 * RAISED, head.sign._replace(octave=head.sign.octave + RAISED))


def _written_rows(notes: list[Note], instrument: ScoreInstrument, keys: list[tuple[float, int]]) -> list[_Row]:
    """Each note of one part with its head, as `instrument` reads it under the key of its time, and with its lyric."""
    heads = []
    for fifths, section in groupby(notes, key=lambda note: key_at(keys, note.score_onset_q or 0)):
        pitches = [note.pitch - instrument.transposition for note in section]
        heads += list(map(Notehead, pitches, spell(pitches, instrument.written_key(fifths))))

    for count, (start, goal) in enumerate(glissando_goals(notes).items()):
        number = 1 + count % _GLISSANDO_NUMBERS
        heads[start] = heads[start]._replace(slide_out=number)
        heads[goal] = heads[goal]._replace(slide_in=number)

    rows = []
    is_within_word = False
    for note, head in zip(notes, heads, strict=True):
        syllable = None
        if note.lyric:
            goes_on = note.lyric.endswith("-")
            place = (("single", "begin"), ("end", "middle"))[is_within_word][goes_on]
            syllable = Syllable(note.lyric.removesuffix("-"), place)
            is_within_word = goes_on
        rows.append(_Row(note, head._replace(is_second=bool((note.marks or 0) & Mark.ALTERNATE)), syllable))
    return rows


def _rounded(row: _Row) -> Event:
    """The note as an event, at times that plain values and triplets can write."""
    note = row.note
    assert note.score_onset_q is not None and note.score_duration_q is not None
    start = rounded_ticks(note.score_onset_q)
    stop = rounded_ticks(note.score_onset_q + note.score_duration_q)
    return Event(start, stop if stop > start else start + _SHORT_NOTE, {row.head}, note.marks or 0, lyric=row.lyric)


def _split_by_pitch(events: list[Event]) -> list[list[Event]]:
    """One staff for a melody or for close chords, and two, divided at middle C, for wider textures."""
    overlaps = sum(after.start < before.stop for before, after in pairwise(events))
    if overlaps <= _MELODY_OVERLAP * len(events):
        return [events]
    if fits_one_staff(np.array([min(event.heads).key for event in events])):
        return [events]

    upper = [event for event in events if min(event.heads).key >= _MIDDLE_C]
    lower = [event for event in events if min(event.heads).key < _MIDDLE_C]
    return [upper, lower]


def _given_voices(rows: list[_Row], bars: list[Bar], simplify: bool) -> list[Voice]:
    """One staff's notes in the voices that they name, as far as those can be written."""
    named_voices = sorted({row.note.voice or 0 for row in rows})
    rank_of_voice = {voice: rank for rank, voice in enumerate(named_voices)}
    starts = [exact_ticks(row.note.score_onset_q or 0) for row in rows]
    main_starts = sorted({start for start, row in zip(starts, rows, strict=True) if not is_grace(row.note)})

    events = []
    wanted_voices = []
    graces = defaultdict(list)
    for start, row in zip(starts, rows, strict=True):
        note = row.note
        rank = rank_of_voice[note.voice or 0]
        following = bisect_left(main_starts, start)
        # A grace note belongs to the next main note within a quarter. If there is none, it is a short note of its own.
        if is_grace(note) and following < len(main_starts) and main_starts[following] <= start + QUARTER:
            graces[main_starts[following], rank].append(row)
            continue
        stop = exact_ticks((note.score_onset_q or 0) + (note.score_duration_q or 0))
        stop = start + _SHORT_NOTE if is_grace(note) else stop
        events.append(Event(start, stop, {row.head}, note.marks or 0, lyric=row.lyric))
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
        head_of = {row.note: row.head for row in group}
        for chord in grace_chords(row.note for row in group):
            main.graces.append({head_of[note] for note in chord})
        main.lyric = main.lyric or next((row.lyric for row in group if row.lyric), None)
