"""The times, pitch and pitch spread of each *event*: the frames of an f0 contour from one onset to the next.

Shapes: B recordings of up to T frames of 10 ms and E events.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.features.f0 import ContourBatch
from mtlm.features.onsets.cues import FRAME_S, window
from mtlm.inference.ragged import inside, map_tensors, repeat_last
from mtlm.music import Contour
from mtlm.music.sung import SungEvents

# All were set by hand.
_LONGEST_CONSONANT = 12  # unvoiced frames; a longer gap ends the sound
_FADED = 0.06  # of the peak amplitude; what is quieter is the room's echo
_SMOOTHING = 7  # frames on either side, most of a cycle of vibrato
_TARGET_QUANTILE = 0.7  # singers slide into a note from below and fall off it, so its pitch lies above the median
_ROUGH_QUANTILE = 0.6  # the first estimate of that pitch, before smoothing
_OUTLIER_SEMITONES = 2  # a frame further from it is a glide or an octave error

_WHOLE = 2**30  # an event's weight as an integer, so that a running sum over a long recording loses nothing


def describe_events(contour: Contour, starts: Tensor) -> SungEvents:
    """The events [E], in float64, that begin at the rising frame numbers `starts` [E]. Each must hold a voiced frame.

    Example:
        >>> contour = Contour(torch.arange(40) / 100, torch.tensor([220.0] * 20 + [440] * 20), amplitude=torch.ones(40))
        >>> describe_events(contour, torch.tensor([0, 20])).pitch.round().tolist()
        [57.0, 69.0]
    """
    events = describe_event_batch(ContourBatch.of(contour), starts[None], starts.new_tensor([len(starts)]))
    return map_tensors(lambda field: field[0].double(), events)


def describe_event_batch(contours: ContourBatch, starts: Tensor, lengths: Tensor) -> SungEvents:
    """`describe_events` for B recordings, each with `lengths` [B] of `starts` [B, E]. Finite dummies follow them."""
    frames = contours.hz.shape[1]
    frame = torch.arange(frames, device=starts.device).expand_as(contours.hz)  # [B, T]
    starts = starts.where(inside(lengths, starts.shape[1]), frames)
    groups = _EventFrames(starts, frame)

    voiced = contours.voiced & inside(contours.lengths, frames)
    pitch = repeat_last(contours.pitch.nan_to_num(0), contours.lengths)
    amplitude = contours.amplitude.where(voiced, 0)

    # An event sounds where it is voiced and not faded, up to its first long gap.
    sounding = voiced & (amplitude >= _FADED * groups.reduce_at_frames(amplitude, "amax"))
    last_sounding = frame.where(sounding, -1).cummax(1).values
    previous = pad(last_sounding[:, :-1], (1, 0), value=-1)
    resumes = sounding & (frame - previous > _LONGEST_CONSONANT) & (previous >= groups.at_frames(starts))
    sounding &= frame < groups.reduce_at_frames(frame.where(resumes, frames), "amin")
    weight = amplitude * sounding

    # Glides and octave errors are left out before smoothing, which would smear them over the rest.
    rough = groups.quantile(pitch, weight, _ROUGH_QUANTILE)  # [B, E]
    core_weight = weight * ((pitch - groups.at_frames(rough)).abs() < _OUTLIER_SEMITONES)

    # A weighted moving average within each event removes the vibrato.
    span = (-_SMOOTHING, _SMOOTHING + 1)
    taps = window(repeat_last(core_weight, contours.lengths), *span)  # [B, T, span]
    taps = taps * (window(groups.event.float(), *span) == groups.event[..., None])
    smooth = (window(pitch, *span) * taps).sum(-1) / taps.sum(-1).where(core_weight > 0, 1)
    target = groups.quantile(smooth, core_weight, _TARGET_QUANTILE)  # [B, E]

    # The spread is the weighted mean distance from that pitch, in semitones.
    deviation = smooth.where(core_weight > 0, pitch) - groups.at_frames(target)
    distance = deviation.abs().clamp_max(_OUTLIER_SEMITONES)
    total = groups.reduce(weight, "sum")
    spread = groups.reduce(weight * distance, "sum") / total.where(total > 0, 1)

    last_frame = groups.reduce(frame * sounding, "amax").maximum(starts)
    sounding_frames = groups.reduce(sounding.to(pitch.dtype), "sum").clamp_min(1)
    return SungEvents(
        onset_s=starts.double() * FRAME_S,
        offset_s=(last_frame + 1).double() * FRAME_S,
        pitch=target,
        spread=spread,
        voiced_s=sounding_frames * FRAME_S,
    )


class _EventFrames:
    """Statistics over the frames of each event, for events that begin at `starts` [B, E] among `frame` [B, T].

    Attributes:
        event: [B, T], each frame's event, counted from 1. Frames before the first have 0.
    """

    def __init__(self, starts: Tensor, frame: Tensor) -> None:
        self.starts = starts
        self.event = torch.searchsorted(starts, frame.contiguous(), right=True)

    def reduce(self, values: Tensor, how: str) -> Tensor:
        """[B, E]: the "sum", "amin" or "amax" of `values` [B, T] over each event."""
        return self._scatter(values, how)[:, 1:]

    def reduce_at_frames(self, values: Tensor, how: str) -> Tensor:
        """[B, T]: the same, for the event of each frame."""
        return self._scatter(values, how).gather(1, self.event)

    def at_frames(self, values: Tensor) -> Tensor:
        """[B, T]: `values` [B, E] for the event of each frame, and 0 before the first."""
        return pad(values, (1, 0)).gather(1, self.event)

    def quantile(self, values: Tensor, weights: Tensor, share: float) -> Tensor:
        """[B, E]: each event's quantile `share` of `values` [B, T], under `weights` [B, T]."""
        # Sort the frames by event, and within an event by value.
        by_value = values.argsort(dim=1, stable=True)
        order = by_value.gather(1, self.event.gather(1, by_value).argsort(dim=1, stable=True))

        # Find where the running weight has grown by `share` since each event's start.
        totals = self._scatter(weights, "sum").clamp_min(1e-30)
        shares = weights / totals.gather(1, self.event)
        running = (_WHOLE * shares).long().gather(1, order).cumsum(1)
        at_start = pad(running, (1, 0)).gather(1, self.starts)
        rank = torch.searchsorted(running, at_start + int(_WHOLE * share))
        return values.gather(1, order.gather(1, rank.clamp_max(values.shape[1] - 1)))

    def _scatter(self, values: Tensor, how: str) -> Tensor:
        blank = values.new_zeros(len(self.starts), self.starts.shape[1] + 1)
        return blank.scatter_reduce(1, self.event, values, how, include_self=False)
