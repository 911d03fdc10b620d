"""The paper's front end, and the comb of harmonics that its factorisations start from."""

import math

import torch
from torch import Tensor, nn

from mtlm.features.hpss import HarmonicPercussive
from mtlm.features.vqt import VariableQ
from mtlm.music import Audio, Notes, roll_to_notes

LOWEST_PITCH = 21
PITCHES = 84
STEP = 3
"""Bins a semitone."""

HOP_S = 0.04
_REACH = 2
"""The bins to either side of a partial's centre that belong to it."""

_HARMONICS = 8


class HarmonicSpectrogram(nn.Module):
    """The harmonic part [F, T] of a variable-Q spectrogram, scaled so that a sounding frame sums to 1 on average."""

    def __init__(self) -> None:
        super().__init__()
        lowest = LOWEST_PITCH - _REACH / STEP
        # A small gamma keeps a partial's width nearly the same at every pitch, as one shifted template needs.
        self.transform = VariableQ(12 * STEP, lowest_pitch=lowest, hop_s=HOP_S, gamma_hz=2.0, filter_scale=1.3)
        self.separation = HarmonicPercussive(frames=13, bins=13)

    def forward(self, audio: Audio) -> Tensor:
        samples = audio.samples.to(self.transform.window_s)
        tiny = torch.finfo(samples.dtype).tiny
        harmonic, _ = self.separation(self.transform(samples / samples.abs().max().clamp(min=tiny), audio.sample_rate))
        sums = harmonic.sum(0)
        sounding = sums >= sums.mean() / 20
        return harmonic / ((sums * sounding).sum() / sounding.sum()).clamp(min=tiny)


def harmonic_comb() -> dict[int, float]:
    """The lowest pitch's starting template by bin. It has no mass between the partials, which pins the octave."""
    comb: dict[int, float] = {}
    for harmonic in range(1, _HARMONICS + 1):
        centre = _REACH + 12 * STEP * math.log2(harmonic)
        for tap in range(math.ceil(centre - _REACH), math.floor(centre + _REACH) + 1):
            comb[tap] = math.exp(-((tap - centre) ** 2) / 1.3) / harmonic**1.6
    return comb


def as_roll(mask: Tensor) -> Tensor:
    """A mask [..., K, T] from `LOWEST_PITCH` upwards as a piano roll [..., T, 128]."""
    return nn.functional.pad(mask.mT, (LOWEST_PITCH, 128 - LOWEST_PITCH - mask.shape[-2]))


def as_notes(mask: Tensor, end_s: float) -> Notes:
    """One note for each run of a mask [K, T]. A frame stands for the half hop to either side of it."""
    notes = roll_to_notes(as_roll(mask > 0), HOP_S)
    onset, offset = ((time - HOP_S / 2).clamp(0, end_s) for time in (notes.onset_s, notes.offset_s))
    return Notes(onset, offset, notes.pitch)
