import pytest
import torch

from mtlm.errors import InputError
from mtlm.observation.masked_nmf import MaskedNMF


@pytest.fixture
def model():
    return MaskedNMF(
        [0, 3, 4], pitches=4, step=2, bins=10, eta_gain=30, eta_noise=30, gain_anchor=20, noise_anchor=0.05
    )


def drawn(model, *batch, frames=30):
    return model.sample((torch.rand(*batch, 4, frames) < 0.4).double())


def test_the_likelihood_is_poisson(model):
    counts, factors = drawn(model, 2)
    expected = torch.distributions.Poisson(model.rate(factors)).log_prob(counts) + (counts + 1).lgamma()
    torch.testing.assert_close(model.log_likelihood(counts, factors), expected.sum((1, 2)))


def test_drawn_shares_use_every_count_and_average_to_the_expected_ones(model):
    counts, factors = drawn(model, frames=3)
    shares = model._draw_shares(counts, type(factors)(*(value.expand(3000, *value.shape) for value in factors)))
    assert (shares.gains.sum(-2) == counts.sum(0)).all()
    for draws, expected in zip(shares, model._expect_shares(counts, factors), strict=True):
        torch.testing.assert_close(draws.mean(0), expected, atol=0.3, rtol=0)


def log_posterior(model, counts, factors, log_odds):
    """Of the mask and the other factors' logarithms, with the chains' links integrated out."""
    total = model.log_likelihood(counts, factors) + (log_odds * factors.mask).sum()
    total += (factors.template.log() - factors.template).sum()
    for values, anchor, eta in (
        (factors.gains, model.gain_anchor, model.eta_gain),
        (factors.noise, model.noise_anchor, model.eta_noise),
    ):
        steps = torch.nn.functional.pad(values, (1, 0), value=anchor).log().diff()
        total -= 2 * eta * (steps / 2).cosh().log().sum()
    return total


def test_multiplicative_updates_raise_the_posterior_and_find_the_mask(model):
    counts, truth = drawn(model)
    factors, log_odds = truth._replace(mask=torch.zeros_like(truth.mask)), torch.full_like(truth.mask, -0.4)
    trace = []
    for _ in range(25):
        factors = model.sweep(counts, factors, log_odds, draw=False)
        trace.append(log_posterior(model, counts, factors, log_odds))
    assert (torch.stack(trace).diff() >= -1e-9).all()
    assert (factors.mask == truth.mask).double().mean() > 0.9


@pytest.mark.parametrize("taps", [[], [2, 1], [0, 10]])
def test_bad_taps_are_refused(taps):
    with pytest.raises(InputError):
        MaskedNMF(taps, 4, 2, 10, 1, 1)
