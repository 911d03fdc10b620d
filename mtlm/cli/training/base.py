"""What all trainings share: their keys, the split of the data, and the way from pieces to a trained model.

    pieces --_read--> items --_learner--> a model, its objective and its checks --the loop--> the trained model

An *item* is whatever a training learns from, such as a passage of a melody or a file of features.
"""

import dataclasses
import importlib.util
import json
import math
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from tqdm import tqdm

from mtlm.cli.messages import one_line
from mtlm.cli.provenance import Digests
from mtlm.cli.records import CACHE, CHECKPOINT
from mtlm.cli.tasks import Task
from mtlm.datasets import Corpus, Piece
from mtlm.errors import InputError
from mtlm.io import MIDI_SUFFIXES, SCORE_SUFFIXES, load_model, save_model
from mtlm.metrics import Pooled
from mtlm.saveable import Saveable
from mtlm.seeding import seeded
from mtlm.systems import Method
from mtlm.training import processes
from mtlm.training.curves import Curves
from mtlm.training.loop import Objective, Schedule, evaluating

_BOOKKEEPING = ("cache", "tensorboard")
"""The keys that do not change what is learned."""
_SEEN_IN_THE_DATA = ("folds", "fold", "validation", "work")
"""The keys that a checkpoint knows by the pieces that they choose."""
_VALIDATION_BATCHES = 8

Pieces = tuple[Corpus, Sequence[str]]
"""A corpus, and the names of some of its pieces."""
Check = Callable[[], Mapping[str, Pooled]]
"""Gives the model's present figures, among them `loss`, on some fixed data."""


@dataclass(frozen=True)
class Workspace:
    """Where one training runs.

    Attributes:
        cache: the folder of its examples.
        checkpoint: the file of its state.
        curves: the folder of its curves.
        transcriber: the model that the trained part is for, if there is one.
        required: the names of the pieces that may not be passed over.
    """

    seed: int
    device: torch.device
    cache: Path
    checkpoint: Path | None = None
    curves: Path | None = None
    transcriber: Any = None
    required: Collection[str] = ()
    progress: bool = False
    digests: Digests = field(default_factory=Digests)


class Learner(NamedTuple):
    """A model that is ready for the loop."""

    model: Saveable
    objective: Objective
    check: Callable[[Sequence[Any], int], Check]
    """From held-out items and a number of batches."""
    initialise: Callable[[], object] | None = None
    """Fits what needs no gradient, such as counts. It is left out under `start` and on resuming."""


