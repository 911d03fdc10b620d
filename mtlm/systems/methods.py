"""The settings of the inference methods that several systems share. Each transcriber runs the algorithms itself."""

from dataclasses import dataclass
from typing import ClassVar

from mtlm.errors import InputError


@dataclass(frozen=True)
class Method:
    """The settings of one way to solve a model: what the `inference` config group builds."""

    name: ClassVar[str]
    """The method's name in `conf/inference`."""


@dataclass(frozen=True)
class Viterbi(Method):
    """The most probable path under fixed parameters."""

    name = "viterbi"


@dataclass(frozen=True)
class Gibbs(Method):
    """Gibbs sampling of the score together with the piece's own parameters.

    Args:
        sweeps: the draws of each chain.
        chains: the chains of each piece. Those of all pieces run as one batch.
    """

    name = "gibbs"
    sweeps: int = 100
    chains: int = 1

    def __post_init__(self) -> None:
        if self.sweeps < 1 or self.chains < 1:
            raise InputError(f"sweeps and chains must be at least 1, not {self.sweeps} and {self.chains}")
