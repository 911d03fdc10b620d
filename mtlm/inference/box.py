"""The public names of `mtlm.inference.solvers.box`, under their released path."""

from mtlm.inference.solvers.box import Quadratic, minimise_in_box

__all__ = ["Quadratic", "minimise_in_box"]
