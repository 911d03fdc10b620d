"""What the `data` config group builds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from mtlm.errors import InputError
from mtlm.music import Transcription


@dataclass(frozen=True, eq=False)
class Piece:
    """One item of a corpus: `transcribe(source, **options)` should give `reference`, where there is one."""

    source: Any
    reference: Transcription | None = None
    options: dict[str, Any] = field(default_factory=dict)


class Corpus(ABC):
    """Named pieces that load one at a time, so that a run can be sharded and can pass over a bad file.

    Constructing a corpus reads nothing.
    """

    systems: ClassVar[tuple[str, ...]]
    """The systems that can transcribe these pieces."""
    generated: ClassVar[bool] = False
    """Whether the sources are made by a simulator."""

    def missing(self) -> str | None:
        """What the corpus needs and this machine lacks: by default its `root` or its `library`. None if nothing."""
        paths = (getattr(self, name, None) for name in ("root", "library"))
        return next((str(path) for path in paths if path is not None and not Path(path).exists()), None)

    @abstractmethod
    def names(self) -> list[str]:
        """The pieces' names, in a fixed order."""

    @abstractmethod
    def load(self, name: str) -> Piece:
        """One piece. A generated piece depends on its name and the constructor's arguments alone."""


def find_names(root: str | Path, suffix: str) -> list[str]:
    """The sorted paths of the files under `root` that end in `suffix`, relative to it and without the suffix."""
    root = Path(root)
    if not root.is_dir():
        raise InputError(f"{root}: no such folder; set data.root to the corpus")
    files = (file for file in root.rglob(f"*{suffix}") if file.is_file() and not file.name.startswith("."))
    names = sorted(file.relative_to(root).as_posix().removesuffix(suffix) for file in files)
    if not names:
        raise InputError(f"{root}: holds no {suffix} file; set data.root to the corpus")
    return names
