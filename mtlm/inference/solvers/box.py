"""Minimise a convex quadratic `x' H x / 2 - b' x` subject to `0 <= x <= upper`, for x of shape [..., N].

The method is projected gradient descent with Nesterov's momentum, which restarts when it points uphill:

    x_k+1 = clamp(y_k - step * gradient(y_k), 0, upper)
    y_k+1 = x_k+1 + m / (m + 3) * (x_k+1 - x_k),   where m counts the steps since the last restart

Each coordinate has its own step size. For a symmetric `H` and any positive `v`, `diag(|H| v / v) - H` is positive
semidefinite, so `v / (|H| v)` is a safe step. With `v` near the current point, the few large coordinates of a sparse
solution take long steps, as under multiplicative updates, however many others resemble them.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# These are set by hand.
_EARLY_REFRESHES = (2, 5)
"""Iterations that also recompute the objective and the step sizes, since the point moves fastest at first."""
_RELATIVE_FLOOR = 3e-3
"""The share of its largest entry that is added to `v`, so that a coordinate now at zero can come back."""
_ABSOLUTE_FLOOR = 1e-7
"""Also added to `v`, in the units of x, for a point that is all zero."""
_LEAST_BOUND = 1e-20
"""The least `|H| v`, which keeps the step finite for a coordinate that the objective ignores."""


class Quadratic(NamedTuple):
    """The objective `x' H x / 2 - b' x`, given by products with tensors of the shape of `x`.

    Attributes:
        gradient: `x -> H x - b`, as a new tensor.
        bound: `v -> |H| v` for positive `v`, with `|H|` taken entry by entry. Anything larger is safe, and slower.
    """

    gradient: Callable[[Tensor], Tensor]
    bound: Callable[[Tensor], Tensor]


def minimise_in_box(
    problem: Quadratic | Callable[[Tensor], Quadratic],
    start: Tensor,
    iterations: int,
    *,
    upper: float = 1.0,
    guide: Callable[[Tensor], Tensor] = torch.clone,
    period: int = 10,
    batch_dims: int = 0,
) -> Tensor:
    """The minimiser [..., N] over `0 <= x <= upper`, after a fixed number of steps. The host never waits for a GPU.

    Args:
        problem: the objective, or a function that makes it anew from the current point, as when a noise level is
            estimated along with `x`.
        start: a point in the box, [..., N]. Positive values in scale with the solution make the best start.
        iterations: the number of gradient steps.
        upper: the upper bound, which may be infinite.
        guide: from the current point to `v`: a new tensor that is large where the solution is expected to be large.
        period: how many steps pass before the objective and the step sizes are recomputed. Fewer do at first.
        batch_dims: how many leading dimensions count separate problems, whose steps then do not depend on each other.

    Example:
        >>> target = torch.tensor([-1.0, 0.5, 2.0])
        >>> minimise_in_box(Quadratic(lambda x: x - target, torch.clone), torch.ones(3), 5)
        tensor([0.0000, 0.5000, 1.0000])
    """
    point = start  # x
    lookahead = start  # y
    since_restart = start.new_zeros(())  # m, which broadcasts to one count for each problem
    problem_dims = tuple(range(batch_dims, start.dim()))

    for iteration in range(iterations):
        refresh = iteration % period == 0 or iteration in _EARLY_REFRESHES
        if refresh:
            objective = problem if isinstance(problem, Quadratic) else problem(point)
            step = _step_sizes(objective, guide(point))

        gradient = objective.gradient(lookahead)
        next_point = torch.addcmul(lookahead, gradient, step, value=-1).clamp_(0, upper)

        # Restart the momentum of a problem whose last move went uphill.
        if refresh:
            slope = (gradient * (next_point - point)).sum(problem_dims, keepdim=True)
            since_restart = since_restart * (slope <= 0)

        momentum = since_restart / (since_restart + 3)
        lookahead = torch.lerp(point, next_point, 1 + momentum)
        point = next_point
        since_restart = since_restart + 1
    return point


def _step_sizes(objective: Quadratic, guide: Tensor) -> Tensor:
    """[..., N]: the safe steps `v / (|H| v)`, where `v` is `guide` [..., N] raised in place by the floors."""
    guide += _RELATIVE_FLOOR * guide.amax(-1, keepdim=True) + _ABSOLUTE_FLOOR
    return guide / objective.bound(guide).clamp(min=_LEAST_BOUND)
