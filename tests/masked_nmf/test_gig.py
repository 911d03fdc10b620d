import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from mtlm.inference.sampling.gig import gig_log_mode, sample_gig

DRAWS = 4000


def draw(p, a, b, dtype=torch.float64, **options):
    return sample_gig(*(torch.full((DRAWS,), value, dtype=dtype) for value in (p, a, b)), **options).double().numpy()


def log_cdf(p, a, b):
    """The distribution function of log x by quadrature, for parameters at which SciPy's own functions overflow."""
    root = math.hypot(p, 2 * math.sqrt(a * b))
    peak = (p + root) / (2 * a) if p >= 0 else 2 * b / (root - p)
    step = np.linspace(-1, 1, 20001) * (10 / math.sqrt(root) if root > 10 else 80)
    density = np.exp(p * step - a * peak * np.expm1(step) - b / peak * np.expm1(-step))
    cdf = integrate.cumulative_trapezoid(density, initial=0)
    return lambda log_x: np.interp(log_x, step + math.log(peak), cdf / cdf[-1])


@pytest.mark.parametrize("p", [-3e4, -50, -1, -0.01, 0, 0.5, 1, 7, 3e4])
def test_draws_match_scipys(p):
    for omega in (1e-4, 0.3, 5, 1e4):
        peer = stats.geninvgauss.rvs(p, omega, scale=1e3, size=DRAWS, random_state=0)
        assert stats.ks_2samp(draw(p, omega / 2e3, omega * 500), peer).pvalue > 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("p", [-1.6e6, -3e4, -2, -1e-3, 0, 1e-3, 2, 1.6e6])
def test_extreme_parameters_match_quadrature(p, dtype):
    for a, b in [(1e-12, 1e-12), (1e-12, 1e12), (1e12, 1e-10), (1e-20, 1.0), (1e6, 1e6), (3.0, 1e9)]:
        assert stats.kstest(np.log(draw(p, a, b, dtype)), log_cdf(p, a, b)).pvalue > 1e-5


@pytest.mark.parametrize("shape", [0.05, 1, 3e4])
def test_the_limits_are_gamma_and_inverse_gamma(shape):
    assert stats.kstest(draw(shape, 2, 0), stats.gamma(shape, scale=0.5).cdf).pvalue > 1e-4
    assert stats.kstest(draw(-shape, 0, 2), stats.invgamma(shape, scale=2).cdf).pvalue > 1e-4


def test_a_short_step_keeps_the_distribution_and_nearly_always_moves():
    current = stats.geninvgauss.rvs(0.5, 2, size=DRAWS, random_state=0)
    moved = draw(0.5, 1, 1, current=torch.from_numpy(current))
    assert stats.kstest(np.log(moved), log_cdf(0.5, 1, 1)).pvalue > 1e-4
    assert 0.95 < (moved != current).mean() < 1


def test_a_round_accepts_often_enough_for_all_parameters():
    p, omega = torch.tensor([-1e5, -3, -0.1, 0, 0.02, 0.3, 1, 1e5]).double(), torch.logspace(-12, 8, 11).double()
    p, omega = torch.cartesian_prod(p, omega).T

    def missed(p, omega, draws):
        p, omega = p.expand(draws, -1), omega.expand(draws, -1)
        return (sample_gig(p, omega, omega, current=torch.zeros_like(p)) == 0).double().mean(0)

    # The worst pair misses about 0.115 of its draws. The few that a first sample leaves in doubt get a large one.
    doubtful = missed(p, omega, 2000) > 0.07
    assert (missed(p[doubtful], omega[doubtful], 100_000) < 0.35**2).all()


def test_the_log_mode_is_a_stationary_point():
    p, a, b = torch.randn(100).double() * 50, torch.rand(100).double(), torch.rand(100).double()
    mode = gig_log_mode(p, a, b)
    torch.testing.assert_close(a * mode - b / mode, p)
