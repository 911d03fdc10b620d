"""The `train` key of `mtlm run`: the piano model learns from labelled audio, before held-out pieces are measured."""

import hashlib
import math
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from mtlm.cli.messages import one_line
from mtlm.cli.records import EXAMPLES
from mtlm.datasets import Corpus, Piece
from mtlm.errors import InputError
from mtlm.io import read_table, save_model, write_table
from mtlm.io.files import write_bytes
from mtlm.music import Audio
from mtlm.networks.piano import PianoModel
from mtlm.seeding import seeded
from mtlm.systems.multipitch import MultipitchTranscriber
from mtlm.systems.multipitch.predictions import tunings
from mtlm.systems.multipitch.sources import read_source
from mtlm.training.loop import Schedule
from mtlm.training.piano.examples import examples_of
from mtlm.training.piano.train import Batching, train_piano, validation_loss

__all__ = ["PianoTraining"]

_CHECKPOINT = "checkpoint.safetensors"
_PLAIN_RATE = 0.3
"""Of the rate, for the parameters that are no hidden matrices."""


@dataclass(frozen=True)
class PianoTraining:
    """Trains `model.observation`. Pieces that are held out give the validation loss, and then the run's figures.

    Args:
        steps: the batches. With 0 the model stays as it is, and the same pieces are measured.
        rate: the peak learning rate. From scratch, 0.01 is better.
        clips: the excerpts in a batch.
        frames: the 20 ms frames of each.
        folds: one piece in so many is held out ...
        fold: ... from this place on.
        validation: keys that turn `data` into another corpus to hold out, such as `{split: validation}`. Then all of
            `data` is learned.
        width: the channels of a new network, which replaces the model's ...
        depth: ... and its stages.
        every: the steps from one validation and checkpoint to the next.
        bfloat16: compute the network in it.
    """

    steps: int = 300
    rate: float = 0.002
    clips: int = 3
    frames: int = 192
    folds: int = 10
    fold: int = 0
    validation: dict[str, Any] | None = None
    width: int | None = None
    depth: int = 3
    every: int = 100
    bfloat16: bool = False

    systems = ("multipitch", "voice")
    """The systems whose corpora hold recordings with their notes."""

    def __post_init__(self) -> None:
        least = {"steps": 0, "clips": 1, "frames": 1, "folds": 2, "fold": 0, "width": 4, "depth": 1, "every": 1}
        for name, limit in least.items():
            if (value := getattr(self, name)) is not None and value < limit:
                raise InputError(f"train.{name} must be at least {limit}, not {value}")
        if self.fold >= self.folds:
            raise InputError(f"train.fold counts from 0 and must be under train.folds={self.folds}, not {self.fold}")
        if not 0 < self.rate < math.inf:
            raise InputError(f"train.rate must be above 0, not {self.rate}")
        if (self.width or 0) % 4:
            raise InputError(f"train.width must be a multiple of 4, not {self.width}")
        if not isinstance(self.validation, dict | None):
            raise InputError("train.validation holds keys of data, as in train.validation.split=validation")

    def split(self, model: Any, names: Sequence[str]) -> tuple[list[str], list[str]]:
        """The pieces to learn from, and those to hold out."""
        if not isinstance(model, MultipitchTranscriber):
            raise InputError(f"train=piano trains the observation of model=multipitch, not a {type(model).__name__}")
        held_out = [] if self.validation else list(names[self.fold :: self.folds])
        if not self.validation and not 0 < len(held_out) < len(names):
            raise InputError(f"train.fold={self.fold} of {len(names)} pieces leaves none to learn from or to hold out")
        return [name for name in names if name not in held_out], held_out

    def run(
        self,
        model: MultipitchTranscriber,
        taught: tuple[Corpus, Sequence[str]],
        held_out: tuple[Corpus, Sequence[str]],
        folder: Path,
        seed: int,
        device: torch.device,
    ) -> None:
        """Train, or go on from the checkpoint in `folder`, and save the model there."""
        if not self.steps:
            return
        if self.width is not None:
            with seeded(seed):
                templates, model.observation = model.observation.templates, PianoModel(self.width, self.depth)
            model.observation.templates = templates
        piano, log = model.observation.to(device), folder / "training.csv"
        examples = _examples(model, *taught, folder / EXAMPLES)
        checks = _examples(model, *held_out, folder / "validation")
        rows: dict[int, list[object]] = {}
        if (folder / _CHECKPOINT).exists() and log.exists():
            rows = {int(row[0]): [*map(float, row[1:])] for row in read_table(log).rows}

        def report(step: int, losses: dict[str, float]) -> None:
            rows[step] = [validation_loss(piano, checks, self.frames), *losses.values()]
            write_table(["step", "validation", *losses], ([at, *row] for at, row in rows.items()), log)

        if not rows:
            rows[0] = [validation_loss(piano, checks, self.frames)]
        rates = self.rate, _PLAIN_RATE * self.rate
        schedule = Schedule(self.steps, rates, folder / _CHECKPOINT, self.every, sys.stderr.isatty())
        train_piano(piano, examples, schedule, Batching(self.clips, self.frames, self.bfloat16), seed, report)
        save_model(piano, folder / "piano.safetensors")


def _examples(model: MultipitchTranscriber, corpus: Corpus, names: Sequence[str], folder: Path) -> list[Path]:
    """The files of the pieces' examples. Each piece has a folder, which appears whole and is made once."""
    files, cause = [], ""
    folder.mkdir(parents=True, exist_ok=True)
    for name in tqdm(names, desc=folder.name, disable=None, leave=False):
        own = folder / hashlib.sha256(name.encode(errors="replace")).hexdigest()[:16]
        if not own.exists():
            try:
                with tempfile.TemporaryDirectory(dir=folder) as temporary:
                    for number, example in enumerate(_blocks(model, corpus.load(name))):
                        write_bytes(example, Path(temporary, "piece", f"{number:05}.safetensors"))
                    Path(temporary, "piece").rename(own)
            except InputError as error:
                cause = f"{name}: {one_line(error)}"
                tqdm.write(f"mtlm: skipped {cause}", sys.stderr)
        files += sorted(own.glob("*.safetensors"))
    if not files:
        raise InputError(f"no piece gave {folder.name} for the training; {cause}")
    return files


def _blocks(model: MultipitchTranscriber, piece: Piece) -> list[bytes]:
    audio, labels = read_source(piece.source, piece.options.get("sample_rate"), None), piece.reference
    if not isinstance(audio, Audio) or labels is None:
        raise InputError("training needs a recording and its notes")
    lag_s = labels.diagnostics.get("lag_s", 0.0)
    pedal = tuple((down + lag_s, up + lag_s) for down, up in labels.pedal)
    labels = replace(labels, notes=labels.notes.shifted(lag_s), pedal=pedal)
    cents = float(tunings([audio])[0]) if model.tuning else 0.0
    switches = {name: getattr(model, name) for name in ("by_pitch", "attacks", "adapt")}
    return list(examples_of(model.observation, audio, labels, (), cents, **switches))
