"""The front end of Ojima et al. (ISMIR 2016): recordings to the harmonic part of a variable-Q magnitude spectrogram.

Shapes: B pieces, BINS = 295 at three to a semitone, T frames of 40 ms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mtlm.errors import InputError
from mtlm.features.hpss import HarmonicPercussive
from mtlm.features.vqt import VariableQ
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.music import Audio, Notes
from mtlm.systems import EvidenceBatch

LOWEST_PITCH = 21
PITCHES = 84
"""MIDI 21 to 104, as in the paper."""

# Chosen on five close-microphone piano clips, and coarser than the paper's; see docs/masked_nmf.md.
STEP = 3
"""Bins a semitone."""
REACH = 2
"""The bins to either side of a partial's centre that belong to it. The lowest pitch is centred on this bin."""
BINS = 295

_HOP_MS = 40
HOP_S = _HOP_MS / 1000
_GAMMA_HZ = 2.0
"""A small bandwidth offset keeps a partial's width nearly the same at every pitch, as one shifted template needs."""
_FILTER_SCALE = 1.3
"""Lengthens the transform's windows."""
_MEDIAN_SIZE = 13
"""The length of the separation's median filters, in frames and in bins."""
_SILENCE_RATIO = 20
"""A frame that is so many times weaker than the mean frame does not count towards the level."""


@dataclass(frozen=True, eq=False)
class HarmonicEvidence(EvidenceBatch):
    """B spectrograms with frames 40 ms apart. `lengths` counts the frames.

    Attributes:
        spectrogram: [B, 295, T], magnitudes at three bins a semitone with A0 in bin 2. A sounding frame sums to 1 on
            average.
        duration_s: [B], where each recording ends; by default at the end of its last frame.
        given: for each piece, its notes if they are known and only chords are wanted, or None. It may be empty.

    Example:
        >>> len(HarmonicEvidence(torch.tensor([50, 20]), torch.rand(2, 295, 50) / 150))
        2
    """

    spectrogram: Tensor
    duration_s: Tensor | None = None
    given: tuple[Notes | None, ...] = ()

    def __post_init__(self) -> None:
        if self.spectrogram.shape[:-1] != (len(self), BINS):
            raise InputError(f"the spectrogram must be [{len(self)}, {BINS}, T], not {list(self.spectrogram.shape)}")

    def observed(self) -> Tensor:
        """The spectrogram [B, 295, T], with 0 past each end."""
        active = inside(self.lengths, self.spectrogram.shape[-1])
        return self.spectrogram.where(active[:, None], 0)

    heard = observed  # its released name


def count_frames(source: Audio | Notes) -> int:
    """The frames of a recording. Notes stand as one silent frame."""
    return 1 if isinstance(source, Notes) else 1 + len(source.samples) * 1000 // (_HOP_MS * source.sample_rate)


class HarmonicSpectrogram(nn.Module):
    """Makes the `HarmonicEvidence` of recordings at any levels and rates."""

    def __init__(self) -> None:
        super().__init__()
        lowest = LOWEST_PITCH - REACH / STEP  # the MIDI pitch of bin 0
        self.transform = VariableQ(12 * STEP, BINS, lowest, HOP_S, gamma_hz=_GAMMA_HZ, filter_scale=_FILTER_SCALE)
        self.separation = HarmonicPercussive(frames=_MEDIAN_SIZE, bins=_MEDIAN_SIZE)

    def forward(self, sources: Sequence[Audio | Notes]) -> HarmonicEvidence:
        """The normalised spectrograms [B, BINS, T] of B sources. Notes stand as one silent frame."""
        device = self.transform.window_s.device
        frames = [count_frames(source) for source in sources]
        lengths = torch.tensor(frames, device=device)
        active = inside(lengths, max(frames))  # [B, T]

        magnitude = self._magnitudes(sources, max(frames))
        harmonic = self.separation(magnitude, lengths)[0] * active[:, None]

        # The level is the mean sum of the frames that are not nearly silent.
        sums = harmonic.sum(1)  # [B, T]
        mean_sum = sums.sum(1, keepdim=True) / lengths[:, None]
        sounding = active & (sums >= mean_sum / _SILENCE_RATIO)
        level = (sums * sounding).sum(1) / sounding.sum(1)
        level = level.clamp(min=torch.finfo(magnitude.dtype).tiny)  # [B]

        seconds = [source.duration_s if isinstance(source, Audio) else 0.0 for source in sources]
        duration_s = torch.tensor(seconds, dtype=torch.float64, device=device)
        given = tuple(source if isinstance(source, Notes) else None for source in sources)
        return HarmonicEvidence(lengths, harmonic / level[:, None, None], duration_s, given)

    def _magnitudes(self, sources: Sequence[Audio | Notes], frames: int) -> Tensor:
        """[B, BINS, frames]: the transform of each recording at a peak of 1, in one call for each sample rate."""
        like = self.transform.window_s
        recordings = {row: source for row, source in enumerate(sources) if isinstance(source, Audio)}
        magnitude = like.new_zeros(len(sources), BINS, frames)
        for rate in {audio.sample_rate for audio in recordings.values()}:
            rows = [row for row, audio in recordings.items() if audio.sample_rate == rate]
            samples, _ = pad_ragged([recordings[row].samples.to(like) for row in rows])
            peak = samples.abs().amax(1, keepdim=True).clamp(min=torch.finfo(like.dtype).tiny)
            part = self.transform(samples / peak, rate)
            magnitude[rows, :, : part.shape[-1]] = part
        return magnitude
