"""Beat tracking from where a solo voice's syllables and pitches start, or from a beat's probability in each frame.

The spectrum of the onset strength suggests a few beat periods. For each, time is cut into windows of one period, and
Viterbi follows the beat's phase from window to window. The period whose beats explain the onsets best is kept.

Shapes: B recordings of up to T frames of 10 ms, C candidate periods, W windows, S states (drift, phase).
"""

import math
from collections.abc import Sequence
from itertools import zip_longest

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from mtlm.features.articulation import HOP_S, even_frames, syllable_onsets
from mtlm.inference import Semiring, Transition, viterbi
from mtlm.inference.chains.layers import Layer
from mtlm.inference.chains.transitions import pick_row
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.music import Beats, Contour

__all__ = ["track_beats", "track_beats_batch"]

# All were set by hand.
_TEMPO_RANGE = (55, 185)
"""In beats a minute."""
_GIVEN_REACH = 1.2
"""The factor on either side of a tempo that is given, within which it is sought."""
_USUAL_TEMPO = 105.0
"""The median of the log-normal prior on the tempo, in beats a minute."""
_TEMPO_OCTAVES = 0.6
"""Its standard deviation."""
_FIT_WEIGHT = 2.0
"""How many onsets' worth of evidence is set against that prior."""
_CANDIDATES = 4
_OCTAVE_TOLERANCE = 0.05
"""In octaves: how near to a power of 2 the ratio of two periods is, if they are levels of one metre."""
_LEAST_STEP = 0.6
"""The change of pitch, in semitones, from which it counts as an onset."""
_STEP_STRENGTH = 0.5
"""The greatest strength of such an onset, where a new syllable has 1."""
_WINDOW = 1024
"""Frames over which a singer is taken to hold the tempo."""
_PHASES = 48
"""The steps of phase in a beat."""
_MOST_DRIFT = 6
"""The phase moves by up to this many of its steps in a beat: the tempo stays within an eighth of the mean."""
_SIXTEENTHS = (0.44, 0.04, 0.34, 0.08)
"""The shares of onsets on each sixteenth of a beat. The others fall anywhere."""
_ON_THE_BEAT = (0.9, 0.0, 0.03, 0.0)
"""The same for the peaks of a beat's probability."""
_TIMING_S = 0.035
"""The standard deviation of an onset around its sixteenth."""
_DRIFT_COST = 0.03
"""Nats for each step of drift."""
_CHANGE_COST = 2.0
"""Nats for each step by which the drift changes."""
_PAUSE_COST = 12.0
"""Nats for a new phase, as after a breath that is not in time."""


def track_beats(contour: Contour) -> Beats:
    """Beats that cover `contour`, without places in the bar.

    Singers lean on off-beats so much that the beats may lie half a beat out. A melody model can tell.

    Example:
        >>> frame = torch.arange(1200)
        >>> syllables = Contour(frame / 100, torch.where(frame % 60 < 50, 220.0, 0.0))
        >>> round(float(track_beats(syllables).time_s.diff().median()), 2)
        0.6
    """
    device = contour.hz.device
    (beats,) = track_beats_batch([contour], device)
    return map_tensors(lambda time_s: time_s.to(device), beats)


def track_beats_batch(
    contours: Sequence[Contour], device: torch.device | str = "cpu", *, tempi: Sequence[float | None] = ()
) -> list[Beats]:
    """`track_beats` for B contours, as beats on the CPU. The search runs on `device`, for all of them at once.

    `tempi` has the rough beats a minute of each, or None where that is not known.

    Example:
        >>> frame = torch.arange(1200)
        >>> voices = [Contour(frame / 100, torch.where(frame % gap < 40, 220.0, 0.0)) for gap in (60, 70)]
        >>> [round(float(beats.time_s.diff().median()), 2) for beats in track_beats_batch(voices)]
        [0.6, 0.7]
    """
    if not contours:
        return []
    evens = [even_frames(map_tensors(Tensor.cpu, contour)) for contour in contours]
    found = _track([_onset_strength(even).float() for even in evens], _SIXTEENTHS, device, tempi)
    return [Beats(even.time_s[0] + time_s) for even, time_s in zip(evens, found, strict=True)]


def follow_pulses(
    probabilities: Sequence[Tensor], device: torch.device | str = "cpu", *, tempi: Sequence[float | None] = ()
) -> list[Beats]:
    """`track_beats_batch` for B curves [T] on the CPU, the probability of a beat every 10 ms from time 0."""
    if not probabilities:
        return []
    peaks = [each * _is_peak(each[None], 10)[0] for each in probabilities]
    strengths = [each.float().square() + 1e-9 for each in peaks]
    return [Beats(time_s) for time_s in _track(strengths, _ON_THE_BEAT, device, tempi)]


def _is_peak(signal: Tensor, radius: int) -> Tensor:
    """Whether each entry of `signal` [1, T] is the greatest within `radius` to either side."""
    return signal == max_pool1d(signal, 2 * radius + 1, 1, radius)


