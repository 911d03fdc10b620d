"""When each written note was sung. The grid says about when; the f0's frames say exactly."""

import numpy as np
import torch
from torch import Tensor

from mtlm.features.articulation import HOP_S, syllable_onsets
from mtlm.music import Contour

_REACH = 18
"""The most frames by which an end of a note moves outwards from the grid."""
_NEAR = 1.0
"""Semitones. A frame that lies further from its note is on its way there, or away."""
_SLIDE_COST, _SILENCE_COST = 0.3, 1.0
"""What such a frame and a silent one cost a note, which gains 1 for each that is on its pitch."""
_SYLLABLE_GAIN, _PULL = 3.0, 0.02
_LEGATO, _SHORTEST = 3, 4
"""In frames: a shorter slide between two notes is no gap, and no note is shorter."""


def sung_times(even: Contour, onset_s: Tensor, offset_s: Tensor, pitch: Tensor) -> tuple[Tensor, Tensor]:
    """The onsets and offsets [N] in the frames `even`, of notes with a fractional `pitch` at these grid times.

    First each two notes part the frames between them. Then each keeps the stretch of its own that is most on its pitch,
    in any octave, and so loses the breaths, the consonants and the far ends of the slides.
    """
    if not len(pitch):
        return onset_s, offset_s
    origin_s, count = float(even.time_s[0]) - HOP_S / 2, len(even.time_s)
    sung, syllables, aims = even.pitch.numpy(), syllable_onsets(even).numpy(), pitch.cpu().numpy()
    firsts, stops = (((each.numpy() - origin_s) / HOP_S).round().astype(int) for each in (onset_s, offset_s))
    order = np.arange(len(aims))
    middles = np.maximum.accumulate((firsts + stops) // 2 - order) + order
    lows, highs = firsts - _REACH, stops + _REACH

    # The frames that each note may reach, end to end. Those outside the contour are silent.
    sizes = np.maximum(highs, middles) + 3 - lows
    bases = sizes.cumsum() - sizes - lows
    note = order.repeat(sizes)
    frame = np.arange(len(note)) - bases[note]
    known = frame.clip(0, count - 1)
    apart = np.abs((sung[known] - aims[note] + 6) % 12 - 6)
    gain = np.nan_to_num((1 - np.square(np.square(apart / _NEAR))).clip(-_SLIDE_COST), nan=-_SILENCE_COST)
    totals = np.r_[0, gain.cumsum(dtype=np.float64)]
    starting = _SYLLABLE_GAIN * syllables[known] - _PULL * np.abs(frame - firsts[note]) - totals[:-1]

    for at in range(len(aims) - 1):
        if highs[at] > lows[at + 1]:
            first = max(lows[at + 1], middles[at], lows[at] + 1)
            stop = max(min(highs[at], middles[at + 1]), first) + 1
            merit = (
                totals[bases[at] + first : bases[at] + stop] + starting[bases[at + 1] + first : bases[at + 1] + stop]
            )
            highs[at] = lows[at + 1] = first + merit.argmax()
    for at, (low, high) in enumerate(zip(lows, np.maximum(highs, lows + 1), strict=True)):
        total, least = totals[bases[at] + low : bases[at] + high + 1], min(_SHORTEST, high - low)
        stop = least + (total[least:] - np.minimum.accumulate(total)[:-least]).argmax()
        firsts[at], stops[at] = low + total[: stop - least + 1].argmin(), low + stop
    joined = (firsts[1:] - stops[:-1] <= _LEGATO) & np.isfinite(
        sung[((firsts[1:] + stops[:-1]) // 2).clip(0, count - 1)]
    )
    stops[:-1] = np.where(joined, firsts[1:], stops[:-1])
    times = (torch.from_numpy(np.stack([firsts, stops])).double() * HOP_S + origin_s).clamp(
        min=min(origin_s + 2 * HOP_S, 0)
    )
    return times[0], times[1]
