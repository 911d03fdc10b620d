"""The metrical HMM: a Markov chain on onset positions in the bar."""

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
        self.bars, self.smoothing = bars, smoothing
        sizes = [len(grid(bar_ticks(Meter.parse(meter)))) for meter in self.meters]
        self._cells = [bars * size**2 for size in sizes]
        add_bias(self, sum(self._cells))
        for index, size in enumerate(sizes):
            self.register_buffer(f"counts_{index}", torch.zeros(size, bars * size))

    def count(self, rhythm: Rhythm) -> None:
        if rhythm.meter is None or str(rhythm.meter) not in self.meters:
            return
        counts, bar = self._counts(rhythm.meter), bar_ticks(rhythm.meter)
        targets = torch.tensor(grid(self.bars * bar), device=counts.device)
        start = rhythm.onsets[:-1].to(counts.device) % bar
        moves = torch.stack([start, start + rhythm.values.to(counts.device)])
        moves = moves[:, torch.isin(moves, targets).all(0)]
        counts.index_put_(tuple(torch.searchsorted(targets, moves)), counts.new_ones(()), accumulate=True)

    def automata(self, meter: Meter | None = None) -> Sequence[Automaton]:
        if meter is not None and str(meter) not in self.meters:
            raise InputError(f"this metrical model has no table for {meter}; choose from {', '.join(self.meters)}")
        meters = [Meter.parse(text) for text in self.meters] if meter is None else [meter]
        return [self._automaton(one, 1 / len(meters)) for one in meters]

    def _counts(self, meter: Meter) -> Tensor:
        """[s, (j, s')]"""
        return self.get_buffer(f"counts_{self.meters.index(str(meter))}")

    def _automaton(self, meter: Meter, share: float) -> Automaton:
        counts, bar = self._counts(meter), bar_ticks(meter)
        position = np.array(grid(bar))
        values = np.add.outer(np.arange(self.bars) * bar, position).ravel() - position[:, None]
        allowed = (values >= 3) & (values <= LONGEST)
        source, column = allowed.nonzero()
        graph = Graph(np.stack([source, column % len(position), values[allowed]], -1), position=position)
        graph.to(counts.device)
        weights = (counts + self.smoothing) * torch.as_tensor(allowed, device=counts.device)
        bias = self.bias.split(self._cells)[self.meters.index(str(meter))].view_as(counts)
        log_arcs = biased(weights, bias)[graph.source, torch.as_tensor(column, device=counts.device)]
        return Automaton(graph, (share * normalised(weights.sum(-1))).log(), log_arcs, meter=meter)
