"""The acoustic model of Ojima, Nakamura, Itoyama and Yoshii (ISMIR 2016), and its conditionals."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference.ragged import inside
from mtlm.inference.solvers.nmf import pool_shifts, shift_templates
from mtlm.observation.masked_nmf.smooth import gamma, sample_chain, update_chain


class MaskedFactors(NamedTuple):
    """The unknowns of `MaskedNMF`. Batch dimensions lead."""

    template: Tensor
    """[..., L]: the harmonic template at its taps."""
    noise: Tensor
    """[..., F]: the noise basis."""
    gains: Tensor
    """[..., K + 1, T]: H. The last row is the noise's."""
    mask: Tensor
    """[..., K, T]: S, as 0 and 1."""


class _Shares(NamedTuple):
    """The counts that each factor explains: sums of `X * lam`, or of a draw with that mean."""

    template: Tensor
    noise: Tensor
    gains: Tensor


class MaskedNMF(nn.Module):
    """`X[f, t] ~ Poisson(sum_k W[f, k] H[k, t] S[k, t])`, plus a noise basis that is never masked.

    The K harmonic bases are one template with Gamma(1, 1) taps, shifted. The noise basis is an inverse-gamma chain in
    frequency, and each row of H one in time.

    Args:
        taps: the rising bins at which the lowest pitch's template has mass.
        pitches: K.
        step: the bins between one pitch and the next.
        bins: F. Taps shifted past the top are cut off.
        eta_gain, eta_noise: the stiffness of the chains, eta_H and eta_W.
        gain_anchor, noise_anchor: the values that the chains start from.

    Example:
        >>> model = MaskedNMF([0, 3], pitches=2, step=1, bins=5, eta_gain=30, eta_noise=30)
        >>> counts, factors = model.sample(torch.ones(3, 2, 8))
        >>> counts.shape, model.log_likelihood(counts, model.sweep(counts, factors, torch.zeros(3, 2, 8))).shape
        (torch.Size([3, 5, 8]), torch.Size([3]))
    """

    _taps: Tensor

    def __init__(
        self,
        taps: Sequence[int],
        pitches: int,
        step: int,
        bins: int,
        eta_gain: float,
        eta_noise: float,
        gain_anchor: float = 1.0,
        noise_anchor: float = 1.0,
    ) -> None:
        super().__init__()
        if min(pitches, step, bins, eta_gain, eta_noise, gain_anchor, noise_anchor) <= 0:
            raise InputError("the sizes, etas and anchors of a masked NMF must be positive")
        if not taps or list(taps) != sorted(set(taps)) or taps[0] < 0 or taps[-1] >= bins:
            raise InputError(f"taps must be rising bins from 0 to {bins - 1}")
        self.taps, self.pitches, self.step, self.bins = tuple(taps), pitches, step, bins
        self.eta_gain, self.eta_noise = eta_gain, eta_noise
        self.gain_anchor, self.noise_anchor = gain_anchor, noise_anchor
        self.register_buffer("_taps", torch.tensor(taps), persistent=False)

    def bases(self, template: Tensor, noise: Tensor) -> Tensor:
        """W [..., F, K + 1]."""
        dense = torch.zeros_like(noise).index_copy(-1, self._taps, template)
        return torch.cat((shift_templates(dense[..., None], self.pitches, self.step, self.bins), noise[..., None]), -1)

    def rate(self, factors: MaskedFactors) -> Tensor:
        """The expected spectrogram [..., F, T]."""
        return self.bases(factors.template, factors.noise) @ (factors.gains * _with_noise(factors.mask))

    def log_likelihood(self, counts: Tensor, factors: MaskedFactors, lengths: Tensor | None = None) -> Tensor:
        """log P(X | W, H, S) [...] of `counts` [..., F, T], without the term `-log X!`, which no factor changes."""
        rate = self.rate(factors)
        return ((counts * rate.log() - rate).sum(-2, keepdim=True) * _real(counts, lengths)).sum((-2, -1))

    def sample(self, mask: Tensor) -> tuple[Tensor, MaskedFactors]:
        """Counts [..., F, T] and the factors behind them, from the prior given a floating `mask` [..., K, T]."""
        *batch, _, frames = mask.shape
        one = mask.new_ones(*batch, len(self.taps))
        noise = sample_chain(mask.new_full(batch, self.noise_anchor), self.eta_noise, self.bins)
        gains = sample_chain(mask.new_full((*batch, self.pitches + 1), self.gain_anchor), self.eta_gain, frames)
        factors = MaskedFactors(gamma(one, one), noise, gains, mask)
        return torch.poisson(self.rate(factors)), factors

    def sweep(
        self,
        counts: Tensor,
        factors: MaskedFactors,
        log_odds: Tensor,
        *,
        alpha: float = 1.0,
        draw: bool = True,
        lengths: Tensor | None = None,
    ) -> MaskedFactors:
        """Update the mask, the gains, the template and the noise basis in turn.

        Args:
            counts: X [..., F, T]; whole numbers if `draw`.
            factors: the current values.
            log_odds: [..., K, T], the prior's `logit P(S = 1)`.
            alpha: the weight on `log_odds`. In a draw it shapes the proposal of a Metropolis-Hastings step.
            draw: a Gibbs sweep, which leaves the posterior exactly invariant. Otherwise each variable takes its best
                value, which makes multiplicative updates.
            lengths: [...], the frames of each piece. Past them the counts are ignored and the mask is 0.
        """
        real = _real(counts, lengths)
        counts = counts * real
        factors = factors._replace(mask=self._update_mask(counts, factors, log_odds, alpha, draw) * real)
        template, noise, gains, mask = factors
        shares = self._draw_shares(counts, factors) if draw else self._expect_shares(counts, factors)
        active = _with_noise(mask) * real
        exposure = self.bases(template, noise).sum(-2)[..., None] * active
        gains = update_chain(gains, self.gain_anchor, self.eta_gain, shares.gains, exposure, real, draw)
        totals = (gains * active).sum(-1)
        exposure = self._pool(totals[..., None, :-1].expand(*totals.shape[:-1], self.bins, -1))
        template = gamma(1 + shares.template, 1 + exposure, draw)
        every = noise.new_ones(self.bins)
        noise = update_chain(noise, self.noise_anchor, self.eta_noise, shares.noise, totals[..., -1:], every, draw)
        return MaskedFactors(template, noise, gains, mask)

    def _update_mask(
        self, counts: Tensor, factors: MaskedFactors, log_odds: Tensor, alpha: float, draw: bool
    ) -> Tensor:
        """One pitch at a time, for all frames at once and on that pitch's bins alone."""
        rate, mask = self.rate(factors), factors.mask.clone()
        # The noise is always there, which bounds what rounding can leave of the other pitches.
        floor = factors.noise.amin(-1)[..., None, None] * factors.gains[..., -1:, :]
        needed = -alpha * log_odds + (torch.rand_like(mask).logit() if draw else 0)
        # Where the Metropolis-Hastings step would refuse a change, the old value stays whatever is proposed.
        free = torch.rand_like(mask).log() <= (1 - alpha) * log_odds * (1 - 2 * mask) if draw and alpha != 1 else None
        for k in range(self.pitches):
            fitting = bisect.bisect_left(self.taps, self.bins - k * self.step)
            rows, old = self._taps[:fitting] + k * self.step, factors.mask[..., k, :]
            own = factors.template[..., :fitting, None] * factors.gains[..., k, None, :]
            others = rate.index_select(-2, rows).addcmul_(own, old[..., None, :], value=-1).clamp_(min=floor)
            evidence = (own / others).add_(1).log_().mul_(counts.index_select(-2, rows)).sub_(own).sum(-2)
            new = (evidence > needed[..., k, :]).to(mask.dtype)
            mask[..., k, :] = new if free is None else new.where(free[..., k, :], old)
            rate.index_copy_(-2, rows, others.addcmul_(own, mask[..., k, None, :]))
        return mask

    def _pool(self, values: Tensor) -> Tensor:
        """Sum `values` [..., F, K] over the shifts of each tap: [..., L]."""
        return pool_shifts(values, self.pitches, self.step, self.bins)[..., self._taps, 0]

    def _expect_shares(self, counts: Tensor, factors: MaskedFactors) -> _Shares:
        bases, activations = self.bases(factors.template, factors.noise), factors.gains * _with_noise(factors.mask)
        ratio = counts / (bases @ activations)
        by_bin = bases * (ratio @ activations.mT)
        return _Shares(self._pool(by_bin[..., :-1]), by_bin[..., -1], activations * (bases.mT @ ratio))

    def _draw_shares(self, counts: Tensor, factors: MaskedFactors) -> _Shares:
        """Split each count multinomially. One tap at a time takes a binomial part, and the noise takes what is left."""
        rate = self.rate(factors)
        left, activations = counts.expand_as(rate).clone(), factors.gains[..., :-1, :] * factors.mask
        by_gain, by_tap = torch.zeros_like(factors.gains), []
        for index, tap in enumerate(self.taps):
            rows = slice(tap, tap + self.pitches * self.step, self.step)
            fitting = len(range(self.bins)[rows])
            own = factors.template[..., index, None, None] * activations[..., :fitting, :]
            share = own / rate[..., rows, :].maximum(own).clamp_(min=torch.finfo(own.dtype).tiny)
            taken = torch.binomial(left[..., rows, :], share)
            left[..., rows, :] -= taken
            rate[..., rows, :] -= own
            by_gain[..., :fitting, :] += taken
            by_tap.append(taken.sum((-2, -1)))
        by_gain[..., -1, :] = left.sum(-2)
        return _Shares(torch.stack(by_tap, -1), left.sum(-1), by_gain)


def _real(counts: Tensor, lengths: Tensor | None) -> Tensor:
    """[..., 1, T]: 1 within each piece, and 0 past its end."""
    frames = counts.shape[-1]
    return counts.new_ones(1, frames) if lengths is None else inside(lengths[..., None], frames).to(counts.dtype)


def _with_noise(mask: Tensor) -> Tensor:
    return pad(mask, (0, 0, 0, 1), value=1.0)
