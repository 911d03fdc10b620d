"""Singer adaptation: a grid search for the size of each singer's timing and pitch errors, given a first transcription.

Shapes: B recordings of up to E events and N notes, S candidate scales.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mtlm.inference.gaussian.kalman import kalman_log_likelihood
from mtlm.inference.ragged import map_tensors
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.reading import VoiceReading

# Both were set by hand.
_SCALES = (0.35, 0.5, 0.7, 1.0, 1.3)
"""The candidate multiples of the performance model's standard deviations."""
_PENALTY = 2
"""Nats per squared log scale: a log-normal prior, which keeps a handful of notes from deciding much."""


@torch.no_grad()
def fit_scales(density: JointDensity, reading: VoiceReading) -> Tensor:
    """[B, 2]: the most probable multiples of the model's timing and pitch errors, given the notes `reading` [B, E]."""
    notes, is_note = density.notes(reading.starts)  # [B, N]
    scales = density.values.new_tensor(_SCALES)
    candidates = scales[:, None, None]  # [S, 1, 1]

    # Timing and pitch are independent, so one pass tries each scale for both.
    notes = map_tensors(lambda column: column.expand(len(scales), -1, -1), notes)  # [S, B, N]
    notes = replace(notes, timing_scale=candidates, pitch_scale=candidates)
    timing, tuning = density.potentials(notes, is_note, reading)
    log_timing = kalman_log_likelihood(density.timing_dynamics, timing)  # [S, B]
    log_tuning = kalman_log_likelihood(density.tuning_dynamics, tuning)  # [S, B]

    log_posterior = torch.stack([log_timing, log_tuning], -1) - _PENALTY * candidates.log() ** 2  # [S, B, 2]
    return scales[log_posterior.argmax(0)]
