"""The baseline: one bigram of pitches and one of onset positions."""

import itertools
from typing import Self

import torch
from torch import Tensor

from mtlm.language.logits import Probabilities, add_tables
from mtlm.language.melody.base import Melodies, MelodyModel
from mtlm.language.melody.tables import SYMBOLS, MelodyTables, smoothed


class MelodyMarkov(MelodyModel, kind="melody_markov"):
    """A note has probability `chi[p', p] * psi[b', b]`. The arguments are `MelodyModel`'s.

    Each attribute but the last gives the probabilities of a parameter, `NAME_logits`.

    Attributes:
        first_onset: [B].
        durations: [B, B], psi by position and by duration less one.
        first_pitch: [P]. It is learned from all notes, of which the opening ones are too few to cover the range.
        bigram: [P, P], chi.
        ending: [1], the probability that a bar is the last.

    Example:
        >>> from mtlm.io import load_model
        >>> tune = load_model("singing", MelodyModel).sample(8)
        >>> bool(MelodyMarkov().fit(tune).log_prob(tune) > MelodyMarkov().log_prob(tune))
        True
    """

    first_onset = Probabilities()
    durations = Probabilities()
    first_pitch = Probabilities()
    bigram = Probabilities()
    first_onset_logits: Tensor
    durations_logits: Tensor
    first_pitch_logits: Tensor
    bigram_logits: Tensor
    ending: Tensor

    def __init__(self, tatums: int = 16, rests: bool = False, key_relative: bool = False) -> None:
        super().__init__(tatums, rests, key_relative)
        add_tables(
            self, first_onset=(tatums,), durations=(tatums, tatums), first_pitch=(SYMBOLS,), bigram=(SYMBOLS, SYMBOLS)
        )
        self.register_buffer("ending", torch.full((1,), 1 / 16))

    def log_tables(self) -> dict[str, Tensor]:
        """The log probabilities of each parameter, by the name of its attribute."""
        return {
            "first_onset": self.first_onset_logits.log_softmax(-1),
            "durations": self.durations_logits.log_softmax(-1),
            "first_pitch": (self.first_pitch_logits + self.symbol_mask).log_softmax(-1),
            "bigram": (self.bigram_logits + self.symbol_mask).log_softmax(-1),
        }

    def tables(self) -> MelodyTables:
        """The model as one pattern whose pitches do not depend on the position."""
        certain, own = self.ending.new_zeros(1), self.log_tables()
        return MelodyTables(
            certain,
            certain[None],
            own["first_onset"][None],
            own["durations"][None],
            own["first_pitch"].expand(1, self.tatums, -1),
            (own["bigram"] - own["first_pitch"]).where(self.symbol_mask == 0, 0),
        )

    @torch.no_grad()
    def fit(self, melodies: Melodies) -> Self:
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
        self.first_pitch = smoothed(pairs.sum(0), 1, self._allowed())
        self.bigram = smoothed(pairs, 1, self.first_pitch)
        self.ending.fill_(len(events) / sum(int(melody.bar[-1]) + 1 for melody in events))
        return self

    def _endings(self) -> Tensor:
        return self.ending
