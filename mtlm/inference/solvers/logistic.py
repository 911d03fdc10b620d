"""Logistic regression, for cues and for calibrating confidences."""

import torch
from torch import Tensor


def logistic_regression(features: Tensor, outcome: Tensor) -> Tensor:
    """The most probable weights [D] under a standard normal prior, for `features` [N, D], by Newton's method."""
    weights = features.new_zeros(features.shape[1])
    precision = torch.eye(len(weights), dtype=features.dtype, device=features.device)
    for _ in range(20):
        probability = (features @ weights).sigmoid()
        curvature = (features.T * probability * (1 - probability)) @ features + precision
        weights = weights + torch.linalg.solve_ex(curvature, features.T @ (outcome - probability) - weights).result
    return weights
