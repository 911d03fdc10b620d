"""A table that is kept as a parameter of free numbers, and is read and assigned as log probabilities."""

from typing import Any

import torch
from torch import Tensor

from mtlm.language.base import frozen
from mtlm.saveable import upgrades

NEVER = -1e4
"""The log weight that stands for a probability of 0: finite, and 0 again after `exp`."""


class Normalised:
    """A class attribute `log_NAME` for the parameter `NAME_logits`, normalised along `dim` each time it is read."""

    def __init__(self, dim: int) -> None:
        self.dim = dim

    def __set_name__(self, owner: type, name: str) -> None:
        self.parameter = _parameter(name)

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return self if model is None else self.read(getattr(model, self.parameter))

    @torch.no_grad()
    def __set__(self, model: Any, table: Tensor) -> None:
        getattr(model, self.parameter).copy_(self.logits(table))

    def read(self, logits: Tensor) -> Tensor:
        return logits.log_softmax(self.dim)

    def logits(self, table: Tensor) -> Tensor:
        return table.clamp_min(NEVER)


def add_tables(model: Any, **shapes: tuple[int, ...]) -> None:
    """Give `model` the parameters behind its `Normalised` attributes, all uniform."""
    for name, shape in shapes.items():
        model.register_parameter(_parameter(name), frozen(torch.zeros(shape)))
    upgrades(model, _from_format_1)


def _parameter(name: str) -> str:
    return f"{name.removeprefix('log_')}_logits"


def _from_format_1(model: Any, state: dict[str, Tensor]) -> None:
    """It held the log probabilities themselves."""
    for name in list(state):
        if isinstance(table := getattr(type(model), name, None), Normalised):
            state[table.parameter] = table.logits(state.pop(name))
