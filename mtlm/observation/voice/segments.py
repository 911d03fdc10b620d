"""The duration, pitch and log weight of every run of events that could be one note, tabulated once for inference.

An *event* runs from one candidate onset to the next.

Shapes: E events, at most L in a note.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from mtlm.music.sung import SungEvents

# Both were set by hand.
_LONGEST_S = 12.0  # a longer wait for the next note is a pause, and says nothing more
_STRAY_SEMITONES = 4.0  # the standard deviation of an outlier's pitch around its note's


@dataclass(frozen=True, eq=False)
class Segments:
    """Tables [..., E + 1, L + 2] indexed by a run's first event and its number of events; or entries taken from them.

    Runs of 0 or of L + 1 events, and those that pass the end, have a `log_weight` of -inf and finite dummies elsewhere.

    Attributes:
        duration_s: the time to the next onset, or for the last note to the end of its sound.
        silence_s: the part of that which is silent. For the last note, whose written end is unobserved, half of it.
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
    """The log density of Normal(0, `variance`) at `error`."""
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
    device = onset_prior.device
    count = lengths[..., None, None]
    limit = longest[..., None, None]
    timing_scale, pitch_scale = scales[..., None, None, :].unbind(-1)

    first = torch.arange(len(events) + 1, device=device)[:, None]  # [E + 1, 1]
    length = torch.arange(int(longest.max()) + 2, device=device)  # [L + 2]
    possible = (length >= 1) & (length <= limit) & (first + length <= count)  # [..., E + 1, L + 2]

    # An impossible run is clipped to a possible one, so that its entries are finite.
    first = first.minimum(count - 1)
    stop = (first + length.clamp_min(1).minimum(limit)).minimum(count)  # [..., E + 1, L + 2]
    members = first[..., None] + length[:-2]  # [..., E + 1, 1, L], the events from the first on
    in_run = members < stop[..., None]  # [..., E + 1, L + 2, L]
    members = members.minimum(count[..., None] - 1)

    pitch, pitch_variance, log_scatter = _combine_pitches(
        events.pitch, variance, stray, pitch_scale, first, members, in_run
    )

    # An onset at the first event, and at no other.
    is_inner = in_run & (members > first[..., None])
    inner_prior = _at(onset_prior, members).where(is_inner, 0)
    log_no_inner_onset = (-inner_prior).log1p().sum(-1)
    log_weight = _at(onset_prior, first).log() + log_no_inner_onset + log_scatter

    is_last = stop == count
    next_onset_s = _at(events.onset_s, stop.minimum(count - 1))
    end_s = torch.where(is_last, _at(events.offset_s, stop - 1), next_onset_s)
    duration_s = (end_s - _at(events.onset_s, first)).to(onset_prior.dtype)
    event_sound_s = (events.offset_s - events.onset_s).to(duration_s.dtype)
    sound_s = (_at(event_sound_s, members) * in_run).sum(-1)
    silence_s = torch.where(is_last, duration_s / 2, duration_s - sound_s)

    return Segments(
        duration_s=duration_s.clamp_max(_LONGEST_S),
        silence_s=silence_s.clamp_max(_LONGEST_S),
        pitch=pitch,
        pitch_variance=pitch_variance,
        log_weight=log_weight.where(possible, -torch.inf),
        timing_scale=timing_scale.expand_as(duration_s),
        pitch_scale=pitch_scale.expand_as(duration_s),
    )


def _combine_pitches(
    pitch: Tensor, variance: Tensor, stray: Tensor, pitch_scale: Tensor, first: Tensor, members: Tensor, in_run: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each run's robust mean of its events' `pitch` [..., E], its variance, and the log density of their scatter.

    The run's most precise event is its anchor. Each other event is Gaussian around that, or with probability `stray`
    an outlier. The indices are as in `tabulate`, and the results are [..., E + 1, L + 2].
    """
    member_variance = _at(variance, members)
    member_stray = _at(stray, members)
    anchor = first + member_variance.where(in_run, torch.inf).argmin(-1)  # [..., E + 1, L + 2]
    is_other = in_run & (members != anchor[..., None])

    error = _at(pitch, members) - _at(pitch, anchor)[..., None]  # [..., E + 1, L + 2, L]
    error_variance = (member_variance + _at(variance, anchor)[..., None]) * pitch_scale[..., None] ** 2
    log_inlier = (-member_stray).log1p() + log_normal(error, error_variance)
    log_outlier = member_stray.log() + log_normal(error, error.new_full((), _STRAY_SEMITONES**2))

    # An event weighs in by P(inlier) / variance.
    precision = torch.sigmoid(log_inlier - log_outlier).where(is_other, 1) * in_run / member_variance
    log_scatter = torch.logaddexp(log_inlier, log_outlier).where(is_other, 0).sum(-1)
    mean = _at(pitch, anchor) + (precision * error).sum(-1) / precision.sum(-1)
    return mean, 1 / precision.sum(-1), log_scatter


def _at(values: Tensor, index: Tensor) -> Tensor:
    """`values` [..., E] at the events `index`, which has the same batch dimensions and then any others."""
    return values.gather(-1, index.reshape(*values.shape[:-1], -1)).view(index.shape)
