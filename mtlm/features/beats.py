"""Beats from where a solo voice's syllables and pitches start, or from the probability of a beat in each frame."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from mtlm.features.articulation import HOP_S, even_frames, syllable_onsets
from mtlm.inference import Semiring, Transition, viterbi
from mtlm.inference.chains.transitions import pick_row
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.music import Beats, Contour

__all__ = ["track_beats", "track_beats_batch"]

_TEMPO_RANGE = (55, 185)
_USUAL_TEMPO, _TEMPO_OCTAVES = 105.0, 0.6
"""The log-normal prior on the tempo, in beats a minute."""
_FIT_WEIGHT = 2.0
"""How many onsets' worth of evidence is set against that prior."""
_CANDIDATES = 4
_WINDOW = 1024
"""Frames over which a singer is taken to hold the tempo."""
_PHASES = 48
_MOST_DRIFT = 6
"""The phase moves by up to this many of its steps in a beat: the tempo stays within an eighth of the mean."""
_SIXTEENTHS = (0.44, 0.04, 0.34, 0.08)
"""The shares of onsets on each sixteenth of a beat. The others fall anywhere."""
_ON_THE_BEAT = (0.9, 0.0, 0.03, 0.0)
"""The same for the peaks of a beat's probability."""
_TIMING_S = 0.035
_DRIFT_COST, _CHANGE_COST, _PAUSE_COST = 0.03, 2.0, 12.0
"""Nats for each step of drift and of its change, and for a new phase, as after a breath that is not in time."""


def track_beats(contour: Contour) -> Beats:
    """Beats that cover `contour`, without places in the bar.

    Singers lean on off-beats so much that the beats may lie half a beat out. A melody model can tell.

    Example:
        >>> frame = torch.arange(1200)
        >>> syllables = Contour(frame / 100, torch.where(frame % 60 < 50, 220.0, 0.0))
        >>> round(float(track_beats(syllables).time_s.diff().median()), 2)
        0.6
    """
    return map_tensors(lambda time_s: time_s.to(contour.hz.device), track_beats_batch([contour], contour.hz.device)[0])


def track_beats_batch(contours: Sequence[Contour], device: torch.device | str = "cpu") -> list[Beats]:
    """`track_beats` for B contours, as beats on the CPU. The search runs on `device`, for all of them at once.

    Example:
        >>> frame = torch.arange(1200)
        >>> voices = [Contour(frame / 100, torch.where(frame % gap < 40, 220.0, 0.0)) for gap in (60, 70)]
        >>> [round(float(beats.time_s.diff().median()), 2) for beats in track_beats_batch(voices)]
        [0.6, 0.7]
    """
    if not contours:
        return []
    evens = [even_frames(map_tensors(Tensor.cpu, contour)) for contour in contours]
    found = _track([_onset_strength(even).float() for even in evens], _SIXTEENTHS, device)
    return [Beats(even.time_s[0] + time_s) for even, time_s in zip(evens, found, strict=True)]


def follow_pulses(probabilities: Sequence[Tensor], device: torch.device | str = "cpu") -> list[Beats]:
    """Beats that cover each of B curves [T] on the CPU, the probability of a beat every 10 ms from time 0."""
    peaks = [each * (each == max_pool1d(each[None], 21, 1, 10)[0]) for each in probabilities]
    found = _track([each.float().square() + 1e-9 for each in peaks], _ON_THE_BEAT, device) if peaks else []
    return [Beats(time_s) for time_s in found]


def _track(strengths: Sequence[Tensor], shares: Sequence[float], device: torch.device | str) -> list[Tensor]:
    """The beats' seconds from each first frame, for onsets that fall on the sixteenths of a beat in these `shares`."""
    # Each spectrum has the resolution of its own song's length, so the songs cannot share one.
    periods = torch.stack([_periods(strength) for strength in strengths])
    strength, frames = pad_ragged(strengths)
    windows = (frames[:, None] / periods).ceil().long()
    phases, scores = _follow(strength.to(device), periods.to(device), windows.to(device), int(windows.max()), shares)
    fit = scores.cpu() / torch.stack([each.sum() for each in strengths])[:, None]
    # The onsets tell a right tempo from a wrong one, but hardly from its half or double. There the prior has its say.
    octaves = torch.log2(periods / periods.gather(-1, fit.argmax(-1, keepdim=True)))
    related = (octaves - octaves.round()).abs() < 0.05
    best = torch.arange(len(strengths)), (_FIT_WEIGHT * fit + _log_prior(periods)).where(related, -torch.inf).argmax(-1)
    chosen = zip(phases.cpu()[best], windows[best].tolist(), periods[best].tolist(), strict=True)
    return [_beat_frames(phase[:count], period) * HOP_S for phase, count, period in chosen]


def _onset_strength(contour: Contour) -> Tensor:
    """[T] from 0 to 1, at single frames: a syllable starts, or the pitch steps to another note."""
    syllables = syllable_onsets(contour)[None]
    # The means are long enough to smooth most of a vibrato away.
    means = avg_pool1d(pad(contour.pitch[None], (10, 9), value=torch.nan), 10, 1)
    steps = (means[:, 10:] - means[:, :-10]).abs().nan_to_num(0)
    strength = torch.maximum(syllables, 0.5 * (steps - 0.6).clamp(0, 1) * (steps == max_pool1d(steps, 15, 1, 7)))
    return (strength * (strength == max_pool1d(strength, 13, 1, 6)))[0]


