"""The f0 of one voice: probabilistic YIN (Mauch and Dixon, 2014), decoded over each frame's own candidates."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from mtlm.features.audio import at_rate, loud_level, map_frames
from mtlm.inference import TimeVarying, viterbi
from mtlm.inference.ragged import inside
from mtlm.music import Audio, Contour

__all__ = ["ContourBatch", "track_f0", "track_f0_batch"]

RATE = 16000
HOP = 160
"""Frame `t` is centred on sample `t * HOP` at `RATE`: every 10 ms."""

_WINDOW, _FFT = 720, 1024
_SHORTEST_LAG, _LONGEST_LAG = 7, 292  # 2.3 kHz down to 55 Hz
_RIPPLES = ((slice(0, 20), 1), (slice(20, 70), 3), (slice(70, None), 7))  # lags, and how far a trough is the deepest
_CANDIDATES = 5
_CHOICE_SHAPE, _VOICING_SHAPE = 18.0, 6.0  # Beta(2, shape) thresholds: strict between troughs, lenient for voicing
_RUNNER_UP = 0.1
_COST_PER_SEMITONE, _LEAP_COST, _VOICING_COST = 0.7, 9.0, 4.0  # nats
_QUIET_DB = -42.0  # below the clip's loud frames; voicing fades out around here
_MAINS_LAGS = (267, 320)  # the periods of 60 and of 50 Hz
_HUM_DB, _FLOOR_DB = -15.0, 4.0  # hum lies this far below the loud frames, and this near to the quietest
_PURE = 0.95
_WHISTLE_HZ, _WHISTLE_SHARE = 2000, 0.7  # a higher tone's period is too few samples; one peak holds this much of it


@dataclass(frozen=True, eq=False)
class ContourBatch:
    """The contours of B recordings, with a frame every 10 ms from time 0. Past a recording's end all is 0.

    Attributes:
        hz: [B, T], 0 where unvoiced.
        confidence: [B, T], the periodicity from 0 to 1.
        amplitude: [B, T], the RMS.
        lengths: [B], the frames of each recording.
    """

    hz: Tensor
    confidence: Tensor
    amplitude: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, contour: Contour) -> "ContourBatch":
        """A batch of one contour, which must have a frame every 10 ms. What it does not know counts as 1."""
        hz = contour.hz[None]
        sure, loud = (
            torch.ones_like(hz) if each is None else each[None] for each in (contour.confidence, contour.amplitude)
        )
        return cls(hz, sure, loud, torch.tensor([hz.shape[1]], device=hz.device))

    @property
    def voiced(self) -> Tensor:
        """[B, T]: whether each frame has a pitch."""
        return self.hz > 0

    @property
    def pitch(self) -> Tensor:
        """[B, T]: fractional MIDI numbers, NaN where unvoiced."""
        return (69 + 12 * (self.hz.where(self.voiced, 440) / 440).log2()).where(self.voiced, torch.nan)

    def unbind(self) -> list[Contour]:
        """Each recording's own contour."""
        time_s = torch.arange(self.hz.shape[1], dtype=torch.float64, device=self.hz.device) * (HOP / RATE)
        rows = zip(self.hz, self.confidence, self.amplitude, self.lengths.tolist(), strict=True)
        return [Contour(time_s[:end], hz[:end], sure[:end], loud[:end]) for hz, sure, loud, end in rows]


def track_f0(audio: Audio) -> Contour:
    """The f0, its confidence and the RMS amplitude, every 10 ms from time 0.

    It finds 55 Hz to 2.3 kHz, and a whistle up to 7 kHz.
    The f0 does not depend on the recording's gain. Silence, noise and mains hum give unvoiced frames.

    Example:
        >>> tone = Audio(torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 8000), 8000)
        >>> round(float(track_f0(tone).hz[50]))
        220
    """
    return track_f0_batch([audio]).unbind()[0]


