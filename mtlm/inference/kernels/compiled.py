"""Loops that numba compiles for this CPU at their first call, and keeps on disk.

Importing numba takes a tenth of a second or more. So this module, and each module of loops, is imported only inside the
operator that runs them.

A loop is compiled once for each combination of dtypes, ranks and layouts that it is called with. numba notices a change
to the file that defines a loop, but not to a helper in another file: after editing one, delete `__pycache__/*.nb?`.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from torch import Tensor

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # Division by 0 gives inf or NaN, as in torch.
    "fastmath": {"contract", "nsz"},  # -inf and NaN keep their meaning, and sums their order.
    "no_cfunc_wrapper": True,
}


def loop(function: Callable[..., Any]) -> Any:
    """Decorate a function of NumPy arrays and numbers, which `run` calls. It uses the calling thread alone."""
    compiled = numba.njit(**_OPTIONS)(function)
    # numba caches under $NUMBA_CACHE_DIR, or else beside the source, or else in the user's cache folder. If it can
    # write to none of them, it raises, and each process compiles for itself.
    with contextlib.suppress(RuntimeError):
        compiled.enable_caching()
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Decorate a function that only loops call. It is compiled into them, and cached with them."""
    return numba.njit(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)(function)


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a loop with CPU tensors as contiguous arrays. A tensor that it writes to must be contiguous already."""
    return function(*(each.detach().contiguous().numpy() if isinstance(each, Tensor) else each for each in arguments))
