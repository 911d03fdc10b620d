"""A corpus for every system that needs no files: pieces composed by rules, and performed by the simulators.

The music is far simpler than real music, and the networks were trained on these simulators. So its figures show that an
experiment runs, and say little of a model's accuracy.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np
import torch
from numpy.random import Generator

from mtlm.datasets.base import Corpus, Piece
from mtlm.datasets.sequencer import excerpt_of, mix_of, opening_of
from mtlm.datasets.voice import random_singer
from mtlm.errors import InputError
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.keypress import MAIN
from mtlm.music.pulse import TICKS, Pulse, ticks_per_quarter
from mtlm.observation.rhythm import GaussianTiming
from mtlm.observation.sequencer import Library, fm_library
from mtlm.seeding import seeded
from mtlm.simulation.composer import METERS, compose
from mtlm.simulation.pianist import Played, play
from mtlm.simulation.piano import Instrument, from_partials, record
from mtlm.simulation.piano.scores import as_passage

__all__ = [
    "GeneratedChords",
    "GeneratedExcerpts",
    "GeneratedHands",
    "GeneratedLines",
    "GeneratedMelodies",
    "GeneratedMixes",
    "GeneratedPiano",
    "GeneratedVoices",
]

# These numbers were set by hand.
_MARGIN_S = 0.5
"""The silence before a performance, and after a recording."""
_TEMPO_DRIFT = 0.01
"""That of `data=rhythm_simulated`, which is near the real pianists'."""
_SNR_DB = 20.0
_TRAINING_PIECES = 5
"""The pieces that a sequencer's prior is fitted to."""


@dataclass
class _Generated(Corpus):
    """`count` pieces of `bars` bars. Another `seed` gives other pieces."""

    count: int = 10
    bars: int = 8
    seed: int = 0
    generated = True
    _meters: ClassVar[Sequence[Meter]] = METERS

    def __post_init__(self) -> None:
        if self.count < 1 or self.bars < 1:
            raise InputError(f"count and bars must be at least 1, not {self.count} and {self.bars}")

    def names(self) -> list[str]:
        return [f"piece{number:03d}" for number in range(self.count)]

    def load(self, name: str) -> Piece:
        seed = zlib.crc32(f"{name} {self.seed}".encode())
        rng = np.random.default_rng(seed)
        with seeded(seed):
            return self._perform(compose(self.bars, rng, self._meters), rng)

    def _perform(self, score: Transcription, rng: Generator) -> Piece:
        """The piece that `score` makes. It may also draw from torch's default generator."""
        raise NotImplementedError


@dataclass
class GeneratedHands(_Generated):
    """Two-hand pieces under the simulated pianist, with ornaments and slips that the score lacks.

    Args:
        count, bars, seed: the number of pieces, the bars of each, and which pieces.
        give_meter: tell the transcriber each piece's metre.

    Example:
        >>> sorted(set(GeneratedHands(bars=2).load("piece000").reference.notes.staff.tolist()))
        [1, 2]
    """

    give_meter: bool = False
    systems = ("rhythm",)

    def _perform(self, score: Transcription, rng: Generator) -> Piece:
        played = _at_the_piano(score, rng)
        presses = _presses(played, played.release_s)

        # Each written note that was played, with its first press.
        main = np.flatnonzero(played.kind == MAIN)
        main = main[played.onset_s[main].argsort()]
        written, first = np.unique(played.note[main], return_index=True)
        notes = score.notes[torch.from_numpy(written)]
        notes = replace(notes, **presses[torch.from_numpy(main[first])].columns())
        reference = Transcription(notes.sorted(), score.meter, key_fifths=score.key_fifths)
        return Piece(presses.sorted(), reference, {"meter": score.meter} if self.give_meter else {})


class GeneratedLines(_Generated):
    """Tunes under the timing model of Nakamura, Itoyama and Yoshii (2016)."""

    systems = ("rhythm",)

    def _perform(self, score: Transcription, rng: Generator) -> Piece:
        tune = _tune(score)
        assert tune.score_duration_q is not None
        timing = GaussianTiming(drift=_TEMPO_DRIFT)
        intervals_s = timing.sample(tune.score_duration_q, torch.tensor(score.tempo)).double()
        tune = replace(tune, onset_s=intervals_s.cumsum(0) - intervals_s, offset_s=intervals_s.cumsum(0))
        return Piece(Notes(tune.onset_s, tune.offset_s, tune.pitch), Transcription(tune, score.meter))