def track_f0_batch(recordings: Sequence[Audio]) -> ContourBatch:
    """`track_f0` for B recordings of any lengths and sample rates, on one device. None affects another's contour.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 8000)
        >>> contours = track_f0_batch([Audio(tone, 8000), Audio(tone, 16000)])
        >>> contours.lengths.tolist(), contours.hz[:, 25].round().tolist()
        ([101, 51], [220.0, 440.0])
    """
    (hz, mass, periodicity, amplitude, mains), lengths = map_frames(_analyse, at_rate(recordings, RATE), _WINDOW, HOP)
    real = inside(lengths, hz.shape[1])
    hz = hz.where(real[..., None], 1)

    level = 20 * amplitude.clamp_min(1e-9).log10()
    level = level - loud_level(level, lengths).clamp_min(-120)
    floor = level.where(mains, torch.nan).nanquantile(0.2, 1, keepdim=True)
    hums = mains & (level < _HUM_DB) & (level < floor + _FLOOR_DB)
    mass = mass * (torch.sigmoid((level - _QUIET_DB) / 2) * ~hums)[..., None]
    state = _decode(hz, mass, lengths)
    voiced, chosen = real & (state < _CANDIDATES), state.clamp(0, _CANDIDATES - 1)[..., None]
    hz, periodicity = (each.gather(-1, chosen)[..., 0] for each in (hz, periodicity))
    voiced &= ~_remnants(voiced, level, periodicity)
    return ContourBatch(hz.where(voiced, 0), periodicity.where(voiced, 0), amplitude, lengths)


def _remnants(voiced: Tensor, level: Tensor, periodicity: Tensor) -> Tensor:
    """[B, T]: the scraps in which a tone sinks into the noise: quiet, impure, and no louder than what went before."""
    before = -max_pool1d(-pad(level, (10, 0), value=-torch.inf), 10, 1)[:, :-1]
    alive = voiced & ((level > _HUM_DB) | (periodicity > _PURE) | (level > before + _FLOOR_DB))
    run = (voiced & ~pad(voiced, (1, -1))).cumsum(1)
    return pad(torch.zeros_like(run), (0, 1)).scatter_add(1, run, alive.long()).gather(1, run) == 0


def _analyse(frames: Tensor) -> tuple[Tensor, ...]:
    """The candidates' frequencies, probabilities and periodicities [T, C]; the amplitudes, and if it may be hum."""
    window = torch.hann_window(_WINDOW, dtype=frames.dtype, device=frames.device)
    frames = frames - (frames * (window / window.sum())).sum(1, keepdim=True)
    amplitude = torch.linalg.vector_norm(frames * window, dim=1) / torch.linalg.vector_norm(window)
    difference, power = _difference(frames / amplitude.clamp_min(1e-9)[:, None], window)

    before, here, after = (difference[:, _SHORTEST_LAG + k : _LONGEST_LAG + k] for k in (-1, 0, 1))
    # Hiss ripples the wide trough of a low tone. The first ripple would win, and make the pitch sharp.
    bottom = torch.cat([-max_pool1d(-here, 2 * reach + 1, 1, reach)[:, part] for part, reach in _RIPPLES], 1)
    trough = (here < before) & (here <= bottom) & (here <= after)
    shift = torch.where(trough, 0.5 * (before - after) / (before - 2 * here + after).clamp_min(1e-9), 0)
    depth = torch.where(trough, here - 0.25 * (before - after) * shift, 1).clamp(0, 1)

    # YIN takes the first trough under its threshold, so a trough wins for the thresholds between its own depth and
    # that of the deepest one before it. The rest keep a little, so that continuity can overrule an octave error.
    passes = _threshold_exceeds(depth, _CHOICE_SHAPE)
    best_before = pad(passes.cummax(1).values[:, :-1], (1, 0))
    lags = torch.arange(_SHORTEST_LAG, _LONGEST_LAG, dtype=frames.dtype, device=frames.device)
    mass = (passes - best_before).clamp_min(0) + _RUNNER_UP * passes * (1 - lags / (2 * _LONGEST_LAG))
    voicing = _threshold_exceeds(depth.amin(1, keepdim=True), _VOICING_SHAPE)
    mass = mass * voicing / mass.amax(1, keepdim=True).clamp_min(1e-30)
    mass, index = mass.topk(_CANDIDATES)
    hz, mains = (
        RATE / (lags + shift).gather(1, index),
        difference[:, _MAINS_LAGS].amin(1) < depth.amin(1).clamp_max(0.4) + 0.1,
    )
    return _whistled(hz, power), mass, 1 - depth.gather(1, index), amplitude, mains


