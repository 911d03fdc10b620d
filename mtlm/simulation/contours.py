"""The f0 contour of a simulated singer, with no audio.

Shapes: N notes, T frames of 10 ms.
"""

import math

import torch
from torch.nn.functional import avg_pool1d, pad

from mtlm.music import Contour, Notes

_FRAMES_PER_S = 100
_TAIL_FRAMES = 20

# The singer's habits, set by hand. Pitches are in semitones, and spreads are standard deviations.
_EARLY_S = 0.01
_TIMING_SPREAD_S = 0.015
_INTONATION_SPREAD = 0.1  # of each note
_JITTER_SPREAD = 0.04  # of each frame
_DEEPEST_SCOOP = 1.5
_SCOOP_S = 0.05  # the time constant of its decay
_VIBRATO_DEPTH = 0.3
_VIBRATO_HZ = 5.5
_VIBRATO_DELAY_S = 0.2
_VIBRATO_RISE_S = 0.3
_CONSONANT_PROB = 0.6
_CONSONANT_S = 0.04


def sing(notes: Notes) -> Contour:
    """A synthetic performance of `notes`, drawn with torch's default generator.

    The singer is a little early or late and out of tune, slides between notes, scoops, has a vibrato, and breaks off
    for a consonant before most notes and before every repeated one.
    """
    notes = notes.to("cpu")
    count = len(notes)
    frames = round(_FRAMES_PER_S * float(notes.offset_s.max())) + _TAIL_FRAMES
    time_s = torch.arange(frames, dtype=torch.float64) / _FRAMES_PER_S  # [T]

    onset_s = (notes.onset_s - _EARLY_S + _TIMING_SPREAD_S * torch.randn(count)).sort().values  # [N]
    note = (torch.bucketize(time_s, onset_s, right=True) - 1).clamp_min(0)  # [T]
    age_s = time_s - onset_s[note]

    scoop_depth = _DEEPEST_SCOOP * torch.rand(count) ** 2
    scoop = -scoop_depth[note] * (-age_s.clamp_min(0) / _SCOOP_S).exp()
    swell = ((age_s - _VIBRATO_DELAY_S) / _VIBRATO_RISE_S).clamp(0, 1)
    vibrato = _VIBRATO_DEPTH * swell * torch.sin(2 * math.pi * _VIBRATO_HZ * time_s)
    target = (notes.pitch + _INTONATION_SPREAD * torch.randn(count))[note] + scoop + vibrato

    # A moving average of 50 ms makes the slides.
    pitch = avg_pool1d(pad(target[None], (2, 2), mode="replicate"), 5, 1)[0]
    pitch = pitch + _JITTER_SPREAD * torch.randn(frames)
    hz = 440 * 2 ** ((pitch - 69) / 12)

    # A note lasts to its rest, or else to the next note's consonant.
    is_repeat = notes.pitch == notes.pitch.roll(1)
    has_consonant = (torch.rand(count) < _CONSONANT_PROB) | is_repeat
    next_s = pad((onset_s - _CONSONANT_S * has_consonant)[1:], (0, 1), value=math.inf)
    before_rest = notes.offset_s < notes.onset_s.roll(-1) - 0.01
    stop_s = torch.where(before_rest, notes.offset_s, next_s)
    stop_s[-1] = notes.offset_s[-1]

    voiced = (age_s >= 0) & (time_s < stop_s[note])
    return Contour(time_s, hz.where(voiced, 0).float())
