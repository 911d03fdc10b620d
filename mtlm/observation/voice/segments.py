"""Every run of events that could be one note, summarised once so that inference only looks it up."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from mtlm.observation.voice.events import Events

_LONGEST_S = 12.0  # a longer wait for the next note is a pause, and says nothing more
_STRAY_SEMITONES = 4.0


@dataclass(frozen=True, eq=False)
class Segments:
    """Tables [E + 1, L + 2] indexed by a run's first event and its number of events; or entries taken from them.

    Runs of 0 or of L + 1 events, and those that pass the end, have a `log_weight` of -inf and finite dummies elsewhere.

    Attributes:
        duration_s: the time to the next onset, or for the last note to the end of its sound.
        silence_s: the part of that which is silent. For the last note, whose written end is unheard, half of it.
        pitch, pitch_variance: the events' combined pitch, and the variance of that measurement.
        log_weight: log P(an onset at the first event and at no other) + log p(the events' pitches | their combination).
    """

    duration_s: Tensor
    silence_s: Tensor
    pitch: Tensor
    pitch_variance: Tensor
    log_weight: Tensor

    def __getitem__(self, index: tuple[Tensor, Tensor] | Tensor) -> "Segments":
        return Segments(*(getattr(self, field.name)[index] for field in fields(self)))


def log_normal(error: Tensor, variance: Tensor) -> Tensor:
    return -0.5 * (error.square() / variance + variance.log() + math.log(2 * math.pi))


def tabulate(events: Events, onset_prior: Tensor, variance: Tensor, stray: Tensor, longest: int) -> Segments:
    """Summarise the runs of up to `longest` events.

    Args:
        onset_prior, variance, stray: [E]: each event's probability of starting a note, the variance of its pitch, and
            the probability that this pitch is a consonant's or a glide's and not its note's.
    """
    count, device = len(events), onset_prior.device
    first = torch.arange(count + 1, device=device)[:, None]
    length = torch.arange(longest + 2, device=device)
    possible = (length >= 1) & (length <= longest) & (first + length <= count)
    first = first.clamp_max(count - 1)
    stop = (first + length.clamp(1, longest)).clamp_max(count)
    members = first[..., None] + length[:longest]  # [E + 1, 1, L]
    inside = members < stop[..., None]
    members = members.clamp_max(count - 1)

    # The surest event stands for the note, and the others scatter around it.
    anchor = first + variance[members].where(inside, torch.inf).argmin(-1)
    others = inside & (members != anchor[..., None])
    error = events.pitch[members] - events.pitch[anchor][..., None]
    near = (-stray[members]).log1p() + log_normal(error, variance[members] + variance[anchor][..., None])
    far = stray[members].log() + log_normal(error, error.new_full((), _STRAY_SEMITONES**2))
    precision = torch.sigmoid(near - far).where(others, 1) * inside / variance[members]
    scatter = torch.logaddexp(near, far).where(others, 0).sum(-1)
    unstarted = (-onset_prior[members]).log1p().where(inside, 0)[..., 1:].sum(-1)

    duration = torch.cat([events.onset_s, events.offset_s[-1:]])[stop] - events.onset_s[first]
    sound = ((events.offset_s - events.onset_s)[members] * inside).sum(-1)
    return Segments(
        duration_s=duration.clamp_max(_LONGEST_S),
        silence_s=torch.where(stop == count, duration / 2, duration - sound).clamp_max(_LONGEST_S),
        pitch=events.pitch[anchor] + (precision * error).sum(-1) / precision.sum(-1),
        pitch_variance=1 / precision.sum(-1),
        log_weight=(onset_prior[first].log() + unstarted + scatter).where(possible, -torch.inf),
    )
