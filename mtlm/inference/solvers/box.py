"""Convex quadratic problems over a box, by accelerated projected gradient steps.

Each coordinate has its own step size. For a symmetric `H` and any positive `v`, `diag(|H| v / v) - H` is positive
semidefinite, so `v / (|H| v)` is a safe step. With `v` near the current point, the few large coordinates of a sparse
solution take long steps, as under multiplicative updates, however many others resemble them.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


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
    """The minimum over `0 <= x <= upper`, after a fixed number of steps. Nothing is read back from the device.

    Args:
        problem: the objective, or a function that makes it anew from the current point, as when a noise level is
            estimated along with `x`.
        start: a point in the box, [..., N]. Positive values in scale with the solution make the best start.
        iterations: the number of gradient steps.
        upper: the upper bound, which may be infinite.
        guide: from the current point, a new tensor that is large where the solution is expected to be.
        period: the steps between renewals of the objective and the step sizes. They come sooner at first.
        batch_dims: how many leading dimensions count separate problems, whose steps then do not depend on each other.

    Example:
        >>> target = torch.tensor([-1.0, 0.5, 2.0])
        >>> minimise_in_box(Quadratic(lambda x: x - target, torch.clone), torch.ones(3), 5)
        tensor([0.0000, 0.5000, 1.0000])
    """
    point = ahead = start
    streak, own = start.new_zeros(()), tuple(range(batch_dims, start.dim()))
    for iteration in range(iterations):
        renewing = iteration % period == 0 or iteration in (2, 5)
        if renewing:
            objective = problem if isinstance(problem, Quadratic) else problem(point)
            step = _step_sizes(objective, guide(point))
        gradient = objective.gradient(ahead)
        moved = torch.addcmul(ahead, gradient, step, value=-1).clamp_(0, upper)
        if renewing:  # Momentum that carries the point uphill is dropped.
            streak = streak * ((gradient * (moved - point)).sum(own, keepdim=True) <= 0)
        ahead = torch.lerp(point, moved, 1 + streak / (streak + 3))
        point, streak = moved, streak + 1
    return point


def _step_sizes(objective: Quadratic, guide: Tensor) -> Tensor:
    # The floor lets a coordinate that is now at zero come back.
    guide += 3e-3 * guide.amax(-1, keepdim=True) + 1e-7
    return guide / objective.bound(guide).clamp(min=1e-20)
