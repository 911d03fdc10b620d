"""The base of every model that `mtlm.io.save_model` can write."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor, nn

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
