"""P(activations): Albrecht and Šmídl's prior over which library frame sounds when. See docs/sequencer.md."""

from mtlm.language.sequencer.activations import add_entries, diagonals, move_entries
from mtlm.language.sequencer.gaussian import PooledGaussian
from mtlm.language.sequencer.prior import PooledPrior

__all__ = ["PooledGaussian", "PooledPrior", "add_entries", "diagonals", "move_entries"]
