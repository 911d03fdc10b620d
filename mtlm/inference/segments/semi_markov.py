"""A semi-Markov chain, whose states last for segments of several steps, as an operator for the chain functions.

Its state is the pair (age, inner state), flattened as `age * S + inner`. A segment's first step has age 0.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.chains.transitions import Transition, as_transition, pick
from mtlm.inference.checks import holds
from mtlm.inference.memory import fresh
from mtlm.inference.semirings import MAX, Semiring

_SEGMENTS_A_READ = 32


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
        self.between, self.ages = as_transition(between), ages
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
        changes = scores.clone()
        changes[..., 1:, 1:, :] -= scores[..., :-1, :-1, :]
        return changes.flatten(-2)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        ended = semiring.sum(scores.unflatten(-1, (self.ages, -1)), -2)
        return torch.cat([self.between.step(ended, t, semiring), scores[..., : -self.between.num_states]], -1)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        size = self.between.num_states
        sources, weights = self.between.predecessors(state % size, t)
        ages = torch.arange(self.ages, device=state.device)[:, None]
        sources, weights = torch.broadcast_tensors(ages * size + sources[..., None, :], weights[..., None, :])
        sources, weights, opens = sources.flatten(-2), weights.flatten(-2), (state < size)[..., None]
        only_first = pad(torch.full_like(weights[..., 1:], -torch.inf), (1, 0))
        return sources.where(opens, state[..., None] - size), weights.where(opens, only_first)


@torch.no_grad()
def best_segments(log_init: Tensor, between: Transition, scores: Tensor, rows: Tensor, lengths: Tensor) -> Tensor:
    """Viterbi under `SemiMarkov` in an L-th of the memory, for when few of the segments are possible.

    Args:
        log_init: [S], of the first segment's inner state.
        between: the same at every step.
        scores: [P, S], the log weights of the segments in each inner state.
        rows: [B, T, L], the row in `scores` of the segment that ends at a step, at that age. Every sequence must have
            a path, and a segment that would begin before the first step a row of -inf.
        lengths: [B].

    Returns:
        [B, T]: the inner state of the segment that starts at each step, and -1 where none does.
    """
    (count, steps, ages), states = rows.shape, scores.shape[-1]
    # `entered[ages - 1 + t]` is for a segment that starts at step t. Each step's `levels` keep the numbers small.
    entered, ended = fresh(scores, ages + steps, count, states).zero_(), fresh(scores, steps, count, states)
    levels, by_step = scores.new_zeros(ages + steps, count, 1), rows.flip(-1).permute(1, 2, 0).contiguous()
    entered[ages - 1] = log_init
    for t, (own, out) in enumerate(zip(by_step, ended, strict=True)):
        behind = levels[t : t + ages].flip(0).cumsum(0).flip(0)
        torch.amax(torch.embedding(scores, own).add_(entered[t : t + ages]).sub_(behind), 0, out=out)
        levels[t + ages - 1] = peak = out.amax(-1, keepdim=True).nan_to_num_(neginf=0)
        entered[t + ages] = between.step(out.sub_(peak), t, MAX)

    piece, age = torch.arange(count, device=rows.device), torch.arange(ages, device=rows.device)
    found, last = torch.full_like(rows[:, :1, 0], -1).repeat(1, steps + 1), lengths - 1
    state = ended[last, piece].argmax(-1)
    for segment in range(1, steps + 1):
        place, own = (ages - 1 + last.clamp_min(0)[:, None] - age, piece[:, None]), state[:, None]
        ways = scores[rows[piece, last], own] + entered[*place, own] - levels[*place, 0].cumsum(-1)
        first = (last - ways.argmax(-1)).where(last >= 0, -1)
        found[piece, first], last = state, (first - 1).clamp_min(-1)
        sources, weights = between.predecessors(state, 0)
        sources = sources.expand(count, -1)
        state = sources.gather(1, (pick(ended[last, piece], sources) + weights).argmax(-1, keepdim=True))[:, 0]
        if segment % _SEGMENTS_A_READ == 0 and holds(last < 0, unknown=False):
            break
    return found[:, :-1]
