"""A prior over the bar's length and the metre, for two customs of printed piano music that the bar network slights.

No performance tells 3/8 from 3/4, or two bars of 2/4 from one of 4/4. But a *plain* take, which is slow and keeps
within about two and a half octaves, is most likely from a method book, which prints its tunes in quarter notes. Other
music is printed with more notes to a bar than the songs on which the network was mostly trained.

Shapes: B takes of up to N presses and T onsets, P candidate bar lengths, M `METERS`.
"""

import torch
from torch import Tensor

from mtlm.inference.ragged import inside
from mtlm.music.pulse import METERS
from mtlm.networks.hands.cues import Presses
from mtlm.networks.hands.periods import Periods

# Set by hand, between the novices' takes and the slow concert performances.
_PLAIN_STEP_S = 0.3
_STEP_SOFTNESS = 0.14
"""A take is slow if its typical time between onsets is longer than that, give or take this in its logarithm."""
_PLAIN_COMPASS = 31.0
_COMPASS_SOFTNESS = 3.0
"""Semitones, between its lowest and highest notes but for `_STRAY_SHARE` at either end."""
_STRAY_SHARE = 0.01
_FULL_BAR = 16
"""The onsets from which a bar gains no more."""


def custom_features(presses: Presses, periods: Periods, ticks: Tensor) -> Tensor:
    """[B, P, M, 2]: how long a plain take's values are, and how full another's bars are, both as log2 up to 0.

    `ticks` [B, T] are the score times from which `periods` were found.
    """
    # The typical step from one onset to the next is their geometric mean.
    steps = ticks.diff().to(periods.ticks.dtype)  # [B, T - 1]
    is_step = inside(periods.counts - 1, steps.shape[1]) & (steps > 0)
    log_steps = steps.where(is_step, 1).log()
    step_ticks = (log_steps.sum(1, keepdim=True) / is_step.sum(1, keepdim=True).clamp_min(1)).exp()  # [B, 1]
    onsets_in_bar = periods.ticks / step_ticks  # [B, P]
    step_s = (periods.seconds / onsets_in_bar)[:, 0]  # [B], the same under every period

    is_written = periods.onset < ticks.shape[1]  # [B, N]
    pitch = presses.pitch.to(step_s.dtype).where(is_written, torch.nan)
    lowest, highest = (pitch.nanquantile(share, 1) for share in (_STRAY_SHARE, 1 - _STRAY_SHARE))
    p_slow = ((step_s / _PLAIN_STEP_S).log() / _STEP_SOFTNESS).sigmoid()
    p_narrow = ((_PLAIN_COMPASS - (highest - lowest)) / _COMPASS_SOFTNESS).sigmoid()
    p_plain = (p_slow * p_narrow)[:, None, None]

    bar_q = step_s.new_tensor([meter.bar_q for meter in METERS])  # [M]
    log_step_q = (bar_q / onsets_in_bar[..., None]).log2().clamp_max(0)  # [B, P, M]
    log_fullness = (onsets_in_bar / _FULL_BAR).log2().clamp_max(0)[..., None].expand_as(log_step_q)
    return torch.stack([p_plain * log_step_q, (1 - p_plain) * log_fullness], -1)
