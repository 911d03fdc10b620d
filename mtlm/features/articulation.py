"""Resample any f0 contour to frames of 10 ms, and find where its syllables start.

Shapes: T frames.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from mtlm.errors import InputError
from mtlm.music import Contour

__all__ = ["HOP_S", "even_frames", "syllable_onsets"]

HOP_S = 0.01

_LONGEST_S = 6 * 3600

# The rest were set by hand.
_COARSEST_S = 0.25
"""Frames further apart than this always have silence between them."""
_COVERED_HOPS = 0.8
"""How far a given frame reaches to either side, in hops."""
_LEAST_RISE_DB = 2
"""The rise in level over 60 ms from which it counts as an onset."""
_RISE_RANGE_DB = 6
"""How much further it has to rise for a strength of 1."""


def even_frames(contour: Contour) -> Contour:
    """`contour` every 10 ms, by the nearest frame, with silence in the gaps of a list of voiced frames.

    A tracker that never says "unvoiced", such as CREPE, is taken to mean it where its confidence is under a half.
    """
    time_s = contour.time_s.double()
    hz = contour.hz.nan_to_num(0, 0, 0).clamp_min(0)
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

    first_s = float(time_s[0] - hop_s / 2)
    last_s = float(time_s[-1] + hop_s / 2)
    if last_s - first_s > _LONGEST_S:
        raise InputError(f"the contour is longer than {_LONGEST_S // 3600} hours; are its times in seconds?")
    frames = torch.arange(round(first_s / HOP_S) - 1, round(last_s / HOP_S) + 2, device=hz.device)
    even_s = frames.double() * HOP_S  # [T]

    nearest = torch.bucketize(even_s, time_s[:-1] + steps / 2)
    covered = (time_s[nearest] - even_s).abs() < _COVERED_HOPS * max(hop_s, HOP_S)
    amplitude = None if contour.amplitude is None else contour.amplitude[nearest].where(covered, 0)
    return Contour(even_s, hz[nearest].where(covered, 0), amplitude=amplitude)


def is_peak(signal: Tensor, radius: int) -> Tensor:
    """Whether each entry of `signal` [rows, T] is the greatest within `radius` to either side."""
    return signal == max_pool1d(signal, 2 * radius + 1, 1, radius)


def syllable_onsets(contour: Contour) -> Tensor:
    """[T] from 0 to 1: how clearly the voice starts anew at each of `even_frames`, after a gap or a dip in level."""
    voiced = contour.voiced.to(contour.hz.dtype)[None]  # [1, T]

    # One lost frame is more often the tracker's fault than a consonant, so it counts half.
    gap = 1 - avg_pool1d(pad(voiced, (2, 0)), 2, 1)[:, :-1]  # the unvoiced share of the two frames before
    was_voiced = pad(voiced, (1, -1))
    after_gap = gap * voiced * (1 - was_voiced)
    if contour.amplitude is None:
        return after_gap[0]

    level_db = 20 * contour.amplitude.to(voiced).clamp_min(1e-6).log10()[None]
    level_db = pad(level_db, (3, 3), mode="replicate")
    rise_db = level_db[:, 6:] - level_db[:, :-6]  # from t - 3 to t + 3
    is_steepest = is_peak(rise_db, 5)
    will_be_voiced = pad(voiced, (-3, 3))
    after_dip = is_steepest * will_be_voiced * ((rise_db - _LEAST_RISE_DB) / _RISE_RANGE_DB).clamp(0, 1)
    return torch.maximum(after_gap, after_dip)[0]
