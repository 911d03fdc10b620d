"""The settings of the sequencer's two inference methods: a fit to the spectrogram, and a further fit to the waveform.

`experiments/training/tune_sequencer.py` cross-validates `threshold` and `evidence`. The counts were set by hand.
"""

from dataclasses import dataclass, fields

from mtlm.errors import InputError
from mtlm.systems import Method


@dataclass(frozen=True)
class PosteriorMode(Method):
    """The posterior mode of the activations, with events read off it.

    Attributes:
        iterations: projected gradient steps.
        threshold: the least volume of an event, as a share of the loud events around it.
    """

    name = "posterior_mode"
    iterations: int = 30
    threshold: float = 0.4

    def __post_init__(self) -> None:
        for field in fields(self):
            if not getattr(self, field.name) > 0:
                raise InputError(f"{field.name} must be positive, not {getattr(self, field.name)}")


@dataclass(frozen=True)
class Pursuit(PosteriorMode):
    """The posterior mode, and then a fit of its events to the waveform, if the library's own sounds are in it.

    Attributes:
        rounds: fits of all events. Each after the first begins by adding events for what is left unexplained.
        sweeps: coordinate-descent passes over the events in a round.
        evidence: the least energy that an event must explain, over the noise power in its own bands.
    """

    name = "pursuit"
    rounds: int = 4
    sweeps: int = 2
    evidence: float = 150.0
