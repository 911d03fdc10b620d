"""Simulated players, from metronomic to free, on whom the cue network learns."""

import torch
from torch import Tensor

from mtlm.observation.rhythm.timing import SHORTEST_S


def perform(values: Tensor, on_beat: Tensor, tempo: Tensor) -> Tensor:
    """Intervals [B, T] in seconds. Each row has its own random habits.

    Args:
        values: [B, T] in quarter notes.
        on_beat: [B, T] whether each interval ends on a beat.
        tempo: [B] in quarter notes a minute.
    """
    written = values * 60 / tempo.unsqueeze(-1)

    def habit(low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand_like(written[:, :1])

    def sometimes(chance: Tensor | float) -> Tensor:
        return (torch.rand_like(written) < chance) * torch.empty_like(written).exponential_()

    def heavy_tailed() -> Tensor:
        return torch.randn_like(written) * (0.3 * torch.randn_like(written)).exp()

    freedom = habit(-0.25, 1.6).clamp_min(0)
    walk = (0.03 * written.sqrt() * torch.randn_like(written)).cumsum(-1)
    phrases = habit(0, 0.08) * torch.sin(written.cumsum(-1) * habit(0.5, 2.5) + habit(0, 6.3))
    length = written.log()
    before_longer = length.diff(append=length[:, -1:]).clamp(0, 1)
    after_longer = (-length.diff(prepend=length[:, :1])).clamp(0, 1)
    # Players sharpen or soften the contrast between long and short, and take time at the end of a phrase.
    shaping = habit(-0.03, 0.15) * before_longer + habit(-0.12, 0.1) * after_longer + habit(0, 0.04) * on_beat
    breaths = 0.2 * sometimes(0.01 + 0.12 * written.clamp_max(1))
    slowing = 0.5 * breaths.roll(-1, -1) * (torch.rand_like(written) < 0.5)
    expression = walk - walk.mean(-1, keepdim=True) + phrases + shaping + breaths + slowing + 0.04 * heavy_tailed()
    intervals = written * (freedom * expression + 0.8 * sometimes(0.002)).exp()
    # An early or late stroke lengthens one interval and shortens the next.
    error = habit(0, 1) ** 2 * 0.024 * heavy_tailed() + freedom * (0.005 * heavy_tailed() + 0.04 * sometimes(0.02))
    return (intervals + error.diff(prepend=error[:, :1])).clamp_min(SHORTEST_S)
