"""The f0 contour of a simulated singer, with no audio."""

import math

import torch
from torch.nn.functional import avg_pool1d, pad

from mtlm.music import Contour, Notes


def sing(notes: Notes) -> Contour:
    """A synthetic performance of `notes`, drawn with torch's default generator.

    The singer is a little early or late and out of tune, slides between notes, scoops, has a vibrato, and breaks off
    for a consonant before most notes and before every repeated one.
    """
    notes = notes.to("cpu")
    count, time_s = len(notes), torch.arange(round(100 * float(notes.offset_s.max())) + 20, dtype=torch.float64) / 100
    onset_s = (notes.onset_s - 0.01 + 0.015 * torch.randn(count)).sort().values
    index = (torch.bucketize(time_s, onset_s, right=True) - 1).clamp_min(0)
    age = time_s - onset_s[index]
    scoop = -(1.5 * torch.rand(count) ** 2)[index] * (-age.clamp_min(0) / 0.05).exp()
    vibrato = 0.3 * ((age - 0.2) / 0.3).clamp(0, 1) * torch.sin(2 * math.pi * 5.5 * time_s)
    aim = (notes.pitch + 0.1 * torch.randn(count))[index] + scoop + vibrato
    pitch = avg_pool1d(pad(aim[None], (2, 2), mode="replicate"), 5, 1)[0] + 0.04 * torch.randn(len(time_s))
    consonant = (torch.rand(count) < 0.6) | (notes.pitch == notes.pitch.roll(1))
    next_s = pad((onset_s - 0.04 * consonant)[1:], (0, 1), value=math.inf)
    stop_s = torch.where(notes.offset_s < notes.onset_s.roll(-1) - 0.01, notes.offset_s, next_s)
    stop_s[-1] = notes.offset_s[-1]
    voiced = (age >= 0) & (time_s < stop_s[index])
    return Contour(time_s, (440 * 2 ** ((pitch - 69) / 12)).where(voiced, 0).float())
