"""The paper's front end: recordings to the harmonic part of a variable-Q spectrogram."""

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
STEP = 3
"""Bins a semitone."""
REACH = 2
"""The bins to either side of a partial's centre that belong to it. The lowest pitch is centred on this bin."""
BINS = 295

_HOP_MS = 40
HOP_S = _HOP_MS / 1000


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

    def heard(self) -> Tensor:
        """The spectrogram, with 0 past each end."""
        return self.spectrogram.where(inside(self.lengths, self.spectrogram.shape[-1])[:, None], 0)


def count_frames(source: Audio | Notes) -> int:
    """The frames of a recording. Notes stand as one silent frame."""
    return 1 if isinstance(source, Notes) else 1 + len(source.samples) * 1000 // (_HOP_MS * source.sample_rate)


class HarmonicSpectrogram(nn.Module):
    """Makes the `HarmonicEvidence` of recordings at any levels and rates."""

    def __init__(self) -> None:
        super().__init__()
        lowest = LOWEST_PITCH - REACH / STEP
        # A small gamma keeps a partial's width nearly the same at every pitch, as one shifted template needs.
        self.transform = VariableQ(12 * STEP, BINS, lowest, HOP_S, gamma_hz=2.0, filter_scale=1.3)
        self.separation = HarmonicPercussive(frames=13, bins=13)

    def forward(self, sources: Sequence[Audio | Notes]) -> HarmonicEvidence:
        like, frames = self.transform.window_s, [count_frames(source) for source in sources]
        lengths, tiny = torch.tensor(frames, device=like.device), torch.finfo(like.dtype).tiny
        recordings = {place: source for place, source in enumerate(sources) if isinstance(source, Audio)}
        magnitude = like.new_zeros(len(sources), BINS, max(frames))
        for rate in {audio.sample_rate for audio in recordings.values()}:
            places = [place for place, audio in recordings.items() if audio.sample_rate == rate]
            samples, _ = pad_ragged([recordings[place].samples.to(like) for place in places])
            part = self.transform(samples / samples.abs().amax(1, keepdim=True).clamp(min=tiny), rate)
            magnitude[places, :, : part.shape[-1]] = part
        real = inside(lengths, max(frames))
        harmonic = self.separation(magnitude, lengths)[0] * real[:, None]
        sums = harmonic.sum(1)
        sounding = real & (sums >= sums.sum(1, keepdim=True) / lengths[:, None] / 20)
        level = ((sums * sounding).sum(1) / sounding.sum(1)).clamp(min=tiny)
        seconds = [source.duration_s if isinstance(source, Audio) else 0.0 for source in sources]
        given = tuple(source if isinstance(source, Notes) else None for source in sources)
        duration_s = torch.tensor(seconds, dtype=torch.float64, device=like.device)
        return HarmonicEvidence(lengths, harmonic / level[:, None, None], duration_s, given)