def _log_prior(period: Tensor) -> Tensor:
    return -0.5 * (torch.log2(60 / (period * HOP_S) / _USUAL_TEMPO) / _TEMPO_OCTAVES).square()


def _periods(strength: Tensor) -> Tensor:
    """The likeliest beat periods, in frames: the onsets' spectrum has peaks at 1, 2 and 4 times the beat's rate."""
    slowest, fastest = (math.log10(tempo * HOP_S / 60) for tempo in _TEMPO_RANGE)
    rates = torch.logspace(slowest, fastest, 300, device=strength.device, dtype=torch.float64)

    def salience(frames: Tensor, rates: Tensor) -> Tensor:
        size = 16 * frames.shape[-1]
        power = torch.fft.rfft(frames, size).abs().square().mean(0)
        return power[(rates[:, None] * rates.new_tensor([1, 2, 4]) * size).round().long()].sum(-1)

    windows = pad(strength, (_WINDOW // 2, _WINDOW // 2)).unfold(0, _WINDOW, _WINDOW // 4)
    scores = salience(windows * torch.hann_window(_WINDOW).to(windows), rates).clamp_min(1e-9).log()
    scores = (scores + 0.5 * _log_prior(1 / rates))[None]
    best = rates[scores.where(scores == max_pool1d(scores, 21, 1, 10), -torch.inf)[0].topk(_CANDIDATES).indices]
    # A song that was sung to a click has a sharp peak in its whole spectrum, and that tempo carries over interludes.
    near = best[:, None] * torch.linspace(0.99, 1.01, 401, device=rates.device, dtype=rates.dtype)
    sharp = salience(pad(strength, (0, _WINDOW))[None], near.flatten()).view_as(near).argmax(-1, keepdim=True)
    return 1 / near.gather(-1, sharp)[:, 0]


class _Drift(Transition):
    """From one window's (drift, phase) to the next's, for Viterbi: the phase moves by the new drift, or starts anew."""

    def __init__(self, like: Tensor) -> None:
        drifts = torch.arange(-_MOST_DRIFT, _MOST_DRIFT + 1, device=like.device)
        super().__init__(len(drifts) * _PHASES)
        self.drift, self.phase = torch.cartesian_prod(drifts, torch.arange(_PHASES, device=like.device)).T
        self.changes = -(_CHANGE_COST * (drifts - drifts[:, None]).abs() + _DRIFT_COST * drifts.abs()).to(like)
        self.origin = (self.phase - self.drift) % _PHASES
        self.sources, level = torch.arange(self.num_states, device=like.device), self.drift + _MOST_DRIFT
        self.ways = self.changes[level, level[:, None]] - _PAUSE_COST * (self.origin[:, None] != self.phase)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        drifted = semiring.sum(scores.unflatten(-1, (-1, 1, _PHASES)) + self.changes.unsqueeze(-1), -3)
        followed = drifted.gather(-1, self.origin.view(-1, _PHASES).expand_as(drifted))
        return semiring.add(followed, semiring.sum(drifted, -1).unsqueeze(-1) - _PAUSE_COST).flatten(-2)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        return self.sources, pick_row(self.ways, state)


def _follow(
    strength: Tensor, periods: Tensor, windows: Tensor, most: int, shares: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """The best phases [B, C, `most`] of the beat near each of `periods` [B, C], and their scores [B, C].

    Time is cut into `windows` [B, C] of one period. The state of each is the phase of the beat at its centre and how
    fast that phase drifts, so there are few steps and a steady tempo has no rounding error.
    """
    frame = torch.arange(strength.shape[1], device=strength.device)
    cell = (frame * (_PHASES / periods).unsqueeze(-1)).long().clamp_max(most * _PHASES - 1)
    onsets = strength.new_zeros(*periods.shape, most * _PHASES).scatter_add_(
        -1, cell, strength[:, None].expand_as(cell)
    )
    moves = _Drift(strength)

    within = (torch.arange(_PHASES, device=strength.device)[:, None] + 0.5).to(strength.dtype) / _PHASES
    in_beat = within - (moves.phase + moves.drift * (within - 0.5)) / _PHASES
    width = (_TIMING_S / (periods * HOP_S)).to(strength.dtype)[..., None, None]
    density = torch.full_like(width, 1 - sum(shares))
    for place, share in enumerate(shares):
        apart = (in_beat - place / 4 + 0.5) % 1 - 0.5
        density = density + (-0.5 * (apart / width).square()).exp() * (share / (width * math.sqrt(2 * math.pi)))

    log_emit = onsets.unflatten(-1, (most, _PHASES)) @ density.log()
    path, score = viterbi(-_CHANGE_COST * moves.drift.abs().to(strength), moves, log_emit, windows, check=False)
    return path % _PHASES, score


def _beat_frames(phase: Tensor, period: float) -> Tensor:
    """The frames of the beats, from the `phase` in each window of one `period`."""
    moves = (phase.diff() + _PHASES // 2) % _PHASES - _PHASES // 2
    unwrapped = pad(moves.cumsum(0), (1, 0)) + phase[:1]
    smooth = avg_pool1d(pad(unwrapped[None].double(), (4, 4), mode="replicate"), 3, 1)[0] / _PHASES
    # The beats that have gone by at the centre of each window, from three before the start to three after the end.
    centres = torch.arange(-3, len(phase) + 3) + 0.5
    count = centres - smooth
    whole = torch.arange(math.ceil(count[0]), math.ceil(count[-1]))
    left = torch.bucketize(whole, count, right=True) - 1
    return period * (centres[left] + (whole - count[left]) / count.diff()[left])
