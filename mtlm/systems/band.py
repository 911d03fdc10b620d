"""Vocal melody extraction from a mix, by running a `VoiceFinder`.

It tells whether a recording has a band. For one that has, it picks the peaks of the network's pitch salience, follows
the singer through them by Viterbi, and gives two f0 candidates a frame, their probabilities, the onsets and the beats.

Shapes: B recordings of up to T frames (20 ms apart in the network, 10 ms in the result), C = `_PEAKS` peaks a frame.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain, compress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, pad

from mtlm.features.articulation import is_peak
from mtlm.features.audio import resample
from mtlm.features.f0 import HOP, RATE, ContourBatch
from mtlm.features.levels import levelled, levelling_gain
from mtlm.features.piano import PianoSpectrogram
from mtlm.inference import TimeVarying, viterbi
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.io.files import AnyPath
from mtlm.io.models import as_model
from mtlm.music import Audio, Contour
from mtlm.networks.voice_finder import PITCHES, VoiceFinder, compressed

SHIPPED = "voice_finder"
"""The name of the pretrained `VoiceFinder`."""

# Is there a band? Set by hand, with the clips of docs/songs.md in view.
_SOLO_PERIODICITY = 0.9
"""The periodic share of the power, from which a recording is one line and the network is not run."""
_SOLO_BASS_PERIODICITY = 0.85
"""The same where most of the power is pitched under the network's range. A bass takes longer to settle on a period."""
_BAND_PER_PERIODICITY = 0.75
"""Below that, the network's probability of a band must pass this times the periodic share."""
_LEAST_BAND = 0.35
"""It must also pass this."""
_EXCERPTS, _EXCERPT_S = 5, 2
"""How many excerpts the network judges, and the seconds of each."""

# The singer's f0. All set by hand.
_WINDOW, _MARGIN = 640, 32
"""The frames that the network reads at once, of which those in the margins belong to the neighbours."""
_WINDOWS_AT_ONCE, _CPU_WINDOWS_AT_ONCE = 32, 1
_PEAKS = 4
_PEAK_BINS, _PEAK_NEIGHBOURHOOD = 5, 7
"""In thirds of a semitone: the bins whose probability a peak takes, and those among which it is the highest."""
_COST_PER_SEMITONE, _LEAP_COST = 0.5, 4.0
"""Nats for a change of pitch between two frames, and the most that any change costs."""
_PROBABILITY_FLOOR = 1e-6
"""Added to each peak's probability."""
_LEAP_SEMITONES = 2
"""A pitch that changes by this much between two frames is not interpolated."""

# Does anyone sing? Set by hand, with the clips of docs/songs.md in view.
_LEAST_PROBABILITY = 0.75
"""The median probability of the tracked pitch is over this for a singer, and under it for a violin."""
_LEAST_SUNG = 0.05
"""A smaller share of a mix's frames may be no more than a few stray notes of a piano."""
_LEAST_BEATS = 4
"""A chord chart needs so many beats that are likelier than not."""


class MixPredictions(NamedTuple):
    """The singer and the beats of one mix, with a frame every 10 ms from time 0."""

    contour: Contour
    """The singer's f0. Its `confidence` is the probability that someone sings."""
    candidates: Tensor
    """[T, 4]: the tracked f0 and the best other candidate, as MIDI numbers, and then the probability of each."""
    pulse: Tensor
    """[2, T]: the log odds of a beat and of a downbeat."""
    onsets: Tensor | None = None
    """[T]: the probability that a sung note starts within about 30 ms. None from a finder with no second stage."""

    @property
    def has_singer(self) -> bool:
        """False if what was taken for singing is likelier to be an instrument."""
        probability = self.candidates[self.contour.voiced, 2]  # of the tracked pitch, in the voiced frames
        if len(probability) < _LEAST_SUNG * len(self.candidates):
            return False
        return bool(probability.median() >= _LEAST_PROBABILITY)

    @property
    def is_chart(self) -> bool:
        """Whether it has beats, as noise and drones do not, but at most a few unsure pitches to write as a melody."""
        is_beat = self.pulse[0] > 0
        if (is_beat[1:] & ~is_beat[:-1]).sum() < _LEAST_BEATS:
            return False
        probability = self.candidates[self.contour.voiced, 2]
        is_sure = len(probability) > 0 and bool(probability.median() >= _LEAST_PROBABILITY)
        return len(probability) < _LEAST_SUNG * len(self.candidates) and not is_sure