@dataclass(frozen=True)
class Training(ABC):
    """Trains one part of `model`. Pieces that are held out give the validation loss, and then the run's figures.

    Args:
        steps: the gradient steps.
        rate: the peak learning rate.
        folds: one piece in so many is held out ...
        fold: ... from this place on.
        validation: keys that turn `data` into another corpus to hold out, such as `{split: validation}`. Then all of
            `data` is learned.
        every: the steps from one validation and checkpoint to the next.
        work: a regular expression. Pieces in whose names it finds the same text are held out together.
        patience: stop after so many validations that are no better than the best, and keep the best weights.
        accumulate: the batches in a step; by default one for each process of `torchrun`.
        start: a saved model, or a shipped one's name, to go on from.
        cache: the folder of the features; by default one in `out`, which a sweep's jobs share.
        tensorboard: also write the curves for TensorBoard.
    """

    steps: int = 300
    rate: float = 0.002
    folds: int = 10
    fold: int = 0
    validation: dict[str, Any] | None = None
    every: int = 100
    _: KW_ONLY
    work: str | None = None
    patience: int | None = None
    accumulate: int | None = None
    start: str | None = None
    cache: str | None = None
    tensorboard: bool = False

    systems: ClassVar[tuple[str, ...]] = ("score", "melody", "rhythm", "singing", "voice")
    """The systems whose corpora it learns from. By default, those that may hold written music."""
    suffixes: ClassVar[tuple[str, ...]] = (*SCORE_SUFFIXES, *MIDI_SUFFIXES)
    """Those of the score files that it reads."""
    _part: ClassVar[str]
    """The attribute of a transcriber that holds the trained model ..."""
    _kind: ClassVar[type[Saveable]]
    """... and that model's class."""
    _file: ClassVar[str] = "model.safetensors"
    _rate_shares: ClassVar[tuple[float, ...]] = (1.0,)
    """Each optimiser's share of `rate`."""
    _path_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that name files, which count by their content."""

    def __post_init__(self) -> None:
        self._check_least(steps=0, folds=2, fold=0, every=1, patience=1, accumulate=1)
        if self.fold >= self.folds:
            raise InputError(f"train.fold counts from 0 and must be under train.folds={self.folds}, not {self.fold}")
        if not 0 < self.rate < math.inf:
            raise InputError(f"train.rate must be above 0, not {self.rate}")
        if not isinstance(self.validation, dict | None):
            raise InputError("train.validation holds keys of data, as in train.validation.split=validation")
        try:
            re.compile(self.work or "")
        except re.error as error:
            raise InputError(f"train.work is no regular expression: {error}") from error
        if self.tensorboard and importlib.util.find_spec("tensorboard") is None:
            raise InputError("train.tensorboard needs TensorBoard: pip install 'mtlm[tensorboard]'")
        for path in self.files():
            if not path.exists():
                raise InputError(f"{path}: no such sound font, recording or folder")

    def _check_least(self, **least: int) -> None:
        for name, limit in least.items():
            if (value := getattr(self, name)) is not None and value < limit:
                raise InputError(f"train.{name} must be at least {limit}, not {value}")

    def files(self) -> list[Path]:
        """The files and folders that its keys name, such as sound fonts."""
        return [path for key in self._path_keys for path in self._paths(key)]

    def _paths(self, key: str) -> list[Path]:
        """The value of a key that names one file or several."""
        value = getattr(self, key)
        return [Path(path) for path in ([value] if isinstance(value, str) else value)]

    # What a subclass gives.

    @abstractmethod
    def _read(self, piece: Piece, workspace: Workspace) -> Sequence[Any]:
        """The items of one piece."""

    @abstractmethod
    def _learner(self, items: Sequence[Any], start: Any, workspace: Workspace) -> Learner:
        """The learner of `items`, with the model `start` or else a new one, on the workspace's device."""

    def _wanted(self) -> str:
        """What a piece must hold to give an item, for messages."""
        return "notes"

    def _digest(self, piece: Piece, items: Sequence[Any], workspace: Workspace) -> str:
        """Of all that a piece's `items` were made from: by default its source, and what is read in its reference."""
        labels = piece.reference
        if labels is None:
            return workspace.digests.of([piece.source])
        lag_s = labels.diagnostics.get("lag_s", 0.0)
        facts = [labels.notes.columns(), labels.meter, labels.meter_changes, labels.chords, labels.pedal, lag_s]
        return workspace.digests.of([piece.source, facts])

    def _first_model(self, workspace: Workspace) -> Saveable | None:
        """The model to go on from."""
        return None if self.start is None else load_model(self.start, self._kind)

    # The runner's calls.

    def prepare(self, model: Any) -> None:
        """Refuse a `model` that lacks the part to be trained, and give it the one that the training starts from."""
        self._owner(model)
        if self.start is not None:
            self._install(model, load_model(self.start, self._kind).requires_grad_(False))

    def split(self, model: Any, names: Sequence[str]) -> tuple[list[str], list[str]]:
        """The pieces to learn from, and those to hold out."""
        self._owner(model)
        if self.validation:
            return list(names), []
        works = {name: self._work_of(name) for name in names}
        distinct = list(dict.fromkeys(works.values()))
        chosen = set(distinct[self.fold :: self.folds])
        if not 0 < len(chosen) < len(distinct):
            counted = f"{len(distinct)} {'works' if self.work else 'pieces'}"
            raise InputError(f"train.fold={self.fold} of {counted} leaves none to learn from or to hold out")
        return [name for name in names if works[name] not in chosen], [name for name in works if works[name] in chosen]

    def transcribes(self, system: str | None, corpus: Corpus) -> bool:
        """Whether the held-out pieces are measured by the run's task. If not, the task that `run` gives has to."""
        return system is None or system in corpus.systems

    def run(
        self, model: Any, taught: Pieces, held_out: Pieces, folder: Path, seed: int, device: torch.device
    ) -> Task | None:
        """Train, or go on from the checkpoint in `folder`; save the result there, and put it into `model`.

        Returns:
            The task that measures each piece's loss.
        """
        cache = folder / CACHE if self.cache is None else Path(self.cache)
        workspace = Workspace(seed, device, cache, folder / CHECKPOINT, folder, model, progress=sys.stderr.isatty())
        learner = self.learn(taught, held_out, workspace)
        self._install(model, learner.model)
        if processes.rank() == 0:
            save_model(learner.model, folder / self._file)
        return _HeldOutLoss(learner, lambda piece: self._read_some(piece, workspace))

    def learn(self, taught: Pieces, held_out: Pieces | None, workspace: Workspace) -> Learner:
        """Take a model through the loop."""
        start = self._first_model(workspace)
        items, data = self._items(taught, "to learn from", workspace)
        held_out_items, held_out_data = self._items(held_out, "to hold out", workspace) if held_out else ([], "")
        made_from = {"data": data, "held-out data": held_out_data, **self._settings(start, workspace)}

        resumed = workspace.checkpoint is not None and workspace.checkpoint.exists()
        with seeded(workspace.seed, workspace.device):
            learner = self._learner(items, None if start is None else start.to(workspace.device), workspace)
            if learner.initialise is not None and start is None and not resumed:
                learner.initialise()
        check = learner.check(held_out_items, _VALIDATION_BATCHES) if held_out_items else None

        schedule = Schedule(
            self.steps,
            tuple(share * self.rate for share in self._rate_shares),
            workspace.checkpoint,
            self.every,
            workspace.progress and self.steps > 0,
            self.accumulate,
            self.patience,
            made_from,
        )
        curves = None
        if workspace.curves is not None and processes.rank() == 0:
            curves = Curves(workspace.curves, resumed, self.tensorboard)
        with nullcontext() if curves is None else closing(curves), seeded(workspace.seed, workspace.device):
            report = None if curves is None else curves.add
            validate = None if check is None else lambda: check()["loss"].value
            learner.objective.fit(learner.model, schedule, report, validate)
        return learner

    def _items(self, pieces: Pieces, purpose: str, workspace: Workspace) -> tuple[list[Any], str]:
        """The items of all `pieces`, and a digest of those that gave any. A bad piece is reported and passed over."""
        corpus, names = pieces
        items: list[Any] = []
        digests = []
        cause = f"none has {self._wanted()}"
        for name in tqdm(names, "reading", unit="piece", disable=not workspace.progress, leave=False):
            try:
                with seeded(workspace.seed):
                    piece = corpus.load(name)
                own = self._read(piece, workspace)
            except InputError as error:
                if name in workspace.required:
                    raise
                cause = one_line(error) if name in str(error) else f"{name}: {one_line(error)}"
                if processes.rank() == 0 and len(names) > 1:
                    tqdm.write(f"mtlm: skipped {cause}", sys.stderr)
                continue
            items += own
            digests += [self._digest(piece, own, workspace)] if own else []
        if not items:
            raise InputError(f"of {names[0]} and the other pieces {purpose}, none can be used; {cause}")
        return items, workspace.digests.of(digests)

    def _read_some(self, piece: Piece, workspace: Workspace) -> Sequence[Any]:
        if items := self._read(piece, workspace):
            return items
        raise InputError(f"it lacks {self._wanted()}")

    def _settings(self, start: Saveable | None, workspace: Workspace) -> dict[str, str]:
        """All but the data that decides the result, as text. The checkpoint itself knows `steps`."""
        left_out = (*_BOOKKEEPING, *_SEEN_IN_THE_DATA, "steps", "start")
        values = {one.name: getattr(self, one.name) for one in dataclasses.fields(self) if one.name not in left_out}
        values |= {key: workspace.digests.of(self._paths(key)) for key in self._path_keys}
        values |= {key: [one.kind, one.config()] for key, one in values.items() if isinstance(one, Saveable)}
        values["accumulate"] = self.accumulate or processes.count()
        values["start"] = None if start is None else workspace.digests.of(start.state_dict())
        return {"seed": str(workspace.seed)} | {f"train.{key}": json.dumps(value) for key, value in values.items()}

    def _work_of(self, name: str) -> str:
        found = re.search(self.work, name) if self.work else None
        return found[0] if found else name

    def _owner(self, model: Any) -> Any:
        """The transcriber, `model` or one inside it, that holds the part."""
        for module in model.modules():
            if isinstance(getattr(module, self._part, None), self._kind):
                return module
        wanted = f"a {self._kind.__name__} as model.{self._part}"
        raise InputError(f"this training needs {wanted}, which this {type(model).__name__} lacks; leave model= out")

    def _install(self, model: Any, part: Saveable) -> None:
        setattr(self._owner(model), self._part, part)


def on_batches(objective_of: Callable[[Sequence[Any]], Objective], device: torch.device) -> Callable[..., Check]:
    """`Learner.check` for a network: its mean loss on the first batches of the objective of some items."""

    def check(items: Sequence[Any], count: int) -> Check:
        objective = objective_of(items)
        batches = objective.first_batches(count, device)
        return lambda: {"loss": Pooled(objective.mean_loss(batches))}

    return check


class _HeldOutLoss(Task):
    """Measures a trained part alone, on pieces that its transcriber cannot be run on."""

    def __init__(self, learner: Learner, read: Callable[[Piece], Sequence[Any]]) -> None:
        self.learner = learner
        self.read = read

    def evaluate(self, model: Any, inference: Method, piece: Piece, seed: int, stem: Path) -> Mapping[str, Pooled]:
        with evaluating(self.learner.model):
            return self.learner.check(self.read(piece), 1)()
