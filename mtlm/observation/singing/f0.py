"""The likelihood of every possible note, given the f0 frames of each tatum."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from mtlm.errors import InputError
from mtlm.inference.segments.model import span_scores
from mtlm.music import Contour, Notes

FRAME_S = 0.01
"""The frame that `weight` refers to, and the step of the contours that the model takes and draws."""

_GLIDE = (2.0, 0.6)
"""The Cauchy scales, below and above the note, of the f0 on its way into or out of it. Semitones."""
_REST_COST = 5.0
"""Nats for a voiced frame in a rest: about the cost of a frame that is four semitones off its note."""
_STEADY_SHARE = 0.25
"""What a note costs where nothing happens, as a share of what it gains where a syllable starts."""
_TYPICAL_SPREAD = 0.24
"""The median distance, in semitones, of a pop singer's f0 from the nearest note."""


class TatumFrames(NamedTuple):
    """A contour cut along a grid of T tatums. Batch dimensions may lead."""

    pitch: Tensor
    """[T, F]: an even number of evenly spaced frames in each tatum, as fractional MIDI numbers; NaN if unvoiced."""
    seconds: Tensor
    """[T]: each tatum's length. A tatum of length 0 gives no evidence."""
    onset: Tensor
    """[T]: from 0 to 1, how clearly a syllable starts at each tatum."""
    doubts: Tensor | None = None
    """[T, F, 4]: the two likeliest pitches, also in unvoiced frames, and the probability that each is sung. What is
    left is that of silence. None if `pitch` is certain."""

    def transposed(self, semitones: Tensor) -> "TatumFrames":
        """Every pitch raised by `semitones` [T, 1]."""
        doubts = self.doubts
        if doubts is not None:
            doubts = torch.cat([doubts[..., :2] + semitones[..., None], doubts[..., 2:]], -1)
        return self._replace(pitch=self.pitch + semitones, doubts=doubts)


class Singer(NamedTuple):
    """How one singer departs from the model."""

    tuning: float = 0.0
    """Semitones above A = 440 Hz, from -0.5 to 0.5."""
    spread: float = 1.0
    """A factor on the scale."""


