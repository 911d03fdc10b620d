"""Which folder each job of a sweep takes, so that a sweep can grow or change its order and still resume."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

INDEX = "run.json"

_BOOKKEEPING = (
    *("out", "limit", "only", "device", "batch_size", "memory_gb", "deterministic"),
    *("train.cache", "train.tensorboard"),
)
"""The keys that say which pieces are run and how, but not what is measured."""


def settings_among(overrides: Iterable[str], without: Sequence[str] = ()) -> list[str]:
    """The overrides that say what is measured, less those of the keys in `without`."""
    return _except(overrides, (*_BOOKKEEPING, *without))


def job_folder(out: str, number: int, overrides: Iterable[str]) -> str:
    """The name, under `out`, of the folder that already holds this job; or else a free one, by choice its number.

    No two jobs of a sweep can pick one free name, so they need no lock.
    """
    own = _except(overrides, ["out"])
    settings = set(settings_among(own))
    number_name = str(number)

    # The overrides of each job that the sweep's folder holds already.
    jobs = {}
    for index in sorted(Path(str(out)).glob(f"*/{INDEX}")):
        if (theirs := _overrides_in(index)) is not None:
            jobs[index.parent.name] = theirs
    identical = [name for name, theirs in jobs.items() if set(theirs) == set(own)]
    same_settings = [name for name, theirs in jobs.items() if set(settings_among(theirs)) == settings]

    if identical:
        return number_name if number_name in identical else identical[0]
    if number_name in same_settings or number_name not in jobs:
        return number_name
    if same_settings:
        return same_settings[0]
    digest = hashlib.sha256(json.dumps(sorted(own)).encode()).hexdigest()
    return f"{number}-{digest[:8]}"


def _except(overrides: Iterable[str], keys: Sequence[str]) -> list[str]:
    return [item for override in overrides if (item := override.lstrip("+")).partition("=")[0] not in keys]


def _overrides_in(index: Path) -> list[str] | None:
    """None for a damaged index, which the job that opens it reports."""
    try:
        return _except(json.loads(index.read_text(encoding="utf-8"))["overrides"], ["out"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
