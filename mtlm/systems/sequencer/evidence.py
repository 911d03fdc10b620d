"""Recordings at the analysis rate, with the spectrograms that suit their libraries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.features.audio import resample
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.music import Audio
from mtlm.systems import EvidenceBatch
from mtlm.systems.sequencer.dictionary import RATE, Dictionary

_CHUNK = 256
"""The frames of each recording that are analysed at a time, which bounds the memory."""


class Recording(NamedTuple):
    """One recording: its `samples` [N] at `RATE` with no offset and a peak near 1, and what they were divided by."""

    samples: Tensor
    level: float
    duration_s: float
    dictionary: Dictionary


@dataclass(frozen=True, eq=False)
class SequencerEvidence(EvidenceBatch):
    """B recordings and their libraries. `lengths` counts the spectrogram's rows.

    Attributes:
        spectrogram: [B, T, bands], magnitudes. Row `t` is centred on `(t - 1) * hop_s`, because the frame before the
            first still hears the start. The hop and the bands are those of its dictionary; further bands are 0.
        samples: [B, N] at 22,050 Hz, with no offset and a peak near 1.
        sample_lengths: [B].
        level: [B], what each recording was divided by.
        duration_s: [B].
        dictionaries: each piece's library, prepared on the model's device.

    Example:
        >>> from mtlm.observation.sequencer import fm_library
        >>> from mtlm.systems.sequencer import SequencerTranscriber
        >>> noises = [torch.randn(9000), torch.randn(3000)]
        >>> SequencerTranscriber().observe(noises, library=fm_library([60], 22050), sample_rate=22050).lengths
        tensor([10,  4])
    """

    spectrogram: Tensor
    samples: Tensor
    sample_lengths: Tensor
    level: Tensor
    duration_s: Tensor
    dictionaries: tuple[Dictionary, ...]


def prepare(audio: Audio, dictionary: Dictionary) -> Recording:
    """`audio` on the device and in the dtype of `dictionary`."""
    level = float(audio.samples.abs().max()) or 1.0
    samples = (audio.samples / level).to(dictionary.spectra)
    samples = resample(Audio(samples - samples.mean(), audio.sample_rate), RATE).samples
    return Recording(samples, level, audio.duration_s, dictionary)


def gather_evidence(recordings: Sequence[Recording]) -> SequencerEvidence:
    """The evidence of the recordings. Those that share a library are analysed together."""
    samples, sample_lengths = pad_ragged([recording.samples for recording in recordings])
    dictionaries = tuple(recording.dictionary for recording in recordings)
    rows = [recording.dictionary.analyse.frames(recording.samples) + 1 for recording in recordings]
    spectrogram = samples.new_zeros(len(rows), max(rows), max(each.spectra.shape[1] for each in dictionaries))
    for dictionary, places in by_library(dictionaries).items():
        own, count = samples[places], max(rows[place] for place in places)
        for start in range(0, count, _CHUNK):
            part = dictionary.analyse(own, start - 1, min(start + _CHUNK, count) - 1)
            spectrogram[places, start : start + part.shape[1], : part.shape[2]] = part
    lengths = sample_lengths.new_tensor(rows)
    facts = [(recording.level, recording.duration_s) for recording in recordings]
    level, duration_s = torch.tensor(facts, dtype=torch.float64, device=samples.device).T
    spectrogram *= inside(lengths, max(rows))[..., None]
    return SequencerEvidence(lengths, spectrogram, samples, sample_lengths, level, duration_s, dictionaries)


def by_library(dictionaries: Sequence[Dictionary]) -> dict[Dictionary, list[int]]:
    """The places of the pieces that use each dictionary."""
    return {one: [place for place, each in enumerate(dictionaries) if each is one] for one in dictionaries}
