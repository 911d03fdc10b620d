"""Simulated timing of a single melodic line, from metronomic to free: training data for the rhythm cue network.

    interval = written * exp(freedom * expression + pause) + the difference of its two onsets' errors

The numbers are the parameters of the distributions drawn from, and were set by hand. Shapes: B lines of T intervals.
"""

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
    written_s = values * 60 / tempo.unsqueeze(-1)

    def habit(low: float, high: float) -> Tensor:
        """[B, 1]: uniform, once for each player."""
        return low + (high - low) * torch.rand_like(written_s[:, :1])

    def sometimes(chance: Tensor | float) -> Tensor:
        """[B, T]: exponential with probability `chance`, and else 0."""
        return (torch.rand_like(written_s) < chance) * torch.empty_like(written_s).exponential_()

    def heavy_tailed() -> Tensor:
        """[B, T]: normal, with a log-normal scale."""
        return torch.randn_like(written_s) * (0.3 * torch.randn_like(written_s)).exp()

    freedom = habit(-0.25, 1.6).clamp_min(0)  # 0 is a metronome

    # The log tempo takes a random walk, and swells with the phrases.
    walk = (0.03 * written_s.sqrt() * torch.randn_like(written_s)).cumsum(-1)
    phrases = habit(0, 0.08) * torch.sin(written_s.cumsum(-1) * habit(0.5, 2.5) + habit(0, 6.3))

    # Players sharpen or soften the contrast between long and short.
    log_length = written_s.log()
    before_longer = log_length.diff(append=log_length[:, -1:]).clamp(0, 1)
    after_longer = (-log_length.diff(prepend=log_length[:, :1])).clamp(0, 1)
    shaping = habit(-0.03, 0.15) * before_longer + habit(-0.12, 0.1) * after_longer + habit(0, 0.04) * on_beat

    # They breathe after long notes, and slow into half of those breaths.
    breaths = 0.2 * sometimes(0.01 + 0.12 * written_s.clamp_max(1))
    slowing = 0.5 * breaths.roll(-1, -1) * (torch.rand_like(written_s) < 0.5)

    expression = walk - walk.mean(-1, keepdim=True) + phrases + shaping + breaths + slowing + 0.04 * heavy_tailed()
    pauses = 0.8 * sometimes(0.002)
    intervals = written_s * (freedom * expression + pauses).exp()

    # An early or late onset lengthens one interval and shortens the next.
    motor_s = habit(0, 1) ** 2 * 0.024 * heavy_tailed()
    error_s = motor_s + freedom * (0.005 * heavy_tailed() + 0.04 * sometimes(0.02))
    return (intervals + error_s.diff(prepend=error_s[:, :1])).clamp_min(SHORTEST_S)
