"""Networks for a song's mix: the singer's pitch salience, voicing and onsets, whether there is a band, and the beats.

The voice network is a convolutional recurrent one on a variable-Q spectrogram, which stacks each pitch's harmonics as
channels; a temporal convolutional stage follows it. The beat network is a temporal convolutional one on spectral flux
and changes of chroma.

Shapes: B recordings of T frames, 20 ms apart; 288 bins, three to a semitone from A0; R = 144 candidate pitches;
D = `width` channels.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, gelu, interpolate, normalize, pad, relu

from mtlm.networks.piano.layers import Convolution, side_by_side, with_slopes
from mtlm.saveable import Saveable

# Every number in this file is set by hand. The shipped weights were trained with them, and depend on them.
_BINS, _BINS_PER_OCTAVE = 288, 36
_LOWEST_BIN, _ROWS = 55, 144
PITCHES = 21 + (torch.arange(_LOWEST_BIN, _LOWEST_BIN + _ROWS, device="cpu") - 1) / 3
"""[R]: the MIDI pitches of the salience, three to a semitone: 78 to 1,220 Hz."""

_LEVEL = 1500
"""The root mean square over frames to which the norm of a recording's long-window spectra is scaled."""
_INPUT_CENTRE = 1.5
"""Subtracted from the compressed spectra, to centre them."""
_HARMONICS = (-36, -15, 0, 21, 36, 48, 57, 72, 84, 93, 101, 108, 120, 129, 144)
"""Bins from an f0 to its harmonics, and to the places between them where a lower f0 would have its own."""
_CONFUSIONS = (-57, -36, -21, 21, 36, 57)
"""Bins from an f0 to those that are easily taken for it: a twelfth, an octave and a fifth, down and up."""

_PHRASE_DILATIONS = (1, 2, 4, 8, 16, 1, 2)
"""Of the second stage's blocks, in frames."""
_HISS_BINS = slice(216, 288)
"""From 1.7 kHz up, where consonants sound."""
_HISS_BAND_BINS = 6
_SHIFTS = (-6, -3, -2, -1, 0, 1, 2, 3, 6)
"""Bins by which a frame's salience is compared with the last one's, to show how the pitch moves."""
_SOUND_FEATURES = len(_HARMONICS) + (_HISS_BINS.stop - _HISS_BINS.start) // _HISS_BAND_BINS + len(_SHIFTS)
_ONSET_BIAS = -2.5
"""Added to the onset logits, because few frames have an onset."""

_BAND_BINS = 12
"""The bins in each band of the spectral flux."""
_CHROMA_REGISTERS = (slice(18, 90), slice(90, 198))
"""The bins of the bass (two octaves) and of the chords (the next three)."""
_CHANGE_FRAMES = (10, 25, 60)
"""The frames before and after an instant whose mean chromas are compared."""
_BEAT_WIDTH = 48
"""The beat network's channels."""
_BEAT_BIAS = -2.5
"""Added to the beat logits, because few frames have a beat."""


class SongLogits(NamedTuple):
    """The voice network's output. Frame `t` is the instant `t * 0.02` s.

    Attributes:
        salience: [B, T, R], the log probability of each of `PITCHES`, if someone sings.
        voiced: [B, T], the log odds that someone sings a pitch.
        band: [B, T], the log odds that the recording has an accompaniment.
    """

    salience: Tensor
    voiced: Tensor
    band: Tensor


def compressed(spectra: Tensor) -> Tensor:
    """The magnitudes [..., 2, 288, T] of a `PianoSpectrogram`, scaled to one level and then as log(1 + x) / 2."""
    long_windows = spectra[..., :1, :, :]
    level = torch.linalg.vector_norm(long_windows, dim=(-2, -1), keepdim=True) / spectra.shape[-1] ** 0.5
    gain = _LEVEL / level.clamp(min=1e-7)
    return (spectra * gain).log1p() / 2


