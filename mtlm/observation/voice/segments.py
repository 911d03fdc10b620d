"""Every run of events that could be one note, summarised once so that inference only looks it up."""

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from mtlm.music.sung import SungEvents

_LONGEST_S = 12.0  # a longer wait for the next note is a pause, and says nothing more
_STRAY_SEMITONES = 4.0


@dataclass(frozen=True, eq=False)
class Segments:
    """Tables [..., E + 1, L + 2] indexed by a run's first event and its number of events; or entries taken from them.

    Runs of 0 or of L + 1 events, and those that pass the end, have a `log_weight` of -inf and finite dummies elsewhere.

    Attributes:
        duration_s: the time to the next onset, or for the last note to the end of its sound.
        silence_s: the part of that which is silent. For the last note, whose written end is unheard, half of it.
        pitch, pitch_variance: the events' combined pitch, and the variance of that measurement.
        log_weight: log P(an onset at the first event and at no other) + log p(the events' pitches | their combination).
        timing_scale, pitch_scale: the singer's errors, as multiples of the performance model's. `pitch_variance` is
            that at a scale of 1.
    """

    duration_s: Tensor
    silence_s: Tensor
    pitch: Tensor
    pitch_variance: Tensor
    log_weight: Tensor
    timing_scale: Tensor
    pitch_scale: Tensor

    def __getitem__(self, index: Any) -> "Segments":
        return Segments(*(getattr(self, field.name)[index] for field in fields(self)))


def log_normal(error: Tensor, variance: Tensor) -> Tensor:
    return -0.5 * (error.square() / variance + variance.log() + math.log(2 * math.pi))


def tabulate(
    events: SungEvents,
    onset_prior: Tensor,
    variance: Tensor,
    stray: Tensor,
    lengths: Tensor,
    longest: Tensor,
    scales: Tensor,
) -> Segments:
    """Summarise the runs of events, in the dtype of `onset_prior`.

    Args:
        events, onset_prior, variance, stray: [..., E]: the events, each one's probability of starting a note, the
            variance of its pitch, and the probability that this pitch is a consonant's or a glide's and not its note's.
        lengths, longest: [...]: the events of each recording, and the most in one of its notes.
        scales: [..., 2], as `timing_scale` and `pitch_scale`.
    """
    batch, device = onset_prior.shape[:-1], onset_prior.device

    def at(values: Tensor, index: Tensor) -> Tensor:
        return values.gather(-1, index.reshape(*batch, -1)).view(index.shape)

    count, limit = lengths[..., None, None], longest[..., None, None]
    timing_scale, pitch_scale = scales[..., None, None, :].unbind(-1)
    first = torch.arange(len(events) + 1, device=device)[:, None]
    length = torch.arange(int(longest.max()) + 2, device=device)
    possible = (length >= 1) & (length <= limit) & (first + length <= count)
    first = first.minimum(count - 1)
    stop = (first + length.clamp_min(1).minimum(limit)).minimum(count)
    members = first[..., None] + length[:-2]  # [..., E + 1, 1, L]
    inside = members < stop[..., None]
    members = members.minimum(count[..., None] - 1)

    # The surest event stands for the note, and the others scatter around it.
    own_variance, own_stray = at(variance, members), at(stray, members)
    anchor = first + own_variance.where(inside, torch.inf).argmin(-1)
    others = inside & (members != anchor[..., None])
    error = at(events.pitch, members) - at(events.pitch, anchor)[..., None]
    both = (own_variance + at(variance, anchor)[..., None]) * pitch_scale[..., None] ** 2
    near = (-own_stray).log1p() + log_normal(error, both)
    far = own_stray.log() + log_normal(error, error.new_full((), _STRAY_SEMITONES**2))
    precision = torch.sigmoid(near - far).where(others, 1) * inside / own_variance
    scatter = torch.logaddexp(near, far).where(others, 0).sum(-1)
    unstarted = (-at(onset_prior, members).where(inside & (members > first[..., None]), 0)).log1p().sum(-1)

    end_s = torch.where(stop == count, at(events.offset_s, stop - 1), at(events.onset_s, stop.minimum(count - 1)))
    duration = (end_s - at(events.onset_s, first)).to(onset_prior.dtype)
    sound = (at((events.offset_s - events.onset_s).to(duration.dtype), members) * inside).sum(-1)
    return Segments(
        duration_s=duration.clamp_max(_LONGEST_S),
        silence_s=torch.where(stop == count, duration / 2, duration - sound).clamp_max(_LONGEST_S),
        pitch=at(events.pitch, anchor) + (precision * error).sum(-1) / precision.sum(-1),
        pitch_variance=1 / precision.sum(-1),
        log_weight=(at(onset_prior, first).log() + unstarted + scatter).where(possible, -torch.inf),
        timing_scale=timing_scale.expand_as(duration),
        pitch_scale=pitch_scale.expand_as(duration),
    )
