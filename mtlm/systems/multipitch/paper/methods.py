"""The settings of the inference method that factorises a spectrogram by multiplicative updates, without sampling."""

from dataclasses import dataclass

from mtlm.errors import InputError
from mtlm.systems import Method


@dataclass(frozen=True)
class MultiplicativeUpdates(Method):
    """MAP estimation by `iterations` rounds of multiplicative NMF updates, each of which raises the posterior."""

    name = "multiplicative"
    iterations: int = 20

    def __post_init__(self) -> None:
        if self.iterations < 1:
            raise InputError(f"iterations must be at least 1, not {self.iterations}")
