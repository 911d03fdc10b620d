"""The groups `language=` and `observation=`, each of which replaces one half of the model.

A half's config is a class in `_target_`, or a saved model in `table`. It becomes the argument of the model's
constructor whose annotation takes its class, such as `language`, `chords` or `timing`.
"""

import inspect
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import getitem
from typing import Any

from mtlm.cli.build import TARGET, build, part_classes, target_of
from mtlm.cli.configs import HALVES, choices, key_of, own_keys
from mtlm.errors import InputError
from mtlm.io import load_model
from mtlm.seeding import seeded


def model_with_halves(config: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """`config["model"]` with the halves that `config` has. Hydra must have been started."""
    model = dict(config["model"])
    for group in HALVES:
        if (half := config.get(group)) is None:
            continue
        maker = target_of(model, "model")
        kind = _class_of(half, group)
        if (name := _argument_for(maker, kind, group)) is None:
            fitting = ", ".join(_fitting(maker, group))
            advice = f"choose {group} from {fitting}" if fitting else f"it takes no {group}="
            raise InputError(f"this {group} is a {kind.__name__}, which does not fit {maker.__name__}; {advice}")
        model[name] = _as_argument(half, group, model.get(name), f"model.{name}", overrides)
    return model


def _class_of(half: Any, group: str) -> type:
    if not isinstance(half, dict) or not {TARGET, "table"} & half.keys():
        raise InputError(f"the keys of {group} need {group}=NAME; for the model's own, write model.{group}.KEY")
    if TARGET in half:
        with seeded(0):
            return type(build(half, group))
    if len(half) > 1:
        raise InputError(f"this {group} is a saved model, and has no key but {group}.table")
    return type(load_model(str(half["table"])))


def _argument_for(maker: Any, kind: type, group: str) -> str | None:
    """The argument of `maker` that takes a `kind`; or the one named as the group, if it does not say what it takes."""
    classes = part_classes(maker)
    for name, taken in classes.items():
        if issubclass(kind, taken):
            return name
    return group if group in inspect.signature(maker).parameters and group not in classes else None


def _fitting(maker: Any, group: str) -> list[str]:
    """The group's configs that name a table or a class which `maker` takes."""
    halves = {name: own_keys(group, name) for name in choices(group)}
    named = {name: half for name, half in halves.items() if {TARGET, "table"} & half.keys()}
    return [name for name, half in named.items() if _argument_for(maker, _class_of(half, group), group)]


def _as_argument(half: dict[str, Any], group: str, replaced: Any, key: str, overrides: Sequence[str]) -> Any:
    """The half as a model's config writes it. Of the `replaced` config at `key`, only what `overrides` set is kept."""
    keys = [key_of(override) for override in overrides]
    inner = [own.removeprefix(f"{key}.").split(".") for own in keys if own.startswith(f"{key}.")]
    if key in keys or (inner and TARGET not in half):
        raise InputError(f"{group}= replaces {key}, so set only one of them")
    if TARGET not in half:
        return str(half["table"])

    argument = dict(half)
    for path in inner:
        parent = reduce(lambda node, name: node.setdefault(name, {}), path[:-1], argument)
        parent[path[-1]] = reduce(getitem, path, replaced)
    return argument
