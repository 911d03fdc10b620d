"""The public names of `mtlm.inference.chains.switching`, under their released path."""

from mtlm.inference.chains.switching import Switching

__all__ = ["Switching"]
