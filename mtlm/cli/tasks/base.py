"""The default task: transcribe a piece and score it."""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mtlm.datasets import Piece
from mtlm.errors import InputError
from mtlm.io import write_transcription
from mtlm.io.scores.piano import NotatedScore
from mtlm.metrics import Pooled
from mtlm.metrics.muster import muster_scores
from mtlm.music import Transcription
from mtlm.systems import Method, Transcriber

REFERENCE = ".reference.csv"
"""The ending of the file that keeps a piece's true notes, with any lag removed."""


@dataclass(frozen=True)
class Trial:
    """The figures of one condition on one piece."""

    data: str
    condition: str
    piece: str
    scores: dict[str, Pooled]


@dataclass(frozen=True, eq=False, kw_only=True)
class TranscribedPiece(Piece):
    """A piece that the runner has already transcribed, in a batch with others."""

    estimate: Transcription


class Task:
    """Transcribes each piece and scores it with `mtlm.metrics.<system>.score`. Subclass it to measure other things."""

    def system_of(self, model: Any) -> str | None:
        """The system whose data fits `model` in this task, or None where the task decides that piece by piece."""
        if type(self) is Task and not isinstance(model, Transcriber):
            raise InputError(f"{type(model).__name__} transcribes nothing; choose a task or an experiment for it")
        return model.system if isinstance(model, Transcriber) else None

    def batches(self, model: Any) -> bool:
        """Whether `evaluate` hands each piece as it is to `Task.transcribe`, so that a batch can do that first."""
        return (type(self).evaluate, type(self).transcribe) == (Task.evaluate, Task.transcribe)

    def evaluate(
        self, model: Any, inference: Method, piece: Piece, seed: int, stem: Path
    ) -> Mapping[str, float | Pooled]:
        """One piece's figures. Files about the piece go to `stem` plus an ending; its folder exists."""
        estimate = self.transcribe(model, inference, piece, seed, stem)
        if piece.reference is None:
            return {"notes": len(estimate.notes)}

        # With its reference beside each estimate, the folder can be analysed without the corpus.
        true_notes = piece.reference.notes.shifted(piece.reference.diagnostics.get("lag_s", 0.0))
        write_transcription(Transcription(true_notes), f"{stem}{REFERENCE}")

        figures = importlib.import_module(f"mtlm.metrics.{model.system}").score(estimate, piece.reference)
        if isinstance(piece.reference, NotatedScore):
            engraved = Path(f"{stem}.musicxml")
            write_transcription(estimate, engraved)
            figures |= muster_scores(engraved, piece.reference.file)
        return figures

    def transcribe(self, model: Transcriber, inference: Method, piece: Piece, seed: int, stem: Path) -> Transcription:
        """The piece's transcription, whose notes are also kept as CSV."""
        if isinstance(piece, TranscribedPiece):
            estimate = piece.estimate
        else:
            estimate = model.transcribe(piece.source, inference, seed=seed, **piece.options)
        write_transcription(estimate, f"{stem}.csv")
        return estimate

    def report(self, trials: Sequence[Trial], folder: Path) -> None:
        """Called once with every finished trial, to draw figures into the run's folder."""
