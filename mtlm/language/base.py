"""What every language model offers, and how it keeps tables that gradients reach."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from mtlm.saveable import Saveable


class LanguageModel(Saveable, ABC):
    """P(score). `log_prob(sample(n))` works for every model; each family says in which type its scores come.

    The tables are parameters of unconstrained, finite numbers, so any optimiser's step leaves a valid model. They are
    frozen until `requires_grad_()` is called.
    """

    @abstractmethod
    def fit(self, *args: Any, **kwargs: Any) -> Any:
        """Learn the tables from scores, and return the model."""

    @abstractmethod
    def log_prob(self, *args: Any, **kwargs: Any) -> Tensor:
        """The log probability of scores, differentiable in the parameters."""

    @abstractmethod
    def sample(self, *args: Any, **kwargs: Any) -> Any:
        """A score of the given length, drawn with torch's default generator."""


def frozen(values: Tensor) -> nn.Parameter:
    """`values` as a table: a parameter that needs no gradient until its model's `requires_grad_()`."""
    return nn.Parameter(values, requires_grad=False)


def upgrades(module: nn.Module, upgrade: Callable[[Any, dict[str, Tensor]], None]) -> None:
    """Let `module` load the state that an earlier release saved, from a file or through `load_state_dict`.

    `upgrade(module, state)` sees the module's own part of every state before it loads, and changes an old one in
    place. It must be a plain function, so that the module can still be copied.
    """
    module.register_load_state_dict_pre_hook(_Upgrade(upgrade))


class _Upgrade:
    def __init__(self, upgrade: Callable[[Any, dict[str, Tensor]], None]) -> None:
        self.upgrade = upgrade

    def __call__(self, module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
        own = {key.removeprefix(prefix): state.pop(key) for key in list(state) if key.startswith(prefix)}
        self.upgrade(module, own)
        state.update({prefix + key: value for key, value in own.items()})
