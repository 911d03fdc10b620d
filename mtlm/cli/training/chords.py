"""The training of the network that names the chords of the full vocabulary."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mtlm.cli.training.base import Check, Learner, Training, Workspace
from mtlm.cli.training.scores import chords_of
from mtlm.datasets import Piece
from mtlm.errors import InputError
from mtlm.metrics import Pooled
from mtlm.music import Transcription
from mtlm.networks import ChordNetwork
from mtlm.training.chords import ChordExample, chord_example, chord_objective


@dataclass(frozen=True)
class ChordNetworkTraining(Training):
    """Trains `model.chord_network` on notes with their chords, and on generated ones. It has the keys of `Training`."""

    steps: int = 2500
    rate: float = 0.014
    every: int = 80

    systems = ("score", "multipitch")
    _part = "chord_network"
    _kind = ChordNetwork
    _rate_shares = (1.0, 3 / 14)

    def _read(self, piece: Piece, workspace: Workspace) -> list[Transcription]:
        notes, chords = chords_of(piece)
        if not chords:
            raise InputError("it has no chord labels")
        return [Transcription(notes, chords=tuple(chords))]

    def _digest(self, piece: Piece, items: Sequence[Transcription], workspace: Workspace) -> str:
        return workspace.digests.of([[item.notes.columns(), item.chords] for item in items])

    def _learner(self, items: Sequence[Transcription], start: Any, workspace: Workspace) -> Learner:
        network = ChordNetwork().to(workspace.device) if start is None else start
        objective = chord_objective(network, items, workspace.seed)

        def check(held_out: Sequence[Transcription], _: int) -> Check:
            """Each whole piece is a batch, so that no generated accompaniment enters the loss."""
            examples = map(chord_example, held_out)
            batches = [ChordExample(*(part[None].to(workspace.device) for part in one)) for one in examples]
            return lambda: {"loss": Pooled(objective.mean_loss(batches))}

        return Learner(network, objective, check)
