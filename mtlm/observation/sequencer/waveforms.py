"""The waveform model: a recording is a sum of library sounds, each delayed, scaled and released, plus noise.

Magnitudes of overlapping sounds do not add, but waveforms do. So where a recording was made from the library's own
sounds, this model is exact. All signals pass through one whitening filter, which flattens the library's mean spectrum.

Shapes: B recordings of n samples, S library sounds, E placed sounds of `span` rows each, R release shapes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import avg_pool1d, pad

# The numbers of this module were set by hand, for audio at 22,050 Hz.
ROW = 128
"""Signals are cut into rows of this many samples, and an envelope is constant within a row."""
PHASES = 4
"""Positions count in this many steps a sample, because a recording made at another rate has fractional delays."""
HEAD = 48
"""The rows at the start of a sound that place it in time."""
REACH = 2048
"""How many samples a sound may move, either way, in one search."""
RELEASE = 64
"""The rows of the longest release."""
CELL = 256
"""The samples in one cell of `scan`."""
NOISE_CELLS = 12
"""The cells over which the noise at the start of a sound is averaged."""

_TAPS = 256
"""The length of the whitening filter."""
_WHITENING_FLOOR = 1e-3
"""The filter flattens the spectrum down to this share (-30 dB) of its peak power."""
_STOP_BINS = 8
"""The filter removes this many bins at the top of the sounds' band, and fades out over `_FADE_BINS` below them."""
_FADE_BINS = 12
_LINEAR_RELEASE_ROWS = (1.5, 5, 12)
"""The lengths of the linear releases."""
_SLOW_RELEASE_ROWS = 14
"""The time constant of the exponential release."""
_LOCATE_BAND_BINS = 16
"""In `locate`, each band of this many bins is multiplied by its power to the `_LOCATE_EXPONENT`."""
_LOCATE_EXPONENT = -0.35
_BROAD_BINS = 6
"""A broad noise spectrum is a geometric mean over this many bins either way."""
_PROBE = 2048
"""The samples at the start of each sound that `scan` correlates with the signal."""
_SCAN = 16384
"""The FFT size of `scan`."""
_SCAN_PAIRS = 128
"""The pairs of a block and a sound that are matched at a time, which bounds the memory."""


