"""A run's folder: what is written there, and how it is read back.

Each piece's figures are written whole as soon as they exist, which is what lets a killed run resume.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from mtlm import __version__
from mtlm.cli.sweeps import INDEX
from mtlm.cli.tasks import Trial
from mtlm.errors import InputError
from mtlm.io import write_table
from mtlm.io.files import write_bytes
from mtlm.metrics import Pooled

FORMAT_VERSION = 2
"""Version 1 did not record what each piece's figures were made from."""
CHECKPOINT = "checkpoint.safetensors"
CACHE = "cache"
"""The folder of a run's or a sweep's training examples."""
_LOCKS = ".locks"
_RECORD = ".metrics.json"

_TABLE_SIZES = ("model.observation.width", "model.observation.depth")
"""A release may ship a table of another size. That is no setting, and the digests of its tensors notice it."""
_NEW_DEFAULTS: dict[tuple[str, float, float], tuple[str, ...]] = {
    ("sweeps", 30, 15): ("0.1.", "0.2."),  # singing
    ("sweeps", 4, 2): ("0.1.", "0.2."),  # voice
    ("chains", 24, 8): ("0.1.", "0.2."),
    ("share", 0.25, 0.4): ("0.4.",),  # singing's neural prior
}
"""A key with its old and new default, and the releases that had the old. The same command still resumes their runs."""

_Config = tuple[str, str, dict[str, Any]]
"""A data set's name, a condition's name, and their resolved config."""


class RunFolder:
    """The folder of one job. `docs/experiments.md` lists its files."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def lock(self, name: str) -> FileLock:
        """A lock in this folder. The operating system frees it when its process ends, however that happens."""
        (self.path / _LOCKS).mkdir(parents=True, exist_ok=True)
        return FileLock(self.path / _LOCKS / name)

    @contextmanager
    def claimed(
        self, overrides: Sequence[str], seed: int, configs: Sequence[_Config], shard: int, shards: int
    ) -> Iterator[None]:
        """`start` a run, and keep others out during the block, but for other shards with the same settings."""
        own = f"shard-{shard}-of-{shards}"
        with self.lock("tables"):
            running = [file.name for file in (self.path / _LOCKS).glob("shard-*") if self._is_locked(file.name)]
            if own in running or not all(name.endswith(f"-of-{shards}") for name in running):
                raise InputError(f"{self.path}: is in use by another run; choose another folder in out=")
            self.start(overrides, seed, configs, shared=bool(running))
            claim = self.lock(own).acquire()
        with claim:
            yield

    def _is_locked(self, name: str) -> bool:
        try:
            with self.lock(name).acquire(blocking=False):
                return False
        except Timeout:
            return True

    def start(self, overrides: Sequence[str], seed: int, configs: Sequence[_Config], shared: bool = False) -> None:
        """Write the index and the configs. Refuse to mix with other settings' results, or with a `shared` run's."""
        before = self.index() if (self.path / INDEX).exists() else {}
        for data, condition, config in configs:
            if shared or self._holds_results(data, condition):
                self._refuse_other_settings(data, condition, config, str(before.get("mtlm")))

        cells = before.get("cells", [])
        for data, condition, config in configs:
            text = yaml.safe_dump(config, sort_keys=False)
            write_bytes(text.encode(), self.of_condition(data, condition) / "config.yaml")
            if [data, condition] not in cells:
                cells.append([data, condition])
        index = {"mtlm": __version__, "seed": seed, "overrides": list(overrides), "cells": cells}
        _write_json(self.path / INDEX, index)

    def _holds_results(self, data: str, condition: str) -> bool:
        """Whether a condition has figures or a training's checkpoint."""
        measured = any("scores" in record for record in self._records([(data, condition)]))
        return measured or (self.of_condition(data, condition) / CHECKPOINT).exists()

    def _refuse_other_settings(self, data: str, condition: str, config: dict[str, Any], release: str) -> None:
        """Raise if the condition's folder has another config."""
        file = self.of_condition(data, condition) / "config.yaml"
        if not file.exists():
            return
        old = yaml.safe_load(file.read_text(encoding="utf-8"))
        new = yaml.safe_load(yaml.safe_dump(config))  # As it would read back: tuples become lists.
        if changed := _first_change(old, new, release=release):
            raise InputError(f"{self.path}: holds a run with another {changed}; choose another folder in out=")

    def index(self) -> dict[str, Any]:
        """The run's seed, its overrides, and its `cells` as [data set, condition]."""
        return _read_json(self.path / INDEX)

    def stem(self, data: str, condition: str, piece: str) -> Path:
        """The start of the names of a piece's files. Its folder is made."""
        folder = self.of_condition(data, condition) / "pieces"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / _file_name(piece)

    def finished(self, data: str, condition: str) -> dict[str, dict[str, str] | None]:
        """The pieces that have figures, and what those were made from, if known. One that failed is tried again."""
        return {r["piece"]: r.get("made_from") for r in self._records([(data, condition)]) if "scores" in r}

    def record(self, trial: Trial, seconds: float, made_from: dict[str, str]) -> None:
        scores = {key: [float(s.value), float(s.weight), s.geometric] for key, s in trial.scores.items()}
        self._record(trial.data, trial.condition, trial.piece, scores=scores, seconds=seconds, made_from=made_from)

    def adopt(self, data: str, condition: str, piece: str, made_from: dict[str, str]) -> None:
        """Take figures of format 1 as made from these things, so that a later change is noticed."""
        file = self._file(data, condition, piece)
        _write_json(file, {**_read_json(file), "made_from": made_from, "assumed": True})

    def retire(self, data: str, condition: str, piece: str, cause: str) -> None:
        """Take a piece's figures out of the tables. They stay in its file, under `earlier`."""
        file = self._file(data, condition, piece)
        old = _read_json(file)
        earlier = [*old.pop("earlier", []), old]
        self._record(data, condition, piece, error=cause, earlier=earlier)

    def record_failure(self, data: str, condition: str, piece: str, error: str, trace: str) -> None:
        self._record(data, condition, piece, error=error, traceback=trace)

    def trials(self) -> list[Trial]:
        """Every finished trial, in the order of the conditions."""
        return [
            Trial(r["data"], r["condition"], r["piece"], {key: Pooled(*s) for key, s in r["scores"].items()})
            for r in self._records()
            if "scores" in r
        ]

    def failures(self) -> list[str]:
        """A line for each piece that could not be measured."""
        failed = (record for record in self._records() if "error" in record)
        return [": ".join(filter(None, (r["data"], r["condition"], r["piece"], r["error"]))) for r in failed]

    def write_metrics(self) -> None:
        """Write `metrics.csv`: one row for each piece and condition."""
        records = list(self._records())
        keys = list(dict.fromkeys(key for record in records for key in record.get("scores", ())))
        rows = (
            [
                *(record[label] for label in ("data", "condition", "piece")),
                *(record.get("scores", {}).get(key, [""])[0] for key in keys),
                record.get("seconds", ""),
                record.get("error", ""),
            ]
            for record in records
        )
        write_table(["data", "condition", "piece", *keys, "seconds", "error"], rows, self.path / "metrics.csv")

    def of_condition(self, data: str, condition: str) -> Path:
        """The folder of one condition on one data set."""
        return self.path.joinpath(*(_file_name(label) for label in (data, condition) if label))

    def _file(self, data: str, condition: str, piece: str) -> Path:
        return Path(f"{self.stem(data, condition, piece)}{_RECORD}")

    def _record(self, data: str, condition: str, piece: str, **facts: Any) -> None:
        file = self._file(data, condition, piece)
        kept = {key: value for key, value in _read_json(file).items() if key == "earlier"} if file.exists() else {}
        _write_json(file, {"data": data, "condition": condition, "piece": piece, **kept, **facts})

    def _records(self, cells: Iterable[Sequence[str]] | None = None) -> Iterator[dict[str, Any]]:
        for data, condition in self.index()["cells"] if cells is None else cells:
            files = (self.of_condition(data, condition) / "pieces").glob(f"[!.]*{_RECORD}")
            yield from sorted(map(_read_json, files), key=lambda record: record["piece"])


