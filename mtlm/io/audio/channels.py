"""Mixing channels down so that none cancels another."""

import numpy as np

_OPPOSED = -0.6  # The mean of two equally loud channels with this correlation is 6 dB under their half difference.


class Channels:
    """How the channels of a recording go together, summed over its blocks [channels, n]."""

    def __init__(self, count: int) -> None:
        self._products, self._sums, self._length = np.zeros((count, count)), np.zeros(count), 0

    def add(self, block: np.ndarray) -> None:
        """Take in one block."""
        with np.errstate(all="ignore"):
            block = block.astype(np.float64, order="C")
            self._products += block @ block.T
            self._sums += block.sum(1)
        self._length += block.shape[1]

    def signs(self) -> np.ndarray:
        """[channels]: 1, or -1 for a channel that mirrors an earlier one, as from a miswired cable."""
        correlation = self._correlation()
        signs = np.ones(len(correlation), np.float32)
        for channel in range(1, len(signs)):
            nearest = np.abs(correlation[channel, :channel]).argmax()
            if abs(correlation[channel, nearest]) > -_OPPOSED:
                signs[channel] = signs[nearest] * np.sign(correlation[channel, nearest])
        return signs

    def likeness(self) -> float:
        """The least correlation, of either sign, between two channels that are not silent."""
        sounding = (correlation := self._correlation()).diagonal() > 0
        return float(np.abs(correlation[sounding][:, sounding]).min(initial=1))

    def _correlation(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            covariance = self._products - np.outer(self._sums, self._sums) / self._length
            spread = np.sqrt(covariance.diagonal())
            spread[spread < 1e-3 * np.nan_to_num(spread).max()] = np.nan  # An unused input holds hiss alone.
            return np.nan_to_num(covariance / np.outer(spread, spread), nan=0, posinf=0, neginf=0)
