"""What the systems share in taking a stepwise language model, such as a GRU, as their `language`.

A *stepwise* model gives P(next token | the tokens so far). Its *guide* is a model of probability tables, which leads
the beam search and has the rest of the log prior beside the network's *share*. Shapes: B pieces.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference import Stepwise
from mtlm.io.models import as_model
from mtlm.saveable import Saveable
from mtlm.systems.stages import PieceError

Table = TypeVar("Table", bound=Saveable)
Network = Stepwise | str | os.PathLike[str]
"""A module that meets `Stepwise`, the name of a shipped one, or the path of a saved one."""


def as_language(language: Any, expected: type[Table], guided: Callable[[Stepwise], Table]) -> Table:
    """A transcriber's `language` as a model of the `expected` class. A stepwise one is passed through `guided`."""
    model = as_model(language, Saveable)
    if isinstance(model, Stepwise):
        return guided(model)
    return model if isinstance(model, expected) else as_model(language, expected)  # which names a file's wrong kind


def as_network(network: Network, share: float) -> Stepwise:
    """`network` as a module, after checking it and its `share` of the prior."""
    if not 0 < share <= 1:
        raise InputError(f"a network's share of the prior must be above 0 and at most 1, not {share}")
    model = as_model(network, Saveable) if isinstance(network, str | os.PathLike) else network
    if not isinstance(model, Stepwise):
        raise InputError(f"a {type(model).__name__} is not a stepwise model: it needs the methods start and step")
    return model


def check_found(scores: Tensor) -> None:
    """Raise for the first piece whose best hypothesis, by its score in `scores` [B], is no reading."""
    found = scores.isfinite().tolist()
    if not all(found):
        cause = "the search found no reading: the language model gives NaN, or forbids all that the evidence allows"
        raise PieceError(found.index(False), cause)