class MixAnalyser:
    """Runs a `VoiceFinder`. The shipped one is loaded at the first recording, and is no transcriber's state.

    Args:
        finder: the network, a table's name or a file. With None, no recording has a band.
    """

    def __init__(self, finder: VoiceFinder | AnyPath | None = SHIPPED) -> None:
        self._source = finder

    @cached_property
    def _finder(self) -> VoiceFinder:
        return as_model(self._source or SHIPPED, VoiceFinder)

    def accompanied(self, recordings: Sequence[Audio], tracked: ContourBatch) -> list[bool]:
        """Whether each recording holds more than one line, given a monophonic f0 tracker's output [B, T] for it."""
        power = (tracked.amplitude * tracked.gain).square()
        share = power / power.sum(1, keepdim=True)  # [B, T]
        periodic_share = (share * tracked.confidence).sum(1)
        is_bass = (share * (tracked.pitch < float(PITCHES[0]))).sum(1) > 0.5
        periodicities = periodic_share.tolist()
        is_unclear = (periodic_share < torch.where(is_bass, _SOLO_BASS_PERIODICITY, _SOLO_PERIODICITY)).tolist()
        has_band = [False] * len(recordings)
        if self._source is None or not any(is_unclear):
            return has_band

        # The more periodic a recording is, the surer the network must be.
        unclear = list(compress(range(len(recordings)), is_unclear))
        finder = self._finder.to(power.device)
        gain_db = None if tracked.gain_db is None else tracked.gain_db[unclear]
        probabilities = _band_probabilities(finder, [recordings[index] for index in unclear], gain_db)
        for index, probability in zip(unclear, probabilities, strict=True):
            has_band[index] = probability > max(_BAND_PER_PERIODICITY * periodicities[index], _LEAST_BAND)
        return has_band

    def predict(
        self, recordings: Sequence[Audio], device: torch.device, gain_db: Tensor | None = None
    ) -> list[MixPredictions]:
        """The singer and the beats of each recording, computed on `device` and returned on the CPU.

        `gain_db` is their `levelling_gain`, if that is at hand.
        """
        if not recordings:
            return []
        return map_tensors(Tensor.cpu, _predict(self._finder.to(device), recordings, gain_db))


@torch.no_grad()
def _band_probabilities(finder: VoiceFinder, recordings: Sequence[Audio], gain_db: Tensor | None) -> list[float]:
    """The probability that each recording has a band: the network's mean over the frames of a few excerpts."""
    like = finder.register  # a parameter, for its device and dtype
    excerpts = [_excerpts(audio, like) for audio in _levelled(recordings, gain_db, like)]

    # One transform takes a recording's excerpts in a row.
    spectra = PianoSpectrogram().to(like)(torch.stack(excerpts).flatten(1), RATE)[..., :-1]
    spectra = spectra.unflatten(-1, (_EXCERPTS, -1)).permute(0, 3, 1, 2, 4)  # [B, excerpts, 2, bins, T]
    spectra = compressed(spectra)
    probabilities = [finder(recording).band.sigmoid().mean() for recording in spectra]
    return torch.stack(probabilities).tolist()


def _levelled(recordings: Sequence[Audio], gain_db: Tensor | None, like: Tensor) -> list[Audio]:
    """The recordings under their `levelling_gain`, on the device and in the dtype of `like`."""
    recordings = [Audio(audio.samples.to(like), audio.sample_rate) for audio in recordings]
    return levelled(recordings, levelling_gain(recordings) if gain_db is None else gain_db)


