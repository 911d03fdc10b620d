"""Beats from a solo voice, with no accompaniment to go by: only from where its syllables and pitches start."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from mtlm.features.articulation import HOP_S, even_frames, syllable_onsets
from mtlm.inference import viterbi
from mtlm.music import Beats, Contour

__all__ = ["track_beats"]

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
_TIMING_S = 0.035
_DRIFT_COST, _CHANGE_COST, _PAUSE_COST = 0.03, 2.0, 12.0
"""Nats for each step of drift and of its change, and for a new phase, as after a breath that is not in time."""


def track_beats(contour: Contour) -> Beats:
    """Beats that cover `contour`, without places in the bar.

    Singers lean on off-beats so much that the beats may lie half a beat out. A melody model can tell.
    """
    contour = even_frames(contour)
    strength = _onset_strength(contour)
    periods = _periods(strength)
    tracks, scores = zip(*(_follow(strength, period) for period in periods.tolist()), strict=True)
    fit = torch.stack(scores) / strength.sum()
    # The onsets tell a right tempo from a wrong one, but hardly from its half or double. There the prior has its say.
    octaves = torch.log2(periods / periods[fit.argmax()])
    related = (octaves - octaves.round()).abs() < 0.05
    best = int((_FIT_WEIGHT * fit + _log_prior(periods)).where(related, -torch.inf).argmax())
    return Beats(contour.time_s[0] + tracks[best] * HOP_S)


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


def _follow(strength: Tensor, period: float) -> tuple[Tensor, Tensor]:
    """The frames of the beats near one `period`, and their score.

    Time is cut into windows of one period. The state of each is the phase of the beat at its centre and how fast that
    phase drifts, so there are few steps and a steady tempo has no rounding error.
    """
    device, windows = strength.device, math.ceil(len(strength) / period)
    cell = (torch.arange(len(strength), device=device, dtype=torch.float64) * (_PHASES / period)).long()
    onsets = strength.new_zeros(windows * _PHASES).index_add_(0, cell, strength).view(windows, _PHASES)
    steps = torch.arange(_PHASES, device=device)
    drift, phase = torch.cartesian_prod(torch.arange(-_MOST_DRIFT, _MOST_DRIFT + 1, device=device), steps).T

    within = ((steps[:, None] + 0.5) / _PHASES).to(strength.dtype)
    in_beat = within - (phase + drift * (within - 0.5)) / _PHASES
    apart = (in_beat[..., None] - within.new_tensor([0, 0.25, 0.5, 0.75]) + 0.5) % 1 - 0.5
    width = _TIMING_S / (period * HOP_S)
    bumps = (-0.5 * (apart / width).square()).exp() / (width * math.sqrt(2 * math.pi))
    template = (bumps @ bumps.new_tensor(_SIXTEENTHS) + 1 - sum(_SIXTEENTHS)).log()

    follows = (phase[:, None] + drift) % _PHASES == phase
    costs = _CHANGE_COST * (drift - drift[:, None]).abs() + _DRIFT_COST * drift.abs() + _PAUSE_COST * ~follows
    path, score = viterbi(-_CHANGE_COST * drift.abs(), -costs.to(template), onsets @ template, check=False)

    moves = (phase[path].diff() + _PHASES // 2) % _PHASES - _PHASES // 2
    unwrapped = pad(moves.cumsum(0), (1, 0)) + phase[path[:1]]
    smooth = avg_pool1d(pad(unwrapped[None].double(), (4, 4), mode="replicate"), 3, 1)[0] / _PHASES
    # The beats that have gone by at the centre of each window, from three before the start to three after the end.
    centres = torch.arange(-3, windows + 3, device=device) + 0.5
    count = centres - smooth
    whole = torch.arange(math.ceil(count[0]), math.ceil(count[-1]), device=device)
    left = torch.bucketize(whole, count, right=True) - 1
    frames = period * (centres[left] + (whole - count[left]) / count.diff()[left])
    return frames, score
