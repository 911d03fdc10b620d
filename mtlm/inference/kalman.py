"""The public names of `mtlm.inference.gaussian.kalman`, under their released path."""

from mtlm.inference.gaussian.kalman import (
    LinearDynamics,
    Potential,
    backward_filter,
    forward_filter,
    kalman_log_likelihood,
)

__all__ = ["LinearDynamics", "Potential", "backward_filter", "forward_filter", "kalman_log_likelihood"]
