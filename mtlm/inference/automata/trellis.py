"""Exact inference in an HMM whose state is a pair: a weighted automaton's state, and a level such as a tempo.

A path is a state and a level at each of T + 1 frames, and an arc at each of the T steps between them. Its log weight is

    log_init[state_0] + log_start[level_0]
    + sum over t of  log_arcs[arc_t] + log_cues[t, arc_t] + log_emit[t, symbol of arc_t, level_t]
                     + the silent step from arc_t to state_t+1 + log_walk[t, level_t, level_t+1]

An arc emits a symbol, such as a note value, and ends at a junction; a silent step leads from there to the next state.
Weights need not be normalised, and -inf forbids. Errors are those of `chains.chain`. Each sequence of a batch has an
automaton of its own, and its results depend on no other sequence.

The methods take the first of two implementations that gives a valid result:

1. the forward algorithm on scaled probabilities, in float32 and then in float64, which bounds its own loss to underflow
   (`trellis_sums`, with its gradient in `trellis_gradient`);
2. the forward algorithm in log space, which is slow and always valid (`trellis_step`).

Shapes: B sequences of up to T steps, S states, A arcs, X symbols, V levels, and N sampled paths.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.automata.trellis_gradient import differentiable_pass
from mtlm.inference.automata.trellis_step import TrellisPath, TrellisStep
from mtlm.inference.automata.trellis_sums import ScaledSums
from mtlm.inference.automata.trellis_weights import TrellisWeights
from mtlm.inference.chains import chain
from mtlm.inference.checks import has_values, holds
from mtlm.inference.ragged import map_tensors
from mtlm.inference.semirings import MAX, SUM, Semiring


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
            exact: False saves half the time, and drops any path that is at some step 70 nats behind the best.
        """
        # Each sequence keeps the result of the first pass that is valid for it, whatever the others need.
        total = self.log_emit.new_zeros(len(self.lengths))
        settled = torch.zeros_like(total, dtype=torch.bool)
        for sums in self._scaled():
            lower_bound, run = differentiable_pass(self, sums)
            valid = sums.is_valid(run, exact)  # [B]
            total = lower_bound.where(valid & ~settled, total)
            settled = settled | valid
            if holds(settled, unknown=False):
                return total

        in_log_space = chain.log_likelihood(*TrellisStep(self).chain())
        return total.where(settled, in_log_space)

    @torch.no_grad()
    def rough_totals(self, automata: Sequence[AutomatonBatch]) -> Tensor:
        """[K, B]: `log_likelihood(exact=False)` under each of K other `automata`. The evidence is prepared once."""
        sums = next(self._scaled(), None)
        totals = []
        for candidate in automata:
            if sums is not None:
                run = sums.under(candidate).forward()
                if holds(sums.is_valid(run, exact=False), unknown=False):
                    totals.append(run.total)
                    continue
            totals.append(replace(self, automata=candidate).log_likelihood(exact=False))
        return torch.stack(totals)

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
        fast = self._fast_decode(None, exact=True, semiring=MAX) if has_values(self.log_emit) else None
        paths, _ = fast or TrellisStep(self).decode(None)
        return _only_path(paths)

    @torch.no_grad()
    def filter_and_sample(self, samples: int, *, exact: bool = True) -> tuple[TrellisPath, Tensor]:
        """Paths [samples, B, ...] drawn from the posterior, and `log_likelihood(exact=exact)` from the same pass."""
        return self._fast_decode(samples, exact) or TrellisStep(self).decode(samples)

    @torch.no_grad()
    def likely_path(self) -> TrellisPath:
        """A probable path [B, ...], several times as fast as `viterbi`, and dropping what `exact=False` drops.

        From the end, it takes each step that is most probable given the later ones, with the earlier ones summed out.
        Under weights to a power above 1 it comes nearer to the best path.
        """
        paths, _ = self._fast_decode(None, exact=False) or TrellisStep(self).decode(None)
        return _only_path(paths)

    def _fast_decode(
        self, samples: int | None, exact: bool, semiring: Semiring = SUM
    ) -> tuple[TrellisPath, Tensor] | None:
        """A forward pass by the kernels or on scaled probabilities, and the paths traced back through it.

        Returns:
            N = `samples` draws [N, B, ...], or if that is None one path of the best steps; and the pass's total [B].
            None if no such pass is valid for the whole batch.
        """
        if semiring is MAX and not self.log_emit.is_cpu:
            return None  # The sparse product under `max` needs a CPU.

        # Allocating is slow, so where junctions are far fewer, only they are stored and the states are recomputed.
        wiring = self.automata.wiring
        few_junctions = 2 * wiring.num_junctions < wiring.num_states
        for sums in self._scaled(semiring):
            run = sums.forward(keep="junctions" if few_junctions else "states")
            if holds(sums.is_valid(run, exact), unknown=False):
                paths = TrellisStep(self).trace_back(partial(sums.message, run), samples, torch.log)
                return paths, run.total
        return None

    def _scaled(self, semiring: Semiring = SUM) -> Iterator[ScaledSums]:
        """The passes on scaled probabilities, the fastest first. Each is built only when it is asked for."""
        if self.log_emit.shape[1] == 0:
            return
        dtype = torch.promote_types(self.log_emit.dtype, torch.float32)
        yield ScaledSums(self, dtype, semiring)
        if dtype != torch.float64 and self.log_emit.device.type != "mps":  # MPS has no float64.
            yield ScaledSums(self, torch.float64, semiring)


def _only_path(paths: TrellisPath) -> TrellisPath:
    """From [1, B, ...] to [B, ...]."""
    return map_tensors(lambda field: field[0], paths)
