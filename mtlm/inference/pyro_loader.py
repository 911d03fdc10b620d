"""Pyro's distributions, on any torch, and without a change to the user's settings.

As it loads, Pyro 1.9 switches on torch's default for `validate_args`. It also names `torch.jit.script`, as a fallback
that it never uses, and torch 2.16 has no such function.
"""

import torch
from torch.distributions import Distribution

__all__ = ["distributions"]

_validated = Distribution._validate_args
_lacks_script = not hasattr(torch.jit, "script")
if _lacks_script:
    vars(torch.jit)["script"] = torch.jit.script_if_tracing
try:
    from pyro import distributions
finally:
    Distribution.set_default_validate_args(_validated)
    if _lacks_script:
        del vars(torch.jit)["script"]
