"""Readings made in one pass: the rounding baseline, and Viterbi with tempo and tuning on grids."""

import math

import torch
from torch import Tensor

from mtlm.inference import Banded, Factored, TimeVarying, viterbi
from mtlm.inference.memory import fresh
from mtlm.inference.ragged import to_front
from mtlm.inference.segments.semi_markov import best_segments
from mtlm.observation.voice.segments import Segments, log_normal
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.reading import VoiceReading

_TEMPO_STEP = 0.03  # in log tempo
_TEMPO_RANGE = (0.5, 2.1)  # times the usual seconds a quarter note
_TUNING_STEP = 0.1  # semitones
_NOTES_AT_ONCE = {"cpu": 256}  # few enough to stay in the cache


@torch.no_grad()
def round_reading(density: JointDensity, starts: Tensor) -> VoiceReading:
    """Round the notes that begin at `starts` [B, E], under the one tempo and the one tuning that fit them best."""
    (notes, real), tempi = density.notes(starts), _tempi(density)
    # Binary values alone: with every value allowed, any tempo fits.
    plain = tempi.new_tensor([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8])
    error, nearest = (notes.duration_s[..., None, None] / tempi[:, None] / plain).log().abs().min(-1)  # [B, E, G]
    unusual = (tempi / density.performance.tempo_s).log().abs()
    best = (error.where(real[..., None], torch.nan).nanmean(1, keepdim=True) + 0.02 * unusual).argmin(2, keepdim=True)
    values = torch.searchsorted(density.values, plain[nearest.take_along_dim(best, 2)[..., 0]])
    turns = 2 * math.pi * notes.pitch.frac()
    tuning = torch.atan2((turns.sin() * real).sum(1), (turns.cos() * real).sum(1)) / (2 * math.pi)
    return VoiceReading.of_notes(starts, values, (notes.pitch - tuning[:, None]).round())


@torch.no_grad()
def viterbi_reading(density: JointDensity) -> VoiceReading:
    """A semi-Markov pass that finds the notes and their values, then a pass over those notes for their pitches."""
    starts, values = _decode_rhythm(density)
    return VoiceReading.of_notes(starts, values, _decode_pitches(density, starts))


def _tempi(density: JointDensity) -> Tensor:
    low, high = map(math.log, _TEMPO_RANGE)
    steps = torch.arange(low, high, _TEMPO_STEP, dtype=density.values.dtype, device=density.values.device)
    return density.performance.tempo_s * steps.exp()


def _walk(size: int, spread: float, like: Tensor) -> Banded:
    """A random walk on a grid, with a spread in grid steps. Under a step, the variance is matched by rare moves."""
    if spread < 0.7:
        kernel = like.new_tensor([spread**2 / 2, 1 - spread**2, spread**2 / 2]).log()
    else:
        reach = min(math.ceil(3 * spread), size - 1)
        kernel = (-0.5 * (like.new_tensor(range(-reach, reach + 1)) / spread) ** 2).log_softmax(0)
    return Banded(kernel.expand(size, -1))


def _duration_fit(density: JointDensity, notes: Segments, tempi: Tensor) -> Tensor:
    """log p(duration | value, tempo) [..., V] for `notes` [...] and `tempi` [...]."""
    # Stealing counts as independent noise here, and so does the tempo grid's own error.
    performance = density.performance
    variance = performance.duration_variance(notes) + performance.stealing_variance * notes.timing_scale**2
    variance = variance + (notes.duration_s * _TEMPO_STEP) ** 2 / 12
    return log_normal(notes.duration_s[..., None] - tempi[..., None] * density.values, variance[..., None])


