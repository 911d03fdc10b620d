"""A library made ready for analysis, once for any number of recordings."""

from functools import cached_property

import torch
from torch import Tensor

from mtlm.features.audio import resample
from mtlm.features.sequencer import BandSpectrogram
from mtlm.music import Audio
from mtlm.observation.sequencer import Library
from mtlm.observation.sequencer.waveforms import Waveforms

RATE = 22050
"""Recordings and sounds are analysed at this sample rate."""

_TAIL = 10 ** (-45 / 20)


class Dictionary:
    """The library's frames, the paper's `F`, on the device and in the dtype of `like`.

    Attributes:
        spectra: magnitudes [N, B], one sound after another. Each sound's loudest frame has norm 1, and its frames end
            where it has died away by 45 dB.
        lengths, first: each sound's number of frames and the index of its first, [S].
        levels: what each sound was divided by, [S].
        seconds: each sound's whole length, [S].
    """

    def __init__(self, library: Library, like: Tensor, window: int = 2048, hop: int = 1024) -> None:
        self.library, self.hop_s = library, hop / RATE
        self.analyse = BandSpectrogram(window, hop, like)
        sounds = [resample(Audio(s.samples.to(like), library.sample_rate), RATE).samples for s in library.sounds]
        spectra = [self.analyse(sound, stop=len(sound) // hop + 2) for sound in sounds]
        norms = torch.nn.utils.rnn.pad_sequence([frames.norm(dim=1) for frames in spectra], batch_first=True)
        self.levels = norms.amax(1).clamp(min=1e-12)
        count = torch.arange(1, norms.shape[1] + 1, device=like.device)
        self.lengths = (count * (norms >= _TAIL * self.levels[:, None])).amax(1).clamp(min=1)
        self.first = self.lengths.cumsum(0) - self.lengths
        lengths = self.lengths.tolist()
        self.longest: int = max(lengths)
        self.spectra = torch.cat([f[:n] / level for f, n, level in zip(spectra, lengths, self.levels, strict=True)])
        self.seconds = torch.tensor([len(sound) / RATE for sound in sounds], dtype=torch.float64, device=like.device)
        self._sounds = [sound / level for sound, level in zip(sounds, self.levels, strict=True)]

    @cached_property
    def waveforms(self) -> Waveforms:
        """The sounds as waveform templates, at the same levels as `spectra`."""
        return Waveforms(self._sounds)

    def columns(self, count: int) -> tuple[Tensor, Tensor]:
        """The indices [S, count] of each sound's first `count` frames, and which of them it really has."""
        age = torch.arange(count, device=self.first.device)
        present = age < self.lengths[:, None]
        return self.first[:, None] + age * present, present
