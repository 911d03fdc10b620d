"""Pyro's distributions, on any torch.

Pyro 1.9 names `torch.jit.script` as it loads, as a fallback that it never uses, and torch 2.16 has no such function.
"""

import torch

__all__ = ["distributions"]

if hasattr(torch.jit, "script"):
    from pyro import distributions
else:
    vars(torch.jit)["script"] = torch.jit.script_if_tracing
    try:
        from pyro import distributions
    finally:
        del vars(torch.jit)["script"]
