"""One condition on one data set: its pieces loaded, transcribed in batches, measured and recorded."""

import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from tqdm import tqdm

from mtlm.cli.messages import one_line
from mtlm.cli.provenance import Provenance, change_between
from mtlm.cli.records import RunFolder
from mtlm.cli.tasks import Task, Trial
from mtlm.cli.tasks.base import TranscribedPiece
from mtlm.datasets import Corpus, Piece
from mtlm.errors import InputError
from mtlm.metrics import Pooled
from mtlm.seeding import seeded
from mtlm.systems.batching import transcribe_in_batches


@dataclass(frozen=True)
class Condition:
    """One experimental condition on one data set, built and ready to run."""

    data: str
    """The preset's name for the data set; empty if it has only one."""
    name: str
    """The preset's name for the condition; empty likewise."""
    config: dict[str, Any]
    """With every default written out."""
    model: Any
    inference: Any
    corpus: Corpus
    task: Task
    names: list[str]
    """The pieces of `corpus` to measure."""
    train: Callable[[Path, Path, int, torch.device], Task] | None = None
    """Trains `model` first, given its folder, the folder for features, the seed and the device. Gives the task."""


class _Pending(NamedTuple):
    """A piece that has no figures yet, or only outdated ones."""

    name: str
    piece: Piece
    made_from: dict[str, str]
    """Its `Provenance`."""


class ConditionRun:
    """Brings a condition's part of a run's folder up to date. If one piece fails, the others still run."""

    def __init__(self, condition: Condition, folder: RunFolder, seed: int, device: torch.device) -> None:
        self.condition = condition
        self.folder = folder
        self.seed = seed
        self.device = device
        self.key = (condition.data, condition.name)
        self.label = " / ".join(filter(None, self.key))
        self.provenance = Provenance(condition.model, device)
        self.notices: Counter[str] = Counter()  # The number of pieces that each notice is about.
        self.failures = 0

    def run(self, names: Sequence[str], batch_size: int | None, memory_gb: float | None) -> int:
        """Measure those of `names` that need it, and return how many failed."""
        condition = self.condition
        finished = self.folder.finished(*self.key)
        for name in sorted(finished.keys() - set(condition.names)):
            self.folder.retire(*self.key, name, "is no longer in the data set")

        # Figures outside this job's share enter its tables too, so they are checked as well.
        wanted = {*names, *finished}
        names = [name for name in condition.names if name in wanted]

        condition.model.to(self.device)
        with tqdm(desc=self.label, total=len(names), disable=None, leave=False) as self.bar:
            pending = self._pending(names, finished)
            if condition.task.batches(condition.model):
                self._measure_in_batches(pending, batch_size, memory_gb)
            else:
                for item in pending:
                    self._measure(item, 0.0)
        condition.model.cpu()

        for notice, count in self.notices.items():
            pieces = "1 piece" if count == 1 else f"{count} pieces"
            subject = f"{self.label}: {pieces}" if self.label else pieces
            print(f"mtlm: {subject} {notice}", file=sys.stderr)
        return self.failures

    def _pending(self, names: Iterable[str], finished: dict[str, dict[str, str] | None]) -> Iterator[_Pending]:
        """Load the pieces one at a time, and pass on those that must be measured."""
        for name in names:
            try:
                with seeded(self.seed, self.device):
                    piece = self.condition.corpus.load(name)
                made_from = self.provenance.of(piece)
            except Exception as error:
                if name in finished:
                    self.folder.retire(*self.key, name, "cannot be loaded any more")
                self._fail(name, error)
                continue

            if name in finished and self._is_current(name, finished[name], made_from):
                self.bar.update()
            else:
                yield _Pending(name, piece, made_from)

    def _is_current(self, name: str, old: dict[str, str] | None, new: dict[str, str]) -> bool:
        """Whether figures of the provenance `old` stand for `new`. If not, they are taken out of the tables."""
        if old is None:
            self.folder.adopt(*self.key, name, new)
            self.notices["kept unchecked, as the release that wrote this folder recorded no digests"] += 1
        elif change := change_between(old, new):
            self.folder.retire(*self.key, name, f"was measured with {change}")
            self.notices[f"measured again, as the folder's figures came from {change}"] += 1
            return False
        return True

    def _measure_in_batches(self, pending: Iterable[_Pending], batch_size: int | None, memory_gb: float | None) -> None:
        """Transcribe the pieces in batches, and hand each to the task with its estimate."""
        in_flight: dict[int, _Pending] = {}

        def sources() -> Iterator[tuple[Any, dict[str, Any]]]:
            for index, item in enumerate(pending):
                in_flight[index] = item
                yield item.piece.source, item.piece.options

        batches = transcribe_in_batches(
            self.condition.model,
            sources(),
            self.condition.inference,
            seed=self.seed,
            batch_size=batch_size,
            memory_gb=memory_gb,
        )
        start = time.perf_counter()
        for batch in batches:
            seconds_each = (time.perf_counter() - start) / len(batch)
            for index, outcome in batch:
                item = in_flight.pop(index)
                if isinstance(outcome, Exception):
                    self._fail(item.name, outcome)
                    continue
                piece = TranscribedPiece(item.piece.source, item.piece.reference, item.piece.options, estimate=outcome)
                self._measure(item._replace(piece=piece), seconds_each)
            start = time.perf_counter()

    def _measure(self, item: _Pending, seconds: float) -> None:
        """Evaluate and record one piece, on which `seconds` have been spent already."""
        condition = self.condition
        start = time.perf_counter()
        try:
            with seeded(self.seed, self.device):
                stem = self.folder.stem(*self.key, item.name)
                figures = condition.task.evaluate(condition.model, condition.inference, item.piece, self.seed, stem)
        except Exception as error:
            self._fail(item.name, error)
            return

        seconds += time.perf_counter() - start
        scores = {key: value if isinstance(value, Pooled) else Pooled(value) for key, value in figures.items()}
        self.folder.record(Trial(*self.key, item.name, scores), seconds, item.made_from)
        self.bar.update()

    def _fail(self, name: str, error: Exception) -> None:
        """Report and record a failure. One that is not due to bad input keeps its traceback."""
        if isinstance(error, InputError | OSError):
            cause = one_line(error)
            trace = ""
        else:
            cause = one_line(f"{type(error).__name__}: {error}")
            trace = "".join(traceback.format_exception(error))
        tqdm.write(f"mtlm: skipped {name}: {cause}", sys.stderr)
        self.folder.record_failure(*self.key, name, cause, trace)
        self.failures += 1
        self.bar.update()
