"""Masked Poisson NMF, the acoustic model of Ojima, Nakamura, Itoyama and Yoshii (ISMIR 2016), with its Gibbs sweep.

X is the spectrogram, W the bases, H the gains and S the binary mask, which is the piano roll.

Shapes: F bins, K pitches, T frames, and L taps, the bins at which the harmonic template is not 0.
"""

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
    """The counts that each factor explains: sums of X times the basis's share of the rate, or of a draw of that."""

    template: Tensor
    """[..., L]"""
    noise: Tensor
    """[..., F]"""
    gains: Tensor
    """[..., K + 1, T]"""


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
        self.taps = tuple(taps)
        self.pitches = pitches
        self.step = step
        self.bins = bins
        self.eta_gain = eta_gain
        self.eta_noise = eta_noise
        self.gain_anchor = gain_anchor
        self.noise_anchor = noise_anchor
        self.register_buffer("_taps", torch.tensor(taps), persistent=False)

    def bases(self, template: Tensor, noise: Tensor) -> Tensor:
        """W [..., F, K + 1]: `template` [..., L] shifted to each pitch, and then `noise` [..., F]."""
        lowest = torch.zeros_like(noise).index_copy(-1, self._taps, template)  # [..., F]
        harmonic = shift_templates(lowest[..., None], self.pitches, self.step, self.bins)
        return torch.cat((harmonic, noise[..., None]), -1)

    def rate(self, factors: MaskedFactors) -> Tensor:
        """The expected spectrogram [..., F, T]."""
        return self.bases(factors.template, factors.noise) @ (factors.gains * _with_noise(factors.mask))

    def log_likelihood(self, counts: Tensor, factors: MaskedFactors, lengths: Tensor | None = None) -> Tensor:
        """log P(X | W, H, S) [...] of `counts` [..., F, T], without the term `-log X!`, which no factor changes."""
        rate = self.rate(factors)
        by_frame = (counts * rate.log() - rate).sum(-2, keepdim=True)  # [..., 1, T]
        return (by_frame * _in_piece(counts, lengths)).sum((-2, -1))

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
        in_piece = _in_piece(counts, lengths)
        counts = counts * in_piece
        factors = factors._replace(mask=self._update_mask(counts, factors, log_odds, alpha, draw) * in_piece)
        template, noise, gains, mask = factors

        # Given its share of the counts, each value v below has the likelihood Poisson(share | v * exposure).
        shares = self._draw_shares(counts, factors) if draw else self._expect_shares(counts, factors)

        active = _with_noise(mask) * in_piece
        exposure = self.bases(template, noise).sum(-2)[..., None] * active  # [..., K + 1, T]
        gains = update_chain(gains, self.gain_anchor, self.eta_gain, shares.gains, exposure, in_piece, draw)

        totals = (gains * active).sum(-1)  # [..., K + 1]
        by_bin = totals[..., None, :-1].expand(*totals.shape[:-1], self.bins, -1)
        exposure = self._pool(by_bin)  # [..., L]
        template = gamma(1 + shares.template, 1 + exposure, draw)

        exposure = totals[..., -1:]
        every_bin = noise.new_ones(self.bins)
        noise = update_chain(noise, self.noise_anchor, self.eta_noise, shares.noise, exposure, every_bin, draw)
        return MaskedFactors(template, noise, gains, mask)

    def _update_mask(
        self, counts: Tensor, factors: MaskedFactors, log_odds: Tensor, alpha: float, draw: bool
    ) -> Tensor:
        """A new mask [..., K, T]: one pitch at a time, for all frames at once and on that pitch's bins alone.

        With `own` the pitch's rate and `others` that of everything else, the log odds of S[k, t] = 1 are

            sum_f (X log(1 + own / others) - own) + alpha * log_odds.
        """
        rate = self.rate(factors)
        mask = factors.mask.clone()
        # The noise is always there, which bounds what rounding can leave of the other pitches.
        floor = factors.noise.amin(-1)[..., None, None] * factors.gains[..., -1:, :]

        # A pitch is on where its log likelihood ratio passes this. Logistic noise makes the comparison a draw.
        threshold = -alpha * log_odds + (torch.rand_like(mask).logit() if draw else 0)

        # Where the Metropolis-Hastings step would refuse a change, the old value stays whatever is proposed.
        may_change = None
        if draw and alpha != 1:
            may_change = torch.rand_like(mask).log() <= (1 - alpha) * log_odds * (1 - 2 * mask)

        for k in range(self.pitches):
            fitting = bisect.bisect_left(self.taps, self.bins - k * self.step)  # the taps below the top bin
            rows = self._taps[:fitting] + k * self.step
            old = factors.mask[..., k, :]
            own = factors.template[..., :fitting, None] * factors.gains[..., k, None, :]  # [..., fitting, T]
            others = rate.index_select(-2, rows).addcmul_(own, old[..., None, :], value=-1).clamp_(min=floor)

            log_gain = (own / others).add_(1).log_()
            log_ratio = log_gain.mul_(counts.index_select(-2, rows)).sub_(own).sum(-2)  # [..., T]
            new = (log_ratio > threshold[..., k, :]).to(mask.dtype)
            mask[..., k, :] = new if may_change is None else new.where(may_change[..., k, :], old)
            rate.index_copy_(-2, rows, others.addcmul_(own, mask[..., k, None, :]))
        return mask

    def _pool(self, values: Tensor) -> Tensor:
        """Sum `values` [..., F, K] over the shifts of each tap: [..., L]."""
        return pool_shifts(values, self.pitches, self.step, self.bins)[..., self._taps, 0]

    def _expect_shares(self, counts: Tensor, factors: MaskedFactors) -> _Shares:
        """Split each count among the bases in proportion to their rates, without building [F, K + 1, T]."""
        bases = self.bases(factors.template, factors.noise)
        activations = factors.gains * _with_noise(factors.mask)
        ratio = counts / (bases @ activations)  # [..., F, T]
        by_bin = bases * (ratio @ activations.mT)  # [..., F, K + 1]
        by_gain = activations * (bases.mT @ ratio)
        return _Shares(self._pool(by_bin[..., :-1]), by_bin[..., -1], by_gain)

    def _draw_shares(self, counts: Tensor, factors: MaskedFactors) -> _Shares:
        """Split each count multinomially. One tap at a time takes a binomial part, and the noise takes what is left."""
        rate = self.rate(factors)
        left = counts.expand_as(rate).clone()
        activations = factors.gains[..., :-1, :] * factors.mask
        by_gain = torch.zeros_like(factors.gains)
        by_tap = []
        for index, tap in enumerate(self.taps):
            rows = slice(tap, tap + self.pitches * self.step, self.step)  # this tap's bin for each pitch
            fitting = len(range(self.bins)[rows])
            own = factors.template[..., index, None, None] * activations[..., :fitting, :]  # [..., fitting, T]
            share = own / rate[..., rows, :].maximum(own).clamp_(min=torch.finfo(own.dtype).tiny)
            taken = torch.binomial(left[..., rows, :], share)
            left[..., rows, :] -= taken
            rate[..., rows, :] -= own
            by_gain[..., :fitting, :] += taken
            by_tap.append(taken.sum((-2, -1)))
        by_gain[..., -1, :] = left.sum(-2)
        return _Shares(torch.stack(by_tap, -1), left.sum(-1), by_gain)


def _in_piece(counts: Tensor, lengths: Tensor | None) -> Tensor:
    """[..., 1, T]: 1 within each piece, and 0 past its end."""
    frames = counts.shape[-1]
    return counts.new_ones(1, frames) if lengths is None else inside(lengths[..., None], frames).to(counts.dtype)


def _with_noise(mask: Tensor) -> Tensor:
    """`mask` [..., K, T] with a last row of ones for the noise."""
    return pad(mask, (0, 0, 0, 1), value=1.0)
