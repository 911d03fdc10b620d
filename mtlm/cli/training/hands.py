"""The trainings of the two-hand system's networks, on scores and on performances that are aligned with theirs."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, ClassVar

from mtlm.cli.training.base import Learner, Training, Workspace, on_batches
from mtlm.cli.training.scores import keyboard_scores_of
from mtlm.datasets import Piece
from mtlm.errors import InputError
from mtlm.io import SCORE_SUFFIXES
from mtlm.io.scores.piano import read_sung_part
from mtlm.music.pulse import METERS
from mtlm.networks.hands import BarNetwork, HandsNetwork
from mtlm.systems.keyboard.takes import Hints, is_recording, read_take
from mtlm.training.hands.aligned import aligned_sections
from mtlm.training.hands.examples import LEAST_NOTES, Section, sections_of, song_sections
from mtlm.training.hands.train import hands_objective


@dataclass(frozen=True)
class HandsTraining(Training):
    """Trains the network that predicts values and staves. It has the keys of `Training`, and these.

    A score file is played by the simulated pianist, and a song's tune is also arranged for two hands. A piece
    with a reference gives its own performance.

    Args:
        batch: the excerpts in a batch.
        strikes: the most onsets in each.
        simulated: the share of a performance's excerpts that the simulated pianist plays from its score instead.
        width: the channels of a new network; by default those of the shipped one.
        bfloat16: compute the network in it.
    """

    steps: int = 5000
    rate: float = 0.014
    every: int = 80
    _: KW_ONLY
    batch: int = 16
    strikes: int = 160
    simulated: float = 0.25
    width: int | None = None
    bfloat16: bool = False

    systems = ("score", "rhythm")
    suffixes = SCORE_SUFFIXES
    _part = "network"
    _kind: ClassVar[Any] = HandsNetwork
    _rate_shares = (1.0, 3 / 14)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_least(batch=1, strikes=8, width=12)
        if not 0 <= self.simulated <= 1:
            raise InputError(f"train.simulated must be from 0 to 1, not {self.simulated}")
        if (self.width or 0) % 12:
            raise InputError(f"train.width must be a multiple of 12, not {self.width}")

    def _read(self, piece: Piece, workspace: Workspace) -> list[Section]:
        if piece.reference is None:
            scores = keyboard_scores_of(piece)
            is_one_file = len(scores) == 1 and isinstance(piece.source, Path)
            tunes = read_sung_part(piece.source) if is_one_file else []
            return sections_of(scores) + [section for tune in tunes for section in song_sections(tune, scores[0])]
        if is_recording(piece.source, piece.options.get("sample_rate")):
            raise InputError("the two-hand networks learn from MIDI, not from recordings")
        return aligned_sections(piece.reference, read_take(piece.source, Hints(), None, grid=False))

    def _wanted(self) -> str:
        return f"{LEAST_NOTES} notes in one of the metres {', '.join(map(str, METERS))}"

    def _learner(self, items: Sequence[Section], start: Any, workspace: Workspace) -> Learner:
        size = {} if self.width is None else {"width": self.width}
        network = self._kind(**size).to(workspace.device) if start is None else start
        objective = hands_objective(
            network, items, self.batch, self.strikes, self.simulated, workspace.seed, bfloat16=self.bfloat16
        )
        check = on_batches(lambda own: hands_objective(network, own, self.batch, self.strikes), workspace.device)
        return Learner(network, objective, check)


@dataclass(frozen=True)
class BarsTraining(HandsTraining):
    """`HandsTraining` for the network that finds the metre and the beats."""

    _part = "bars"
    _kind = BarNetwork
