"""Exact inference in an HMM whose state is a pair: a weighted automaton's state, and a level such as a tempo.

A path is a state and a level at each of T + 1 frames, and an arc at each of the T steps between them. Its log weight is

    log_init[state_0] + log_start[level_0]
    + sum over t of  log_arcs[arc_t] + log_cues[t, arc_t] + log_emit[t, symbol of arc_t, level_t]
                     + the silent step from arc_t to state_t+1 + log_walk[t, level_t, level_t+1]

An arc emits a symbol, such as a note value, and ends at a junction; a silent step leads from there to the next state.
Weights need not be normalised, and -inf forbids. Errors are those of `chains.chain`. Each sequence of a batch has an
automaton of its own, and its results depend on no other sequence.

The tensor program in `trellis_step` is the definition. The methods first try the kernels (`trellis_fused`), and run the
tensor program where those do not apply or cannot vouch for their result. It also names the cause of an error.

Shapes: B sequences of up to T steps, S states, A arcs, X symbols, V levels, and N sampled paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mtlm.inference.automata import trellis_fused
from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.automata.trellis_path import TrellisPath
from mtlm.inference.automata.trellis_step import TrellisStep
from mtlm.inference.automata.trellis_weights import TrellisWeights
from mtlm.inference.chains import chain
from mtlm.inference.checks import holds
from mtlm.inference.ragged import map_tensors


@dataclass(frozen=True, eq=False)
class Trellis(TrellisWeights):
    """B automata, each with the evidence of its sequence on a grid of V levels.

    Attributes:
        automata: with X symbols and A arcs.
        log_emit: [B, T, X, V] the log-likelihood of each step's observation under each symbol and level.
        log_start: [B, V] the log weight of the first level.
        log_walk: [B, T, V, V] the log weight of moving from a level (row) at step t to a level (column) at t + 1.
        lengths: [B] the steps of each sequence, from 0 to T; what comes later is ignored.
        log_cues: [B, T, A] optionally, a further log weight of each arc at each step.

    Example:
        >>> from mtlm.inference import ArcGraph, WeightedAutomaton
        >>> ring = WeightedAutomaton(ArcGraph([(0, 1, 12), (1, 0, 24)]), torch.zeros(2), torch.zeros(2))
        >>> log_emit = torch.tensor([[0.9, 0.1], [0.5, 0.5], [0.4, 0.6]]).log().unsqueeze(0)
        >>> trellis = Trellis.plain(AutomatonBatch.of([ring]), log_emit, torch.tensor([3]))
        >>> trellis.viterbi().symbols.tolist(), round(trellis.log_likelihood().exp().item(), 3)
        ([[0, 1, 0]], 0.21)
    """

    @classmethod
    def plain(cls, automata: AutomatonBatch, log_emit: Tensor, lengths: Tensor) -> "Trellis":
        """A trellis of a single level, with the log weights `log_emit` [B, T, X] on the symbols."""
        log_start = log_emit.new_zeros(len(lengths), 1)
        log_walk = log_emit.new_zeros(*log_emit.shape[:2], 1, 1)
        return cls(automata, log_emit.unsqueeze(-1), log_start, log_walk, lengths)

    @classmethod
    def spelling(cls, automata: AutomatonBatch, values: Tensor, lengths: Tensor) -> "Trellis":
        """A trellis of a single level that allows only the paths that emit the labels `values` [B, T]."""
        matches = values.unsqueeze(-1) == automata.wiring.values  # [B, T, X]
        return cls.plain(automata, matches.to(automata.log_init.dtype).log(), lengths)

    def log_likelihood(self, *, exact: bool = True) -> Tensor:
        """[B]: the log of the weight of all paths, differentiable in every weight; -inf where there is none.

        Args:
            exact: False saves half the time on a CPU, and may drop a path that ever falls 70 nats behind the best.
        """
        if not trellis_fused.applies(self):
            return chain.log_likelihood(*TrellisStep(self).chain())

        total = trellis_fused.log_likelihood(self, exact)
        unsettled = total.isnan()
        if holds(~unsettled, unknown=False):
            return total
        return chain.log_likelihood(*TrellisStep(self).chain()).where(unsettled, total)

    @torch.no_grad()
    def rough_totals(self, automata: Sequence[AutomatonBatch]) -> Tensor:
        """[K, B]: `log_likelihood(exact=False)` under each of K other `automata`."""
        return torch.stack([replace(self, automata=candidate).log_likelihood(exact=False) for candidate in automata])

    def marginals(self) -> Tensor:
        """[B, T, X]: the posterior probability of each symbol at each step, and 0 past the end."""
        # The posterior of a symbol and a level is the gradient of the log-likelihood in their `log_emit`.
        with torch.inference_mode(False), torch.enable_grad():
            # Autograd refuses tensors that were made in inference mode, but not their copies.
            copy = map_tensors(lambda table: table.clone() if table.is_inference() else table.detach(), self)
            log_emit = copy.log_emit.requires_grad_()
            (posterior,) = torch.autograd.grad(copy.log_likelihood().sum(), log_emit)  # [B, T, X, V]
        return posterior.sum(-1)

    @torch.no_grad()
    def viterbi(self) -> TrellisPath:
        """The most probable path [B, ...]."""
        paths, _ = self._decode(None, best=True, exact=True)
        return _only_path(paths)

    @torch.no_grad()
    def filter_and_sample(self, samples: int, *, exact: bool = True) -> tuple[TrellisPath, Tensor]:
        """Paths [samples, B, ...] drawn from the posterior, and `log_likelihood(exact=exact)` from the same pass."""
        return self._decode(samples, best=False, exact=exact)

    @torch.no_grad()
    def likely_path(self) -> TrellisPath:
        """A probable path [B, ...] from a pass of sums, which drops what `exact=False` drops.

        From the end, it takes each step that is most probable given the later ones, with the earlier ones summed out.
        Under weights to a power above 1 it comes nearer to the best path.
        """
        paths, _ = self._decode(None, best=False, exact=False)
        return _only_path(paths)

    def _decode(self, samples: int | None, best: bool, exact: bool) -> tuple[TrellisPath, Tensor]:
        """`trellis_fused.decode`; or failing that the tensor program's draws, or with no `samples` its best path."""
        found = trellis_fused.decode(self, samples, best, exact) if trellis_fused.applies(self) else None
        return found or TrellisStep(self).decode(samples)


def _only_path(paths: TrellisPath) -> TrellisPath:
    """From [1, B, ...] to [B, ...]."""
    return map_tensors(lambda field: field[0], paths)
