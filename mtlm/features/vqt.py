"""The variable-Q transform: a spectrogram on a log-frequency axis, whose windows stay short in the bass."""

import math
from fractions import Fraction

import torch
from torch import Tensor, nn

from mtlm.errors import InputError

__all__ = ["VariableQ"]

_BLOCK_S = 16
"""The least length of a block. Working memory follows the block, not the recording."""

_REACH = 4
"""How far each filter is followed to either side, in bandwidths. Beyond it a Hann window lies 48 dB down."""


class VariableQ(nn.Module):
    """Magnitudes of a bank of Hann-windowed filters, those of `librosa.vqt`.

    Bin `b` lies at the MIDI pitch `lowest_pitch + 12 * b / bins_per_octave`, and frame `t` is centred on the instant
    `t * hop_s`. A sinusoid of amplitude `a` reads `a` in its bin at any sample rate, so nothing needs resampling; bins
    above the Nyquist frequency read zero.

    Each filter multiplies its own narrow band of one long FFT. Folding that band at the frame rate and inverting it
    gives the filter's output at the frames alone.

    Args:
        bins_per_octave: the resolution of the axis.
        bins: how many bins; by default eight octaves and two semitones, which from A0 reach 7.9 kHz.
        lowest_pitch: the MIDI pitch of bin 0. A fraction retunes the whole axis.
        hop_s: the time between frames, a whole number of milliseconds.
        gamma_hz: added to every bandwidth; 0 gives a constant-Q transform. By default the bandwidths are
            proportional to the ear's (ERB).
        filter_scale: multiplies every window's length.

    Attributes:
        frequency_hz: [bins], each bin's centre.
        window_s: [bins], each window's whole length.
    """

    frequency_hz: Tensor
    window_s: Tensor
    _pair_bin: Tensor
    _pair_band: Tensor
    _response: Tensor

    def __init__(
        self,
        bins_per_octave: int = 36,
        bins: int | None = None,
        lowest_pitch: float = 21.0,
        hop_s: float = 0.01,
        gamma_hz: float | None = None,
        filter_scale: float = 1.0,
    ) -> None:
        super().__init__()
        bins = bins_per_octave * 98 // 12 + 1 if bins is None else bins
        if min(bins_per_octave, bins, filter_scale) <= 0 or (gamma_hz or 0) < 0:
            raise InputError("bins_per_octave, bins and filter_scale must be positive, and gamma_hz not negative")
        hop = Fraction(round(hop_s * 1000), 1000)
        if hop <= 0 or not math.isclose(hop, hop_s):
            raise InputError(f"hop_s must be a whole number of milliseconds, not {hop_s} s")
        self.bins_per_octave, self.bins, self.lowest_pitch, self.hop_s = bins_per_octave, bins, lowest_pitch, hop_s

        octaves = (lowest_pitch - 69) / 12 + torch.arange(bins, dtype=torch.float64, device="cpu") / bins_per_octave
        frequency = 440 * 2**octaves
        relative_width = math.tanh(math.log(2) / bins_per_octave)
        gamma_hz = relative_width * 24.7 / 0.108 if gamma_hz is None else gamma_hz
        window = filter_scale / (relative_width * frequency + gamma_hz)

        # Whole seconds that are also whole hops hold a whole number of samples and of frames at every sample rate.
        unit_s = hop.numerator
        self._margin_s = unit_s * math.ceil(float(window[0]) / 2 / unit_s)
        self._block_s = unit_s * math.ceil(max(_BLOCK_S, 4 * self._margin_s) / unit_s)
        self._margin_frames, self._block_frames = int(self._margin_s / hop), int(self._block_s / hop)

        # The spectrum is cut into bands one frame rate wide; a pair is a filter and one band that it reaches.
        first, last = (((frequency + side * _REACH / window) * hop_s).floor() for side in (-1, 1))
        self._bands = int(last.max()) + 1
        band = torch.arange(self._bands, device="cpu")
        pair_bin, pair_band = ((band >= first[:, None]) & (band <= last[:, None])).nonzero().T
        within_hz = torch.arange(self._block_frames, dtype=torch.float32, device="cpu") / self._block_s
        offset = ((pair_band / hop_s - frequency[pair_bin]).float()[:, None] + within_hz) * window.float()[
            pair_bin, None
        ]
        response = torch.where((offset.abs() - 1).abs() < 1e-3, 0.5, offset.sinc() / (1 - offset.square()))

        tables = {"frequency_hz": frequency, "window_s": window, "_response": 2 * response}
        for name, table in tables.items():
            self.register_buffer(name, table.to(torch.get_default_device(), torch.get_default_dtype()), False)
        for name, index in {"_pair_bin": pair_bin, "_pair_band": pair_band}.items():
            self.register_buffer(name, index.to(torch.get_default_device()), False)

    def forward(self, samples: Tensor, sample_rate: int) -> Tensor:
        """Magnitudes [..., bins, 1 + floor(duration / hop_s)] of `samples` [..., N], taken as silent on both sides."""
        length = samples.shape[-1]
        frames = 1 + length * self._block_frames // (self._block_s * sample_rate)
        kept = self._block_frames - 2 * self._margin_frames
        block, margin = self._block_s * sample_rate, self._margin_s * sample_rate
        result = samples.new_empty(*samples.shape[:-1], self.bins, frames)
        for index, frame in enumerate(range(0, frames, kept)):
            start = index * (block - 2 * margin) - margin
            piece = nn.functional.pad(samples[..., max(start, 0) : start + block], (max(-start, 0), 0))
            output = self._filter(torch.fft.rfft(piece, block, norm="forward"))
            count = min(kept, frames - frame)
            result[..., frame : frame + count] = output.narrow(-1, self._margin_frames, count).abs()
        return result * (self.frequency_hz < sample_rate / 2)[:, None]

    def _filter(self, spectrum: Tensor) -> Tensor:
        """The filters' complex outputs [..., bins, block frames] from one block's spectrum."""
        spectrum = nn.functional.pad(spectrum, (0, self._bands * self._block_frames - spectrum.shape[-1]))
        parts = []
        for part in (spectrum.real, spectrum.imag):
            bands = part.contiguous().unflatten(-1, (self._bands, self._block_frames))
            weighted = bands.index_select(-2, self._pair_band) * self._response.to(part.dtype)
            folded = part.new_zeros(*part.shape[:-1], self.bins, self._block_frames)
            parts.append(folded.index_add_(-2, self._pair_bin, weighted))
        return torch.fft.ifft(torch.complex(*parts), norm="forward")
