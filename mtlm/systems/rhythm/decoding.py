"""Evidence under a timing model, as a trellis; and the choice among a language model's automata."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mtlm.inference import AutomatonBatch, TimeVarying, Trellis, TrellisPath, log_likelihood
from mtlm.inference.automata.automaton_batch import shared_values
from mtlm.inference.automata.links import on_device
from mtlm.inference.ragged import map_tensors
from mtlm.language.rhythm import TICKS, Automaton
from mtlm.language.rhythm.base import by_rank
from mtlm.language.rhythm.context import VALUES
from mtlm.observation.rhythm.players import Players
from mtlm.systems.rhythm.evidence import USUAL_TEMPO, RhythmEvidence

Mixtures = Sequence[Sequence[Automaton]]
"""For each piece, the automata that it may be in: one for each metre or style."""

METER_NOTES = 300
"""The metre and the bar lines are chosen on this many notes from the start."""
_SHARPNESS = 2.5
"""A sum of the readings' probabilities to this power ranks metres nearly as Viterbi does, and is far quicker."""
_TEMPO_SPREAD, _GIVEN_SPREAD = 0.3, 0.1
"""Of the log-normal prior of the first tempo: around the usual tempo, and around one that is given."""


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """The log weights of B takes under each of X note values and V tempi.

    Attributes:
        values: [X] in ticks, on the host.
        tempi: [B, V] seconds per quarter note.
        log_emit, log_tempo, log_walk, lengths: a `Trellis`'s `log_emit`, `log_start`, `log_walk` and `lengths`.
    """

    values: np.ndarray
    tempi: Tensor
    log_emit: Tensor
    log_tempo: Tensor
    log_walk: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, evidence: RhythmEvidence, players: Players, mixtures: Mixtures) -> "Likelihoods":
        """For `checked` evidence, under every value that an automaton of the batch plays."""
        assert evidence.tempo is not None
        values, intervals = shared_values([each for mixture in mixtures for each in mixture]), evidence.intervals
        quarters = on_device(values, intervals.device).to(intervals.dtype) / TICKS
        log_emit, log_walk = players.tables(intervals, evidence.lengths, quarters)
        if evidence.log_values is not None:
            classes = on_device(np.searchsorted(VALUES, values).clip(max=len(VALUES) - 1), intervals.device)
            log_emit = log_emit + evidence.log_values.index_select(-1, classes).unsqueeze(-1)
        tempo = evidence.tempo.detach().unsqueeze(-1)
        distance = (players.tempi * tempo.where(tempo > 0, USUAL_TEMPO) / 60).log()
        distance = (distance / _GIVEN_SPREAD).where(tempo > 0, distance / _TEMPO_SPREAD)
        log_tempo = (-0.5 * distance**2).where(players.on_grid, -torch.inf).log_softmax(-1)
        return cls(values, players.tempi, log_emit, log_tempo, log_walk, evidence.lengths)

    def trellis(self, automata: Sequence[Automaton]) -> Trellis:
        """Each take in its own one of `automata`."""
        batch = AutomatonBatch.of(automata, self.values)
        return Trellis(batch, self.log_emit, self.log_tempo, self.log_walk, self.lengths)

    def where(self, condition: Tensor, other: "Likelihoods") -> "Likelihoods":
        """These for the pieces at which `condition` [B] holds, and else `other`."""
        return map_tensors(lambda a, b: a.where(condition.view(-1, *[1] * (a.dim() - 1)), b), self, other)

    def symbols(self, values: Tensor) -> Tensor:
        """The place in `self.values` of each of `values`, or of a neighbour where it is not there."""
        known = on_device(self.values, values.device)
        return torch.searchsorted(known, values.contiguous()).clamp_max(len(known) - 1)

    def log_likelihood(self, values: Tensor) -> Tensor:
        """[..., B]: the log weight of the takes as `values` [..., B, T], summed over the paths of the tempo."""
        size, steps = self.log_emit.shape[:2]
        piece, step = torch.arange(size, device=values.device), torch.arange(steps, device=values.device)
        log_emit = self.log_emit[piece.unsqueeze(-1), step, self.symbols(values)]
        return log_likelihood(self.log_tempo, TimeVarying(self.log_walk[:, :-1]), log_emit, self.lengths)

    def played(self, path: TrellisPath) -> tuple[Tensor, Tensor]:
        """A path's values [..., B, T] in ticks and seconds per quarter note [..., B, T + 1], and 0 past the end."""
        values = on_device(self.values, self.tempi.device)[path.symbols] * (path.symbols >= 0)
        tempi = self.tempi.expand(*path.levels.shape[:-1], -1).gather(-1, path.levels.clamp_min(0))
        return values, tempi * (path.levels >= 0)


@torch.no_grad()
def choose(mixtures: Mixtures, heard: Likelihoods, steady: Likelihoods | None = None) -> tuple[list[int], Likelihoods]:
    """The automaton of each piece whose best readings of its opening are the most probable.

    With `steady`, each piece's last automaton also competes under those likelihoods, which are returned where it wins.
    """
    ranks, present = by_rank(mixtures)
    if len(ranks) == 1 and steady is None:
        return [0] * len(mixtures), heard
    scores = _sharp_totals(heard, ranks) + present
    if steady is not None:
        scores = torch.cat([scores, _sharp_totals(steady, ranks[-1:])])
    best = scores.argmax(0)
    choice = [min(rank, len(mixture) - 1) for rank, mixture in zip(best.tolist(), mixtures, strict=True)]
    return choice, heard if steady is None else steady.where(best == len(ranks), heard)


def chosen(mixtures: Mixtures, choice: Sequence[int]) -> list[Automaton]:
    """Each piece's automaton of this number."""
    return [mixture[rank] for mixture, rank in zip(mixtures, choice, strict=True)]


def quick_reading(trellis: Trellis) -> TrellisPath:
    """Nearly the best path, for a first reading."""
    return _sharp(trellis).likely_path()


def _sharp(trellis: Trellis) -> Trellis:
    return replace(map_tensors(lambda table: _SHARPNESS * table, trellis), lengths=trellis.lengths)


def _sharp_totals(heard: Likelihoods, ranks: Sequence[Sequence[Automaton]]) -> Tensor:
    """[ranks, B]: the score by which automata are ranked."""
    tables = {name: getattr(heard, name)[:, :METER_NOTES] for name in ("log_emit", "log_walk")}
    opening = _sharp(replace(heard, **tables, lengths=heard.lengths.clamp_max(METER_NOTES)).trellis(ranks[0]))
    others = (map_tensors(lambda table: _SHARPNESS * table, AutomatonBatch.of(own, heard.values)) for own in ranks[1:])
    return opening.rough_totals([opening.automata, *others])