class VoiceFinder(Saveable, kind="voice_finder"):
    """Two networks on `compressed` spectra [B, 2, 288, T]: `forward` finds the singer, and `pulse` the beats.

    The two channels are spectrograms with long and with short windows. A voice wavers, so it is blurred in the first
    and sharp in the second, where an instrument is sharp in both.

    Args:
        width: D, the channels for each pitch.
        context: the channels of a second stage, which follows the likeliest pitch through time. It corrects the
            voicing, and finds where notes start. With 0 there is none.

    Example:
        >>> model, spectra = VoiceFinder(8), compressed(torch.rand(1, 2, 288, 30))
        >>> model(spectra).salience.shape, model.pulse(spectra).shape
        (torch.Size([1, 30, 144]), torch.Size([1, 2, 30]))
    """

    def __init__(self, width: int = 32, context: int = 0) -> None:
        super().__init__()
        self.width = width
        self.context = context
        local = width // 2
        narrow = width // 4

        # The layers' names are keys of saved models. A `Convolution` spans `rows` bins and `taps` frames.
        # Local time-frequency features, and their projection from each pitch's harmonics.
        self.shapes = Convolution(4, local, rows=5)
        self.slants = Convolution(local, local, rows=3)
        self.gather = Convolution(len(_HARMONICS) * local, width, taps=1)
        # An embedding of the pitch, interpolated between 8 knots.
        self.register = nn.Parameter(torch.zeros(1, width, 8))
        # Residual blocks along pitch and time.
        self.tracks = nn.ModuleList(Convolution(width, width, rows=3, dilation=dilation) for dilation in (1, 2, 4, 1))
        # A bottleneck through which each pitch reads its `_CONFUSIONS`.
        self.tell = Convolution(width, narrow, taps=1)
        self.rivals = Convolution(len(_CONFUSIONS) * narrow, width, taps=1)
        # The logits of two attention heads over the pitches, and of the salience.
        self.read_heed = Convolution(width, 2, taps=1)
        self.read_salience = Convolution(width, 1, taps=1)
        # An LSTM over frames, its projection back to the pitches, and the logits of voicing and of a band.
        self.memory = nn.LSTM(3 * width, 2 * width, batch_first=True, bidirectional=True)
        self.recall = nn.Linear(4 * width, width)
        self.read_frame = nn.Linear(4 * width, 2)

        if context:
            # The second stage: an input layer, dilated residual blocks, and the logits of voicing and of an onset.
            self.singer = Convolution(5 * width + _SOUND_FEATURES, context, taps=1)
            self.phrases = nn.ModuleList(Convolution(context, context, dilation=each) for each in _PHRASE_DILATIONS)
            self.read_singer = Convolution(context, 2, taps=1)

        # The beat network: an input layer, dilated residual blocks, and the logits.
        features = 2 * _BINS // _BAND_BINS + len(_CHROMA_REGISTERS) * len(_CHANGE_FRAMES)
        self.onsets = Convolution(features, _BEAT_WIDTH)
        self.periods = nn.ModuleList(
            Convolution(_BEAT_WIDTH, _BEAT_WIDTH, taps=5, dilation=dilation) for dilation in (1, 2, 4, 8, 16, 32, 8, 1)
        )
        self.read_beats = Convolution(_BEAT_WIDTH, 2, taps=1)

    def forward(self, spectra: Tensor) -> SongLogits:
        """The salience [B, T, R], and the logits [B, T] of voicing and of a band."""
        return self.with_onsets(spectra)[0]

    def with_onsets(self, spectra: Tensor) -> tuple[SongLogits, Tensor | None]:
        """`forward`, and the log odds [B, T] that a sung note starts; None without a second stage."""
        # Both spectrograms and their differences in time, padded for the bins that two convolutions take off.
        image = pad(with_slopes(spectra - _INPUT_CENTRE), (0, 0, 3, 3))
        image = image.contiguous(memory_format=torch.channels_last)  # [B, 4, 294, T]
        local = relu(self.slants(relu(self.shapes(image))))  # [B, D / 2, 288, T]

        harmonic_bins = [_LOWEST_BIN + step for step in _HARMONICS]
        x = self.gather(side_by_side(local, harmonic_bins, _ROWS))  # [B, D, R, T] from here on
        x = x + interpolate(self.register, _ROWS, mode="linear")[..., None].to(x.dtype)
        x = x + self._residual(0, x)
        x = x + self._residual(1, x)
        x = x + self.rivals(side_by_side(relu(self.tell(x)), _CONFUSIONS, _ROWS))
        x = relu(x + self._residual(2, x))

        # Each frame is pooled over the pitches, by two attention heads and by the mean.
        by_frame = x.permute(0, 3, 2, 1)  # [B, T, R, D]
        attention = self.read_heed(x).permute(0, 3, 1, 2).softmax(-1)  # [B, T, 2, R]
        attended = attention.to(x.dtype) @ by_frame  # [B, T, 2, D]
        pooled = torch.cat([attended.flatten(2), 2 * by_frame.mean(2)], -1)
        context, _ = self.memory(pooled)  # [B, T, 4 D]

        # Every pitch gets its frame's context.
        x = x + self._residual(3, x + self.recall(context).mT[:, :, None])
        voiced, band = (2 * self.read_frame(context)).to(spectra.dtype).unbind(-1)
        x = relu(x)
        salience = self.read_salience(x)[:, 0].mT.to(spectra.dtype).log_softmax(-1)  # [B, T, R]
        if not self.context:
            return SongLogits(salience, voiced, band), None

        # The second stage reads the features and the sound at the pitch that the first has found.
        probability = salience.detach().exp()
        at_pitch = (probability.to(x.dtype)[:, :, None] @ x.permute(0, 3, 2, 1))[:, :, 0]  # [B, T, D]
        features = torch.cat([at_pitch, context, _sound_at_pitch(spectra, probability)], -1)
        y = self.singer(features.mT[:, :, None])  # [B, channels, 1, T]
        for layer in self.phrases:
            y = y + layer(gelu(y))
        correction, onset = self.read_singer(gelu(y))[:, :, 0].to(spectra.dtype).unbind(1)
        return SongLogits(salience, voiced + correction, band), onset + _ONSET_BIAS

    def _residual(self, block: int, x: Tensor) -> Tensor:
        """[B, D, R, T]: one of `tracks` after a ReLU, padded to keep the R rows."""
        x = pad(relu(x), (0, 0, 1, 1))
        return self.tracks[block](x)

    def pulse(self, spectra: Tensor) -> Tensor:
        """[B, 2, T]: the log odds of a beat and of a downbeat."""
        x = self.onsets(_beat_features(spectra)[:, :, None])  # [B, 48, 1, T]
        for layer in self.periods:
            x = x + layer(gelu(x))
        logits = self.read_beats(gelu(x))[:, :, 0]
        return logits.to(spectra.dtype) + _BEAT_BIAS


