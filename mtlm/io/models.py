"""Saved models: a safetensors file whose metadata holds a format version, the model's kind and its arguments."""

import importlib
import json
import os
import pkgutil
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar, overload

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from mtlm.errors import InputError
from mtlm.io.files import MB, AnyPath, check_file, library_cause, write_bytes
from mtlm.saveable import Saveable
from mtlm.seeding import seeded

FORMAT_VERSION = 2
"""Version 1 had no trainable tables. Each model converts its own; see `mtlm.saveable.upgrades`."""
MAX_BYTES = 2048 * MB
TABLES = Path(__file__).parents[1] / "tables"

Model = TypeVar("Model", bound=Saveable)


def save_model(model: Saveable, path: AnyPath, *, credit: str = "") -> None:
    """Write `model`. `credit` names the corpus that it learned from."""
    if Saveable.kinds.get(getattr(model, "kind", "")) is not type(model):
        raise TypeError(f'{type(model).__name__} needs a name to be saved: class Mine(Saveable, kind="mine")')
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in model.state_dict().items()}
    about = {"version": FORMAT_VERSION, "kind": model.kind, "config": model.config(), "credit": credit}
    # One entry, because safetensors writes several in a random order and the same model should give the same bytes.
    write_bytes(safetensors.torch.save(tensors, {"mtlm": json.dumps(about)}), path)


@overload
def load_model(path: AnyPath) -> Saveable: ...
@overload
def load_model(path: AnyPath, expected: type[Model]) -> Model: ...
def load_model(path: AnyPath, expected: type[Saveable] = Saveable) -> Saveable:
    """Load a saved model onto the CPU, running no code from the file.

    Args:
        path: a file, or the name of a table that ships with the package.
        expected: the class that the model must have.
    """
    shipped = {table.stem: table for table in sorted(TABLES.glob("*.safetensors"))}
    file = shipped.get(path, Path(path)) if isinstance(path, str) else Path(path)
    if not file.exists():
        raise InputError(f"{path}: no such file or shipped table; the tables are {', '.join(shipped)}")

    size = check_file(file, MAX_BYTES)
    kind, config, tensors = _read(file)
    cls = _find_class(kind, path)
    if not issubclass(cls, expected):
        held, needed = _distinct_names(cls, expected)
        raise InputError(f"{path}: holds a {held}, where a {needed} is needed")
    for name, tensor in tensors.items():
        if value := _impossible_value(tensor, cls):
            raise InputError(f"{path}: its tensor {name[:80]!r} holds {value}; did its training diverge?")

    budget = nullcontext() if file.parent == TABLES else _Budget(size, len(tensors))
    try:
        # A constructor may draw its first values, which must not move the caller's generator.
        with seeded(0):
            with budget:
                model = cls(**config)
            model.load_state_dict(tensors)
    except Exception as error:  # The arguments come from the file, so a constructor can fail in any way.
        raise InputError(f"{path}: is not a valid {kind} model ({library_cause(error)})") from error
    return model


def as_model(model: Model | AnyPath, expected: type[Model]) -> Model:
    """A transcriber's part: a module as it is, or the saved model of that name or path with its parameters frozen."""
    return load_model(model, expected).requires_grad_(False) if isinstance(model, str | os.PathLike) else model


def _impossible_value(tensor: Tensor, cls: type[Saveable]) -> str | None:
    """What `tensor` holds that no model of this class can. A table may hold log 0, and a user's class any infinity."""
    if tensor.isnan().any():
        return "NaN"
    if cls.__module__.startswith("mtlm.") and (tensor == torch.inf).any():
        return "inf"
    if cls.__module__.startswith("mtlm.networks.") and tensor.isinf().any():
        return "-inf"
    return None


def _distinct_names(first: type, second: type) -> tuple[str, str]:
    """The names of two classes, with their modules if the names alone are the same."""
    if first.__name__ != second.__name__:
        return first.__name__, second.__name__
    return f"{first.__module__}.{first.__qualname__}", f"{second.__module__}.{second.__qualname__}"


def _read(path: Path) -> tuple[str, dict[str, Any], dict[str, Tensor]]:
    """The saved model's kind, its constructor's arguments and its state_dict."""
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            about = json.loads((file.metadata() or {})["mtlm"])
            version = about["version"]
            if version in range(1, FORMAT_VERSION + 1):
                names = file.keys()
                return str(about["kind"]), dict(about["config"]), {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: is not a model saved by mtlm, or is truncated") from error
    raise InputError(f"{path}: has format version {version!r:.20}, newer than {FORMAT_VERSION}; upgrade mtlm")


def _find_class(kind: str, path: AnyPath) -> type[Saveable]:
    """The class registered as `kind`, importing our own models until it appears."""
    for layer in ("mtlm.language", "mtlm.observation", "mtlm.networks", "mtlm.features"):
        for module in pkgutil.walk_packages(importlib.import_module(layer).__path__, f"{layer}."):
            if kind in Saveable.kinds:
                break
            importlib.import_module(module.name)
    if kind not in Saveable.kinds:
        raise InputError(f"{path}: holds a model of the unknown kind {kind[:40]!r}; import its class first")
    return Saveable.kinds[kind]


class _Budget(TorchFunctionMode):
    """Stops a constructor before it makes tensors out of all proportion to the file that gave its arguments.

    Each call runs first on the meta device, which gives the size of its result and allocates nothing.
    """

    def __init__(self, file_size: int, file_tensors: int) -> None:
        super().__init__()
        # A layer makes each of its weights with `torch.empty`. Millions of small ones would be slow long before large.
        self.weights_left = 500 + 10 * file_tensors
        self.bytes_left = 512 * MB + 32 * file_size

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.bytes_left -= _new_bytes(func, args, kwargs)
        if func is torch.empty:
            self.weights_left -= 1
        if self.bytes_left < 0 or self.weights_left < 0:
            raise InputError("its settings ask for far more than it holds")
        return func(*args, **kwargs)


def _new_bytes(func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> int:
    """The bytes of the tensor that a call would allocate: 0 if it gives a view, an input, or no tensor."""
    try:
        inputs = _on_meta(args)
        with torch.device("meta"):
            options = {name: "meta" if name == "device" else _on_meta(value) for name, value in kwargs.items()}
            result = func(*inputs, **options)
    except Exception:  # Calls that need the values, such as item(), have no dry run.
        return 0
    if not isinstance(result, Tensor) or result._base is not None or any(result is given for given in inputs):
        return 0
    return result.numel() * result.element_size()


def _on_meta(value: Any) -> Any:
    """`value` with each tensor in it, through lists and tuples, on the meta device."""
    if type(value) in (list, tuple):
        return type(value)(map(_on_meta, value))
    return value.to("meta") if isinstance(value, Tensor) else value
