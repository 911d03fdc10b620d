"""A sampler's scores sweep by sweep, and what they say about its mixing: R-hat and the effective sample size.

Both are those of Gelman et al., Bayesian Data Analysis, 3rd edition, on chains that are split in two. ArviZ calls them
`rhat(method="split")` and `ess(method="mean")`. Shapes: B pieces, each with chains of its own.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.sampling.mcmc import r_hat


def effective_sample_size(draws: Tensor) -> Tensor:
    """[...]: how many independent draws would give as good a mean as `draws` [sweeps, chains, ...].

    NaN with fewer than four sweeps.

    Example:
        >>> sticky = torch.randn(200, 2).repeat_interleave(10, 0)  # 4,000 draws, of which 400 differ
        >>> 200 < effective_sample_size(sticky).item() < 600
        True
    """
    half = len(draws) // 2
    if half < 2:
        return draws.new_full(draws.shape[2:], torch.nan)
    halves = torch.cat([draws[:half], draws[-half:]], 1).double()  # [half, 2 * chains, ...]
    count = half * halves.shape[1]

    # The autocovariance at each lag, by FFT, and from it the autocorrelation over all chains.
    spectrum = torch.fft.rfft(halves - halves.mean(0), 2 * half, dim=0)
    covariance = torch.fft.irfft(spectrum.abs().square(), dim=0)[:half].mean(1) / half  # [half, ...]
    within = covariance[0] * half / (half - 1)
    pooled = covariance[0] + halves.mean(0).var(0)
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1

    # Geyer's rule against the noise at long lags: sum pairs of lags while they are positive, and never let them rise.
    pairs = correlation[: half // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    sweeps_per_draw = 2 * pairs.cummin(0).values.clamp_min(0).sum(0) - 1
    size = count / sweeps_per_draw.clamp_min(1 / math.log10(count))  # Stan's bound, for chains that alternate
    return size.where(pooled != 0, count).to(draws.dtype)


@dataclass(frozen=True, eq=False)
class Trace:
    """The course of a sampler on B pieces.

    Attributes:
        scores: [sweeps, chains, B], the log-likelihood or the log joint density after each sweep.
        stops: the sweeps that count for each piece, if some stopped early.
        warm_up: the share of those that the diagnostics leave out.

    Example:
        >>> trace = Trace(torch.randn(400, 4, 1))
        >>> bool(trace.r_hat < 1.05), bool(trace.effective_sample_size > 400)
        (True, True)
    """

    scores: Tensor
    stops: tuple[int, ...] | None = None
    warm_up: float = 0.5

    @property
    def r_hat(self) -> Tensor:
        """[B]: near 1 once the chains, and the halves of each, agree. NaN with fewer than four sweeps to judge by."""
        return torch.stack([r_hat(self.split(piece)[1]) for piece in range(self.scores.shape[-1])])

    @property
    def effective_sample_size(self) -> Tensor:
        """[B]: of the scores, over all chains. NaN with fewer than four sweeps to judge by."""
        return torch.stack([effective_sample_size(self.split(piece)[1]) for piece in range(self.scores.shape[-1])])

    def split(self, piece: int) -> tuple[Tensor, Tensor]:
        """One piece's scores [sweeps, chains] during the warm-up, and after it."""
        pieces = self.scores.shape[-1]
        if not -pieces <= piece < pieces:
            raise InputError(f"piece must be from 0 to {pieces - 1}, not {piece}")
        stop = len(self.scores) if self.stops is None else self.stops[piece]
        start = int(self.warm_up * stop)
        return self.scores[:start, :, piece], self.scores[start:stop, :, piece]

    def to_arviz(self, piece: int = 0) -> Any:
        """One piece's `arviz.InferenceData`, with the variable `score`. It needs the extra `mtlm[arviz]`."""
        import arviz

        warm_up, kept = (scores.T.cpu().numpy() for scores in self.split(piece))  # each [chains, sweeps]
        before = {"score": warm_up} if warm_up.size else None
        return arviz.from_dict(posterior={"score": kept}, warmup_posterior=before, save_warmup=True)
