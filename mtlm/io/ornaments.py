"""Grace notes and marks as the key presses that they stand for. Times are in quarter notes, unless named `_s`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch

from mtlm.io.bars import Bar, key_at, keys_over
from mtlm.music import UNPITCHED, Mark, Note, Notes, Transcription
from mtlm.music.notes import SHAKES
from mtlm.music.spelling import neighbours

# Set by hand.
_TOGETHER_S = 0.025  # Grace notes that were played within this are a chord, unless they are a quick step.
_QUICK_S = 0.07  # from one note of an ornament to the next
_MAX_QUICK_Q = 0.2
_ROLL_S = 0.03  # from one note of a rolled chord to the next
_ACCENT = 1.25  # the factor on an accented note's velocity
_MAX_TRILL_PAIRS = 500
VELOCITY = 80  # of a note that has none

WHITE_KEYS = (0, 2, 4, 5, 7, 9, 11)

_Press = tuple[int, float, float, int]
"""The row of the note that a press belongs to, its start, its stop and its pitch."""


def is_grace(note: Note) -> bool:
    """Whether a note's written length is 0, or too short to tell from it."""
    return note.score_duration_q is not None and note.score_duration_q < 0.005


def grace_chords(notes: Iterable[Note]) -> list[list[Note]]:
    """The grace notes before one main note, as chords in the order in which they were played.

    Those that have no played length of their own, as in a score that was read, follow one another in the given order.
    """
    chords: list[list[Note]] = []
    for note in sorted(notes, key=lambda note: note.onset_s):
        last = chords[-1] if chords and note.offset_s > note.onset_s else []
        is_together = last and note.onset_s - last[0].onset_s < _TOGETHER_S
        if is_together and all(abs(note.pitch - other.pitch) > 2 for other in last):
            last.append(note)
        else:
            chords.append([note])
    return chords


def glissando_goals(notes: Sequence[Note]) -> dict[int, int]:
    """For the index of each note that starts a glissando, that of the note at which it ends.

    Slides that run together, as in octaves, do not cross. One that has no end is no glissando.
    """
    goals = {}
    sliding: dict[tuple[int | None, int | None], list[int]] = defaultdict(list)  # by part and staff, the oldest first
    marked = [row for row, note in enumerate(notes) if (note.marks or 0) & (Mark.GLISSANDO | Mark.GLISSANDO_END)]
    for row in sorted(marked, key=lambda row: (notes[row].score_onset_q, notes[row].pitch)):
        note = notes[row]
        starts = sliding[note.part, note.staff]
        if (note.marks or 0) & Mark.GLISSANDO_END and starts and notes[starts[0]].score_onset_q != note.score_onset_q:
            goals[starts.pop(0)] = row
        if (note.marks or 0) & Mark.GLISSANDO:
            starts.append(row)
    return goals


def play_out(score: Transcription, bars: list[Bar]) -> Notes:
    """The presses that sound a score, with `onset_s` and `offset_s` as quarter notes from the start of its `bars`.

    Grace notes come before their beat, unless the score starts there. Ornaments and rolled chords start on it, and take
    their other notes from the key. A staccato note is half as long, and an accented one is louder. A
    glissando and a tremolo fill their notes.
    """
    tempo = score.tempo
    assert tempo is not None and score.notes.score_onset_q is not None
    origin_q = bars[0].start_q
    notes = replace(score.notes, score_onset_q=score.notes.score_onset_q.double() - origin_q)
    keys = [(time_q - origin_q, fifths) for time_q, fifths in keys_over(score, bars)]

    rows = list(notes)
    quick = min(_QUICK_S * tempo / 60, _MAX_QUICK_Q)
    goals = {start: rows[goal].pitch for start, goal in glissando_goals(rows).items()}
    by_onset: dict[tuple[float, int | None], dict[int, Note]] = defaultdict(dict)  # for each part
    for row, note in enumerate(rows):
        by_onset[round(note.score_onset_q or 0, 3), note.part][row] = note

    presses: list[_Press] = []
    for together in by_onset.values():
        graces, delay = _grace_presses(together, quick)
        presses += graces
        presses += _main_presses(together, goals, delay, keys, tempo, quick)
    presses.sort(key=lambda press: press[0])

    source, on, off, pitch = torch.tensor(presses, dtype=torch.float64).reshape(-1, 4).T
    played = replace(notes[source.long()], onset_s=on, offset_s=off, pitch=pitch.long())
    if played.marks is None:
        return played
    velocity = torch.full_like(played.pitch, VELOCITY) if played.velocity is None else played.velocity
    is_accented = played.marks & Mark.ACCENT > 0
    return replace(played, velocity=torch.where(is_accented, velocity * _ACCENT, velocity).long())


