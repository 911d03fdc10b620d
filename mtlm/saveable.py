"""The base of every model that `mtlm.io.save_model` can write."""

import inspect
from typing import Any, ClassVar

from torch import nn

__all__ = ["Saveable"]


class Saveable(nn.Module):
    """A module that its constructor arguments and its `state_dict()` describe in full.

    A subclass names itself with `class Mine(Saveable, kind="mine")`. A saved file holds that name and never an
    import path, so loading runs no code, and a class can move without orphaning its files.
    """

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type["Saveable"]]] = {}

    def __init_subclass__(cls, kind: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if kind is not None:
            cls.kind = kind
            Saveable.kinds[kind] = cls

    def config(self) -> dict[str, Any]:
        """The constructor arguments as JSON values: by default, the attributes of the same names."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
