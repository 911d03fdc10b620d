"""The probability that a note's onset and pitch are right: a logistic function of a few cues."""

import torch
from torch import Tensor

from mtlm.inference.ragged import to_front
from mtlm.music.sung import SungEvents
from mtlm.systems.voice.posterior import VoicePosterior
from mtlm.systems.voice.reading import VoiceReading

WEIGHTS = {
    "reversible_jump": (0.51, 0.59, -0.5, 1.59, 0.5),
    "viterbi": (1.08, 0.63, -0.48, 1.74),
    "rounding": (0.8, 0.82, -0.45, 1.92),
}
"""Of `confidence_cues` under each method, from `experiments/training/calibrate_voice.py`."""

_SUREST_ONSET = 0.95  # a surer onset is no more often right
_LONG_S = 0.3  # nor is a longer note
_STEADY = 0.05  # semitones


def confidence(posterior: VoicePosterior, reading: VoiceReading, sung: SungEvents) -> Tensor:
    """[B, N], for the notes of `reading` [B, E], which are `sung` [B, N]."""
    cues = confidence_cues(posterior, reading, sung)
    return (cues * cues.new_tensor(WEIGHTS[posterior.method.name])).sum(-1).sigmoid()


def confidence_cues(posterior: VoicePosterior, reading: VoiceReading, sung: SungEvents) -> Tensor:
    """[B, N, D]: 1; in logs the onset's odds, the unsteadiness and the length; and after sampling, `agreement`."""
    of_events = [posterior.evidence.onset_probs.logit(1 - _SUREST_ONSET)]
    if posterior.sampled:
        of_events.append(agreement(reading, posterior.chains.draws, posterior.density.values))
    onset, *others = (to_front(reading.starts, cue)[:, : len(sung)].to(sung.spread.dtype) for cue in of_events)
    unsteadiness, length = (sung.spread + _STEADY).log(), sung.voiced_s.clamp_max(_LONG_S).log()
    return torch.stack([torch.ones_like(onset), onset, unsteadiness, length, *others], -1)


def agreement(reading: VoiceReading, draws: VoiceReading, known: Tensor) -> Tensor:
    """For each note of `reading` [B, E], the share of `draws` [N, B, E] with its onset, value and pitch.

    A draw counts as transposed or rescaled to agree with the reading. `known` holds the note values.
    """
    agree = shared = draws.starts & reading.starts
    ratio = known[draws.values.long()] / known[reading.values]
    for difference in (ratio, (draws.pitches - reading.pitches).to(ratio.dtype)):
        usual = difference.where(shared, torch.nan).nanmedian(-1, keepdim=True).values
        agree = agree & ((difference - usual).abs() < 1e-3)
    return agree.to(ratio.dtype).mean(0)
