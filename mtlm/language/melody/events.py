"""Melodies as sequences of events (a pitch or a rest, at a position in the bar), with their likelihoods and counts.

Shapes: N events, S melodies of up to M bars, K patterns, B tatums in a bar, P symbols.
"""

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
"""Tatums. A shorter gap is articulation, and belongs to the note before it. Set by hand."""
_TYPICAL_TATUMS = 2.0
"""The length that every note is given when a melody's key is estimated. Set by hand."""


class MelodyEvents(NamedTuple):
    """One melody. A position that is no later than the one before it lies in the next bar."""

    position: Tensor
    """[N]: tatums from the bar line."""
    pitch: Tensor
    """[N]: MIDI numbers; negative for a rest."""

    @property
    def bar(self) -> Tensor:
        """[N]: each event's bar, from 0."""
        opens_bar = self.position.diff(prepend=self.position[:1] - 1) <= 0
        return opens_bar.cumsum(0)

    def transposed(self, semitones: int | Tensor) -> "MelodyEvents":
        return MelodyEvents(self.position, self.pitch + semitones)

    def in_c(self) -> "MelodyEvents":
        """The melody with every bar moved from its own key to C major or A minor."""
        bar = self.bar
        weight = _TYPICAL_TATUMS * (self.pitch >= 0)
        shifts = key_shifts(self.pitch, bar, weight, int(bar[-1]) + 1)
        return self.transposed(-shifts[bar])


def to_events(notes: Notes, tatums: int, rests: bool) -> MelodyEvents:
    """Round `notes` to a grid with so many `tatums` in a bar, keeping the highest note of each tatum.

    Without `rests`, a note lasts until the next onset and whole bars of a long gap drop out. With them, a rest starts
    again at every bar line, and so does a note that is longer than a bar.
    """
    if notes.score_onset_q is None or notes.score_duration_q is None:
        raise InputError("a melody needs score times: give MusicXML or quantised MIDI")
    times = torch.stack([notes.score_onset_q, notes.score_onset_q + notes.score_duration_q])
    starts, stops = (times * TATUMS_PER_QUARTER).round().long().tolist()

    # Sorted by start and then by pitch, so the highest note of a tatum overwrites the others.
    rows = sorted(zip(starts, notes.pitch.tolist(), stops, strict=True))
    highest = {start: (pitch, stop) for start, pitch, stop in rows if pitch >= 0}
    if not highest:
        raise InputError("a melody needs at least one pitched note")

    events = _with_rests(highest, tatums) if rests else [(start, pitch) for start, (pitch, _) in highest.items()]
    onset, pitch = torch.tensor(events).T
    return MelodyEvents(onset % tatums, pitch)


