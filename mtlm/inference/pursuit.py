"""The public names of `mtlm.inference.solvers.pursuit`, under their released path."""

from mtlm.inference.solvers.pursuit import Atoms, Residual, pursue

__all__ = ["Atoms", "Residual", "pursue"]
