"""The trainings of the multipitch system's networks: the piano model, on real or generated audio, and its context."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mtlm import __version__
from mtlm.cli.tasks import Task
from mtlm.cli.training.base import Check, Learner, Pieces, Training, Workspace, on_batches
from mtlm.cli.training.scores import music_of
from mtlm.datasets import Corpus, Piece
from mtlm.errors import InputError
from mtlm.metrics import Pooled
from mtlm.music import Audio, Transcription
from mtlm.networks.note_context import NoteContext
from mtlm.networks.piano import PianoModel
from mtlm.saveable import Saveable
from mtlm.systems.multipitch import MultipitchTranscriber
from mtlm.systems.multipitch.predictions import tunings
from mtlm.systems.multipitch.sources import read_source
from mtlm.training.cache import cached, generated
from mtlm.training.note_context import context_objective
from mtlm.training.piano.examples import examples_of
from mtlm.training.piano.generated import fit_templates, new_simulator, simulated_clip
from mtlm.training.piano.train import Batching, piano_objective, validation_loss

_SWITCHES = ("by_pitch", "attacks", "adapt")
"""The transcriber's keys that change the features."""

Music = Sequence[Transcription]
"""The staves of one score."""


@dataclass(frozen=True)
class _PianoKeys:
    """The order in which `PianoTraining` takes its arguments, among them some of `Training`'s."""

    steps: int = Training.steps
    rate: float = Training.rate
    clips: int = Batching.clips
    frames: int = Batching.frames
    folds: int = Training.folds
    fold: int = Training.fold
    validation: dict[str, Any] | None = None
    width: int | None = None
    depth: int = 3
    every: int = Training.every
    bfloat16: bool = False


@dataclass(frozen=True)
class _PianoModelTraining(Training, _PianoKeys):
    """What the two trainings of a `PianoModel` share."""

    _part = "observation"
    _kind = PianoModel
    _file = "piano.safetensors"
    _rate_shares = (1.0, 0.3)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_least(clips=1, frames=1, width=4, depth=1)
        if (self.width or 0) % 4:
            raise InputError(f"train.width must be a multiple of 4, not {self.width}")

    @property
    def _batching(self) -> Batching:
        return Batching(self.clips, self.frames, self.bfloat16)

    def _check(self, model: PianoModel, examples: Sequence[Path]) -> Check:
        return lambda: {"loss": Pooled(validation_loss(model, examples, self.frames))}


@dataclass(frozen=True)
class PianoTraining(_PianoModelTraining):
    """Trains `model.observation` further, on recordings with their notes. It has the keys of `Training`, and these.

    Args:
        steps: the batches. With 0 the model stays as it is, and the same pieces are measured.
        rate: the peak learning rate. From scratch, 0.01 is better.
        clips: the excerpts in a batch.
        frames: the 20 ms frames of each.
        width: the channels of a new network, which replaces the model's ...
        depth: ... and its stages.
        bfloat16: compute the network in it.
    """

    systems = ("multipitch", "voice")
    """The systems whose corpora hold recordings with their notes."""

    def transcribes(self, system: str | None, corpus: Corpus) -> bool:
        return True

    def run(
        self, model: Any, taught: Pieces, held_out: Pieces, folder: Path, seed: int, device: torch.device
    ) -> Task | None:
        """Train, or go on from the checkpoint in `folder`, and save the model there."""
        if not self.steps:
            return None
        self.prepare(model)
        model.observation.to(device)
        return super().run(model, taught, held_out, folder, seed, device)

    def _owner(self, model: Any) -> MultipitchTranscriber:
        if not isinstance(model, MultipitchTranscriber):
            raise InputError(f"train=piano trains the observation of model=multipitch, not a {type(model).__name__}")
        return model

    def _first_model(self, workspace: Workspace) -> Saveable | None:
        return workspace.transcriber.observation if self.width is None else None

    def _read(self, piece: Piece, workspace: Workspace) -> list[Path]:
        key = workspace.digests.of([__version__, self._digest(piece, (), workspace)])
        return cached(workspace.cache, key, lambda: _blocks(workspace.transcriber, piece))

    def _digest(self, piece: Piece, items: Sequence[Any], workspace: Workspace) -> str:
        """The features depend on the templates, which training leaves as they are."""
        model = workspace.transcriber
        switches = [getattr(model, name) for name in ("tuning", *_SWITCHES)]
        own = super()._digest(piece, items, workspace)
        return workspace.digests.of([own, piece.options, switches, model.observation.templates.state_dict()])

    def _learner(self, items: Sequence[Path], start: Any, workspace: Workspace) -> Learner:
        model = start
        if self.width is not None:
            model = PianoModel(self.width, self.depth).to(workspace.device)
            model.templates = workspace.transcriber.observation.templates
        objective = piano_objective(model, items, self._batching, workspace.seed)
        return Learner(model, objective, lambda held_out, _: self._check(model, held_out))


