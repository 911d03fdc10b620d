"""The settings of the inference methods that several systems share. Each transcriber runs the algorithms itself."""

from dataclasses import dataclass
from typing import ClassVar

from mtlm.errors import InputError

MOST_HYPOTHESES = 4096
"""The widest beam. Its hypotheses are compared in pairs. Set by hand."""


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


@dataclass(frozen=True)
class Beam(Method):
    """Beam search, for a stepwise language model such as a GRU. A table model's exact backward messages guide it.

    Under a table model alone it returns Viterbi's reading at any width.

    Args:
        width: the hypotheses that are kept for each piece.

    Example:
        >>> Beam(width=64).name
        'beam'
    """

    name = "beam"
    width: int = 16

    def __post_init__(self) -> None:
        if not 1 <= self.width <= MOST_HYPOTHESES:
            raise InputError(f"width must be from 1 to {MOST_HYPOTHESES}, not {self.width}")
