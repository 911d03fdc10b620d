"""What recordings say about each key, from our piano model or from anyone's network."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.features.piano import HOP_S
from mtlm.inference.ragged import inside
from mtlm.music import Audio, Notes
from mtlm.networks.piano import PianoModel
from mtlm.networks.piano.templates import KEYS, LOWEST_PITCH
from mtlm.systems.multipitch.predictions import predict, tunings
from mtlm.systems.stages import EvidenceBatch

CERTAIN = 40.0
"""The log odds of a probability of exactly 1. None count for more, so that every reading keeps a finite weight."""

_CUT_FRAMES = 2


@dataclass(frozen=True, eq=False)
class MultipitchEvidence(EvidenceBatch):
    """Log odds for each key in each frame of B pieces. Frame `t` is the instant `t * hop_s`.

    Attributes:
        lengths: [B], the frames of each piece.
        sounding: [B, T, keys], that the key's note sounds.
        onset: [B, T, keys], that the key is struck in about this frame; None if unknown.
        release: [B, T, keys], that its note ends in about this frame; None if unknown.
        force: [B, T, keys], at an onset, the log of the note's velocity over its passage's; None if unknown.
        level: [B, T], the log of the passage's typical velocity over the piece's; None for 0.
        hop_s: the time between frames.
        lowest_pitch: the MIDI number of key 0. The keys are semitones.
        duration_s: [B], the length of each piece; by default that of its frames.
        tuning_cents: [B], how far each recording lies above A440; None if unknown.
        given: for each piece whose source was notes, those notes, and None for the others. Such a piece has one
            silent frame, and is written as it was given.
        held: [B, T, keys], that the key is down; None if unknown.
        pedal: [B, T], that the sustain pedal is down; None if unknown.

    Example:
        >>> odds = torch.randn(2, 50, 12)
        >>> MultipitchEvidence(torch.tensor([50, 30]), odds, odds, hop_s=0.01, lowest_pitch=60).pitches
        range(60, 72)
    """

    sounding: Tensor
    onset: Tensor | None = None
    release: Tensor | None = None
    force: Tensor | None = None
    level: Tensor | None = None
    hop_s: float = HOP_S
    lowest_pitch: int = LOWEST_PITCH
    duration_s: Tensor | None = None
    tuning_cents: Tensor | None = None
    given: tuple[Notes | None, ...] = ()
    held: Tensor | None = None
    pedal: Tensor | None = None

    @property
    def pitches(self) -> range:
        """The MIDI numbers of the keys."""
        return range(self.lowest_pitch, self.lowest_pitch + self.sounding.shape[-1])

    @property
    def end_s(self) -> Tensor:
        """[B]: when each piece ends."""
        return self.lengths.double() * self.hop_s if self.duration_s is None else self.duration_s

    @property
    def notes_given(self) -> tuple[Notes | None, ...]:
        """`given`, with an entry for each piece."""
        return self.given or (None,) * len(self)

    def check(self) -> Self:
        """Raise `InputError` unless the fields fit each other and hold numbers."""
        shape = self.sounding.shape
        if len(shape) != 3 or 0 in shape:
            raise InputError(f"the evidence must be [B, T, keys] with none of them 0, not {list(shape)}")
        check_axes(self.hop_s, self.lowest_pitch)
        if self.pitches.stop > 128:
            raise InputError(
                f"{shape[-1]} keys from pitch {self.lowest_pitch} pass MIDI's 127; "
                "time comes before the keys, and the keys are semitones"
            )
        lengths = self.lengths
        if lengths.shape != shape[:1] or lengths.is_floating_point() or ((lengths < 1) | (lengths > shape[1])).any():
            raise InputError(f"lengths must be {shape[0]} whole numbers of frames, each from 1 to {shape[1]}")
        for name in ("level", "pedal"):
            if (curve := getattr(self, name)) is not None and curve.shape != shape[:2]:
                raise InputError(f"{name} is {list(curve.shape)}, but sounding is {list(shape)}")
        active = inside(lengths, shape[1])[..., None]
        names = ("sounding", "onset", "release", "force", "held")
        known = {name: odds for name in names if (odds := getattr(self, name)) is not None}
        for name, odds in known.items():
            if odds.shape != shape:
                raise InputError(f"{name} is {list(odds.shape)}, but sounding is {list(shape)}")
        if torch.stack([(odds.isnan() & active).any() for odds in known.values()]).any():
            for name, odds in known.items():
                _refuse(odds.isnan() & active, f"{name} is NaN")
        return self


def check_axes(hop_s: Any, lowest_pitch: Any) -> None:
    """Refuse a hop that is no time, and a pitch that MIDI lacks."""
    if not (isinstance(hop_s, numbers.Real) and 0 < float(hop_s) < math.inf):
        raise InputError(f"hop_s must be the seconds between frames, above 0, not {hop_s!r:.40}")
    if not (isinstance(lowest_pitch, numbers.Real) and lowest_pitch in range(128)):
        raise InputError(f"lowest_pitch must be a MIDI number from 0 to 127, not {lowest_pitch!r:.40}")


def from_sources(
    model: PianoModel, sources: Sequence[Audio | Notes], *, tuning: bool, progress: bool, **switches: bool
) -> MultipitchEvidence:
    """What `model` hears in the recordings among `sources`. `switches` are those of `predict`."""
    like = model.templates.spectra
    places = [index for index, source in enumerate(sources) if isinstance(source, Audio)]
    recordings = [Audio(each.samples.to(like), each.sample_rate) for each in sources if isinstance(each, Audio)]
    dampers, cents = bool(model.depth and switches["network"]), like.new_zeros(len(sources))
    seconds = [source.duration_s if isinstance(source, Audio) else HOP_S for source in sources]
    frames = [math.ceil(own / HOP_S - 1e-2) for own in seconds]
    lengths, shape = torch.tensor(frames, device=like.device), (len(sources), max(frames))
    padded = like.new_full((*shape, KEYS, 4 + dampers), -CERTAIN)
    level, pedal = like.new_zeros(shape), like.new_full(shape, -CERTAIN)
    if recordings:
        if tuning:
            cents[places] = tunings(recordings).detach()
        for piece, first, *parts in predict(model, recordings, cents[places], progress=progress, **switches):
            stop = min(first + len(parts[0]), frames[places[piece]])
            for whole, part in zip((padded, level, pedal), parts, strict=True):
                whole[places[piece], first:stop] = part[: stop - first]
    onset, sounding, release, force, *held = padded.unbind(-1)
    # Where a recording is cut off, the edge sounds like an attack of every key that rings.
    onset = onset.where(inside(lengths - _CUT_FRAMES, onset.shape[1])[..., None], -CERTAIN)
    return MultipitchEvidence(
        lengths,
        sounding,
        onset,
        release,
        force,
        level,
        duration_s=torch.tensor(seconds, dtype=torch.float64, device=like.device),
        tuning_cents=cents,
        given=tuple(source if isinstance(source, Notes) else None for source in sources),
        held=held[0] if dampers else None,
        pedal=pedal if dampers else None,
    )


def from_network(
    frames: Any, onsets: Any, lengths: Any, hop_s: float, lowest_pitch: int, logits: bool
) -> MultipitchEvidence:
    """A network's probabilities or `logits`, [T, keys] or [B, T, keys], checked under the names that its user knows."""
    parts = {"frames": _tensor(frames, "frames")}
    shape, device = parts["frames"].shape, parts["frames"].device
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError(f"frames must be [T, keys] or [B, T, keys] with none of them 0, not {list(shape)}")
    if onsets is not None:
        parts["onsets"] = _tensor(onsets, "onsets").to(parts["frames"])
        if parts["onsets"].shape != shape:
            raise InputError(f"onsets are {list(parts['onsets'].shape)}, but frames are {list(shape)}")
    count = shape[:-2].numel()
    try:
        lengths = torch.as_tensor([shape[-2]] * count if lengths is None else lengths, device=device).reshape(count)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"lengths must be {count} whole numbers of frames, one for each piece") from error
    active, odds = inside(lengths, shape[-2])[..., None], []
    for name, part in parts.items():
        values = part.reshape(count, *shape[-2:]).where(active, 0)
        _refuse(values.isnan(), f"{name} hold NaN")
        if not logits:
            _refuse((values < 0) | (values > 1), f"{name} are not probabilities (for logits, pass logits=True)")
        odds.append(values if logits else _log_odds(values))
    return MultipitchEvidence(lengths, odds[0], (*odds, None)[1], hop_s=hop_s, lowest_pitch=lowest_pitch).check()


def _tensor(values: Any, name: str) -> Tensor:
    """At least float32: sums over time are too coarse in half precision."""
    try:
        if not isinstance(values, Tensor):
            array = np.asarray(values)
            values = torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be one tensor or array of numbers; pad a batch, and give lengths") from error
    if values.is_complex():
        raise InputError(f"{name} must be real numbers, not {values.dtype}")
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _log_odds(probability: Tensor) -> Tensor:
    """`logit`, finite and with a finite gradient at 0 and 1."""
    least = math.exp(-CERTAIN)
    return probability.clamp(min=least).log() - (1 - probability).clamp(min=least).log()


def _refuse(wrong: Tensor, problem: str) -> None:
    """Name the first place in `wrong` [B, T, keys], if there is one."""
    if wrong.any():
        piece, frame, key = wrong.nonzero()[0].tolist()
        raise InputError(f"{problem}: frame {frame}, key {key}" + (f" of piece {piece}" if len(wrong) > 1 else ""))
