"""A table of notes, one tensor a column."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntFlag
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor

UNPITCHED = -1
"""The pitch of a sound that has none, such as a drum hit."""


class Mark(IntFlag):
    """The signs on a written note. `Notes.marks` holds their sums.

    A `MORDENT` goes to the note below, and an `UPPER_MORDENT` to the one above. A `GLISSANDO` slides to the next note
    that has `GLISSANDO_END`. The notes of a `TREMOLO` form a chord; those with `ALTERNATE` come second.
    """

    TRILL = 1
    MORDENT = 2
    TURN = 4
    ROLLED = 8
    FERMATA = 16
    STACCATO = 32
    ACCENT = 64
    UPPER_MORDENT = 128
    GLISSANDO = 256
    GLISSANDO_END = 512
    TREMOLO = 1024
    ALTERNATE = 2048


SHAKES = (Mark.TRILL | Mark.MORDENT | Mark.UPPER_MORDENT | Mark.TURN).value
"""The marks that stand for a few quick notes around the written one."""


class Note(NamedTuple):
    """One row of `Notes`, as Python values."""

    onset_s: float
    offset_s: float
    pitch: int
    score_onset_q: float | None = None
    score_duration_q: float | None = None
    cents: float | None = None
    confidence: float | None = None
    velocity: int | None = None
    sound: str | None = None
    staff: int | None = None
    voice: int | None = None
    marks: int | None = None
    release_s: float | None = None
    part: int | None = None
    lyric: str | None = None


@dataclass(frozen=True, eq=False)
class Notes:
    """Notes in order of onset. Every column has shape [N]; one that is not known is None.

    Tied parts are one note, a rest is a gap, and the notes of a chord share their `score_onset_q`. Iterating, or
    indexing with an integer, gives `Note` rows; a slice, a mask or an index tensor gives `Notes`.

    Attributes:
        onset_s, offset_s: performed times in seconds.
        pitch: integer MIDI numbers, or `UNPITCHED`.
        score_onset_q: quarter notes from the first bar's downbeat. A pick-up lies late in the first bar, or before
            zero when given beats fix the first downbeat.
        score_duration_q: written length in quarter notes. A grace note has 0, and the score time of its main note.
        cents: how far the performed pitch lies above the written one.
        confidence: from 0 to 1.
        velocity: integer MIDI velocities, 1 to 127.
        sound: the name of the library sound or track that plays each note.
        staff: integers, 1 for the upper staff and 2 for the lower.
        voice: integers, counted from 1 on each staff. The notes of a voice either form a chord or do not overlap.
        marks: integers, the sum of each note's `Mark`s. A trilled note is one row.
        release_s: when the key comes up. Under the sustain pedal, that is before `offset_s`.
        part: integers, each note's index into `Transcription.parts`. Each part has its own staves.
        lyric: the syllable that starts on each note, or "". It ends in a hyphen if its word goes on.
    """

    onset_s: Tensor
    offset_s: Tensor
    pitch: Tensor
    score_onset_q: Tensor | None = None
    score_duration_q: Tensor | None = None
    cents: Tensor | None = None
    confidence: Tensor | None = None
    velocity: Tensor | None = None
    sound: tuple[str, ...] | None = None
    staff: Tensor | None = None
    voice: Tensor | None = None
    marks: Tensor | None = None
    release_s: Tensor | None = None
    part: Tensor | None = None
    lyric: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        sizes = {name: len(column) for name, column in self.columns().items()}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the columns of Notes differ in length: {sizes}")

    def columns(self) -> dict[str, Any]:
        """The known columns by name; `pandas.DataFrame` takes this."""
        return {f.name: column for f in fields(self) if (column := getattr(self, f.name)) is not None}

    def __len__(self) -> int:
        return len(self.onset_s)

    def __iter__(self) -> Iterator[Note]:
        columns = {name: c.tolist() if isinstance(c, Tensor) else c for name, c in self.columns().items()}
        for row in zip(*columns.values(), strict=True):
            yield Note(**dict(zip(columns, row, strict=True)))

    @overload
    def __getitem__(self, index: int) -> Note: ...
    @overload
    def __getitem__(self, index: slice | Tensor) -> "Notes": ...
    def __getitem__(self, index: int | slice | Tensor) -> "Note | Notes":
        rows = torch.arange(len(self), device=self.onset_s.device)[index].reshape(-1)
        texts = {name: column for name, column in self.columns().items() if not isinstance(column, Tensor)}
        texts = {name: tuple(column[row] for row in rows.tolist()) for name, column in texts.items()}
        chosen = self._map(lambda column: column[rows], **texts)
        return next(iter(chosen)) if isinstance(index, int) else chosen

    def sorted(self) -> "Notes":
        """The same notes by onset, and by pitch within one onset."""
        by_pitch = self.pitch.argsort(stable=True)
        return self[by_pitch[self.onset_s[by_pitch].argsort(stable=True)]]

    def shifted(self, seconds: float) -> "Notes":
        """The same notes, performed `seconds` later."""
        release_s = None if self.release_s is None else self.release_s + seconds
        return replace(self, onset_s=self.onset_s + seconds, offset_s=self.offset_s + seconds, release_s=release_s)

    def to(self, device: torch.device | str) -> "Notes":
        """The same notes on another device."""
        return self._map(lambda column: column.to(device))

    def _map(self, change: Callable[[Tensor], Tensor], **others: Any) -> "Notes":
        changed: dict[str, Any] = {name: change(c) for name, c in self.columns().items() if isinstance(c, Tensor)}
        return replace(self, **changed, **others)


def pitched_on_host(pieces: Sequence[Notes], device: torch.device) -> list[Notes]:
    """The times and pitches of each piece's pitched notes, on the CPU. They leave `device` in one copy."""
    tables = [torch.stack((notes.onset_s, notes.offset_s, notes.pitch)).to(device).double() for notes in pieces]
    on_host = torch.cat(tables, 1).detach().cpu().split([len(notes) for notes in pieces], 1)
    return [Notes(onset_s, offset_s, pitch.long())[pitch >= 0] for onset_s, offset_s, pitch in on_host]
