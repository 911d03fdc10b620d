"""The base of the rhythm language models."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from mtlm.language.rhythm.automaton import Automaton
from mtlm.language.rhythm.rhythm import Rhythm, as_rhythms
from mtlm.language.rhythm.trellis import Evidence, Trellis
from mtlm.music import Meter, Transcription
from mtlm.saveable import Saveable


class RhythmModel(Saveable, ABC):
    """P(note values). A subclass gives `automata`, and with it gets `log_prob`, `sample` and every decoder."""

    @abstractmethod
    def automata(self, meter: Meter | None = None) -> Sequence[Automaton]:
        """The model as a mixture of automata, whose `log_init` hold their shares. A given `meter` narrows them."""

    def fit(self, scores: Iterable[Transcription | Rhythm]) -> Self:
        """Add the counts of these scores' top voices to the tables."""
        for rhythm in as_rhythms(scores):
            self.count(rhythm)
        return self

    def count(self, rhythm: Rhythm) -> None:
        """Learn from one passage. A model with tables overrides this."""
        raise NotImplementedError(f"{type(self).__name__} has no tables to fit")

    def log_prob(self, values: Tensor, lengths: Tensor | None = None, *, meter: Meter | str | None = None) -> Tensor:
        """log P(values) [...] for note values [..., T] in ticks, summed over metres and positions in the bar."""
        scores = []
        for automaton in self._automata(meter):
            matches = values.unsqueeze(-1) == automaton.graph.values
            evidence = Evidence.timeless(matches.to(automaton.log_init.dtype).log())
            scores.append(Trellis(automaton, evidence).log_likelihood(lengths))
        return torch.stack(scores).logsumexp(0)

    def sample(self, length: int, *, meter: Meter | str | None = None) -> Rhythm:
        """A rhythm of `length` note values, drawn with torch's default generator."""
        automata = self._automata(meter)
        automaton = automata[int(torch.stack([one.log_init.exp().sum() for one in automata]).multinomial(1))]
        graph = automaton.graph
        reading = Trellis(
            automaton, Evidence.timeless(automaton.log_init.new_zeros(length, len(graph.values)))
        ).sample()
        rhythm = written(automaton, reading.states[:1], graph.values[graph.symbol[reading.arcs]])
        return replace(rhythm, meter=rhythm.meter or (None if meter is None else Meter.parse(meter)))

    def _automata(self, meter: Meter | str | None) -> Sequence[Automaton]:
        return self.automata(None if meter is None else Meter.parse(meter))


def written(automaton: Automaton, first_state: Tensor, values: Tensor) -> Rhythm:
    """The rhythm that starts in `first_state` [1] and plays `values` [T]."""
    position = automaton.graph.position
    start = torch.zeros_like(first_state) if position is None else position[first_state]
    return Rhythm(torch.cat([start, values]).cumsum(0), automaton.meter)


def smoothed(counts: Tensor, prior: Tensor, strength: float) -> Tensor:
    """The mean of a Dirichlet over the last dimension, centred on `prior` with `strength`, after `counts`."""
    return normalised(counts + strength * normalised(prior))


def normalised(weights: Tensor) -> Tensor:
    """Weights scaled to sum to 1 over the last dimension. A row of zeros stays as it is."""
    return weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)
