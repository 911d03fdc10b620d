"""The trainings of the neural language models of note values and of melodies."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mtlm.cli.training.base import Learner, Training, Workspace, on_batches
from mtlm.cli.training.language import melody_stretches
from mtlm.cli.training.scores import parts_of
from mtlm.datasets import Piece
from mtlm.language.melody.tables import SYMBOLS
from mtlm.language.recurrent import RecurrentModel
from mtlm.language.rhythm import Rhythm
from mtlm.language.rhythm.context import VALUES
from mtlm.language.rhythm.rhythm import as_rhythms
from mtlm.music import Notes
from mtlm.training.loop import Objective
from mtlm.training.recurrent import melody_objective, rhythm_objective


@dataclass(frozen=True)
class _RecurrentTraining(Training):
    rate: float = 0.014
    _: KW_ONLY
    hidden: int = 128
    lags: int = 256

    _part = "network"
    _kind = RecurrentModel
    _rate_shares = (1.0, 3 / 14)  # of the GRU's matrices and of the rest, as `Schedule` has them

    def _learner(self, items: Sequence[Any], start: Any, workspace: Workspace) -> Learner:
        model = self._new_model().to(workspace.device) if start is None else start
        check = on_batches(lambda own: self._objective(model, own), workspace.device)
        return Learner(model, self._objective(model, items), check)

    @abstractmethod
    def _new_model(self) -> RecurrentModel: ...

    @abstractmethod
    def _objective(self, model: RecurrentModel, items: Sequence[Any]) -> Objective: ...


@dataclass(frozen=True)
class NeuralRhythmTraining(_RecurrentTraining):
    """Trains a GRU on the note values of every top voice. It has the keys of `Training`, and these.

    Args:
        hidden, lags: those of `RecurrentModel`.
    """

    steps: int = 2000
    _: KW_ONLY
    lags: int = 128

    def _read(self, piece: Piece, workspace: Workspace) -> list[Rhythm]:
        return list(as_rhythms(parts_of(piece)))

    def _new_model(self) -> RecurrentModel:
        return RecurrentModel([len(VALUES)], self.hidden, self.lags)

    def _objective(self, model: RecurrentModel, items: Sequence[Rhythm]) -> Objective:
        return rhythm_objective(model, items)


@dataclass(frozen=True)
class NeuralMelodyTraining(_RecurrentTraining):
    """Trains a GRU on the notes and rests of every top voice. It has the keys of `Training`, and these.

    Args:
        hidden, lags: those of `RecurrentModel`.
        tatums: learn from bars of so many sixteenths, which must be those of the table model that guides it.
    """

    steps: int = 1400
    _: KW_ONLY
    tatums: int = 16

    def _read(self, piece: Piece, workspace: Workspace) -> list[Notes]:
        stretches = (stretch for score in parts_of(piece) for stretch in melody_stretches(score))
        return [notes for tatums, notes in stretches if tatums == self.tatums]

    def _wanted(self) -> str:
        return f"a melody in bars of {self.tatums} sixteenths"

    def _new_model(self) -> RecurrentModel:
        return RecurrentModel([SYMBOLS, self.tatums], self.hidden, self.lags)

    def _objective(self, model: RecurrentModel, items: Sequence[Notes]) -> Objective:
        return melody_objective(model, items)
