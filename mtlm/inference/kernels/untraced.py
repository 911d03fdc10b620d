"""A way out of `torch.compile`'s tracing. Importing it imports the compiler, so only traced code does."""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.assume_constant_result
def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, run while the graph is traced. Its result becomes a constant of the graph."""
    return function(*arguments)
