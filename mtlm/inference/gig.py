"""The public names of `mtlm.inference.sampling.gig`, under their released path."""

from mtlm.inference.sampling.gig import gig_log_mode, sample_gig

__all__ = ["gig_log_mode", "sample_gig"]
