"""Training examples for the piano model: stored features and labels, and frame-wise targets for excerpts of them.

Each block of a recording is one safetensors file, so that no corpus need fit in memory. It holds

    features  [T, 2 BINS + 2 KEYS], bytes: the two spectra and the two activations
    notes     [N, 6]: onset, offset and key release in frames; key; log velocity less its mean; 1 for a soft attack
    pedal     [presses, 2]: when the pedal goes down and up, in frames

Shapes: T frames of 20 ms, N notes, KEYS = 88, BINS = 288.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.features.piano import HOP_S
from mtlm.music import Audio, Notes, Transcription
from mtlm.networks.piano import PianoModel
from mtlm.networks.piano.templates import BINS, KEYS, LOWEST_PITCH
from mtlm.systems.multipitch.predictions import in_blocks

_STEPS_A_UNIT = 50
"""Features are stored as bytes, in steps of a third of a decibel."""

_ONSET, _OFFSET, _RELEASE, _KEY, _FORCE, _SOFT = range(6)
"""The columns of `notes`."""

# The targets around an event are clipped triangles, in frames. Set by hand.
_ONSET_REACH = 1.5
"""The onset target falls to 0 this far from the onset, or twice as far for a soft attack."""
_RELEASE_REACH = 2.5
"""The release target falls to 0 this far from the offset."""
_MARGIN = 3
"""No target reaches further than this from its note."""


class Excerpt(NamedTuple):
    """The features and the targets of T frames. A target that the labels lack is NaN."""

    spectra: Tensor
    """[..., 2, BINS, T]"""
    activations: Tensor
    """[..., 2, KEYS, T]"""
    keys: Tensor
    """[..., 5, KEYS, T]: the targets for onset, sounding, release, force and held."""
    pedal: Tensor
    """[..., T]: the share of each frame in which the pedal is down."""


@torch.no_grad()
def examples_of(
    model: PianoModel,
    audio: Audio,
    struck: Transcription,
    lines: Sequence[Notes] = (),
    cents: float = 0.0,
    **switches: bool,
) -> Iterator[bytes]:
    """The contents of the file for each block of `audio`, which lies `cents` above A440.

    The notes of `lines` have soft attacks. The pedal counts as known if the `struck` notes have their `release_s`.
    """
    table = torch.cat([_rows(struck.notes, soft=False), *(_rows(line, soft=True) for line in lines)])
    table = table[(table[:, _KEY] >= 0) & (table[:, _KEY] < KEYS)]
    has_pedal = struck.notes.release_s is not None or not len(struck.notes)
    presses = struck.pedal if has_pedal else [(torch.nan, torch.nan)]
    pedal_s = torch.tensor(presses, dtype=torch.float64).view(-1, 2)

    like = model.templates.spectra
    recording = Audio(audio.samples.to(like), audio.sample_rate)
    for batch in in_blocks(model, [recording], like.new_tensor([cents]), **switches):
        features = torch.cat([batch.spectra.flatten(1, 2), batch.activations.flatten(1, 2)], 1).mT
        quantised = (_STEPS_A_UNIT * features).round().clamp(0, 255)  # [blocks, T, 2 BINS + 2 KEYS]
        quantised = quantised.byte().cpu()
        for block, block_features in zip(batch.blocks, quantised, strict=True):
            tensors = {
                "features": block_features[: block.frames],
                "notes": _rows_in_block(table, block.start_s, block.frames),
                "pedal": ((pedal_s - block.start_s) / HOP_S).float(),
            }
            yield safetensors.torch.save({name: tensor.contiguous() for name, tensor in tensors.items()})


def _rows(notes: Notes, soft: bool) -> Tensor:
    """[N, 6]: onset, offset and release in seconds, key, log velocity, and whether the attack is soft."""
    notes = notes.to("cpu")
    unknown = torch.full((len(notes),), torch.nan)
    if soft:
        release_s = notes.offset_s  # No pedal holds a bowed or blown note.
    elif notes.release_s is None:
        release_s = unknown
    else:
        release_s = notes.release_s
    key = notes.pitch - LOWEST_PITCH
    force = unknown if notes.velocity is None else notes.velocity.clamp(min=1).log()

    columns = (notes.onset_s, notes.offset_s, release_s, key, force, torch.full_like(unknown, soft))
    return torch.stack([column.double() for column in columns], 1)


def _rows_in_block(table: Tensor, start_s: int, frames: int) -> Tensor:
    """The rows of `table` [N, 6] that sound in a block, timed in its frames and less their mean log velocity."""
    rows = table.clone()
    times = slice(_ONSET, _RELEASE + 1)
    rows[:, times] = (rows[:, times] - start_s) / HOP_S
    rows = rows[(rows[:, _OFFSET] > 0) & (rows[:, _ONSET] < frames)].float()
    rows[:, _FORCE] -= rows[:, _FORCE].nanmean()
    return rows


def read_excerpt(example: Path, place: float, frames: int) -> Excerpt:
    """T = `frames` frames from a `place` in an example, which is 0 at its start and 1 at its end. Silence pads it."""
    try:
        with safetensors.safe_open(example, framework="pt") as file:
            stored = file.get_slice("features")
            stored_frames = stored.get_shape()[0]
            latest_start = max(0, stored_frames - frames)
            start = min(max(round(place * latest_start), 0), latest_start)
            features = stored[start : min(start + frames, stored_frames)].T / _STEPS_A_UNIT
            notes = file.get_tensor("notes")
            pedal = file.get_tensor("pedal")
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{example}: is not a training example, or is cut short; remove it to remake it") from error

    features = pad(features, (0, frames - features.shape[1]))
    spectra, activations = features.split([2 * BINS, 2 * KEYS])

    frame = torch.arange(start, start + frames)
    is_near = (notes[:, _OFFSET] > start - _MARGIN) & (notes[:, _ONSET] < start + frames + _MARGIN)
    keys = _targets(notes[is_near], frame)
    pedal_down = _between(frame - pedal[:, :1], frame - pedal[:, 1:]).sum(0)
    return Excerpt(spectra.view(2, BINS, -1), activations.view(2, KEYS, -1), keys, pedal_down)


def _targets(notes: Tensor, frame: Tensor) -> Tensor:
    """`Excerpt.keys` [5, KEYS, T] for `notes` [N, 6], in the frames numbered `frame` [T]."""
    since_onset, since_offset, since_release = frame - notes.T[:_KEY, :, None]  # each [N, T]
    key, force, soft = notes.T[_KEY:, :, None]  # each [N, 1]

    distance = since_onset.abs()
    onset = torch.where(soft > 0, _ONSET_REACH - distance / 2, _ONSET_REACH - distance).clamp(0, 1)
    sounding = _between(since_onset, since_offset)
    release = (_RELEASE_REACH - since_offset.abs()).clamp(0, 1)
    held = _between(since_onset, since_release).where(sounding > 0, 0)

    by_note = torch.stack([onset, sounding, release, force.where(onset > 0, 0), held])  # [5, N, T]
    by_key = by_note.new_zeros(5, KEYS, len(frame)).index_add_(1, key[:, 0].long(), by_note)
    return by_key.clamp(max=1)


def _between(since_start: Tensor, since_stop: Tensor) -> Tensor:
    """The share of each frame that lies between two times, given the frames since each."""
    return (since_start + 0.5).clamp(0, 1) - (since_stop + 0.5).clamp(0, 1)
