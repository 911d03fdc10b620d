"""The default rhythm model: P(note value | metre, position in the bar, previous value), from smoothed counts.

A position is an 8th note of the bar and a *phase* within it. The previous value counts only by its class, the
*context*. Times are ticks, 24 to a quarter note.

Shapes: E 8ths in a bar, P `PHASES`, C contexts, X `VALUES`. The default smoothing was chosen on real performances
(docs/rhythm.md); the other constants were set by hand.
"""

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
"""The values that are a context each. The others share two: up to a quarter note, and longer."""
_CONTEXTS = len(_OWN_CONTEXT) + 2
_CONTEXT = np.array([_OWN_CONTEXT.index(x) if x in _OWN_CONTEXT else len(_OWN_CONTEXT) + (x > TICKS) for x in VALUES])
"""[X]: the context that each value leaves."""


def _can_start(phase: int) -> np.ndarray:
    """[X]: the values that can start at `phase`. They end on the grid, and one that starts on a 32nd is short."""
    ends_on_grid = np.isin((phase + VALUES) % EIGHTH, PHASES)
    return ends_on_grid & (VALUES < 30) if phase in (3, 9) else ends_on_grid


_ALLOWED = np.array([_can_start(phase) for phase in PHASES])
"""[P, X]"""


class _Table(NamedTuple):
    """The name of one table of counts [E, P, C, X]."""

    meter: Meter
    syncopated: bool = False


