"""A piano performance to a score on two staves."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import torch

from mtlm.errors import InputError
from mtlm.io.models import as_model
from mtlm.language.hands import BarModel
from mtlm.music import Beats, Meter, Transcription
from mtlm.music.pulse import Pulse
from mtlm.networks.hands import BarNetwork, HandsNetwork
from mtlm.networks.hands.periods import find_periods
from mtlm.systems import Method, Transcriber, Viterbi
from mtlm.systems.hands import writing
from mtlm.systems.hands.barring import find_bars
from mtlm.systems.hands.decoding import HandsWeights
from mtlm.systems.hands.evidence import HandsEvidence, by_onset, cues_of, with_bars
from mtlm.systems.hands.listening import listen, listen_first
from mtlm.systems.hands.posterior import HandsPosterior, HandsReading
from mtlm.systems.hands.takes import Hints, PianoTake, UnheardTake, piano_take, played, read_take
from mtlm.systems.hands.taps import MOST_BEATS
from mtlm.systems.stages import blaming

_BYTES_PER_NOTE, _NOTES_PER_S = 60_000, 20


class HandsTranscriber(Transcriber):
    """Reads metre, bar lines, note values, staves and ornaments from a piano performance. See docs/piano.md.

    It has the sources and options of `RhythmTranscriber`, which hands it every take that is not a single line.

    Args:
        language: a `BarModel`, the name of a shipped table, or the path of a saved one.
        network: a `HandsNetwork`, likewise.
        bars: a `BarNetwork`, likewise; None keeps the first reading, in the metre that `network` guesses.
        weights: how the evidence is weighed; by default `HandsWeights()`.
        meters: in how many of the likeliest kinds of metre a take is read.
        rounds: how often the bars are sought in the latest reading, and the take is heard again in them.

    Example:
        >>> from mtlm.music import Notes
        >>> onset_s, pitch = 0.5 * torch.arange(12).repeat_interleave(2), torch.tensor([48, 76, 55, 79, 52, 84] * 4)
        >>> notes = HandsTranscriber().transcribe(Notes(onset_s, onset_s + 0.45, pitch), meter="3/4", tempo=120).notes
        >>> notes.staff[:4].tolist(), notes.score_duration_q[:4].tolist()
        ([2, 1, 2, 1], [1.0, 1.0, 1.0, 1.0])
    """

    system = "rhythm"

    def __init__(
        self,
        language: BarModel | str | Path = "hands_language",
        network: HandsNetwork | str | Path = "hands_network",
        bars: BarNetwork | str | Path | None = "hands_bars",
        weights: HandsWeights | None = None,
        meters: int = 2,
        rounds: int = 2,
    ) -> None:
        super().__init__()
        if not 1 <= meters <= 4:
            raise InputError(f"meters must be from 1 to 4, not {meters}")
        if rounds < 1:
            raise InputError(f"rounds must be at least 1, not {rounds}")
        self.rounds = rounds
        self.language, self.network = as_model(language, BarModel), as_model(network, HandsNetwork)
        self.bars, self.weights, self.meters = (
            None if bars is None else as_model(bars, BarNetwork),
            weights or HandsWeights(),
            meters,
        )

    def methods(self) -> tuple[Method, ...]:
        return (Viterbi(),)

    def _read(
        self,
        source: Any,
        *,
        meter: Meter | str | None = None,
        tempo: float | None = None,
        track: int | str | None = None,
        key: str | int | None = None,
        pickup: float | str | None = None,
        beats: Beats | str | Path | None = None,
        sample_rate: int | None = None,
    ) -> PianoTake | UnheardTake:
        return read_take(source, Hints.of(meter, tempo, beats, key, pickup), track, sample_rate)

    def _observe(self, signals: list[PianoTake | UnheardTake], progress: bool) -> HandsEvidence:
        takes = heard(signals, self.device, progress)
        for index, take in enumerate(takes):
            with blaming(index):
                if take.meter is not None and Pulse.of(take.meter).beats > MOST_BEATS:
                    raise InputError(f"a bar may have up to {MOST_BEATS} beats, and {take.meter} has more")
        presses, cues = cues_of(takes, self.network)
        evidence = by_onset(listen_first(self.network, cues, takes), cues, presses, takes)
        if self.bars is None:
            return evidence
        for count in (*[1] * (self.rounds - 1), self.meters):
            with torch.no_grad():
                onset, ticks = evidence.onset, HandsPosterior(evidence, self.language, self.weights).mode.ticks
            periods = find_periods(presses, cues, onset, ticks, evidence.lengths + 1)
            bars = find_bars(self.bars, cues, periods, takes, count)
            heard_again = listen(self.network, cues, bars.meters, bars.period_s)
            evidence = with_bars(by_onset(heard_again, cues, presses, takes), bars, onset)
        return evidence

    def _infer(self, evidence: HandsEvidence, inference: Method, progress: bool) -> HandsPosterior:
        return HandsPosterior(evidence, self.language, self.weights)

    def _write(self, posterior: HandsPosterior, reading: HandsReading) -> list[Transcription]:
        return writing.write(posterior, reading)

    def _footprint(self, signal: PianoTake | UnheardTake, inference: Method) -> float:
        return take_bytes(signal)

    def _kin(self, signal: PianoTake | UnheardTake) -> Hashable:
        return isinstance(signal, UnheardTake)


def take_bytes(signal: PianoTake | UnheardTake) -> float:
    """About the peak memory of reading a take."""
    if isinstance(signal, PianoTake):
        return _BYTES_PER_NOTE * len(signal.notes)
    from mtlm.systems.multipitch.transcriber import recording_bytes  # which MIDI files need not wait for

    return max(recording_bytes(signal.audio), _BYTES_PER_NOTE * _NOTES_PER_S * signal.audio.duration_s)


def heard(signals: Sequence[PianoTake | UnheardTake], device: torch.device, progress: bool) -> list[PianoTake]:
    """The takes, with the notes that the default multipitch system hears in each recording."""
    takes: list[Any] = list(signals)
    if recordings := [index for index, signal in enumerate(signals) if isinstance(signal, UnheardTake)]:
        from mtlm.systems.multipitch import MultipitchTranscriber

        ear = MultipitchTranscriber().to(device)
        with torch.no_grad():
            results = ear.write(ear(ear.observe([takes[index].audio for index in recordings], progress=progress)))
        for index, result in zip(recordings, results, strict=True):
            with blaming(index):
                takes[index] = piano_take(played(result), takes[index].hints)
    return takes
