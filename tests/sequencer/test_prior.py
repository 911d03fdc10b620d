import itertools
from pathlib import Path

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.io import load_model, save_model
from mtlm.language.sequencer import PooledPrior, add_entries, diagonals, move_entries
from mtlm.language.sequencer import prior as prior_module

LENGTHS = torch.tensor([3, 1, 4])
VALUES = {"zeta": 3.0, "spread": 0.3, "gamma": 0.5, "drift": 0.05, "eta1": 0.2, "eta2": 0.1, "epsilon": 0.15}
PIECES = ("sparsity", "continuation", "position", "similarity")


@pytest.fixture
def spectra():
    return torch.rand(8, 5, dtype=torch.float64) ** 3


def dense_pieces(prior, spectra, previous):
    """The means and covariances of the Gaussians that are multiplied, written out as in the paper."""
    eye, zero = torch.eye(8, dtype=torch.float64), torch.zeros(8, dtype=torch.float64)
    pieces = [(zero, eye / prior.zeta)] if prior.sparsity else []
    if prior.continuation:
        inherited = torch.cat([torch.cat([zero[:1], part[:-1]]) for part in previous.split(LENGTHS.tolist())])
        spreads = []
        for length in LENGTHS.tolist():
            for place in range(length):
                spread = prior.spread + prior.position * prior.gamma * (1 - place / length) ** 2
                spreads.append(prior.attack if prior.position and prior.attack and place == 0 else spread)
        pieces.append((inherited + prior.drift, torch.diag(zero.new_tensor(spreads) ** 2)))
    if prior.similarity:
        psi = torch.cosine_similarity(spectra[:, None], spectra, dim=-1)
        covariance = prior.eta2 - prior.eta1 * psi
        covariance += (prior.epsilon + prior.eta1 * torch.linalg.eigvalsh(psi)[-1]) * eye
        pieces.append((product(pieces)[0] if pieces else zero, covariance))
    return pieces


def product(pieces):
    covariance = sum(c.inverse() for _, c in pieces).inverse()
    return covariance @ sum(c.inverse() @ mean for mean, c in pieces), covariance


@pytest.mark.parametrize("attack", [None, 2.0])
def test_the_density_is_the_product_of_its_gaussians(spectra, attack):
    for switches in itertools.product([False, True], repeat=4):
        prior = PooledPrior(*switches, **VALUES, attack=attack, rank=None)
        if not (prior.sparsity or prior.continuation or prior.similarity):
            continue
        value = torch.rand(4, 8, dtype=torch.float64)
        expected = Normal(0, value.new_tensor(prior.zeta if prior.sparsity else 1) ** -0.5).log_prob(value[0]).sum()
        for previous, row in itertools.pairwise(value):
            expected += MultivariateNormal(*product(dense_pieces(prior, spectra, previous))).log_prob(row)
        density = prior.over(spectra, LENGTHS, 4)
        assert_close(density.log_prob(value), expected)

        # Apart from its constant, the density of the last row is also the plain sum of the pieces' log densities.
        other = torch.cat([value[:-1], torch.rand(1, 8, dtype=torch.float64)])
        ends = torch.stack([value[-1], other[-1]])
        summed = sum(MultivariateNormal(*piece).log_prob(ends) for piece in dense_pieces(prior, spectra, value[-2]))
        assert_close(density.log_prob(torch.stack([value, other])).diff(), summed.diff())


def test_the_precision_is_positive_definite_for_any_values(spectra):
    for rank in [None, 1, 3] * 20:
        values = dict(zip(VALUES, (10 ** (8 * torch.rand(7) - 6)).tolist(), strict=True))
        density = PooledPrior(False, False, **values, rank=rank).over(spectra, LENGTHS, 2)
        precision = torch.diag(density.precision) + density.basis @ density.coupling @ density.basis.T
        assert torch.linalg.eigvalsh(precision)[0] > 0


def test_samples_have_the_mean_and_covariance_of_the_density(spectra):
    prior = PooledPrior(**VALUES, rank=None)
    draws = prior.over(spectra, LENGTHS, 2).sample((40_000,))
    drift, covariance = product(dense_pieces(prior, spectra, torch.zeros(8, dtype=torch.float64)))
    carry = torch.stack([product(dense_pieces(prior, spectra, unit))[0] - drift for unit in torch.eye(8).double()])
    surprise = draws[:, 1] - draws[:, 0] @ carry
    assert_close(draws[:, 0].var(0), torch.full_like(drift, 1 / prior.zeta), atol=0.015, rtol=0)
    assert_close(surprise.mean(0), drift, atol=0.008, rtol=0)
    assert_close(surprise.T.cov(), covariance, atol=0.006, rtol=0)


