"""The base classes of the rhythm language models, which give P(note values) as a mixture of weighted automata.

    P(values) = sum over the automata, and over the paths that emit `values`, of the path's weight

Shapes: B sequences of up to T note values, K automata in a mixture. Values are ticks, 24 to a quarter note.
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference import AutomatonBatch, Trellis, TrellisPath
from mtlm.inference.chains.transitions import broadcast_shapes
from mtlm.inference.checks import holds
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.inference.semirings import SUM, draw_index, safe_log
from mtlm.language.base import LanguageModel
from mtlm.language.rhythm.automaton import Automaton
from mtlm.language.rhythm.rhythm import Rhythm, as_rhythms
from mtlm.language.rhythm.tables import normalised
from mtlm.music import Meter, Transcription


class RhythmModel(LanguageModel):
    """P(note values). A subclass gives `automata`, and with it gets `log_prob`, `sample` and every decoder.

    Example:
        >>> from mtlm.io import load_model
        >>> model = load_model("rhythm_context")
        >>> waltz, march = (model.log_prob(torch.tensor([48, 24] * 4), meter=meter) for meter in ("3/4", "2/4"))
        >>> bool(waltz > march), bool(model.log_prob(model.sample(8)).isfinite())
        (True, True)
    """

    learns_piece: ClassVar[bool] = False
    """Whether it has the methods of `BayesianRhythmModel`, with which Gibbs sampling learns a piece's own tables."""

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

    def log_prob(
        self,
        values: Tensor | Rhythm | Sequence[Rhythm],
        lengths: Tensor | None = None,
        *,
        meter: Meter | str | None = None,
    ) -> Tensor:
        """log P(values) [...], summed exactly over metres and positions in the bar.

        Args:
            values: [..., T] note values in ticks; or a `Rhythm`, or a list of them, which stand for their values.
            lengths: [...] the values of each sequence, if they differ.
            meter: sum over this metre alone. By default a `Rhythm` is scored in its own metre, if it has one.
        """
        if isinstance(values, Tensor):
            return spelled([self._automata(meter)], values, lengths)

        rhythms = [values] if isinstance(values, Rhythm) else values
        meters = [meter or rhythm.meter for rhythm in rhythms]
        by_meter = {each: self._automata(each) for each in dict.fromkeys(meters)}
        padded, counts = pad_ragged([rhythm.values for rhythm in rhythms])  # [B, T] and [B]
        log_probs = spelled([by_meter[each] for each in meters], padded, counts)
        return log_probs[0] if isinstance(values, Rhythm) else log_probs

    @torch.no_grad()
    def sample(self, length: int, *, meter: Meter | str | None = None) -> Rhythm:
        """A rhythm of `length` note values, drawn with torch's default generator."""
        automata = self._automata(meter)
        log_shares = torch.stack([one.log_init.logsumexp(0) for one in automata])  # [K]
        automaton = automata[int(draw_index(log_shares))]

        # Under emissions that favour no value, the posterior over paths is the prior.
        values = automaton.graph.values
        log_emit = automaton.log_init.new_zeros(1, length, len(values))
        lengths = values.new_full((1,), length)
        path, _ = Trellis.plain(AutomatonBatch.of([automaton]), log_emit, lengths).filter_and_sample(1)

        first_position = automaton.positions()[path.states[0, 0, :1]]
        onsets = torch.cat([first_position, values[path.symbols[0, 0]]]).cumsum(0)
        return Rhythm(onsets, automaton.meter or (None if meter is None else Meter.parse(meter)))

    def _automata(self, meter: Meter | str | None) -> Sequence[Automaton]:
        return self.automata(None if meter is None else Meter.parse(meter))


class BayesianRhythmModel(RhythmModel):
    """A rhythm model whose tables have Dirichlet priors, so that Gibbs sampling can learn those of each piece.

    A subclass gives `prior`, `automaton` and `uses`. Tables come as a tuple of tensors, each a distribution over its
    last dimension.

    Example:
        >>> from mtlm.language.rhythm import PatternModel
        >>> model = PatternModel(subdivisions=[2])
        >>> model.mean().first.exp().sum().round().item()
        1.0
    """

    learns_piece = True

    @abstractmethod
    def prior(self) -> Any:
        """The concentrations of the Dirichlet priors; 0 forbids."""

    @abstractmethod
    def automaton(self, tables: Any) -> Automaton:
        """The automaton with these log probabilities, which may have batch dimensions. Its graph is always the same."""

    @abstractmethod
    def uses(self, reading: TrellisPath) -> Any:
        """How often each of the paths [...] takes each choice: tables [..., *shape]."""

    def automata(self, meter: Meter | None = None) -> Sequence[Automaton]:
        return [self.automaton(self.mean())]

    def mean(self, counts: Any = None) -> Any:
        """The logarithms of the tables' means, under the prior or after a piece's `counts`."""
        weights = self.prior() if counts is None else map_tensors(torch.add, self.prior(), counts)
        return map_tensors(lambda table: safe_log(normalised(table)), weights)

    def draw(self, counts: Any) -> Any:
        """Log probabilities from the posterior after a piece's `counts`."""

        def draw_table(prior: Tensor, table_counts: Tensor) -> Tensor:
            return inference.Dirichlet(prior).posterior(table_counts).sample_log()

        return map_tensors(draw_table, self.prior(), counts)


def by_rank(mixtures: Sequence[Sequence[Automaton]]) -> tuple[list[list[Automaton]], Tensor]:
    """B mixtures as K lists of B automata, and [K, B] log weights: -inf where a short mixture repeats its last."""
    ranks = []
    is_present = []
    for k in range(max(map(len, mixtures))):
        ranks.append([mixture[min(k, len(mixture) - 1)] for mixture in mixtures])
        is_present.append([k < len(mixture) for mixture in mixtures])

    like = mixtures[0][0].log_init
    return ranks, torch.tensor(is_present, dtype=like.dtype, device=like.device).log()


def spelled(mixtures: Sequence[Sequence[Automaton]], values: Tensor, lengths: Tensor | None) -> Tensor:
    """[..., B]: the log weight of all paths that emit `values` [..., B, T], in each of B mixtures.

    A single mixture serves any shape of `values`. `lengths` [..., B] counts each sequence's values.
    """
    device = mixtures[0][0].log_init.device
    steps = values.shape[-1]
    lengths = torch.as_tensor(steps if lengths is None else lengths, device=device)
    if lengths.is_floating_point() or not holds((lengths >= 0) & (lengths <= steps), unknown=True):
        raise InputError(f"lengths must be integers from 0 to {steps}")

    # Flatten the batch dimensions, and repeat the mixtures to match.
    shape = broadcast_shapes(values.shape[:-1], lengths.shape)
    values = values.to(device).expand(*shape, -1).reshape(shape.numel(), steps)
    lengths = lengths.expand(shape).flatten()
    ranks, log_present = by_rank(list(mixtures) * (len(values) // len(mixtures)))

    scores = [Trellis.spelling(AutomatonBatch.of(automata), values, lengths).log_likelihood() for automata in ranks]
    return SUM.sum(torch.stack(scores) + log_present, 0).view(shape)
