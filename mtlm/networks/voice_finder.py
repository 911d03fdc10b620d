"""What a mix says about its singer and its beats: a network that hears each pitch through its harmonics."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, gelu, interpolate, normalize, pad, relu

from mtlm.networks.piano.layers import Convolution, side_by_side, with_slopes
from mtlm.saveable import Saveable

_LOWEST_BIN, _ROWS = 55, 144
PITCHES = 21 + (torch.arange(_LOWEST_BIN, _LOWEST_BIN + _ROWS, device="cpu") - 1) / 3
"""The MIDI pitches of the salience, three to a semitone: 78 to 1,220 Hz."""

_HARMONICS = (-36, -15, 0, 21, 36, 48, 57, 72, 84, 93, 101, 108, 120, 129, 144)
"""Bins from an f0 to its harmonics, and to the places between them that would betray a lower one."""
_RIVALS = (-57, -36, -21, 21, 36, 57)
_BAND_BINS, _CHANGE_FRAMES = 12, (10, 25, 60)


class SongOdds(NamedTuple):
    """Frame `t` is the instant `t * 0.02` s.

    Attributes:
        salience: [B, T, 144], the log probability of each of `PITCHES`, if someone sings.
        voiced: [B, T], the log odds that someone sings a pitch.
        band: [B, T], the log odds that the recording has an accompaniment.
    """

    salience: Tensor
    voiced: Tensor
    band: Tensor


def compressed(spectra: Tensor) -> Tensor:
    """The magnitudes [..., 2, BINS, T] of a `PianoSpectrogram` as the networks take them, whatever their level."""
    level = torch.linalg.vector_norm(spectra[..., :1, :, :], dim=(-2, -1), keepdim=True) / spectra.shape[-1] ** 0.5
    return (spectra * (1500 / level.clamp(min=1e-7))).log1p() / 2


class VoiceFinder(Saveable, kind="voice_finder"):
    """Two networks on `compressed` spectra [B, 2, 288, T]: `forward` finds the singer, and `pulse` the beats.

    A voice wavers, so it is blurred in the long windows and sharp in the short ones, and an instrument in both.

    Args:
        width: the channels for each pitch.

    Example:
        >>> model, spectra = VoiceFinder(8), compressed(torch.rand(1, 2, 288, 30))
        >>> model(spectra).salience.shape, model.pulse(spectra).shape
        (torch.Size([1, 30, 144]), torch.Size([1, 2, 30]))
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.width, local = width, width // 2
        self.shapes, self.slants = Convolution(4, local, rows=5), Convolution(local, local, rows=3)
        self.gather = Convolution(len(_HARMONICS) * local, width, taps=1)
        self.register = nn.Parameter(torch.zeros(1, width, 8))
        self.tracks = nn.ModuleList(Convolution(width, width, rows=3, dilation=dilation) for dilation in (1, 2, 4, 1))
        self.tell, self.rivals = (
            Convolution(width, width // 4, taps=1),
            Convolution(len(_RIVALS) * (width // 4), width, taps=1),
        )
        self.read_heed, self.read_salience = Convolution(width, 2, taps=1), Convolution(width, 1, taps=1)
        self.memory = nn.LSTM(3 * width, 2 * width, batch_first=True, bidirectional=True)
        self.recall, self.read_frame = nn.Linear(4 * width, width), nn.Linear(4 * width, 2)
        self.onsets = Convolution(2 * 288 // _BAND_BINS + 2 * len(_CHANGE_FRAMES), 48)
        self.periods = nn.ModuleList(
            Convolution(48, 48, taps=5, dilation=2**level) for level in (0, 1, 2, 3, 4, 5, 3, 0)
        )
        self.read_beats = Convolution(48, 2, taps=1)

    def forward(self, spectra: Tensor) -> SongOdds:
        image = pad(with_slopes(spectra - 1.5), (0, 0, 3, 3)).contiguous(memory_format=torch.channels_last)
        local = relu(self.slants(relu(self.shapes(image))))
        x = self.gather(side_by_side(local, [_LOWEST_BIN + step for step in _HARMONICS], _ROWS))
        x = x + interpolate(self.register, _ROWS, mode="linear")[..., None].to(x.dtype)
        for track in self.tracks[:2]:
            x = x + track(pad(relu(x), (0, 0, 1, 1)))
        x = x + self.rivals(side_by_side(relu(self.tell(x)), _RIVALS, _ROWS))
        x = relu(x + self.tracks[2](pad(relu(x), (0, 0, 1, 1))))
        # Each frame is summed up by the pitches that it heeds most, and by all of them.
        rows = x.permute(0, 3, 2, 1)
        heeded = self.read_heed(x).permute(0, 3, 1, 2).softmax(-1).to(x.dtype) @ rows
        kept = self.memory(torch.cat([heeded.flatten(2), 2 * rows.mean(2)], -1))[0]
        x = x + self.tracks[3](pad(relu(x + self.recall(kept).mT[:, :, None]), (0, 0, 1, 1)))
        voiced, band = (2 * self.read_frame(kept)).to(spectra.dtype).unbind(-1)
        return SongOdds(self.read_salience(relu(x))[:, 0].mT.to(spectra.dtype).log_softmax(-1), voiced, band)

    def pulse(self, spectra: Tensor) -> Tensor:
        """[B, 2, T]: the log odds of a beat and of a downbeat, from each band's attacks and changes of harmony."""
        long, short = spectra.unbind(1)
        rises = short.diff(dim=-1, prepend=short[..., :1]).relu()
        flux, level = (part.unflatten(1, (-1, _BAND_BINS)).mean(2) for part in (rises, short))
        cues = [8 * flux, 2 * (level - level.mean(-1, keepdim=True))]
        for register in (long[:, 18:90], long[:, 90:198]):
            chroma = register.exp().unflatten(1, (-1, 36)).sum(1)
            for frames in _CHANGE_FRAMES:
                means = avg_pool1d(pad(chroma - chroma.mean(1, keepdim=True), (frames, frames - 1)), frames, 1)
                means = normalize(means, dim=1)
                cues.append(2 - 2 * (means[..., frames:] * means[..., :-frames]).sum(1, keepdim=True))
        x = self.onsets(torch.cat(cues, 1)[:, :, None])
        for layer in self.periods:
            x = x + layer(gelu(x))
        return self.read_beats(gelu(x))[:, :, 0].to(spectra.dtype) - 2.5
