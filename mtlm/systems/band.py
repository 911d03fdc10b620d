"""Recordings with a band: whether there is one, the singer's f0 with its doubts, and the odds of the beats."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from mtlm.features.audio import resample
from mtlm.features.f0 import HOP, RATE, ContourBatch
from mtlm.features.piano import PianoSpectrogram
from mtlm.inference import TimeVarying, viterbi
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.io.files import AnyPath
from mtlm.io.models import as_model
from mtlm.music import Audio, Contour
from mtlm.networks.voice_finder import PITCHES, VoiceFinder, compressed

SHIPPED = "voice_finder"

_CLEAR = 0.9
"""The periodic share of the power, over which a recording is one line."""
_LEAST_BAND = 0.35
_EXCERPTS, _EXCERPT_S = 5, 2
_WINDOW, _MARGIN = 320, 32
"""The frames that the network reads at once, of which those in the margins belong to the neighbours."""
_WINDOWS_AT_ONCE = {"cpu": 2}
_PEAKS = 4
_COST_PER_SEMITONE, _LEAP_COST = 0.5, 4.0
_LEAST = 1e-6


class BandHeard(NamedTuple):
    """One mix, with a frame every 10 ms from time 0."""

    contour: Contour
    """Its `confidence` is the probability that someone sings."""
    doubts: Tensor
    """[T, 4]: see `TatumFrames`."""
    pulse: Tensor
    """[2, T]: the log odds of a beat and of a downbeat."""


class BandListener:
    """Runs a `VoiceFinder`. The shipped one is loaded at the first recording, and is no transcriber's state."""

    def __init__(self, finder: VoiceFinder | AnyPath | None = SHIPPED) -> None:
        self._source = finder

    @cached_property
    def _finder(self) -> VoiceFinder:
        return as_model(self._source or SHIPPED, VoiceFinder)

    def accompanied(self, recordings: Sequence[Audio], tracked: ContourBatch) -> list[bool]:
        """Whether each recording holds more than one line. The surer the f0, the surer the network must be."""
        power = tracked.amplitude.square()
        clear = ((power * tracked.confidence).sum(1) / power.sum(1)).tolist()
        doubtful = [share < _CLEAR for share in clear]
        if self._source is None or not any(doubtful):
            return [False] * len(recordings)
        odds = iter(_band_probabilities(self._finder.to(power.device), [*compress(recordings, doubtful)]))
        return [share < _CLEAR and next(odds) > max(0.75 * share, _LEAST_BAND) for share in clear]

    def hear(self, recordings: Sequence[Audio], device: torch.device) -> list[BandHeard]:
        """What the finder hears in each recording, on the CPU. None affects another."""
        return map_tensors(Tensor.cpu, _hear(self._finder.to(device), recordings)) if recordings else []