def _with_rests(notes: dict[int, tuple[int, int]], tatums: int) -> list[tuple[int, int]]:
    """The (start, pitch) of every note and rest, from each note's (pitch, stop) by its start. Times are in tatums."""

    def cut(start: int, stop: int, pitch: int) -> list[tuple[int, int]]:
        """The events of one note or rest: none if it has no length, and several if it is cut at bar lines."""
        if stop <= start:
            return []
        is_cut = pitch < 0 or stop - start > tatums
        bar_lines = range((start // tatums + 1) * tatums, stop, tatums) if is_cut else ()
        return [(onset, pitch) for onset in (start, *bar_lines)]

    first = min(notes)
    _, end = notes[max(notes)]
    events = cut(min(0, first // tatums * tatums), first, SILENCE)
    for start, following in itertools.pairwise([*notes, end + _SHORTEST_REST]):
        pitch, stop = notes[start]
        stop = max(stop, start + 1)
        if following - stop < _SHORTEST_REST:
            stop = following
        events += cut(start, stop, pitch) + cut(stop, following, SILENCE)
    return events


def symbols_of(pitch: Tensor) -> Tensor:
    """The tables' symbol for each of the events' `pitch` [N]. One outside the tables is moved into them by octaves."""
    octaves_up = -((pitch - LOWEST) // 12).clamp_max(0)
    octaves_down = -((HIGHEST - pitch) // 12).clamp_max(0)
    folded = pitch + 12 * (octaves_up - octaves_down)
    return torch.where(pitch < 0, REST, folded - LOWEST)


class EventBatch:
    """The N events of S melodies, end to end. Their bars are the time steps of an HMM whose states are the patterns."""

    def __init__(self, melodies: Sequence[MelodyEvents], tatums: int, device: torch.device) -> None:
        position, pitch = (torch.cat(column) for column in zip(*melodies, strict=True))  # each [N]
        sizes = torch.tensor([len(melody.position) for melody in melodies])  # [S]
        melody = torch.repeat_interleave(sizes)  # [N]
        firsts = sizes.cumsum(0) - sizes
        is_first = torch.zeros_like(position, dtype=torch.bool).index_fill_(0, firsts, True)
        later = (~is_first).nonzero()[:, 0]

        # Each event's bar in its own melody.
        bar = (position <= position.roll(1)).cumsum(0)
        bar = bar - bar[firsts][melody]
        lengths = bar[firsts + sizes - 1] + 1

        self.tatums = tatums
        self.shape = (len(melodies), int(lengths.max()))
        """(S, M)"""
        self.lengths = lengths.to(device)
        """[S]: bars."""
        self.bar = (melody * self.shape[1] + bar).to(device)
        """[N]: each event's bar, as an index into S * M."""
        self.position = position.to(device)
        """[N]: tatums from the bar line."""
        self.symbol = symbols_of(pitch).to(device)
        """[N]"""
        self.firsts = firsts.to(device)
        """[S]: the events that open a melody."""
        self.later = later.to(device)
        """[N - S]: all the others."""
        self.duration = ((position[later] - position[later - 1] - 1) % tatums).to(device)
        """[N - S]: the tatums, less one, from the event before each of `later`."""

    def bar_scores(self, tables: MelodyTables) -> Tensor:
        """[S, M, K]: the log probability of each bar under each pattern, the step into the next bar included."""
        scores = tables.pitches.new_zeros(self.shape[0] * self.shape[1], len(tables.pitches))

        def add(table: Tensor, events: Tensor | slice, column: Tensor) -> None:
            """Add `table[:, position, column]` to the bar of each of `events`. `table` is [K, B, columns]."""
            by_entry = table.flatten(1).T.contiguous()  # [B * columns, K]
            entry = self.position[events] * table.shape[-1] + column
            scores.index_add_(0, self.bar[events], by_entry.index_select(0, entry))

        previous = self.later - 1
        add(tables.first_onset.unsqueeze(-1), self.firsts, torch.zeros_like(self.firsts))
        add(tables.durations, previous, self.duration)
        add(tables.pitches, slice(None), self.symbol)

        if tables.successions is not None:
            # The factor of the previous symbol is the same under all patterns, but its normaliser is not.
            add(-tables.normalisers(), self.later, self.symbol[previous])
            factors = tables.successions[self.symbol[previous], self.symbol[self.later]]
            bar_factors = scores.new_zeros(len(scores)).index_add_(0, self.bar[self.later], factors)
            scores += bar_factors[:, None]
        return scores.unflatten(0, self.shape)

    def log_prob(self, tables: MelodyTables) -> Tensor:
        """[S]: each melody's log probability, with the patterns summed out."""
        log_emit = self.bar_scores(tables)
        return log_likelihood(tables.first_pattern, tables.pattern_transitions, log_emit, self.lengths, check=False)

    def count(self, weights: Tensor, events: Tensor | slice, column: Tensor, columns: int) -> Tensor:
        """[K, B, columns]: a histogram of `events` by position and `column`, under their bars' `weights` [S, M, K]."""
        event_weights = weights.flatten(0, 1).index_select(0, self.bar[events])  # [events, K]
        counts = weights.new_zeros(self.tatums * columns, weights.shape[-1])
        counts.index_add_(0, self.position[events] * columns + column, event_weights)
        return counts.T.unflatten(1, (-1, columns))

    def count_first_onsets(self, weights: Tensor) -> Tensor:
        """[K, B]: `count` of the events that open a melody."""
        return self.count(weights, self.firsts, torch.zeros_like(self.firsts), 1).squeeze(-1)

    def count_durations(self, weights: Tensor) -> Tensor:
        """[K, B, B]: `count` of all events but each melody's last, by their duration less one."""
        return self.count(weights, self.later - 1, self.duration, self.tatums)

    def count_pairs(self, like: Tensor) -> Tensor:
        """[P, P]: how often each symbol (column) follows each other (row), in the dtype of `like` [P, P]."""
        pairs = self.symbol[self.later - 1], self.symbol[self.later]
        return torch.zeros_like(like).index_put_(pairs, like.new_ones(()), accumulate=True)
