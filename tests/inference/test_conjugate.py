"""Dirichlet and Beta draws against their exact moments, down to tiny concentrations."""

import pyro
import pytest
import torch
from torch.testing import assert_close

from mtlm.inference import Beta, Dirichlet

DRAWS = 20_000


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [10, 0.3, 1e-4, 1e-8])
def test_draws_have_the_exact_moments(dtype, scale):
    concentration = scale * torch.tensor([1.0, 2.0, 5.0], dtype=dtype)
    logs = Dirichlet(concentration).sample_log((DRAWS,))
    assert logs.dtype == dtype and logs.isfinite().all()
    assert_close(logs.logsumexp(-1), logs.new_zeros(DRAWS))
    exact, logs = torch.distributions.Dirichlet(concentration := concentration.double()), logs.double()
    for values, mean in [
        (logs.exp(), exact.mean),
        ((2 * logs).exp(), exact.variance + exact.mean**2),
        (logs, concentration.digamma() - concentration.sum().digamma()),
    ]:
        assert ((values.mean(0) - mean).abs() < 4.5 * values.std(0) / DRAWS**0.5).all()


def test_denormal_concentrations_still_choose_in_proportion():
    draws = Dirichlet(torch.tensor([1e-42, 3e-42])).sample((DRAWS,))
    assert_close(draws.mean(0), torch.tensor([0.25, 0.75]), rtol=0, atol=0.015)


def test_zero_concentration_forbids_a_category():
    prior = Dirichlet(torch.tensor([[1e-8, 0, 2], [0, 0, 0]]))
    assert prior.sample_log().isneginf().tolist() == [[False, True, False], [True] * 3]
    assert_close(prior.log_mean.exp(), torch.tensor([[5e-9, 0, 1], [0, 0, 0]]), rtol=1e-5, atol=0)
    masked, plain = Dirichlet(torch.tensor([3.0, 0, 2])), torch.distributions.Dirichlet(torch.tensor([3.0, 2]))
    draw = masked.sample()
    assert_close(masked.log_prob(draw), plain.log_prob(draw[::2]))


def test_a_tiny_prior_survives_the_update():
    prior, counts = Dirichlet(torch.full((3,), 1e-8)), torch.tensor([0.0, 4, 0])
    for updated in (prior.posterior(counts), prior.conjugate_update(pyro.distributions.Dirichlet(counts + 1))[0]):
        assert type(updated) is Dirichlet
        assert torch.equal(updated.concentration, torch.tensor([1e-8, 4, 1e-8]))
    coin = Beta(1e-8, 1e-8)
    for updated in (coin.posterior(counts[1], counts[0]), coin.conjugate_update(pyro.distributions.Beta(5.0, 1.0))[0]):
        assert (updated.concentration1, updated.concentration0) == (4, torch.tensor(1e-8))


def test_the_update_agrees_with_pyro():
    first, second = torch.rand(2, 4, 3) + 1
    theirs = pyro.distributions.Dirichlet(first).conjugate_update(pyro.distributions.Dirichlet(second))
    ours = Dirichlet(first).conjugate_update(Dirichlet(second))
    assert_close((ours[0].concentration, ours[1]), (theirs[0].concentration, theirs[1]), rtol=0, atol=1e-5)


def test_a_state_never_visited_keeps_a_row_that_sums_to_one():
    counts = torch.tensor([[5.0, 2, 0], [3, 4, 0], [0, 0, 0]])
    posterior = Dirichlet(torch.full((3, 3), 1e-8)).posterior(counts)
    for rows in (posterior.log_mean, posterior.sample_log()):
        assert_close(rows.exp().sum(-1), torch.ones(3))


@pytest.mark.parametrize("scale", [1e-8, 2.0])
def test_beta(scale):
    coin = Beta(scale, 3 * scale).expand((DRAWS,))
    log_success, log_failure = coin.sample_log()
    assert log_success.isfinite().all() and log_failure.isfinite().all()
    assert_close(torch.logaddexp(log_success, log_failure), torch.zeros(DRAWS))
    draws = coin.sample()
    assert draws.mean().item() == pytest.approx(0.25, abs=0.015) and coin.log_prob(draws).isfinite().all()


def test_draws_are_reparameterised():
    concentration = torch.tensor([0.5, 1.5], requires_grad=True)
    (gradient,) = torch.autograd.grad(Dirichlet(concentration).rsample((DRAWS,))[:, 0].mean(), concentration)
    assert_close(gradient, torch.tensor([1.5, -0.5]) / 4, rtol=0, atol=0.015)
