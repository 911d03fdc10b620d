"""A melody model's table as a parameter of free numbers, read and assigned as probabilities."""

from typing import Any

import torch
from torch import Tensor

from mtlm.language.base import frozen
from mtlm.saveable import upgrades

_NEVER = -1e4
"""The logit of a probability of 0: finite, and 0 again after `exp`."""


class LearnedTable:
    """A class attribute NAME for the parameter `NAME_logits`, which is None if the model lacks that table.

    Reading it gives a copy of the probabilities in `model.log_tables()`. Assigning probabilities sets the parameter.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None:
            return self
        table = model.log_tables()[self.name]
        return None if table is None else table.exp()

    @torch.no_grad()
    def __set__(self, model: Any, probabilities: Tensor) -> None:
        if (logits := getattr(model, f"{self.name}_logits")) is not None:
            logits.copy_(_logits(probabilities))


def add_tables(model: Any, **shapes: tuple[int, ...] | None) -> None:
    """Give `model` the parameters behind its `LearnedTable`s, with even rows."""
    for name, shape in shapes.items():
        model.register_parameter(f"{name}_logits", None if shape is None else frozen(torch.zeros(shape)))
    upgrades(model, _from_probabilities)


def _logits(probabilities: Tensor) -> Tensor:
    return probabilities.log().clamp_min(_NEVER)


def _from_probabilities(model: Any, state: dict[str, Tensor]) -> None:
    """Format 1 held the probabilities themselves."""
    for name in [name for name in state if isinstance(getattr(type(model), name, None), LearnedTable)]:
        probabilities = state.pop(name)
        if getattr(model, f"{name}_logits") is not None:
            state[f"{name}_logits"] = _logits(probabilities)
