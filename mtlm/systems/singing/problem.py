"""A melody model and its evidence, as the weights and scores of the semi-Markov model in `mtlm.inference.segments`.

A tatum is a step, a bar a block, a pattern a regime, a note or rest a segment and a column of the evidence a label.

Shapes: B songs of up to T tatums, in bars of up to W; K patterns; P columns of the evidence.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference.ragged import map_tensors
from mtlm.inference.segments.block_chain import BlockChain
from mtlm.inference.segments.model import SegmentScores, SegmentWeights, span_scores
from mtlm.inference.segments.segment_chain import SegmentChain
from mtlm.language.melody import MelodyModel, MelodyTables
from mtlm.language.melody.tables import SYMBOLS
from mtlm.systems.singing.evidence import SingingEvidence
from mtlm.systems.stages import PieceError


class MelodyProblem(NamedTuple):
    """All that inference needs for B songs."""

    tables: MelodyTables
    """[B, ...], on each song's own positions and forbidden beyond them. `successions` is shared."""
    symbols: Tensor
    """[B, P]: the tables' symbol for each column of the evidence, or -1 for padding."""
    events: SegmentScores
    """[B, T, W, P]: the log-likelihood of each note or rest, by first tatum, duration less one and column."""

    @classmethod
    def of(cls, evidence: SingingEvidence, language: MelodyModel) -> "MelodyProblem":
        """Check `evidence`, which may be anyone's, and fit the tables to its bars."""
        dtype = torch.promote_types(evidence.log_likelihood.dtype, language.symbol_mask.dtype)
        scores = evidence.log_likelihood.to(dtype)  # [B, T, P]
        symbols, positions = _checked_shapes(evidence, language.tatums)

        shared_tables = map_tensors(lambda table: table.to(scores), language.tables())
        tables, periods = _tables_for_bars(shared_tables, positions)
        spans = span_scores(scores, tables.durations.shape[-1], evidence.edges)
        events = SegmentScores(spans, evidence.lengths, periods, labels=symbols >= 0)
        _check_values(events, symbols)
        return cls(tables, symbols, events)

    def weights(self) -> SegmentWeights:
        """The tables [B, ...] over the evidence's P columns, not the symbols. A melody starts at its first tatum."""
        tables = self.tables
        symbol = self.symbols.clamp_min(0)

        def in_columns(table: Tensor) -> Tensor:
            """[B, K, W, P], from a table over all the symbols."""
            return table.gather(-1, symbol[:, None, None].expand(*table.shape[:-1], -1))

        successions = None
        if tables.successions is not None:
            pairs = tables.successions[symbol[:, :, None], symbol[:, None]]  # [B, P, P]
            successions = pairs, -in_columns(tables.normalisers())

        first = tables.first_pattern + tables.first_onset[..., 0]  # [B, K]
        pitches = in_columns(tables.pitches)
        return SegmentWeights(first, tables.pattern_transitions, tables.durations, pitches, successions)

    def tatum_chain(self) -> SegmentChain:
        """Exact inference tatum by tatum, under any `weights`, the factor of the previous pitch included."""
        return SegmentChain(self.events)

    def bar_chain(self) -> BlockChain:
        """Faster inference bar by bar, for a `tempered` problem, which has no factor of the previous pitch."""
        return BlockChain(self.events)

    def tempered(self, power: float, copies: int = 1) -> "MelodyProblem":
        """The problem with its likelihood to `power`, without the previous pitch, and each song `copies` times."""
        tables = self.tables._replace(successions=None)
        if power == copies == 1:
            return self._replace(tables=tables)

        events = self.events
        parts = tables, self.symbols, (power * events.scores, events.lengths, events.periods)
        tables, symbols, repeated = map_tensors(lambda part: part.repeat_interleave(copies, 0), parts)
        return MelodyProblem(tables, symbols, SegmentScores(*repeated))


def _checked_shapes(evidence: SingingEvidence, bar_tatums: int) -> tuple[Tensor, Tensor]:
    """The evidence's `symbols` [B, P] and `positions` [B, bar_tatums], or their defaults. A wrong shape raises."""
    scores = evidence.log_likelihood
    count = len(evidence)
    steps = scores.shape[1] if scores.dim() > 1 else 0

    symbols = evidence.symbols
    if symbols is None:
        symbols = torch.arange(SYMBOLS, device=scores.device).expand(count, -1)
    positions = evidence.positions
    if positions is None:
        positions = torch.ones(count, bar_tatums, dtype=torch.bool, device=scores.device)

    columns = symbols.shape[-1]
    shapes = {
        "log_likelihood": (scores, [count, steps, columns]),
        "symbols": (symbols, [count, columns]),
        "edges": (evidence.edges, [count, steps, 3, columns]),
        "positions": (positions, [count, bar_tatums]),
        "shift": (evidence.shift, [count, steps]),
    }
    for name, (tensor, shape) in shapes.items():
        if tensor is not None and list(tensor.shape) != shape:
            raise InputError(f"the evidence's {name} must have shape {shape}, not {list(tensor.shape)}")
    return symbols, positions


def _check_values(events: SegmentScores, symbols: Tensor) -> None:
    """Raise for the first song whose length, scores or `symbols` [B, P] cannot be used. The host reads once."""
    steps = events.scores.shape[1]
    lengths = events.lengths
    whole_bars = (lengths >= 1) & (lengths <= steps) & (lengths % events.periods == 0)
    valid_scores = events.scores.detach().amax((1, 2, 3)) < torch.inf  # False for NaN too
    known_symbols = (symbols < SYMBOLS).all(-1)

    checks = torch.stack([whole_bars, valid_scores, known_symbols], -1).tolist()
    for index, (is_whole, is_valid, is_known) in enumerate(checks):
        if not is_whole:
            raise PieceError(index, f"its length must be whole bars, and at most {steps} tatums")
        if not is_valid:
            raise PieceError(index, "its evidence is NaN or +inf")
        if not is_known:
            raise PieceError(index, f"its symbols must be under {SYMBOLS}")


def _tables_for_bars(tables: MelodyTables, positions: Tensor) -> tuple[MelodyTables, Tensor]:
    """Each song's tables [B, ...] and the tatums [B] in its bar, given which `positions` of the model's bar it has."""
    bars = [tuple(itertools.compress(itertools.count(), row)) for row in positions.tolist()]
    if () in bars:
        raise PieceError(bars.index(()), "its bars have no position")

    # The work is done once for each kind of bar, and padded to the widest.
    kinds = list(dict.fromkeys(bars))
    width = max(map(len, bars))
    by_kind = []
    for kind in kinds:
        own = tables.on_positions(torch.tensor(kind, device=positions.device))
        missing = width - len(kind)
        first_onset = pad(own.first_onset, (0, missing), value=-torch.inf)
        durations = pad(own.durations, (0, missing, 0, missing), value=-torch.inf)
        pitches = pad(own.pitches, (0, 0, 0, missing), value=-torch.inf)
        by_kind.append((own.first_pattern, own.pattern_transitions, first_onset, durations, pitches))

    kind_of_song = torch.tensor([kinds.index(bar) for bar in bars], device=positions.device)
    stacked = [torch.stack(table)[kind_of_song] for table in zip(*by_kind, strict=True)]
    return MelodyTables._make([*stacked, tables.successions]), positions.count_nonzero(-1)
