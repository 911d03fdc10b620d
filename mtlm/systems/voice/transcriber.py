"""A solo voice to a score."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.features.onsets import Frames, OnsetDetector, analyse_voice, describe_events
from mtlm.inference import r_hat
from mtlm.inference.kalman import kalman_log_likelihood
from mtlm.io import as_audio, load_model
from mtlm.language.voice import DurationHMM, IntervalTrigram, MelodyModel
from mtlm.music import Audio, Contour, Meter, Notes, Transcription
from mtlm.music.key import estimate_key
from mtlm.observation.voice import Events, Performance
from mtlm.systems import Method, Transcriber, Viterbi
from mtlm.systems.rhythm import RhythmTranscriber
from mtlm.systems.voice import notation, ranking
from mtlm.systems.voice.methods import ReversibleJump, Rounding
from mtlm.systems.voice.posterior import Posterior, Reading
from mtlm.systems.voice.sampler import sample
from mtlm.systems.voice.starts import round_reading, viterbi_reading

_SHORTEST_S, _LONGEST_S = 0.15, 15 * 60
_SILENCE = 1e-4  # RMS; three steps of 16-bit audio
_LEAST_SUNG_S = 0.12
_MOST_EVENTS_IN_NOTE = 16
_MOST_ALTERNATIVES = 100
_PRECISIONS = (0.35, 0.5, 0.7, 1.0, 1.3)  # a singer's errors, as multiples of the performance model's


class VoiceTranscriber(Transcriber):
    """Decides the segmentation, the rhythm and the pitches of one unaccompanied voice together.

    The source is an audio file, `Audio`, or a tensor of samples with the option `sample_rate`. Other options:
    `alternatives`, how many distinct scores to return, counting the best; `meter` such as "3/4"; and a rough `tempo`.

    Args:
        language: a `MelodyModel`, the name of a shipped table, or the path of a saved one.
        onsets: the detector of candidate onsets.
        performance: how a score is sung.
        rhythm_prior, pitch_prior: False makes that part of the language model uniform.
        scale_weight: the power to which the language model's scale degrees are raised; 0 leaves them out.
        fixed_segmentation: keep the onsets that are more likely than not, and search over no others.
        adapt: fit the size of this singer's timing and pitch errors after a first reading.
        bars: the rhythm table that finds metre, bar lines and rests; None writes the values in a row.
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
        bars: str | Path | None = "rhythm_context",
    ) -> None:
        super().__init__()
        if not 0 <= scale_weight <= 10:
            raise InputError(f"scale_weight must be from 0 to 10, not {scale_weight}")
        self.language = language if isinstance(language, MelodyModel) else load_model(language, MelodyModel)
        self.onsets, self.performance = onsets or OnsetDetector(), performance or Performance()
        self.rhythm_prior, self.pitch_prior, self.scale_weight = rhythm_prior, pitch_prior, scale_weight
        self.fixed_segmentation, self.adapt, self.bars = fixed_segmentation, adapt, bars
        self.metrical = None if bars is None else RhythmTranscriber(bars)

    def methods(self) -> tuple[Method, ...]:
        return ReversibleJump(), Viterbi(), Rounding()

    def _transcribe(
        self,
        source: Path | Audio | Tensor,
        inference: Method,
        progress: bool,
        *,
        sample_rate: int | None = None,
        alternatives: int = 1,
        meter: Meter | str | None = None,
        tempo: float | None = None,
    ) -> Transcription:
        if not 1 <= alternatives <= _MOST_ALTERNATIVES:
            raise InputError(f"alternatives must be from 1 to {_MOST_ALTERNATIVES}, not {alternatives}")
        if alternatives > 1 and not isinstance(inference, ReversibleJump):
            raise InputError(f"alternatives come from inference {ReversibleJump.name}, not from {inference.name}")
        meter = None if meter is None else Meter.parse(meter)
        frames = self._listen(as_audio(source, sample_rate))
        return self._read(frames, inference, progress, alternatives, meter, tempo)

    def _listen(self, audio: Audio) -> Frames:
        if audio.duration_s < _SHORTEST_S:
            raise InputError(f"is too short to hold a note: {audio.duration_s:.3f} s, and one needs {_SHORTEST_S} s")
        if audio.duration_s > _LONGEST_S:
            raise InputError(f"lasts {audio.duration_s / 60:.1f} minutes; the limit for a voice is {_LONGEST_S // 60}")
        frames = analyse_voice(Audio(audio.samples.to(self.device), audio.sample_rate))
        assert frames.contour.amplitude is not None
        # The ends are left out: a constant offset is a step there.
        if frames.contour.amplitude[3:-3].max() < _SILENCE:
            raise InputError("is silent")
        return frames

    def _read(
        self,
        frames: Frames,
        inference: Method,
        progress: bool = False,
        alternatives: int = 1,
        meter: Meter | None = None,
        tempo: float | None = None,
    ) -> Transcription:
        candidates, prior = self._candidates(frames, self.fixed_segmentation or isinstance(inference, Rounding))
        posterior, start = self._first_reading(describe_events(frames.contour, candidates), prior, inference)
        readings, samples, diagnostics = [start], None, {}
        if isinstance(inference, ReversibleJump):
            samples, trace = sample(posterior, start, inference.sweeps, inference.chains, progress)
            # Several readings may become one score once it is barred, so rank more than are asked for.
            readings = ranking.rank(posterior, start, samples, trace, 1 + 8 * (alternatives - 1))
            diagnostics["r_hat"] = float(r_hat(trace[len(trace) // 2 :]))

        def scores() -> Iterator[Transcription]:
            seen, first = set(), None
            for reading in readings:
                notes = _sung_notes(frames.contour, candidates, reading, samples)
                values = posterior.values[reading.values[reading.starts]].cpu()
                tempi = notation.smoothed_tempi(posterior, reading).cpu()
                if self.metrical is None or len(notes) == 1:
                    score = notation.unbarred(notes, values, tempi, meter)
                else:
                    known = (meter, tempo) if first is None else (first.meter, first.tempo)
                    score = notation.barred(notes, values, tempi, self.metrical, *known)
                first = first or score
                if (written := tuple(note[2:5] for note in score.notes)) not in seen:
                    seen.add(written)
                    key, log_prob = estimate_key(score.notes).fifths, float(posterior.log_prob(reading))
                    yield replace(score, key_fifths=key, log_prob=log_prob, contour=contour)

        contour = Contour(*(field.cpu() for field in vars(frames.contour).values()))
        best, *others = (score for _, score in zip(range(alternatives), scores(), strict=False))
        diagnostics = {name: value for name, value in diagnostics.items() if math.isfinite(value)}
        return replace(best, alternatives=tuple(others), diagnostics={"candidates": len(candidates), **diagnostics})

    def _candidates(self, frames: Frames, fixed: bool) -> tuple[Tensor, Tensor]:
        """The frame [E] at which each event begins, and its probability [E] of starting a note."""
        candidates, prior = self.onsets(frames)
        if not len(candidates) or describe_events(frames.contour, candidates).voiced_s.max() < _LEAST_SUNG_S:
            raise InputError("holds only noise: no sound in it has a pitch for long enough to be a note")
        # The first event has to start a note, so drop the doubtful ones that lead up to the first likely onset.
        near_start = candidates < candidates[0] + 30
        first = int(((prior > 0.5) & near_start).byte().argmax())
        candidates, prior = candidates[first:], prior[first:]
        if fixed:
            candidates = candidates[_likely(prior)]
            return candidates, torch.ones_like(candidates, dtype=prior.dtype)
        return candidates, prior

    def _first_reading(self, events: Events, prior: Tensor, inference: Method) -> tuple[Posterior, Reading]:
        """The posterior, adapted to the singer if asked, and a reading found without sampling."""
        likely = _likely(prior)
        # A note may hold the longest run of unlikely onsets, and swallow a few likely ones besides.
        run = int((likely.cumsum(0)).bincount().max())
        longest = 1 if prior.min() == 1 else min(run + 2, _MOST_EVENTS_IN_NOTE, len(events))
        durations = self.language.durations if self.rhythm_prior else DurationHMM().to(self.device)
        intervals = self.language.intervals if self.pitch_prior else IntervalTrigram().to(self.device)
        log_degrees = self.language.log_degrees * (self.scale_weight * self.pitch_prior)

        def read(performance: Performance) -> tuple[Posterior, Reading]:
            segments = performance.segments(events, prior, longest)
            posterior = Posterior(segments, performance, durations, intervals, log_degrees)
            if isinstance(inference, Rounding) or getattr(inference, "start", None) == "rounding":
                return posterior, round_reading(posterior, likely)
            return posterior, viterbi_reading(posterior)

        posterior, reading = read(self.performance)
        if not self.adapt or isinstance(inference, Rounding):
            return posterior, reading
        singer = _fit_singer(posterior, reading)
        return (posterior, reading) if singer == self.performance else read(singer)


def _likely(prior: Tensor) -> Tensor:
    """The onsets [E] that are more likely than not, the first event, and enough others that no note is too long."""
    index = torch.arange(len(prior), device=prior.device)
    return (index - (index * (prior > 0.5)).cummax(0).values) % _MOST_EVENTS_IN_NOTE == 0


def _fit_singer(posterior: Posterior, reading: Reading) -> Performance:
    """The performance model with the sizes of error under which `reading` is most likely."""
    notes, values = posterior.notes(reading.starts), posterior.values[reading.values[reading.starts]][:, None]
    pitches, fits = reading.pitches[reading.starts][:, None], []
    for precision in _PRECISIONS:
        model = posterior.performance.scaled(precision, precision)
        timing = kalman_log_likelihood(model.timing_dynamics(values), model.timing_evidence(notes, values)[:, 0])
        heard = replace(notes, pitch_variance=notes.pitch_variance * precision**2)
        tuning = kalman_log_likelihood(model.tuning_dynamics(values), model.tuning_evidence(heard, pitches)[:, 0])
        # The penalty keeps a handful of notes from deciding much.
        fits.append(torch.stack([timing, tuning]) - 2 * math.log(precision) ** 2)
    return posterior.performance.scaled(*(_PRECISIONS[index] for index in torch.stack(fits).argmax(0).tolist()))


def _sung_notes(contour: Contour, candidates: Tensor, reading: Reading, samples: Reading | None) -> Notes:
    """The reading's notes as performed, on the CPU."""
    sung, pitch = describe_events(contour, candidates[reading.starts]), reading.pitches[reading.starts]
    confidence = None if samples is None else ranking.confidence(reading, samples)
    return Notes(sung.onset_s, sung.offset_s, pitch, cents=100 * (sung.pitch - pitch), confidence=confidence).to("cpu")
