"""Beat tracking from where a solo voice's syllables and pitches start, or from a beat's probability in each frame.

The spectrum of the onset strength suggests a few *home* periods. For each, time is cut into windows of one period, and
Viterbi follows the tempo and the phase from window to window. The tempo may wander from home, or jump, by up to a
half. The path that explains the onsets best is kept. There are few steps, and a steady tempo has no rounding error.

A beat has `_PHASES` steps. A state's *phase* is the step at which its window starts, and its *pace* the steps that pass
in the window: `_PHASES` at the home tempo.

Shapes: B recordings of up to T frames of 10 ms, C home periods, W windows, P paces, S states (pace, phase).
"""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from mtlm.features.articulation import HOP_S, even_frames, is_peak, syllable_onsets
from mtlm.inference import Semiring, Transition, viterbi
from mtlm.inference.chains.layers import Layer
from mtlm.inference.chains.transitions import pick, pick_row
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.music import Beats, Contour
from mtlm.music.beat_grid import interpolate

__all__ = ["track_beats", "track_beats_batch"]


class _Habits(NamedTuple):
    """Where the onsets of one kind of input fall, and how it keeps time. Costs are in nats."""

    shares: tuple[float, ...]
    """The shares of onsets on each sixteenth of a beat. The others fall anywhere."""
    prior_weight: float
    """The factor on the tempo's log prior, which counts once for each onset."""
    change_cost: float
    """For a change of tempo by 1 part in `_PHASES` from one window to the next."""
    home_cost: float
    away_cost: float
    """For each window at the home tempo, and at any other. One step from home costs their mean."""
    pause_cost: float
    """For a new phase, as after a breath that is not in time."""
    jump_cost: float
    """For any new tempo and phase."""


_VOICE = (_Habits((0.44, 0.04, 0.34, 0.08), 0.35, 1.0, 0.0, 0.12, 10.0, 12.0),)
"""Chosen on excerpts of RWC's development songs: as sung, with a wandering tempo, and with a step in tempo."""
_BAND = (
    _Habits((0.72, 0.03, 0.15, 0.03), 0.5, 2.0, 0.0, 0.12, 12.0, 20.0),
    _Habits((0.72, 0.03, 0.15, 0.03), 0.5, 0.25, 0.3, 0.3, 12.0, 20.0),
    _Habits((0.88, 0.0, 0.05, 0.0), 0.5, 2.0, 0.0, 0.05, 12.0, 12.0),
)
"""For the peaks of a beat's probability: a band in strict time and one with rubato, between whose beats the network
often fires too; and one whose beats are clear enough to show a new tempo. Chosen on the clips of docs/songs.md."""
_STRONG_PEAKS, _LEAST_STRONG_PEAK = 0.9, 0.3
"""A song's peaks are divided by this quantile of them, or by this if it is less. Set by hand."""
_MOST_STRENGTH = 1.5
"""No peak counts for more. A greater one would pay for a pause or a jump of its own, and a run of those can follow
any tempo, whatever its limits. Set by hand."""

# The rest were set by hand.
_TEMPO_RANGE = (55, 185)
"""Of the home tempo, in beats a minute."""
_GIVEN_REACH = 1.2
"""The factor on either side of a tempo that is given, within which the home tempo is sought."""
_RANGE_MARGIN = 1.125
"""The factor by which the tempo may stray outside either range."""
_USUAL_TEMPO = 115.0
"""The median of the log-normal prior on the tempo, in beats a minute."""
_TEMPO_OCTAVES = 0.6
"""Its standard deviation."""
_CANDIDATES = 4
_LEAST_STEP = 0.6
"""The change of pitch, in semitones, from which it counts as an onset."""
_STEP_STRENGTH = 0.5
"""The greatest strength of such an onset, where a new syllable has 1."""
_WINDOW = 1024
"""Frames over which the tempo is taken to hold, in the search for home periods."""
_PHASES = 48
_SLOWEST, _FASTEST = 32, 72
"""The range of the pace: from 2/3 of the home tempo to 3/2."""
_MOST_CHANGE = 3
"""The steps by which the pace can change without a jump."""
_FINE_PHASES = 4 * _PHASES
"""The places in a beat at which an onset's density is worked out."""
_TIMING_S = 0.035
"""The standard deviation of an onset around its sixteenth."""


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
    found = _track([_onset_strength(even).float() for even in evens], _VOICE, device, tempi)
    return [Beats(even.time_s[0] + time_s) for even, time_s in zip(evens, found, strict=True)]


