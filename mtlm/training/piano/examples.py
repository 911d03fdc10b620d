"""Labelled recordings as examples for the piano model: a file for each block, so that no corpus need fit in memory."""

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


class Excerpt(NamedTuple):
    """The features of some frames, and the right answers. An answer that the labels lack is NaN."""

    spectra: Tensor
    activations: Tensor
    keys: Tensor
    """[..., 5, KEYS, T]: the targets of `KeyOdds` and of `DamperOdds.held`."""
    pedal: Tensor
    """[..., T]"""


@torch.no_grad()
def examples_of(
    model: PianoModel,
    audio: Audio,
    struck: Transcription,
    lines: Sequence[Notes] = (),
    cents: float = 0.0,
    **switches: bool,
) -> Iterator[bytes]:
    """The file of each block of `audio`, which lies `cents` above A440.

    The notes of `lines` have soft attacks. The pedal counts as known if the `struck` notes have their `release_s`.
    """
    table = torch.cat([_rows(struck.notes, False), *(_rows(line, True) for line in lines)])
    table = table[(table[:, 3] >= 0) & (table[:, 3] < KEYS)]
    known = struck.notes.release_s is not None or not len(struck.notes)
    pedal = torch.tensor(struck.pedal if known else [(torch.nan, torch.nan)], dtype=torch.float64).view(-1, 2)
    like = model.templates.spectra
    recording = Audio(audio.samples.to(like), audio.sample_rate)
    for group in in_blocks(model, [recording], like.new_tensor([cents]), **switches):
        features = torch.cat([group.spectra.flatten(1, 2), group.activations.flatten(1, 2)], 1).mT
        for block, own in zip(group.blocks, (_STEPS_A_UNIT * features).round().clamp(0, 255).byte().cpu(), strict=True):
            rows = table.clone()
            rows[:, :3] = (rows[:, :3] - block.start_s) / HOP_S
            rows = rows[(rows[:, 1] > 0) & (rows[:, 0] < block.frames)].float()
            rows[:, 4] -= rows[:, 4].nanmean()
            parts = {"features": own[: block.frames], "notes": rows, "pedal": ((pedal - block.start_s) / HOP_S).float()}
            yield safetensors.torch.save({name: part.contiguous() for name, part in parts.items()})


def _rows(notes: Notes, soft: bool) -> Tensor:
    """[N, 6]: onset, offset, release, key, log velocity, and whether the attack is soft."""
    notes = notes.to("cpu")
    unknown = torch.full((len(notes),), torch.nan)
    release_s = notes.offset_s if soft else unknown if notes.release_s is None else notes.release_s
    force = unknown if notes.velocity is None else notes.velocity.clamp(min=1).log()
    columns = (
        notes.onset_s,
        notes.offset_s,
        release_s,
        notes.pitch - LOWEST_PITCH,
        force,
        torch.full_like(unknown, soft),
    )
    return torch.stack([column.double() for column in columns], 1)


def read_excerpt(example: Path, place: float, frames: int) -> Excerpt:
    """`frames` frames from a `place` in an example, which is 0 at its start and 1 at its end. Silence pads it."""
    try:
        with safetensors.safe_open(example, framework="pt") as file:
            stored = file.get_slice("features")
            spare = max(0, stored.get_shape()[0] - frames)
            start = min(max(round(place * spare), 0), spare)
            features = stored[start : min(start + frames, stored.get_shape()[0])].T / _STEPS_A_UNIT
            notes, pedal = file.get_tensor("notes"), file.get_tensor("pedal")
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{example}: is not a training example, or is cut short; remove it to remake it") from error
    spectra, activations = pad(features, (0, frames - features.shape[1])).split([2 * BINS, 2 * KEYS])
    frame = torch.arange(start, start + frames)
    notes = notes[(notes[:, 1] > start - 3) & (notes[:, 0] < start + frames + 3)]
    down = _between(frame - pedal[:, :1], frame - pedal[:, 1:]).sum(0)
    return Excerpt(spectra.view(2, BINS, -1), activations.view(2, KEYS, -1), _targets(notes, frame), down)


def _targets(notes: Tensor, frame: Tensor) -> Tensor:
    since_onset, since_offset, since_release = frame - notes.T[:3, :, None]
    key, force, soft = notes.T[3:, :, None]
    onset = torch.where(soft > 0, 1.5 - since_onset.abs() / 2, 1.5 - since_onset.abs()).clamp(0, 1)
    sounding, release = _between(since_onset, since_offset), (2.5 - since_offset.abs()).clamp(0, 1)
    held = _between(since_onset, since_release).where(sounding > 0, 0)
    rows = torch.stack([onset, sounding, release, force.where(onset > 0, 0), held])
    return rows.new_zeros(5, KEYS, len(frame)).index_add_(1, key[:, 0].long(), rows).clamp(max=1)


def _between(since_start: Tensor, since_stop: Tensor) -> Tensor:
    """The share of each frame that lies between two times."""
    return (since_start + 0.5).clamp(0, 1) - (since_stop + 0.5).clamp(0, 1)
