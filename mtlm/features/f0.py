"""The f0 of one voice: probabilistic YIN (Mauch and Dixon, 2014), decoded over each frame's own candidates.

The troughs of YIN's difference function give each frame a few f0 candidates with probabilities. Viterbi then chooses
one of them, or "unvoiced", in each frame.

Shapes: B recordings of up to T frames, F frames in a block, C candidates. A lag is a period in samples at `RATE`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from mtlm.features.audio import at_rate, loud_level, map_frames
from mtlm.features.levels import gain_factors, levelling_gain
from mtlm.inference import TimeVarying, viterbi
from mtlm.inference.ragged import inside
from mtlm.music import Audio, Contour

__all__ = ["ContourBatch", "track_f0", "track_f0_batch"]

RATE = 16000
HOP = 160
"""Frame `t` is centred on sample `t * HOP` at `RATE`: every 10 ms."""

# All of the following were set by hand.

# Candidates.
_WINDOW = 720  # samples: 45 ms
_SHORTEST_LAG = 7  # 2.3 kHz
_LONGEST_LAG = 292  # 55 Hz
_TROUGH_RADII = ((slice(0, 20), 1), (slice(20, 70), 3), (slice(70, None), 7))
"""For ranges of lags from the shortest: how many lags to either side a trough must be the deepest of."""
_CANDIDATES = 5
_CHOICE_SHAPE = 18.0  # of the Beta(2, shape) threshold that chooses between troughs: strict
_VOICING_SHAPE = 6.0  # of the one that decides voicing: lenient
_RUNNER_UP = 0.1  # the weight that a trough keeps even if an earlier one is deeper
_WHISTLE_HZ = 2000  # a higher tone's period is too few samples
_WHISTLE_SHARE = 0.7  # of the power, in a whistle's one spectral peak

# Longer periods need a longer window, which is analysed at a lower rate.
_BASS_WINDOW = 1440  # samples: 90 ms
_BASS_STEP = 4  # samples that are averaged into one
_BASS_LONGEST_LAG = 456  # 35 Hz, under D1
_BASS_TROUGH_RADII = ((slice(None), 2),)  # in steps
_BASS_STRICTNESS = 2.0  # the factor on their troughs' depths: rumble, and two notes at once, have shallow ones
_BASS_MARGIN = 1.5  # the least factor by which such a trough is deeper than every shorter lag

# Decoding. Costs are in nats.
_COST_PER_SEMITONE = 0.7
_LEAP_COST = 9.0  # the most that a change of pitch costs
_VOICING_COST = 4.0  # for a change between voiced and unvoiced
_UNVOICED_WEIGHT = 0.3  # times the probability that the best candidate is wrong
_REGISTER_COST = 0.35  # for each semitone outside the register
_REGISTER_RADIUS = 6  # semitones around the running median
_OUT_OF_RANGE = 0.15  # the weight outside an instrument's range: over `_RUNNER_UP`, so a clear tone keeps its pitch
_MOST_OUTSIDE = 5  # semitones, after which the cost stops growing

# Silence and mains hum. Levels are relative to the clip's loud frames, after `levelling_gain`.
_QUIET_DB = -42.0  # voicing fades out around here
_MAINS_LAGS = (267, 320)  # the periods of 60 and of 50 Hz
_HUM_DB = -15.0  # hum lies below this
_FLOOR_DB = 4.0  # and less than this above the floor,
_FLOOR_QUANTILE = 0.2  # which is this quantile of the frames that have the mains' period
_PURE = 0.95  # the periodicity above which even a quiet tone is kept


@dataclass(frozen=True, eq=False)
class ContourBatch:
    """The contours of B recordings, with a frame every 10 ms from time 0. Past a recording's end all is 0.

    Attributes:
        hz: [B, T], 0 where unvoiced.
        confidence: [B, T], the periodicity from 0 to 1.
        amplitude: [B, T], the RMS.
        lengths: [B], the frames of each recording.
        gain_db: the `levelling_gain` under which the frames were judged, at its own frame rate; None for 0 dB.
    """

    hz: Tensor
    confidence: Tensor
    amplitude: Tensor
    lengths: Tensor
    gain_db: Tensor | None = None

    @classmethod
    def of(cls, contour: Contour) -> "ContourBatch":
        """A batch of one contour, which must have a frame every 10 ms. What it does not know counts as 1."""
        hz = contour.hz[None]
        confidence = torch.ones_like(hz) if contour.confidence is None else contour.confidence[None]
        amplitude = torch.ones_like(hz) if contour.amplitude is None else contour.amplitude[None]
        return cls(hz, confidence, amplitude, torch.tensor([hz.shape[1]], device=hz.device))

    @property
    def gain(self) -> Tensor:
        """[B, T]: the factor on the `amplitude` that evens out very quiet passages and knocks."""
        if self.gain_db is None:
            return torch.ones_like(self.amplitude)
        return gain_factors(self.gain_db, HOP / RATE, self.amplitude.shape[1])

    @property
    def voiced(self) -> Tensor:
        """[B, T]: whether each frame has a pitch."""
        return self.hz > 0

    @property
    def pitch(self) -> Tensor:
        """[B, T]: fractional MIDI numbers, NaN where unvoiced."""
        hz = self.hz.where(self.voiced, 440)  # keeps the logarithm and its gradient finite
        return (69 + 12 * (hz / 440).log2()).where(self.voiced, torch.nan)

    def unbind(self) -> list[Contour]:
        """Each recording's own contour."""
        time_s = torch.arange(self.hz.shape[1], dtype=torch.float64, device=self.hz.device) * (HOP / RATE)
        rows = zip(self.hz, self.confidence, self.amplitude, self.lengths.tolist(), strict=True)
        return [Contour(time_s[:end], hz[:end], confidence[:end], rms[:end]) for hz, confidence, rms, end in rows]


