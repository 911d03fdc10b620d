"""The trainings of the language models: a model's own `fit`, by counts or EM, and then any gradient steps."""

import itertools
import math
import warnings
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from mtlm.cli.training.base import Learner, Training, Workspace
from mtlm.cli.training.scores import chords_of, keyboard_scores_of, parts_of
from mtlm.datasets import Piece
from mtlm.errors import InputError
from mtlm.io import SCORE_SUFFIXES
from mtlm.language import melody, voice
from mtlm.language.base import LanguageModel
from mtlm.language.chords import ChordHMM, ChordLabeller
from mtlm.language.chords.base import ChordModel
from mtlm.language.hands import BarModel
from mtlm.language.hands.model import BarredOnsets
from mtlm.language.rhythm import TICKS, Rhythm, RhythmModel
from mtlm.language.rhythm.rhythm import as_rhythms
from mtlm.music import Chord, Meter, Notes, Transcription, notes_to_roll
from mtlm.music.melody import top_voice
from mtlm.music.pulse import VALUES, Pulse, nearest_places, sections
from mtlm.saveable import Saveable
from mtlm.training.language import Likelihood


@dataclass(frozen=True)
class LanguageTraining(Training):
    """The keys of `Training`, and these.

    Args:
        steps: the gradient steps on the log probability, after the model's own `fit`.
        language: an untrained model, whose settings the trained one gets.
        batch: the passages in a batch.
    """

    steps: int = 0
    rate: float = 0.01
    _: KW_ONLY
    language: LanguageModel
    batch: int = 16

    _part: ClassVar[str] = "language"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_least(batch=1)
        if not isinstance(self.language, self._kind):
            raise InputError(f"train.language must be a {self._kind.__name__}, not {type(self.language).__name__}")

    def prepare(self, model: Any) -> None:
        # The methods that a transcriber offers depend on the kind of its language model.
        self._install(model, self.language)
        super().prepare(model)

    def _learner(self, items: Sequence[Any], start: Any, workspace: Workspace) -> Learner:
        model = self._new_model(items).to(workspace.device) if start is None else start
        likelihood = Likelihood(model, lambda batch: self._log_prob(model, batch), self._events)

        def check(held_out: Sequence[Any], _: int) -> Any:
            sequences = self._sequences(model, held_out)
            return lambda: likelihood.figures(sequences)

        objective = likelihood.objective(
            self._sequences(model, items) if self.steps else [], self.batch, workspace.seed
        )
        return Learner(model, objective, check, lambda: self._fit(model, items, workspace))

    def _new_model(self, items: Sequence[Any]) -> Saveable:
        """Made anew, so that any random start comes from the seed."""
        return type(self.language)(**self.language.config())

    def _fit(self, model: Any, items: Sequence[Any], workspace: Workspace) -> None:
        model.fit(items)

    def _sequences(self, model: Any, items: Sequence[Any]) -> Sequence[Any]:
        """What `_log_prob` scores of `items`."""
        return items

    def _log_prob(self, model: Any, sequences: Sequence[Any]) -> Tensor:
        """[sequences]"""
        return torch.stack([model.log_prob(sequence) for sequence in sequences])

    @abstractmethod
    def _events(self, sequence: Any) -> int:
        """What the loss is counted for: the notes or the note values."""


@dataclass(frozen=True)
class RhythmTraining(LanguageTraining):
    """Trains a `RhythmModel` on the top voice of every staff or track. The loss is in nats for each note value."""

    _kind = RhythmModel

    def _read(self, piece: Piece, workspace: Workspace) -> list[Rhythm]:
        return list(as_rhythms(parts_of(piece)))

    def _fit(self, model: RhythmModel, items: Sequence[Rhythm], workspace: Workspace) -> None:
        model.fit(items)
        if not any(counts.any() for counts in model.state_dict().values()):
            raise InputError(f"no passage has a metre and note values that a {type(model).__name__} counts")

    def _sequences(self, model: RhythmModel, items: Sequence[Rhythm]) -> list[Rhythm]:
        known = {meter: _has_meter(model, meter) for meter in {rhythm.meter for rhythm in items}}
        return [rhythm for rhythm in items if known[rhythm.meter]]

    def _log_prob(self, model: RhythmModel, sequences: Sequence[Rhythm]) -> Tensor:
        return model.log_prob(sequences)

    def _events(self, sequence: Rhythm) -> int:
        return len(sequence.values)


def _has_meter(model: RhythmModel, meter: Meter | None) -> bool:
    try:
        model.log_prob(torch.tensor([TICKS], device=next(model.parameters()).device), meter=meter)
    except InputError:
        return False
    return True