def follow_pulses(
    probabilities: Sequence[Tensor], device: torch.device | str = "cpu", *, tempi: Sequence[float | None] = ()
) -> list[Beats]:
    """`track_beats_batch` for B curves [T] on the CPU, the probability of a beat every 10 ms from time 0."""
    if not probabilities:
        return []
    strengths = [_pulse_strength(each.float()) for each in probabilities]
    return [Beats(time_s) for time_s in _track(strengths, _BAND, device, tempi)]


def _pulse_strength(probability: Tensor) -> Tensor:
    """[T]: the squared peaks of a beat's `probability` [T], scaled so that a band with no drums counts as much."""
    peaks = is_peak(probability[None], 10)[0]
    strong = probability[peaks].quantile(_STRONG_PEAKS).clamp_min(_LEAST_STRONG_PEAK)
    strong = strong.maximum(probability.max() / math.sqrt(_MOST_STRENGTH))
    return (probability * peaks / strong).square() + 1e-9


def _track(
    strengths: Sequence[Tensor], kinds: Sequence[_Habits], device: torch.device | str, tempi: Sequence[float | None]
) -> list[Tensor]:
    """The beats of B onset `strengths` [T], in seconds from each first frame, under the best of `kinds`."""
    limits = [
        _TEMPO_RANGE if tempo is None else (tempo / _GIVEN_REACH, tempo * _GIVEN_REACH)
        for _, tempo in zip_longest(strengths, tempi)
    ]
    # Each spectrum has the resolution of its own song's length, so the songs cannot share one.
    periods = torch.stack([_periods(*own) for own in zip(strengths, limits, strict=True)])  # [B, C], in frames
    strength, frames = pad_ragged(strengths)
    windows = (frames[:, None] / periods).ceil().long()  # [B, C]

    onsets = _in_windows(strength.to(device), periods.to(device), int(windows.max()))
    found = []
    for habits in kinds:
        transition = _TempoChange(habits, onsets)
        log_emit = _log_emissions(onsets, periods.to(onsets), onsets.new_tensor(limits), transition, habits)
        found.append(
            viterbi(onsets.new_zeros(transition.num_states), transition, log_emit, windows.to(device), check=False)
        )
    paths, scores = (torch.cat(part, 1).cpu() for part in zip(*found, strict=True))  # [B, kinds * C, W], [B, kinds * C]

    song = torch.arange(len(strengths))
    best = scores.argmax(-1)
    home = best % _CANDIDATES
    chosen = zip(paths[song, best], windows[song, home].tolist(), periods[song, home].tolist(), strict=True)
    return [_beat_windows(path[:count]) * period * HOP_S for path, count, period in chosen]


def _onset_strength(contour: Contour) -> Tensor:
    """[T] from 0 to 1, at single frames: a syllable starts, or the pitch steps to another note."""
    syllables = syllable_onsets(contour)[None]

    # Means of 100 ms are long enough to smooth most of a vibrato away.
    means = avg_pool1d(pad(contour.pitch[None], (10, 9), value=torch.nan), 10, 1)
    steps = (means[:, 10:] - means[:, :-10]).abs().nan_to_num(0)  # [1, T], in semitones
    new_pitches = _STEP_STRENGTH * (steps - _LEAST_STEP).clamp(0, 1) * is_peak(steps, 7)

    strength = torch.maximum(syllables, new_pitches)
    return (strength * is_peak(strength, 6))[0]


def _log_prior(tempo: Tensor) -> Tensor:
    """The log prior of each `tempo` in beats a minute, up to a constant."""
    return -0.5 * (torch.log2(tempo / _USUAL_TEMPO) / _TEMPO_OCTAVES).square()


def _salience(windows: Tensor, rates: Tensor) -> Tensor:
    """[R]: the mean power of `windows` [count, size] at 1, 2 and 4 times each of `rates` [R], in beats a frame."""
    size = 16 * windows.shape[-1]  # padding with zeros interpolates the spectrum
    power = torch.fft.rfft(windows, size).abs().square().mean(0)
    harmonics = rates[:, None] * rates.new_tensor([1, 2, 4])
    return power[(harmonics * size).round().long()].sum(-1)


