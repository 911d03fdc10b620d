"""The chord network's input: notes as chroma vectors, by register and by role.

Shapes: N notes, T frames of `HOP_S`, 128 MIDI pitches, `CHANNELS` kinds of chroma, 12 pitch classes.
"""

import numpy as np
import torch
from torch import Tensor

from mtlm.music import Notes

HOP_S = 0.125
CHANNELS = 9

# Set by hand. The shipped network was trained with them.
_RING_S = 3.0
"""A note stops counting after this long, however long a key or the pedal holds it."""
_REGISTERS = (43, 58, 73)
"""The MIDI pitches at the centres of the low, middle and high registers, which overlap."""
_KEY_FRAMES = 160
"""The frames on each side whose pitch classes suggest the key."""


def frames_of(end_s: float) -> int:
    """How many frames cover the time up to `end_s`. Frame t lasts from t to t + 1 times `HOP_S`."""
    return int(end_s / HOP_S) + 1


def chord_cues(notes: Notes, frames: int) -> Tensor:
    """[T, CHANNELS, 12], from notes on the CPU.

    The channels are what sounds in each of three registers, what is struck in each, the lowest note, the highest
    note, and the share of each pitch class in the 40 s around.
    """
    notes = notes[notes.pitch >= 0]
    pitch = notes.pitch.numpy()
    onset = notes.onset_s.detach().numpy() / HOP_S
    offset = np.minimum(notes.offset_s.detach().numpy() / HOP_S, onset + _RING_S / HOP_S)

    # A note holds the frames whose centres it covers, and at least one.
    first = onset.round().astype(int).clip(0, frames - 1)
    stop = offset.round().astype(int).clip(first + 1, frames)
    edges = np.zeros((frames + 1, 128), np.int32)
    np.add.at(edges, (first, pitch), 1)
    struck = edges[:-1] > 0  # [T, 128]
    np.add.at(edges, (stop, pitch), -1)
    sounding = edges[:-1].cumsum(0) > 0  # [T, 128]

    # Each pitch's weight in each register [3, 128] falls linearly to the next register's centre.
    keys = np.arange(128)
    registers = np.stack([np.interp(keys, _REGISTERS, own) for own in np.eye(3)])
    is_class = keys[:, None] % 12 == np.arange(12)  # [128, 12]
    to_chroma = (registers[:, :, None] * is_class).astype(np.float32)  # [3, 128, 12]
    by_register = [roll.astype(np.float32) @ weights for roll in (sounding, struck) for weights in to_chroma]

    sounds = sounding.any(1, keepdims=True)
    lowest = is_class[sounding.argmax(1)] & sounds  # [T, 12]
    highest = is_class[127 - sounding[:, ::-1].argmax(1)] & sounds

    key = _key_profile(np.sum(by_register[:3], 0))
    channels = [*(chroma.clip(max=1) for chroma in by_register), lowest, highest, key]
    return torch.from_numpy(np.stack(channels, 1).astype(np.float32))


def sounding_classes(cues: Tensor) -> Tensor:
    """[T, 12]: whether each pitch class sounds, in any register, by `cues` [T, CHANNELS, 12]."""
    return cues[:, : len(_REGISTERS)].sum(1) > 0


def _key_profile(chroma: np.ndarray) -> np.ndarray:
    """[T, 12]: the sum of `chroma` [T, 12] over the frames around each, over that of its strongest class."""
    running = np.concatenate([np.zeros((1, 12)), chroma.cumsum(0, dtype=np.float64)])
    frame = np.arange(len(chroma))
    totals = running[(frame + _KEY_FRAMES).clip(max=len(chroma))] - running[(frame - _KEY_FRAMES).clip(min=0)]
    return totals / totals.max(1, keepdims=True).clip(min=1)
