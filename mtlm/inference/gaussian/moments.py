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
    edge = torch.cat([mean, torch.zeros_like(mean[:1])])
    return torch.cat([torch.cat([-covariance, mean[:, None]], 1), edge[None]])


def condition(moments: Tensor, loading: Tensor, observed: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor]:
    """The belief after `observed ~ Normal(loading . x, variance)`, and the variance [1, 1, ...] of its prediction.

    `loading` is [D + 1, ...] and ends with 0. The log density of all observations so far is minus half of: the cost,
    plus the log of 2 pi times each such variance.
    """
    column = (moments * loading).sum(1, keepdim=True)
    column[-1:].sub_(observed)
    row = column.transpose(0, 1)
    total = variance - (row * loading).sum(1, keepdim=True)
    return torch.addcmul(moments, column, row / total), total


def readout(loading: Tensor) -> Tensor:
    """The matrix [..., 3 C, (D + 1)^2] from flattened beliefs to what they say of `loading . x`, for C loadings.

    `loading` is [..., C, D]. The three blocks of rows give its mean, its variance and the belief's cost.
    """
    state = pad(loading, (0, 1))
    last = pad(torch.zeros_like(loading), (0, 1), value=1.0)
    blocks = [
        left[..., :, None] * right[..., None, :] for left, right in ((state, last), (-state, state), (last, last))
    ]
    return torch.cat(blocks, -3).flatten(-2)
