"""Objects from configs, and configs with every default written out.

A config names a class in `_target_` and lists only what departs from its constructor's defaults, so that each default
is written once. A mapping with no `_target_` changes the settings of the part that the class would have made itself.
"""

import dataclasses
import inspect
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any

from hydra.utils import get_object
from torch import nn

from mtlm.errors import InputError
from mtlm.saveable import Saveable
from mtlm.systems import Method, Transcriber

TARGET = "_target_"


def build(config: Any, key: str) -> Any:
    """What a config describes. `key` is its place in the whole config, for messages."""
    if isinstance(config, list):
        return [build(item, key) for item in config]
    if not isinstance(config, Mapping) or TARGET not in config:
        return config
    maker = target_of(config, key)
    given = {name: value for name, value in config.items() if name != TARGET}
    _check(maker, given, key)
    parameters = inspect.signature(maker).parameters
    parts = [name for name, value in given.items() if _changes_a_part(value, parameters.get(name))]
    arguments = {name: build(value, f"{key}.{name}") for name, value in given.items() if name not in parts}
    if parts:
        default = _call(maker, arguments, key)
        for name in parts:
            part = _part_of(default, name, getattr(default, name, None))
            arguments[name] = revise(part, given[name], f"{key}.{name}")
    return _call(maker, arguments, key)


def revise(part: Any, changes: Mapping[str, Any], key: str) -> Any:
    """A part made again with some of its constructor arguments changed. Trained tables carry over."""
    if not changes:
        return part
    arguments = _arguments(part)
    if arguments is None:
        raise InputError(f"{key} has no settings of its own, so there is no key {key}.{next(iter(changes))}")
    _check(type(part), changes, key, required=False)
    for name, value in changes.items():
        nested = _changes_a_part(value, inspect.signature(type(part)).parameters[name])
        inner = f"{key}.{name}"
        arguments[name] = revise(_part_of(part, name, arguments[name]), value, inner) if nested else build(value, inner)
    revised = _call(type(part), arguments, key)
    if isinstance(part, Saveable):
        try:
            revised.load_state_dict(part.state_dict())
        except RuntimeError:
            raise InputError(f"{key}.{next(iter(changes))} does not fit the trained tables; train new ones") from None
    return revised


def build_inference(model: Transcriber, config: Mapping[str, Any]) -> Method:
    """The method that a config names, or the model's default, over the settings that the model has for it."""
    changes = {name: value for name, value in config.items() if name != TARGET}
    if TARGET not in config:
        return revise(model.check_method(None), changes, "inference")
    kind = type(model.check_method(build({TARGET: config[TARGET]}, "inference")))
    return revise(next(method for method in model.methods() if type(method) is kind), changes, "inference")


def with_defaults(config: Mapping[str, Any], built: Any) -> dict[str, Any]:
    """A config with the values that its keys have in `built`, the object made from it, written out."""
    full = dict(config)
    maker = get_object(config[TARGET]) if TARGET in config else type(built)
    for name, parameter in inspect.signature(maker).parameters.items():
        given, value = config.get(name), getattr(built, name, parameter.default)
        if _arguments(value) is not None and (given is None or isinstance(given, Mapping)):
            full[name] = with_defaults(given or {}, value)
        elif name not in config:
            value = parameter.default if TARGET in config else value
            if _is_plain(value):
                full[name] = list(value) if isinstance(value, tuple) else value
    return full


def target_of(config: Mapping[str, Any], key: str) -> Any:
    """The class or function that a config names."""
    try:
        return get_object(config[TARGET])
    except (ImportError, ValueError) as error:
        raise InputError(f"{key}: cannot import {config[TARGET]}: {error.__cause__ or error}") from error


def _part_of(owner: Any, name: str, part: Any) -> Any:
    """`part`, or for None the `default_NAME` of an owner that loads that part only when it is needed."""
    return getattr(owner, f"default_{name}", None) if part is None else part


