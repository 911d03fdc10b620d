"""The settings of the two inference methods that only the voice system has: rounding, and reversible-jump MCMC."""

from dataclasses import dataclass

from mtlm.errors import InputError
from mtlm.systems import Method


@dataclass(frozen=True)
class Rounding(Method):
    """The baseline: keep the likely onsets, and round each duration and pitch under one tempo and one tuning."""

    name = "rounding"


@dataclass(frozen=True)
class ReversibleJump(Method):
    """Sample segmentations, values and pitches, and return the most probable reading.

    Attributes:
        sweeps: how often each chain passes over its recording.
        chains: the Markov chains for each recording. Those of all recordings run as one batch.
        start: the chains' first state: "viterbi", or "rounding" as in Kapanci and Pfeffer (2005).

    Example:
        >>> ReversibleJump(sweeps=250, chains=20, start="rounding").name  # the paper's setting
        'reversible_jump'
    """

    name = "reversible_jump"
    sweeps: int = 2
    chains: int = 8
    start: str = "viterbi"

    def __post_init__(self) -> None:
        if self.sweeps < 1 or self.chains < 1:
            raise InputError(f"sweeps and chains must be at least 1, not {self.sweeps} and {self.chains}")
        if self.start not in ("viterbi", "rounding"):
            raise InputError(f"start must be viterbi or rounding, not {self.start!r}")