def track_f0(audio: Audio) -> Contour:
    """The f0, its confidence and the RMS amplitude, every 10 ms from time 0.

    It finds 35 Hz to 2.3 kHz, and a whistle up to 7 kHz.
    The f0 does not depend on the recording's gain. Silence, noise and mains hum give unvoiced frames.

    Example:
        >>> tone = Audio(torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 8000), 8000)
        >>> round(float(track_f0(tone).hz[50]))
        220
    """
    return track_f0_batch([audio]).unbind()[0]


def track_f0_batch(recordings: Sequence[Audio], ranges: Sequence[tuple[int, int]] | None = None) -> ContourBatch:
    """`track_f0` for B recordings of any lengths and sample rates, on one device. None affects another's contour.

    `ranges` has the lowest and the highest MIDI number that each is expected in. They settle a doubtful octave.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 8000)
        >>> contours = track_f0_batch([Audio(tone, 8000), Audio(tone, 16000)])
        >>> contours.lengths.tolist(), contours.hz[:, 25].round().tolist()
        ([101, 51], [220.0, 440.0])
    """
    # A DC offset would make a step at each end, and a whine in resampling.
    recordings = at_rate([Audio(each.samples - each.samples.mean(), each.sample_rate) for each in recordings], RATE)
    # The first three are [B, T, C], and the next two [B, T].
    analysed, lengths = map_frames(_analyse, recordings, _BASS_WINDOW, HOP)
    hz, probs, periodicity, amplitude, has_mains_period = analysed
    is_frame = inside(lengths, hz.shape[1])
    hz = hz.where(is_frame[..., None], 1)

    # Quiet frames and mains hum lose their candidates' probability.
    gain_db = levelling_gain(recordings)
    recorded_db = 20 * amplitude.clamp_min(1e-9).log10()
    level_db = 20 * (amplitude * gain_factors(gain_db, HOP / RATE, hz.shape[1])).clamp_min(1e-9).log10()
    level_db = level_db - loud_level(level_db, lengths).clamp_min(-120)
    floor_db = recorded_db.where(has_mains_period, torch.nan).nanquantile(_FLOOR_QUANTILE, 1, keepdim=True)
    is_hum = has_mains_period & (level_db < _HUM_DB) & (recorded_db < floor_db + _FLOOR_DB)
    audible = torch.sigmoid((level_db - _QUIET_DB) / 2) * ~is_hum
    probs = probs * audible[..., None]

    state = _decode(hz, probs, _range_weights(hz, ranges), lengths)  # [B, T]
    chosen = state.clamp(0, _CANDIDATES - 1)[..., None]
    hz = hz.gather(-1, chosen)[..., 0]
    periodicity = periodicity.gather(-1, chosen)[..., 0]

    voiced = is_frame & (state < _CANDIDATES)
    voiced &= ~_in_fading_run(voiced, level_db, periodicity)
    return ContourBatch(hz.where(voiced, 0), periodicity.where(voiced, 0), amplitude, lengths, gain_db)


