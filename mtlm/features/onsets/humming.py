"""Onsets inside a held sound, as in humming: a slur to another pitch, or a slight break between repeated notes.

Neither changes the spectrum, so the cues of sung words miss them. In sung words the level is seldom steady, and
both cues here are then near 0.

Shapes: B recordings of up to T frames of 10 ms. Spans are in frames, levels in bels and pitches in semitones.
"""

import torch
from torch import Tensor

from mtlm.features.f0 import ContourBatch
from mtlm.features.onsets.cues import pitch_step, window
from mtlm.inference.ragged import repeat_last

CYCLE = 18
"""The frames of a typical cycle of vibrato, which cancels in a mean over so many."""

# On the scale of the weighted cues. Of a dozen settings, these miss the fewest notes of synthetic hums while leaving
# note F on SSVD as it is.
_SLOW_SLUR, _QUICK_SLUR, _BREAK, _BIAS = 8.0, 3.0, 10.0, -1.0

# Set by hand.
_SLUR_SCALE = 0.5  # semitones, around which a slurred step saturates
_SHOULDER_FLOOR = 0.1  # bels, added to the unevenness of the level beside a break


def hummed_dissimilarity(contours: ContourBatch) -> Tensor:
    """[B, T]: the stronger evidence at each frame, of a slur or of a break."""
    pitch = repeat_last(contours.pitch, contours.lengths)
    level = 2 * repeat_last(contours.amplitude, contours.lengths).clamp_min(1e-9).log10()

    # All that a slur moves is the centre of the vibrato. A step over less than a cycle counts only as far as that does.
    centre_step = pitch_step(pitch, CYCLE)
    quick_step = pitch_step(pitch, 12)
    slow_slur = (centre_step / _SLUR_SCALE).tanh() * _nearness_to_peak(centre_step, 12)
    quick_slur = (quick_step.minimum(centre_step) / _SLUR_SCALE).tanh() * _nearness_to_peak(quick_step, 6)

    slur = _SLOW_SLUR * slow_slur * _held(level, CYCLE, 0.3) + _QUICK_SLUR * quick_slur * _held(level, 8, 0.6)
    return slur.maximum(_BREAK * _break(level, pitch)) + _BIAS


def _held(level: Tensor, radius: int, scale: float) -> Tensor:
    """[B, T]: 1 where `level` is constant within `radius` frames, and 1 / e where it varies by `scale` bels."""
    return (-_range(window(level, -radius, radius + 1)) / scale).exp()


def _nearness_to_peak(step: Tensor, radius: int) -> Tensor:
    """[B, T]: 1 where `step` is greatest within `radius` frames. The power narrows its broad peaks to a few frames."""
    return (step / window(step, -radius, radius + 1).amax(-1).clamp_min(1e-3)) ** 4


def _break(level: Tensor, pitch: Tensor) -> Tensor:
    """[B, T] from 0 to 1: the depth of a voiced dip that ends here, over the unevenness of the level beside it."""
    lower_shoulder = torch.minimum(window(level, 0, 4).amax(-1), window(level, -10, -3).amax(-1))
    depth = (lower_shoulder - window(level, -6, 1).amin(-1)).relu()
    unevenness = _range(window(level, -20, -9)) + _range(window(level, 2, 12)) + _SHOULDER_FLOOR
    is_voiced = window(pitch, -8, 9).isfinite().all(-1)
    return (depth / (2 * unevenness)).tanh() * is_voiced


def _range(values: Tensor) -> Tensor:
    return values.amax(-1) - values.amin(-1)
