"""The likelihoods of inter-onset intervals under each note value and tempo, and the choice of a metre by them.

The language model gives each take a few automata, one for each metre or style, whose arcs play note values. An
automaton and the likelihoods form a `Trellis`: an HMM over pairs of a position in the bar and a tempo.

Shapes: B takes of up to T intervals, X note values, V tempi, K automata for a take. An automaton's *rank* is its
index among those K. Values are in ticks, `TICKS` to a quarter note.
"""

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
from mtlm.systems.rhythm.correcting import log_given, with_given_tempi
from mtlm.systems.rhythm.evidence import USUAL_TEMPO, RhythmEvidence

Mixtures = Sequence[Sequence[Automaton]]
"""For each piece, the automata that it may be in: one for each metre or style."""

# Set by hand.
METER_NOTES = 300
"""The metre and the bar lines are chosen on this many notes from the start."""
_SHARPNESS = 2.5
"""A sum of the paths' probabilities to this power ranks metres nearly as Viterbi does, and is far quicker."""
_TEMPO_SPREAD = 0.3
"""The standard deviation of the first log tempo around that of `USUAL_TEMPO`."""
_GIVEN_SPREAD = 0.1
"""The same around a tempo that is given."""


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """The log weights of B takes under each of X note values and V tempi.

    Attributes:
        values: [X] in ticks, ascending, on the host.
        tempi: [B, V] seconds per quarter note.
        log_emit: [B, T, X, V] of each interval, given its value and the tempo.
        log_tempo: [B, V] of the first tempo.
        log_walk: [B, T, V, V] of the step from the tempo of each interval to that of the next.
        lengths: [B] the intervals of each take.
    """

    values: np.ndarray
    tempi: Tensor
    log_emit: Tensor
    log_tempo: Tensor
    log_walk: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, evidence: RhythmEvidence, players: Players, mixtures: Mixtures) -> "Likelihoods":
        """Score `checked` evidence with the timing models `players`, under every value that the `mixtures` play."""
        assert evidence.tempo is not None
        intervals = evidence.intervals
        values = shared_values([automaton for mixture in mixtures for automaton in mixture])  # [X]
        quarters = on_device(values, intervals.device).to(intervals.dtype) / TICKS
        log_emit, log_walk = players.tables(intervals, evidence.lengths, quarters)

        if evidence.log_values is not None:
            # A value that is not among the cue network's `VALUES` takes the weight of the next longer one.
            classes = np.searchsorted(VALUES, values).clip(max=len(VALUES) - 1)
            log_cues = evidence.log_values.index_select(-1, on_device(classes, intervals.device))  # [B, T, X]
            log_emit = log_emit + log_cues.unsqueeze(-1)

        if evidence.corrected:
            own_tempo = evidence.tempo.where(evidence.tempo > 0, USUAL_TEMPO)
            log_walk = with_given_tempi(log_walk, evidence.corrected, _log_tempo_prior(players, own_tempo))

        log_tempo = _log_tempo_prior(players, evidence.tempo)
        return cls(values, players.tempi, log_emit, log_tempo, log_walk, evidence.lengths)

    def trellis(self, automata: Sequence[Automaton]) -> Trellis:
        """The HMM of each take under its own one of the B `automata`."""
        batch = AutomatonBatch.of(automata, self.values)
        log_cues = log_given(automata, self.log_emit.shape[1], self.log_emit)
        return Trellis(batch, self.log_emit, self.log_tempo, self.log_walk, self.lengths, log_cues)

    def where(self, condition: Tensor, other: "Likelihoods") -> "Likelihoods":
        """These for the pieces at which `condition` [B] holds, and else `other`."""

        def select(own: Tensor, others: Tensor) -> Tensor:
            return own.where(condition.view(-1, *[1] * (own.dim() - 1)), others)

        return map_tensors(select, self, other)

    def symbols(self, values: Tensor) -> Tensor:
        """The index in `self.values` of each of `values`, or of a neighbour where it is not there."""
        known = on_device(self.values, values.device)
        return torch.searchsorted(known, values.contiguous()).clamp_max(len(known) - 1)

    def log_likelihood(self, values: Tensor) -> Tensor:
        """[..., B]: the log weight of the takes given `values` [..., B, T], summed over the paths of the tempo."""
        batch, steps = self.log_emit.shape[:2]
        piece = torch.arange(batch, device=values.device).unsqueeze(-1)
        step = torch.arange(steps, device=values.device)
        log_emit = self.log_emit[piece, step, self.symbols(values)]  # [..., B, T, V]
        return log_likelihood(self.log_tempo, TimeVarying(self.log_walk[:, :-1]), log_emit, self.lengths)

    def values_and_tempi(self, path: TrellisPath) -> tuple[Tensor, Tensor]:
        """A path's values [..., B, T] in ticks and seconds per quarter note [..., B, T + 1], and 0 past the end."""
        # Past the end, a path's symbols and levels are -1.
        values = on_device(self.values, self.tempi.device)[path.symbols] * (path.symbols >= 0)
        grid = self.tempi.expand(*path.levels.shape[:-1], -1)  # [..., B, V]
        tempi = grid.gather(-1, path.levels.clamp_min(0))
        return values, tempi * (path.levels >= 0)


