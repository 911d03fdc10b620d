"""Transcribe a piano performance (MIDI notes) into a score on two staves.

    observe   notes -> the hands network's log weights of each onset's place in the bar and each interval's value,
              refined in turn with the bar network's metres and beats, for each of H metres, and shared between
              the passages that return; then the sections, if the metre or the tempo changes
    forward   the posterior of an HMM over places in the bar, in each metre
    write     score times [B, T + 1] -> staves, lengths, ornaments, voices and keys

Shapes: B takes (performances) of up to T + 1 onsets. `HandsEvidence` gives those of the log weights.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from mtlm.errors import InputError
from mtlm.io.models import as_model
from mtlm.language.hands import BarModel
from mtlm.music import Corrections, Transcription
from mtlm.networks.hands import BarNetwork, HandsNetwork
from mtlm.networks.hands.periods import find_periods
from mtlm.systems import Method, Viterbi
from mtlm.systems.hands import writing
from mtlm.systems.hands.correcting import with_corrections
from mtlm.systems.hands.decoding import HandsWeights
from mtlm.systems.hands.evidence import HandsEvidence, by_onset, with_bars
from mtlm.systems.hands.keeping_unit import in_unit_as_seen
from mtlm.systems.hands.patterns import tied_kinds, tied_rhythms
from mtlm.systems.hands.posterior import HandsPosterior, HandsReading
from mtlm.systems.hands.sections import with_sections
from mtlm.systems.keyboard.barring import find_bars
from mtlm.systems.keyboard.custom import custom_features
from mtlm.systems.keyboard.odd_bars import with_odd_meters, with_odd_periods
from mtlm.systems.keyboard.predictions import cues_of, predict, predict_first
from mtlm.systems.keyboard.returns import find_returns
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.keyboard.taps import check_beats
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
        bars: a `BarNetwork`, likewise; None keeps the first reading, in the metre that `network` predicts.
        weights: how the evidence is weighed; by default `HandsWeights()`.
        meters: in how many of the likeliest kinds of metre a take is read.
        rounds: how often the bars are estimated from the latest reading, and `network` is run again with them.
        patterns: whether passages and figures that return share their evidence, and so are written alike.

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
        *,
        patterns: bool = True,
    ) -> None:
        super().__init__()
        if not 1 <= meters <= 4:
            raise InputError(f"meters must be from 1 to 4, not {meters}")
        if rounds < 1:
            raise InputError(f"rounds must be at least 1, not {rounds}")
        self.language = as_model(language, BarModel)
        self.network = as_model(network, HandsNetwork)
        self.bars = None if bars is None else as_model(bars, BarNetwork)
        self.weights = weights or HandsWeights()
        self.meters = meters
        self.rounds = rounds
        self.patterns = patterns

    def methods(self) -> tuple[Method, ...]:
        return (Viterbi(),)

    def _observe(self, takes: list[PianoTake], progress: bool) -> HandsEvidence:
        for index, take in enumerate(takes):
            with for_piece(index):
                check_beats(take.meter)
        evidence = with_sections(self._predict(takes), self._predict, self.language, self.weights)
        return self._conditioned(evidence)

    def _correct(self, evidence: HandsEvidence, corrections: Sequence[Corrections]) -> HandsEvidence:
        takes = tuple(take.corrected(own) for take, own in zip(evidence.takes, corrections, strict=True))
        return self._conditioned(replace(evidence, takes=takes))

    def _conditioned(self, evidence: HandsEvidence) -> HandsEvidence:
        evidence = in_unit_as_seen(evidence, self._best_scores, self._predict)
        return with_corrections(evidence, self.network, self._predict)

    @torch.no_grad()
    def _best_scores(self, evidence: HandsEvidence) -> list[Transcription]:
        posterior = HandsPosterior(evidence, self.language, self.weights)
        return writing.write(posterior, posterior.mode)

    def _predict(self, takes: Sequence[PianoTake]) -> HandsEvidence:
        """The networks' evidence, which takes no account of corrections."""
        presses, cues = cues_of(takes, self.network)
        returns = tuple(find_returns(take.presses) for take in takes) if self.patterns else ()
        predictions = tied_kinds(predict_first(self.network, cues, takes), returns)
        evidence = by_onset(predictions, cues, presses, takes)
        if self.bars is None:
            return tied_rhythms(evidence, returns)

        # Every round but the last keeps only the best metre.
        for round_index, meter_count in enumerate([1] * (self.rounds - 1) + [self.meters]):
            # Decode the note values, and find the metres and beats that they suggest.
            press_onset = evidence.onset  # [B, presses]
            with torch.no_grad():
                ticks = HandsPosterior(evidence, self.language, self.weights).mode.ticks  # [B, T + 1]
            if round_index == 0:  # Later readings are bent towards the bar network's metre.
                takes = with_odd_meters(takes, press_onset, ticks)
            periods = find_periods(presses, cues, press_onset, ticks, evidence.lengths + 1)
            long_values, full_bars = custom_features(presses, periods, ticks).unbind(-1)
            log_prior = self.weights.long_values * long_values + self.weights.full_bars * full_bars
            bars = find_bars(self.bars, cues, periods, takes, meter_count, log_prior)
            bars = with_odd_periods(bars, takes, press_onset, ticks)

            # Predict again, now given each of those metres and its tempo.
            predictions = tied_kinds(predict(self.network, cues, bars.meters, bars.period_s), returns)
            evidence = with_bars(by_onset(predictions, cues, presses, takes), bars, press_onset)
        return tied_rhythms(evidence, returns)

    def _infer(self, evidence: HandsEvidence, inference: Method, progress: bool) -> HandsPosterior:
        return HandsPosterior(evidence, self.language, self.weights)

    def _write(self, posterior: HandsPosterior, reading: HandsReading) -> list[Transcription]:
        return writing.write(posterior, reading)

    def _footprint(self, signal: PianoTake, inference: Method) -> float:
        return BYTES_PER_NOTE * len(signal.notes)
