"""Grace notes and marks as the key presses that they stand for."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch

from mtlm.io.bars import key_at
from mtlm.music import UNPITCHED, Mark, Note, Notes
from mtlm.music.spelling import neighbours

_TOGETHER_S = 0.025  # Grace notes that were played within this are a chord, unless they are a quick step.
_QUICK_S, _ROLL_S = 0.07, 0.03  # From one note of an ornament, or of a rolled chord, to the next.
_ACCENT = 1.25
VELOCITY = 80  # Of a note that has none.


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
        if last and note.onset_s - last[0].onset_s < _TOGETHER_S and all(abs(note.pitch - n.pitch) > 2 for n in last):
            last.append(note)
        else:
            chords.append([note])
    return chords


def play_out(notes: Notes, keys: list[tuple[float, int]], tempo: float) -> Notes:
    """The presses that sound a score at `tempo`, with their times in `onset_s` and `offset_s` as quarter notes.

    Grace notes come before their beat, unless the score starts there. Ornaments and rolled chords start on it, and take
    their other notes from the key. A staccato note is half as long, and an accented one is louder.
    """
    rows, quick = list(notes), min(_QUICK_S * tempo / 60, 0.2)
    together = defaultdict(list)
    for place, note in enumerate(rows):
        together[round(note.score_onset_q or 0, 3)].append(place)
    presses: list[tuple[int, float, float, int]] = []
    for places in together.values():
        start = rows[places[0]].score_onset_q or 0
        delay = 0.0
        for staff in {rows[place].staff for place in places}:
            graces = {id(rows[n]): n for n in places if rows[n].staff == staff and is_grace(rows[n])}
            chords = grace_chords(rows[n] for n in graces.values())
            first = max(0, start - len(chords) * quick)
            delay = max(delay, first + len(chords) * quick - start)
            for n, chord in enumerate(chords):
                presses += [(graces[id(g)], first + n * quick, first + (n + 1) * quick, g.pitch) for g in chord]
        mains = sorted((place for place in places if not is_grace(rows[place])), key=lambda place: rows[place].pitch)
        rolled = [place for place in mains if (rows[place].marks or 0) & Mark.ROLLED]
        for place in mains:
            note = rows[place]
            onset, length = note.score_onset_q or 0, note.score_duration_q or 0
            late = delay * (delay > 1e-9) + (rolled.index(place) * _ROLL_S * tempo / 60 if place in rolled else 0)
            stop = onset + length * (0.5 if (note.marks or 0) & Mark.STACCATO else 1)
            figure = _figure(note, onset + min(late, (stop - onset) / 2), stop, key_at(keys, onset), quick)
            presses += [(place, *press) for press in figure]
    presses.sort(key=lambda press: press[0])
    source, on, off, pitch = torch.tensor(presses, dtype=torch.float64).reshape(-1, 4).T
    played = replace(notes[source.long()], onset_s=on, offset_s=off, pitch=pitch.long())
    if played.marks is None:
        return played
    velocity = torch.full_like(played.pitch, VELOCITY) if played.velocity is None else played.velocity
    return replace(played, velocity=torch.where(played.marks & Mark.ACCENT > 0, velocity * _ACCENT, velocity).long())


def _figure(note: Note, start: float, stop: float, fifths: int, quick: float) -> Iterator[tuple[float, float, int]]:
    """A note's presses (start, stop, pitch): its ornament, and then the note itself for the time that is left."""
    marks, lead = 0 if note.pitch == UNPITCHED else note.marks or 0, []
    below, above = neighbours(note.pitch, fifths)
    if marks & Mark.TRILL:
        lead = [note.pitch, above] * max(1, min(500, round((stop - start) / quick / 2 - 0.5)))
    elif marks & Mark.TURN:
        lead = [above, note.pitch, below]
    elif marks & Mark.MORDENT:
        lead = [note.pitch, below]
    even = (stop - start) / (len(lead) + 1)
    step = even if marks & Mark.TRILL else min(quick, even)
    yield from ((start + n * step, start + (n + 1) * step, pitch) for n, pitch in enumerate(lead))
    yield start + len(lead) * step, stop, note.pitch
