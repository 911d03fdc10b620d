"""A folder of training examples, each made once and shared by resumed runs, a sweep's jobs and `torchrun`'s processes.

Examples come in groups, such as the blocks of one recording. A group is a folder that is named by its *key*, a digest
of all that it was made from, so a change of the data or of the features never finds an old group.
"""

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from filelock import FileLock
from tqdm import tqdm

from mtlm.training import processes


def cached(folder: Path, key: str, make: Callable[[], Iterable[bytes]]) -> list[Path]:
    """The files of the group `key`. Unless it is there, `make` gives their contents, and it appears whole."""
    group = folder / key
    if not group.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".locks" / key):
            if not group.exists():  # Another job may have made it while this one waited.
                _write(group, make())
    return sorted(group.glob("*.safetensors"))


def generated(
    folder: Path, key: str, count: int, make: Callable[[int], Iterable[bytes]], progress: bool = False
) -> list[Path]:
    """The files of `count` groups, where `make(number)` simulates one. The processes share the work."""

    def group(number: int) -> list[Path]:
        return cached(folder, f"{key}-{number}", lambda: make(number))

    own = range(processes.rank(), count, processes.count())
    for number in tqdm(own, "recording", disable=not progress, mininterval=1):
        group(number)
    return [file for number in range(count) for file in group(number)]


def _write(group: Path, contents: Iterable[bytes]) -> None:
    with tempfile.TemporaryDirectory(dir=group.parent, prefix=".") as temporary:
        unfinished = Path(temporary, group.name)
        unfinished.mkdir()
        for number, content in enumerate(contents):
            (unfinished / f"{number:05}.safetensors").write_bytes(content)
        unfinished.rename(group)
