"""The observation model of singing: the log-likelihood of the f0 under every possible note or rest.

A voiced frame's f0, in semitones, has a two-piece Cauchy or Gaussian density around its note's pitch. A note's score is
a weighted sum over its frames, plus terms at its edges for a syllable's onset and for glides into and out of it.

Shapes: T tatums (sixteenth notes) of F frames each, P pitches. The rest is column P, after them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from mtlm.errors import InputError
from mtlm.inference.segments.model import span_scores
from mtlm.music import Contour, Notes
from mtlm.observation.singing.trust import trust_where

FRAME_S = 0.01
"""The frame that `weight` refers to, and the step of the contours that the model takes and draws."""

# Set by hand.
_GLIDE = (2.0, 0.6)
"""The Cauchy scales, below and above the note, of the f0 on its way into or out of it. Semitones."""
_REST_COST = 5.0
"""Nats for a voiced frame in a rest: about the cost of a frame that is four semitones off its note."""
_TYPICAL_SPREAD = 0.24
"""The median distance, in semitones, of a pop singer's f0 from the nearest note."""
_SPREAD_RANGE = (0.2, 1.5)
"""The least and the greatest factor on the scale that a singer can get."""
_VIBRATO_FRAMES = 17
"""About one period of a vibrato."""
_STEADY_SEMITONES = 0.1
"""A frame is steady if the centre of the f0 moves less than this from two frames before it to two after."""
_LEAST_STEADY_FRAMES = 20
"""With fewer steady frames, the singer is not measured."""


class TatumFrames(NamedTuple):
    """A contour cut along a grid of T tatums. Batch dimensions may lead."""

    pitch: Tensor
    """[T, F]: an even number of evenly spaced frames in each tatum, as fractional MIDI numbers; NaN if unvoiced."""
    seconds: Tensor
    """[T]: each tatum's length. A tatum of length 0 gives no evidence."""
    onset: Tensor
    """[T]: from 0 to 1, how clearly a syllable starts at each tatum."""
    doubts: Tensor | None = None
    """[T, F, 4]: two f0 candidates as MIDI numbers, also in unvoiced frames, and then the probability of each. What is
    left is that of silence. None if `pitch` is certain."""
    in_mix: Tensor | None = None
    """[T]: whether a network found the voice and its onsets in a mix. By default none did."""
    shared: Tensor | None = None
    """[T]: the part of `onset` that the next tatum has from the same syllable. By default none."""

    def transposed(self, semitones: Tensor) -> "TatumFrames":
        """Every pitch raised by `semitones` [T, 1]."""
        candidates = self.doubts
        if candidates is not None:
            candidates = torch.cat([candidates[..., :2] + semitones[..., None], candidates[..., 2:]], -1)
        return self._replace(pitch=self.pitch + semitones, doubts=candidates)


class Singer(NamedTuple):
    """How one singer departs from the model."""

    tuning: float = 0.0
    """Semitones above A = 440 Hz: from -0.5 to 0.5, unless a band says otherwise."""
    spread: float = 1.0
    """A factor on the scale."""


