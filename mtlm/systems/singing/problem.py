"""A melody model and its evidence in the terms of `mtlm.inference.segments.model`.

A tatum is a step, a bar a block, a pattern a regime, an event a segment and a column of the evidence a label.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference.ragged import map_tensors
from mtlm.inference.segments.model import SegmentScores, SegmentWeights, span_scores
from mtlm.language.melody import MelodyModel, MelodyTables
from mtlm.language.melody.tables import SYMBOLS
from mtlm.systems.singing.evidence import SingingEvidence
from mtlm.systems.stages import PieceError


class MelodyProblem(NamedTuple):
    """B songs whose bars have up to W tatums."""

    tables: MelodyTables
    """[B, ...], on each song's own positions and forbidden beyond them. `successions` is shared."""
    symbols: Tensor
    """[B, P]: as in the evidence."""
    events: SegmentScores

    @classmethod
    def of(cls, evidence: SingingEvidence, language: MelodyModel) -> "MelodyProblem":
        """Check `evidence`, which may be anyone's, and fit the tables to its bars."""
        scores, lengths = evidence.log_likelihood, evidence.lengths
        scores = scores.to(torch.promote_types(scores.dtype, language.symbol_mask.dtype))
        symbols, positions = _checked_shapes(evidence, language.tatums)
        tables, periods = _on_bars(map_tensors(lambda table: table.to(scores), language.tables()), positions)
        spans = span_scores(scores, tables.durations.shape[-1], evidence.edges)
        events = SegmentScores(spans, lengths, periods, labels=symbols >= 0)
        whole = (lengths >= 1) & (lengths <= scores.shape[1]) & (lengths % periods == 0)
        valid = events.scores.detach().amax((1, 2, 3)) < torch.inf
        known = (symbols < SYMBOLS).all(-1)
        for index, (fits, finite, named) in enumerate(torch.stack([whole, valid, known], -1).tolist()):
            if not fits:
                raise PieceError(index, f"its length must be whole bars, and at most {scores.shape[1]} tatums")
            if not finite:
                raise PieceError(index, "its evidence is NaN or +inf")
            if not named:
                raise PieceError(index, f"its symbols must be under {SYMBOLS}")
        return cls(tables, symbols, events)

    def weights(self) -> SegmentWeights:
        """The tables in the evidence's columns. A melody has an onset at its first tatum."""
        tables, column = self.tables, self.symbols.clamp_min(0)

        def own(table: Tensor) -> Tensor:
            return table.gather(-1, column[:, None, None].expand(*table.shape[:-1], -1))

        successions = None
        if tables.successions is not None:
            successions = tables.successions[column[:, :, None], column[:, None]], -own(tables.normalisers())
        first = tables.first_pattern + tables.first_onset[..., 0]
        return SegmentWeights(first, tables.pattern_transitions, tables.durations, own(tables.pitches), successions)

    def tempered(self, power: float, copies: int = 1) -> "MelodyProblem":
        """The problem with its likelihood to `power`, without the previous pitch, and each song `copies` times."""
        tables, events = self.tables._replace(successions=None), self.events
        if power == copies == 1:
            return self._replace(tables=tables)
        parts = tables, self.symbols, (power * events.scores, events.lengths, events.periods)
        tables, symbols, repeated = map_tensors(lambda part: part.repeat_interleave(copies, 0), parts)
        return MelodyProblem(tables, symbols, SegmentScores(*repeated))


def _checked_shapes(evidence: SingingEvidence, tatums: int) -> tuple[Tensor, Tensor]:
    """The evidence's `symbols` and `positions`, or their defaults."""
    scores, count = evidence.log_likelihood, len(evidence)
    symbols, positions, steps = evidence.symbols, evidence.positions, scores.shape[1] if scores.dim() > 1 else 0
    if symbols is None:
        symbols = torch.arange(SYMBOLS, device=scores.device).expand(count, -1)
    if positions is None:
        positions = torch.ones(count, tatums, dtype=torch.bool, device=scores.device)
    shapes = {
        "log_likelihood": (scores, [count, steps, symbols.shape[-1]]),
        "symbols": (symbols, [count, symbols.shape[-1]]),
        "edges": (evidence.edges, [count, steps, 3, symbols.shape[-1]]),
        "positions": (positions, [count, tatums]),
        "shift": (evidence.shift, [count, steps]),
    }
    for name, (tensor, shape) in shapes.items():
        if tensor is not None and list(tensor.shape) != shape:
            raise InputError(f"the evidence's {name} must have shape {shape}, not {list(tensor.shape)}")
    return symbols, positions


def _on_bars(tables: MelodyTables, positions: Tensor) -> tuple[MelodyTables, Tensor]:
    """Each song's tables [B, ...] and the tatums [B] in its bar. The work is done once for each kind of bar."""
    bars = [tuple(at for at, kept in enumerate(row) if kept) for row in positions.tolist()]
    if () in bars:
        raise PieceError(bars.index(()), "its bars have no position")
    kinds, width, padded = list(dict.fromkeys(bars)), max(map(len, bars)), []
    for kind in kinds:
        own, more = tables.on_positions(torch.tensor(kind, device=positions.device)), width - len(kind)
        onset, durations = (
            pad(own.first_onset, (0, more), value=-torch.inf),
            pad(own.durations, (0, more, 0, more), value=-torch.inf),
        )
        padded.append((*own[:2], onset, durations, pad(own.pitches, (0, 0, 0, more), value=-torch.inf)))
    which = torch.tensor([kinds.index(bar) for bar in bars], device=positions.device)
    stacked = [torch.stack(each)[which] for each in zip(*padded, strict=True)]
    return MelodyTables._make([*stacked, tables.successions]), positions.count_nonzero(-1)
