"""The training of the network that finds a song's singer and beats, on songs that it generates."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mtlm import __version__
from mtlm.cli.training.base import Check, Learner, Training, Workspace, on_batches
from mtlm.cli.training.scores import parts_of
from mtlm.datasets import Piece
from mtlm.errors import InputError
from mtlm.music import Notes
from mtlm.music.melody import top_voice
from mtlm.networks.voice_finder import VoiceFinder
from mtlm.saveable import Saveable
from mtlm.simulation.songs.session import Session
from mtlm.simulation.songs.speech import read_speech
from mtlm.simulation.songs.synthetic import SyntheticSession, synthetic_speech
from mtlm.systems.band import MixAnalyser
from mtlm.systems.singing import SungMelodyTranscriber
from mtlm.training.cache import generated
from mtlm.training.loop import Objective
from mtlm.training.voice_finder import EXAMPLE_FORMAT, finder_objective, simulated_take

_WIDTH, _CONTEXT = 32, 128
"""The channels of a new network, as of the shipped one."""


@dataclass(frozen=True)
class VoiceFinderTraining(Training):
    """Trains `model.finder` on melodies that are sung over a band. It has the keys of `Training`, and these.

    Args:
        speech: for each speaker who lends a voice, a recording or a folder. With none, the vowels are synthetic.
        fonts: General MIDI sound fonts for the band. With none, it plays sine waves and noise.
        takes: of the band, each in four mixes.
        seconds: of each take.
        batch: the excerpts in a batch.
        bfloat16: compute the network in it.
    """

    steps: int = 3000
    rate: float = 0.01
    every: int = 80
    _: KW_ONLY
    speech: Sequence[str] = ()
    fonts: Sequence[str] = ()
    takes: int = 500
    seconds: int = 16
    batch: int = 8
    bfloat16: bool = False

    _part = "finder"
    _kind = VoiceFinder
    _rate_shares = (1.0, 0.3)
    _path_keys = ("speech", "fonts")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_least(takes=1, seconds=2, batch=1)

    def _read(self, piece: Piece, workspace: Workspace) -> list[Notes]:
        return [top_voice(part.notes) for part in parts_of(piece)]

    def _learner(self, items: Sequence[Notes], start: Any, workspace: Workspace) -> Learner:
        if not self.speech or not self.fonts:
            warnings.warn("without train.speech and train.fonts, the songs are too plain for real use", stacklevel=1)
        network = VoiceFinder(_WIDTH, _CONTEXT).to(workspace.device) if start is None else start
        speakers = [read_speech(path) for path in self._paths("speech")] or [synthetic_speech()]
        fonts = self._paths("fonts")
        seed = workspace.seed

        def objective_of(melodies: Sequence[Notes], takes: int) -> Objective:
            session = (Session if fonts else SyntheticSession)(melodies, speakers, fonts)
            made_from = [__version__, EXAMPLE_FORMAT, melodies, self._paths("speech"), fonts, self.seconds, seed]
            files = generated(
                workspace.cache,
                workspace.digests.of(made_from),
                takes,
                lambda number: simulated_take(session, self.seconds, np.random.default_rng([seed, number])),
                workspace.progress,
            )
            return finder_objective(network, files, self.batch, seed, self.bfloat16)

        def check(held_out: Sequence[Notes], count: int) -> Check:
            takes = min(count, self.takes)
            return on_batches(lambda own: objective_of(own, takes), workspace.device)(held_out, takes)

        return Learner(network, objective_of(items, self.takes), check)

    def _owner(self, model: Any) -> SungMelodyTranscriber:
        # Its `finder` is only a name until a recording needs the shipped one.
        if not isinstance(model, SungMelodyTranscriber):
            raise InputError(f"this training is for a singing model, not a {type(model).__name__}; leave model= out")
        return model

    def _install(self, model: Any, part: Saveable) -> None:
        assert isinstance(part, VoiceFinder)
        super()._install(model, part)
        self._owner(model)._band = MixAnalyser(part)