def _whistled(hz: Tensor, power: Tensor) -> Tensor:
    """The candidates `hz` [T, C], or in a frame whose `power` [T, bins] is one high peak, the centre of that."""
    bins = (power.argmax(1, keepdim=True) + torch.arange(-5, 6, device=hz.device)).clamp(0, power.shape[1] - 1)
    near = power.gather(1, bins)
    mass = near.sum(1, keepdim=True)
    peak_hz = (near * bins).sum(1, keepdim=True) / mass.clamp_min(1e-30) * (RATE / _FFT)
    return peak_hz.where((peak_hz > _WHISTLE_HZ) & (mass > _WHISTLE_SHARE * power.sum(1, keepdim=True)), hz)


def _threshold_exceeds(depth: Tensor, shape: float) -> Tensor:
    """The probability that a Beta(2, shape) threshold lies above `depth`."""
    return (1 - depth).pow(shape) * (1 + shape * depth)


def _difference(frames: Tensor, window: Tensor) -> tuple[Tensor, Tensor]:
    """YIN's cumulative-mean-normalised difference [T, lags], and the power spectrum.

    Each pair of samples is weighted by the window at both, so that every lag describes the frame's centre.
    """
    spectrum = torch.fft.rfft(frames * window, _FFT)
    power, count = spectrum.real.square() + spectrum.imag.square(), max(_MAINS_LAGS) + 1
    correlation = torch.fft.irfft(power)[:, :count]
    cross = torch.fft.rfft(frames.square() * window, _FFT) * torch.fft.rfft(window, _FFT).conj()
    energy = torch.fft.irfft(cross.real)[:, :count]
    difference = (1 - correlation / energy.clamp_min(1e-9)).clamp_min(0)
    lags = torch.arange(count, dtype=frames.dtype, device=frames.device)
    return difference * lags / difference.cumsum(1).clamp_min(1e-9), power


def _decode(hz: Tensor, mass: Tensor, lengths: Tensor) -> Tensor:
    """The most probable candidate of each frame [B, T]; the index after the last candidate means unvoiced."""
    unvoiced = 0.3 * (1 - mass[..., :1]).clamp_min(0.01)
    pitch = 12 * hz.log2()
    log_emit = torch.cat([mass * _register_weights(pitch, mass), unvoiced], -1).clamp_min(1e-12).log()
    # The recordings are decoded end to end, with no padding and a free move between them.
    piece, frame = inside(lengths, hz.shape[1]).nonzero().unbind(1)
    pitch, log_emit = pitch[piece, frame], log_emit[piece, frame]
    moves = (pitch[1:, None, :] - pitch[:-1, :, None]).abs_().mul_(-_COST_PER_SEMITONE).clamp_min_(-_LEAP_COST)
    moves = pad(moves, (0, 1, 0, 1), value=-_VOICING_COST)
    moves[:, -1, -1] = 0
    moves.index_fill_(0, lengths.cumsum(0)[:-1] - 1, 0)
    path = viterbi(torch.zeros_like(log_emit[0]), TimeVarying(moves), log_emit).path
    return path.new_zeros(hz.shape[:2]).index_put_((piece, frame), path)


def _register_weights(pitch: Tensor, mass: Tensor) -> Tensor:
    """Weights [B, T, C] against candidates far from the surrounding seconds' median, where a rival lies nearer.

    They settle a whole note that is torn between two octaves, and are too weak to undo a clearly sung leap.
    """
    sure = torch.where(mass[..., 0] > 0.5, pitch[..., 0], torch.nan)[:, ::10]
    around = pad(sure, (25, 25), value=torch.nan).unfold(1, 51, 1)
    register = around.nanmedian(-1).values.repeat_interleave(10, 1)[:, : pitch.shape[1], None]
    weights = (-0.35 * ((pitch - register).abs().nan_to_num(0) - 6).clamp(0, 5)).exp()
    return weights * mass[..., :1] / (weights * mass).amax(-1, keepdim=True).clamp_min(1e-30)
