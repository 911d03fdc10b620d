"""The public names of `mtlm.inference.solvers.nmf`, under their released path."""

from mtlm.inference.solvers.nmf import Factors, kl_divergence, kl_nmf, pool_shifts, shift_invariant_nmf, shift_templates

__all__ = ["Factors", "kl_divergence", "kl_nmf", "pool_shifts", "shift_invariant_nmf", "shift_templates"]
