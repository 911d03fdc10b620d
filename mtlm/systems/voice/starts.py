"""Two fast transcriptions of a sung recording, which also start the sampler: rounding, and Viterbi on grids.

A recording is cut into events at its candidate onsets. A *reading* groups them into notes with values and pitches.
A tempo is in seconds a quarter note.

Shapes: B recordings of up to E events and N notes, at most L events in a note, V note values, C candidate pitches,
K states of the duration HMM, G grid points of tempo or of tuning.
"""

import math

import torch
from torch import Tensor

from mtlm.inference import Banded, Factored, TimeVarying, viterbi
from mtlm.inference.ragged import to_front
from mtlm.inference.segments.semi_markov import best_segments
from mtlm.observation.voice.segments import Segments, log_normal
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.reading import VoiceReading

# All were set by hand.
_TEMPO_STEP = 0.03  # in log tempo
_TEMPO_RANGE = (0.5, 2.1)  # times the usual seconds a quarter note
_TUNING_STEP = 0.1  # semitones
_BINARY_VALUES = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8)  # quarter notes; with every value allowed, any tempo fits
_UNUSUAL_TEMPO_COST = 0.02  # the weight of |log(tempo / usual tempo)| against the mean |log error| of rounding
_NARROW_WALK = 0.7  # grid steps; a Gaussian narrower than this loses its variance on the grid
_NOTES_AT_ONCE = {"cpu": 256}  # few enough to stay in the cache


@torch.no_grad()
def round_reading(density: JointDensity, starts: Tensor) -> VoiceReading:
    """Round the notes that begin at `starts` [B, E], under the one tempo and the one tuning that fit them best."""
    notes, is_note = density.notes(starts)  # [B, N]
    tempi = _tempo_grid(density)
    binary = tempi.new_tensor(_BINARY_VALUES)

    quarters = notes.duration_s[..., None, None] / tempi[:, None]  # [B, N, G, 1]
    error, nearest = (quarters / binary).log().abs().min(-1)  # [B, N, G]
    mean_error = error.where(is_note[..., None], torch.nan).nanmean(1, keepdim=True)
    unusual = (tempi / density.performance.tempo_s).log().abs()
    best_tempo = (mean_error + _UNUSUAL_TEMPO_COST * unusual).argmin(2, keepdim=True)  # [B, 1, 1]
    rounded = binary[nearest.take_along_dim(best_tempo, 2)[..., 0]]  # [B, N]
    values = torch.searchsorted(density.values, rounded)

    # The tuning is the circular mean of the pitches' fractions.
    angle = 2 * math.pi * notes.pitch.frac()
    tuning = torch.atan2((angle.sin() * is_note).sum(1), (angle.cos() * is_note).sum(1)) / (2 * math.pi)  # [B]
    return VoiceReading.of_notes(starts, values, (notes.pitch - tuning[:, None]).round())


@torch.no_grad()
def viterbi_reading(density: JointDensity) -> VoiceReading:
    """[B, E]: a semi-Markov pass finds the notes and their values, and a pass over those notes their pitches."""
    starts, values = _decode_rhythm(density)
    return VoiceReading.of_notes(starts, values, _decode_pitches(density, starts))


def _tempo_grid(density: JointDensity) -> Tensor:
    """[G]: seconds a quarter note, evenly spaced in the logarithm."""
    low, high = map(math.log, _TEMPO_RANGE)
    steps = torch.arange(low, high, _TEMPO_STEP, dtype=density.values.dtype, device=density.values.device)
    return density.performance.tempo_s * steps.exp()


def _random_walk(size: int, spread: float, like: Tensor) -> Banded:
    """The transition of a random walk on `size` grid points, whose standard deviation is `spread` grid steps."""
    if spread < _NARROW_WALK:
        # Rare moves of one step match the variance.
        kernel = like.new_tensor([spread**2 / 2, 1 - spread**2, spread**2 / 2]).log()
    else:
        reach = min(math.ceil(3 * spread), size - 1)
        steps = like.new_tensor(range(-reach, reach + 1))
        kernel = (-0.5 * (steps / spread) ** 2).log_softmax(0)
    return Banded(kernel.expand(size, -1))


def _log_duration(density: JointDensity, notes: Segments, tempi: Tensor) -> Tensor:
    """log p(duration | value, tempo) [..., V] for `notes` [...] and `tempi` [...]."""
    # Stolen time counts as independent noise here, and so does the tempo grid's uniform error, step^2 / 12.
    performance = density.performance
    variance = performance.duration_variance(notes) + performance.stealing_variance * notes.timing_scale**2
    variance = variance + (notes.duration_s * _TEMPO_STEP) ** 2 / 12
    error = notes.duration_s[..., None] - tempi[..., None] * density.values
    return log_normal(error, variance[..., None])