class F0Model(nn.Module):
    """Frames are independent given their note, with the f0 in semitones scattered around its pitch.

    The paper's model is `scale=0.32, skew=1, weight=1, unvoiced_cost=0, onset_cue=0, glides=False, adapt=False`.
    That is Nakamura et al., APSIPA 2018. docs/singing.md says how our defaults were chosen.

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

        self.distribution = distribution
        self.scale = scale
        self.skew = skew
        self.weight = weight
        self.unvoiced_cost = unvoiced_cost
        self.onset_cue = onset_cue
        self.glides = glides
        self.adapt = adapt

    def measure(self, pitch: Tensor, tuning: float | None = None) -> Singer:
        """The tuning and spread of `pitch` [frames], 10 ms apart and NaN where unvoiced, if the model adapts.

        A `tuning` that is known is kept.
        """
        if not self.adapt:
            return Singer()

        centre, steady = steady_frames(pitch)
        if len(steady) < _LEAST_STEADY_FRAMES:
            return Singer(tuning or 0.0)

        if tuning is None:
            # The circular mean of the steady pitches, modulo a semitone.
            angle = 2 * math.pi * centre[steady]
            tuning = float(torch.atan2(angle.sin().sum(), angle.cos().sum())) / (2 * math.pi)

        # The spread is the frames' median distance from the nearest note, over that of a typical singer.
        note = (centre - tuning).round().where(centre.isfinite(), (pitch - tuning).round())
        spread = float((pitch - tuning - note).abs().nanmedian()) / _TYPICAL_SPREAD
        least, greatest = _SPREAD_RANGE
        return Singer(tuning, min(max(spread, least), greatest))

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
            spread: [...], each singer's factor on the scale.

        Returns:
            [..., T, P + 1], the nats of a tatum inside each note or a rest; and [..., T, 3, P + 1], what it adds as
            the first of an event's several tatums, as the last of them, and as its only one.
        """
        pitch = frames.pitch
        per_tatum = pitch.shape[-1]
        spread = torch.as_tensor(spread, dtype=pitch.dtype, device=pitch.device)[..., None, None]

        in_mix = torch.zeros_like(frames.onset, dtype=torch.bool) if frames.in_mix is None else frames.in_mix
        trust = trust_where(in_mix.unsqueeze(-1), pitch.dtype)  # each [..., T, 1]

        # The frames of a cleaner singer say more about the notes, in timing and voicing as well as in pitch.
        clarity = spread**-0.5
        # A frame counts in proportion to the time that it stands for.
        weight = clarity * (self.weight * frames.seconds / (FRAME_S * per_tatum)).unsqueeze(-1)  # [..., T, 1]
        weight = weight * trust.frame_factor
        unvoiced_cost = self.unvoiced_cost * trust.unvoiced_factor

        candidates = frames.doubts
        if candidates is None:
            voiced = pitch.isfinite()
            unvoiced = (~voiced).sum(-1, keepdim=True)
            note, glides = self._sum_frames(pitch, pitches, weight * voiced, spread)
            note = note - weight * unvoiced * unvoiced_cost
            rest = -_REST_COST * (per_tatum - unvoiced)
        else:
            voicing = candidates[..., 2:].sum(-1)
            silent = (1 - voicing).clamp_min(0) * (-unvoiced_cost).exp()
            mixture = torch.cat([candidates[..., 1:], silent.unsqueeze(-1)], -1)
            note, glides = self._sum_frames(candidates[..., 0], pitches, weight.expand_as(pitch), spread, mixture)
            # In a rest, a frame that is voiced with probability v has the likelihood 1 - v + v exp(-_REST_COST).
            rest = (voicing * math.expm1(-_REST_COST)).log1p().sum(-1, keepdim=True)
        held = torch.cat([note, weight * rest], -1)

        # A note is likely to start with a syllable, and unlikely where the pitch holds and no syllable starts.
        interval = pad(pitch.nanmean(-1), (1, 0), value=torch.nan).diff().unsqueeze(-1)  # from the tatum before
        is_level = (-2 * interval.square()).exp().nan_to_num(0)  # a Gaussian of half a semitone
        steady_cost = trust.steady_share * is_level / spread
        cue = clarity * self.onset_cue * trust.cue_factor

        def start_gain(onset: Tensor) -> Tensor:
            """[..., T, 1], from the strength [..., T] of a syllable."""
            onset = onset.unsqueeze(-1)
            return cue * (onset - steady_cost * (1 - onset) - trust.note_share)

        # A syllable between two tatums may start a note at either, but not at both.
        start = start_gain(frames.onset)
        short_start = start if frames.shared is None else start_gain(frames.onset - frames.shared)
        edges = [start + glides.into_long, glides.out, short_start + glides.into_short + glides.out]
        return held, pad(torch.stack(edges, -2), (0, 1))  # A rest gains nothing at its edges.

    def sample(self, notes: Notes) -> Contour:
        """Draw independent frames around each of `notes`, which must not overlap, with silence between them."""
        frames = round(float(notes.offset_s.max()) / FRAME_S) + 1 if len(notes) else 0
        time_s = torch.arange(frames, dtype=torch.float64, device=notes.pitch.device) * FRAME_S
        note = (torch.bucketize(time_s, notes.onset_s.double(), right=True) - 1).clamp_min(0)
        sounding = (time_s >= notes.onset_s[note]) & (time_s < notes.offset_s[note])

        # A two-piece density has its mass on each side in proportion to that side's scale.
        below, above = self._scales(1.0)
        noise = torch.empty(frames, device=time_s.device)
        size = (noise.cauchy_() if self.distribution == "cauchy" else noise.normal_()).abs()
        is_below = torch.rand_like(size) < below / (below + above)
        deviation = size * torch.where(is_below, -below, above)

        pitch = (notes.pitch[note] + deviation).clamp(0, 127)
        hz = 440 * 2 ** ((pitch - 69) / 12)
        return Contour(time_s, hz.where(sounding, 0))

    def _sum_frames(
        self, f0: Tensor, pitches: Tensor, weight: Tensor, spread: Tensor, mixture: Tensor | None = None
    ) -> tuple[Tensor, "_Glides"]:
        """The weighted sum [..., T, P] of each tatum's log densities under `pitches`, and what glides add to it.

        `f0` and `weight` are [..., T, F]. With two candidates, `f0` is the first, and `mixture` [..., T, F, 4] holds
        the second, the probability of each, and the likelihood that silence adds.
        """
        pitches = pitches.unsqueeze(-2).to(f0.dtype)  # [..., 1, P]
        total = torch.zeros_like(f0[..., :1] + pitches)
        gains = []  # for each frame, the log likelihood ratio of gliding to holding

        # A frame at a time, so that no tensor is F times the size of the result.
        frames = zip(f0.nan_to_num(0).split(1, -1), weight.split(1, -1), strict=True)
        for index, (frame_f0, frame_weight) in enumerate(frames):
            deviation = frame_f0 - pitches
            held = self.log_density(deviation, spread)
            gliding = _two_piece(deviation, *_GLIDE, "cauchy") if self.glides else held

            if mixture is not None:
                # p1 density(first f0) + p2 density(second f0) + (1 - p1 - p2) exp(-unvoiced_cost).
                second_f0, p1, p2, silent = mixture[..., index, :].split(1, -1)
                log_others = (p2 * self.log_density(second_f0 - pitches, spread).exp() + silent).log()
                held = (held + p1.log()).logaddexp(log_others)
                gliding = (gliding + p1.log()).logaddexp(log_others)

            total.addcmul_(held, frame_weight)
            if self.glides:
                gains.append((gliding - held).mul_(frame_weight))

        half = f0.shape[-1] // 2
        into_long = _best_glide([*gains, *(pad(gain, (0, 0, -1, 1)) for gain in gains[:half])], total)
        into_short = _best_glide(gains[:half], total)
        out = _best_glide(gains[: half - 1 : -1], total)  # the second half, from the end
        return total, _Glides(into_long, into_short, out)

    def _scales(self, spread: float | Tensor) -> tuple[Any, Any]:
        """The density's scales below and above the note, in semitones."""
        below = spread * self.scale * self.skew**0.5
        above = spread * self.scale / self.skew**0.5
        return below, above


