"""A metrical Markov model of the onsets of both hands together: P(time to the next onset | place in the bar).

    logits[place, value] = in_beat[the place's phase in its beat, value] + in_bar[place, value]

A *pulse* is a metre's grid of beats and of places within them. Times are ticks: 120 to a simple beat, and 180 to a
compound one. Shapes: `places` in a bar, `values` in `VALUES`, T intervals between onsets.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference import ArcGraph, WeightedAutomaton
from mtlm.inference.semirings import draw_index
from mtlm.language.base import LanguageModel, frozen
from mtlm.music import Meter, Transcription
from mtlm.music.pulse import PULSES, VALUES, Pulse, nearest_places, sections

_BEAT_ROWS = {False: 0, True: len(Pulse(1, False).phases)}
"""Where the phases of a simple and of a compound beat start in the beat table."""
_BAR_ROWS = dict(zip(PULSES, np.cumsum([0] + [len(pulse.places) for pulse in PULSES]).tolist(), strict=False))
"""Where the places of each of `PULSES` start in the bar table."""

# Smoothing, in counts. Set by hand.
_BEAT_PRIOR = 0.3
"""Added to every count of the beat table."""
_BAR_PRIOR = 40.0
"""The weight of the beat table's distribution in each row of the bar table."""


class BarredOnsets(NamedTuple):
    """The rising `ticks` [T + 1] of a score's onsets from a bar line, in the ticks of `mtlm.music.pulse`."""

    meter: Meter
    ticks: Tensor


class BarModel(LanguageModel, kind="hands.bars"):
    """P(time to the next onset | metre, place in the bar), on 32nds, sextuplets and quintuplets.

    Every metre shares a table by place in the beat. The common metres add a table by place in the bar. A subclass may
    override `log_values`, from which all else follows.

    Example:
        >>> model = BarModel()
        >>> rhythm = model.sample(8, meter="6/8")
        >>> len(rhythm.ticks), bool(model.log_prob(rhythm).isfinite())
        (9, True)
    """

    def __init__(self) -> None:
        super().__init__()
        self.in_beat = frozen(torch.zeros(_BEAT_ROWS[True] + len(Pulse(1, True).phases), len(VALUES)))
        self.in_bar = frozen(torch.zeros(sum(len(pulse.places) for pulse in PULSES), len(VALUES)))

    def log_values(self, pulse: Pulse) -> Tensor:
        """[places, values]: the log probability of each of `VALUES` from each place; -inf for 0 and off the grid."""
        logits = self.in_beat.narrow(0, _BEAT_ROWS[pulse.compound], len(pulse.phases)).repeat(pulse.beats, 1)
        if pulse in PULSES:
            logits = logits + self.in_bar.narrow(0, _BAR_ROWS[pulse], len(logits))
        forbidden = (_targets(pulse) < 0) | (np.array(VALUES) == 0)
        return logits.masked_fill(torch.from_numpy(forbidden).to(logits.device), -torch.inf).log_softmax(-1)

    def automaton(self, pulse: Pulse) -> WeightedAutomaton:
        """The model with places as states. An arc of 0 ticks, for a chord that was played apart, costs nothing."""
        log_values = self.log_values(pulse)
        cells = torch.from_numpy(np.flatnonzero(_targets(pulse) >= 0)).to(log_values.device)  # one for each arc
        log_arcs = torch.cat([torch.zeros_like(log_values[:, :1]), log_values[:, 1:]], 1).take(cells)
        return WeightedAutomaton(_graph(pulse), torch.zeros_like(log_values[:, 0]), log_arcs)

    def fit(self, scores: Iterable[Transcription]) -> Self:
        """Set the tables to the smoothed shares of the values in `scores`."""
        in_beat, in_bar = self._count(scores)
        if not in_beat.any():
            raise InputError("no score has a metre and onsets in it")

        with torch.no_grad():
            self.in_beat.copy_(torch.from_numpy(np.log(in_beat + _BEAT_PRIOR)))
            self.in_bar.zero_()
            by_beat = torch.cat([self.log_values(pulse) for pulse in PULSES]).exp().clamp_min(1e-12)

            # by_beat * exp(self.in_bar) is then in proportion to the counts + _BAR_PRIOR * by_beat.
            counts = torch.from_numpy(in_bar).to(by_beat)
            self.in_bar.copy_((counts / by_beat / _BAR_PRIOR).log1p())
        return self

    def _count(self, scores: Iterable[Transcription]) -> tuple[np.ndarray, np.ndarray]:
        """The counts of the values between onsets on the grid, in the shapes of `in_beat` and of `in_bar`."""
        in_beat = np.zeros(self.in_beat.shape)
        in_bar = np.zeros(self.in_bar.shape)
        for score in scores:
            for meter, _, ticks in sections(score):
                pulse = Pulse.of(meter)
                onsets = np.unique(ticks)
                intervals = np.diff(onsets)
                place, on_grid = nearest_places(onsets, pulse)
                counted = on_grid[:-1] & on_grid[1:] & np.isin(intervals, VALUES)

                place = place[:-1][counted]
                value = np.searchsorted(VALUES, intervals[counted])
                np.add.at(in_beat, (_BEAT_ROWS[pulse.compound] + place % len(pulse.phases), value), 1)
                if pulse in PULSES:
                    np.add.at(in_bar, (_BAR_ROWS[pulse] + place, value), 1)
        return in_beat, in_bar

    def log_prob(self, score: BarredOnsets | Transcription) -> Tensor:
        """log P of a score's onsets, given its metre and its first onset; -inf if one lies off the grid."""
        if isinstance(score, BarredOnsets):
            parts = [(score.meter, score.ticks.cpu().numpy())]
        else:
            parts = [(meter, np.unique(ticks)) for meter, _, ticks in sections(score)]

        total = self.in_beat.new_zeros(())
        for meter, onsets in parts:
            pulse = Pulse.of(meter)
            place, on_grid = nearest_places(onsets, pulse)
            if not (on_grid.all() and np.isin(np.diff(onsets), VALUES).all()):
                return total - torch.inf
            cells = place[:-1] * len(VALUES) + np.searchsorted(VALUES, np.diff(onsets))
            total = total + self.log_values(pulse).take(torch.from_numpy(cells).to(total.device)).sum()
        return total

    @torch.no_grad()
    def sample(self, length: int, *, meter: Meter | str = "4/4") -> BarredOnsets:
        """A downbeat and `length` further onsets."""
        meter = Meter.parse(meter)
        pulse = Pulse.of(meter)

        # Every place draws at every step, so that only the walk through those draws is left to the host.
        drawn = draw_index(self.log_values(pulse).expand(length, -1, -1)).tolist()  # [T][places]
        ticks = [0]
        place = 0
        for values in drawn:
            ticks.append(ticks[-1] + VALUES[values[place]])
            place = _targets(pulse)[place, values[place]]
        return BarredOnsets(meter, torch.tensor(ticks, device=self.in_beat.device))


@functools.cache
def _targets(pulse: Pulse) -> np.ndarray:
    """[places, values]: the place that each value leads to, or -1 off the grid."""
    place, exact = nearest_places(np.array(pulse.places)[:, None] + np.array(VALUES), pulse)
    return np.where(exact, place, -1)


@functools.cache
def _graph(pulse: Pulse) -> ArcGraph:
    """An arc from each place for each value that ends on the grid."""
    source, value = np.nonzero(_targets(pulse) >= 0)
    return ArcGraph(np.stack([source, _targets(pulse)[source, value], np.array(VALUES)[value]], 1))
