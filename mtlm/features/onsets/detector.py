"""The hierarchical onset detector for a solo voice, and the calibrated probability that a candidate starts a note.

A frame's *dissimilarity* is the weighted sum of its onset cues. The candidates are its peaks, then the entries of the
voice after a silence, then slow glides. An *event* runs from one candidate to the next.

Shapes: B recordings of up to T frames of 10 ms and E candidates.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.features.f0 import ContourBatch
from mtlm.features.onsets.cues import CUE_WEIGHTS, FrameBatch, Frames, pitch_step, window
from mtlm.features.onsets.humming import CYCLE, hummed_dissimilarity
from mtlm.features.onsets.vibrato import in_vibrato
from mtlm.inference.ragged import inside, repeat_last, to_front

# All were set by hand.
_SPACING = 6  # frames on either side of a candidate that hold no other
_GLIDE_DISTANCES = (16, 32)  # frames; the first spans a cycle of vibrato, which then cancels
_DIP = 0.5  # of the amplitude around it: a deeper dip may part two notes of one pitch
_LEAST_VOICED = 4  # frames that an event needs to have a pitch
_VOICED_IN_GLIDE = 0.9  # the least share of voiced frames around a glide


@dataclass(frozen=True)
class OnsetDetector:
    """Over-segments a voice: most false candidates are left for the model to reject.

    `slope` comes from `experiments/training/tune_voice.py`, `midpoint` from cross-validation of note F, and the rest
    were set by hand.

    Attributes:
        threshold: the least dissimilarity of a candidate at the finest level.
        glide: the least pitch change, in semitones, of a candidate at the coarser levels.
        slope, midpoint: Platt scaling: a candidate is an onset with probability sigmoid(slope * (d - midpoint)).
        doubt: the share of 0.5 mixed into that probability, so that it is never 0 or 1.

    Example:
        >>> from mtlm.features.onsets import analyse_voice
        >>> from mtlm.music import Audio
        >>> steps = torch.tensor([0.0, 0.1, 0.15]).repeat_interleave(8000)  # silence, then two pitches
        >>> starts, probability = OnsetDetector()(analyse_voice(Audio(steps.cumsum(0).sin(), 16000)))
        >>> (starts[probability > 0.5] / 10).round().tolist()
        [5.0, 10.0]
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
        starts, probability, _ = self.detect(FrameBatch.of(frames))
        return starts[0], probability[0]

    def detect(self, frames: FrameBatch) -> tuple[Tensor, Tensor, Tensor]:
        """For B recordings: the candidates' frame numbers and probabilities [B, E], and how many each has [B]."""
        dissimilarity = _dissimilarity(frames)
        starts, lengths = self._candidates(frames.contours, dissimilarity)
        probability = torch.sigmoid(self.slope * (dissimilarity.gather(1, starts) - self.midpoint))
        return starts, probability * (1 - self.doubt) + 0.5 * self.doubt, lengths

    def dissimilarity(self, frames: Frames) -> Tensor:
        """How much each frame looks like an onset, lightly smoothed, [T]."""
        return _dissimilarity(FrameBatch.of(frames))[0]

    def candidates(self, frames: Frames, dissimilarity: Tensor) -> Tensor:
        """Frame numbers [E]: sharp changes first, then slower ones wherever no finer level has explained them."""
        return self._candidates(ContourBatch.of(frames.contour), dissimilarity[None])[0][0]

    def _candidates(self, contours: ContourBatch, dissimilarity: Tensor) -> tuple[Tensor, Tensor]:
        """The candidates' frame numbers [B, E] and counts [B], for `dissimilarity` [B, T]."""
        frame = torch.arange(dissimilarity.shape[1], device=dissimilarity.device).expand_as(dissimilarity)
        is_frame = inside(contours.lengths, frame.shape[1])
        pitch = repeat_last(contours.pitch, contours.lengths)
        voiced = repeat_last(contours.voiced.float(), contours.lengths)

        # Sharp changes: the peaks of the dissimilarity that a pitch follows.
        pitched = is_frame & (window(voiced, 0, _SPACING + 1).sum(-1) >= _LEAST_VOICED - 1)
        found = _peaks(dissimilarity.where(pitched, -torch.inf), _SPACING) & (dissimilarity > self.threshold)

        # Each cycle of a wide vibrato moves the pitch and the spectrum as a new note would, but keeps the level
        # and the centre.
        level = repeat_last(contours.amplitude, contours.lengths)
        level_holds = window(level, -8, 1).amin(-1) > _DIP * window(level, -16, 17).amax(-1)
        centre_moves = pitch_step(pitch, CYCLE) > self.glide
        only_vibrato = in_vibrato(pitch.where(is_frame, torch.nan)) & level_holds & ~centre_moves
        found &= ~only_vibrato

        # Entries: 30 ms unvoiced, and then 80 ms voiced.
        entry = is_frame & (window(voiced, -3, 0).sum(-1) == 0) & (window(voiced, 0, 8).sum(-1) == 8)
        entry[:, 0] = voiced[:, 0] > 0
        found |= entry & ~_near(found, -_SPACING, 16)

        # Glides: the peaks of the change in mean pitch, over growing distances.
        for distance in _GLIDE_DISTANCES:
            sung = window(voiced, -distance, distance + 1).mean(-1) > _VOICED_IN_GLIDE
            step = pitch_step(pitch, distance).where(is_frame, -torch.inf)
            glides = _peaks(step, distance // 2) & (step > self.glide) & sung & ~only_vibrato
            found |= glides & ~_near(found, -distance * 3 // 4, distance * 3 // 4)

        # Drop the candidates whose event has no pitch.
        event = found.cumsum(1)
        voiced_in_event = pad(torch.zeros_like(voiced), (0, 1)).scatter_add(1, event, voiced * is_frame)
        found &= voiced_in_event.gather(1, event) >= _LEAST_VOICED
        lengths = found.sum(1)
        return to_front(found, frame)[:, : int(lengths.max())], lengths


def _dissimilarity(frames: FrameBatch) -> Tensor:
    """[B, T]: the cues' weighted sum or the evidence of a hummed onset, smoothed by a binomial filter of 5 frames."""
    weights = frames.cues.new_tensor(list(CUE_WEIGHTS.values()))
    sung = (frames.cues * weights).sum(-1)
    either = torch.stack([sung, hummed_dissimilarity(frames.contours).to(sung.dtype)])  # [2, B, T]
    around = window(repeat_last(either, frames.contours.lengths), -2, 3)
    return (around * sung.new_tensor([1, 4, 6, 4, 1])).sum(-1).amax(0) / 16


def _peaks(signal: Tensor, radius: int) -> Tensor:
    """Where `signal` [B, T] is the greatest within `radius` frames; the first of equals."""
    around = pad(signal, (radius, radius), value=-torch.inf).unfold(1, 2 * radius + 1, 1)
    return (signal > around[..., :radius].amax(-1)) & (signal >= around[..., radius:].amax(-1))


def _near(marks: Tensor, first: int, last: int) -> Tensor:
    """[B, T]: whether any of `marks` [B, T] lies from frame `t + first` to `t + last`."""
    return window(marks.float(), first, last + 1).amax(-1) > 0