@dataclass(frozen=True, kw_only=True)
class MelodyTraining(LanguageTraining):
    """Trains the singing system's model on the top voice of every staff or track. The loss is in nats for each note.

    Args:
        meter: learn from bars of this length; by default the most common.
        iterations: the steps of EM, for a model of patterns.
    """

    meter: str | None = None
    iterations: int = 100

    _kind = melody.MelodyModel

    def _read(self, piece: Piece, workspace: Workspace) -> list[tuple[float, Notes]]:
        return [stretch for score in parts_of(piece) for stretch in melody_stretches(score)]

    def _new_model(self, items: Sequence[tuple[float, Notes]]) -> Saveable:
        sizes: Counter[float] = Counter()
        for tatums, notes in items:
            sizes[tatums] += len(notes)
        tatums = sizes.most_common(1)[0][0] if self.meter is None else Meter.parse(self.meter).bar_q * 4
        if tatums not in sizes or tatums % 1:
            raise InputError(f"no melody lies on a grid of {tatums:g} sixteenth notes a bar")
        if others := sizes.total() - sizes[tatums]:
            warnings.warn(f"left out {others} notes in bars that do not have {tatums:g} sixteenths", stacklevel=1)
        return type(self.language)(**self.language.config() | {"tatums": int(tatums)})

    def _fit(self, model: melody.MelodyModel, items: Sequence[Any], workspace: Workspace) -> None:
        melodies = self._sequences(model, items)
        if isinstance(model, melody.SequentialPatterns):
            model.fit(melodies, iterations=self.iterations, progress=workspace.progress)
        else:
            model.fit(melodies)

    def _sequences(self, model: melody.MelodyModel, items: Sequence[tuple[float, Notes]]) -> list[Notes]:
        return [notes for tatums, notes in items if tatums == model.tatums]

    def _log_prob(self, model: melody.MelodyModel, sequences: Sequence[Notes]) -> Tensor:
        return model.log_prob(sequences)

    def _events(self, sequence: Notes) -> int:
        return len(sequence)


def melody_stretches(score: Transcription) -> Iterator[tuple[float, Notes]]:
    """The top voice in each stretch of one metre, timed from the stretch's start, with the sixteenths in its bar."""
    line = top_voice(score.notes)
    onset = line.score_onset_q
    assert onset is not None
    meters = [(0.0, score.meter or Meter(4, 4)), *score.meter_changes]
    bounds = itertools.pairwise([-math.inf, *(start for start, _ in meters[1:]), math.inf])
    for (start, meter), (low, high) in zip(meters, bounds, strict=True):
        if len(notes := replace(line, score_onset_q=onset - start)[(onset >= low) & (onset < high)]):
            yield meter.bar_q * 4, notes


@dataclass(frozen=True)
class VoiceTraining(LanguageTraining):
    """Trains the voice system's model. The loss is in nats for each note of the top voice of every staff or track."""

    _kind = voice.MelodyModel

    def _read(self, piece: Piece, workspace: Workspace) -> list[Transcription]:
        return parts_of(piece)

    def _sequences(self, model: Any, items: Sequence[Transcription]) -> list[Notes]:
        return [line for part in items if len(line := top_voice(part.notes)) > 1]

    def _events(self, sequence: Notes) -> int:
        return len(sequence)


@dataclass(frozen=True)
class HandsLanguageTraining(LanguageTraining):
    """Trains the two-hand system's `BarModel` on keyboard scores. The loss is in nats for each interval on its grid."""

    suffixes = SCORE_SUFFIXES
    _kind = BarModel

    def _read(self, piece: Piece, workspace: Workspace) -> list[Transcription]:
        return keyboard_scores_of(piece)

    def _sequences(self, model: Any, items: Sequence[Transcription]) -> list[BarredOnsets]:
        """The runs of onsets that lie on the grid."""
        runs = []
        for meter, _, ticks in (section for score in items for section in sections(score)):
            onsets = np.unique(ticks)
            _, on_grid = nearest_places(onsets, Pulse.of(meter))
            joined = on_grid[:-1] & on_grid[1:] & np.isin(np.diff(onsets), VALUES)
            parts = np.split(onsets, np.flatnonzero(~joined) + 1)
            runs += [BarredOnsets(meter, torch.from_numpy(part)) for part in parts if len(part) > 1]
        return runs

    def _events(self, sequence: BarredOnsets) -> int:
        return len(sequence.ticks) - 1


@dataclass(frozen=True, kw_only=True)
class ChordTraining(LanguageTraining):
    """Trains a chord model on notes: a corpus's with its chords, or a MIDI file's with NAME.lab beside it.

    The loss is in nats for each note, with the chords summed out.

    Args:
        labels: learn from the chord labels. A `ChordHMM` can do without.
    """

    labels: bool = True

    systems = ("score", "multipitch")

    @property
    def _kind(self) -> type[Saveable]:  # type: ignore[override]
        return ChordLabeller if isinstance(self.language, ChordLabeller) else ChordModel

    @property
    def _part(self) -> str:  # type: ignore[override]
        return "chords" if self._kind is ChordLabeller else "language"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.labels and not isinstance(self.language, ChordHMM):
            raise InputError("train.labels=false needs a ChordHMM")

    def _read(self, piece: Piece, workspace: Workspace) -> list[tuple[Notes, Sequence[Chord]]]:
        return [chords_of(piece, self.labels)]

    def _digest(self, piece: Piece, items: Sequence[Any], workspace: Workspace) -> str:
        return workspace.digests.of([[notes.columns(), chords] for notes, chords in items])

    def _fit(self, model: Any, items: Sequence[tuple[Notes, Sequence[Chord]]], workspace: Workspace) -> None:
        pieces, chords = zip(*items, strict=True)
        if self.labels:
            model.fit(pieces, chords)
        else:
            model.fit(pieces, progress=workspace.progress)

    def _sequences(self, model: Any, items: Sequence[tuple[Notes, Sequence[Chord]]]) -> list[Notes]:
        return [notes for notes, _ in items]

    def _log_prob(self, model: Any, sequences: Sequence[Notes]) -> Tensor:
        if isinstance(model, ChordLabeller):
            return model.log_prob(sequences)
        device = next(model.buffers()).device
        return torch.stack([model.log_prob(notes_to_roll(notes.to(device), model.hop_s)) for notes in sequences])

    def _events(self, sequence: Notes) -> int:
        return len(sequence)
