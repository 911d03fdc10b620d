import numpy as np
import pytest
import torch
from sklearn.decomposition import non_negative_factorization

from mtlm.inference.solvers.nmf import kl_divergence, kl_nmf, pool_shifts, shift_invariant_nmf, shift_templates


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64) + 0.1


def test_the_updates_are_scikit_learns():
    data, bases, activations = uniform(30, 700), uniform(30, 4), uniform(4, 700)
    ours = kl_nmf(data, bases, activations, iterations=15)
    settings = {"init": "custom", "solver": "mu", "beta_loss": 1, "tol": 0, "max_iter": 15}
    peers = non_negative_factorization(data.numpy(), bases.numpy(), activations.numpy(), 4, **settings)
    for factor, peer in zip(ours, peers[:2], strict=True):
        np.testing.assert_allclose(factor, peer, rtol=1e-8)


def test_a_batch_equals_its_items_and_fixed_bases_stay():
    data, bases, activations = uniform(3, 10, 20), uniform(10, 4), uniform(4, 20)
    for batched, single in zip(kl_nmf(data, bases, activations), kl_nmf(data[1], bases, activations), strict=True):
        torch.testing.assert_close(batched[1], single)
    assert torch.equal(kl_nmf(data, bases, activations, iterations=2, fixed_bases=True).bases, bases)


@pytest.mark.parametrize("length", [3, 12, 15])
def test_shifting_follows_its_definition_and_pooling_is_its_adjoint(length):
    templates, values = uniform(length, 2).requires_grad_(), uniform(12, 8)
    bases = shift_templates(templates, 4, 2, 12)
    for f, r, k in np.ndindex(12, 2, 4):
        assert bases[f, 4 * r + k] == (templates[f - 2 * k, r] if 0 <= f - 2 * k < length else 0)
    torch.testing.assert_close(pool_shifts(values, 4, 2, length), torch.autograd.grad(bases, templates, values)[0])


def test_shift_invariant_updates_never_rise_and_find_the_template():
    template = torch.tensor([[4.0], [0], [0], [2], [0], [1]], dtype=torch.float64)
    data = shift_templates(template, 8, 2, 20) @ torch.eye(8, dtype=torch.float64).repeat(1, 3)
    # From a rough start, one run in seven ends in a local minimum.
    factors, divergences = (1 + uniform(6, 1), 1 + uniform(8, 24)), []
    for _ in range(60):
        factors = shift_invariant_nmf(data, *factors, step=2, iterations=1)
        divergences.append(kl_divergence(data, shift_templates(factors.bases, 8, 2, 20) @ factors.activations))
    assert (torch.stack(divergences).diff() <= 1e-9).all()
    torch.testing.assert_close(factors.bases / factors.bases.sum(), template / 7, atol=0.01, rtol=0)


@pytest.mark.parametrize("accelerate", [False, True])
def test_silence_and_empty_bases_stay_finite(accelerate):
    for data in (torch.zeros(5, 6), 100 * torch.rand(5, 6)):
        bases = torch.rand(5, 3) * torch.tensor([1, 0, 1])
        assert all(factor.isfinite().all() for factor in kl_nmf(data, bases, torch.rand(3, 6), accelerate=accelerate))


def test_factors_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        kl_nmf(uniform(5, 6), uniform(5, 2), uniform(2, 1))


@pytest.mark.parametrize("fixed_bases", [False, True])
def test_acceleration_gets_further_in_half_the_iterations(fixed_bases):
    data, start = uniform(40, 6) ** 4 @ uniform(6, 90) ** 4, (uniform(40, 6) ** 4, uniform(6, 90))
    plain = kl_nmf(data, *start, iterations=80, fixed_bases=fixed_bases)
    quick = kl_nmf(data, *start, iterations=40, fixed_bases=fixed_bases, accelerate=True)
    assert kl_divergence(data, torch.matmul(*quick)) < 1.001 * kl_divergence(data, torch.matmul(*plain))
