"""A semi-Markov chain, whose states last for segments of several steps, as an operator for the chain functions.

Its state is the pair (age, inner state), flattened as `age * S + inner`. A segment's first step has age 0.

Shapes: B sequences of up to T steps, segments of up to L steps, S inner states.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chains.structured import Banded
from mtlm.inference.chains.transitions import Transition, as_transition, pick
from mtlm.inference.checks import holds
from mtlm.inference.kernels import library, segment_operators, self_check
from mtlm.inference.semirings import MAX, Semiring

_SEGMENTS_A_READ = 32
"""Segments that are traced back before the host asks whether any sequence has more. Set by hand."""


class SemiMarkov(Transition):
    """A segment grows one step older, or it ends while `between` moves the inner state.

    Args:
        between: the moves from one segment's inner state to the next one's, [..., S, S] or an operator. It may have
            batch dimensions, and vary with time.
        ages: L, the most steps in a segment.

    Example:
        Two sequences, of 4 and 3 steps, in which only segments of two steps score above 0:

        >>> from mtlm.inference import viterbi
        >>> moves = SemiMarkov(torch.zeros(1, 1), ages=3)
        >>> scores = torch.tensor([0.0, 1.0, -1.0])[:, None].repeat(2, 4, 1, 1)
        >>> scores[1, 1, 1] = 0.5
        >>> path = viterbi(moves.initial(torch.zeros(1)), moves, moves.emissions(scores), torch.tensor([4, 3])).path
        >>> path.tolist()
        [[0, 1, 0, 1], [0, 0, 1, -1]]
    """

    def __init__(self, between: Tensor | Transition, ages: int) -> None:
        self.between = as_transition(between)
        self.ages = ages
        super().__init__(ages * self.between.num_states, self.between.batch_shape, num_steps=self.between.num_steps)

    def initial(self, log_init: Tensor) -> Tensor:
        """The chain's `log_init` [..., L * S], from that of the first segment's inner state [..., S]."""
        return pad(log_init, (0, self.num_states - self.between.num_states), value=-torch.inf)

    @staticmethod
    def emissions(scores: Tensor) -> Tensor:
        """The chain's `log_emit` [..., T, L * S], under which each segment's steps add up to its score.

        Args:
            scores: [..., T, L, S], finite: the log weight of the segment that ends at a step, at that age and in that
                inner state. Segments that would begin before the first step are ignored.
        """
        # The sum telescopes: a step emits its segment's score less that of the same segment one step shorter.
        changes = scores.clone()
        changes[..., 1:, 1:, :] -= scores[..., :-1, :-1, :]
        return changes.flatten(-2)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        ended = semiring.sum(scores.unflatten(-1, (self.ages, -1)), -2)  # [..., S]
        started = self.between.step(ended, t, semiring)
        aged = scores[..., : -self.between.num_states]  # [..., (L - 1) * S]
        return torch.cat([started, aged], -1)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        size = self.between.num_states

        # A state of age 0 follows each predecessor of its inner state, at any age.
        sources, weights = self.between.predecessors(state % size, t)
        ages = torch.arange(self.ages, device=state.device)[:, None]
        sources, weights = torch.broadcast_tensors(ages * size + sources[..., None, :], weights[..., None, :])
        sources, weights = sources.flatten(-2), weights.flatten(-2)

        # An older state follows only itself one step younger, with weight 1.
        is_start = (state < size)[..., None]
        younger = state[..., None] - size
        only_first = pad(torch.full_like(weights[..., 1:], -torch.inf), (1, 0))
        return sources.where(is_start, younger), weights.where(is_start, only_first)


@torch.no_grad()
def best_segments(log_init: Tensor, between: Transition, scores: Tensor, rows: Tensor, lengths: Tensor) -> Tensor:
    """Viterbi under `SemiMarkov` in an L-th of the memory, for when few of the segments are possible.

    Args:
        log_init: [S], of the first segment's inner state.
        between: the same at every step.
        scores: [P, S], the log weights of P distinct segments in each inner state.
        rows: [B, T, L], the row in `scores` of the segment that ends at a step, at that age. Every sequence must have
            a path, and a segment that would begin before the first step a row of -inf.
        lengths: [B].

    Returns:
        [B, T]: the inner state of the segment that starts at each step, and -1 where none does.
    """
    decode = _fused_best_segments if _has_kernel(scores) else _tensor_best_segments
    return decode(log_init, between, scores, rows, lengths)


def _has_kernel(scores: Tensor) -> bool:
    """Whether `_fused_best_segments` takes these `scores` [P, S]."""
    backend = library.backend(scores)
    if backend is None or scores.dtype not in (torch.float32, torch.float64):
        return False
    if backend == "numba":
        return True
    states = scores.shape[-1]
    return states <= segment_operators.MOST_STATES and self_check.passes(_compare, scores.device, scores.dtype, states)


def _fused_best_segments(
    log_init: Tensor, between: Transition, scores: Tensor, rows: Tensor, lengths: Tensor
) -> Tensor:
    """`best_segments` by the operator of that name."""
    every_state = torch.arange(between.num_states, device=scores.device)
    sources, log_weights = torch.broadcast_tensors(*between.predecessors(every_state, 0))  # [S, K]
    moves = sources.int(), log_weights.to(scores.dtype)
    return segment_operators.best_segments(log_init.to(scores.dtype), *moves, scores, rows.long(), lengths.long())


def _compare(device: torch.device, dtype: torch.dtype, states: int) -> None:
    """Raise unless the kernel on `device` finds the tensor program's path through a small random chain."""
    generator = torch.Generator().manual_seed(0)

    def scores(*shape: int) -> Tensor:
        # Sums of these are exact in float32, so both programs break ties alike.
        return torch.randint(-(2**16), 0, shape, generator=generator, device="cpu").to(dtype)

    steps, ages = 5, 3
    log_init = scores(states)
    band = scores(states, 3)
    segment_scores = pad(scores(2 * steps * ages, states), (0, 0, 0, 1), value=-torch.inf)
    rows = torch.arange(2 * steps * ages, device="cpu").view(2, steps, ages)
    rows = rows.where(torch.ones_like(rows).tril().bool(), len(segment_scores) - 1)
    tables = segment_scores, rows, torch.tensor([steps, steps - 2], device="cpu")

    found = _fused_best_segments(log_init.to(device), Banded(band.to(device)), *(table.to(device) for table in tables))
    if not torch.equal(found.cpu(), _tensor_best_segments(log_init, Banded(band), *tables)):
        raise ArithmeticError("a path is wrong")