class Waveforms:
    """The filtered sounds, as one table from which any sound at any delay is a slice.

    Args:
        sounds: the samples [n] of each sound.
        band: the share of the frequencies that their files could hold: under 1 if they were resampled upwards.

    Attributes:
        rows: how many rows each sound covers, [S].
        longest: the most of them, and at least `HEAD`.
        releases: the shapes [R, RELEASE] with which a sound may end, from a cut to a slow decay.
    """

    def __init__(self, sounds: Sequence[Tensor], band: float = 1.0) -> None:
        like = sounds[0]
        rows = [-(-len(sound) // ROW) + 2 for sound in sounds]  # with a row of silence on either side
        self.rows = torch.tensor(rows, device=like.device)
        self.longest = max(HEAD, *rows)
        self._starts = ROW * (self.rows.cumsum(0) - self.rows + 1)  # [S]: each sound's first sample in the table

        # The table holds all sounds end to end, once for each of the `PHASES` fractional delays.
        joined = torch.cat([pad(x, (ROW, (n - 1) * ROW - len(x))) for x, n in zip(sounds, rows, strict=True)])
        joined = pad(joined, (0, self.longest * ROW))
        every_sound = torch.arange(len(sounds), device=like.device)
        self._kernels = _whitening_kernels(self._heads(joined, every_sound, HEAD), band)  # [PHASES, taps]
        self._table = _filtered(joined[None], self._kernels[:, None]).flatten()
        self._phase_stride = len(joined)

        # From the start of each sound: each frequency bin's share of its power, and its matched filter.
        heads = self._heads(self._table, every_sound, HEAD).flatten(1)  # [S, HEAD * ROW]
        power = _power(heads[:, : 2 * _PROBE], 2 * CELL).mean(1)  # [S, bins]
        self._bands = power / power.sum(1, keepdim=True).clamp(min=1e-30)
        probes = torch.nn.functional.normalize(heads[:, :_PROBE], dim=1)
        self._probes = rfft(probes, _SCAN).conj().resolve_conj()

        age = torch.arange(RELEASE).to(like) + 0.5
        linear_fades = [(1 - age / length).clamp(min=0) for length in _LINEAR_RELEASE_ROWS]
        slow_fade = torch.exp(-age / _SLOW_RELEASE_ROWS) * (1 - age / RELEASE)
        self.releases = torch.stack([*linear_fades, slow_fade])

    def flatten(self, samples: Tensor) -> Tensor:
        """Recordings [..., n] through the whitening filter that the sounds went through."""
        return _filtered(samples, self._kernels[0])

    def placed(self, sound: Tensor, position: Tensor, span: int) -> tuple[Tensor, Tensor]:
        """The sounds [E] at their positions [E]: the signal's rows [E, span] under them, and their samples there.

        The samples are [E, span, ROW]. Past a sound's own `rows` they are another sound's, which `envelope` mutes.
        """
        sample = position // PHASES
        phase = position % PHASES
        start = phase * self._phase_stride + self._starts[sound] - sample % ROW  # [E], in the table
        rows = (sample // ROW)[:, None] + torch.arange(span, device=sound.device)
        return rows, _slices(self._table, start, span * ROW).view(-1, span, ROW)

    def envelope(self, sound: Tensor, held: Tensor, release: Tensor, span: int) -> Tensor:
        """Envelopes [E, span] that are 1 for `held` [E] rows, and then follow `releases[release]`."""
        row = torch.arange(span, device=sound.device)
        since_release = row - held[:, None]  # [E, span]
        shapes = pad(self.releases, (1, 1))[release]  # [E, RELEASE + 2], 0 before and after the release
        fading = shapes.gather(1, (since_release + 1).clamp(0, RELEASE + 1))
        in_sound = row < self.rows[sound, None] - 1
        return (fading + (since_release < 0)) * in_sound

    def locate(self, signal: Tensor, sound: Tensor, position: Tensor, envelope: Tensor) -> Tensor:
        """The position [E] within `REACH` at which each sound's head, under `envelope`, matches `signal` [n] best."""
        size = HEAD * ROW + 2 * REACH
        start = position // PHASES - REACH
        sample = torch.arange(size, device=signal.device)
        taper = (sample.minimum(size - sample) / CELL).clamp(max=1)
        spectrum = rfft(_slices(signal, start, size).mul_(taper))  # [E, size / 2 + 1]

        # A periodic sound matches nearly as well a cycle away. Whitening in part lets weak partials tell cycles apart.
        spectrum = spectrum[:, :-1].unflatten(1, (-1, _LOCATE_BAND_BINS))  # [E, bands, bins]
        power = avg_pool1d(torch.view_as_real(spectrum).square().sum((2, 3)), 3, stride=1, padding=1)  # [E, bands]
        spectrum = (spectrum * (power[..., None] + 1e-12) ** _LOCATE_EXPONENT).flatten(1)

        # The cross-correlation, interpolated to `PHASES` steps a sample by a longer inverse transform.
        head = (self._heads(self._table, sound, HEAD) * envelope[:, :HEAD, None]).flatten(1)
        correlation = irfft(spectrum * rfft(head, size)[:, :-1].conj(), PHASES * size)
        return start * PHASES + correlation[:, : 2 * REACH * PHASES].argmax(1)

    def endings(self, products: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        """<signal, x> and |x|^2, each [E, R, span], for the sound x under each release and number of rows held.

        `products` and `energies` [E, span] are the same two quantities in each row, with no envelope.
        """
        product = _enveloped_sums(products, self.releases)
        energy = _enveloped_sums(energies, self.releases.square())
        return product, energy.clamp(min=1e-12)

    def noise(self, signal: Tensor, sound: Tensor, position: Tensor) -> Tensor:
        """The power [E] of `signal` [n] in each sound's own bands, just after its position."""
        excerpts = _slices(signal, position // PHASES - CELL, (NOISE_CELLS + 1) * CELL)
        power = _power(excerpts, 2 * CELL).mean(1)  # [E, bins]
        return (power * self._bands[sound]).sum(1)

    def noise_map(self, signal: Tensor, *, broad: bool = False) -> Tensor:
        """`noise` for every sound and cell of `signal` [B, n]: [B, S, n / CELL - NOISE_CELLS].

        With `broad`, partials are smoothed away, so that a note that is still in the signal does not mask itself.
        """
        power = _power(pad(signal, (CELL, 0)), 2 * CELL).mT  # [B, bins, cells]
        power = avg_pool1d(power, NOISE_CELLS, stride=1)[..., :-1]
        if broad:
            power = avg_pool1d((power.mT + 1e-20).log(), 2 * _BROAD_BINS + 1, 1, _BROAD_BINS, count_include_pad=False)
            power = power.exp().mT
        return self._bands @ power

    def scan(self, signal: Tensor) -> Tensor:
        """The top correlation [B, S, n / CELL] of each sound's start, at unit norm, in each cell of `signal` [B, n]."""
        step = _SCAN - _PROBE
        blocks = rfft(pad(signal, (0, _SCAN)).unfold(1, _SCAN, step))  # [B, blocks, bins], for overlap-save
        groups = blocks.flatten(0, 1)[:, None].split(max(1, _SCAN_PAIRS // len(self._probes)))
        peaks = [irfft(group * self._probes)[..., :step].unflatten(2, (-1, CELL)).amax(3) for group in groups]
        by_block = torch.cat(peaks).unflatten(0, (len(signal), -1))  # [B, blocks, S, step / CELL]
        by_cell = by_block.transpose(1, 2).flatten(2)
        return by_cell[..., : signal.shape[1] // CELL]

    def _heads(self, table: Tensor, sound: Tensor, span: int) -> Tensor:
        """The first rows [E, span, ROW] of the sounds [E] in `table`; 0 past a sound's end."""
        row = torch.arange(span, device=sound.device)
        in_sound = row < self.rows[sound, None] - 1
        return _slices(table, self._starts[sound], span * ROW).view(-1, span, ROW).mul_(in_sound[..., None])


def _enveloped_sums(rows: Tensor, shapes: Tensor) -> Tensor:
    """out[e, r, h] = sum(rows[e, :h]) + sum_k shapes[r, k] * rows[e, h + k], for `rows` [E, span]."""
    held = (rows.cumsum(1) - rows)[:, None]  # [E, 1, span]
    released = pad(rows, (0, RELEASE - 1)).unfold(1, rows.shape[1], 1).contiguous()  # [E, RELEASE, span]
    return held.baddbmm(shapes.expand(len(rows), -1, -1), released)


def _slices(signal: Tensor, starts: Tensor, size: int) -> Tensor:
    """Copies [E, size] of `signal` from each of `starts` [E] on. Plain indexing would copy sample by sample."""
    return signal.unfold(0, size, 1).index_select(0, starts)


def _power(signal: Tensor, window: int) -> Tensor:
    """Power spectra [..., frames, window / 2 + 1] half a window apart, in which white noise has its variance."""
    taper = torch.hann_window(window, dtype=signal.dtype, device=signal.device)
    spectra = rfft(signal.unfold(-1, window, window // 2) * (taper / taper.norm()))
    return spectra.real.square() + spectra.imag.square()


def _whitening_kernels(heads: Tensor, band: float) -> Tensor:
    """Filters [PHASES, taps] that flatten the mean spectrum of `heads` [S, HEAD, ROW], each with a fractional delay."""
    power = _power(pad(heads.flatten(1), (_TAPS // 2, 0)), _TAPS).mean(1)  # [S, bins]
    power = (power / power.sum(1, keepdim=True).clamp(min=1e-30)).mean(0)  # [bins]
    bins = torch.arange(len(power)).to(power)

    # Resamplers and codecs disagree about the top of the band, so it is removed. Above the band lies only the click
    # of a resampled sound's cut edge. That is alike in all sounds, and whitening would make it a large part of each.
    low_pass = ((bins[-1] - _STOP_BINS - bins / band) / _FADE_BINS).clamp(0, 1)
    gain = (power / power.max() + _WHITENING_FLOOR).rsqrt() * low_pass
    delay = _TAPS // 2 + torch.arange(PHASES).to(power)[:, None] / PHASES  # [PHASES, 1], in samples
    taper = torch.hann_window(_TAPS).to(power)
    kernels = irfft(gain * torch.exp(-2j * math.pi * bins * delay / _TAPS)) * taper

    # Recorders disagree about a constant offset, so each kernel sums to 0.
    return kernels - kernels.sum(1, keepdim=True) * taper / taper.sum()


def _filtered(signal: Tensor, kernel: Tensor, size: int = 8192) -> Tensor:
    """Overlap-save convolution of `signal` [..., n] with a centred kernel [taps], or with several [K, 1, taps]."""
    step = size - _TAPS
    blocks = pad(signal, (_TAPS // 2, size)).unfold(-1, size, step)  # [..., blocks, size]
    response = rfft(kernel, size)
    # A few blocks at a time, which bounds the memory.
    filtered = [irfft(rfft(group) * response)[..., _TAPS:].flatten(-2) for group in blocks.split(64, -2)]
    return torch.cat(filtered, -1)[..., : signal.shape[-1]]