def _blocks(model: MultipitchTranscriber, piece: Piece) -> Iterator[bytes]:
    """The examples of one recording."""
    audio = read_source(piece.source, piece.options.get("sample_rate"), None)
    labels = piece.reference
    if not isinstance(audio, Audio) or labels is None:
        raise InputError("training needs a recording and its notes")
    lag_s = labels.diagnostics.get("lag_s", 0.0)
    pedal = tuple((down + lag_s, up + lag_s) for down, up in labels.pedal)
    labels = replace(labels, notes=labels.notes.shifted(lag_s), pedal=pedal)
    cents = float(tunings([audio])[0]) if model.tuning else 0.0
    switches = {name: getattr(model, name) for name in _SWITCHES}
    return examples_of(model.observation, audio, labels, (), cents, **switches)


@dataclass(frozen=True)
class GeneratedPianoTraining(_PianoModelTraining):
    """Trains a new `model.observation` on simulated recordings of scores. It has `PianoTraining`'s keys, and these.

    Args:
        pianos: sound fonts, or folders of single notes. Pianos built from partials are always added.
        instruments: likewise, for all but pianos.
        recordings: how many to simulate.
        seconds: of each. The default fits in one block of the model.
    """

    steps: int = 2800
    rate: float = 0.01
    width: int = 96
    every: int = 80
    _: KW_ONLY
    pianos: Sequence[str] = ()
    instruments: Sequence[str] = ()
    recordings: int = 400
    seconds: int = 27

    systems = (*Training.systems, "multipitch")
    _path_keys = ("pianos", "instruments")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_least(recordings=1, seconds=1)

    def _read(self, piece: Piece, workspace: Workspace) -> Sequence[Music]:
        return music_of(piece)

    def _learner(self, items: Sequence[Music], start: Any, workspace: Workspace) -> Learner:
        seed = workspace.seed
        rng = np.random.default_rng(seed)
        sounds = (self._paths("pianos"), self._paths("instruments"))
        simulator = new_simulator(items, *sounds, self.recordings, rng)
        model = start
        if start is None:
            model = PianoModel(self.width, self.depth)
            fit_templates(model, simulator, rng)
            model.to(workspace.device)

        def examples(pieces: Sequence[Music], count: int) -> list[Path]:
            player = replace(simulator, pieces=pieces)
            made_from = [__version__, pieces, sounds, self.recordings, self.seconds, seed, model.templates.state_dict()]
            return generated(
                workspace.cache,
                workspace.digests.of(made_from),
                count,
                lambda number: simulated_clip(player, model, self.seconds, np.random.default_rng([seed, number])),
                workspace.progress,
            )

        def check(held_out: Sequence[Music], count: int) -> Check:
            return self._check(model, examples(held_out, min(count, self.recordings)))

        return Learner(model, piano_objective(model, examples(items, self.recordings), self._batching, seed), check)


@dataclass(frozen=True)
class ContextTraining(Training):
    """Trains `model.context` on corrupted performances of scores. It has the keys of `Training`, and one more.

    Args:
        batch: about so many performances give a batch its notes.
    """

    steps: int = 2800
    rate: float = 0.006
    every: int = 80
    _: KW_ONLY
    batch: int = 4

    systems = (*Training.systems, "multipitch")
    _part = "context"
    _kind = NoteContext
    _rate_shares = (1.0, 1 / 3)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_least(batch=1)

    def _read(self, piece: Piece, workspace: Workspace) -> Sequence[Music]:
        return music_of(piece)

    def _learner(self, items: Sequence[Music], start: Any, workspace: Workspace) -> Learner:
        network = NoteContext().to(workspace.device) if start is None else start
        check = on_batches(lambda own: context_objective(network, own, self.batch), workspace.device)
        return Learner(network, context_objective(network, items, self.batch, workspace.seed), check)