def _excerpts(audio: Audio, like: Tensor) -> Tensor:
    """[_EXCERPTS, samples] at `RATE`, at even quantiles of the recording's cumulative level, so that none is silent."""
    size = _EXCERPT_S * audio.sample_rate
    samples = pad(audio.samples, (0, max(0, size - len(audio.samples))))
    samples = samples - samples.mean()
    windows = samples.unfold(0, size, size // 4)

    cumulative_level = windows.norm(dim=1).cumsum(0)
    quantiles = (torch.arange(_EXCERPTS, device=like.device) + 0.5) / _EXCERPTS
    chosen = torch.searchsorted(cumulative_level, quantiles * cumulative_level[-1]).clamp(max=len(windows) - 1)
    joined = Audio(windows[chosen].flatten(), audio.sample_rate)
    return resample(joined, RATE).samples.view(_EXCERPTS, _EXCERPT_S * RATE)


@torch.no_grad()
def _predict(finder: VoiceFinder, recordings: Sequence[Audio], gain_db: Tensor | None) -> list[MixPredictions]:
    """Run the beat network on each whole recording, and the voice network on overlapping windows of it."""
    like = finder.register  # a parameter, for its device and dtype
    spectrogram = PianoSpectrogram().to(like)
    hop = _WINDOW - 2 * _MARGIN

    windows, pulses = [], []
    for audio in _levelled(recordings, gain_db, like):
        spectra = compressed(spectrogram(audio.samples - audio.samples.mean(), audio.sample_rate))  # [2, bins, T]
        pulses.append(finder.pulse(spectra[None])[0])
        padded = pad(spectra, (_MARGIN, _MARGIN + -spectra.shape[-1] % hop))
        windows.append(padded.unfold(-1, _WINDOW, hop).movedim(-2, 0))  # [windows, 2, bins, _WINDOW]
    frame_counts = [pulse.shape[1] for pulse in pulses]

    # The windows of all recordings share batches. A frame's row holds C pitches, C probabilities and two logits.
    queue = list(chain.from_iterable(windows))
    batch_size = _CPU_WINDOWS_AT_ONCE if like.device.type == "cpu" else _WINDOWS_AT_ONCE
    outputs = []
    for start in range(0, len(queue), batch_size):
        (salience, voiced, _), onset = finder.with_onsets(torch.stack(queue[start : start + batch_size]))
        logits = torch.stack([voiced, torch.zeros_like(voiced) if onset is None else onset], -1)
        rows = torch.cat([*_peaks(salience), logits], -1)
        outputs.append(rows[:, _MARGIN:-_MARGIN])

    by_recording = torch.cat(outputs).split([len(own) for own in windows])
    joined = [own.flatten(0, 1)[:count] for own, count in zip(by_recording, frame_counts, strict=True)]
    frames, lengths = pad_ragged(joined)  # [B, T, 2 C + 2]
    pitch, probability, voiced, onset = frames.split([_PEAKS, _PEAKS, 1, 1], -1)

    candidates = _track_singer(pitch, probability, voiced, lengths)
    return [
        _upsampled(own[:count], pulse, logit[:count, 0].sigmoid() if finder.context else None)
        for own, pulse, logit, count in zip(candidates, pulses, onset, frame_counts, strict=True)
    ]


def _peaks(salience: Tensor) -> tuple[Tensor, Tensor]:
    """The MIDI pitches and the probabilities [B, T, C] of the likeliest peaks of a log `salience` [B, T, bins]."""

    def sum_nearby(values: Tensor) -> Tensor:
        return _PEAK_BINS * avg_pool1d(values, _PEAK_BINS, 1, _PEAK_BINS // 2)

    probability = salience.exp()
    mass = sum_nearby(probability)
    centroid = sum_nearby(probability * PITCHES.to(salience)) / mass.clamp(min=1e-30)

    peak_mass, peak_bin = mass.where(is_peak(salience, _PEAK_NEIGHBOURHOOD // 2), 0).topk(_PEAKS)
    return centroid.gather(-1, peak_bin), peak_mass


def _track_singer(pitch: Tensor, probability: Tensor, voiced_logit: Tensor, lengths: Tensor) -> Tensor:
    """`MixPredictions.candidates` [B, T, 4]: the peak on the Viterbi path, and the likeliest of the others.

    `pitch` and `probability` [B, T, C] are the peaks', `voiced_logit` is [B, T, 1], and `lengths` [B] are in frames.
    """
    voiced = voiced_logit.sigmoid()
    interval = (pitch[:, 1:, None] - pitch[:, :-1, :, None]).abs()  # [B, T - 1, C, C]
    cost = (_COST_PER_SEMITONE * interval).clamp(max=_LEAP_COST)
    # A leap across a pause is free.
    cost = cost * voiced[:, 1:].minimum(voiced[:, :-1])[..., None]

    log_init = torch.zeros_like(probability[:, 0])
    log_emit = (probability + _PROBABILITY_FLOOR).log()
    path = viterbi(log_init, TimeVarying(-cost), log_emit, lengths).path

    tracked = path.clamp(min=0)[..., None]
    best_other = probability.scatter(-1, tracked, -1).argmax(-1, keepdim=True)
    both = torch.cat([tracked, best_other], -1)  # [B, T, 2]

    # The two share the probability that someone sings.
    weights = probability.gather(-1, both) + _PROBABILITY_FLOOR
    shares = voiced * weights / weights.sum(-1, keepdim=True)
    return torch.cat([pitch.gather(-1, both), shares], -1)


def _upsampled(candidates: Tensor, pulse: Tensor, onsets: Tensor | None) -> MixPredictions:
    """From `candidates` [T, 4], `pulse` [2, T] and `onsets` [T] every 20 ms to 2 T - 1 frames of 10 ms, linearly."""
    earlier, later = candidates[:-1], candidates[1:]
    between = ((earlier + later) / 2).where((later - earlier).abs() < _LEAP_SEMITONES, earlier)
    interleaved = torch.stack([earlier, between], 1).flatten(0, 1)
    candidates = torch.cat([interleaved, candidates[-1:]])
    pulse = interpolate(pulse[None], len(candidates), mode="linear", align_corners=True)[0]
    if onsets is not None:
        onsets = interpolate(onsets[None, None], len(candidates), mode="linear", align_corners=True)[0, 0]

    time_s = torch.arange(len(candidates), dtype=torch.float64, device=candidates.device) * (HOP / RATE)
    voiced = candidates[:, 2:].sum(1)
    hz = 440 * 2 ** ((candidates[:, 0] - 69) / 12)
    contour = Contour(time_s, hz.where(voiced > 0.5, 0), voiced)
    return MixPredictions(contour, candidates, pulse, onsets)
