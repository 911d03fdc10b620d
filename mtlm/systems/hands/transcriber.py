"""A piano performance to a score on two staves."""

from pathlib import Path

import torch

from mtlm.errors import InputError
from mtlm.io.models import as_model
from mtlm.language.hands import BarModel
from mtlm.music import Transcription
from mtlm.music.pulse import Pulse
from mtlm.networks.hands import BarNetwork, HandsNetwork
from mtlm.networks.hands.periods import find_periods
from mtlm.systems import Method, Viterbi
from mtlm.systems.hands import writing
from mtlm.systems.hands.decoding import HandsWeights
from mtlm.systems.hands.evidence import HandsEvidence, by_onset, with_bars
from mtlm.systems.hands.posterior import HandsPosterior, HandsReading
from mtlm.systems.keyboard.barring import find_bars
from mtlm.systems.keyboard.predictions import cues_of, predict, predict_first
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.keyboard.taps import MOST_BEATS
from mtlm.systems.keyboard.transcriber import KeyboardTranscriber
from mtlm.systems.stages import for_piece

BYTES_PER_NOTE = 60_000
"""About the peak memory that each note of a take adds to a batch."""


class TwoHandTranscriber(KeyboardTranscriber):
    """Reads metre, bar lines, note values, staves and ornaments from a piano performance. See docs/piano.md.

    It has the options of `mtlm.pipelines.RhythmTranscriber`, and its sources but for recordings.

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
        >>> played = Notes(onset_s, onset_s + 0.45, pitch)
        >>> notes = TwoHandTranscriber().transcribe(played, meter="3/4", tempo=120).notes
        >>> notes.staff[:4].tolist(), notes.score_duration_q[:4].tolist()
        ([2, 1, 2, 1], [1.0, 1.0, 1.0, 1.0])
    """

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

    def _observe(self, takes: list[PianoTake], progress: bool) -> HandsEvidence:
        for index, take in enumerate(takes):
            with for_piece(index):
                if take.meter is not None and Pulse.of(take.meter).beats > MOST_BEATS:
                    raise InputError(f"a bar may have up to {MOST_BEATS} beats, and {take.meter} has more")
        presses, cues = cues_of(takes, self.network)
        evidence = by_onset(predict_first(self.network, cues, takes), cues, presses, takes)
        if self.bars is None:
            return evidence
        for count in (*[1] * (self.rounds - 1), self.meters):
            with torch.no_grad():
                onset, ticks = evidence.onset, HandsPosterior(evidence, self.language, self.weights).mode.ticks
            periods = find_periods(presses, cues, onset, ticks, evidence.lengths + 1)
            bars = find_bars(self.bars, cues, periods, takes, count)
            predictions = predict(self.network, cues, bars.meters, bars.period_s)
            evidence = with_bars(by_onset(predictions, cues, presses, takes), bars, onset)
        return evidence

    def _infer(self, evidence: HandsEvidence, inference: Method, progress: bool) -> HandsPosterior:
        return HandsPosterior(evidence, self.language, self.weights)

    def _write(self, posterior: HandsPosterior, reading: HandsReading) -> list[Transcription]:
        return writing.write(posterior, reading)

    def _footprint(self, signal: PianoTake, inference: Method) -> float:
        return BYTES_PER_NOTE * len(signal.notes)
