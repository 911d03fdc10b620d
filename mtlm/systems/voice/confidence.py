"""The probability that a note's onset and pitch are right: a logistic regression on a few features.

Shapes: B recordings of up to E events and N notes, D features, S posterior draws.
"""

import torch
from torch import Tensor

from mtlm.inference.ragged import to_front
from mtlm.music.sung import SungEvents
from mtlm.systems.voice.posterior import VoicePosterior
from mtlm.systems.voice.reading import VoiceReading

WEIGHTS = {
    "reversible_jump": (0.56, 0.72, -0.86, 2.39, 1.12),
    "viterbi": (1.25, 0.75, -0.91, 2.27),
    "rounding": (1.18, 1.01, -0.82, 2.67),
}
"""[D] for each inference method: the weights of `confidence_cues`, from `experiments/training/calibrate_voice.py`."""

# Limits on the features, set by hand.
_MAX_ONSET_PROB = 0.95  # a more probable onset is no more often right
_MAX_LENGTH_S = 0.3  # nor is a longer note
_SPREAD_FLOOR = 0.05  # semitones, added before the logarithm

_TOLERANCE = 1e-3  # for comparing ratios of note values


def confidence(posterior: VoicePosterior, reading: VoiceReading, sung: SungEvents) -> Tensor:
    """[B, N]: the probability for each note of `reading` [B, E], whose measurements are `sung` [B, N]."""
    cues = confidence_cues(posterior, reading, sung)  # [B, N, D]
    weights = cues.new_tensor(WEIGHTS[posterior.method.name])
    return (cues * weights).sum(-1).sigmoid()


def confidence_cues(posterior: VoicePosterior, reading: VoiceReading, sung: SungEvents) -> Tensor:
    """[B, N, D]: 1, the onset's log odds, the log pitch spread, the log length, and after sampling, `agreement`."""

    def at_notes(of_events: Tensor) -> Tensor:
        return to_front(reading.starts, of_events)[:, : len(sung)].to(sung.spread.dtype)

    log_odds = at_notes(posterior.evidence.onset_probs.logit(1 - _MAX_ONSET_PROB))
    log_spread = (sung.spread + _SPREAD_FLOOR).log()
    log_length = sung.voiced_s.clamp_max(_MAX_LENGTH_S).log()

    cues = [torch.ones_like(log_odds), log_odds, log_spread, log_length]
    if posterior.sampled:
        cues.append(at_notes(agreement(reading, posterior.chains.draws, posterior.density.values)))
    return torch.stack(cues, -1)


def agreement(reading: VoiceReading, draws: VoiceReading, note_values: Tensor) -> Tensor:
    """[B, E]: for each note of `reading` [B, E], the share of `draws` [S, B, E] with its onset, value and pitch.

    Each draw is first transposed and rescaled to match the reading. `note_values` lists the values in quarter notes.
    """
    same_onset = draws.starts & reading.starts  # [S, B, E]
    ratio = note_values[draws.values.long()] / note_values[reading.values]
    interval = (draws.pitches - reading.pitches).to(ratio.dtype)

    agrees = same_onset
    for difference in (ratio, interval):
        median = difference.where(same_onset, torch.nan).nanmedian(-1, keepdim=True).values  # [S, B, 1]
        agrees = agrees & ((difference - median).abs() < _TOLERANCE)
    return agrees.to(ratio.dtype).mean(0)
