"""Descriptors for a table of probabilities that a model stores as unconstrained logits.

Reading the attribute normalises the logits, and assigning a table to it overwrites them in place. So an optimiser's
step always leaves a valid distribution.
"""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from mtlm.language.base import frozen
from mtlm.saveable import upgrades

NEVER = -1e4
"""The log weight that stands for a probability of 0: finite, and 0 again after `exp`."""


class LogitTable(ABC):
    """A class attribute `NAME` or `log_NAME` for the parameter `NAME_logits`, which is None if the model lacks it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.parameter = _parameter(name)

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return self if model is None else self.read(model)

    @torch.no_grad()
    def __set__(self, model: Any, table: Tensor) -> None:
        if (logits := getattr(model, self.parameter)) is not None:
            logits.copy_(self.logits(table))

    @abstractmethod
    def read(self, model: Any) -> Tensor | None:
        """The table, from the model's parameter."""

    @abstractmethod
    def logits(self, table: Tensor) -> Tensor:
        """The parameter's value for this table."""


class LogProbabilities(LogitTable):
    """A table of log probabilities, normalised along `dim` each time it is read."""

    def __init__(self, dim: int) -> None:
        self.dim = dim

    def read(self, model: Any) -> Tensor:
        return getattr(model, self.parameter).log_softmax(self.dim)

    def logits(self, table: Tensor) -> Tensor:
        return table.clamp_min(NEVER)


class Probabilities(LogitTable):
    """A table of probabilities. It is read as a copy, from `model.log_tables()`, which normalises it."""

    def read(self, model: Any) -> Tensor | None:
        table = model.log_tables()[self.name]
        return None if table is None else table.exp()

    def logits(self, table: Tensor) -> Tensor:
        return table.log().clamp_min(NEVER)


def add_tables(model: Any, **shapes: tuple[int, ...] | None) -> None:
    """Give `model` the parameters behind its `LogitTable`s, all uniform. None leaves a table out."""
    for name, shape in shapes.items():
        model.register_parameter(_parameter(name), None if shape is None else frozen(torch.zeros(shape)))
    upgrades(model, _from_format_1)


def _parameter(name: str) -> str:
    return f"{name.removeprefix('log_')}_logits"


def _from_format_1(model: Any, state: dict[str, Tensor]) -> None:
    """Upgrade a state of file format 1, which held the tables in place of their logits."""
    for name in list(state):
        if isinstance(attribute := getattr(type(model), name, None), LogitTable):
            table = state.pop(name)
            if getattr(model, attribute.parameter) is not None:
                state[attribute.parameter] = attribute.logits(table)
