"""A library's spectrogram frames and waveform templates, computed once for any number of recordings.

Shapes: S sounds, N library frames (those of all sounds, one sound after another), L frames in the longest sound.
"""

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

# These numbers were set by hand.
_TONAL = (3072, 1024)
"""The window and the hop, in samples. Pitches need a long window."""
_PERCUSSIVE = (1024, 384)
"""The same for a drum kit, which needs a short window and is small enough to afford it."""
_KIT_SECONDS = 40
"""A library with no pitches is a drum kit if its sounds last no longer than this in all."""
_TAIL = 10 ** (-45 / 20)
"""A sound's frames end where it has decayed to this share (-45 dB) of its loudest frame."""
_MAX_EMPHASIS = 10
"""The largest factor by which a weak unpitched sound is favoured."""


class Dictionary:
    """The library's frames, the paper's `F`, on the device and in the dtype of `like`.

    Attributes:
        analyse, hop_s: the spectrogram that suits the library, and the time from one of its frames to the next.
        spectra: magnitudes [N, bands] to the power `compression`. Each sound's loudest frame has norm 1.
        lengths: each sound's number of frames, [S].
        sound: the sound that each frame belongs to, [N].
        remaining_peak: for each sound and age in frames, the norm of its loudest frame from there on, [S, L].
        loudness: `remaining_peak` for each library frame, [N].
        loudest: each sound's loudest frame, [S, bands].
        levels: what each sound was divided by, [S].
        emphasis: a factor on each sound's volume when it is compared with others, [S]. A hi-hat is meant to be much
            weaker than a kick, so an unpitched sound is judged by the level of its own file.
        seconds: each sound's whole length, [S].
    """

    def __init__(self, library: Library, like: Tensor, compression: float) -> None:
        self.library = library
        self.compression = compression
        sounds = [resample(Audio(s.samples.to(like), library.sample_rate), RATE).samples for s in library.sounds]
        unpitched = [sound.pitch == UNPITCHED for sound in library.sounds]

        is_drum_kit = all(unpitched) and sum(map(len, sounds)) <= _KIT_SECONDS * RATE
        window, hop = _PERCUSSIVE if is_drum_kit else _TONAL
        self.analyse = BandSpectrogram(window, hop, like)
        self.hop_s = hop / RATE
        spectra = [self.analyse(sound, stop=len(sound) // hop + 2) for sound in sounds]  # [S][frames, bands]

        # Cut each sound after its last audible frame, and compress its magnitudes.
        raw_norms = _frame_norms(spectra)
        frame_number = torch.arange(1, raw_norms.shape[1] + 1, device=like.device)
        is_audible = raw_norms > _TAIL * raw_norms.amax(1, keepdim=True)
        self.lengths = (frame_number * is_audible).amax(1).clamp(min=1)
        lengths = self.lengths.tolist()
        spectra = [frames[:length] ** compression for frames, length in zip(spectra, lengths, strict=True)]

        # Lay the sounds end to end, each scaled so that its loudest frame has norm 1.
        norms = _frame_norms(spectra)  # [S, L]
        peaks, peak_age = norms.clamp(min=1e-9).max(1)  # each [S]
        self.levels = peaks ** (1 / compression)
        is_frame = frame_number[: norms.shape[1]] <= self.lengths[:, None]  # [S, L]
        self.sound, age = is_frame.nonzero().T  # each [N]
        self.spectra = torch.cat(spectra) / peaks[self.sound, None]
        first_frame = self.lengths.cumsum(0) - self.lengths  # [S]
        self.loudest = self.spectra[first_frame + peak_age]

        self.remaining_peak = norms.flip(1).cummax(1).values.flip(1) / peaks[:, None]
        self.loudness = self.remaining_peak[self.sound, age]
        weakness = (self.levels.max() / self.levels).clamp(max=_MAX_EMPHASIS)
        self.emphasis = weakness ** like.new_tensor(unpitched)  # 1 for a pitched sound
        self.seconds = torch.tensor([len(sound) / RATE for sound in sounds], dtype=torch.float64, device=like.device)
        self._sounds = [sound / level for sound, level in zip(sounds, self.levels, strict=True)]

    @cached_property
    def waveforms(self) -> Waveforms:
        """The sounds as waveform templates, at the same levels as `spectra`."""
        return Waveforms(self._sounds, band=min(1, self.library.sample_rate / RATE))


def _frame_norms(spectra: list[Tensor]) -> Tensor:
    """The norm [S, most frames] of each frame of `spectra` [S][frames, bands]; 0 past a sound's end."""
    return pad_sequence([frames.norm(dim=1) for frames in spectra], batch_first=True)
