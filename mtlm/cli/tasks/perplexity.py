"""How well a melody model predicts written melodies."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mtlm.cli.tasks.base import Task
from mtlm.datasets import Piece
from mtlm.errors import InputError
from mtlm.language.melody import MelodyModel
from mtlm.metrics import Pooled
from mtlm.systems import Method


class Perplexity(Task):
    """The perplexity per event (a note, or a rest if the model has them) of a `MelodyModel`, or of a system's own."""

    def system_of(self, model: Any) -> str:
        if not isinstance(getattr(model, "language", model), MelodyModel):
            raise InputError(f"{type(model).__name__} has no melody model; choose one of the singing models")
        return "melody"

    def evaluate(
        self, model: Any, inference: Method, piece: Piece, seed: int, stem: Path
    ) -> Mapping[str, float | Pooled]:
        language: MelodyModel = getattr(model, "language", model)
        events = int(language.count_events([piece.source]))
        return {"perplexity": Pooled(math.exp(-float(language.log_prob([piece.source])) / events), events, True)}
