"""The sequencer's input: normalised waveforms, and magnitude spectrograms with their libraries' window and bands.

Shapes: B recordings of up to N samples and T spectrogram rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.features.audio import resample
from mtlm.features.levels import gain_factors, levelling_gain
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.music import UNPITCHED, Audio
from mtlm.systems import EvidenceBatch
from mtlm.systems.sequencer.dictionary import RATE, Dictionary

_CHUNK = 256
"""The frames of each recording that are analysed at a time, which bounds the memory."""


class Recording(NamedTuple):
    """One recording: `samples` [N] at `RATE` with zero mean and a peak near 1, and the `level` that was divided out."""

    samples: Tensor
    level: float
    duration_s: float
    dictionary: Dictionary


@dataclass(frozen=True, eq=False)
class SequencerEvidence(EvidenceBatch):
    """B recordings and their libraries. `lengths` counts the spectrogram's rows.

    Attributes:
        spectrogram: [B, T, bands], magnitudes. Row `t` is centred on `(t - 1) * hop_s`, because the frame before the
            first overlaps the start. The hop and the bands are those of its dictionary; further bands are 0.
        samples: [B, N] at 22,050 Hz, with no offset and a peak near 1.
        sample_lengths: [B].
        level: [B], what each recording was divided by.
        duration_s: [B].
        dictionaries: each piece's library, prepared on the model's device.
        gain: [B, T], the factor on each row of the spectrogram that has evened out very quiet passages and knocks;
            None for 1.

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
    gain: Tensor | None = None


def prepare(audio: Audio, dictionary: Dictionary) -> Recording:
    """`audio` normalised and resampled to `RATE`, on the device and in the dtype of `dictionary`."""
    level = float(audio.samples.abs().max()) or 1.0
    samples = (audio.samples / level).to(dictionary.spectra)
    samples = resample(Audio(samples - samples.mean(), audio.sample_rate), RATE).samples
    return Recording(samples, level, audio.duration_s, dictionary)


def gather_evidence(recordings: Sequence[Recording]) -> SequencerEvidence:
    """The recordings as one padded batch with its spectrogram. Those that share a library are analysed together."""
    samples, sample_lengths = pad_ragged([recording.samples for recording in recordings])  # [B, N], [B]
    dictionaries = tuple(recording.dictionary for recording in recordings)
    rows = [recording.dictionary.analyse.frames(recording.samples) + 1 for recording in recordings]
    bands = max(dictionary.spectra.shape[1] for dictionary in dictionaries)

    spectrogram = samples.new_zeros(len(rows), max(rows), bands)
    gain = samples.new_ones(len(rows), max(rows))
    for dictionary, pieces in by_library(dictionaries).items():
        gain[pieces] = _row_gain([recordings[piece] for piece in pieces], dictionary, max(rows))
        group_samples = samples[pieces]
        group_rows = max(rows[piece] for piece in pieces)
        for start in range(0, group_rows, _CHUNK):
            stop = min(start + _CHUNK, group_rows)
            chunk = dictionary.analyse(group_samples, start - 1, stop - 1)  # row t holds frame t - 1
            spectrogram[pieces, start : start + chunk.shape[1], : chunk.shape[2]] = chunk
    lengths = sample_lengths.new_tensor(rows)
    spectrogram *= (gain * inside(lengths, max(rows)))[..., None]

    scalars = [(recording.level, recording.duration_s) for recording in recordings]
    level, duration_s = torch.tensor(scalars, dtype=torch.float64, device=samples.device).T
    return SequencerEvidence(lengths, spectrogram, samples, sample_lengths, level, duration_s, dictionaries, gain)


def _row_gain(recordings: Sequence[Recording], dictionary: Dictionary, rows: int) -> Tensor:
    """`SequencerEvidence.gain` [B, rows] for recordings that share `dictionary`."""
    pitched = all(sound.pitch != UNPITCHED for sound in dictionary.library.sounds)
    gain_db = levelling_gain([Audio(recording.samples, RATE) for recording in recordings], pitched=pitched)
    by_frame = gain_factors(gain_db.to(dictionary.spectra), dictionary.hop_s, rows - 1)
    return torch.cat([by_frame[:, :1], by_frame], 1)  # row t holds frame t - 1


def by_library(dictionaries: Sequence[Dictionary]) -> dict[Dictionary, list[int]]:
    """For each dictionary, the batch indices of the pieces that use it."""
    pieces: dict[Dictionary, list[int]] = {}
    for piece, dictionary in enumerate(dictionaries):
        pieces.setdefault(dictionary, []).append(piece)
    return pieces
