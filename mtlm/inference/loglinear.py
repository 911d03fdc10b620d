"""Entropy, KL divergence and differentiable marginals of any exact posterior, from its log normaliser alone.

A path's log weight is the sum of the table entries that it uses. So the gradient of log Z in an entry is the expected
number of its uses, and

    entropy(p) = log Z_p - sum of uses_p * table_p
    KL(p || q) = log Z_q - log Z_p + sum of uses_p * (table_p - table_q).

Both are small differences of large sums, so they are computed in float64. Their gradients need the second derivative
of log Z, which only the recursions in log space have. Those are slow, and run only when a gradient is asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mtlm.errors import InputError

Tables = Sequence[Tensor]


@dataclass(frozen=True)
class LogLinear:
    """A batch of distributions over paths.

    Attributes:
        tables: log weights, in which -inf forbids. Each leads with the whole batch shape, so no item shares an entry.
        log_normaliser: from such tables to log Z, of the batch shape. If its second argument is true, the result must
            have a second derivative.
        structure: what must be equal in two models, besides their tables' shapes, for the entries to mean the same.
    """

    tables: Tables
    log_normaliser: Callable[[Tables, bool], Tensor]
    structure: Sequence[Tensor] = ()

    def entropy(self) -> Tensor:
        """In nats; NaN where no path is possible."""

        def entropy_of(tables: Tables, twice: bool) -> Tensor:
            total, uses = self._uses(tables, twice)
            return (total - _expectation(uses, tables, total.dim())).where(total.isfinite(), torch.nan)

        return _with_gradient(entropy_of, self.tables)

    def kl(self, other: "LogLinear") -> Tensor:
        """KL(self || other) in nats: infinite if `other` forbids a path that this allows."""
        shapes = [[table.shape for table in model.tables] for model in (self, other)]
        if shapes[0] != shapes[1] or not all(map(torch.equal, self.structure, other.structure)):
            raise InputError("a KL divergence needs two distributions over the same paths: equal lengths and states")
        count = len(self.tables)

        def kl_of(tables: Tables, twice: bool) -> Tensor:
            own, others = tables[:count], tables[count:]
            total, uses = self._uses(own, twice)
            gain = _expectation(uses, own, total.dim()) - _expectation(uses, others, total.dim())
            divergence = gain - total + other.log_normaliser(others, False)

            forbidden = _expectation(uses, [table.isneginf().double() for table in others], total.dim())
            return divergence.where(forbidden == 0, torch.inf).where(total.isfinite(), torch.nan)

        return _with_gradient(kl_of, [*self.tables, *other.tables])

    def marginals(self, values: Tensor) -> Tensor:
        """`values`, which are the expected uses of the first table, with their gradient in all the tables."""
        return _with_gradient(lambda tables, twice: self._uses(tables, twice)[1][0], self.tables, values)

    def _uses(self, tables: Tables, twice: bool) -> tuple[Tensor, Tables]:
        """log Z, and the expected uses of every entry of the `tables`."""
        total = self.log_normaliser(tables, twice)
        uses = torch.autograd.grad(total.sum(), tables, create_graph=twice, materialize_grads=True)
        return total, uses


def _expectation(uses: Tables, tables: Tables, batch_dims: int) -> Tensor:
    """The sum of uses times entries, for each item of the batch. An entry that is not finite counts as 0."""
    terms = [count * table.where(table.isfinite(), 0) for count, table in zip(uses, tables, strict=True)]
    return torch.stack([term.unsqueeze(-1).flatten(batch_dims).sum(-1) for term in terms]).sum(0)


def _with_gradient(function: Callable[[Tables, bool], Tensor], tables: Tables, values: Tensor | None = None) -> Tensor:
    """`function(tables, False)` or its known `values`, with the gradient of `function(tables, True)`."""
    if values is None:
        with torch.inference_mode(False), torch.enable_grad():
            values = function(_leaves(tables), False).detach().to(tables[0].dtype)
    if torch.is_grad_enabled() and any(table.requires_grad for table in tables):
        return _Recomputed.apply(function, values, *tables)
    return values


def _leaves(tables: Tables) -> Tables:
    """Copies in float64 that start a graph of their own."""
    return [table.detach().to(torch.float64, copy=True).requires_grad_() for table in tables]


class _Recomputed(torch.autograd.Function):
    """Known values of a function, which runs again only in the backward pass."""

    @staticmethod
    def forward(ctx: Any, function: Callable[[Tables, bool], Tensor], values: Tensor, *tables: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*tables)
        return values.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            leaves = _leaves(ctx.saved_tensors)
            found = torch.autograd.grad(ctx.function(leaves, True), leaves, gradient.double(), materialize_grads=True)
        return None, None, *(each.to(table.dtype) for each, table in zip(found, ctx.saved_tensors, strict=True))
