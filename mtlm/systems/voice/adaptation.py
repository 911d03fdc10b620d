"""The size of each singer's errors, judged from a first reading."""

from dataclasses import replace

import torch
from torch import Tensor

from mtlm.inference.gaussian.kalman import kalman_log_likelihood
from mtlm.inference.ragged import map_tensors
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.reading import VoiceReading

_SCALES = (0.35, 0.5, 0.7, 1.0, 1.3)


@torch.no_grad()
def fit_scales(density: JointDensity, reading: VoiceReading) -> Tensor:
    """[B, 2]: the multiples of the model's timing and pitch errors under which `reading` [B, E] is most likely."""
    (notes, real), scales = density.notes(reading.starts), density.values.new_tensor(_SCALES)
    notes = map_tensors(lambda column: column.expand(len(scales), -1, -1), notes)
    tried = scales[:, None, None]
    timing, tuning = density.potentials(replace(notes, timing_scale=tried, pitch_scale=tried), real, reading)
    fits = (
        kalman_log_likelihood(density.timing_dynamics, timing),
        kalman_log_likelihood(density.tuning_dynamics, tuning),
    )
    # The penalty keeps a handful of notes from deciding much.
    return scales[(torch.stack(fits, -1) - 2 * tried.log() ** 2).argmax(0)]