def _track(
    strengths: Sequence[Tensor], shares: Sequence[float], device: torch.device | str, tempi: Sequence[float | None]
) -> list[Tensor]:
    """The beats of B onset `strengths` [T], in seconds from each first frame.

    `shares` are the shares of onsets that fall on each sixteenth of a beat.
    """
    # Each spectrum has the resolution of its own song's length, so the songs cannot share one.
    periods = torch.stack(
        [_periods(strength, tempo) for strength, tempo in zip_longest(strengths, tempi)]
    )  # [B, C], in frames
    strength, frames = pad_ragged(strengths)
    windows = (frames[:, None] / periods).ceil().long()  # [B, C]
    phases, scores = _follow(strength.to(device), periods.to(device), windows.to(device), int(windows.max()), shares)
    total_strength = torch.stack([each.sum() for each in strengths])
    fit = scores.cpu() / total_strength[:, None]  # [B, C], nats for each onset

    # The onsets tell a right tempo from a wrong one, but hardly from its half or double. There the prior decides.
    best_fitting = periods.gather(-1, fit.argmax(-1, keepdim=True))
    octaves = torch.log2(periods / best_fitting)
    related = (octaves - octaves.round()).abs() < _OCTAVE_TOLERANCE
    log_posterior = (_FIT_WEIGHT * fit + _log_prior(periods)).where(related, -torch.inf)
    best = torch.arange(len(strengths)), log_posterior.argmax(-1)

    chosen = zip(phases.cpu()[best], windows[best].tolist(), periods[best].tolist(), strict=True)
    return [_beat_frames(phase[:count], period) * HOP_S for phase, count, period in chosen]


def _onset_strength(contour: Contour) -> Tensor:
    """[T] from 0 to 1, at single frames: a syllable starts, or the pitch steps to another note."""
    syllables = syllable_onsets(contour)[None]

    # Means of 100 ms are long enough to smooth most of a vibrato away.
    means = avg_pool1d(pad(contour.pitch[None], (10, 9), value=torch.nan), 10, 1)
    steps = (means[:, 10:] - means[:, :-10]).abs().nan_to_num(0)  # [1, T], in semitones
    new_pitches = _STEP_STRENGTH * (steps - _LEAST_STEP).clamp(0, 1) * _is_peak(steps, 7)

    strength = torch.maximum(syllables, new_pitches)
    return (strength * _is_peak(strength, 6))[0]


def _log_prior(period: Tensor) -> Tensor:
    """The log prior of each beat `period` in frames, up to a constant."""
    tempo = 60 / (period * HOP_S)
    return -0.5 * (torch.log2(tempo / _USUAL_TEMPO) / _TEMPO_OCTAVES).square()


def _salience(windows: Tensor, rates: Tensor) -> Tensor:
    """[R]: the mean power of `windows` [count, size] at 1, 2 and 4 times each of `rates` [R], in beats a frame."""
    size = 16 * windows.shape[-1]  # padding with zeros interpolates the spectrum
    power = torch.fft.rfft(windows, size).abs().square().mean(0)
    harmonics = rates[:, None] * rates.new_tensor([1, 2, 4])
    return power[(harmonics * size).round().long()].sum(-1)


