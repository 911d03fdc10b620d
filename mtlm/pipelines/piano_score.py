"""A piano recording, or played notes, to a score.

    recording --multipitch--> notes --+-- a single line --LineTranscriber-----> one staff
    MIDI file --------------> notes --+-- anything else --TwoHandTranscriber--> two staves

See docs/rhythm.md and docs/piano.md.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from mtlm.errors import InputError
from mtlm.io import as_audio
from mtlm.language.hands import BarModel
from mtlm.language.rhythm import RhythmModel
from mtlm.music import Audio, Corrections, Transcription
from mtlm.networks import BarNetwork, CueNetwork, HandsNetwork
from mtlm.observation.rhythm import ExpressiveTiming, Timing
from mtlm.pipelines.mixed import MixedEvidence, MixedPosterior, among, method_for_hands
from mtlm.pipelines.parts import WithMultipitch, check_multipitch, defaults_of
from mtlm.saveable import upgrades
from mtlm.systems import EvidenceBatch, Method, Posterior, Transcriber
from mtlm.systems.hands import HandsEvidence, HandsPosterior, HandsWeights, TwoHandTranscriber
from mtlm.systems.hands.transcriber import BYTES_PER_NOTE
from mtlm.systems.keyboard.takes import Hints, PianoTake, piano_take, played
from mtlm.systems.neural import Network
from mtlm.systems.rhythm import LineTranscriber
from mtlm.systems.rhythm.bars import PianoNetworks
from mtlm.systems.stages import for_piece

_LINE = defaults_of(LineTranscriber)
_HANDS = defaults_of(TwoHandTranscriber)

_NOTES_PER_S = 20
"""As in dense piano music. It plans the memory of a recording whose notes are not yet known. Set by hand."""


class RecordedTake(NamedTuple):
    """A take whose notes are not yet known."""

    audio: Audio
    hints: Hints


class _FromRecordings(WithMultipitch):
    """The first step: each recording of a batch becomes played notes, as a MIDI file has them."""

    def _read_recording(self, source: Any, sample_rate: int | None, hints: Hints) -> RecordedTake:
        return RecordedTake(as_audio(source, sample_rate), hints)

    def _as_notes(self, signals: Sequence[PianoTake | RecordedTake], progress: bool) -> list[PianoTake]:
        """Transcribe the recordings among `signals` in one batch. The other takes pass through."""
        takes: list[Any] = list(signals)
        places = [place for place, signal in enumerate(signals) if isinstance(signal, RecordedTake)]
        instruments = [takes[place].hints.instrument for place in places]
        results = self._run_multipitch([takes[place].audio for place in places], progress, instruments)
        for place, result in zip(places, results, strict=True):
            with for_piece(place):
                takes[place] = piano_take(replace(played(result), remarks=result.remarks), takes[place].hints)
        return takes

    def _recording_bytes(self, recording: RecordedTake) -> float:
        """About the peak memory of a recording: that of finding its notes, or of scoring them."""
        score_bytes = BYTES_PER_NOTE * _NOTES_PER_S * recording.audio.duration_s
        return max(self._multipitch_bytes(recording.audio), score_bytes)


class RhythmTranscriber(_FromRecordings, LineTranscriber):
    """Reads a score from a keyboard performance, with no click and no known tempo.

    The source is a MIDI or audio file, `Notes`, another system's result, `Audio`, samples with `sample_rate`, or a
    tensor of onset times in seconds. Options: `meter` such as "3/4", `tempo` in quarter notes a minute (roughly), `key`
    such as "Eb", the `pickup` in quarter notes, `beats`, the `track` of a MIDI file, `alternatives`, and those of
    `mtlm.music.Corrections`, such as `bars_at`.

    Args:
        language, timing, cues, adapt, language_weight: read a single line; see `mtlm.systems.rhythm.LineTranscriber`.
        hands: the system for two hands, which also finds a line's ornaments. By default it is on unless you choose
            `language`, `timing` or `cues`. False reads every take as one line of chords, by its timing alone.
        multipitch: finds the notes and chords of a recording; by default `MultipitchTranscriber()`.

    Example:
        >>> import torch
        >>> result = RhythmTranscriber().transcribe(torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8]), meter="3/4")
        >>> result.notes.score_onset_q.tolist()
        [0.0, 1.0, 1.5, 2.0, 3.0]
    """

    def __init__(
        self,
        language: RhythmModel | Network = _LINE.language,
        timing: Timing | None = _LINE.timing,
        cues: CueNetwork | str | Path | None = _LINE.cues,
        adapt: bool = _LINE.adapt,
        language_weight: float = _LINE.language_weight,
        hands: TwoHandTranscriber | bool | None = None,
        *,
        multipitch: Transcriber | None = None,
    ) -> None:
        super().__init__(language, timing, cues, adapt, language_weight)
        if hands is None:
            has_default_models = (language, cues) == (_LINE.language, _LINE.cues)
            hands = has_default_models and type(self.timing) is ExpressiveTiming
        if not isinstance(hands, TwoHandTranscriber | bool):
            raise InputError(f"hands must be true, false or a HandsTranscriber, not {hands!r}")
        self.hands = HandsTranscriber() if hands is True else hands or None
        self.multipitch = check_multipitch(multipitch)
        upgrades(self, _keep_hands)

    def _observe(self, signals: Sequence[PianoTake | RecordedTake], progress: bool) -> EvidenceBatch:
        """Send the single lines to the line model, and the other takes to the two-hand system."""
        takes = self._as_notes(signals, progress)
        lines = tuple(place for place, take in enumerate(takes) if self._is_line(take))
        others = tuple(place for place in range(len(takes)) if place not in lines)

        parts: list[Any] = []
        if lines:
            with among(lines):
                parts.append(super()._observe([takes[place] for place in lines], progress))
        if others and self.hands is not None:
            with among(others):
                parts.append(self.hands._observe([takes[place] for place in others], progress))
        return parts[0] if len(parts) == 1 else MixedEvidence.of((parts[0], parts[1]), (lines, others))

    def _correct(self, evidence: Any, corrections: Sequence[Corrections]) -> EvidenceBatch:
        if isinstance(evidence, HandsEvidence) and self.hands is not None:
            return self.hands._correct(evidence, corrections)
        if not isinstance(evidence, MixedEvidence):
            return super()._correct(evidence, corrections)

        parts: list[Any] = []
        for part, places in zip(evidence.parts, evidence.places, strict=True):
            with among(places):
                parts.append(self._correct(part, [corrections[place] for place in places]))
        return replace(evidence, parts=(parts[0], parts[1]))

    def _infer(self, evidence: Any, inference: Method, progress: bool) -> Posterior[Any, Any]:
        if isinstance(evidence, MixedEvidence):
            return evidence.infer(lambda part: self._infer(part, inference, progress))
        if isinstance(evidence, HandsEvidence) and self.hands is not None:
            return self.hands(evidence, method_for_hands(self, self.hands, inference))
        return super()._infer(evidence, inference, progress)

    def _write(self, posterior: Any, reading: Any) -> list[Transcription]:
        if isinstance(posterior, MixedPosterior):
            return posterior.write(reading, self._write)
        if isinstance(posterior, HandsPosterior) and self.hands is not None:
            return self.hands._write(posterior, reading)
        return super()._write(posterior, reading)

    def _is_line(self, take: PianoTake) -> bool:
        # The line's model cannot follow known beats.
        return self.hands is None or (take.is_melody and (take.taps is None or take.quantised))

    @property
    def _follows_beats(self) -> bool:
        return self.hands is not None

    @property
    def _piano_networks(self) -> PianoNetworks | None:
        return None if self.hands is None else PianoNetworks(self.hands.network, self.hands.bars)

    def _multipitch(self) -> Transcriber:
        if self.multipitch is None and isinstance(self.hands, HandsTranscriber) and self.hands.multipitch is not None:
            return self.hands.multipitch
        return super()._multipitch()

    def _footprint(self, signal: PianoTake | RecordedTake, inference: Method) -> float:
        if isinstance(signal, RecordedTake):
            return self._recording_bytes(signal)
        if self.hands is not None and not self._is_line(signal):
            return self.hands._footprint(signal, inference)
        return super()._footprint(signal, inference)

    def _batch_key(self, signal: PianoTake | RecordedTake) -> Hashable:
        if isinstance(signal, RecordedTake):
            return "recording"
        return super()._batch_key(signal) if self._is_line(signal) else "two hands"


class HandsTranscriber(_FromRecordings, TwoHandTranscriber):
    """`RhythmTranscriber` without its choice: the two-hand system reads every take, single lines too.

    Args:
        language, network, bars, weights, meters, rounds, patterns: see `mtlm.systems.hands.TwoHandTranscriber`.
        multipitch: finds the notes and chords of a recording; by default `MultipitchTranscriber()`.
    """

    def __init__(
        self,
        language: BarModel | str | Path = _HANDS.language,
        network: HandsNetwork | str | Path = _HANDS.network,
        bars: BarNetwork | str | Path | None = _HANDS.bars,
        weights: HandsWeights | None = _HANDS.weights,
        meters: int = _HANDS.meters,
        rounds: int = _HANDS.rounds,
        *,
        patterns: bool = _HANDS.patterns,
        multipitch: Transcriber | None = None,
    ) -> None:
        super().__init__(language, network, bars, weights, meters, rounds, patterns=patterns)
        self.multipitch = check_multipitch(multipitch)

    def _observe(self, signals: Sequence[PianoTake | RecordedTake], progress: bool) -> HandsEvidence:
        return super()._observe(self._as_notes(signals, progress), progress)

    def _footprint(self, signal: PianoTake | RecordedTake, inference: Method) -> float:
        if isinstance(signal, RecordedTake):
            return self._recording_bytes(signal)
        return super()._footprint(signal, inference)

    def _batch_key(self, signal: PianoTake | RecordedTake) -> Hashable:
        return isinstance(signal, RecordedTake)


def notate(result: Transcription) -> Transcription:
    """`result` with the score times of `RhythmTranscriber()`, if it is one instrument's notes and has none."""
    notes = result.notes
    if notes.score_onset_q is not None or notes.sound is not None or (notes.pitch < 0).any():
        return result
    try:
        model = RhythmTranscriber().to(notes.onset_s.device)
        score = model.transcribe(result, meter=result.meter, key=result.key_fifths)
    except InputError:  # Too few notes for a rhythm, or too many: the writers sketch those.
        return result
    return replace(score, title=result.title)


def _keep_hands(model: RhythmTranscriber, state: dict[str, Tensor]) -> None:
    """A state with nothing of the two-hand system, as release 0.1 saved it, leaves that as it is."""
    if model.hands is not None and not any(name.startswith("hands.") for name in state):
        state.update(model.hands.state_dict(prefix="hands."))
