"""A spectrogram as masked, shift-invariant Poisson NMF. See docs/masked_nmf.md."""

from mtlm.observation.masked_nmf.model import MaskedFactors, MaskedNMF

__all__ = ["MaskedFactors", "MaskedNMF"]
