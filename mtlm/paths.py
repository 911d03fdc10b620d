"""The check that keeps outputs off inputs and off each other."""

from collections.abc import Iterable
from pathlib import Path

from mtlm.errors import InputError

__all__: list[str] = []


def refuse_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise if two outputs are one file, or if an output is an input or a file in an input folder, by any link."""
    files = (file for path in inputs for file in (path.rglob("*") if path.is_dir() else [path]))
    taken = {_identity(file) for file in files if file.is_file()}
    planned = set()
    for output in outputs:
        if output.is_file() and _identity(output) in taken:
            raise InputError(f"{output}: is an input, and is not written over; choose another name for the output")
        if output.resolve() in planned:
            raise InputError(f"{output}: two outputs would have this name; rename an input or choose other outputs")
        planned.add(output.resolve())


def _identity(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_dev, status.st_ino
