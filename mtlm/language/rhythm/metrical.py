"""The metrical HMM's language model: a Markov chain on onset positions in the bar, with a table for each metre.

Shapes: S positions in a bar, J bars in which a note can end. Times are ticks, 24 to a quarter note.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.language.rhythm.automaton import Automaton, Graph
from mtlm.language.rhythm.base import RhythmModel
from mtlm.language.rhythm.rhythm import COMMON_METERS, LONGEST, Rhythm, bar_ticks, grid
from mtlm.language.rhythm.tables import add_bias, biased, normalised
from mtlm.music import Meter


class MetricalModel(RhythmModel, kind="rhythm_metrical"):
    """The state is the onset's position `s` in a bar of length `G`; a note plays `j * G + s' - s`, with `j < J`.

    Args:
        meters: the metres that have a table.
        bars: `J`, one more than the most bar lines that a note can cross.
        smoothing: the count added to every move.

    Example:
        >>> MetricalModel(["3/4"]).sample(6).meter
        Meter(numerator=3, denominator=4)
    """

    bias: Tensor
    """All tables, flattened: added to the log probabilities that the counts give, which are then normalised again."""

    def __init__(self, meters: Sequence[str] = COMMON_METERS, bars: int = 2, smoothing: float = 0.01) -> None:
        super().__init__()
        if not meters or not 2 <= bars <= 8 or smoothing <= 0:
            raise InputError("the metrical model needs a metre, 2 to 8 bars and a smoothing above 0")
        self.meters = [str(Meter.parse(meter)) for meter in meters]
        self.bars = bars
        self.smoothing = smoothing

        sizes = [len(grid(bar_ticks(Meter.parse(meter)))) for meter in self.meters]
        self._cells = [bars * size**2 for size in sizes]
        add_bias(self, sum(self._cells))
        for index, size in enumerate(sizes):
            self.register_buffer(f"counts_{index}", torch.zeros(size, bars * size))

    def count(self, rhythm: Rhythm) -> None:
        if rhythm.meter is None or str(rhythm.meter) not in self.meters:
            return
        counts = self._counts(rhythm.meter)
        bar = bar_ticks(rhythm.meter)
        targets = torch.tensor(grid(self.bars * bar), device=counts.device)
        start = rhythm.onsets[:-1].to(counts.device) % bar
        moves = torch.stack([start, start + rhythm.values.to(counts.device)])  # [2, notes]: from and to
        moves = moves[:, torch.isin(moves, targets).all(0)]
        counts.index_put_(tuple(torch.searchsorted(targets, moves)), counts.new_ones(()), accumulate=True)

    def automata(self, meter: Meter | None = None) -> Sequence[Automaton]:
        if meter is not None and str(meter) not in self.meters:
            raise InputError(f"this metrical model has no table for {meter}; choose from {', '.join(self.meters)}")
        meters = [Meter.parse(text) for text in self.meters] if meter is None else [meter]
        return [self._automaton(one, 1 / len(meters)) for one in meters]

    def _counts(self, meter: Meter) -> Tensor:
        """[S, J * S]: how often a note led from position `s` to position `s'`, `j` bars later."""
        return self.get_buffer(f"counts_{self.meters.index(str(meter))}")

    def _automaton(self, meter: Meter, share: float) -> Automaton:
        """The automaton of one metre, whose initial weights sum to its `share` of the mixture."""
        counts = self._counts(meter)
        bar = bar_ticks(meter)
        position = np.array(grid(bar))  # [S]
        end = np.add.outer(np.arange(self.bars) * bar, position).ravel()  # [J * S]
        values = end - position[:, None]  # [S, J * S]

        allowed = (values >= 3) & (values <= LONGEST)  # from a 32nd up
        source, column = allowed.nonzero()
        target = column % len(position)
        graph = Graph(np.stack([source, target, values[allowed]], -1), position=position)
        graph.to(counts.device)

        weights = (counts + self.smoothing) * torch.as_tensor(allowed, device=counts.device)
        bias = self.bias.split(self._cells)[self.meters.index(str(meter))].view_as(counts)
        log_arcs = biased(weights, bias)[graph.source, torch.as_tensor(column, device=counts.device)]
        log_init = (share * normalised(weights.sum(-1))).log()  # A piece starts wherever notes do.
        return Automaton(graph, log_init, log_arcs, meter=meter)
