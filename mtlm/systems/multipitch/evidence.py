"""Frame, onset and release log odds for each key, from our piano model or from any other network, and their checks.

Shapes: B pieces, padded to T frames, and keys that are consecutive semitones.
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.features.levels import gain_factors, levelled, levelling_gain
from mtlm.features.piano import HOP_S
from mtlm.inference.ragged import inside
from mtlm.music import Audio, Notes
from mtlm.networks.piano import PianoModel
from mtlm.networks.piano.templates import KEYS, LOWEST_PITCH
from mtlm.systems.multipitch.predictions import predict, tunings
from mtlm.systems.multipitch.remarks import has_faint_notes
from mtlm.systems.stages import EvidenceBatch

CERTAIN = 40.0
"""The log odds of a probability of exactly 1. None count for more, so that every reading keeps a finite weight."""

RING_S = HOP_S
"""The piano model ends a note as its damping begins, like the MIDI files that it learned from. Players of other
instruments, and those who label them, end it later. From `experiments/training/tune_ring.py`."""

_CUT_FRAMES = 2
"""The frames at the end of a recording in which no note may start. Set by hand."""
_FRAME_TOLERANCE = 1e-2
"""The share of a frame by which a duration may overrun, through rounding, without adding a frame."""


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
        is_faint: [B], whether the piece seems to be speech or drums, which its result remarks; None if unknown.
        ring_s: how long a note is still heard after these odds end it, from 0 to `hop_s`.
        outside_share: [B], the share of the sounding frames whose clearest key an instrument's range has ruled out,
            which the result remarks; None if no piece has an instrument.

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
    is_faint: Tensor | None = None
    ring_s: float = 0.0
    outside_share: Tensor | None = None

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

    def without_ring(self, pieces: Sequence[Notes]) -> list[Notes]:
        """Each recording's notes as the odds would end them: `ring_s` sooner, unless something cuts them off."""
        shortened = []
        for notes, given, end_s in zip(pieces, self.notes_given, self.end_s.tolist(), strict=True):
            if given is not None or not self.ring_s:
                shortened.append(notes)
                continue
            # Each key gets its own stretch of one time axis, so that one search finds the notes that are struck again.
            key_s = notes.pitch.double() * 2 * end_s
            is_cut = torch.isin(notes.offset_s + key_s, notes.onset_s + key_s) | (notes.offset_s >= end_s)
            sooner_s = (notes.offset_s - self.ring_s).maximum(notes.onset_s.lerp(notes.offset_s, 0.01))
            shortened.append(replace(notes, offset_s=notes.offset_s.where(is_cut, sooner_s), release_s=None))
        return shortened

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
        names = ("sounding", "onset", "release", "force", "held")
        known = {name: odds for name in names if (odds := getattr(self, name)) is not None}
        for name, odds in known.items():
            if odds.shape != shape:
                raise InputError(f"{name} is {list(odds.shape)}, but sounding is {list(shape)}")

        # One read from the device serves all fields; only a failure looks at each.
        active = inside(lengths, shape[1])[..., None]  # [B, T, 1]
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
    """The predictions of `model` for the recordings among `sources`, padded into one batch.

    Args:
        model: the piano model.
        sources: B recordings or sets of notes. A set of notes gets one silent frame.
        tuning: estimate each recording's tuning, and not assume A440.
        progress: show a progress bar.
        switches: those of `predict`.
    """
    like = model.templates.spectra
    rows = [index for index, source in enumerate(sources) if isinstance(source, Audio)]
    recordings = [Audio(each.samples.to(like), each.sample_rate) for each in sources if isinstance(each, Audio)]
    has_dampers = bool(model.depth and switches["network"])  # whether it predicts held keys and the pedal

    seconds = [source.duration_s if isinstance(source, Audio) else HOP_S for source in sources]
    frames = [math.ceil(duration_s / HOP_S - _FRAME_TOLERANCE) for duration_s in seconds]
    lengths = torch.tensor(frames, device=like.device)

    # Start from silence, and fill in each block as it is predicted.
    shape = (len(sources), max(frames))  # [B, T]
    key_odds = like.new_full((*shape, KEYS, 4 + has_dampers), -CERTAIN)
    level = like.new_zeros(shape)
    pedal = like.new_full(shape, -CERTAIN)
    cents = like.new_zeros(len(sources))
    if recordings:
        gain_db = levelling_gain(recordings)
        recordings = levelled(recordings, gain_db)
        if tuning:
            cents[rows] = tunings(recordings).detach()
        for block in predict(model, recordings, cents[rows], progress=progress, **switches):
            row = rows[block.piece]
            first = block.first_frame
            stop = min(first + len(block.odds), frames[row])
            for whole, part in ((key_odds, block.odds), (level, block.level), (pedal, block.pedal)):
                whole[row, first:stop] = part[: stop - first]
        level[rows] += _recorded_level(gain_db.to(like), lengths[rows], shape[1])
    onset, sounding, release, force, *held = key_odds.unbind(-1)  # each [B, T, KEYS]

    # Where a recording is cut off, the edge sounds like an attack of every key that rings.
    before_edge = inside(lengths - _CUT_FRAMES, onset.shape[1])
    onset = onset.where(before_edge[..., None], -CERTAIN)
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
        held=held[0] if has_dampers else None,
        pedal=pedal if has_dampers else None,
        is_faint=has_faint_notes(onset, sounding) if switches["network"] else None,
        ring_s=RING_S,
    )


