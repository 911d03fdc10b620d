"""An n-gram model of note values, without metre: P(x[n] | x[n - order], ..., x[n - 1]), from smoothed counts.

Shapes: X note values, in ticks at 24 to a quarter note.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.language.rhythm.automaton import Automaton, Graph
from mtlm.language.rhythm.base import RhythmModel
from mtlm.language.rhythm.rhythm import CANDIDATES, Rhythm
from mtlm.language.rhythm.tables import add_bias, biased, smoothed
from mtlm.music import Meter

MAX_ARCS = 1_000_000


class MarkovModel(RhythmModel, kind="rhythm_markov"):
    """Each value depends on the `order` values before it; order 1 is the paper's note bigram.

    Args:
        order: `p`, from 0.
        values: the note values in ticks.
        smoothing: the weight, in notes, of each order's table in that of the next.

    Example:
        >>> model = MarkovModel(0, values=[12, 24], smoothing=2).fit([Rhythm(torch.tensor([0, 12, 24]))])
        >>> round(model.log_prob(torch.tensor([12])).exp().item(), 2)
        0.75
    """

    counts: Tensor
    """[X] * (order + 1), the oldest value first."""
    bias: Tensor
    """The same shape: added to the log probabilities that the counts give, which are then normalised again."""

    def __init__(self, order: int = 1, values: Sequence[int] = CANDIDATES, smoothing: float = 5.0) -> None:
        super().__init__()
        self.order = order
        self.values = sorted(set(values))
        self.smoothing = smoothing
        size = len(self.values)
        if not 0 <= order <= 16 or size == 0 or self.values[0] < 1 or smoothing <= 0:
            raise InputError("the Markov model needs an order from 0 to 16, positive values and a smoothing above 0")
        if size ** (order + 1) > MAX_ARCS:
            raise InputError(f"order {order} over {size} values has more than {MAX_ARCS:,} transitions")
        self.register_buffer("counts", torch.zeros([size] * (order + 1)))
        add_bias(self, *self.counts.shape)

        # An n-gram, as a number in base X, is an arc from its first `order` values to its last `order`.
        gram = np.arange(size ** (order + 1))
        source = gram // size
        target = gram % size**order
        value = np.array(self.values)[gram % size]
        self.graph = Graph(np.stack([source, target, value], -1))

    def count(self, rhythm: Rhythm) -> None:
        if len(rhythm.values) > self.order:
            grams = rhythm.values.to(self.counts.device).unfold(0, self.order + 1, 1)
            grams = grams[torch.isin(grams, self.graph.values).all(-1)]
            cells = torch.searchsorted(self.graph.values, grams).unbind(-1)
            self.counts.index_put_(cells, self.counts.new_ones(()), accumulate=True)

    def automata(self, meter: Meter | None = None) -> Sequence[Automaton]:
        size = len(self.values)

        # Each order's table is the prior of the next. By the chain rule, the lower orders give the first history.
        following = self.counts.new_ones(size)  # P(value | history): [X] * (order + 1)
        history = self.counts.new_ones(())  # P(history): [X] * order
        for order in range(self.order + 1):
            if order:
                history = history.unsqueeze(-1) * following
            counts = self.counts.view(-1, *[size] * (order + 1)).sum(0)
            following = smoothed(counts, following, self.smoothing)
        return [Automaton(self.graph, history.flatten().log(), biased(following, self.bias).flatten())]
