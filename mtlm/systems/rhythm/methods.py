"""The settings of the particle filter, the rhythm system's alternative to the exact forward pass."""

from dataclasses import dataclass

from mtlm.errors import InputError
from mtlm.systems import Gibbs


@dataclass(frozen=True)
class Particles(Gibbs):
    """A particle filter in place of the forward pass, as in Nakamura, Itoyama and Yoshii (EUSIPCO 2016).

    A pattern model runs it in each Gibbs sweep. Any other model, a stepwise one too, runs it once for each of the
    `chains`, and its best path is the reading.

    Args:
        particles: the size of each generation.

    Example:
        >>> Particles(sweeps=5, particles=200).name
        'particles'
    """

    name = "particles"
    particles: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.particles < 1:
            raise InputError(f"particles must be at least 1, not {self.particles}")
