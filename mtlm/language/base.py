"""What every language model offers, and how it keeps tables that gradients reach."""

from abc import ABC, abstractmethod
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
