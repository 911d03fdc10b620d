"""The linear-Gaussian model of a sung performance: durations and pitches given a score (Kapanci and Pfeffer, 2005).

An *event* runs from one candidate onset to the next, and a note is a run of events. *Stealing* is rubato: time that a
note takes from the next.

Shapes: E events, V candidate values, C candidate pitches.
"""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.gaussian.kalman import LinearDynamics, Potential
from mtlm.music.sung import SungEvents
from mtlm.observation.voice.segments import Segments, tabulate

_BRIEF_S = 0.1  # set by hand: an event of this length has a pitch error of `event_pitch`, and longer ones less


@dataclass(frozen=True)
class Performance:
    """How written values and pitches turn into events. Spreads are standard deviations, and drifts are per note.

        duration = value * tempo + stealing + noise        tempo: a random walk; stealing: AR(1)
        pitch    = written pitch + tuning + noise          tuning: a random walk

    The default variances come from `experiments/training/tune_voice.py`, or were set by hand; see docs/voice.md.

    Attributes:
        tempo_s, tempo_spread_s, tempo_drift_s: the first tempo, in seconds a quarter note, its spread, and its drift.
        stealing_s, payback: the spread of newly stolen time, and the share that the next note pays back.
        timing_s, timing_share, silence_share: the noise of a duration: a constant part, and parts that grow with the
            duration and with the silence in it.
        tuning_spread, tuning_drift: in semitones, of the first tuning around A = 440 Hz, and of its walk.
        intonation: in semitones, the error that all of a note's events share.
        event_pitch, spread_share: the error of one event's pitch: a part that shrinks with its length, and a part
            that grows with its unsteadiness.
        stray: the probability that a brief event's pitch has nothing to do with its note's.

    Example:
        >>> Performance().scaled(timing=2, pitch=1).stealing_s
        0.074
    """

    tempo_s: float = 0.62
    tempo_spread_s: float = 0.18
    tempo_drift_s: float = 0.0055
    stealing_s: float = 0.037
    payback: float = 0.44
    timing_s: float = 0.005
    timing_share: float = 0.055
    silence_share: float = 0.15
    tuning_spread: float = 0.4
    tuning_drift: float = 0.06
    intonation: float = 0.18
    event_pitch: float = 0.4
    spread_share: float = 0.4
    stray: float = 0.3

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            may_be_zero = field.name in ("payback", "intonation", "stray") or field.name.endswith("share")
            limit = 1 if field.name in ("payback", "stray") else math.inf
            if not 0 <= value < limit or (value == 0 and not may_be_zero):
                raise InputError(f"{field.name} must be {'at least' if may_be_zero else 'above'} 0 and below {limit}")

    def scaled(self, timing: float, pitch: float) -> "Performance":
        """The model of a singer whose errors of timing and of pitch are these multiples of ours."""
        return replace(
            self,
            stealing_s=self.stealing_s * timing,
            timing_s=self.timing_s * timing,
            timing_share=self.timing_share * timing,
            intonation=self.intonation * pitch,
            event_pitch=self.event_pitch * pitch,
            spread_share=self.spread_share * pitch,
        )

    def segments(
        self,
        events: SungEvents,
        onset_prior: Tensor,
        longest: Tensor | int,
        lengths: Tensor | None = None,
        scales: Tensor | None = None,
    ) -> Segments:
        """The runs of events that could be notes.

        Args:
            events, onset_prior: [..., E]: the events, and each one's probability of starting a note.
            longest: [...], the most events in a note.
            lengths: [...], the events of each recording; by default E.
            scales: [..., 2], each singer's arguments to `scaled`, so that one model serves a batch; by default 1.
        """
        batch = onset_prior.shape[:-1]
        device = onset_prior.device
        lengths = torch.full(batch, len(events), device=device) if lengths is None else lengths
        scales = onset_prior.new_ones(*batch, 2) if scales is None else scales

        # The briefer an event, the less reliable its pitch.
        brevity = _BRIEF_S / events.voiced_s  # [..., E]
        variance = self.event_pitch**2 * brevity + (self.spread_share * events.spread) ** 2
        stray = self.stray * brevity.clamp_max(1) ** 3
        return tabulate(events, onset_prior, variance, stray, lengths, torch.as_tensor(longest, device=device), scales)

    @property
    def stealing_variance(self) -> float:
        """The stationary variance of the stolen time, in seconds squared."""
        return self.stealing_s**2 / (1 - self.payback**2)

    def timing_dynamics(self, like: Tensor) -> LinearDynamics:
        """The dynamics of (tempo, stealing / `timing_scale`), on the device and in the dtype of `like`."""
        # The first mean and covariance, the transition, and the covariance of its noise.
        return LinearDynamics(
            like.new_tensor([self.tempo_s, 0]),
            like.new_tensor([self.tempo_spread_s**2, self.stealing_variance]).diag(),
            like.new_tensor([1, -self.payback]).diag(),
            like.new_tensor([self.tempo_drift_s**2, self.stealing_s**2]).diag(),
        )

    def tuning_dynamics(self, like: Tensor) -> LinearDynamics:
        """The dynamics of (tuning,): a random walk in semitones, from a mean of 0."""
        one = like.new_ones(1, 1)
        return LinearDynamics(like.new_zeros(1), self.tuning_spread**2 * one, one, self.tuning_drift**2 * one)

    def duration_variance(self, notes: Segments) -> Tensor:
        """The variance [...] of the duration of `notes` [...] in seconds squared, given tempo and stealing."""
        singer = notes.timing_scale**2 * (self.timing_s**2 + (self.timing_share * notes.duration_s) ** 2)
        return singer + (self.silence_share * notes.silence_s) ** 2

    def pitch_variance(self, notes: Segments) -> Tensor:
        """The variance [...] of the pitch of `notes` [...] in semitones squared, given the tuning."""
        return notes.pitch_scale**2 * (self.intonation**2 + notes.pitch_variance)

    def timing_evidence(self, notes: Segments, values: Tensor) -> Potential:
        """p(duration | tempo, stealing) for `notes` [...] with `values` [..., V] in quarters; batch [..., V]."""
        loading = torch.stack(torch.broadcast_tensors(values, notes.timing_scale[..., None]), -1)
        return Potential.observation(loading, notes.duration_s[..., None], self.duration_variance(notes)[..., None])

    def tuning_evidence(self, notes: Segments, pitches: Tensor) -> Potential:
        """p(pitch | tuning) for `notes` [...] written as `pitches` [..., C]; batch [..., C]."""
        error = notes.pitch[..., None] - pitches
        return Potential.observation(error.new_ones(1), error, self.pitch_variance(notes)[..., None])
