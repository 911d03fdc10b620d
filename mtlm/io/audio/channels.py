"""Mixing channels down so that none cancels another. Shapes: C channels, in blocks of n samples."""

import numpy as np

_MIRROR_CORRELATION = 0.6
"""The mean of two equally loud channels with minus this correlation is 6 dB under their half difference."""
_SILENT_SHARE = 1e-3
"""A channel with less than this share of the loudest one's amplitude is an unused input's hiss. Set by hand."""


class Channels:
    """The correlations between the channels of a recording, accumulated over its blocks."""

    def __init__(self, count: int) -> None:
        self._products = np.zeros((count, count))
        self._sums = np.zeros(count)
        self._length = 0

    def add(self, block: np.ndarray) -> None:
        """Take in one block [C, n]."""
        with np.errstate(all="ignore"):
            block = block.astype(np.float64, order="C")
            self._products += block @ block.T
            self._sums += block.sum(1)
        self._length += block.shape[1]

    def signs(self) -> np.ndarray:
        """[C]: 1, or -1 for a channel that mirrors an earlier one, as from a miswired cable."""
        correlation = self._correlation()
        signs = np.ones(len(correlation), np.float32)
        for channel in range(1, len(signs)):
            nearest = np.abs(correlation[channel, :channel]).argmax()
            if abs(correlation[channel, nearest]) > _MIRROR_CORRELATION:
                signs[channel] = signs[nearest] * np.sign(correlation[channel, nearest])
        return signs

    def likeness(self) -> float:
        """The least correlation, of either sign, between two channels that are not silent."""
        correlation = self._correlation()
        sounding = correlation.diagonal() > 0
        return float(np.abs(correlation[sounding][:, sounding]).min(initial=1))

    def _correlation(self) -> np.ndarray:
        """[C, C]: Pearson's coefficients, with 0 in the row and column of a silent channel."""
        with np.errstate(all="ignore"):
            covariance = self._products - np.outer(self._sums, self._sums) / self._length
            spread = np.sqrt(covariance.diagonal())
            spread[spread < _SILENT_SHARE * np.nan_to_num(spread).max()] = np.nan
            return np.nan_to_num(covariance / np.outer(spread, spread), nan=0, posinf=0, neginf=0)
