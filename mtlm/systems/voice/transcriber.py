"""A solo voice to a score."""

from pathlib import Path

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.features.onsets import OnsetDetector
from mtlm.inference.ragged import map_tensors
from mtlm.io import as_audio
from mtlm.io.models import as_model
from mtlm.language.logits import NEVER
from mtlm.language.voice import MelodyModel, VoiceTables
from mtlm.music import Audio, Meter, Transcription
from mtlm.observation.voice import Performance
from mtlm.systems import Method, Transcriber, Viterbi
from mtlm.systems.band import BandListener
from mtlm.systems.voice.adaptation import fit_scales
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.evidence import VoiceEvidence, VoiceTake, predict
from mtlm.systems.voice.methods import ReversibleJump, Rounding
from mtlm.systems.voice.posterior import VoicePosterior
from mtlm.systems.voice.reading import VoiceReading
from mtlm.systems.voice.starts import round_reading, viterbi_reading
from mtlm.systems.voice.writing import write_scores

_SHORTEST_S, _LONGEST_S = 0.15, 15 * 60
_EVENTS_PER_S = 4  # in quick singing


class SoloVoiceTranscriber(Transcriber):
    """Decides the segmentation, the rhythm and the pitches of one unaccompanied voice together.

    The source is an audio file, `Audio`, or a tensor of samples with the option `sample_rate`. Other options:
    `alternatives`, how many distinct scores to return, counting the best; `meter` such as "3/4"; and a rough `tempo`.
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
        self.onsets, self.performance = onsets or OnsetDetector(), performance or Performance()
        self.rhythm_prior, self.pitch_prior, self.scale_weight = rhythm_prior, pitch_prior, scale_weight
        self.fixed_segmentation, self.adapt = fixed_segmentation, adapt
        self._band = BandListener()

    def methods(self) -> tuple[Method, ...]:
        return ReversibleJump(), Viterbi(), Rounding()

    def _read(
        self,
        source: Path | Audio | Tensor,
        *,
        sample_rate: int | None = None,
        meter: Meter | str | None = None,
        tempo: float | None = None,
    ) -> VoiceTake:
        meter = None if meter is None else Meter.parse(meter)
        audio = as_audio(source, sample_rate)
        if audio.duration_s < _SHORTEST_S:
            raise InputError(f"is too short to hold a note: {audio.duration_s:.3f} s, and one needs {_SHORTEST_S} s")
        if audio.duration_s > _LONGEST_S:
            raise InputError(f"lasts {audio.duration_s / 60:.1f} minutes; the limit for a voice is {_LONGEST_S // 60}")
        return VoiceTake(audio, meter, tempo)

    def _observe(self, signals: list[VoiceTake], progress: bool) -> VoiceEvidence:
        return predict(signals, self.onsets, self._band, self.device)

    def _infer(self, evidence: VoiceEvidence, inference: Method, progress: bool) -> VoicePosterior:
        fixed = self.fixed_segmentation or isinstance(inference, Rounding)
        rounds = isinstance(inference, Rounding) or getattr(inference, "start", None) == "rounding"
        evidence = evidence.only(evidence.likely()) if fixed else evidence
        tables = self._tables()
        dtype = tables.log_init.dtype
        events = evidence.events(dtype)
        if fixed:
            likely, prior, longest = evidence.real, torch.ones_like(events.pitch), torch.ones_like(evidence.lengths)
        else:
            likely, prior, longest = evidence.likely(), evidence.prior(dtype), evidence.longest_notes()

        def read(scales: Tensor | None) -> tuple[JointDensity, VoiceReading]:
            segments = self.performance.segments(events, prior, longest, evidence.lengths, scales)
            density = JointDensity(segments, evidence.lengths, self.performance, tables)
            return density, round_reading(density, likely) if rounds else viterbi_reading(density)

        density, start = read(None)
        if self.adapt and not isinstance(inference, Rounding):
            density, start = read(fit_scales(density, start))
        return VoicePosterior(evidence, density, start, inference, progress)

    def _write(self, posterior: VoicePosterior, reading: VoiceReading) -> list[Transcription]:
        return write_scores(posterior, reading)

    def _footprint(self, signal: VoiceTake, inference: Method) -> float:
        # The peak is in the semi-Markov pass, or with many chains in the sampler. Barring adds the constant.
        sampler = inference.chains * (4e3 + 60 * inference.sweeps) if isinstance(inference, ReversibleJump) else 0
        return 3e7 + signal.audio.samples.nbytes + _EVENTS_PER_S * signal.audio.duration_s * max(4e5, sampler)

    def _tables(self) -> VoiceTables:
        """The language model's tables, finite, and uniform in the parts that are switched off."""
        tables = map_tensors(lambda table: table.clamp_min(NEVER), self.language.tables())
        if not (self.rhythm_prior and self.pitch_prior):
            uniform = MelodyModel(states=1).to(tables.log_init).tables()
            rhythm, pitch = (tables if used else uniform for used in (self.rhythm_prior, self.pitch_prior))
            tables = VoiceTables(
                rhythm.log_init, rhythm.log_trans, rhythm.log_emit, pitch.log_intervals, pitch.log_degrees
            )
        return tables._replace(log_degrees=self.scale_weight * tables.log_degrees)