def _file_name(label: str) -> str:
    """A name that every file system takes; a digest keeps two labels apart where characters had to go."""
    name = re.sub(r"[^\w .,()+-]|^[. ]|[. ]$", "_", label)[:80]
    return name if name == label else f"{name}-{hashlib.sha256(label.encode(errors='replace')).hexdigest()[:8]}"


def _first_change(old: Any, new: Any, key: str = "", release: str = "0.1.0") -> str | None:
    """The first key whose value differs. Keys added since do not count, nor defaults changed since its `release`."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        if key.endswith("_target_") and all(str(name).startswith("mtlm.") for name in (old, new)):
            old, new = (name.rpartition(".")[2] for name in (old, new))  # a class may move between releases
        are_numbers = isinstance(old, int | float) and isinstance(new, int | float)
        moved = are_numbers and release.startswith(_NEW_DEFAULTS.get((key.rpartition(".")[2], old, new), ()))
        return None if old == new or moved or key in _TABLE_SIZES else key
    changes = (_first_change(value, new.get(name), f"{key}.{name}".lstrip("."), release) for name, value in old.items())
    return next(filter(None, changes), None)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_bytes(json.dumps({**content, "format_version": FORMAT_VERSION}, indent=1).encode(), path)


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        newer = content["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged, or was not written by mtlm run; remove it to go on") from None
    if newer:
        raise InputError(f"{path}: has format version {content['format_version']}; upgrade mtlm to read it")
    return content
