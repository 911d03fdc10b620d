"""A loop of small tensor operations, with as little overhead as torch allows."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

_TERMS_TO_SHARE = 150_000
"""A smaller product takes less time than handing it to other threads, and fetching it back from their caches."""


@contextmanager
def stepping(terms: int) -> Iterator[None]:
    """Inference mode, and one CPU thread if a step's largest operation has few `terms`. Both are restored."""
    threads = torch.get_num_threads()
    # Without OpenMP, the number of threads can be set only once.
    alone = terms < _TERMS_TO_SHARE and threads > 1 and torch.backends.openmp.is_available()
    try:
        if alone:
            torch.set_num_threads(1)
        with torch.inference_mode():
            yield
    finally:
        if alone:
            torch.set_num_threads(threads)
