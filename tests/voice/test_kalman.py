import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from mtlm.inference.gaussian.kalman import (
    LinearDynamics,
    Potential,
    backward_filter,
    forward_filter,
    kalman_log_likelihood,
)


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def problem(size, steps):
    """Three chains, and their states' dense mean [T * D] and covariance."""
    first, noise = (root @ root.T + 0.1 * torch.eye(size) for root in random(2, size, size))
    mean, transition = random(size), 0.5 * random(size, size)
    mixing = torch.zeros(steps, size, steps, size, dtype=torch.float64)
    for t in range(steps):
        for s in range(t + 1):
            mixing[t, :, s] = torch.linalg.matrix_power(transition, t - s)
    mixing = mixing.reshape(steps * size, -1)
    states = mixing[:, :size] @ mean, mixing @ torch.block_diag(first, *[noise] * (steps - 1)) @ mixing.T
    observations = random(3, steps, size), random(3, steps), random(3, steps).exp()
    return LinearDynamics(mean, first, transition, noise), states, observations


def dense(states, loading, variance):
    matrix = torch.block_diag(*loading[:, None])
    return matrix, MultivariateNormal(matrix @ states[0], matrix @ states[1] @ matrix.T + variance.diag())


@pytest.mark.parametrize(("size", "steps"), [(1, 1), (1, 6), (2, 2), (2, 13), (3, 8)])
def test_filters_equal_the_dense_gaussian(size, steps):
    dynamics, states, observations = problem(size, steps)
    evidence = Potential.observation(*observations)
    total = kalman_log_likelihood(dynamics, evidence)
    belief = forward_filter(dynamics, evidence) * evidence * backward_filter(dynamics, evidence)
    assert_close(belief.log_integral(), total[:, None].expand(-1, steps))
    for chain, (loading, observed, variance) in enumerate(zip(*observations, strict=True)):
        matrix, gaussian = dense(states, loading, variance)
        assert_close(total[chain], gaussian.log_prob(observed))
        smoothed = states[0] + states[1] @ matrix.T @ gaussian.precision_matrix @ (observed - gaussian.mean)
        assert_close(belief.mean()[chain].flatten(), smoothed)


def test_masked_steps_are_unobserved():
    dynamics, states, (loading, observed, variance) = problem(2, 6)
    seen = torch.tensor([True, False, True, True, False, False])
    total = kalman_log_likelihood(dynamics, Potential.observation(loading, observed, variance).masked(seen))
    _, gaussian = dense(states, loading[0], variance[0])
    marginal = MultivariateNormal(gaussian.mean[seen], gaussian.covariance_matrix[seen][:, seen])
    assert_close(total[0], marginal.log_prob(observed[0, seen]))


def test_likelihood_is_differentiable():
    loading, observed, one = random(5, 1), random(5), torch.ones(1, 1, dtype=torch.float64)

    def likelihood(noise, variance):
        dynamics = LinearDynamics(one[0], one, 0.9 * one, noise * one)
        return kalman_log_likelihood(dynamics, Potential.observation(loading, observed, variance))

    assert torch.autograd.gradcheck(likelihood, [random(1).exp().requires_grad_() for _ in range(2)])


def test_a_long_chain_with_slow_drift_matches_the_textbook_filter_in_float64_alone():
    observed, one = 0.6 + 0.05 * random(3000), torch.ones(1, 1, dtype=torch.float64)
    mean, variance, expected = 0.5, 0.04, 0.0
    for y in observed.tolist():
        total = variance + 0.0025
        expected -= 0.5 * ((y - mean) ** 2 / total + torch.tensor(2 * torch.pi * total, dtype=torch.float64).log())
        mean, variance = mean + variance / total * (y - mean), variance * 0.0025 / total + 1e-6

    def error(one):
        dynamics = LinearDynamics(0.5 * one[0], 0.04 * one, one, 1e-6 * one)
        evidence = Potential.observation(one[0], observed.to(one), 0.0025 * one[0])
        return abs(kalman_log_likelihood(dynamics, evidence) - expected)

    assert error(one) < 1e-4
    assert error(one.float()) > 1


@pytest.mark.parametrize("seen", [0, 1, 4])
def test_a_potential_of_any_rank_is_a_few_observations(seen):
    evidence = Potential.observation(random(5, seen, 2), random(5, seen), random(5, seen).exp())
    form = evidence.form.sum(-1)
    rows = Potential(form).as_observations()
    again = Potential.observation(rows[:, :-1].movedim(1, -1), rows[:, -1], torch.ones(())).form.sum(-2)
    assert_close(again[:-1], form[:-1])