def _in_fading_run(voiced: Tensor, level_db: Tensor, periodicity: Tensor) -> Tensor:
    """[B, T]: the voiced runs in which a tone decays into noise: every frame is quiet, impure, and not rising."""
    padded = pad(level_db, (10, 0), value=-torch.inf)
    recent_min_db = -max_pool1d(-padded, 10, 1)[:, :-1]  # over the 100 ms before
    is_clear = voiced & ((level_db > _HUM_DB) | (periodicity > _PURE) | (level_db > recent_min_db + _FLOOR_DB))

    run = (voiced & ~pad(voiced, (1, -1))).cumsum(1)  # numbers the voiced runs from 1
    clear_in_run = pad(torch.zeros_like(run), (0, 1)).scatter_add(1, run, is_clear.long())
    return clear_in_run.gather(1, run) == 0


def _analyse(frames: Tensor) -> tuple[Tensor, ...]:
    """The f0 candidates of `frames` [F, `_BASS_WINDOW`], the most probable first.

    Returns their frequencies in Hz, probabilities and periodicities, each [F, C]; the RMS amplitude [F]; and whether
    [F] the frame repeats at the period of the mains.
    """
    margin = (_BASS_WINDOW - _WINDOW) // 2
    difference, power, amplitude = _difference(frames[:, margin:-margin], max(_MAINS_LAGS) + 1)
    lags, shift, depth = _troughs(difference, _SHORTEST_LAG, _LONGEST_LAG, _TROUGH_RADII)
    # A period of the mains fits nearly as well as the best trough, and fairly well in itself.
    has_mains_period = difference[:, _MAINS_LAGS].amin(1) < depth.amin(1).clamp_max(0.4) + 0.1

    lags, shift, depth = (torch.cat(pair, -1) for pair in zip((lags, shift, depth), _bass_troughs(frames), strict=True))
    judged_depth = depth.where(lags < _LONGEST_LAG, _BASS_STRICTNESS * depth).clamp_max(1)
    probs, index = _trough_probs(judged_depth, lags).topk(_CANDIDATES)
    hz = RATE / (lags + shift).gather(1, index)
    periodicity = 1 - depth.gather(1, index)
    return _whistled(hz, power), probs, periodicity, amplitude, has_mains_period


