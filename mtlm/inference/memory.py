"""Large buffers that are quick to fill for the first time."""

import ctypes
import mmap
from collections.abc import Callable
from functools import cache

from torch import Tensor

from mtlm.inference.checks import has_values

_HUGE_PAGE = 2**21
"""The bytes of a transparent huge page on x86-64 Linux."""


def fresh(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`. On Linux it asks for huge pages, as NumPy does for its arrays and torch does not.

    With small pages, the first write to a buffer of megabytes can take longer than the work that is done in it.
    """
    buffer = like.new_empty(shape)
    if has_values(buffer) and buffer.is_cpu and buffer.nbytes >= 2 * _HUGE_PAGE and (advise := _madvise()):
        # `madvise` needs an address on a page boundary.
        skipped = -buffer.data_ptr() % mmap.PAGESIZE
        address = ctypes.c_void_p(buffer.data_ptr() + skipped)
        length = ctypes.c_size_t(buffer.nbytes - skipped)
        advise(address, length, mmap.MADV_HUGEPAGE)
    return buffer


@cache
def _madvise() -> Callable[..., int] | None:
    """The C library's `madvise`, or None on a system without huge pages."""
    return ctypes.CDLL(None).madvise if hasattr(mmap, "MADV_HUGEPAGE") else None