def _periods(strength: Tensor, limits: tuple[float, float]) -> Tensor:
    """[C]: the likeliest beat periods in frames, from the peaks in the spectrum of the onset `strength` [T].

    Their tempi lie within `limits`, in beats a minute.
    """
    slowest, fastest = (math.log10(limit * HOP_S / 60) for limit in limits)
    rates = torch.logspace(slowest, fastest, 300, device=strength.device, dtype=torch.float64)  # beats a frame

    windows = pad(strength, (_WINDOW // 2, _WINDOW // 2)).unfold(0, _WINDOW, _WINDOW // 4)
    tapered = windows * torch.hann_window(_WINDOW).to(windows)
    log_salience = _salience(tapered, rates).clamp_min(1e-9).log()
    scores = (log_salience + 0.5 * _log_prior(60 * rates / HOP_S))[None]
    peak_scores = scores.where(is_peak(scores, 10), -torch.inf)[0]
    coarse = rates[peak_scores.topk(_CANDIDATES).indices]  # [C]

    # A song that was sung to a click has a sharp peak in its whole spectrum, and that tempo carries over interludes.
    # So refine each rate within 1%.
    near = coarse[:, None] * torch.linspace(0.99, 1.01, 401, device=rates.device, dtype=rates.dtype)
    whole_song = pad(strength, (0, _WINDOW))[None]
    salience = _salience(whole_song, near.flatten()).view_as(near)
    return 1 / near.gather(-1, salience.argmax(-1, keepdim=True))[:, 0]


class _TempoChange(Transition):
    """From one window's (pace, phase) to the next's, for Viterbi.

    The phase moves on by the old pace, which then changes a little. Or else the phase starts anew, in a pause at the
    same pace or in a jump to any.

    Attributes:
        pace, phase: [S], of each state.
        near, log_near: [S, K], the states from which each is reached with no pause or jump, and the log weights.
    """

    def __init__(self, habits: _Habits, like: Tensor) -> None:
        self.habits = habits
        self.states = torch.arange((_FASTEST + 1 - _SLOWEST) * _PHASES, device=like.device)
        super().__init__(len(self.states))
        self.pace = _SLOWEST + self.states // _PHASES
        self.phase = self.states % _PHASES

        changes = torch.arange(-_MOST_CHANGE, _MOST_CHANGE + 1, device=like.device)
        old_pace = (self.pace[:, None] + changes).clamp(_SLOWEST, _FASTEST)  # [S, K]
        self.near = (old_pace - _SLOWEST) * _PHASES + (self.phase[:, None] - old_pace) % _PHASES
        self.log_near = -habits.change_cost * _PHASES * (old_pace / self.pace[:, None]).log().abs().to(like.dtype)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        followed = semiring.sum(pick(scores, self.near.flatten()).unflatten(-1, self.near.shape) + self.log_near, -1)
        by_pace = semiring.sum(scores.unflatten(-1, (-1, _PHASES)), -1)  # [..., P]
        jumped = semiring.sum(by_pace, -1).unsqueeze(-1) - self.habits.jump_cost
        restarted = semiring.add(by_pace - self.habits.pause_cost, jumped)
        return semiring.add(followed.unflatten(-1, (-1, _PHASES)), restarted.unsqueeze(-1)).flatten(-2)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        log_near = pick_row(self.log_near, state)  # [..., K]
        same_pace = state.unsqueeze(-1) // _PHASES * _PHASES + self.phase[:_PHASES]
        anywhere = self.states.expand(*state.shape, -1)
        sources = torch.cat([pick_row(self.near, state), same_pace, anywhere], -1)
        log_pause = log_near.new_full(same_pace.shape, -self.habits.pause_cost)
        log_jump = log_near.new_full(anywhere.shape, -self.habits.jump_cost)
        return sources, torch.cat([log_near, log_pause, log_jump], -1)

    def as_layers(self) -> list[Layer]:
        """`step` for the kernels. The nodes are the old states, one for each pace, one for all, and the new states."""
        by_pace = self.states.view(-1, _PHASES).T  # [phases, P]
        pace_nodes = self.num_states + self.states[: by_pace.shape[1]]
        pause_node = pace_nodes[self.pace - _SLOWEST]  # [S]
        jump_node = torch.full_like(pause_node, self.num_states + len(pace_nodes))

        ones = torch.ones_like(self.log_near[:, :1])
        log_weights = torch.cat([self.log_near, -self.habits.pause_cost * ones, -self.habits.jump_cost * ones], 1)
        return [
            Layer(by_pace, ones.new_zeros(by_pace.shape)),
            Layer(pace_nodes[:, None], ones.new_zeros(len(pace_nodes), 1)),
            Layer(torch.column_stack([self.near, pause_node, jump_node]).T, log_weights.T),
        ]


def _in_windows(strength: Tensor, periods: Tensor, windows: int) -> Tensor:
    """[B, C, W, `_PHASES`]: `strength` [B, T] summed into even bins of W `windows`, each of `periods` [B, C] frames."""
    frame = torch.arange(strength.shape[1], device=strength.device)
    bins_per_frame = (_PHASES / periods).unsqueeze(-1)
    bin_of_frame = (frame * bins_per_frame).long().clamp_max(windows * _PHASES - 1)  # [B, C, T]
    onsets = strength.new_zeros(*periods.shape, windows * _PHASES)
    onsets.scatter_add_(-1, bin_of_frame, strength[:, None].expand_as(bin_of_frame))
    return onsets.unflatten(-1, (windows, _PHASES))


def _log_emissions(onsets: Tensor, periods: Tensor, limits: Tensor, states: _TempoChange, habits: _Habits) -> Tensor:
    """[B, C, W, S]: the log-likelihood of the `onsets` [B, C, W, bins] in each state, with the prior of its tempo.

    `periods` [B, C] are in frames, and `limits` [B, 2] are the range of each song's home tempo.
    """
    pace = torch.arange(_SLOWEST, _FASTEST + 1, device=onsets.device).to(onsets.dtype)
    tempo = 60 / (periods[..., None] * HOP_S) * pace / _PHASES  # [B, C, P]

    # An onset's density over the beat is uniform, plus a Gaussian at each sixteenth.
    in_beat = torch.arange(_FINE_PHASES, device=onsets.device).to(onsets.dtype) / _FINE_PHASES
    spread = (_TIMING_S * tempo / 60).unsqueeze(-1)  # in beats
    density = torch.full_like(spread, 1 - sum(habits.shares))
    for sixteenth, share in enumerate(habits.shares):
        distance = (in_beat - sixteenth / 4 + 0.5) % 1 - 0.5
        height = share / (spread * math.sqrt(2 * math.pi))
        density = density + (-0.5 * (distance / spread).square()).exp() * height
    log_weight = density.log() + habits.prior_weight * _log_prior(tempo).unsqueeze(-1)  # [B, C, P, fine phases]

    # Where the centre of each bin lies in the beat, under each state.
    in_window = (torch.arange(_PHASES, device=onsets.device)[:, None] + 0.5) / _PHASES
    fine_phase = ((states.phase + states.pace * in_window) * (_FINE_PHASES / _PHASES)).round().long() % _FINE_PHASES
    log_emit = onsets @ log_weight[..., states.pace - _SLOWEST, fine_phase]  # by [B, C, bins, S]

    slowest, fastest = limits[:, None, None].unbind(-1)  # each [B, 1, 1]
    in_range = (tempo > slowest / _RANGE_MARGIN) & (tempo < fastest * _RANGE_MARGIN)
    away = ((pace - _PHASES).abs() / 2).clamp_max(1)
    log_stay = (-habits.home_cost * (1 - away) - habits.away_cost * away).where(in_range, -torch.inf)
    return log_emit.add_(log_stay[:, :, None, states.pace - _SLOWEST])


def _beat_windows(path: Tensor) -> Tensor:
    """The time of each beat in windows, from the states [W]. A few lie before the start and after the end."""
    pace = (_SLOWEST + path // _PHASES).double()
    phase = path % _PHASES

    # A pause or a jump slips the phase by up to half a beat either way.
    slip = (phase.diff() - pace[:-1] + _PHASES // 2) % _PHASES - _PHASES // 2
    at_starts = phase[0] + pad((pace[:-1] + slip).cumsum(0), (1, 0))
    at_centres = at_starts + pace / 2  # [W], in steps

    # The beats that have gone by at each centre, and at three more on either side.
    beyond = torch.arange(1, 4)
    elapsed = torch.cat([at_centres[0] - pace[0] * beyond.flip(0), at_centres, at_centres[-1] + pace[-1] * beyond])
    elapsed = elapsed / _PHASES
    centres = torch.arange(-3, len(path) + 3).double() + 0.5
    return interpolate(torch.arange(math.ceil(elapsed[0]), math.ceil(elapsed[-1])), elapsed, centres)