class F0Model(nn.Module):
    """Frames are independent given their note, with the f0 in semitones scattered around its pitch.

    The paper's model is `scale=0.32, skew=1, weight=1, unvoiced_cost=0, onset_cue=0, glides=False, adapt=False`.

    Args:
        distribution: "cauchy" or "gaussian".
        scale: its scale in semitones.
        skew: the scale below the pitch over the scale above; `scale` is their geometric mean.
        weight: the power on each 10 ms frame's likelihood. Under 1, it allows for frames that are not independent.
        unvoiced_cost: nats for an unvoiced frame inside a note, before `weight`.
        onset_cue: nats in favour of a note that starts with a syllable. This splits repeated notes.
        glides: a note may reach its pitch up to 1.5 tatums late, and leave it half a tatum early.
        adapt: measure the singer's tuning and scale in each song.

    Example:
        >>> frames = TatumFrames(torch.full((4, 12), 62.1), torch.full((4,), 0.15), torch.zeros(4))
        >>> held, edges = F0Model().tatum_scores(frames, torch.tensor([60, 62, 64]))
        >>> held.argmax(-1).tolist(), list(edges.shape)
        ([1, 1, 1, 1], [4, 3, 4])
    """

    def __init__(
        self,
        distribution: str = "cauchy",
        scale: float = 0.3,
        skew: float = 1.4,
        weight: float = 0.14,
        unvoiced_cost: float = 0.4,
        onset_cue: float = 4.5,
        glides: bool = True,
        adapt: bool = True,
    ) -> None:
        super().__init__()
        if distribution not in ("cauchy", "gaussian"):
            raise InputError(f"the distribution must be cauchy or gaussian, not {distribution!r}")
        if not all(0 < value < math.inf for value in (scale, skew, weight)):
            raise InputError(f"scale, skew and weight must be above 0, not {scale}, {skew} and {weight}")
        if not all(0 <= value < math.inf for value in (unvoiced_cost, onset_cue)):
            raise InputError(f"unvoiced_cost and onset_cue must be at least 0, not {unvoiced_cost} and {onset_cue}")
        self.distribution, self.scale, self.skew, self.weight = distribution, scale, skew, weight
        self.unvoiced_cost, self.onset_cue, self.glides, self.adapt = unvoiced_cost, onset_cue, glides, adapt

    def measure(self, pitch: Tensor) -> Singer:
        """The singer of `pitch` [frames], 10 ms apart and NaN where unvoiced, if the model adapts."""
        if not self.adapt:
            return Singer()
        # The mean over one period of a vibrato is its centre, where the frames themselves gather at its extremes.
        centre = avg_pool1d(pad(pitch[None], (8, 8), value=torch.nan), 17, 1)[0]
        steady = ((centre.roll(2) - centre.roll(-2)).abs() < 0.1).nonzero()[:, 0]
        if len(steady) < 20:
            return Singer()
        angle = 2 * math.pi * centre[steady]
        tuning = float(torch.atan2(angle.sin().sum(), angle.cos().sum())) / (2 * math.pi)
        note = (centre - tuning).round().where(centre.isfinite(), (pitch - tuning).round())
        spread = float((pitch - tuning - note).abs().nanmedian()) / _TYPICAL_SPREAD
        return Singer(tuning, min(max(spread, 0.2), 1.5))

    def log_density(self, deviation: Tensor, spread: float | Tensor = 1.0) -> Tensor:
        """The log density of a frame that lies `deviation` semitones above its note."""
        return _two_piece(deviation, *self._scales(spread), self.distribution)

    def log_likelihood(self, frames: TatumFrames, pitches: Tensor, longest: int, spread: float = 1.0) -> Tensor:
        """[T, longest, P + 1]: the evidence for an event at tatum t that lasts 1 to `longest` tatums.

        Its symbol is one of `pitches` [P] or, last, a rest. An event that runs past the end has -inf.
        """
        held, edges = self.tatum_scores(frames, pitches, spread)
        return span_scores(held, longest, edges)

    def tatum_scores(self, frames: TatumFrames, pitches: Tensor, spread: float | Tensor = 1.0) -> tuple[Tensor, Tensor]:
        """The terms of `log_likelihood`, tatum by tatum.

        Args:
            frames: [..., T, F].
            pitches: [..., P], MIDI numbers.
            spread: [...], each singer's.

        Returns:
            [..., T, P + 1], the nats of a tatum inside each note or a rest; and [..., T, 3, P + 1], what it adds as
            the first of an event's several tatums, as the last of them, and as its only one.
        """
        pitch, per_tatum = frames.pitch, frames.pitch.shape[-1]
        spread = torch.as_tensor(spread, dtype=pitch.dtype, device=pitch.device)[..., None, None]
        # The frames of a cleaner singer say more about the notes, in timing and voicing as well as in pitch.
        trust, voiced = spread**-0.5, pitch.isfinite()
        weight = trust * (self.weight * frames.seconds / (FRAME_S * per_tatum)).unsqueeze(-1)
        if frames.doubts is None:
            silent = (~voiced).sum(-1, keepdim=True)
            sung, arriving, leaving, brief = self._sum_frames(pitch, pitches, weight * voiced, spread)
            sung, rest = sung - weight * silent * self.unvoiced_cost, -_REST_COST * (per_tatum - silent)
        else:
            first, shares = frames.doubts[..., 0], weight.expand_as(pitch)
            sung, arriving, leaving, brief = self._sum_frames(first, pitches, shares, spread, frames.doubts)
            rest = (frames.doubts[..., 2:].sum(-1) * math.expm1(-_REST_COST)).log1p().sum(-1, keepdim=True)
        held = torch.cat([sung, weight * rest], -1)
        # Where the pitch holds and no syllable starts, a new note is unlikely.
        moved, onset = pad(pitch.nanmean(-1), (1, 0), value=torch.nan).diff().unsqueeze(-1), frames.onset.unsqueeze(-1)
        steady = (-2 * moved.square()).exp().nan_to_num(0) * (1 - onset)
        cue = trust * self.onset_cue * (onset - _STEADY_SHARE * trust * steady)
        return held, pad(torch.stack([cue + arriving, leaving, cue + brief + leaving], -2), (0, 1))

    def sample(self, notes: Notes) -> Contour:
        """Draw independent frames around each of `notes`, which must not overlap, with silence between them."""
        frames = round(float(notes.offset_s.max()) / FRAME_S) + 1 if len(notes) else 0
        time_s = torch.arange(frames, dtype=torch.float64, device=notes.pitch.device) * FRAME_S
        index = (torch.bucketize(time_s, notes.onset_s.double(), right=True) - 1).clamp_min(0)
        sounding = (time_s >= notes.onset_s[index]) & (time_s < notes.offset_s[index])
        below, above = self._scales(1.0)
        noise = torch.empty(frames, device=time_s.device)
        size = (noise.cauchy_() if self.distribution == "cauchy" else noise.normal_()).abs()
        deviation = size * torch.where(torch.rand_like(size) < below / (below + above), -below, above)
        pitch = (notes.pitch[index] + deviation).clamp(0, 127)
        return Contour(time_s, (440 * 2 ** ((pitch - 69) / 12)).where(sounding, 0))

    def _sum_frames(
        self, pitch: Tensor, pitches: Tensor, weight: Tensor, spread: Tensor, doubts: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """[..., T, P] each: the frames' sum, and the gains of a glide in, a glide out, and one in to a single tatum."""
        # A frame at a time, so that no tensor is F times the size of the result.
        pitches, half = pitches.unsqueeze(-2).to(pitch.dtype), pitch.shape[-1] // 2
        sung, gains = torch.zeros_like(pitch[..., :1] + pitches), []
        for at, (frame, share) in enumerate(zip(pitch.nan_to_num(0).split(1, -1), weight.split(1, -1), strict=True)):
            deviation = frame - pitches
            held = self.log_density(deviation, spread)
            gliding = _two_piece(deviation, *_GLIDE, "cauchy") if self.glides else held
            if doubts is not None:
                _, rival, first, second = doubts[..., at, :].split(1, -1)
                silent = (1 - first - second).clamp_min(0) * math.exp(-self.unvoiced_cost)
                otherwise = (second * self.log_density(rival - pitches, spread).exp() + silent).log()
                held, gliding = ((each + first.log()).logaddexp(otherwise) for each in (held, gliding))
            sung.addcmul_(held, share)
            if self.glides:
                gains.append((gliding - held).mul_(share))

        def best(frames: Sequence[Tensor]) -> Tensor:
            """Each end of a note takes the length of glide that suits it best, which may be none."""
            gain = torch.zeros_like(sung)
            for frame in reversed(frames):
                gain.add_(frame).clamp_min_(0)
            return gain

        arriving = best([*gains, *(pad(gain, (0, 0, -1, 1)) for gain in gains[:half])])
        return sung, arriving, best(gains[: half - 1 : -1]), best(gains[:half])

    def _scales(self, spread: float | Tensor) -> tuple[Any, Any]:
        return spread * self.scale * self.skew**0.5, spread * self.scale / self.skew**0.5


def _two_piece(deviation: Tensor, below: float | Tensor, above: float | Tensor, distribution: str) -> Tensor:
    """The log density of a distribution with its mode at 0 and a scale of its own on each side."""
    squared = torch.maximum(deviation * (1 / above), deviation * (-1 / below)).square_()
    log_width = torch.as_tensor(below + above, dtype=deviation.dtype, device=deviation.device).log()
    if distribution == "cauchy":
        return (math.log(2 / math.pi) - log_width) - squared.add_(1).log_()
    return (math.log(2 / math.pi) / 2 - log_width) - squared / 2
