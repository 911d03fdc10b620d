"""The small random chains on which `self_check` tries the chains' Triton kernels. Each function raises if they err.

A *chain* is an HMM. The reference is the *tensor program*: the same recursion in plain torch.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mtlm.inference.chains import recursion
from mtlm.inference.chains.layers import Layer
from mtlm.inference.chains.problem import prepare
from mtlm.inference.chains.transitions import Tabled, Transition
from mtlm.inference.kernels.dense import DenseSteps
from mtlm.inference.kernels.layered import LayeredSteps, LayeredTransition
from mtlm.inference.ragged import map_tensors
from mtlm.inference.semirings import MAX

_LENGTHS = (6, 4)
"""The frames of the sequences. They differ, so that padding is tested too."""
_TOLERANCE = 1e-4
"""Relative and absolute. Rounding in float32 stays ten times below it."""


def dense(device: torch.device, dtype: torch.dtype, states: int) -> None:
    normal, below = _random(dtype)
    matrices = normal(3, states, states)
    matrices[:, 1::3] = -torch.inf  # Some moves are forbidden.
    which = below(3, (len(_LENGTHS), max(_LENGTHS) - 1))
    steps = DenseSteps(matrices.requires_grad_(), which, torch.tensor(_LENGTHS, device="cpu"))
    _compare(device, steps, Tabled(matrices, which), [matrices], normal)


def layered(device: torch.device, dtype: torch.dtype, states: int, width: int) -> None:
    """Two layers, of which the second has `width` edges into each state, from the first and from the old states."""
    normal, below = _random(dtype)
    hidden = Layer(below(states, (1, states + 1)), normal(1, states + 1))
    log_weights = normal(len(_LENGTHS), width, states)
    log_weights[:, 1::3] = -torch.inf
    last = Layer(
        below(2 * states, (width, states)), log_weights, below(3, (width, states)), normal(max(_LENGTHS) - 1, 3)
    )
    steps = LayeredSteps.of([hidden, last], [len(_LENGTHS)], torch.tensor(_LENGTHS, device="cpu"), log_weights)
    _compare(device, steps, LayeredTransition(steps), [steps.log_weights.requires_grad_()], normal)


def _random(dtype: torch.dtype) -> tuple[Callable[..., Tensor], Callable[..., Tensor]]:
    """`randn` and `randint` on the CPU, which leave the caller's generator alone."""
    generator = torch.Generator().manual_seed(0)
    normal = functools.partial(torch.randn, generator=generator, dtype=dtype, device="cpu")
    return normal, functools.partial(torch.randint, generator=generator, device="cpu")


@torch.enable_grad()
def _compare(
    device: torch.device,
    steps: DenseSteps | LayeredSteps,
    transition: Transition,
    weights: list[Tensor],
    normal: Callable[..., Tensor],
) -> None:
    """The kernels of `steps` on `device` against the tensor program of `transition`. Both are built from `weights`."""
    log_init = normal(len(_LENGTHS), transition.num_states)
    log_emit = normal(len(_LENGTHS), max(_LENGTHS), transition.num_states).requires_grad_()
    problem = functools.partial(prepare, log_init, transition, lengths=steps.lengths, check=False)
    on_device = map_tensors(lambda tensor: tensor.to(device), steps)
    evidence = log_init.to(device), log_emit.to(device)

    total = on_device.forward(*evidence, best=False, keep=True)[0].cpu()
    right_total = recursion.log_likelihood(problem(log_emit))
    pairs = [("total", total, right_total)]
    gradients = (torch.autograd.grad(each.sum(), [log_emit, *weights]) for each in (total, right_total))
    pairs += zip(("posterior", "count"), *gradients, strict=True)

    # Paths may tie, so the one found is judged by its score.
    with torch.no_grad():
        score, messages = on_device.forward(*evidence, best=True, keep=True)
        path = on_device.trace_back(messages, None)[0].cpu()
        right_score = recursion.forward(problem(log_emit), MAX, keep=False).total
        on_path = log_emit + one_hot(path, transition.num_states).log()
        pairs.append(("best score", score.cpu(), right_score))
        pairs.append(("path", recursion.forward(problem(on_path), MAX, keep=False).total, right_score))

    for name, own, right in pairs:
        if not torch.allclose(own, right, _TOLERANCE, _TOLERANCE):
            raise ArithmeticError(f"a {name} is wrong")