def steady_frames(pitch: Tensor) -> tuple[Tensor, Tensor]:
    """The centre [frames] of the vibrato of `pitch` [frames], and the indices of the frames where that holds still."""
    # The mean over one period of a vibrato is its centre, where the frames themselves gather at its extremes.
    margin = _VIBRATO_FRAMES // 2
    centre = avg_pool1d(pad(pitch[None], (margin, margin), value=torch.nan), _VIBRATO_FRAMES, 1)[0]
    movement = (centre.roll(2) - centre.roll(-2)).abs()
    return centre, (movement < _STEADY_SEMITONES).nonzero()[:, 0]


class _Glides(NamedTuple):
    """[..., T, P] each: the nats that a note gains by the best glide at one of its ends."""

    into_long: Tensor
    """From the tatum's start, over up to the whole of it and the first half of the next."""
    into_short: Tensor
    """From the tatum's start, over up to half of it: for a note of one tatum."""
    out: Tensor
    """Up to the tatum's end, over up to half of it."""


def _best_glide(gains: Sequence[Tensor], like: Tensor) -> Tensor:
    """The largest sum of the first few `gains`, which run inwards from a note's end. It may be the empty sum, 0."""
    best = torch.zeros_like(like)
    for gain in reversed(gains):
        best.add_(gain).clamp_min_(0)
    return best


def _two_piece(deviation: Tensor, below: float | Tensor, above: float | Tensor, distribution: str) -> Tensor:
    """The log density of a distribution with its mode at 0 and a scale of its own on each side.

    With z = deviation / that side's scale, it is 2 / (below + above) times the standard density at z.
    """
    z_squared = torch.maximum(deviation * (1 / above), deviation * (-1 / below)).square_()
    log_width = torch.as_tensor(below + above, dtype=deviation.dtype, device=deviation.device).log()
    if distribution == "cauchy":
        return (math.log(2 / math.pi) - log_width) - z_squared.add_(1).log_()
    return (math.log(2 / math.pi) / 2 - log_width) - z_squared / 2
