"""Written melodies as the events that the models read, and batches of them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference import log_likelihood
from mtlm.language.melody.keys import key_shifts
from mtlm.language.melody.tables import HIGHEST, LOWEST, REST, TATUMS_PER_QUARTER, MelodyTables
from mtlm.music import Notes

SILENCE = -1000
"""The pitch of a rest, far enough below every note to stay negative when it is transposed."""

_SHORTEST_REST = 2
"""Tatums. A shorter gap is articulation, and belongs to the note before it."""


class MelodyEvents(NamedTuple):
    """One melody. A position that is no later than the one before it lies in the next bar."""

    position: Tensor
    """[N]: tatums from the bar line."""
    pitch: Tensor
    """[N]: MIDI numbers; negative for a rest."""

    @property
    def bar(self) -> Tensor:
        return (self.position.diff(prepend=self.position[:1] - 1) <= 0).cumsum(0)

    def transposed(self, semitones: int | Tensor) -> "MelodyEvents":
        return MelodyEvents(self.position, self.pitch + semitones)

    def in_c(self) -> "MelodyEvents":
        """The melody with every bar moved from its own key to C major or A minor."""
        bar, sounds = self.bar, self.pitch >= 0
        # A typical note lasts two tatums.
        shifts = key_shifts(self.pitch, bar, 2.0 * sounds, int(bar[-1]) + 1)
        return self.transposed(-shifts[bar])


def to_events(notes: Notes, tatums: int, rests: bool) -> MelodyEvents:
    """Round `notes` to the grid, keeping the highest note of each tatum.

    Without `rests`, a note lasts until the next onset and whole bars of a long gap drop out. With them, a rest starts
    again at every bar line, and so does a note that is longer than a bar.
    """
    if notes.score_onset_q is None or notes.score_duration_q is None:
        raise InputError("a melody needs score times: give MusicXML or quantised MIDI")
    times = torch.stack([notes.score_onset_q, notes.score_onset_q + notes.score_duration_q])
    starts, stops = (times * TATUMS_PER_QUARTER).round().long().tolist()
    rows = sorted(zip(starts, notes.pitch.tolist(), stops, strict=True))
    top = {start: (pitch, stop) for start, pitch, stop in rows if pitch >= 0}
    if not top:
        raise InputError("a melody needs at least one pitched note")
    events = [(start, pitch) for start, (pitch, _) in top.items()]
    if rests:
        events = _with_rests(top, tatums)
    onset, pitch = torch.tensor(events).T
    return MelodyEvents(onset % tatums, pitch)


def _with_rests(notes: dict[int, tuple[int, int]], tatums: int) -> list[tuple[int, int]]:
    def held(start: int, stop: int, pitch: int) -> list[tuple[int, int]]:
        again = range((start // tatums + 1) * tatums, stop, tatums) if pitch < 0 or stop - start > tatums else ()
        return [(onset, pitch) for onset in (start, *again)] if stop > start else []

    first, (_, end) = min(notes), notes[max(notes)]
    events = held(min(0, first // tatums * tatums), first, SILENCE)
    for start, following in itertools.pairwise([*notes, end + _SHORTEST_REST]):
        pitch, stop = notes[start]
        stop = max(stop, start + 1)
        stop = stop if following - stop >= _SHORTEST_REST else following
        events += held(start, stop, pitch) + held(stop, following, SILENCE)
    return events


class EventBatch:
    """The N events of S melodies, side by side, with the bar as the time step of a chain over patterns."""

    def __init__(self, melodies: Sequence[MelodyEvents], tatums: int, device: torch.device) -> None:
        sizes = torch.tensor([len(melody.position) for melody in melodies])
        position, pitch = (torch.cat(column) for column in zip(*melodies, strict=True))
        melody, firsts = torch.repeat_interleave(sizes), sizes.cumsum(0) - sizes
        is_first = torch.zeros_like(position, dtype=torch.bool).index_fill_(0, firsts, True)
        bar = (position <= position.roll(1)).cumsum(0)
        bar = bar - bar[firsts][melody]
        lengths = bar[firsts + sizes - 1] + 1
        # A pitch outside the tables is moved into them by octaves.
        folded = pitch - 12 * ((pitch - LOWEST) // 12).clamp_max(0) + 12 * ((HIGHEST - pitch) // 12).clamp_max(0)
        later = (~is_first).nonzero()[:, 0]

        self.tatums, self.shape = tatums, (len(melodies), int(lengths.max()))
        self.lengths = lengths.to(device)
        """[S]: bars."""
        self.bar = (melody * self.shape[1] + bar).to(device)
        """[N]: the row of each event's bar among all the padded bars."""
        self.position, self.symbol = position.to(device), torch.where(pitch < 0, REST, folded - LOWEST).to(device)
        self.firsts, self.later = firsts.to(device), later.to(device)
        """The indices of the events that open a melody, and of all the others."""
        self.duration = ((position[later] - position[later - 1] - 1) % tatums).to(device)
        """The tatums, less one, from the event before each of `later`."""

    def bar_scores(self, tables: MelodyTables) -> Tensor:
        """[S, bars, K]: log Phi, each bar under each pattern, the step into the next bar included."""
        scores = tables.pitches.new_zeros(self.shape[0] * self.shape[1], len(tables.pitches))

        def add(table: Tensor, events: Tensor | slice, column: Tensor) -> None:
            rows = table.flatten(1).T.contiguous()
            cell = self.position[events] * table.shape[-1] + column
            scores.index_add_(0, self.bar[events], rows.index_select(0, cell))

        before = self.later - 1
        add(tables.first_onset.unsqueeze(-1), self.firsts, torch.zeros_like(self.firsts))
        add(tables.durations, before, self.duration)
        add(tables.pitches, slice(None), self.symbol)
        if tables.successions is not None:
            add(-tables.normalisers(), self.later, self.symbol[before])
            factors = tables.successions[self.symbol[before], self.symbol[self.later]]
            scores += scores.new_zeros(len(scores)).index_add_(0, self.bar[self.later], factors)[:, None]
        return scores.unflatten(0, self.shape)

    def log_prob(self, tables: MelodyTables) -> Tensor:
        """[S]: each melody's log probability, with the patterns summed out."""
        return log_likelihood(
            tables.first_pattern, tables.pattern_transitions, self.bar_scores(tables), self.lengths, check=False
        )

    def count(self, weights: Tensor, events: Tensor | slice, column: Tensor, columns: int) -> Tensor:
        """[K, B, columns]: `events` by position and `column`, weighted by their bars' `weights` [S, bars, K]."""
        counts = weights.new_zeros(self.tatums * columns, weights.shape[-1])
        each = weights.flatten(0, 1).index_select(0, self.bar[events])
        return counts.index_add_(0, self.position[events] * columns + column, each).T.unflatten(1, (-1, columns))

    def count_pairs(self, like: Tensor) -> Tensor:
        """[P, P]: how often each symbol (column) follows each other."""
        pairs = self.symbol[self.later - 1], self.symbol[self.later]
        return torch.zeros_like(like).index_put_(pairs, like.new_ones(()), accumulate=True)