def _grace_presses(together: dict[int, Note], quick: float) -> tuple[list[_Press], float]:
    """The presses of the grace notes among the notes of one onset, by row; and how long they delay the main notes."""
    start = next(iter(together.values())).score_onset_q or 0
    row_of = {id(note): row for row, note in together.items()}
    presses = []
    delay = 0.0
    for staff in {note.staff for note in together.values()}:
        chords = grace_chords(note for note in together.values() if note.staff == staff and is_grace(note))
        first = max(0, start - len(chords) * quick)
        delay = max(delay, first + len(chords) * quick - start)
        for index, chord in enumerate(chords):
            on = first + index * quick
            off = first + (index + 1) * quick
            presses += [(row_of[id(note)], on, off, note.pitch) for note in chord]
    return presses, delay if delay > 1e-9 else 0.0


def _main_presses(
    together: dict[int, Note],
    goals: dict[int, int],
    delay: float,
    keys: list[tuple[float, int]],
    tempo: float,
    quick: float,
) -> Iterator[_Press]:
    """The presses of the other notes of one onset. `goals` has each glissando's last pitch, by its first note's row."""
    alternating = {note.staff for note in together.values() if (note.marks or 0) & Mark.ALTERNATE}
    rolled = 0  # A chord is rolled from the bottom.
    for row, note in sorted(together.items(), key=lambda item: item[1].pitch):
        if is_grace(note):
            continue
        marks = note.marks or 0
        late = delay
        if marks & Mark.ROLLED:
            late += rolled * _ROLL_S * tempo / 60
            rolled += 1

        onset = note.score_onset_q or 0
        stop = onset + (note.score_duration_q or 0) * (0.5 if marks & Mark.STACCATO else 1)
        start = onset + min(late, (stop - onset) / 2)
        if row in goals:
            figure = _glissando(note.pitch, goals[row], start, stop)
        elif marks & Mark.TREMOLO and not marks & SHAKES:
            figure = _tremolo(note, start, stop, quick, alternates=note.staff in alternating)
        else:
            figure = _figure(note, start, stop, key_at(keys, onset), quick)
        yield from ((row, *press) for press in figure)


def _glissando(first: int, goal: int, start: float, stop: float) -> Iterator[tuple[float, float, int]]:
    """Even presses (start, stop, pitch) from `first` towards `goal`: on the white keys, unless both are black."""
    on_white = first % 12 in WHITE_KEYS or goal % 12 in WHITE_KEYS
    between = range(first, goal, 1 if goal > first else -1)[1:]
    pitches = [first, *(pitch for pitch in between if (pitch % 12 in WHITE_KEYS) == on_white)]
    step = (stop - start) / len(pitches)
    for index, pitch in enumerate(pitches):
        yield start + index * step, start + (index + 1) * step, pitch


def _tremolo(
    note: Note, start: float, stop: float, quick: float, alternates: bool
) -> Iterator[tuple[float, float, int]]:
    """A note's presses (start, stop, pitch) in a tremolo. If that `alternates`, the note has every other stroke."""
    strokes = 2 * max(1, min(_MAX_TRILL_PAIRS, round((stop - start) / quick / 2)))
    step = (stop - start) / strokes
    first = 1 if (note.marks or 0) & Mark.ALTERNATE else 0
    for index in range(first, strokes, 2 if alternates else 1):
        yield start + index * step, start + (index + 1) * step, note.pitch


def _figure(note: Note, start: float, stop: float, fifths: int, quick: float) -> Iterator[tuple[float, float, int]]:
    """A note's presses (start, stop, pitch): its ornament, and then the note itself for the time that is left."""
    marks = 0 if note.pitch == UNPITCHED else note.marks or 0
    below, above = neighbours(note.pitch, fifths)
    ornament = []
    if marks & Mark.TRILL:
        pairs = round((stop - start) / quick / 2 - 0.5)
        ornament = [note.pitch, above] * max(1, min(_MAX_TRILL_PAIRS, pairs))
    elif marks & Mark.TURN:
        ornament = [above, note.pitch, below]
    elif marks & Mark.MORDENT:
        ornament = [note.pitch, below]
    elif marks & Mark.UPPER_MORDENT:
        ornament = [note.pitch, above]

    # A trill fills its note evenly.
    even = (stop - start) / (len(ornament) + 1)
    step = even if marks & Mark.TRILL else min(quick, even)
    for index, pitch in enumerate(ornament):
        yield start + index * step, start + (index + 1) * step, pitch
    yield start + len(ornament) * step, stop, note.pitch
