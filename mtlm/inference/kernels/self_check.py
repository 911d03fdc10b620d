"""Before their first use on a device, the Triton kernels must reproduce the recursion in torch on a small random HMM.

An interpreter shows no race, and we cannot try every GPU, driver and release of Triton.
"""

import functools
import warnings

import torch

from mtlm.inference.chains import recursion
from mtlm.inference.chains.problem import prepare
from mtlm.inference.kernels import operators
from mtlm.inference.kernels.ways import Ways
from mtlm.inference.ragged import inside

_LENGTHS = (6, 4)
"""The frames of the test's sequences. They differ, so that padding is tested too."""
_TOLERANCE = 1e-4
"""Relative and absolute. Rounding in float32 stays a hundred times below it."""


@functools.cache
def passes(device: torch.device, dtype: torch.dtype, states: int, width: int, sparse: bool) -> bool:
    """Whether the kernels are right for chains with `width` edges into each of `states`. If not, it warns, once."""
    try:
        with torch.no_grad():
            _compare(device, dtype, states, width, sparse)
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


def _compare(device: torch.device, dtype: torch.dtype, states: int, width: int, sparse: bool) -> None:
    """Raise unless the kernels on `device` agree with the tensor program on the CPU, on a small random chain."""
    generator = torch.Generator().manual_seed(0)
    normal = functools.partial(torch.randn, generator=generator, dtype=dtype, device="cpu")
    size = len(_LENGTHS)
    frames = max(_LENGTHS)
    lengths = torch.tensor(_LENGTHS, device="cpu")
    log_init = normal(size, states)
    log_emit = normal(size, frames, states)
    log_weights = normal(size, frames - 1, states, width)
    log_weights[..., 1::3] = -torch.inf  # Some edges are forbidden.
    sources = torch.randint(states, (size, states, width), generator=generator, device="cpu") if sparse else None

    problem = prepare(log_init, Ways(log_weights, sources), log_emit, lengths, check=False)
    total, posteriors, _ = recursion.smooth(problem, count=False)
    path, score = recursion.decode(problem, None)
    # The counts of the edges into a state add up to its posterior. The kernels' paths are 0 past the end.
    expected = total, posteriors, posteriors[:, 1:], score, path * inside(lengths, frames)

    evidence = log_init.to(device), log_emit.to(device)
    chain = log_weights.to(device), None if sources is None else sources.to(device), lengths.to(device)
    total, messages = operators.forward(*evidence, *chain, False)
    posteriors, counts = operators.backward(messages, *chain, True)
    score, messages = operators.forward(*evidence, *chain, True)
    paths, _ = operators.trace_back(messages, *chain, None)
    found = total, posteriors, counts.sum(-1), score, paths[0]

    for name, own, right in zip(("total", "posterior", "count", "best score", "path"), found, expected, strict=True):
        if not torch.allclose(own.cpu().double(), right.double(), _TOLERANCE, _TOLERANCE):
            raise ArithmeticError(f"a {name} is wrong")