class GeneratedMelodies(_Generated):
    """Written tunes in 4/4 on sixteenths, for measuring a language model."""

    systems = ("melody",)
    _meters = (Meter(4, 4),)

    def _perform(self, score: Transcription, rng: Generator) -> Piece:
        tune = _tune(score)
        return Piece(tune, Transcription(tune, score.meter, tempo=score.tempo))


class GeneratedVoices(_Generated):
    """Tunes at half speed, each sung by a different synthetic `Singer`."""

    systems = ("voice",)

    def _perform(self, score: Transcription, rng: Generator) -> Piece:
        tune = _tune(score)
        assert tune.score_onset_q is not None and tune.score_duration_q is not None
        tune = replace(tune, score_onset_q=2 * tune.score_onset_q, score_duration_q=2 * tune.score_duration_q)
        audio, notes = random_singer().sing(tune)
        return Piece(audio, Transcription(notes))


class GeneratedPiano(_Generated):
    """Recordings of the simulated pianist on a synthetic piano, each in a room of its own."""

    systems = ("multipitch",)

    def _perform(self, score: Transcription, rng: Generator) -> Piece:
        played = _at_the_piano(score, rng)
        notes = _presses(played, played.sounding_s).sorted()
        audio, notes = record(notes, _piano(), float(notes.offset_s.max()) + _MARGIN_S, rng)
        return Piece(audio, Transcription(notes))


class GeneratedChords(_Generated):
    """Notes in strict time, with a triad for each bar."""

    systems = ("multipitch",)

    def _perform(self, score: Transcription, rng: Generator) -> Piece:
        notes = Notes(score.notes.onset_s, score.notes.offset_s, score.notes.pitch)
        return Piece(notes, Transcription(notes, chords=score.chords))


class GeneratedMixes(_Generated):
    """Pieces played from the FM library, as `mtlm.datasets.sequencer.Mixes` plays real ones."""

    systems = ("sequencer",)

    def _perform(self, score: Transcription, rng: Generator) -> Piece:
        random = torch.Generator().manual_seed(int(rng.integers(2**31)))
        return mix_of(score.notes, _fm_library(), float(score.notes.offset_s.max()), _SNR_DB, random)


class GeneratedExcerpts(_Generated):
    """Notes for testing a prior, as `mtlm.datasets.sequencer.Excerpts` has them, each with five others to fit it to."""

    systems = ()

    def _perform(self, score: Transcription, rng: Generator) -> Piece:
        length_s = float(score.notes.offset_s.max())
        others = [opening_of(compose(self.bars, rng).notes, length_s) for _ in range(_TRAINING_PIECES)]
        return excerpt_of(score.notes, others, length_s)


def _tune(score: Transcription) -> Notes:
    assert score.notes.staff is not None
    return replace(score.notes[score.notes.staff == 1], staff=None)


def _at_the_piano(score: Transcription, rng: Generator) -> Played:
    """A performance at about the score's tempo. Its `note` indexes the score's notes."""
    assert score.meter is not None and score.tempo is not None
    passage = as_passage([score])
    scale = ticks_per_quarter(score.meter) / TICKS
    passage = passage._replace(onset=passage.onset * scale, length=passage.length * scale)
    return play(passage, Pulse.of(score.meter), 60 / score.tempo / scale, rng)


def _presses(played: Played, end_s: np.ndarray) -> Notes:
    """The key presses, in their own order, as notes that last until `end_s`."""
    onset_s, offset_s, pitch, velocity = map(torch.from_numpy, (played.onset_s, end_s, played.pitch, played.velocity))
    return Notes(onset_s, offset_s, pitch, velocity=velocity.round().long()).shifted(_MARGIN_S - float(onset_s.min()))


@cache
def _piano() -> Instrument:
    return from_partials(np.random.default_rng(0), length_s=3.0, step=3)


@cache
def _fm_library() -> Library:
    return fm_library()
