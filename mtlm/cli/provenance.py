"""What a piece's figures were made from, so that a resumed run can tell whether they still hold."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mtlm import __version__
from mtlm.datasets import Piece
from mtlm.saveable import Saveable

_CAUSES = {
    "mtlm": "another version of mtlm",
    "torch": "another version of torch",
    "device": "another device",
    "model": "another model",
    "input": "other input",
}


class Provenance:
    """The facts about one model on one device."""

    def __init__(self, model: nn.Module, device: torch.device) -> None:
        self._digests = Digests()
        settings = [part.config() for part in model.modules() if isinstance(part, Saveable)]
        self._shared = {
            "mtlm": __version__,
            "torch": str(torch.__version__),
            "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
            "model": self._digests.of([settings, model.state_dict()]),
        }

    def of(self, piece: Piece) -> dict[str, str]:
        """The versions, the device, and digests of the model and of the piece's source, options and reference."""
        given = {
            name: Path(value) if isinstance(value, str) and os.path.exists(value) else value
            for name, value in {"": piece.source, **piece.options}.items()
        }
        return {**self._shared, "input": self._digests.of([given, piece.reference])}


class Digests:
    """Digests of tensors, files and plain values. Files are read once, though many pieces share a library."""

    def __init__(self) -> None:
        self._files: dict[Path, bytes] = {}

    def of(self, value: Any) -> str:
        digest = hashlib.sha256()
        for part in self._parts(value):
            digest.update(len(part).to_bytes(8) + part)
        return digest.hexdigest()

    def _parts(self, value: Any) -> Iterator[bytes]:
        """The content of `value`. A file counts by its bytes and not by where it lies."""
        if isinstance(value, Tensor):
            yield f"{value.dtype}{list(value.shape)}".encode()
            yield value.detach().cpu().to_dense().flatten().clone().view(torch.uint8).numpy().tobytes()
        elif isinstance(value, np.ndarray):
            yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
        elif isinstance(value, os.PathLike):
            yield from self._contents(Path(value))
        elif isinstance(value, Mapping):
            for key in sorted(value, key=str):
                yield from (str(key).encode(), *self._parts(value[key]))
        elif isinstance(value, list | tuple):
            yield b"%d items" % len(value)
            for item in value:
                yield from self._parts(item)
        elif dataclasses.is_dataclass(value):
            yield from self._parts([getattr(value, field.name) for field in dataclasses.fields(value)])
        else:
            yield json.dumps(value, default=lambda other: type(other).__name__).encode()

    def _contents(self, path: Path) -> Iterator[bytes]:
        folder = path.is_dir()
        for file in sorted(path.rglob("*")) if folder else [path]:
            if file.is_file():
                if file not in self._files:
                    with file.open("rb") as stream:
                        self._files[file] = hashlib.file_digest(stream, "sha256").digest()
                yield self._files[file] + os.fsencode(file.relative_to(path).as_posix() if folder else "")


def change_between(old: Mapping[str, str], new: Mapping[str, str]) -> str | None:
    """What the `old` figures were made with that the `new` would not be, in words; None if nothing."""
    return next((cause for key, cause in _CAUSES.items() if old.get(key) != new[key]), None)