def _periods(strength: Tensor, tempo: float | None) -> Tensor:
    """[C]: the likeliest beat periods in frames, from the peaks in the spectrum of the onset `strength` [T]."""
    limits = _TEMPO_RANGE if tempo is None else (tempo / _GIVEN_REACH, tempo * _GIVEN_REACH)
    slowest, fastest = (math.log10(limit * HOP_S / 60) for limit in limits)
    rates = torch.logspace(slowest, fastest, 300, device=strength.device, dtype=torch.float64)  # beats a frame

    windows = pad(strength, (_WINDOW // 2, _WINDOW // 2)).unfold(0, _WINDOW, _WINDOW // 4)
    tapered = windows * torch.hann_window(_WINDOW).to(windows)
    log_salience = _salience(tapered, rates).clamp_min(1e-9).log()
    scores = (log_salience + 0.5 * _log_prior(1 / rates))[None]
    peak_scores = scores.where(_is_peak(scores, 10), -torch.inf)[0]
    coarse = rates[peak_scores.topk(_CANDIDATES).indices]  # [C]

    # A song that was sung to a click has a sharp peak in its whole spectrum, and that tempo carries over interludes.
    # So refine each rate within 1%.
    near = coarse[:, None] * torch.linspace(0.99, 1.01, 401, device=rates.device, dtype=rates.dtype)
    whole_song = pad(strength, (0, _WINDOW))[None]
    salience = _salience(whole_song, near.flatten()).view_as(near)
    return 1 / near.gather(-1, salience.argmax(-1, keepdim=True))[:, 0]


class _Drift(Transition):
    """From one window's (drift, phase) to the next's, for Viterbi: the phase moves by the new drift, or starts anew.

    Attributes:
        drift, phase: [S], of each state, in steps of phase.
        origin: [S], the phase from which a state is reached without a pause.
        log_changes: [drifts, drifts], the log weight from one drift to the next.
        log_into: [S, S], the log weight into each state (row) from each state (column).
    """

    def __init__(self, like: Tensor) -> None:
        drifts = torch.arange(-_MOST_DRIFT, _MOST_DRIFT + 1, device=like.device)
        super().__init__(len(drifts) * _PHASES)
        self.drift, self.phase = torch.cartesian_prod(drifts, torch.arange(_PHASES, device=like.device)).T
        self.origin = (self.phase - self.drift) % _PHASES
        self.sources = torch.arange(self.num_states, device=like.device)

        costs = _CHANGE_COST * (drifts - drifts[:, None]).abs() + _DRIFT_COST * drifts.abs()
        self.log_changes = -costs.to(like)
        drift_index = self.drift + _MOST_DRIFT
        pauses = self.origin[:, None] != self.phase
        self.log_into = self.log_changes[drift_index, drift_index[:, None]] - _PAUSE_COST * pauses

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        by_old_drift = scores.unflatten(-1, (-1, 1, _PHASES))
        drifted = semiring.sum(by_old_drift + self.log_changes.unsqueeze(-1), -3)  # [..., new drift, old phase]
        followed = drifted.gather(-1, self.origin.view(-1, _PHASES).expand_as(drifted))
        restarted = semiring.sum(drifted, -1).unsqueeze(-1) - _PAUSE_COST
        return semiring.add(followed, restarted).flatten(-2)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return self.sources, pick_row(self.log_into, state)

    def as_layers(self) -> list[Layer]:
        """`step` for the kernels. The nodes are the old states, `drifted`, `restarted` and the new states."""
        states = self.num_states
        drift_index = self.drift + _MOST_DRIFT
        drifts = self.sources[: len(self.log_changes)]
        drifted = Layer(_PHASES * drifts[:, None] + self.phase, self.log_changes[:, drift_index])
        by_phase = states + self.sources.view(-1, _PHASES).T
        restarted = Layer(by_phase, self.log_changes.new_full(by_phase.shape, -_PAUSE_COST))
        either = torch.stack([states + _PHASES * drift_index + self.origin, 2 * states + drift_index])
        return [drifted, restarted, Layer(either, self.log_changes.new_zeros(either.shape))]


def _follow(
    strength: Tensor, periods: Tensor, windows: Tensor, most: int, shares: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """The best phases [B, C, W] of a beat near each of `periods` [B, C] in `strength` [B, T], and their scores [B, C].

    Time is cut into `windows` [B, C] of one period, W = `most` at most. The state of each is the phase of the beat at
    its centre and how fast that phase drifts, so there are few steps and a steady tempo has no rounding error.
    """
    # Sum the strength into `_PHASES` bins for each window.
    frame = torch.arange(strength.shape[1], device=strength.device)
    bins_per_frame = (_PHASES / periods).unsqueeze(-1)
    bin_of_frame = (frame * bins_per_frame).long().clamp_max(most * _PHASES - 1)  # [B, C, T]
    onsets = strength.new_zeros(*periods.shape, most * _PHASES)
    onsets.scatter_add_(-1, bin_of_frame, strength[:, None].expand_as(bin_of_frame))

    # Where each bin of a window lies in the beat, under each state.
    transition = _Drift(strength)
    in_window = (torch.arange(_PHASES, device=strength.device)[:, None] + 0.5).to(strength.dtype) / _PHASES
    in_beat = in_window - (transition.phase + transition.drift * (in_window - 0.5)) / _PHASES  # [bins, S]

    # An onset's density there is uniform, plus a Gaussian at each sixteenth.
    spread = (_TIMING_S / (periods * HOP_S)).to(strength.dtype)[..., None, None]  # [B, C, 1, 1], in beats
    density = torch.full_like(spread, 1 - sum(shares))
    for sixteenth, share in enumerate(shares):
        distance = (in_beat - sixteenth / 4 + 0.5) % 1 - 0.5
        height = share / (spread * math.sqrt(2 * math.pi))
        density = density + (-0.5 * (distance / spread).square()).exp() * height

    log_emit = onsets.unflatten(-1, (most, _PHASES)) @ density.log()  # [B, C, W, S]
    log_init = -_CHANGE_COST * transition.drift.abs().to(strength)
    path, score = viterbi(log_init, transition, log_emit, windows, check=False)
    return path % _PHASES, score


def _beat_frames(phase: Tensor, period: float) -> Tensor:
    """The fractional frames of the beats, from the `phase` [W] in each window of `period` frames."""
    moves = (phase.diff() + _PHASES // 2) % _PHASES - _PHASES // 2
    unwrapped = pad(moves.cumsum(0), (1, 0)) + phase[:1]
    extended = pad(unwrapped[None].double(), (4, 4), mode="replicate")
    lag = avg_pool1d(extended, 3, 1)[0] / _PHASES  # [W + 6], smoothed, in beats

    # The beats that have gone by at the centre of each window, from three before the start to three after the end.
    centres = torch.arange(-3, len(phase) + 3) + 0.5
    elapsed = centres - lag

    # Interpolate the times at which that number is whole.
    beat = torch.arange(math.ceil(elapsed[0]), math.ceil(elapsed[-1]))
    left = torch.bucketize(beat, elapsed, right=True) - 1
    return period * (centres[left] + (beat - elapsed[left]) / elapsed.diff()[left])