def _tensor_best_segments(
    log_init: Tensor, between: Transition, scores: Tensor, rows: Tensor, lengths: Tensor
) -> Tensor:
    """`best_segments` as a tensor program, which is its definition."""
    count, steps, ages = rows.shape
    entered, ended, peaks = _max_forward(log_init, between, scores, rows)

    sequence = torch.arange(count, device=rows.device)
    age = torch.arange(ages, device=rows.device)
    found = torch.full_like(rows[:, :1, 0], -1).repeat(1, steps + 1)  # A finished sequence writes to the spare column.

    # Trace back a segment at a time. `last` [B] is its last step, or -1 once the sequence is finished.
    last = lengths - 1
    state = ended[last, sequence].argmax(-1)
    for segment in range(1, steps + 1):
        start_at_age = (ages - 1 + last.clamp_min(0)[:, None] - age, sequence[:, None])
        inner = state[:, None]
        segment_scores = scores[rows[sequence, last], inner]  # [B, L]
        by_age = segment_scores + entered[*start_at_age, inner] - peaks[*start_at_age, 0].cumsum(-1)
        first = (last - by_age.argmax(-1)).where(last >= 0, -1)
        found[sequence, first] = state

        last = (first - 1).clamp_min(-1)
        sources, weights = between.predecessors(state, 0)
        sources = sources.expand(count, -1)
        by_source = pick(ended[last, sequence], sources) + weights
        state = sources.gather(1, by_source.argmax(-1, keepdim=True))[:, 0]
        if segment % _SEGMENTS_A_READ == 0 and holds(last < 0, unknown=False):
            break
    return found[:, :-1]


def _max_forward(log_init: Tensor, between: Transition, scores: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The forward pass of `best_segments`: ended[t] = max_age (entered[t - age] + scores[rows[t, age]]).

    Returns:
        entered: [L + T, B, S], at L - 1 + t the best log weight before a segment that starts at step t.
        ended: [T, B, S], the best log weight with a segment that ends at step t.
        peaks: [L + T, B, 1], at L - 1 + t what was subtracted at step t to keep the numbers small.
    """
    count, steps, ages = rows.shape
    states = scores.shape[-1]
    entered = scores.new_zeros(ages + steps, count, states)
    ended = scores.new_empty(steps, count, states)
    peaks = scores.new_zeros(ages + steps, count, 1)
    by_step = rows.flip(-1).permute(1, 2, 0).contiguous()  # [T, L, B], the earliest start first

    entered[ages - 1] = log_init
    for t, (step_rows, ending) in enumerate(zip(by_step, ended, strict=True)):
        # Less the peaks since each start, so that all starts are on one scale.
        peaks_since = peaks[t : t + ages].flip(0).cumsum(0).flip(0)  # [L, B, 1]
        torch.amax(torch.embedding(scores, step_rows).add_(entered[t : t + ages]).sub_(peaks_since), 0, out=ending)

        peak = ending.amax(-1, keepdim=True).nan_to_num_(neginf=0)
        peaks[t + ages - 1] = peak
        entered[t + ages] = between.step(ending.sub_(peak), t, MAX)
    return entered, ended, peaks
