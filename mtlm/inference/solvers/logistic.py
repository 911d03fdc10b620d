"""Logistic regression with a standard normal prior on the weights, for N examples of D features."""

import torch
from torch import Tensor

_NEWTON_STEPS = 20
"""Set by hand. There is no test of convergence, which would make a GPU wait."""


def logistic_regression(features: Tensor, outcome: Tensor) -> Tensor:
    """The most probable weights [D] for `features` [N, D] and `outcome` [N], from 0 to 1, by Newton's method."""
    weights = features.new_zeros(features.shape[1])
    prior_precision = torch.eye(len(weights), dtype=features.dtype, device=features.device)
    for _ in range(_NEWTON_STEPS):
        probability = (features @ weights).sigmoid()  # [N]

        # Minus the Hessian of the log posterior, X' diag(p (1 - p)) X + I, and its gradient, X' (y - p) - w.
        curvature = (features.T * probability * (1 - probability)) @ features + prior_precision  # [D, D]
        gradient = features.T @ (outcome - probability) - weights
        weights = weights + torch.linalg.solve_ex(curvature, gradient).result
    return weights
