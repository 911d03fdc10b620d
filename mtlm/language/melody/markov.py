"""The baseline melody model: one bigram of pitches and one of onset positions, learned by counting.

Shapes: B tatums in a bar, P symbols (pitches, then the rest).
"""

import itertools
from typing import Self

import torch
from torch import Tensor

from mtlm.language.logits import Probabilities, add_tables
from mtlm.language.melody.base import UNTRAINED_ENDING, Melodies, MelodyModel
from mtlm.language.melody.tables import SYMBOLS, MelodyTables, smoothed


class MelodyMarkov(MelodyModel, kind="melody_markov"):
    """A note has probability `chi[p', p] * psi[b', b]`, for pitch p at position b after pitch p' at position b'.

    The arguments are `MelodyModel`'s. Each attribute but the last gives the probabilities of `NAME_logits`.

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
        self.register_buffer("ending", torch.full((1,), UNTRAINED_ENDING))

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
        own = self.log_tables()
        certain = self.ending.new_zeros(1)
        # The factor that turns `first_pitch` into a row of the bigram.
        successions = (own["bigram"] - own["first_pitch"]).where(self.symbol_mask == 0, 0)
        return MelodyTables(
            first_pattern=certain,
            pattern_transitions=certain[None],
            first_onset=own["first_onset"][None],
            durations=own["durations"][None],
            pitches=own["first_pitch"].expand(1, self.tatums, -1),
            successions=successions,
        )

    @torch.no_grad()
    def fit(self, melodies: Melodies) -> Self:
        """Set the tables to the relative frequencies in `melodies`, with one pseudo-count in each row."""
        events, shifts = self._training_set(melodies)
        onsets = torch.zeros_like(self.first_onset)
        durations = torch.zeros_like(self.durations)
        pairs = torch.zeros_like(self.bigram)

        # A melody counts once over all its transpositions.
        for shift in shifts:
            for batch in self._batches(events, itertools.repeat(shift)):
                weights = pairs.new_full((*batch.shape, 1), 1 / len(shifts))
                onsets += batch.count_first_onsets(weights)[0]
                durations += batch.count_durations(weights)[0]
                pairs += batch.count_pairs(pairs) / len(shifts)

        self.first_onset = smoothed(onsets, 1)
        self.durations = smoothed(durations, 1)
        self.first_pitch = smoothed(pairs.sum(0), 1, self._allowed())
        self.bigram = smoothed(pairs, 1, self.first_pitch)
        bars = sum(int(melody.bar[-1]) + 1 for melody in events)
        self.ending.fill_(len(events) / bars)
        return self

    def _endings(self) -> Tensor:
        return self.ending
