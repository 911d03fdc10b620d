"""Readings made in one pass: the rounding baseline, and Viterbi with tempo and tuning on grids."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import Banded, Factored, SemiMarkov, TimeVarying, viterbi
from mtlm.observation.voice.segments import log_normal
from mtlm.systems.voice.posterior import Posterior, Reading

_TEMPO_STEP = 0.03  # in log tempo
_TEMPO_RANGE = (0.5, 2.1)  # times the usual seconds a quarter note
_TUNING_STEP = 0.1  # semitones


def round_reading(posterior: Posterior, starts: Tensor) -> Reading:
    """Round the notes that begin at `starts` [E], under the one tempo and the one tuning that fit them best."""
    notes, tempi = posterior.notes(starts), _tempi(posterior)
    # Binary values alone: with every value allowed, any tempo fits.
    plain = posterior.values.new_tensor([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8])
    error, nearest = (notes.duration_s[:, None, None] / tempi[:, None] / plain).log().abs().min(-1)
    unusual = (tempi / posterior.performance.tempo_s).log().abs()
    best = (error.mean(0) + 0.02 * unusual).argmin(0, keepdim=True)
    values = torch.searchsorted(posterior.values, plain[nearest[:, best][:, 0]])
    turns = 2 * math.pi * notes.pitch
    tuning = torch.atan2(turns.sin().sum(), turns.cos().sum()) / (2 * math.pi)
    return Reading.of_notes(starts, values, (notes.pitch - tuning).round())


def viterbi_reading(posterior: Posterior) -> Reading:
    """A semi-Markov pass that finds the notes and their values, then a pass over those notes for their pitches."""
    starts, values = _decode_rhythm(posterior)
    return Reading.of_notes(starts, values, _decode_pitches(posterior, starts))


def _tempi(posterior: Posterior) -> Tensor:
    low, high = map(math.log, _TEMPO_RANGE)
    steps = torch.arange(low, high, _TEMPO_STEP, dtype=torch.float64, device=posterior.values.device)
    return posterior.performance.tempo_s * steps.exp()


def _walk(size: int, spread: float, like: Tensor) -> Banded:
    """A random walk on a grid, with a spread in grid steps. Under a step, the variance is matched by rare moves."""
    if spread < 0.7:
        kernel = like.new_tensor([spread**2 / 2, 1 - spread**2, spread**2 / 2]).log()
    else:
        reach = min(math.ceil(3 * spread), size - 1)
        kernel = (-0.5 * (torch.arange(-reach, reach + 1, device=like.device) / spread) ** 2).log_softmax(0)
    return Banded(kernel.float().expand(size, -1))


def _decode_rhythm(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """The starts [E] and values [N] of the best path over (events in the note so far, HMM state, tempo)."""
    performance, model, tempi = posterior.performance, posterior.durations, _tempi(posterior)
    age = torch.arange(posterior.longest, device=tempi.device)
    first = torch.arange(posterior.events, device=tempi.device)[:, None] - age
    notes = posterior.segments[first.clamp_min(0), age + 1]  # [E, L], by last event and age

    # Stealing counts as independent noise here, and so does the tempo grid's own error.
    variance = performance.duration_variance(notes) + performance.stealing_variance
    variance = (variance + (notes.duration_s * _TEMPO_STEP) ** 2 / 12).float()[..., None, None]
    expected = (posterior.values[:, None] * tempi).float()
    fit = log_normal(notes.duration_s.float()[..., None, None] - expected, variance)  # [E, L, V, G]
    peak = fit.amax(-2, keepdim=True)
    scores = (model.log_emit.exp().float().T @ (fit - peak).clamp_min(-50).exp()).log_().add_(peak)  # [E, L, K, G]
    # Each note will also pay for its pitch, at about the intervals' entropy.
    scores += (notes.log_weight - posterior.intervals.entropy()).clamp_min(-1e3).float()[..., None, None]
    # An event emits the change in its note's score, so that a note's emissions add up to its score.
    scores[1:, 1:] = scores[1:, 1:] - scores[:-1, :-1]

    log_tempo = -0.5 * ((tempi - performance.tempo_s) / performance.tempo_spread_s) ** 2
    log_init = pad((model.log_init[:, None] + log_tempo).float()[None], (0, 0, 0, 0, 0, len(age) - 1), value=-torch.inf)
    walk = _walk(len(tempi), performance.tempo_drift_s / performance.tempo_s / _TEMPO_STEP, tempi)
    transition = SemiMarkov(Factored(model.log_trans.float(), walk), len(age))
    path = viterbi(log_init.flatten(), transition, scores.flatten(1)).path

    inner = transition.between.num_states
    ages, states, tempo = path // inner, path % inner // len(tempi), path % len(tempi)
    last = pad(ages[1:] == 0, (0, 1), value=True).nonzero()[:, 0]
    return ages == 0, (fit[last, ages[last], :, tempo[last]] + model.log_emit.T[states[last]]).argmax(-1)


def _decode_pitches(posterior: Posterior, starts: Tensor) -> Tensor:
    """The pitches [N] of the best path over (tuning, pitch) under the best tonic. Intervals have no context here."""
    performance, notes = posterior.performance, posterior.notes(starts)
    pitches = posterior.pitches[posterior.spans(starts)][starts]  # [N, C]
    steps = round(posterior.reach / _TUNING_STEP)
    tunings = _TUNING_STEP * torch.arange(-steps, steps + 1, device=pitches.device)
    variance = performance.pitch_variance(notes)[:, None, None] + _TUNING_STEP**2 / 12
    fit = log_normal((notes.pitch[:, None] - pitches)[:, None] - tunings[:, None], variance)  # [N, G, C]
    log_emit = fit + posterior.log_classes[:, pitches.long() % 12][:, :, None]  # a batch of tonics
    log_init = (-0.5 * (tunings[:, None] / performance.tuning_spread) ** 2).expand(-1, pitches.shape[1])
    moves = posterior.intervals.log_prob_alone(pitches[1:, None, :] - pitches[:-1, :, None]).float()
    transition = Factored(_walk(len(tunings), performance.tuning_drift / _TUNING_STEP, tunings), TimeVarying(moves))
    paths, log_probs = viterbi(log_init.flatten().float(), transition, log_emit.flatten(-2).float())
    return pitches.gather(1, paths[log_probs.argmax(0, keepdim=True)].T % pitches.shape[1])[:, 0]
