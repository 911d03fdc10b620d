import math

import pytest
import torch
from scipy import optimize
from torch.distributions import Gamma, Normal
from torch.testing import assert_close

from mtlm.inference.solvers.box import Quadratic, minimise_in_box
from mtlm.language.sequencer import PooledPrior
from mtlm.observation.sequencer import FrameMixture
from mtlm.systems.sequencer.mode import posterior_mode


@pytest.mark.parametrize("upper", [1.0, math.inf])
def test_a_batch_of_least_squares_problems_equals_scipy(upper):
    matrix = torch.randn(30, 12, dtype=torch.float64)
    targets = 1.5 * torch.randn(3, 12, dtype=torch.float64) @ matrix.T
    gram, linear = matrix.T @ matrix, targets @ matrix
    problem = Quadratic(lambda x: x @ gram - linear, lambda v: v @ gram.abs())
    found = minimise_in_box(problem, torch.full_like(linear, 0.1), 1500, upper=upper)
    for row, target in zip(found, targets, strict=True):
        expected = optimize.lsq_linear(matrix.numpy(), target.numpy(), (0, upper), method="bvls").x
        assert_close(row, torch.from_numpy(expected), atol=1e-6, rtol=0)
    assert (found == 0).any() and (found >= 1).any()


def test_the_posterior_mode_equals_scipy_on_the_joint_density():
    lengths, spectra = torch.tensor([3, 3]), torch.rand(6, 12, dtype=torch.float64) ** 3
    values = {"zeta": 2.0, "spread": 0.2, "gamma": 0.3, "drift": -0.02, "eta1": 0.2, "eta2": 0.05, "epsilon": 0.1}
    prior, noise = PooledPrior(**values, rank=None).over(spectra, lengths, 5), FrameMixture(shape=2.0, rate=0.01)
    true = 1.3 * torch.eye(5, 6, dtype=torch.float64)
    weights = 0.5 + torch.rand(5, 12, dtype=torch.float64)
    spectrogram = noise.sample(true @ spectra, 100 * weights)

    def cost(point):
        point = torch.tensor(point, requires_grad=True)
        activations, omega = point[1:].view(5, 6), point[0].exp()
        likelihood = noise.log_likelihood(spectrogram, activations @ spectra, omega * weights)
        value = -(likelihood + prior.log_prob(activations) + Gamma(*omega.new_tensor([2, 0.01])).log_prob(omega))
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    bounds, options = [(0, 10)] + [(0, 1)] * 30, {"ftol": 1e-15, "gtol": 1e-10}
    best = optimize.minimize(cost, [4.0] + [0.5] * 30, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    found = posterior_mode(spectrogram, weights, spectra, prior, noise, 600)
    assert_close(found, torch.from_numpy(best[1:]).view(5, 6), atol=1e-5, rtol=0)
    assert noise.precision(spectrogram - found @ spectra, weights).log() == pytest.approx(best[0], abs=1e-5)
    assert (found == 0).any() and (found == 1).any()


def test_the_likelihood_is_gaussian():
    heard, mixed, precision = torch.rand(3, 2, 4, 5) + 0.1
    expected = Normal(mixed, precision.rsqrt()).log_prob(heard).sum((1, 2))
    assert_close(FrameMixture().log_likelihood(heard, mixed, precision), expected)
