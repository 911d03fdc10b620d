"""What is sung between one onset and the next."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.features.onsets.cues import FRAME_S, window
from mtlm.music import Contour
from mtlm.observation.voice import Events

_LONGEST_CONSONANT = 12  # unvoiced frames; a longer gap ends the sound
_FADED = 0.06  # of the peak amplitude; what is quieter is the room's echo
_SMOOTHING = 7  # frames on either side, most of a cycle of vibrato
_TARGET_QUANTILE = 0.7  # singers slide into a note from below and fall off it, so its pitch lies above the median


def describe_events(contour: Contour, starts: Tensor) -> Events:
    """The events that begin at the rising frame numbers `starts` [E]. Each must hold a voiced frame."""
    assert contour.amplitude is not None
    frame = torch.arange(len(contour.hz), device=starts.device)
    event = torch.searchsorted(starts, frame, right=True)  # 0 is what precedes the first

    def reduce(values: Tensor, how: str) -> Tensor:
        return values.new_zeros(len(starts) + 1).scatter_reduce(0, event, values, how, include_self=False)

    pitch, amplitude = contour.pitch.nan_to_num(0).double(), contour.amplitude.double() * contour.voiced
    sounding = contour.voiced & (amplitude >= _FADED * reduce(amplitude, "amax")[event])
    previous = pad(frame.where(sounding, -1).cummax(0).values[:-1], (1, 0), value=-1)
    resumes = sounding & (frame - previous > _LONGEST_CONSONANT) & (previous >= pad(starts, (1, 0))[event])
    sounding &= frame < reduce(frame.where(resumes, len(frame)), "amin")[event]
    weight = amplitude * sounding

    def quantile(values: Tensor, weights: Tensor, share: float) -> Tensor:
        order = (event * 1000 + values).argsort()
        passed = (weights / reduce(weights, "sum").clamp_min(1e-30)[event])[order].cumsum(0)
        before = pad(passed, (1, 0))[starts]
        return values[order][torch.searchsorted(passed, before + share)]

    # Glides and octave errors are left out before smoothing, which would smear them over the rest.
    middle = pad(quantile(pitch, weight, 0.6), (1, 0))[event]
    core = weight * ((pitch - middle).abs() < 2)
    span = (-_SMOOTHING, _SMOOTHING + 1)
    shares = window(core, *span) * (window(event.double(), *span) == event[:, None])
    smooth = (window(pitch, *span) * shares).sum(-1) / shares.sum(-1).clamp_min(1e-30)
    target = quantile(smooth, core, _TARGET_QUANTILE)
    astray = (smooth.where(core > 0, pitch) - pad(target, (1, 0))[event]).abs().clamp_max(2)
    return Events(
        onset_s=starts.double() * FRAME_S,
        offset_s=(reduce(frame * sounding, "amax")[1:] + 1).double() * FRAME_S,
        pitch=target,
        spread=reduce(weight * astray, "sum")[1:] / reduce(weight, "sum")[1:],
        voiced_s=reduce(sounding.double(), "sum")[1:] * FRAME_S,
    )
