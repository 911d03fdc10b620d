"""The base class of the melody language models: it scores and composes melodies under a subclass's `MelodyTables`.

Shapes: S melodies, K patterns, P symbols (pitches, then the rest).
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Self

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.language.base import LanguageModel
from mtlm.language.melody.events import EventBatch, MelodyEvents, to_events
from mtlm.language.melody.tables import HIGHEST, LOWEST, REST, SYMBOLS, TATUMS_PER_QUARTER, MelodyTables, meter_of
from mtlm.music import Notes, Transcription

_TRANSPOSITIONS = range(-12, 13)
"""A model of absolute pitch learns every melody in each of these, in semitones, as in Nakamura et al., 2018."""

# All set by hand.
_KEYS = range(-30, 30)
"""The equally likely shifts, in semitones, from a melody to a key-relative model's pitches."""
_MODULATION = 0.005
"""The chance, at a bar line, that the shift moves."""
_MODULATION_INTERVALS = 22
"""It then moves by any of the intervals under an octave, up or down."""
UNTRAINED_ENDING = 1 / 16
"""The probability that a bar is the last, until that is learned."""
_BATCH = 128
"""Melodies that are scored at once."""

Melodies = Notes | Transcription | Iterable[Notes | Transcription]


class MelodyModel(LanguageModel):
    """P(melody) on a grid of sixteenth notes. A subclass supplies `tables`, and `fit` if it can learn.

    Args:
        tatums: B, the sixteenths in a bar.
        rests: model rests and empty bars. Otherwise a note lasts until the next onset, as in the paper.
        key_relative: model pitch relative to the key. Otherwise training covers all transpositions, as in the paper.

    Example:
        >>> from mtlm.io import load_model
        >>> model = load_model("singing", MelodyModel)
        >>> model.log_prob([model.sample(4), model.sample(8)]).isfinite().tolist()
        [True, True]
    """

    markov: bool = True
    """False for a mixture, whose bars all draw their patterns from `first_pattern`."""
    symbol_mask: Tensor
    """[P]: 0 for the symbols that the model has and -inf for the others, to add to logits."""

    def __init__(self, tatums: int = 16, rests: bool = False, key_relative: bool = False) -> None:
        super().__init__()
        if not 2 <= tatums <= 64:
            raise InputError(f"a bar must have 2 to 64 tatums, not {tatums}")
        self.tatums = tatums
        self.rests = rests
        self.key_relative = key_relative

        symbols = SYMBOLS if rests else REST
        mask = torch.where(torch.arange(SYMBOLS) < symbols, 0.0, -torch.inf)
        self.register_buffer("symbol_mask", mask, persistent=False)

    @abstractmethod
    def tables(self) -> MelodyTables:
        """The model's log probabilities, computed anew from its parameters."""

    def fit(self, melodies: Melodies) -> Self:
        """Learn from `melodies`, whose score times start at a bar line."""
        raise NotImplementedError(f"{type(self).__name__} has no fit; train its parameters on log_prob")

    @property
    def conjugate(self) -> bool:
        """Whether the tables make a whole model without `successions`, so that Gibbs sampling can adapt them."""
        return self.tables().successions is None

    @property
    def device(self) -> torch.device:
        return self.symbol_mask.device

    def log_prob(self, melodies: Melodies) -> Tensor:
        """[S]: the log probability of the events of one melody or of S, given their number. Patterns are summed out.

        A key-relative model sums over all constant keys and the likeliest course of modulations: a close lower bound.
        """
        tables = self.tables()
        events = self._events(melodies)
        if self.key_relative:
            scores = [self._sum_over_keys(melody, tables) for melody in events]
            return torch.stack(scores) - math.log(len(_KEYS))

        batches = (events[start : start + _BATCH] for start in range(0, len(events), _BATCH))
        return torch.cat([EventBatch(batch, self.tatums, self.device).log_prob(tables) for batch in batches])

    def _sum_over_keys(self, melody: MelodyEvents, tables: MelodyTables) -> Tensor:
        """The log of P(melody, modulations | first key), summed over the constant keys and one modulating course."""
        is_note = melody.pitch >= 0
        pitches = melody.pitch[is_note]
        lowest_shift = LOWEST - int(pitches.min())
        highest_shift = HIGHEST - int(pitches.max())
        in_constant_keys = [melody.transposed(shift) for shift in _KEYS if lowest_shift <= shift <= highest_shift]

        in_c = melody.in_c()
        shifts = (in_c.pitch - melody.pitch)[is_note]
        modulations = int(shifts.diff().count_nonzero())

        versions = [*(in_constant_keys or [melody]), in_c]
        log_probs = EventBatch(versions, self.tatums, self.device).log_prob(tables)
        # Without a modulation, `in_c` is one of the other versions and must not count twice.
        log_probs[-1] += modulations * math.log(_MODULATION / _MODULATION_INTERVALS) if modulations else -math.inf
        bar_lines = int(melody.bar[-1])
        return log_probs.logsumexp(0) + bar_lines * math.log1p(-_MODULATION)

    def count_events(self, melodies: Melodies) -> Tensor:
        """[S]: how many notes and rests `log_prob` scores in each melody."""
        return torch.tensor([len(melody.pitch) for melody in self._events(melodies)], device=self.device)

    @torch.no_grad()
    def sample(self, bars: int | None = None, *, tempo: float = 100.0) -> Transcription:
        """Compose `bars` bars, or go on until the model ends the piece. A key-relative model writes in C or A minor."""
        if (bars is not None and bars < 1) or not tempo > 0:
            raise InputError(f"bars and tempo must be positive, not {bars} and {tempo}")
        onsets, symbols = self._draw_events(bars)

        time_q = torch.tensor(onsets, dtype=torch.float64) / TATUMS_PER_QUARTER
        time_s = time_q * 60 / tempo
        symbol = torch.tensor(symbols)
        events = Notes(time_s[:-1], time_s[1:], symbol + LOWEST, time_q[:-1], time_q.diff())
        notes = events[symbol != REST]
        return Transcription(notes.to(self.device), meter=meter_of(self.tatums), tempo=tempo)

    def _draw_events(self, bars: int | None) -> tuple[list[int], list[int]]:
        """By ancestral sampling: each event's onset in tatums and then the last bar line, and each event's symbol."""
        # One short melody is a sequence of scalar draws, which the host does best.
        tables = MelodyTables._make(None if table is None else table.cpu() for table in self.tables())
        endings = self._endings().cpu()

        def draw(log_weights: Tensor) -> int:
            return int(torch.multinomial(log_weights.softmax(-1), 1))

        pattern = draw(tables.first_pattern)
        onsets = [draw(tables.first_onset[pattern])]
        symbols: list[int] = []
        while True:
            bar, position = divmod(onsets[-1], self.tatums)
            log_weights = tables.pitches[pattern, position]
            if symbols and tables.successions is not None:
                log_weights = log_weights + tables.successions[symbols[-1]]
            symbols.append(draw(log_weights))
            onsets.append(onsets[-1] + 1 + draw(tables.durations[pattern, position]))
            if onsets[-1] // self.tatums == bar:
                continue

            # The next event lies in a new bar.
            if all(symbol == REST for symbol in symbols):  # The piece starts with its first sung bar.
                onsets = [onsets[-1] % self.tatums]
                symbols = []
            else:
                is_last = (torch.rand(()) < endings[pattern]) if bars is None else bar + 1 == bars
                if is_last:
                    onsets[-1] = (bar + 1) * self.tatums
                    return onsets, symbols
            pattern = draw(tables.pattern_transitions[pattern])

    def _endings(self) -> Tensor:
        """[K]: sigma_end, the probability that a bar of each pattern is the last."""
        return torch.full_like(self.tables().first_pattern, UNTRAINED_ENDING)

    def _allowed(self) -> Tensor:
        """[P]: equal probabilities for the symbols that the model has."""
        return self.symbol_mask.softmax(-1)

    def _events(self, melodies: Melodies) -> list[MelodyEvents]:
        """Each of one or several melodies on the model's grid."""
        scores = [melodies] if isinstance(melodies, Notes | Transcription) else melodies
        notes = (score.notes if isinstance(score, Transcription) else score for score in scores)
        events = [to_events(each, self.tatums, self.rests) for each in notes]
        if not events:
            raise InputError("there is no melody")
        return events

    def _training_set(self, melodies: Melodies) -> tuple[list[MelodyEvents], Sequence[int]]:
        """The melodies, shortest first so that batches hold little padding, and the transpositions to learn them in."""
        events = sorted(self._events(melodies), key=lambda melody: int(melody.bar[-1]))
        if self.key_relative:
            return [melody.in_c() for melody in events], [0]
        return events, _TRANSPOSITIONS

    def _batches(self, events: Sequence[MelodyEvents], shifts: Iterable[int]) -> list[EventBatch]:
        """The melodies `events` in batches, each transposed by the next of `shifts`."""
        moved = [melody.transposed(shift) for melody, shift in zip(events, shifts, strict=False)]
        return [EventBatch(moved[at : at + _BATCH], self.tatums, self.device) for at in range(0, len(moved), _BATCH)]