def _note_scores(density: JointDensity, notes: Segments, tempi: Tensor) -> Tensor:
    """The log weight [..., K, G] of each of `notes` [...] under each HMM state and tempo, with its value summed out."""
    log_duration = _log_duration(density, notes[..., None], tempi).mT  # [..., V, G]

    # log sum_v P(v | state) p(duration | v, tempo). The floors avoid slow underflow, and keep the scores finite.
    peak = log_duration.amax(-2, keepdim=True)
    likelihood = (log_duration - peak).clamp_min_(-50).exp_()
    scores = density.durations.log_emit.exp().T @ likelihood
    scores.log_().add_(peak).clamp_min_(-1e4)

    # Each note will also pay for its pitch, at about the intervals' entropy.
    log_weight = (notes.log_weight - density.intervals.entropy()).clamp_min(-1e3)
    return scores.add_(log_weight[..., None, None])


def _segment_scores(density: JointDensity, tempi: Tensor, states: int) -> tuple[Tensor, Tensor]:
    """The scores [rows, K G] of all possible notes, and each note's row [B, E, L] by its last event and length - 1."""
    event = torch.arange(density.events, device=tempi.device)
    age = torch.arange(density.longest, device=tempi.device)
    first = event[:, None] - age  # [E, L]
    notes = density.segments[:, first.clamp_min(0), age + 1]  # [B, E, L]

    # Most of a padded batch's notes are impossible, and are not worth scoring. They share the last row.
    possible = (first >= 0) & notes.log_weight.isfinite()
    indices = possible.nonzero().unbind(1)
    count = len(indices[0])
    rows = torch.where(possible, possible.flatten().cumsum(0).view_as(possible) - 1, count)

    scores = tempi.new_empty(count + 1, states)
    scores[-1] = -torch.inf
    size = _NOTES_AT_ONCE.get(tempi.device.type, len(scores))
    for block, *index in zip(scores[:-1].split(size), *(each.split(size) for each in indices), strict=True):
        block.copy_(_note_scores(density, notes[tuple(index)], tempi).flatten(1))
    return scores, rows


def _decode_rhythm(density: JointDensity) -> tuple[Tensor, Tensor]:
    """The starts [B, E] and values [B, N] of the best path of notes over the K G states (HMM state, tempo)."""
    performance = density.performance
    hmm = density.durations
    tempi = _tempo_grid(density)

    drift = performance.tempo_drift_s / performance.tempo_s / _TEMPO_STEP  # in grid steps
    transition = Factored(hmm.log_trans, _random_walk(len(tempi), drift, tempi))
    scores, rows = _segment_scores(density, tempi, transition.num_states)
    log_tempo = -0.5 * ((tempi - performance.tempo_s) / performance.tempo_spread_s) ** 2
    log_init = (hmm.log_init[:, None] + log_tempo).flatten()
    path = best_segments(log_init, transition, scores, rows, density.lengths)  # [B, E], negative where no note starts

    # The values were summed out, so choose each under its note's HMM state and tempo.
    starts = path >= 0
    notes, is_note = density.notes(starts)
    state = to_front(starts, path.clamp_min(0))[:, : is_note.shape[1]]  # [B, N]
    log_duration = _log_duration(density, notes, tempi[state % len(tempi)])  # [B, N, V]
    log_value = hmm.log_emit.T[state // len(tempi)]
    return starts, (log_duration + log_value).argmax(-1)


def _decode_pitches(density: JointDensity, starts: Tensor) -> Tensor:
    """The pitches [B, N] of the best path over (tuning, pitch) under the best tonic. Intervals have no context here."""
    performance = density.performance
    notes, _ = density.notes(starts)
    pitches = notes.pitch.round()[..., None] + density.shifts  # [B, N, C]
    steps = round(density.reach / _TUNING_STEP)
    tunings = _TUNING_STEP * pitches.new_tensor(range(-steps, steps + 1))  # [G]

    # sung pitch ~ Normal(written pitch + tuning, variance + the grid's uniform error)
    variance = performance.pitch_variance(notes)[..., None, None] + _TUNING_STEP**2 / 12
    deviation = notes.pitch[..., None] - pitches
    log_sung = log_normal(deviation[:, :, None] - tunings[:, None], variance)  # [B, N, G, C]
    log_degree = density.log_classes[:, pitches.long() % 12]  # [12, B, N, C], a batch of tonics
    log_emit = log_sung + log_degree[..., None, :]

    log_init = (-0.5 * (tunings[:, None] / performance.tuning_spread) ** 2).expand(-1, len(density.shifts))
    log_intervals = density.intervals.log_prob_alone(pitches[:, 1:, None, :] - pitches[:, :-1, :, None])
    walk = _random_walk(len(tunings), performance.tuning_drift / _TUNING_STEP, tunings)
    transition = Factored(walk, TimeVarying(log_intervals))

    paths, log_probs = viterbi(log_init.flatten(), transition, log_emit.flatten(-2), starts.sum(1))
    path = paths.take_along_dim(log_probs.argmax(0)[None, :, None], 0)[0]  # [B, N], under the best tonic
    return notes.pitch.round() + density.shifts[path % len(density.shifts)]
