"""A library made ready for analysis, once for any number of recordings."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mtlm.features.audio import resample
from mtlm.features.sequencer import BandSpectrogram
from mtlm.music import UNPITCHED, Audio
from mtlm.observation.sequencer import Library
from mtlm.observation.sequencer.waveforms import Waveforms

RATE = 22050
"""Recordings and sounds are analysed at this sample rate."""

# Window and hop. Pitches need the long window; a drum kit needs the short one, and is small enough to afford it.
_TONAL, _PERCUSSIVE = (3072, 1024), (1024, 384)
_KIT_SECONDS = 40
_TAIL = 10 ** (-45 / 20)


class Dictionary:
    """The library's frames, the paper's `F`, on the device and in the dtype of `like`.

    Attributes:
        analyse, hop_s: the spectrogram that suits the library, and the time from one of its frames to the next.
        spectra: magnitudes [N, B] to the power `compression`, one sound after another. Each sound's loudest frame has
            norm 1, and its frames end where it has died away by 45 dB.
        lengths: each sound's number of frames, [S].
        sound: the sound that each frame belongs to, [N].
        to_come: for each sound and age in frames, the norm of its loudest frame from there on, [S, longest].
        loudness: the same for each library frame, [N].
        loudest: each sound's loudest frame, [S, B].
        levels: what each sound was divided by, [S].
        emphasis: a factor on each sound's volume when it is compared with others, [S]. A hi-hat is meant to be much
            weaker than a kick, so an unpitched sound is judged by the level of its own file.
        seconds: each sound's whole length, [S].
    """

    def __init__(self, library: Library, like: Tensor, compression: float) -> None:
        self.library, self.compression = library, compression
        sounds = [resample(Audio(s.samples.to(like), library.sample_rate), RATE).samples for s in library.sounds]
        unpitched = [sound.pitch == UNPITCHED for sound in library.sounds]
        window, hop = _PERCUSSIVE if all(unpitched) and sum(map(len, sounds)) <= _KIT_SECONDS * RATE else _TONAL
        self.analyse, self.hop_s = BandSpectrogram(window, hop, like), hop / RATE
        spectra = [self.analyse(sound, stop=len(sound) // hop + 2) for sound in sounds]
        energies = pad_sequence([frames.norm(dim=1) for frames in spectra], batch_first=True)
        count = torch.arange(1, energies.shape[1] + 1, device=like.device)
        self.lengths = (count * (energies > _TAIL * energies.amax(1, keepdim=True))).amax(1).clamp(min=1)
        spectra = [
            frames[:length] ** compression for frames, length in zip(spectra, self.lengths.tolist(), strict=True)
        ]
        norms = pad_sequence([frames.norm(dim=1) for frames in spectra], batch_first=True)
        peaks, places = norms.clamp(min=1e-9).max(1)
        self.levels = peaks ** (1 / compression)
        self.sound, age = (count[: norms.shape[1]] <= self.lengths[:, None]).nonzero().T
        self.spectra = torch.cat(spectra) / peaks[self.sound, None]
        self.loudest = self.spectra[self.lengths.cumsum(0) - self.lengths + places]
        self.to_come = norms.flip(1).cummax(1).values.flip(1) / peaks[:, None]
        self.loudness = self.to_come[self.sound, age]
        self.emphasis = (self.levels.max() / self.levels).clamp(max=10) ** like.new_tensor(unpitched)
        self.seconds = torch.tensor([len(sound) / RATE for sound in sounds], dtype=torch.float64, device=like.device)
        self._sounds = [sound / level for sound, level in zip(sounds, self.levels, strict=True)]

    @cached_property
    def waveforms(self) -> Waveforms:
        """The sounds as waveform templates, at the same levels as `spectra`."""
        return Waveforms(self._sounds)