def _bass_troughs(frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`_troughs` from `_LONGEST_LAG` to `_BASS_LONGEST_LAG`, for `frames` [F, `_BASS_WINDOW`]."""
    coarse = avg_pool1d(frames, 2 * _BASS_STEP, _BASS_STEP)  # The overlap is a low-pass filter.
    first = _LONGEST_LAG // _BASS_STEP
    stop = _BASS_LONGEST_LAG // _BASS_STEP
    difference, _, _ = _difference(coarse, stop + 1)
    lags, shift, depth = _troughs(difference, first, stop, _BASS_TROUGH_RADII)

    # The filter removes hiss, so the multiples of a higher tone's period look deeper here than the period itself did.
    # A trough must therefore beat the shorter lags of this window too.
    beats_shorter = _BASS_MARGIN * depth < difference[:, 1:first].amin(1, keepdim=True)
    return _BASS_STEP * lags, _BASS_STEP * shift, depth.where(beats_shorter, 1)


def _troughs(
    difference: Tensor, first: int, stop: int, radii: Sequence[tuple[slice, int]]
) -> tuple[Tensor, Tensor, Tensor]:
    """The lags from `first` up to `stop`; and the fractional shift and the depth [F, lags] of `difference`'s troughs.

    Both come from a parabola through three lags. Where there is no trough they are 0 and 1.
    """
    before, here, after = (difference[:, first + k : stop + k] for k in (-1, 0, 1))

    # Hiss ripples the wide trough of a low tone. The first ripple would win, and make the pitch sharp.
    local_minima = [-max_pool1d(-here, 2 * radius + 1, 1, radius)[:, lags] for lags, radius in radii]
    is_trough = (here < before) & (here <= torch.cat(local_minima, 1)) & (here <= after)

    curvature = (before - 2 * here + after).clamp_min(1e-9)
    shift = torch.where(is_trough, 0.5 * (before - after) / curvature, 0)
    depth = torch.where(is_trough, here - 0.25 * (before - after) * shift, 1)
    return torch.arange(first, stop, dtype=here.dtype, device=here.device), shift, depth.clamp(0, 1)


def _trough_probs(depth: Tensor, lags: Tensor) -> Tensor:
    """[F, lags]: each trough's weight, scaled so that a frame's best is the probability that the frame is voiced."""
    # YIN takes the first trough under its threshold, so a trough wins for the thresholds between its own depth and
    # that of the deepest one before it. The rest keep a little, so that continuity can overrule an octave error.
    passes = _threshold_exceeds(depth, _CHOICE_SHAPE)
    best_before = pad(passes.cummax(1).values[:, :-1], (1, 0))
    wins = (passes - best_before).clamp_min(0)
    weights = wins + _RUNNER_UP * passes * (1 - lags / (2 * _LONGEST_LAG))

    voicing = _threshold_exceeds(depth.amin(1, keepdim=True), _VOICING_SHAPE)
    return weights * voicing / weights.amax(1, keepdim=True).clamp_min(1e-30)


def _whistled(hz: Tensor, power: Tensor) -> Tensor:
    """The candidates `hz` [F, C], or in a frame whose `power` [F, bins] is one high peak, the centroid of that."""
    bins = power.argmax(1, keepdim=True) + torch.arange(-5, 6, device=hz.device)
    bins = bins.clamp(0, power.shape[1] - 1)
    near = power.gather(1, bins)
    peak_power = near.sum(1, keepdim=True)
    peak_hz = (near * bins).sum(1, keepdim=True) / peak_power.clamp_min(1e-30) * (RATE / 2 / (power.shape[1] - 1))

    is_whistle = (peak_hz > _WHISTLE_HZ) & (peak_power > _WHISTLE_SHARE * power.sum(1, keepdim=True))
    return peak_hz.where(is_whistle, hz)


def _threshold_exceeds(depth: Tensor, shape: float) -> Tensor:
    """The probability that a Beta(2, shape) threshold lies above `depth`."""
    return (1 - depth).pow(shape) * (1 + shape * depth)


def _difference(frames: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """YIN's cumulative-mean-normalised difference [F, count] from lag 0 on, the power [F, bins] and the RMS [F].

    Each pair of samples is weighted by a Hann window at both, so that every lag describes the frame's centre:

        d[lag] = sum_n w[n] w[n + lag] (x[n] - x[n + lag])^2 / sum_n w[n] w[n + lag] (x[n]^2 + x[n + lag]^2)
    """
    window = torch.hann_window(frames.shape[1], dtype=frames.dtype, device=frames.device)
    frames = frames - (frames * (window / window.sum())).sum(1, keepdim=True)
    amplitude = torch.linalg.vector_norm(frames * window, dim=1) / torch.linalg.vector_norm(window)
    frames = frames / amplitude.clamp_min(1e-9)[:, None]

    size = 2 ** frames.shape[1].bit_length()  # 1024 for `_WINDOW`. It leaves room for the lags.
    spectrum = torch.fft.rfft(frames * window, size)
    power = spectrum.real.square() + spectrum.imag.square()
    correlation = torch.fft.irfft(power)[:, :count]

    cross = torch.fft.rfft(frames.square() * window, size) * torch.fft.rfft(window, size).conj()
    energy = torch.fft.irfft(cross.real)[:, :count]  # half of the denominator
    difference = (1 - correlation / energy.clamp_min(1e-9)).clamp_min(0)

    lags = torch.arange(count, dtype=frames.dtype, device=frames.device)
    return difference * lags / difference.cumsum(1).clamp_min(1e-9), power, amplitude


def _range_weights(hz: Tensor, ranges: Sequence[tuple[int, int]] | None) -> Tensor:
    """[B, T, C]: 1 for each candidate of `hz` that rounds to a pitch within its recording's range, and else less."""
    if ranges is None:
        return torch.ones_like(hz)
    lowest, highest = hz.new_tensor(ranges).T[..., None, None]  # each [B, 1, 1]
    pitch = (69 + 12 * (hz / 440).log2()).round()
    return torch.ones_like(hz).masked_fill((pitch < lowest) | (pitch > highest), _OUT_OF_RANGE)


def _decode(hz: Tensor, probs: Tensor, prior: Tensor, lengths: Tensor) -> Tensor:
    """The Viterbi path [B, T] through the candidates `hz` with `probs` and `prior` [B, T, C]. State C is unvoiced."""
    pitch = 12 * hz.log2()
    unvoiced = _UNVOICED_WEIGHT * (1 - probs[..., :1]).clamp_min(0.01)
    log_emit = torch.cat([probs * _register_weights(pitch, probs, prior), unvoiced], -1).clamp_min(1e-12).log()

    # The recordings are decoded end to end, with no padding and a free move between them.
    piece, frame = inside(lengths, hz.shape[1]).nonzero().unbind(1)
    pitch = pitch[piece, frame]  # [frames, C]
    log_emit = log_emit[piece, frame]

    log_trans = (pitch[1:, None, :] - pitch[:-1, :, None]).abs_()  # [frames - 1, C, C]
    log_trans.mul_(-_COST_PER_SEMITONE).clamp_min_(-_LEAP_COST)
    log_trans = pad(log_trans, (0, 1, 0, 1), value=-_VOICING_COST)
    log_trans[:, -1, -1] = 0
    log_trans.index_fill_(0, lengths.cumsum(0)[:-1] - 1, 0)

    path = viterbi(torch.zeros_like(log_emit[0]), TimeVarying(log_trans), log_emit).path
    return path.new_zeros(hz.shape[:2]).index_put_((piece, frame), path)


def _register_weights(pitch: Tensor, probs: Tensor, prior: Tensor) -> Tensor:
    """Weights [B, T, C] against candidates far from the running median `pitch`, where another candidate lies nearer.

    They settle a whole note that is torn between two octaves, and are too weak to undo a clearly sung leap.
    """
    # The median over 5 s of every tenth frame's best candidate, where that is probable.
    best = pitch.gather(-1, (prior * probs).argmax(-1, keepdim=True))[..., 0]
    confident = torch.where(probs[..., 0] > 0.5, best, torch.nan)[:, ::10]
    around = pad(confident, (25, 25), value=torch.nan).unfold(1, 51, 1)
    median = around.nanmedian(-1).values
    register = median.repeat_interleave(10, 1)[:, : pitch.shape[1], None]  # [B, T, 1]

    outside = ((pitch - register).abs().nan_to_num(0) - _REGISTER_RADIUS).clamp(0, _MOST_OUTSIDE)
    weights = prior * (-_REGISTER_COST * outside).exp()
    # Each frame's greatest probability stays as it was, and so does its voicing.
    return weights * probs[..., :1] / (weights * probs).amax(-1, keepdim=True).clamp_min(1e-30)
