"""The public names of `mtlm.inference.segments.semi_markov`, under their released path."""

from mtlm.inference.segments.semi_markov import SemiMarkov

__all__ = ["SemiMarkov"]
