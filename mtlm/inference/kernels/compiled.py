"""Loops that numba compiles for this CPU at their first call, and keeps on disk.

Importing numba takes a tenth of a second or more. So this module, and each module of loops, is imported only inside the
operator that runs them.

A loop is compiled once for each combination of dtypes, ranks and layouts that it is called with. numba notices a change
to the file that defines a loop, but not to a helper in another file: after editing one, delete `__pycache__/*.nb?`.
"""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch
from torch import Tensor

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # Division by 0 gives inf or NaN, as in torch.
    "fastmath": {"contract", "nsz"},  # -inf and NaN keep their meaning, and sums their order.
    "no_cfunc_wrapper": True,
}
_TERMS_FOR_A_THREAD = 4_000_000
"""The multiply-adds, about 0.3 ms of them, from which a thread repays its start. Set by hand."""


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
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**options)(function)


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a loop with CPU tensors as contiguous arrays. A tensor that it writes to must be contiguous already."""
    return function(*_as_arrays(arguments))


def run_batch(
    function: Callable[..., Any], size: int, terms: int, arguments: Sequence[Any], scratch: Callable[[], Sequence[Any]]
) -> None:
    """Call `function(start, stop, *arguments, *scratch())` on parts of a batch of `size`, each in a thread of its own.

    There are at most `torch.get_num_threads()` parts, and fewer if the whole batch has few `terms`.
    """
    parts = max(1, min(torch.get_num_threads(), size, terms // _TERMS_FOR_A_THREAD))
    arrays = _as_arrays(arguments)
    calls = [
        (size * part // parts, size * (part + 1) // parts, *arrays, *_as_arrays(scratch())) for part in range(parts)
    ]
    if parts == 1:
        function(*calls[0])
        return
    with ThreadPoolExecutor(parts - 1) as pool:
        others = [pool.submit(function, *call) for call in calls[1:]]
        function(*calls[0])
        for other in others:
            other.result()


def _as_arrays(arguments: Sequence[Any]) -> list[Any]:
    return [each.contiguous().numpy(force=True) if isinstance(each, Tensor) else each for each in arguments]
