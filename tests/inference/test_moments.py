"""Beliefs in moment form against the dense Gaussian."""

import math

import torch
from torch.distributions import MultivariateNormal
from torch.nn.functional import pad
from torch.testing import assert_close

from mtlm.inference.gaussian.moments import as_moments, condition, readout


def test_observations_one_by_one_equal_the_dense_gaussian():
    root, mean, loadings = torch.randn(2, 2), torch.randn(2), torch.randn(4, 2)
    observed, noise = torch.randn(4), torch.rand(4) + 0.1
    covariance = root @ root.T + 0.1 * torch.eye(2)
    belief, log_spread = as_moments(mean, covariance), 0
    for loading, value, variance in zip(pad(loadings, (0, 1)), observed, noise, strict=True):
        belief, spread = condition(belief, loading, value, variance)
        log_spread += (2 * math.pi * spread[0, 0]).log()

    joint = MultivariateNormal(loadings @ mean, loadings @ covariance @ loadings.T + noise.diag())
    gain, asked = covariance @ loadings.T @ joint.precision_matrix, torch.randn(5, 2)
    means, variances, costs = (readout(asked) @ belief.flatten()).view(3, 5)
    assert_close(means, asked @ (mean + gain @ (observed - joint.mean)), atol=1e-4, rtol=0)
    assert_close(variances, (asked @ (covariance - gain @ loadings @ covariance) @ asked.T).diag(), atol=1e-4, rtol=0)
    assert_close(-0.5 * (costs + log_spread), joint.log_prob(observed).expand(5), atol=1e-4, rtol=0)
