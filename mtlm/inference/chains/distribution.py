"""The state paths of a hidden Markov chain as a Pyro distribution, over T frames and S states."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints, register_kl

from mtlm.errors import InputError
from mtlm.inference.chains import chain
from mtlm.inference.chains.best import best_paths
from mtlm.inference.chains.problem import prepare
from mtlm.inference.chains.tables import chain_tables
from mtlm.inference.chains.transitions import Transition, broadcast_shapes, pick
from mtlm.inference.pyro_loader import distributions
from mtlm.inference.semirings import SUM


class MarkovChain(distributions.TorchDistribution):
    """The distribution over state paths [..., T] that is proportional to a chain's weights: a linear-chain CRF.

    The arguments are those of `log_likelihood`. With a `log_emit` of zeros this is the prior over paths, and with the
    log-likelihoods of observations it is their posterior. Past a sequence's end, draws hold -1 and values are ignored.
    `torch.distributions.kl_divergence` takes two chains of the same lengths and states.

    Example:
        >>> coin = MarkovChain(torch.zeros(2), torch.zeros(2, 2), torch.zeros(3, 2))
        >>> round(coin.entropy().exp().item()), coin.topk(5)[0].shape
        (8, torch.Size([5, 3]))
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}

    def __init__(
        self, log_init: Tensor, log_trans: Tensor | Transition, log_emit: Tensor, lengths: Tensor | None = None
    ) -> None:
        self._problem = problem = prepare(log_init, log_trans, log_emit, lengths, check=True)
        self._chain = (log_init, log_trans, log_emit, lengths)
        super().__init__(problem.log_emit.shape[:-2], problem.log_emit.shape[-2:-1], validate_args=False)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        lowest = 0 if self._problem.active is None else -1
        highest = self._problem.transition.num_states - 1
        return constraints.independent(constraints.integer_interval(lowest, highest), 1)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "MarkovChain":
        log_init, *others = self._chain
        return MarkovChain(log_init.expand(*batch_shape, -1), *others)  # type: ignore[arg-type]

    @property
    def log_normaliser(self) -> Tensor:
        """[...]: the log of the total weight of all paths, differentiable. For a posterior it is log P(x)."""
        return chain.log_likelihood(*self._chain)

    @property
    def marginals(self) -> Tensor:
        """[..., T, S]: the probability of each state at each frame, differentiable in every weight."""
        return chain.posteriors(*self._chain, differentiable=True)

    @property
    def mode(self) -> Tensor:
        """[..., T]: the most probable path."""
        return chain.viterbi(*self._chain).path

    def entropy(self) -> Tensor:
        """[...] in nats, differentiable in every weight. A structured `Transition` is written out as matrices."""
        return chain_tables(self._problem, chain.log_likelihood).entropy().to(self._problem.dtype)

    def topk(self, k: int) -> tuple[Tensor, Tensor]:
        """The `k` most probable paths [k, ..., T], the best first, and their `log_prob` [k, ...].

        Where there are fewer, the rest hold -1 and have a `log_prob` of -inf.
        """
        paths = best_paths(self._problem, k)
        exists = paths[..., 0] >= 0
        return paths, self.log_prob(paths.clamp_min(0)).where(exists, -torch.inf)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Paths [*sample_shape, ..., T], by forward filtering and backward sampling."""
        paths = chain.sample_paths(*self._chain, num_samples=torch.Size(sample_shape).numel())
        return paths.reshape(self.shape(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        """[...]: the log probability of the paths `value` [..., T], differentiable in every weight."""
        problem = self._problem
        path = value.long().expand(broadcast_shapes(value.shape, self.shape()))
        if problem.active is not None:
            path = path.where(problem.active, 0)

        # The log weight of entering each frame's state. Several ways may join the same two states, and they add up.
        log_entries = [pick(problem.log_init, path[..., :1]).squeeze(-1)]
        for t in range(path.shape[-1] - 1):
            sources, weights = problem.transition.predecessors(path[..., t + 1], t)
            from_path = sources == path[..., t, None]
            log_entries.append(SUM.sum(weights.where(from_path, -torch.inf), -1))

        by_frame = torch.stack(log_entries, -1) + pick(problem.log_emit, path.unsqueeze(-1)).squeeze(-1)  # [..., T]
        if problem.active is not None:
            by_frame = by_frame.where(problem.active, 0)
        log_weight = by_frame.sum(-1)

        # A forbidden path stays at -inf even if the normaliser is -inf too.
        log_prob = (log_weight - self.log_normaliser).where(log_weight > -torch.inf, -torch.inf)
        return log_prob.to(problem.dtype)


@register_kl(MarkovChain, MarkovChain)
def _kl_divergence(first: MarkovChain, second: MarkovChain) -> Tensor:
    """[...] in nats, differentiable in the weights of both; infinite if `second` forbids a path that `first` allows."""
    try:
        batch = broadcast_shapes(first.batch_shape, second.batch_shape)
    except ValueError:
        raise InputError(
            f"the batch shapes {[*first.batch_shape]} and {[*second.batch_shape]} do not broadcast"
        ) from None
    problems = [each.expand(batch)._problem for each in (first, second)]
    by_step = any(problem.transition.num_steps is not None for problem in problems)
    own, other = (chain_tables(problem, chain.log_likelihood, by_step) for problem in problems)
    return own.kl(other).to(first._problem.dtype)