def _sound_at_pitch(spectra: Tensor, probability: Tensor) -> Tensor:
    """[B, T, _SOUND_FEATURES]: the levels of the harmonics and of the treble, and how the pitch moves.

    The pitch is uncertain, so the first and the last are means under its `probability` [B, T, R].
    """
    short = spectra[:, 1].mT - _INPUT_CENTRE  # [B, T, 288]
    padded = pad(short, (0, _LOWEST_BIN + _ROWS + max(_HARMONICS) - _BINS))
    harmonics = [(probability * padded.narrow(-1, _LOWEST_BIN + step, _ROWS)).sum(-1) for step in _HARMONICS]
    hiss = short[..., _HISS_BINS].unflatten(-1, (-1, _HISS_BAND_BINS)).mean(-1)

    before = pad(probability, (0, 0, 1, -1))
    moves = [2 * (probability * before.roll(shift, -1)).sum(-1) for shift in _SHIFTS]
    return torch.cat([torch.stack(harmonics, -1), hiss, torch.stack(moves, -1)], -1)


def _beat_features(spectra: Tensor) -> Tensor:
    """[B, 54, T]: the spectral flux and the level in 24 bands, and 6 measures of harmonic change."""
    long, short = spectra.unbind(1)  # each [B, 288, T]
    rises = short.diff(dim=-1, prepend=short[..., :1]).relu()
    flux = rises.unflatten(1, (-1, _BAND_BINS)).mean(2)
    level = short.unflatten(1, (-1, _BAND_BINS)).mean(2)
    features = [8 * flux, 2 * (level - level.mean(-1, keepdim=True))]  # The factors even out the scales.

    for register in _CHROMA_REGISTERS:
        chroma = long[:, register].exp().unflatten(1, (-1, _BINS_PER_OCTAVE)).sum(1)  # [B, 36, T]
        for frames in _CHANGE_FRAMES:
            # The squared distance, 2 - 2 cos, between the unit mean chromas before and after each frame.
            centred = chroma - chroma.mean(1, keepdim=True)
            means = avg_pool1d(pad(centred, (frames, frames - 1)), frames, 1)
            means = normalize(means, dim=1)  # [B, 36, T + frames]
            cosine = (means[..., frames:] * means[..., :-frames]).sum(1, keepdim=True)
            features.append(2 - 2 * cosine)
    return torch.cat(features, 1)