def _note_scores(density: JointDensity, notes: Segments, tempi: Tensor) -> Tensor:
    """The log weight [..., K, G] of each of `notes` [...] under each HMM state and tempo, with its value summed out."""
    fit = _duration_fit(density, notes[..., None], tempi).mT
    peak = fit.amax(-2, keepdim=True)
    scores = (density.durations.log_emit.exp().T @ (fit - peak).clamp_min_(-50).exp_()).log_().add_(peak)
    # Each note will also pay for its pitch, at about the intervals' entropy.
    return scores.clamp_min_(-1e4).add_(
        (notes.log_weight - density.intervals.entropy()).clamp_min(-1e3)[..., None, None]
    )


def _decode_rhythm(density: JointDensity) -> tuple[Tensor, Tensor]:
    """The starts [B, E] and values [B, N] of the best path of notes over (HMM state, tempo)."""
    performance, model, tempi = density.performance, density.durations, _tempi(density)
    event, age = (torch.arange(size, device=tempi.device) for size in (density.events, density.longest))
    first = event[:, None] - age
    notes = density.segments[:, first.clamp_min(0), age + 1]  # [B, E, L], by last event and age
    walk = _walk(len(tempi), performance.tempo_drift_s / performance.tempo_s / _TEMPO_STEP, tempi)
    moves = Factored(model.log_trans, walk)

    # Most of a padded batch's notes are impossible, and are not worth scoring. They share the last row.
    possible = (first >= 0) & notes.log_weight.isfinite()
    place = possible.nonzero().unbind(1)
    rows = torch.where(possible, possible.flatten().cumsum(0).view_as(possible) - 1, len(place[0]))
    scores = fresh(tempi, len(place[0]) + 1, moves.num_states)
    scores[-1], size = -torch.inf, _NOTES_AT_ONCE.get(tempi.device.type, len(scores))
    for out, *own in zip(scores[:-1].split(size), *(index.split(size) for index in place), strict=True):
        out.copy_(_note_scores(density, notes[tuple(own)], tempi).flatten(1))
    log_tempo = -0.5 * ((tempi - performance.tempo_s) / performance.tempo_spread_s) ** 2
    path = best_segments((model.log_init[:, None] + log_tempo).flatten(), moves, scores, rows, density.lengths)

    starts = path >= 0
    notes, real = density.notes(starts)
    last = to_front(starts, path.clamp_min(0))[:, : real.shape[1]]
    fit = _duration_fit(density, notes, tempi[last % len(tempi)])
    return starts, (fit + model.log_emit.T[last // len(tempi)]).argmax(-1)


def _decode_pitches(density: JointDensity, starts: Tensor) -> Tensor:
    """The pitches [B, N] of the best path over (tuning, pitch) under the best tonic. Intervals have no context here."""
    performance, counts = density.performance, starts.sum(1)
    notes = density.notes(starts)[0]
    pitches = notes.pitch.round()[..., None] + density.shifts  # [B, N, C]
    steps = round(density.reach / _TUNING_STEP)
    tunings = _TUNING_STEP * pitches.new_tensor(range(-steps, steps + 1))
    variance = performance.pitch_variance(notes)[..., None, None] + _TUNING_STEP**2 / 12
    fit = log_normal((notes.pitch[..., None] - pitches)[:, :, None] - tunings[:, None], variance)  # [B, N, G, C]
    log_emit = fit + density.log_classes[:, pitches.long() % 12][..., None, :]  # a batch of tonics
    log_init = (-0.5 * (tunings[:, None] / performance.tuning_spread) ** 2).expand(-1, len(density.shifts))
    intervals = density.intervals.log_prob_alone(pitches[:, 1:, None, :] - pitches[:, :-1, :, None])
    moves = Factored(_walk(len(tunings), performance.tuning_drift / _TUNING_STEP, tunings), TimeVarying(intervals))
    paths, log_probs = viterbi(log_init.flatten(), moves, log_emit.flatten(-2), counts)
    path = paths.take_along_dim(log_probs.argmax(0)[None, :, None], 0)[0]
    return notes.pitch.round() + density.shifts[path % len(density.shifts)]
