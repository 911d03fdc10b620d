"""The default rhythm model: the next value given the metre, the position in the bar and the value before."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.language.rhythm.automaton import Automaton, Graph
from mtlm.language.rhythm.base import RhythmModel
from mtlm.language.rhythm.rhythm import COMMON_METERS, LONGEST, TICKS, Rhythm, bar_ticks
from mtlm.language.rhythm.tables import add_bias, biased, normalised, smoothed
from mtlm.music import Meter

EIGHTH = TICKS // 2
PHASES = (0, 3, 4, 6, 8, 9)
"""The onset positions within an 8th note."""

VALUES = np.array(sorted({*range(3, 30, 3), *range(4, 48, 4), 56, 64, 80, 88, *range(6, LONGEST + 1, 6)}))
"""Every tied or plain value in ticks."""

_OWN_CONTEXT = (3, 4, 6, 8, 12, 18, 24, 36)
_CONTEXT = np.array([_OWN_CONTEXT.index(x) if x in _OWN_CONTEXT else 8 + (x > TICKS) for x in VALUES])
_CONTEXTS = 10

# The values that can follow each phase: they end on the grid, and a note that starts on a 32nd is short.
_ALLOWED = np.array([np.isin((p + VALUES) % EIGHTH, PHASES) & ((30 if p in (3, 9) else 999) > VALUES) for p in PHASES])


class _Table(NamedTuple):
    meter: Meter
    syncopated: bool = False


_TABLES = (
    *(_Table(Meter.parse(meter)) for meter in (*COMMON_METERS, "2/2", "3/8", "9/8", "12/8")),
    _Table(Meter(4, 4), syncopated=True),
)
_EIGHTHS = [bar_ticks(table.meter) // EIGHTH for table in _TABLES]
_SYNCOPATED_SHARE = 0.005
"""The prior of the syncopated table against a plain one. It is small because that table also fits free playing."""
_HALVED = {"2/2": "2/4", "4/4": "2/4", "3/2": "3/4", "4/2": "4/4", "3/4": "3/8", "6/4": "6/8", "9/4": "9/8"}


class ContextModel(RhythmModel, kind="rhythm_context"):
    """A metrical HMM that also remembers the last value.

    Counts by position in the bar back off to counts by position in the beat, which all metres with that beat share;
    so a metre without counts of its own, such as 5/4, works too. 4/4 has a second table for syncopated music.

    Args:
        meters: the metres to choose from when none is given.
        smoothing: the weight, in notes, of each coarser table against the counts of a finer one.

    Example:
        >>> waltz = Rhythm(torch.tensor([0] + [48, 24] * 200).cumsum(0), Meter(3, 4))
        >>> bool(ContextModel().fit([waltz]).log_prob(waltz) > ContextModel().log_prob(waltz))
        True
    """

    counts: Tensor
    """[8ths of all tables, phase, context, value]"""
    bias: Tensor
    """The same shape: added to the log probabilities that the counts give, which are then normalised again."""

    def __init__(self, meters: Sequence[str] = COMMON_METERS, smoothing: float = 400.0) -> None:
        super().__init__()
        if not meters or smoothing <= 0:
            raise InputError("the context model needs a metre and a smoothing above 0")
        self.meters, self.smoothing = [str(Meter.parse(meter)) for meter in meters], smoothing
        self.register_buffer("counts", torch.zeros(sum(_EIGHTHS), len(PHASES), _CONTEXTS, len(VALUES)))
        add_bias(self, *self.counts.shape)

    def count(self, rhythm: Rhythm) -> None:
        for table, onsets in _versions(rhythm):
            if table not in _TABLES:
                continue
            index = _TABLES.index(table)
            values, start = np.diff(onsets), onsets[1:-1]
            symbol = np.searchsorted(VALUES, values).clip(max=len(VALUES) - 1)
            known = (VALUES[symbol] == values)[1:] & np.isin(start % EIGHTH, PHASES)
            eighth = sum(_EIGHTHS[:index]) + start // EIGHTH % _EIGHTHS[index]
            cells = np.stack([eighth, np.searchsorted(PHASES, start % EIGHTH), _CONTEXT[symbol[:-1]], symbol[1:]])
            seen = torch.as_tensor(cells[:, known], device=self.counts.device)
            self.counts.index_put_(tuple(seen), self.counts.new_ones(()), accumulate=True)

    def automata(self, meter: Meter | None = None) -> Sequence[Automaton]:
        meters = [Meter.parse(text) for text in self.meters] if meter is None else [meter]
        tables = [_Table(one) for one in meters] + [t for t in _TABLES if t.syncopated and t.meter in meters]
        shares = [_SYNCOPATED_SHARE if table.syncopated else 1 for table in tables]
        return [self._automaton(table, share / sum(shares)) for table, share in zip(tables, shares, strict=True)]

    def _automaton(self, table: _Table, share: float) -> Automaton:
        bar = bar_ticks(table.meter)
        if bar % EIGHTH:
            raise InputError(f"a bar of {table.meter} is not a whole number of 8th notes")
        eighths = bar // EIGHTH
        in_beat = _by_beat(self.counts, table, torch.sum)
        if table in _TABLES:
            own, bias = (each.split(_EIGHTHS)[_TABLES.index(table)] for each in (self.counts, self.bias))
        else:
            own, bias = torch.zeros_like(in_beat), _by_beat(self.bias, table, torch.mean)

        like: dict[str, Any] = {"dtype": self.counts.dtype, "device": self.counts.device}
        position = np.arange(eighths)[:, None] * EIGHTH + np.array(PHASES)
        skips_downbeat = torch.as_tensor(np.where(position[..., None] + VALUES > bar, 0.3, 1), **like).unsqueeze(-2)
        allowed = torch.as_tensor(_ALLOWED, **like).unsqueeze(-2)
        anywhere = smoothed(self.counts.sum((0, 2)).unsqueeze(-2) * allowed, allowed, self.smoothing)
        by_beat = smoothed(in_beat.sum(-2, keepdim=True) * allowed, anywhere, self.smoothing)
        by_bar = smoothed(own.sum(-2, keepdim=True) * allowed, by_beat * skips_downbeat, self.smoothing)
        context_effect = smoothed(in_beat * allowed, by_beat, self.smoothing) / by_beat.where(allowed > 0, 1)
        following = biased(smoothed(own * allowed, by_bar * context_effect, self.smoothing), bias)

        visits = normalised((own.sum((-2, -1)) + self.smoothing * normalised(in_beat.sum((-2, -1)) + 1)).flatten())
        # Most takes start on a downbeat; a pick-up starts wherever notes do.
        visits = (0.5 * visits + 0.5 * (torch.arange(len(visits), device=visits.device) == 0)).view(eighths, -1)
        first = (share * visits.unsqueeze(-1)).log() + biased(by_bar.squeeze(-2), bias.mean(-2))
        columns = [torch.as_tensor(np.flatnonzero(row), device=visits.device) for row in _ALLOWED]
        log_init = torch.cat([first[:, p, kept].flatten() for p, kept in enumerate(columns)])
        log_mixes = tuple(following[:, p, :, kept] for p, kept in enumerate(columns))
        graph = Graph(*_layout(eighths)).to(visits.device)
        return Automaton(graph, log_init, torch.zeros_like(log_init), log_mixes, table.meter)


def _beat(meter: Meter) -> int:
    """The 8ths after which a metre's pattern of accents roughly repeats."""
    eighths = bar_ticks(meter) // EIGHTH
    return 3 if meter.beat_q == 1.5 else 1 if eighths % 2 else 2