def _log_tempo_prior(players: Players, tempo: Tensor) -> Tensor:
    """[B, V]: a log-normal prior on the players' grid, around `tempo` [B] quarter notes a minute (0: unknown)."""
    tempo = tempo.detach().unsqueeze(-1)
    is_given = tempo > 0
    centre = tempo.where(is_given, USUAL_TEMPO)
    log_ratio = (players.tempi * centre / 60).log()
    z_score = (log_ratio / _GIVEN_SPREAD).where(is_given, log_ratio / _TEMPO_SPREAD)
    return (-0.5 * z_score**2).where(players.on_grid, -torch.inf).log_softmax(-1)


@torch.no_grad()
def choose_automata(
    mixtures: Mixtures, likelihoods: Likelihoods, steady: Likelihoods | None = None
) -> tuple[list[int], Likelihoods]:
    """For each piece, the rank of the automaton that best explains its first `METER_NOTES` intervals.

    Args:
        mixtures: the candidates.
        likelihoods: under which all of them compete.
        steady: those of a metronomic player, under which each piece's last automaton competes once more.

    Returns:
        The B ranks, and the likelihoods under which each won.
    """
    ranks, log_present = by_rank(mixtures)  # [K][B] automata, and [K, B] with -inf for padding
    if len(ranks) == 1 and steady is None:
        return [0] * len(mixtures), likelihoods

    scores = _ranking_scores(likelihoods, ranks) + log_present
    if steady is not None:
        scores = torch.cat([scores, _ranking_scores(steady, ranks[-1:])])  # [K + 1, B]
    best = scores.argmax(0)

    choice = [min(rank, len(mixture) - 1) for rank, mixture in zip(best.tolist(), mixtures, strict=True)]
    return choice, likelihoods if steady is None else steady.where(best == len(ranks), likelihoods)


def automata_at(mixtures: Mixtures, ranks: Sequence[int]) -> list[Automaton]:
    """Each piece's automaton of the given rank."""
    return [mixture[rank] for mixture, rank in zip(mixtures, ranks, strict=True)]


def approximate_viterbi(trellis: Trellis) -> TrellisPath:
    """Nearly the best path [B, ...], at less cost than Viterbi. It serves as a first estimate."""
    return _sharpened(trellis).likely_path()


def _sharpened(trellis: Trellis) -> Trellis:
    """The trellis with the weight of every path raised to the power `_SHARPNESS`."""
    return replace(map_tensors(_sharpen, trellis), lengths=trellis.lengths)


def _sharpen(log_weights: Tensor) -> Tensor:
    return _SHARPNESS * log_weights


def _ranking_scores(likelihoods: Likelihoods, ranks: Sequence[Sequence[Automaton]]) -> Tensor:
    """[K, B]: log sum over paths of weight^`_SHARPNESS`, on the opening of each take, under the automata [K][B]."""
    opening = replace(
        likelihoods,
        log_emit=likelihoods.log_emit[:, :METER_NOTES],
        log_walk=likelihoods.log_walk[:, :METER_NOTES],
        lengths=likelihoods.lengths.clamp_max(METER_NOTES),
    )
    trellis = _sharpened(opening.trellis(ranks[0]))
    if trellis.log_cues is not None:  # Under marks, the automata no longer share their evidence.
        return torch.stack([_sharpened(opening.trellis(automata)).log_likelihood(exact=False) for automata in ranks])
    others = [map_tensors(_sharpen, AutomatonBatch.of(automata, likelihoods.values)) for automata in ranks[1:]]
    return trellis.rough_totals([trellis.automata, *others])
