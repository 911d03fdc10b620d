"""Keep a function out of `torch.compile`, without importing the compiler, which takes seconds."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def eager(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`function`, which runs as it is inside compiled code; gradients pass through it as ever.

    It is for code that builds graphs in NumPy, or loops over a piece's steps. The compiler would fail on the first,
    and unroll the second anew for each length.
    """

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return run
