"""Any f0 contour on even frames, and where its syllables start."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from mtlm.errors import InputError
from mtlm.music import Contour

__all__ = ["HOP_S", "even_frames", "syllable_onsets"]

HOP_S = 0.01

_LONGEST_S = 6 * 3600
_COARSEST_S = 0.25
"""Frames further apart than this always have silence between them."""


def even_frames(contour: Contour) -> Contour:
    """`contour` every 10 ms, by the nearest frame, with silence in the gaps of a list of voiced frames.

    A tracker that never says "unvoiced", such as CREPE, is taken to mean it where its confidence is under a half.
    """
    time_s, hz = contour.time_s.double(), contour.hz.nan_to_num(0, 0, 0).clamp_min(0)
    if time_s.dim() != 1 or hz.shape != time_s.shape:
        raise InputError(f"a contour needs one f0 for each time, not shapes {[*hz.shape]} and {[*time_s.shape]}")
    steps = time_s.diff()
    if not (time_s.isfinite().all() and (steps > 0).all()):
        raise InputError("the contour's times are unsorted or not numbers")
    hop_s = min(float(steps.median()), _COARSEST_S) if len(steps) else HOP_S
    if contour.confidence is not None and (hz > 0).all() and (steps < 2 * hop_s).all():
        hz = hz.where(contour.confidence >= 0.5, 0)
    if not (hz > 0).any():
        raise InputError("the contour has no voiced frame")
    first, last = float(time_s[0] - hop_s / 2), float(time_s[-1] + hop_s / 2)
    if last - first > _LONGEST_S:
        raise InputError(f"the contour is longer than {_LONGEST_S // 3600} hours; are its times in seconds?")
    even = torch.arange(round(first / HOP_S) - 1, round(last / HOP_S) + 2, device=hz.device).double() * HOP_S
    nearest = torch.bucketize(even, time_s[:-1] + steps / 2)
    covered = (time_s[nearest] - even).abs() < 0.8 * max(hop_s, HOP_S)
    amplitude = None if contour.amplitude is None else contour.amplitude[nearest].where(covered, 0)
    return Contour(even, hz[nearest].where(covered, 0), amplitude=amplitude)


def syllable_onsets(contour: Contour) -> Tensor:
    """[T] from 0 to 1: how clearly the voice starts anew at each of `even_frames`, after a gap or a dip in level."""
    voiced = contour.voiced.to(contour.hz.dtype)[None]
    # One lost frame is more often the tracker's fault than a consonant.
    gap = 1 - avg_pool1d(pad(voiced, (2, 0)), 2, 1)[:, :-1]
    strength = gap * voiced * (1 - pad(voiced, (1, -1)))
    if contour.amplitude is None:
        return strength[0]
    level = pad(20 * contour.amplitude.to(voiced).clamp_min(1e-6).log10()[None], (3, 3), mode="replicate")
    rise = level[:, 6:] - level[:, :-6]
    peaks = (rise == max_pool1d(rise, 11, 1, 5)) * pad(voiced, (-3, 3))
    return torch.maximum(strength, peaks * ((rise - 2) / 6).clamp(0, 1))[0]