def _arguments(part: Any) -> dict[str, Any] | None:
    """The constructor arguments of a module or a dataclass that keeps them all as attributes; else None."""
    if isinstance(part, Saveable):
        return part.config()
    if not isinstance(part, nn.Module) and not (dataclasses.is_dataclass(part) and not isinstance(part, type)):
        return None
    names = inspect.signature(type(part)).parameters
    return {name: getattr(part, name) for name in names} if all(hasattr(part, name) for name in names) else None


def _changes_a_part(value: Any, parameter: inspect.Parameter | None) -> bool:
    takes_mapping = parameter is None or any(word in str(parameter.annotation) for word in ("dict[", "Mapping["))
    return isinstance(value, Mapping) and TARGET not in value and not takes_mapping


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(_is_plain(item) for item in value)
    return value is None or type(value) in (bool, int, float, str)


def _check(maker: Callable[..., Any], given: Mapping[str, Any], key: str, required: bool = True) -> None:
    """Refuse keys that the constructor does not take, numbers and switches of the wrong type, and missing keys."""
    parameters = inspect.signature(maker).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    for name, value in given.items():
        if name not in parameters:
            raise InputError(f"there is no key {key}.{name}; {key} has {', '.join(parameters) or 'no keys'}")
        for kind, fitting, wanted in (
            (bool, (bool,), "true or false"),
            (int, (int,), "a whole number"),
            (float, (int, float), "a number"),
        ):
            annotation = parameters[name].annotation
            optional = annotation in (kind | None, f"{kind.__name__} | None") and value is not None
            if (annotation in (kind, kind.__name__) or optional) and (type(value) not in fitting or value != value):
                raise InputError(f"{key}.{name} must be {wanted}, not {value!r}")
    for name, parameter in parameters.items():
        if required and parameter.default is parameter.empty and given.get(name) is None:
            raise InputError(f"{key}.{name} has no default; set it")


def part_classes(maker: Callable[..., Any]) -> dict[str, tuple[type, ...]]:
    """For each argument that takes a part (a module or a dataclass), the classes of part that its annotation names."""
    classes = {}
    for name, parameter in inspect.signature(maker).parameters.items():
        kinds = [kind for kind in _alternatives(parameter) if isinstance(kind, type)]
        if parts := tuple(kind for kind in kinds if issubclass(kind, nn.Module) or dataclasses.is_dataclass(kind)):
            classes[name] = parts
    return classes


def _alternatives(parameter: inspect.Parameter) -> tuple[Any, ...]:
    """The members of a union, or else the annotation alone."""
    is_union = typing.get_origin(parameter.annotation) in (typing.Union, types.UnionType)
    return typing.get_args(parameter.annotation) if is_union else (parameter.annotation,)


def _check_parts(maker: Callable[..., Any], arguments: Mapping[str, Any], key: str) -> None:
    """Refuse a plain value, or a part of ours of another kind, where a part is needed. Other classes may stand in."""
    parameters = inspect.signature(maker).parameters
    for name, parts in part_classes(maker).items():
        value = arguments.get(name)
        taken = tuple(kind for kind in _alternatives(parameters[name]) if type(kind) is type)
        if value is None or isinstance(value, (*parts, *taken)):
            continue
        wanted = " or ".join(part.__name__ for part in parts)
        if _is_plain(value):
            raise InputError(f"{key}.{name} must be a {wanted}, not {value!r}; give its class in {key}.{name}.{TARGET}")
        if any(base.__module__.startswith("mtlm.") for base in type(value).__mro__):
            raise InputError(f"{key}.{name} must be a {wanted}, not a {type(value).__name__}")


def _call(maker: Callable[..., Any], arguments: Mapping[str, Any], key: str) -> Any:
    """The maker's own refusal comes first, as it knows more; then ours of a wrong part; then any other complaint."""
    try:
        made = maker(**arguments)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        _check_parts(maker, arguments, key)
        raise InputError(f"{key}: {error}") from error
    _check_parts(maker, arguments, key)
    return made
