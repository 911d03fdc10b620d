"""Transcribe one unaccompanied voice into pitches and note values, with no beat given (Kapanci and Pfeffer, 2005).

    audio --f0 and onset detection--> events --Viterbi, then MCMC--> a reading --> notes

An *event* runs from one candidate onset to the next. A *reading* groups events into notes with values and pitches.

Shapes: B recordings of up to E events.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.features.articulation import HOP_S
from mtlm.features.onsets import OnsetDetector
from mtlm.inference.ragged import map_tensors
from mtlm.io import as_audio, read_audio
from mtlm.io.models import as_model
from mtlm.language.logits import NEVER
from mtlm.language.voice import MelodyModel, VoiceTables
from mtlm.music import Audio, Corrections, Meter, Transcription
from mtlm.observation.voice import Performance
from mtlm.systems import Method, Transcriber, Viterbi
from mtlm.systems.band import MixAnalyser
from mtlm.systems.corrections import check_times, with_options
from mtlm.systems.stages import for_piece
from mtlm.systems.voice.adaptation import fit_scales
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.evidence import VoiceEvidence, VoiceTake, predict
from mtlm.systems.voice.methods import ReversibleJump, Rounding
from mtlm.systems.voice.posterior import VoicePosterior
from mtlm.systems.voice.reading import VoiceReading
from mtlm.systems.voice.starts import round_reading, viterbi_reading
from mtlm.systems.voice.writing import write_scores

# The limits on a recording's length, set by hand.
_SHORTEST_S = 0.15
_LONGEST_S = 15 * 60

# Rough figures for the peak memory, from which batches are sized.
_EVENTS_PER_S = 4  # in quick singing
_FIXED_BYTES = 3e7  # for finding the bar lines
_VITERBI_BYTES = 4e5  # for each event
_CHAIN_BYTES = 4e3  # for each event and chain
_SAMPLE_BYTES = 60  # for each event, chain and sweep


class SoloVoiceTranscriber(Transcriber):
    """Decides the segmentation, the rhythm and the pitches of one unaccompanied voice together.

    The source is an audio file, `Audio`, or a tensor of samples with the option `sample_rate`. Other options:
    `alternatives`, how many distinct scores to return, counting the best; `meter` such as "3/4"; a rough `tempo`;
    `key`; and those of `mtlm.music.Corrections`.

    It writes the note values in a row; `mtlm.pipelines.VoiceTranscriber` adds metre, bar lines and rests.

    Args:
        language: a `MelodyModel`, the name of a shipped table, or the path of a saved one.
        onsets: the detector of candidate onsets.
        performance: how a score is sung.
        rhythm_prior, pitch_prior: False makes that part of the language model uniform.
        scale_weight: the power to which the language model's scale degrees are raised; 0 leaves them out.
        fixed_segmentation: keep the onsets that are more likely than not, and search over no others.
        adapt: fit the size of this singer's timing and pitch errors after a first reading.

    Example:
        >>> steps = torch.tensor([0.0, 0.0864, 0.1027]).repeat_interleave(8000)  # silence, A3 and C4
        >>> SoloVoiceTranscriber().transcribe(steps.cumsum(0).sin(), sample_rate=16000).notes.pitch.tolist()
        [57, 60]
    """

    system = "voice"

    def __init__(
        self,
        language: MelodyModel | str | Path = "voice",
        onsets: OnsetDetector | None = None,
        performance: Performance | None = None,
        rhythm_prior: bool = True,
        pitch_prior: bool = True,
        scale_weight: float = 0.7,
        fixed_segmentation: bool = False,
        adapt: bool = True,
    ) -> None:
        super().__init__()
        if not 0 <= scale_weight <= 10:
            raise InputError(f"scale_weight must be from 0 to 10, not {scale_weight}")
        self.language = as_model(language, MelodyModel)
        self.onsets = onsets or OnsetDetector()
        self.performance = performance or Performance()
        self.rhythm_prior = rhythm_prior
        self.pitch_prior = pitch_prior
        self.scale_weight = scale_weight
        self.fixed_segmentation = fixed_segmentation
        self.adapt = adapt
        self._band = MixAnalyser()

    def methods(self) -> tuple[Method, ...]:
        return ReversibleJump(), Viterbi(), Rounding()

    def _read(
        self,
        source: Path | Audio | Tensor,
        *,
        sample_rate: int | None = None,
        meter: Meter | str | None = None,
        tempo: float | None = None,
        key: str | int | None = None,
        corrections: Corrections | None = None,
        instrument: str | None = None,
    ) -> VoiceTake:
        meter = None if meter is None else Meter.parse(meter)
        audio = read_audio(source, longest_s=_LONGEST_S) if isinstance(source, Path) else as_audio(source, sample_rate)
        if audio.duration_s < _SHORTEST_S:
            raise InputError(f"is too short to hold a note: {audio.duration_s:.3f} s, and one needs {_SHORTEST_S} s")
        if audio.duration_s > _LONGEST_S:
            raise InputError(f"lasts {audio.duration_s / 60:.1f} minutes; the limit for a voice is {_LONGEST_S // 60}")
        corrections = with_options(corrections, None, key)
        check_times(corrections, audio.duration_s)
        return VoiceTake(audio, meter, tempo, corrections, instrument)

    def _observe(self, signals: list[VoiceTake], progress: bool) -> VoiceEvidence:
        return predict(signals, self.onsets, self._band, self.device)

    def _correct(self, evidence: VoiceEvidence, corrections: Sequence[Corrections]) -> VoiceEvidence:
        """The notes and their values have no bars, so corrections wait for `write`."""
        for index, (own, frames) in enumerate(zip(corrections, evidence.contours.lengths.tolist(), strict=True)):
            with for_piece(index):
                check_times(own, frames * HOP_S)
        earlier = evidence.corrections or (Corrections(),) * len(evidence)
        return replace(evidence, corrections=tuple(old | new for old, new in zip(earlier, corrections, strict=True)))

    def _infer(self, evidence: VoiceEvidence, inference: Method, progress: bool) -> VoicePosterior:
        """Decode a first reading [B, E], adapt the model to the singer, decode again, and start the posterior there."""
        only_rounding = isinstance(inference, Rounding)
        starts_by_rounding = only_rounding or getattr(inference, "start", None) == "rounding"
        fixed = self.fixed_segmentation or only_rounding
        if fixed:
            evidence = evidence.only(evidence.likely())

        tables = self._tables()
        dtype = tables.log_init.dtype
        events = evidence.events(dtype)
        if fixed:
            # Every event that is left is one note.
            likely_starts = evidence.real
            onset_prior = torch.ones_like(events.pitch)
            longest = torch.ones_like(evidence.lengths)
        else:
            likely_starts = evidence.likely()  # [B, E]
            onset_prior = evidence.prior(dtype)  # [B, E]
            longest = evidence.longest_notes()  # [B], in events

        def decode(scales: Tensor | None) -> tuple[JointDensity, VoiceReading]:
            """The model with each singer's timing and pitch errors times `scales` [B, 2], and a reading under it."""
            segments = self.performance.segments(events, onset_prior, longest, evidence.lengths, scales)
            density = JointDensity(segments, evidence.lengths, self.performance, tables)
            reading = round_reading(density, likely_starts) if starts_by_rounding else viterbi_reading(density)
            return density, reading

        density, start = decode(None)
        if self.adapt and not only_rounding:
            density, start = decode(fit_scales(density, start))
        return VoicePosterior(evidence, density, start, inference, progress)

    def _write(self, posterior: VoicePosterior, reading: VoiceReading) -> list[Transcription]:
        return write_scores(posterior, reading)

    def _footprint(self, signal: VoiceTake, inference: Method) -> float:
        """The peak bytes for one recording: in the semi-Markov pass, or with many chains in the sampler."""
        sampler_bytes = 0.0
        if isinstance(inference, ReversibleJump):
            sampler_bytes = inference.chains * (_CHAIN_BYTES + _SAMPLE_BYTES * inference.sweeps)
        events = _EVENTS_PER_S * signal.audio.duration_s
        return _FIXED_BYTES + signal.audio.samples.nbytes + events * max(_VITERBI_BYTES, sampler_bytes)

    def _tables(self) -> VoiceTables:
        """The language model's tables, finite, and uniform in the parts that are switched off."""
        tables = map_tensors(lambda table: table.clamp_min(NEVER), self.language.tables())
        if not (self.rhythm_prior and self.pitch_prior):
            uniform = MelodyModel(states=1).to(tables.log_init).tables()
            rhythm = tables if self.rhythm_prior else uniform
            pitch = tables if self.pitch_prior else uniform
            tables = VoiceTables(
                rhythm.log_init, rhythm.log_trans, rhythm.log_emit, pitch.log_intervals, pitch.log_degrees
            )
        return tables._replace(log_degrees=self.scale_weight * tables.log_degrees)
