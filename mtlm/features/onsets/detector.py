"""The hierarchical onset detector, and the calibrated probability that a candidate starts a note."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.features.onsets.cues import CUE_WEIGHTS, Frames, change, window

_SPACING = 6  # frames on either side of a candidate that hold no other
_GLIDE_DISTANCES = (16, 32)  # frames; the first spans a cycle of vibrato, which then cancels
_LEAST_VOICED = 4  # frames that an event needs to have a pitch


@dataclass(frozen=True)
class OnsetDetector:
    """Over-segments a voice: most false candidates are left for the model to reject.

    Attributes:
        threshold: the least dissimilarity of a candidate at the finest level.
        glide: the least pitch change, in semitones, of a candidate at the coarser levels.
        slope, midpoint: Platt scaling: a candidate is an onset with probability sigmoid(slope * (d - midpoint)).
        doubt: the share of 0.5 mixed into that probability, so that it is never sure.
    """

    threshold: float = 1.5
    glide: float = 0.6
    slope: float = 1.1
    midpoint: float = 4.0
    doubt: float = 0.002

    def __post_init__(self) -> None:
        if not (0 < self.doubt <= 1 and self.glide > 0):
            raise InputError(f"doubt must be in (0, 1] and glide above 0, not {self.doubt} and {self.glide}")

    def __call__(self, frames: Frames) -> tuple[Tensor, Tensor]:
        """The candidates' frame numbers [E], and the probability [E] that each starts a note."""
        dissimilarity = self.dissimilarity(frames)
        starts = self.candidates(frames, dissimilarity)
        probability = torch.sigmoid(self.slope * (dissimilarity[starts].double() - self.midpoint))
        return starts, probability * (1 - self.doubt) + 0.5 * self.doubt

    def dissimilarity(self, frames: Frames) -> Tensor:
        """The weighted sum of each frame's cues, lightly smoothed, [T]."""
        total = frames.cues @ frames.cues.new_tensor(list(CUE_WEIGHTS.values()))
        return window(total, -2, 3) @ total.new_tensor([1, 4, 6, 4, 1]) / 16

    def candidates(self, frames: Frames, dissimilarity: Tensor) -> Tensor:
        """Frame numbers [E]: sharp changes first, then slower ones wherever no finer level has explained them."""
        pitch, voiced = frames.contour.pitch, frames.contour.voiced.float()
        pitched = window(voiced, 0, _SPACING + 1).sum(-1) >= _LEAST_VOICED - 1
        found = _peaks(dissimilarity.where(pitched, -torch.inf), _SPACING) & (dissimilarity > self.threshold)

        entry = (window(voiced, -3, 0).sum(-1) == 0) & (window(voiced, 0, 8).sum(-1) == 8)
        entry[0] = voiced[0] > 0
        found |= entry & ~_near(found, -_SPACING, 16)
        for distance in _GLIDE_DISTANCES:
            sung = window(voiced, -distance, distance + 1).mean(-1) > 0.9
            step = change(pitch, distance).abs().nan_to_num(0)
            glides = _peaks(step, distance // 2) & (step > self.glide) & sung
            found |= glides & ~_near(found, -distance * 3 // 4, distance * 3 // 4)

        starts = found.nonzero()[:, 0]
        sung_before = pad(voiced.cumsum(0), (1, 0))
        return starts[sung_before[pad(starts, (0, 1), value=len(voiced))].diff() >= _LEAST_VOICED]


def _peaks(signal: Tensor, radius: int) -> Tensor:
    """Where `signal` is the greatest within `radius` frames; the first of equals."""
    around = pad(signal, (radius, radius), value=-torch.inf).unfold(0, 2 * radius + 1, 1)
    return (signal > around[:, :radius].amax(1)) & (signal >= around[:, radius:].amax(1))


def _near(marks: Tensor, first: int, last: int) -> Tensor:
    return window(marks.float(), first, last + 1).amax(-1) > 0
