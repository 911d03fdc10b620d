"""The training of the rhythm system's cue network."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mtlm.cli.training.base import Learner, Training, Workspace, on_batches
from mtlm.cli.training.scores import parts_of
from mtlm.datasets import Piece
from mtlm.language.rhythm import Rhythm
from mtlm.language.rhythm.rhythm import as_rhythms
from mtlm.networks import CueNetwork
from mtlm.training.rhythm_cues import BATCH, PEAK_RATE, PlayedExcerpts, count_priors, cues_objective, new_cue_network


@dataclass(frozen=True)
class CueTraining(Training):
    """Trains `model.cues` on simulated performances of top voices. It has the keys of `Training`, and one more.

    Args:
        batch: the excerpts in a batch.
    """

    steps: int = 3500
    rate: float = PEAK_RATE
    _: KW_ONLY
    batch: int = BATCH

    _part = "cues"
    _kind = CueNetwork

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_least(batch=1)

    def _read(self, piece: Piece, workspace: Workspace) -> list[Rhythm]:
        return list(as_rhythms(parts_of(piece)))

    def _learner(self, items: Sequence[Rhythm], start: Any, workspace: Workspace) -> Learner:
        device = workspace.device
        excerpts = PlayedExcerpts(items, device)
        network = new_cue_network().to(device) if start is None else start
        check = on_batches(lambda own: cues_objective(network, PlayedExcerpts(own, device), self.batch), device)
        objective = cues_objective(network, excerpts, self.batch)
        return Learner(network, objective, check, lambda: count_priors(network, excerpts))
