"""The variable-Q transform: a spectrogram on a log-frequency axis, whose windows stay short in the bass.

Shapes: N samples, P pairs of a filter and a band of the spectrum that it reaches.
"""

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

    Example:
        >>> tone = 0.5 * torch.sin(2 * torch.pi * 440 * torch.arange(8000) / 8000)
        >>> loudest = VariableQ(12, bins=60)(tone, 8000)[:, 50].max(0)
        >>> round(float(loudest.values), 2), 21 + int(loudest.indices)
        (0.5, 69)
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
        self.bins_per_octave = bins_per_octave
        self.bins = bins
        self.lowest_pitch = lowest_pitch
        self.hop_s = hop_s

        # bandwidth = relative width * frequency + gamma, and the ERB is 0.108 * frequency + 24.7 Hz.
        self._relative_width = math.tanh(math.log(2) / bins_per_octave)
        self._gamma_hz = self._relative_width * 24.7 / 0.108 if gamma_hz is None else gamma_hz
        self._filter_scale = filter_scale
        frequency, window = self._filters(torch.tensor([lowest_pitch], dtype=torch.float64, device="cpu"))

        # Whole seconds that are also whole hops hold a whole number of samples and of frames at every sample rate.
        unit_s = hop.numerator
        self._margin_s = unit_s * math.ceil(float(window[0]) / 2 / unit_s)
        self._block_s = unit_s * math.ceil(max(_BLOCK_S, 4 * self._margin_s) / unit_s)
        self._margin_frames = int(self._margin_s / hop)
        self._block_frames = int(self._block_s / hop)

        pair_bin, pair_band, response = self._bank(frequency, window)
        self._bands = int(pair_band.max()) + 1
        device = torch.get_default_device()
        for name, table in {"frequency_hz": frequency, "window_s": window, "_response": response}.items():
            self.register_buffer(name, table.to(device, torch.get_default_dtype()), persistent=False)
        for name, index in {"_pair_bin": pair_bin, "_pair_band": pair_band}.items():
            self.register_buffer(name, index.to(device), persistent=False)

    def forward(self, samples: Tensor, sample_rate: int, cents: Tensor | None = None) -> Tensor:
        """Magnitudes [..., bins, 1 + floor(duration / hop_s)] of `samples` [..., N], taken as silent on both sides.

        `cents` [...] raises the axis of each recording, as a `lowest_pitch` that much higher would.
        """
        if cents is None:
            frequency = self.frequency_hz
            pair_bin, pair_band, response = self._pair_bin, self._pair_band, self._response
            bands = self._bands
        else:
            frequency, window = self._filters(self.lowest_pitch + cents.double()[..., None] / 100)
            pair_bin, pair_band, response = self._bank(frequency, window)
            bands = int(pair_band.max()) + 1

        # Overlap-save: the margins of each block wrap around, and are dropped.
        block = self._block_s * sample_rate
        margin = self._margin_s * sample_rate
        frames = 1 + samples.shape[-1] * self._block_frames // block
        kept = self._block_frames - 2 * self._margin_frames
        result = samples.new_empty(*samples.shape[:-1], self.bins, frames)
        for index, frame in enumerate(range(0, frames, kept)):
            start = index * (block - 2 * margin) - margin
            piece = nn.functional.pad(samples[..., max(start, 0) : start + block], (max(-start, 0), 0))
            output = self._filter(torch.fft.rfft(piece, block, norm="forward"), bands, pair_bin, pair_band, response)
            count = min(kept, frames - frame)
            result[..., frame : frame + count] = output.narrow(-1, self._margin_frames, count).abs()
        return result * (frequency < sample_rate / 2)[..., None]

    def _filters(self, lowest_pitch: Tensor) -> tuple[Tensor, Tensor]:
        """The centres and the windows' lengths [..., bins] of the axes that start at `lowest_pitch` [..., 1]."""
        steps = torch.arange(self.bins, dtype=lowest_pitch.dtype, device=lowest_pitch.device)
        frequency = 440 * 2 ** ((lowest_pitch - 69) / 12 + steps / self.bins_per_octave)
        return frequency, self._filter_scale / (self._relative_width * frequency + self._gamma_hz)

    def _bank(self, frequency: Tensor, window: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bin [P], the band [P] and the response [..., P, block frames] of each pair.

        The spectrum is cut into bands one frame rate wide; a pair is a filter and one band that it reaches.
        """
        reach_hz = _REACH / window
        first = ((frequency - reach_hz) * self.hop_s).floor()[..., None]
        last = ((frequency + reach_hz) * self.hop_s).floor()[..., None]
        band = torch.arange(int(last.max()) + 1, device=frequency.device)
        reached = (band >= first) & (band <= last)  # [..., bins, bands]
        reached_by_any = reached.reshape(-1, *reached.shape[-2:]).any(0)
        pair_bin, pair_band = reached_by_any.nonzero().T

        # At x = (frequency - centre) * window length, a Hann window responds with sinc(x) / (1 - x^2); 1/2 at |x| = 1.
        within_hz = torch.arange(self._block_frames, dtype=torch.float32, device=band.device) / self._block_s
        offset = (pair_band / self.hop_s - frequency[..., pair_bin]).float()[..., None] + within_hz
        offset *= window.float()[..., pair_bin, None]
        response = torch.where((offset.abs() - 1).abs() < 1e-3, 0.5, offset.sinc() / (1 - offset.square()))

        # A pair that only another tuning reaches must not count, or a recording would depend on its neighbours.
        return pair_bin, pair_band, response.mul_(2 * reached[..., pair_bin, pair_band, None])

    def _filter(self, spectrum: Tensor, bands: int, pair_bin: Tensor, pair_band: Tensor, response: Tensor) -> Tensor:
        """The filters' complex outputs [..., bins, block frames] from one block's spectrum."""
        spectrum = nn.functional.pad(spectrum, (0, bands * self._block_frames - spectrum.shape[-1]))
        parts = []
        for part in (spectrum.real, spectrum.imag):
            weighted = part.contiguous().unflatten(-1, (bands, -1)).index_select(-2, pair_band)
            folded = part.new_zeros(*part.shape[:-1], self.bins, self._block_frames)
            parts.append(folded.index_add_(-2, pair_bin, weighted.mul_(response.to(part.dtype))))
        return torch.fft.ifft(torch.complex(*parts), norm="forward")
