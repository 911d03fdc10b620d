"""The baseline: one bigram of pitches and one of onset positions."""

import itertools
from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor

from mtlm.language.melody.base import MelodyModel
from mtlm.language.melody.tables import SYMBOLS, MelodyTables, smoothed
from mtlm.music import Notes


class MelodyMarkov(MelodyModel, kind="melody_markov"):
    """A note has probability `chi[p', p] * psi[b', b]`. The arguments are `MelodyModel`'s.

    Attributes:
        first_onset: [B].
        durations: [B, B], psi by position and by duration less one.
        first_pitch: [P]. It is learned from all notes, of which the opening ones are too few to cover the range.
        bigram: [P, P], chi.
        ending: [1], the probability that a bar is the last.
    """

    first_onset: Tensor
    durations: Tensor
    first_pitch: Tensor
    bigram: Tensor
    ending: Tensor

    def __init__(self, tatums: int = 16, rests: bool = False, key_relative: bool = False) -> None:
        super().__init__(tatums, rests, key_relative)
        self.register_buffer("first_onset", torch.full((tatums,), 1 / tatums))
        self.register_buffer("durations", torch.full((tatums, tatums), 1 / tatums))
        self.register_buffer("first_pitch", self._allowed())
        self.register_buffer("bigram", self._allowed().repeat(SYMBOLS, 1))
        self.register_buffer("ending", torch.full((1,), 1 / 16))

    def tables(self) -> MelodyTables:
        """The model as one pattern whose pitches do not depend on the position."""
        certain = self.ending.new_zeros(1)
        return MelodyTables(
            certain,
            certain[None],
            self.first_onset.log()[None],
            self.durations.log()[None],
            self.first_pitch.log().expand(1, self.tatums, -1),
            (self.bigram / self.first_pitch).where(self.first_pitch > 0, 1).log(),
        )

    def fit(self, melodies: Iterable[Notes]) -> Self:
        """Count, with one pseudo-count in each row."""
        events, shifts = self._training_set(melodies)
        onsets, durations, pairs = map(torch.zeros_like, (self.first_onset, self.durations, self.bigram))
        for shift in shifts:
            for batch in self._batches(events, itertools.repeat(shift)):
                weights = pairs.new_full((*batch.shape, 1), 1 / len(shifts))
                onsets += batch.count(weights, batch.firsts, torch.zeros_like(batch.firsts), 1).flatten()
                durations += batch.count(weights, batch.later - 1, batch.duration, self.tatums)[0]
                pairs += batch.count_pairs(pairs) / len(shifts)
        self.first_onset, self.durations = smoothed(onsets, 1), smoothed(durations, 1)
        self.first_pitch = smoothed(pairs.sum(0), 1, self._allowed().to(pairs))
        self.bigram = smoothed(pairs, 1, self.first_pitch)
        self.ending.fill_(len(events) / sum(int(melody.bar[-1]) + 1 for melody in events))
        return self

    def _endings(self) -> Tensor:
        return self.ending