@torch.no_grad()
def _band_probabilities(finder: VoiceFinder, recordings: Sequence[Audio]) -> list[float]:
    """By a few excerpts, which are spread over each recording's sound."""
    like, size, excerpts = finder.register, _EXCERPT_S * RATE, []
    for audio in recordings:
        span = _EXCERPT_S * audio.sample_rate
        samples = pad(audio.samples.to(like), (0, max(0, span - len(audio.samples))))
        samples = samples - samples.mean()
        passed = samples.unfold(0, span, span // 4).norm(dim=1).cumsum(0)
        shares = (torch.arange(_EXCERPTS, device=like.device) + 0.5) / _EXCERPTS
        starts = torch.searchsorted(passed, shares * passed[-1]).clamp(max=len(passed) - 1)
        chosen = samples.unfold(0, span, span // 4)[starts]
        excerpts.append(resample(Audio(chosen.flatten(), audio.sample_rate), RATE).samples.view(_EXCERPTS, size))
    # One transform takes a recording's excerpts in a row.
    spectra = PianoSpectrogram().to(like)(torch.stack(excerpts).flatten(1), RATE)[..., :-1]
    spectra = compressed(spectra.unflatten(-1, (_EXCERPTS, -1)).permute(0, 3, 1, 2, 4))
    return torch.stack([finder(own).band.sigmoid().mean() for own in spectra]).tolist()


@torch.no_grad()
def _hear(finder: VoiceFinder, recordings: Sequence[Audio]) -> list[BandHeard]:
    like, step = finder.register, _WINDOW - 2 * _MARGIN
    spectrogram, windows, pulses = PianoSpectrogram().to(like), [], []
    for audio in recordings:
        samples = audio.samples.to(like)
        spectra = compressed(spectrogram(samples - samples.mean(), audio.sample_rate))
        pulses.append(finder.pulse(spectra[None])[0])
        padded = pad(spectra, (_MARGIN, _MARGIN + -spectra.shape[-1] % step))
        windows.append(padded.unfold(-1, _WINDOW, step).movedim(-2, 0))
    queue, size, parts = [each for own in windows for each in own], _WINDOWS_AT_ONCE.get(like.device.type, 64), []
    for start in range(0, len(queue), size):
        salience, voiced, _ = finder(torch.stack(queue[start : start + size]))
        parts.append(torch.cat([*_peaks(salience), voiced[..., None]], -1)[:, _MARGIN:-_MARGIN])
    heard = zip(torch.cat(parts).split([len(own) for own in windows]), pulses, strict=True)
    frames, lengths = pad_ragged([own.flatten(0, 1)[: pulse.shape[1]] for own, pulse in heard])
    pitch, share, voiced = frames.split(_PEAKS, -1)
    doubts = _follow_singer(pitch, share, voiced, lengths)
    return [_every_10_ms(own[: pulse.shape[1]], pulse) for own, pulse in zip(doubts, pulses, strict=True)]


def _peaks(salience: Tensor) -> tuple[Tensor, Tensor]:
    """The pitches and the probabilities [B, T, _PEAKS] of the highest peaks."""
    probability = salience.exp()
    mass, moment = (5 * avg_pool1d(each, 5, 1, 2) for each in (probability, probability * PITCHES.to(salience)))
    share, place = mass.where(salience == max_pool1d(salience, 7, 1, 3), 0).topk(_PEAKS)
    return (moment / mass.clamp(min=1e-30)).gather(-1, place), share


def _follow_singer(pitch: Tensor, share: Tensor, voiced: Tensor, lengths: Tensor) -> Tensor:
    """`doubts` [B, T, 4]: the peak on the smoothest path, and the highest of the others."""
    voiced = voiced.sigmoid()
    cost = (_COST_PER_SEMITONE * (pitch[:, 1:, None] - pitch[:, :-1, :, None]).abs()).clamp(max=_LEAP_COST)
    # A leap across a pause is free.
    cost = cost * voiced[:, 1:].minimum(voiced[:, :-1])[..., None]
    path = viterbi(torch.zeros_like(share[:, 0]), TimeVarying(-cost), (share + _LEAST).log(), lengths).path
    main = path.clamp(min=0)[..., None]
    both = torch.cat([main, share.scatter(-1, main, -1).argmax(-1, keepdim=True)], -1)
    shares = share.gather(-1, both) + _LEAST
    return torch.cat([pitch.gather(-1, both), voiced * shares / shares.sum(-1, keepdim=True)], -1)


def _every_10_ms(doubts: Tensor, pulse: Tensor) -> BandHeard:
    """A frame between each two, which is their mean but for a pitch that leaps there."""
    earlier, later = doubts[:-1], doubts[1:]
    between = ((earlier + later) / 2).where((later - earlier).abs() < 2, earlier)
    doubts = torch.cat([torch.stack([earlier, between], 1).flatten(0, 1), doubts[-1:]])
    pulse = torch.nn.functional.interpolate(pulse[None], len(doubts), mode="linear", align_corners=True)[0]
    time_s = torch.arange(len(doubts), dtype=torch.float64, device=doubts.device) * (HOP / RATE)
    voiced = doubts[:, 2:].sum(1)
    return BandHeard(
        Contour(time_s, (440 * 2 ** ((doubts[:, 0] - 69) / 12)).where(voiced > 0.5, 0), voiced), doubts, pulse
    )