def _recorded_level(gain_db: Tensor, lengths: Tensor, frames: int) -> Tensor:
    """[B, frames]: what to add to the `level` of recordings of `lengths` [B] that were put under `gain_db`.

    So a quiet passage keeps its low velocities, and a crash its high ones.
    """
    power = gain_factors(gain_db, HOP_S, frames) ** -2
    # A knock says nothing about the typical note.
    mean_power = (power.clamp(max=1) * inside(lengths, frames)).sum(1, keepdim=True) / lengths[:, None]
    return (power / mean_power).log() / 4  # Power grows about as the fourth power of the velocity.


def from_network(
    frames: Any, onsets: Any, lengths: Any, hop_s: float, lowest_pitch: int, logits: bool
) -> MultipitchEvidence:
    """The evidence in a network's outputs. The arguments are `NoteDecoder`'s, and errors use their names.

    `frames` and the optional `onsets` are [T, keys] or [B, T, keys]: probabilities, or log odds if `logits`.
    """
    frames = _tensor(frames, "frames")
    shape = frames.shape
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError(f"frames must be [T, keys] or [B, T, keys] with none of them 0, not {list(shape)}")
    if onsets is not None:
        onsets = _tensor(onsets, "onsets").to(frames)
        if onsets.shape != shape:
            raise InputError(f"onsets are {list(onsets.shape)}, but frames are {list(shape)}")

    pieces = shape[:-2].numel()
    if lengths is None:
        lengths = [shape[-2]] * pieces
    try:
        lengths = torch.as_tensor(lengths, device=frames.device).reshape(pieces)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"lengths must be {pieces} whole numbers of frames, one for each piece") from error
    active = inside(lengths, shape[-2])[..., None]  # [B, T, 1]

    def checked_log_odds(values: Tensor, name: str) -> Tensor:
        values = values.reshape(pieces, *shape[-2:]).where(active, 0)  # [B, T, keys]
        _refuse(values.isnan(), f"{name} hold NaN")
        if logits:
            return values
        _refuse((values < 0) | (values > 1), f"{name} are not probabilities (for logits, pass logits=True)")
        return _log_odds(values)

    sounding = checked_log_odds(frames, "frames")
    onset = None if onsets is None else checked_log_odds(onsets, "onsets")
    return MultipitchEvidence(lengths, sounding, onset, hop_s=hop_s, lowest_pitch=lowest_pitch).check()


def _tensor(values: Any, name: str) -> Tensor:
    """`values` as a real tensor of at least float32: sums over time are too coarse in half precision."""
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
    """Raise `InputError` with the first true place in `wrong` [B, T, keys], if there is one."""
    if wrong.any():
        piece, frame, key = wrong.nonzero()[0].tolist()
        raise InputError(f"{problem}: frame {frame}, key {key}" + (f" of piece {piece}" if len(wrong) > 1 else ""))
