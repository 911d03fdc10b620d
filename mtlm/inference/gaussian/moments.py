"""Gaussian beliefs in moment form, for a Kalman filter that goes step by step and tries many observations at each.

A batch of beliefs about a state x [D] is one tensor [D + 1, D + 1, ...], with the batch last as in `kalman.Potential`:

    [[-covariance, mean],
     [ mean,       cost]]

`cost` is the sum of the squared errors, over their variances, of the observations so far. In this layout an observation
is one update of rank one. Unlike the information form, it holds in float32.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def as_moments(mean: Tensor, covariance: Tensor) -> Tensor:
    """The belief with `mean` [D, ...] and `covariance` [D, D, ...], at no cost."""
    last_row = torch.cat([mean, torch.zeros_like(mean[:1])])  # [D + 1, ...]
    upper_rows = torch.cat([-covariance, mean[:, None]], 1)  # [D, D + 1, ...]
    return torch.cat([upper_rows, last_row[None]])


def condition(moments: Tensor, loading: Tensor, observed: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
    """The belief after `observed ~ Normal(loading . x, variance)`, and the variance [1, 1, ...] of its prediction.

    `loading` is [D + 1, ...] and ends with 0. The log density of all observations so far is minus half of: the cost,
    plus the log of 2 pi times each such variance.
    """
    # With h the loading, the column is (-covariance h, mean . h - observed).
    column = (moments * loading).sum(1, keepdim=True)  # [D + 1, 1, ...]
    column[-1:].sub_(observed)
    row = column.transpose(0, 1)
    predictive_variance = variance - (row * loading).sum(1, keepdim=True)  # variance + h' covariance h

    # Adding column row / predictive variance is the Kalman update of the covariance, the mean and the cost at once.
    return torch.addcmul(moments, column, row / predictive_variance), predictive_variance


def readout(loading: Tensor) -> Tensor:
    """The matrix [..., 3 C, (D + 1)^2] from flattened beliefs to what they say of `loading . x`, for C loadings.

    `loading` is [..., C, D]. The three blocks of rows give its mean, its variance and the belief's cost.
    """
    # Each of the three is left' belief right, for two of these vectors [..., C, D + 1].
    state = pad(loading, (0, 1))
    last = pad(torch.zeros_like(loading), (0, 1), value=1.0)

    def outer(left: Tensor, right: Tensor) -> Tensor:
        return left[..., :, None] * right[..., None, :]

    negated_state = -state
    mean = outer(state, last)
    variance = outer(negated_state, state)
    cost = outer(last, last)
    return torch.cat([mean, variance, cost], -3).flatten(-2)
