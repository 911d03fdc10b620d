"""What is sung between one onset and the next."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.features.f0 import ContourBatch
from mtlm.features.onsets.cues import FRAME_S, window
from mtlm.inference.ragged import inside, map_tensors, repeat_last
from mtlm.music import Contour
from mtlm.music.sung import SungEvents

_LONGEST_CONSONANT = 12  # unvoiced frames; a longer gap ends the sound
_FADED = 0.06  # of the peak amplitude; what is quieter is the room's echo
_SMOOTHING = 7  # frames on either side, most of a cycle of vibrato
_TARGET_QUANTILE = 0.7  # singers slide into a note from below and fall off it, so its pitch lies above the median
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
    frame = torch.arange(frames, device=starts.device).expand_as(contours.hz)
    starts = starts.where(inside(lengths, starts.shape[1]), frames)
    event = torch.searchsorted(starts, frame.contiguous(), right=True)  # 0 is what precedes the first

    def reduce(values: Tensor, how: str) -> Tensor:
        blank = values.new_zeros(len(starts), starts.shape[1] + 1)
        return blank.scatter_reduce(1, event, values, how, include_self=False)

    def of_frames(values: Tensor) -> Tensor:
        return pad(values, (1, 0)).gather(1, event)

    voiced = contours.voiced & inside(contours.lengths, frames)
    pitch, amplitude = repeat_last(contours.pitch.nan_to_num(0), contours.lengths), contours.amplitude.where(voiced, 0)
    sounding = voiced & (amplitude >= _FADED * reduce(amplitude, "amax").gather(1, event))
    previous = pad(frame.where(sounding, -1).cummax(1).values[:, :-1], (1, 0), value=-1)
    resumes = sounding & (frame - previous > _LONGEST_CONSONANT) & (previous >= of_frames(starts))
    sounding &= frame < reduce(frame.where(resumes, frames), "amin").gather(1, event)
    weight = amplitude * sounding

    def quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
        order = values.argsort(dim=1, stable=True)
        order = order.gather(1, event.gather(1, order).argsort(dim=1, stable=True))
        shares = weights / reduce(weights, "sum").clamp_min(1e-30).gather(1, event)
        passed = (_WHOLE * shares).long().gather(1, order).cumsum(1)
        place = torch.searchsorted(passed, pad(passed, (1, 0)).gather(1, starts) + int(_WHOLE * share))
        return values.gather(1, order.gather(1, place.clamp_max(frames - 1)))

    # Glides and octave errors are left out before smoothing, which would smear them over the rest.
    core = weight * ((pitch - of_frames(quantile(pitch, weight, 0.6))).abs() < 2)
    span = (-_SMOOTHING, _SMOOTHING + 1)
    shares = window(repeat_last(core, contours.lengths), *span) * (window(event.float(), *span) == event[..., None])
    smooth = (window(pitch, *span) * shares).sum(-1) / shares.sum(-1).where(core > 0, 1)
    target = quantile(smooth, core, _TARGET_QUANTILE)
    astray = (smooth.where(core > 0, pitch) - of_frames(target)).abs().clamp_max(2)
    total = reduce(weight, "sum")[:, 1:]
    return SungEvents(
        onset_s=starts.double() * FRAME_S,
        offset_s=(reduce(frame * sounding, "amax")[:, 1:].maximum(starts) + 1).double() * FRAME_S,
        pitch=target,
        spread=reduce(weight * astray, "sum")[:, 1:] / total.where(total > 0, 1),
        voiced_s=reduce(sounding.to(pitch.dtype), "sum")[:, 1:].clamp_min(1) * FRAME_S,
    )
