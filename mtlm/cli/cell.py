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
class Cell:
    """One condition on one data set, built and ready to run."""

    data: str
    condition: str
    config: dict[str, Any]
    model: Any
    inference: Any
    corpus: Corpus
    task: Task
    names: list[str]
    train: Callable[[Path, int, torch.device], None] | None = None
    """Trains `model` first, given its folder, the seed and the device."""


class _Due(NamedTuple):
    """A piece that has no figures that still hold."""

    name: str
    piece: Piece
    made_from: dict[str, str]


class CellRun:
    """Brings a cell's part of a run's folder up to date. Whatever goes wrong with one piece, the others still run."""

    def __init__(self, cell: Cell, folder: RunFolder, seed: int, device: torch.device) -> None:
        self.cell, self.folder, self.seed, self.device = cell, folder, seed, device
        self.place = (cell.data, cell.condition)
        self.label = " / ".join(filter(None, self.place))
        self.provenance = Provenance(cell.model, device)
        self.notices: Counter[str] = Counter()
        self.failures = 0

    def run(self, names: Sequence[str], batch_size: int | None, memory_gb: float | None) -> int:
        """Measure those of `names` that need it, and return how many failed."""
        cell, finished = self.cell, self.folder.finished(*self.place)
        for name in sorted(finished.keys() - set(cell.names)):
            self.folder.retire(*self.place, name, "is no longer in the data set")
        # Figures outside this job's share enter its tables too, so they are checked as well.
        wanted = {*names, *finished}
        names = [name for name in cell.names if name in wanted]
        cell.model.to(self.device)
        with tqdm(desc=self.label, total=len(names), disable=None, leave=False) as self.bar:
            due = self._due(names, finished)
            if cell.task.batches(cell.model):
                self._in_batches(due, batch_size, memory_gb)
            else:
                for item in due:
                    self._measure(item, 0.0)
        cell.model.cpu()
        for notice, count in self.notices.items():
            subject = ": ".join(filter(None, (self.label, f"{count} piece{'s' * (count > 1)}")))
            print(f"mtlm: {subject} {notice}", file=sys.stderr)
        return self.failures

    def _due(self, names: Iterable[str], finished: dict[str, dict[str, str] | None]) -> Iterator[_Due]:
        for name in names:
            try:
                with seeded(self.seed, self.device):
                    piece = self.cell.corpus.load(name)
                made_from = self.provenance.of(piece)
            except Exception as error:
                if name in finished:
                    self.folder.retire(*self.place, name, "cannot be loaded any more")
                self._fail(name, error)
                continue
            if name in finished and self._still_holds(name, finished[name], made_from):
                self.bar.update()
            else:
                yield _Due(name, piece, made_from)

    def _still_holds(self, name: str, old: dict[str, str] | None, new: dict[str, str]) -> bool:
        if old is None:
            self.folder.adopt(*self.place, name, new)
            self.notices["kept unchecked, as the release that wrote this folder recorded no digests"] += 1
        elif change := change_between(old, new):
            self.folder.retire(*self.place, name, f"was measured with {change}")
            self.notices[f"measured again, as the folder's figures came from {change}"] += 1
            return False
        return True

    def _in_batches(self, due: Iterable[_Due], batch_size: int | None, memory_gb: float | None) -> None:
        waiting: dict[int, _Due] = {}

        def pieces() -> Iterator[tuple[Any, dict[str, Any]]]:
            for place, item in enumerate(due):
                waiting[place] = item
                yield item.piece.source, item.piece.options

        start = time.perf_counter()
        for batch in transcribe_in_batches(
            self.cell.model, pieces(), self.cell.inference, seed=self.seed, batch_size=batch_size, memory_gb=memory_gb
        ):
            share = (time.perf_counter() - start) / len(batch)
            for place, outcome in batch:
                item = waiting.pop(place)
                if isinstance(outcome, Exception):
                    self._fail(item.name, outcome)
                else:
                    given = item.piece.source, item.piece.reference, item.piece.options
                    self._measure(item._replace(piece=TranscribedPiece(*given, estimate=outcome)), share)
            start = time.perf_counter()

    def _measure(self, item: _Due, seconds: float) -> None:
        cell, start = self.cell, time.perf_counter()
        try:
            with seeded(self.seed, self.device):
                stem = self.folder.stem(*self.place, item.name)
                figures = cell.task.evaluate(cell.model, cell.inference, item.piece, self.seed, stem)
        except Exception as error:
            self._fail(item.name, error)
            return
        scores = {key: value if isinstance(value, Pooled) else Pooled(value) for key, value in figures.items()}
        self.folder.record(Trial(*self.place, item.name, scores), seconds + time.perf_counter() - start, item.made_from)
        self.bar.update()

    def _fail(self, name: str, error: Exception) -> None:
        expected = isinstance(error, InputError | OSError)
        cause = one_line(error) if expected else one_line(f"{type(error).__name__}: {error}")
        tqdm.write(f"mtlm: skipped {name}: {cause}", sys.stderr)
        trace = "" if expected else "".join(traceback.format_exception(error))
        self.folder.record_failure(*self.place, name, cause, trace)
        self.failures += 1
        self.bar.update()
