"""What the melody models share: their switches, `log_prob` and `sample`."""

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
"""A model of absolute pitch learns every melody in each of these."""
_KEYS = range(-30, 30)
"""The equally likely shifts from a melody to a key-relative model's pitches."""
_MODULATION = 0.005
"""The chance, at a bar line, that the shift moves by one of the 22 intervals under an octave."""
_BATCH = 128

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
        self.tatums, self.rests, self.key_relative = tatums, rests, key_relative
        mask = torch.where(torch.arange(SYMBOLS) < REST + rests, 0.0, -torch.inf)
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
        tables, events = self.tables(), self._events(melodies)
        if not self.key_relative:
            batches = (events[start : start + _BATCH] for start in range(0, len(events), _BATCH))
            return torch.cat([EventBatch(batch, self.tatums, self.device).log_prob(tables) for batch in batches])
        scores = []
        for melody in events:
            sounding = melody.pitch[melody.pitch >= 0]
            lowest, highest = LOWEST - int(sounding.min()), HIGHEST - int(sounding.max())
            versions = [melody.transposed(shift) for shift in _KEYS if lowest <= shift <= highest] or [melody]
            in_c = melody.in_c()
            shifts = (in_c.pitch - melody.pitch)[melody.pitch >= 0]
            changes, bar_lines = int(shifts.diff().count_nonzero()), int(melody.bar[-1])
            each = EventBatch([*versions, in_c], self.tatums, self.device).log_prob(tables)
            # Without a modulation, `in_c` is one of the other versions and must not count twice.
            each[-1] += changes * math.log(_MODULATION / 22) if changes else -math.inf
            scores.append(each.logsumexp(0) + bar_lines * math.log1p(-_MODULATION))
        return torch.stack(scores) - math.log(len(_KEYS))

    def count_events(self, melodies: Melodies) -> Tensor:
        """[S]: how many notes and rests `log_prob` scores in each melody."""
        return torch.tensor([len(melody.pitch) for melody in self._events(melodies)], device=self.device)

    @torch.no_grad()
    def sample(self, bars: int | None = None, *, tempo: float = 100.0) -> Transcription:
        """Compose `bars` bars, or go on until the model ends the piece. A key-relative model writes in C or A minor."""
        if (bars is not None and bars < 1) or not tempo > 0:
            raise InputError(f"bars and tempo must be positive, not {bars} and {tempo}")
        # One short melody is a sequence of scalar draws, which the host does best.
        tables = MelodyTables._make(None if table is None else table.cpu() for table in self.tables())
        endings = self._endings().cpu()

        def draw(log_weights: Tensor) -> int:
            return int(torch.multinomial(log_weights.softmax(-1), 1))

        pattern = draw(tables.first_pattern)
        onsets, symbols = [draw(tables.first_onset[pattern])], list[int]()
        while True:
            bar, position = divmod(onsets[-1], self.tatums)
            weights = tables.pitches[pattern, position]
            if symbols and tables.successions is not None:
                weights = weights + tables.successions[symbols[-1]]
            symbols.append(draw(weights))
            onsets.append(onsets[-1] + 1 + draw(tables.durations[pattern, position]))
            if onsets[-1] // self.tatums > bar:
                if all(symbol == REST for symbol in symbols):  # The piece starts with its first sung bar.
                    onsets, symbols = [onsets[-1] % self.tatums], []
                elif (torch.rand(()) < endings[pattern]) if bars is None else bar + 1 == bars:
                    break
                pattern = draw(tables.pattern_transitions[pattern])
        times = torch.tensor(onsets, dtype=torch.float64).clamp_max((bar + 1) * self.tatums) / TATUMS_PER_QUARTER
        symbol, seconds = torch.tensor(symbols), times * 60 / tempo
        notes = Notes(seconds[:-1], seconds[1:], symbol + LOWEST, times[:-1], times.diff())[symbol != REST]
        return Transcription(notes.to(self.device), meter=meter_of(self.tatums), tempo=tempo)

    def _endings(self) -> Tensor:
        """[K]: sigma_end, the probability that a bar of each pattern is the last."""
        return torch.full_like(self.tables().first_pattern, 1 / 16)

    def _allowed(self) -> Tensor:
        """[P]: equal probabilities for the symbols that the model has."""
        return self.symbol_mask.softmax(-1)

    def _events(self, melodies: Melodies) -> list[MelodyEvents]:
        scores = [melodies] if isinstance(melodies, Notes | Transcription) else melodies
        notes = (score.notes if isinstance(score, Transcription) else score for score in scores)
        events = [to_events(each, self.tatums, self.rests) for each in notes]
        if not events:
            raise InputError("there is no melody")
        return events

    def _training_set(self, melodies: Melodies) -> tuple[list[MelodyEvents], Sequence[int]]:
        """The melodies, shortest first so that batches hold little padding, and the transpositions to learn them in."""
        events = sorted(self._events(melodies), key=lambda melody: int(melody.bar[-1]))
        return ([melody.in_c() for melody in events], [0]) if self.key_relative else (events, _TRANSPOSITIONS)

    def _batches(self, events: Sequence[MelodyEvents], shifts: Iterable[int]) -> list[EventBatch]:
        """`events`, each transposed by its one of `shifts`."""
        moved = [melody.transposed(shift) for melody, shift in zip(events, shifts, strict=False)]
        return [EventBatch(moved[at : at + _BATCH], self.tatums, self.device) for at in range(0, len(moved), _BATCH)]