def test_the_gradient_and_the_bound_agree_with_autograd(spectra):
    density = PooledPrior(**VALUES, rank=2).over(spectra, LENGTHS, 4)
    value = torch.rand(4, 8, dtype=torch.float64)
    gradient = torch.autograd.functional.jacobian(density.log_prob, value)
    assert_close(density.add_gradient(torch.zeros_like(value), value), -gradient)
    hessian = torch.autograd.functional.hessian(density.log_prob, value)
    assert (density.add_bound(torch.zeros_like(value), value) >= (hessian.abs() * value).sum((2, 3)) - 1e-9).all()


def test_the_fit_recovers_the_parameters_of_samples(spectra):
    true = PooledPrior(similarity=False, **VALUES, attack=None)
    draws = true.over(spectra, LENGTHS, 10).sample((1000,))
    fitted = PooledPrior(similarity=False, zeta=1.0, spread=0.1, gamma=0.1, attack=None).fit(draws, spectra, LENGTHS)
    for name in ("zeta", "spread", "gamma", "drift"):
        assert getattr(fitted, name) == pytest.approx(VALUES[name], rel=0.15)
    fit, truth = (prior.over(spectra, LENGTHS, 10).log_prob(draws).sum() for prior in (fitted, true))
    assert fit >= truth


def test_gradients_train_the_prior_and_it_saves_as_trained(spectra, tmp_path):
    prior = PooledPrior(**VALUES, rank=2).requires_grad_()
    assert prior.log_prob(prior.sample(6)).isfinite()
    activations = prior.sample(5, spectra, LENGTHS, (3,))
    before = prior.log_prob(activations, spectra, LENGTHS).sum()
    before.backward()
    assert all(move.grad.isfinite() and move.grad != 0 for move in prior.parameters())
    torch.optim.Adam(prior.parameters(), lr=0.01, maximize=True).step()
    save_model(prior, tmp_path / "prior.safetensors")
    assert load_model(tmp_path / "prior.safetensors").log_prob(activations, spectra, LENGTHS).sum() > before
    torch.optim.Adam(prior.parameters(), lr=5).step()
    assert prior.log_prob(prior.sample(5, spectra, LENGTHS), spectra, LENGTHS).isfinite()


def test_a_prior_saved_in_format_1_scores_as_it_did():
    prior = load_model(Path(__file__).parents[1] / "released" / "pooled_prior.safetensors")
    score = prior.log_prob(torch.eye(3, 5), torch.arange(20.0).view(5, 4) % 7, torch.tensor([2, 3]))
    assert float(score) == pytest.approx(-6.2874, abs=1e-4)


def test_the_similarity_piece_needs_float64(spectra, monkeypatch):
    prior, value = PooledPrior(eta1=1.0, eta2=0.0, epsilon=1e-8), torch.rand(4, 8, dtype=torch.float64)
    exact = float(prior.log_prob(value, spectra, LENGTHS))
    assert float(prior.log_prob(value.float(), spectra.float(), LENGTHS)) == pytest.approx(exact, rel=1e-3)
    monkeypatch.setattr(prior_module, "_WIDE", torch.float32)
    assert float(prior.log_prob(value.float(), spectra.float(), LENGTHS)) != pytest.approx(exact, rel=0.1)


def test_a_note_is_a_diagonal_that_ends_with_its_sound():
    sound, start, held = torch.tensor([[2, 0], [1, 0], [2, 9]])
    activations = diagonals(sound, start, held, torch.tensor([0.5, 1.0]), LENGTHS, 5)
    assert activations.nonzero().tolist() == [[0, 0], [1, 1], [1, 4], [2, 2], [2, 5]]
    assert activations.sum() == 4


def test_corruptions_change_as_many_entries_as_asked():
    activations = torch.eye(40, 3000) / 2
    assert 8 <= (add_entries(activations, 5) != activations).sum() <= 10
    moved = move_entries(activations, 5)
    assert (moved.diagonal() == 0).sum() == 10
    assert_close(moved.sum(1), activations.sum(1))


def test_a_saved_prior_comes_back(tmp_path):
    prior = PooledPrior(position=False, **VALUES, attack=None)
    save_model(prior, tmp_path / "prior.safetensors")
    assert load_model(tmp_path / "prior.safetensors", expected=PooledPrior).config() == prior.config()


@pytest.mark.parametrize("bad", [{"zeta": 0}, {"eta1": -1}, {"spread": float("nan")}, {"rank": 0}])
def test_impossible_parameters_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        PooledPrior(**bad)


def test_the_flat_prior_has_no_density(spectra):
    with pytest.raises(InputError, match="flat"):
        PooledPrior(**dict.fromkeys(PIECES, False)).over(spectra, LENGTHS, 2).sample()