def _by_beat(tables: Tensor, table: _Table, merge: Callable[[Tensor, int], Tensor]) -> Tensor:
    """[8ths of `table`, ...]: `tables` [8ths of all tables, ...] merged over the beats that are like its own."""
    beat, parts = _beat(table.meter), zip(_TABLES, tables.split(_EIGHTHS), strict=True)
    alike = [part for t, part in parts if t.syncopated == table.syncopated and beat in (1, _beat(t.meter))]
    return merge(torch.cat(alike).unflatten(0, (-1, beat)), 0).repeat(bar_ticks(table.meter) // EIGHTH // beat, 1, 1, 1)


@lru_cache
def _layout(eighths: int) -> tuple[np.ndarray, list[tuple[int, int, int]], np.ndarray]:
    """A graph's arguments. States are (phase, 8th, value to play) and junctions (phase, 8th, context)."""
    states = np.array([(p, e, x) for p, row in enumerate(_ALLOWED) for e in range(eighths) for x in row.nonzero()[0]])
    phase, eighth, symbol = states.T
    position = eighth * EIGHTH + np.array(PHASES)[phase]
    end = position + VALUES[symbol]
    junction = (np.searchsorted(PHASES, end % EIGHTH) * eighths + end // EIGHTH % eighths) * _CONTEXTS + _CONTEXT[
        symbol
    ]
    arcs = np.stack([np.arange(len(states)), junction, VALUES[symbol]], -1)
    return arcs, [(eighths, _CONTEXTS, int(row.sum())) for row in _ALLOWED], position


def _versions(rhythm: Rhythm) -> Iterator[tuple[_Table, np.ndarray]]:
    """The rhythm's onsets under the table of its metre and, where the same music is also written so, at half length."""
    if rhythm.meter is None:
        return
    onsets = rhythm.onsets.cpu().numpy()
    start, end = onsets[:-1], onsets[1:]
    held_over_beat = (start % TICKS > 0) & ((end - 1) // TICKS > start // TICKS)
    syncopated = rhythm.meter == Meter(4, 4) and bool(held_over_beat.mean() > 0.1)
    yield _Table(rhythm.meter, syncopated), onsets
    if str(rhythm.meter) in _HALVED and not syncopated and (onsets % 2 == 0).all() and np.diff(onsets).min() >= 8:
        yield _Table(Meter.parse(_HALVED[str(rhythm.meter)])), onsets // 2
