"""Before their first use on a device, Triton kernels must reproduce the tensor program on a small random problem.

An interpreter shows no race, and we cannot try every GPU, driver and release of Triton.

The *tensor program* is the same recursion in plain torch.
"""

import functools
import warnings
from collections.abc import Callable, Hashable

import torch


def passes(compare: Callable[..., None], device: torch.device, *sizes: Hashable) -> bool:
    """Whether `compare(device, *sizes)` returns. It runs once, and if it raises there is one warning."""
    if torch.compiler.is_compiling():
        from mtlm.inference.kernels.untraced import call

        return bool(call(_verdict, compare, device, *sizes))
    return _verdict(compare, device, *sizes)


def _verdict(compare: Callable[..., None], device: torch.device, *sizes: Hashable) -> bool:
    return _remembered(compare, device, *sizes)  # torch.compile cannot pass on a cached function itself.


@functools.cache
def _remembered(compare: Callable[..., None], device: torch.device, *sizes: Hashable) -> bool:
    try:
        with torch.inference_mode(False), torch.no_grad():
            compare(device, *sizes)
    except torch.OutOfMemoryError:
        raise  # That says nothing of the kernels, and must not be remembered.
    except Exception as error:  # No Triton, no C compiler for its launcher, an old GPU, or a wrong result.
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"the Triton kernels failed their check on {device}, so slower tensor code runs in their place "
            f"({type(error).__name__}: {cause}); set MTLM_KERNELS=torch to skip them",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True