_TABLES = (
    *(_Table(Meter.parse(meter)) for meter in (*COMMON_METERS, "2/2", "3/8", "9/8", "12/8")),
    _Table(Meter(4, 4), syncopated=True),
)
_EIGHTHS = [bar_ticks(table.meter) // EIGHTH for table in _TABLES]
"""The E of each table."""
_SYNCOPATED_SHARE = 0.005
"""The prior of the syncopated table against a plain one. It is small because that table also fits free playing."""
_LEAST_SYNCOPATION = 0.1
"""A passage in 4/4 is syncopated if more than this share of its notes start off a beat and last over the next."""
_OVER_BAR_LINE = 0.3
"""The factor on the prior of a value that is held over a bar line."""
_DOWNBEAT_START = 0.5
"""The probability that a piece starts on a downbeat. Otherwise it starts wherever notes do."""
_HALVED = {"2/2": "2/4", "4/4": "2/4", "3/2": "3/4", "4/2": "4/4", "3/4": "3/8", "6/4": "6/8", "9/4": "9/8"}
"""The metre in which the same music is written with values half as long."""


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
    """[8ths of all tables, P, C, X]"""
    bias: Tensor
    """The same shape: added to the log probabilities that the counts give, which are then normalised again."""

    def __init__(self, meters: Sequence[str] = COMMON_METERS, smoothing: float = 400.0) -> None:
        super().__init__()
        if not meters or smoothing <= 0:
            raise InputError("the context model needs a metre and a smoothing above 0")
        self.meters = [str(Meter.parse(meter)) for meter in meters]
        self.smoothing = smoothing
        self.register_buffer("counts", torch.zeros(sum(_EIGHTHS), len(PHASES), _CONTEXTS, len(VALUES)))
        add_bias(self, *self.counts.shape)

    def count(self, rhythm: Rhythm) -> None:
        for table, onsets in _versions(rhythm):
            if table not in _TABLES:
                continue
            index = _TABLES.index(table)
            values = np.diff(onsets)
            symbol = np.searchsorted(VALUES, values).clip(max=len(VALUES) - 1)

            # Every note but the first has a context.
            start = onsets[1:-1]
            eighth = sum(_EIGHTHS[:index]) + start // EIGHTH % _EIGHTHS[index]
            phase = np.searchsorted(PHASES, start % EIGHTH)
            cells = np.stack([eighth, phase, _CONTEXT[symbol[:-1]], symbol[1:]])  # [4, notes]
            on_grid = (VALUES[symbol] == values)[1:] & np.isin(start % EIGHTH, PHASES)
            seen = torch.as_tensor(cells[:, on_grid], device=self.counts.device)
            self.counts.index_put_(tuple(seen), self.counts.new_ones(()), accumulate=True)

    def automata(self, meter: Meter | None = None) -> Sequence[Automaton]:
        meters = [Meter.parse(text) for text in self.meters] if meter is None else [meter]
        tables = [_Table(one) for one in meters]
        tables += [table for table in _TABLES if table.syncopated and table.meter in meters]
        shares = [_SYNCOPATED_SHARE if table.syncopated else 1 for table in tables]
        return [self._automaton(table, share / sum(shares)) for table, share in zip(tables, shares, strict=True)]

    def _automaton(self, table: _Table, share: float) -> Automaton:
        """The automaton of one table, whose initial weights sum to its `share` of the mixture."""
        bar = bar_ticks(table.meter)
        if bar % EIGHTH:
            raise InputError(f"a bar of {table.meter} is not a whole number of 8th notes")
        eighths = bar // EIGHTH
        device = self.counts.device

        # The counts by position in the beat and in the bar, and the bias: each [E, P, C, X].
        in_beat = _by_beat(self.counts, table, torch.sum)
        if table in _TABLES:
            index = _TABLES.index(table)
            in_bar = self.counts.split(_EIGHTHS)[index]
            bias = self.bias.split(_EIGHTHS)[index]
        else:
            in_bar = torch.zeros_like(in_beat)
            bias = _by_beat(self.bias, table, torch.mean)

        like: dict[str, Any] = {"dtype": self.counts.dtype, "device": device}
        position = np.arange(eighths)[:, None] * EIGHTH + np.array(PHASES)  # [E, P]
        crosses_bar = position[..., None] + VALUES > bar
        bar_factor = torch.as_tensor(np.where(crosses_bar, _OVER_BAR_LINE, 1), **like).unsqueeze(-2)  # [E, P, 1, X]
        allowed = torch.as_tensor(_ALLOWED, **like).unsqueeze(-2)  # [P, 1, X]

        # Back-off without context: P(x | phase) is the prior of P(x | place in beat), and that of P(x | place in bar).
        by_phase = smoothed(self.counts.sum((0, 2)).unsqueeze(-2) * allowed, allowed, self.smoothing)
        by_beat = smoothed(in_beat.sum(-2, keepdim=True) * allowed, by_phase, self.smoothing)
        by_bar = smoothed(in_bar.sum(-2, keepdim=True) * allowed, by_beat * bar_factor, self.smoothing)

        # The prior of P(x | place in bar, c) is P(x | place in bar) * P(x | place in beat, c) / P(x | place in beat).
        context_effect = smoothed(in_beat * allowed, by_beat, self.smoothing) / by_beat.where(allowed > 0, 1)
        log_next = biased(smoothed(in_bar * allowed, by_bar * context_effect, self.smoothing), bias)  # [E, P, C, X]

        # The first note's position, and then its value, which has no context.
        onset_counts = in_bar.sum((-2, -1)) + self.smoothing * normalised(in_beat.sum((-2, -1)) + 1)  # [E, P]
        anywhere = normalised(onset_counts.flatten())
        is_downbeat = torch.arange(len(anywhere), device=device) == 0
        start = ((1 - _DOWNBEAT_START) * anywhere + _DOWNBEAT_START * is_downbeat).view(eighths, -1)
        log_first = (share * start.unsqueeze(-1)).log() + biased(by_bar.squeeze(-2), bias.mean(-2))  # [E, P, X]

        # Each phase has one mix, over its allowed values alone. The arcs carry no weight.
        columns = [torch.as_tensor(np.flatnonzero(row), device=device) for row in _ALLOWED]
        log_init = torch.cat([log_first[:, phase, kept].flatten() for phase, kept in enumerate(columns)])
        log_mixes = tuple(log_next[:, phase, :, kept] for phase, kept in enumerate(columns))
        graph = Graph(*_layout(eighths)).to(device)
        return Automaton(graph, log_init, torch.zeros_like(log_init), log_mixes, table.meter)


def _beat(meter: Meter) -> int:
    """The 8ths after which a metre's pattern of accents roughly repeats."""
    if meter.beat_q == 1.5:
        return 3
    eighths = bar_ticks(meter) // EIGHTH
    return 1 if eighths % 2 else 2


def _by_beat(tables: Tensor, table: _Table, merge: Callable[[Tensor, int], Tensor]) -> Tensor:
    """[E, P, C, X] for `table`: `tables` [8ths of all tables, P, C, X], merged over all beats of its beat's length."""
    beat = _beat(table.meter)
    alike = [
        part
        for other, part in zip(_TABLES, tables.split(_EIGHTHS), strict=True)
        if other.syncopated == table.syncopated and beat in (1, _beat(other.meter))
    ]
    one_beat = merge(torch.cat(alike).unflatten(0, (-1, beat)), 0)  # [beat, P, C, X]
    beats = bar_ticks(table.meter) // EIGHTH // beat
    return one_beat.repeat(beats, 1, 1, 1)


@lru_cache
def _layout(eighths: int) -> tuple[np.ndarray, list[tuple[int, int, int]], np.ndarray]:
    """The arguments of a `Graph`. States are (phase, 8th, value to play), and junctions (phase, 8th, context).

    A state's one arc plays its value, and leads to the junction where the note ends.
    """
    states = [(p, e, x) for p, row in enumerate(_ALLOWED) for e in range(eighths) for x in row.nonzero()[0]]
    phase, eighth, symbol = np.array(states).T
    position = eighth * EIGHTH + np.array(PHASES)[phase]

    end = position + VALUES[symbol]
    end_phase = np.searchsorted(PHASES, end % EIGHTH)
    end_eighth = end // EIGHTH % eighths
    junction = (end_phase * eighths + end_eighth) * _CONTEXTS + _CONTEXT[symbol]

    arcs = np.stack([np.arange(len(states)), junction, VALUES[symbol]], -1)
    mixes = [(eighths, _CONTEXTS, int(row.sum())) for row in _ALLOWED]
    return arcs, mixes, position


def _versions(rhythm: Rhythm) -> Iterator[tuple[_Table, np.ndarray]]:
    """The rhythm's onsets under the table of its metre and, where the same music is also written so, at half length."""
    if rhythm.meter is None:
        return
    onsets = rhythm.onsets.cpu().numpy()
    start = onsets[:-1]
    end = onsets[1:]
    held_over_beat = (start % TICKS > 0) & ((end - 1) // TICKS > start // TICKS)
    syncopated = rhythm.meter == Meter(4, 4) and bool(held_over_beat.mean() > _LEAST_SYNCOPATION)
    yield _Table(rhythm.meter, syncopated), onsets

    # Halving must leave whole ticks, and no value under a 16th triplet.
    if str(rhythm.meter) in _HALVED and not syncopated and (onsets % 2 == 0).all() and np.diff(onsets).min() >= 8:
        yield _Table(Meter.parse(_HALVED[str(rhythm.meter)])), onsets // 2
