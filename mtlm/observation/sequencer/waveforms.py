"""The waveform model: a recording is a sum of library sounds, each delayed, scaled and released, plus noise.

Magnitudes of overlapping sounds do not add, but waveforms do. So where a recording was made from the library's own
sounds, this model is exact. All signals pass through one filter that flattens the library's mean spectrum.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import avg_pool1d, pad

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

_TAPS = 256
_PROBE = 2048
_SCAN = 16384
_SCAN_PAIRS = 128
"""The pairs of a block and a sound that are matched at a time, which bounds the memory."""


class Waveforms:
    """The filtered sounds, as one table from which any sound at any delay is a slice.

    Args:
        sounds: the samples [n] of each sound.

    Attributes:
        rows: how many rows each sound covers, [S].
        longest: the most of them, and at least `HEAD`.
        releases: the shapes [R, RELEASE] with which a sound may end, from a cut to a slow decay.
    """

    def __init__(self, sounds: Sequence[Tensor]) -> None:
        like = sounds[0]
        rows = [-(-len(sound) // ROW) + 2 for sound in sounds]
        self.rows, self.longest = torch.tensor(rows, device=like.device), max(HEAD, *rows)
        self._starts = ROW * (self.rows.cumsum(0) - self.rows + 1)
        joined = torch.cat([pad(x, (ROW, (n - 1) * ROW - len(x))) for x, n in zip(sounds, rows, strict=True)])
        joined = pad(joined, (0, self.longest * ROW))
        every = torch.arange(len(sounds), device=like.device)
        self._kernels = _flattening(self._heads(joined, every, HEAD))
        self._table = _filtered(joined[None], self._kernels[:, None]).flatten()
        self._phase_stride = len(joined)

        heads = self._heads(self._table, every, HEAD).flatten(1)
        bands = _power(heads[:, : 2 * _PROBE], 512).mean(1)
        self._bands = bands / bands.sum(1, keepdim=True).clamp(min=1e-30)
        self._probes = rfft(torch.nn.functional.normalize(heads[:, :_PROBE], dim=1), _SCAN).conj().resolve_conj()
        age = torch.arange(RELEASE).to(like) + 0.5
        fades = [(1 - age / length).clamp(min=0) for length in (1.5, 5, 12)]
        self.releases = torch.stack([*fades, torch.exp(-age / 14) * (1 - age / RELEASE)])

    def flatten(self, samples: Tensor) -> Tensor:
        """Recordings [..., n] through the filter that the sounds went through."""
        return _filtered(samples, self._kernels[0])

    def placed(self, sound: Tensor, position: Tensor, span: int) -> tuple[Tensor, Tensor]:
        """The sounds [E] at their positions [E]: the signal's rows [E, span] under them, and their samples there.

        The samples are [E, span, ROW]. Past a sound's own `rows` they are another sound's, which `envelope` mutes.
        """
        sample = position // PHASES
        start = position % PHASES * self._phase_stride + self._starts[sound] - sample % ROW
        rows = (sample // ROW)[:, None] + torch.arange(span, device=sound.device)
        return rows, _slices(self._table, start, span * ROW).view(-1, span, ROW)

    def envelope(self, sound: Tensor, held: Tensor, release: Tensor, span: int) -> Tensor:
        """Envelopes [E, span] that are 1 for `held` [E] rows, and then follow `releases[release]`."""
        row = torch.arange(span, device=sound.device)
        since = row - held[:, None]
        fading = pad(self.releases, (1, 1))[release].gather(1, (since + 1).clamp(0, RELEASE + 1))
        return (fading + (since < 0)) * (row < self.rows[sound, None] - 1)

    def locate(self, signal: Tensor, sound: Tensor, position: Tensor, envelope: Tensor) -> Tensor:
        """The position [E] within `REACH` at which each sound's head, under `envelope`, matches `signal` best."""
        size = HEAD * ROW + 2 * REACH
        start = position // PHASES - REACH
        edge = torch.arange(size, device=signal.device)
        heard = rfft(_slices(signal, start, size).mul_((edge.minimum(size - edge) / CELL).clamp(max=1)))
        # A periodic sound matches nearly as well a cycle away. Giving weak partials more say tells cycles apart.
        heard = heard[:, :-1].unflatten(1, (-1, 16))
        power = avg_pool1d(torch.view_as_real(heard).square().sum((2, 3)), 3, 1, 1)
        heard = (heard * (power[..., None] + 1e-12) ** -0.35).flatten(1)
        head = (self._heads(self._table, sound, HEAD) * envelope[:, :HEAD, None]).flatten(1)
        match = irfft(heard * rfft(head, size)[:, :-1].conj(), PHASES * size)[:, : 2 * REACH * PHASES]
        return start * PHASES + match.argmax(1)

    def endings(self, products: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
        """From a sound's product with the signal and its energy in each row [E, span], their totals [E, R, span] under
        each release, for each number of rows held."""
        product, energy = (
            (rows.cumsum(1) - rows)[:, None].baddbmm(
                shapes.expand(len(rows), -1, -1), pad(rows, (0, RELEASE - 1)).unfold(1, rows.shape[1], 1).contiguous()
            )
            for rows, shapes in ((products, self.releases), (energies, self.releases.square()))
        )
        return product, energy.clamp(min=1e-12)

    def noise(self, signal: Tensor, sound: Tensor, position: Tensor) -> Tensor:
        """The power [E] of `signal` in each sound's own bands, just after its position."""
        excerpts = _slices(signal, position // PHASES - CELL, 13 * CELL)
        return (_power(excerpts, 2 * CELL).mean(1) * self._bands[sound]).sum(1)

    def noise_map(self, signal: Tensor, *, broad: bool = False) -> Tensor:
        """`noise` for every sound and each cell of `signal` [B, n] but the last 12: [B, S, n / CELL - 12].

        With `broad`, partials are smoothed away, so that a note that is still in the signal does not hide itself.
        """
        power = avg_pool1d(_power(pad(signal, (CELL, 0)), 2 * CELL).mT, 12, 1)[..., :-1]
        if broad:
            power = avg_pool1d((power.mT + 1e-20).log(), 13, 1, 6, count_include_pad=False).exp().mT
        return self._bands @ power

    def scan(self, signal: Tensor) -> Tensor:
        """The best match [B, S, n / CELL] of each sound's start, at unit norm, within each cell of `signal` [B, n]."""
        step = _SCAN - _PROBE
        blocks = rfft(pad(signal, (0, _SCAN)).unfold(1, _SCAN, step)).flatten(0, 1)[:, None]
        matches = [
            irfft(some * self._probes)[..., :step].unflatten(2, (-1, CELL)).amax(3)
            for some in blocks.split(max(1, _SCAN_PAIRS // len(self._probes)))
        ]
        by_cell = torch.cat(matches).unflatten(0, (len(signal), -1)).transpose(1, 2).flatten(2)
        return by_cell[..., : signal.shape[1] // CELL]

    def _heads(self, table: Tensor, sound: Tensor, span: int) -> Tensor:
        row = torch.arange(span, device=sound.device)
        own = row < self.rows[sound, None] - 1
        return _slices(table, self._starts[sound], span * ROW).view(-1, span, ROW).mul_(own[..., None])


def _slices(signal: Tensor, starts: Tensor, size: int) -> Tensor:
    """Copies [E, size] of `signal` from each of `starts` [E] on. Plain indexing would copy sample by sample."""
    return signal.unfold(0, size, 1).index_select(0, starts)


def _power(signal: Tensor, window: int) -> Tensor:
    """Power spectra [..., frames, window / 2 + 1] half a window apart, in which white noise has its variance."""
    taper = torch.hann_window(window, dtype=signal.dtype, device=signal.device)
    spectra = rfft(signal.unfold(-1, window, window // 2) * (taper / taper.norm()))
    return spectra.real.square() + spectra.imag.square()


def _flattening(heads: Tensor) -> Tensor:
    """Kernels [PHASES, taps] that flatten the mean spectrum of the heads over 30 dB, each with a fractional delay."""
    power = _power(pad(heads.flatten(1), (_TAPS // 2, 0)), _TAPS).mean(1)
    power = (power / power.sum(1, keepdim=True).clamp(min=1e-30)).mean(0)
    bins = torch.arange(len(power)).to(power)
    # Resamplers and codecs disagree about the top of the band, and recorders about a constant offset.
    gain = (power / power.max() + 1e-3).rsqrt() * ((bins[-1] - 8 - bins) / 12).clamp(0, 1)
    delay = _TAPS // 2 + torch.arange(PHASES).to(power)[:, None] / PHASES
    taper = torch.hann_window(_TAPS).to(power)
    kernels = irfft(gain * torch.exp(-2j * math.pi * bins * delay / _TAPS)) * taper
    return kernels - kernels.sum(1, keepdim=True) * taper / taper.sum()


def _filtered(signal: Tensor, kernel: Tensor, size: int = 8192) -> Tensor:
    """Overlap-save convolution with a kernel that is centred on its middle tap, or with several [K, 1, taps]."""
    step = size - _TAPS
    blocks = pad(signal, (_TAPS // 2, size)).unfold(-1, size, step)
    response = rfft(kernel, size)
    filtered = [irfft(rfft(some) * response)[..., _TAPS:].flatten(-2) for some in blocks.split(64, -2)]
    return torch.cat(filtered, -1)[..., : signal.shape[-1]]
