"""How each 10 ms frame's past differs from its future, at distances from 20 to 160 ms.

Listeners place a sung onset where the vowel starts, after the consonant and after most of the glide. So the cues
look for energy that arrives and then stays, as well as for change.
"""

from dataclasses import dataclass

import torch
import torchaudio.functional
from torch import Tensor
from torch.nn.functional import pad

from mtlm.features.audio import resample
from mtlm.features.f0 import HOP, RATE, track_f0
from mtlm.music import Audio, Contour

FRAME_S = HOP / RATE

CUE_WEIGHTS = {
    "pitch step, 40 ms": 3.5,
    "pitch step, 160 ms": 1.5,
    "pitch unsteady afterwards": -3.0,
    "periodicity rise": 3.4,
    "periodic afterwards": 4.1,
    "first formant rise": 1.9,
    "spectral shape change": 3.5,
    "log flux, 80 ms": 0.8,
    "flux, 160 ms": -4.9,
    "level dip": 2.4,
    "level still rising": -2.4,
    "level range": -2.4,
    "pitch unsteady before": 1.3,
    "log flux, 160 ms": 1.1,
    "overtone rise": 1.3,
    "hiss rise": 1.0,
}
"""Each cue's weight in a frame's dissimilarity, from `experiments/tune_voice.py`."""


@dataclass(frozen=True, eq=False)
class Frames:
    """A recording's `contour` [T] and its `cues` [T, C], in the order of `CUE_WEIGHTS`."""

    contour: Contour
    cues: Tensor


def analyse_voice(audio: Audio) -> Frames:
    """Track the f0 and measure the onset cues. No cue depends on the recording's gain."""
    audio = resample(Audio(audio.samples.float(), audio.sample_rate), RATE)
    contour = track_f0(audio)
    assert contour.confidence is not None
    power = _mel_power(audio.samples)
    level, bands = (power.sum(0) + 1e-4).log10(), (power[:25] + 1e-5).log10()  # in bels
    pitch, periodicity = contour.pitch, contour.confidence
    overtones, hiss = ((power[part].sum(0) + 1e-5).log10() for part in (slice(6, 25), slice(25, None)))
    flux = change(bands, 16).relu().mean(0)
    dip = torch.minimum(window(level, 0, 3).amax(-1), window(level, -8, 0).amax(-1)) - window(level, -6, 1).amin(-1)
    cues = [
        (change(pitch, 4).abs() / 1.5).tanh().nan_to_num(0),
        (change(pitch, 16).abs() / 1.5).tanh().nan_to_num(0),
        _unsteadiness(window(pitch, 2, 19)),
        change(periodicity, 8).relu().tanh(),
        window(periodicity, 1, 17).mean(-1),
        change((power[6:14].sum(0) + 1e-5).log10(), 4).relu().tanh(),
        change(bands, 2).std(0).tanh(),
        (change(bands, 8).relu().mean(0) + 0.05).log(),
        flux.tanh(),
        dip.relu().tanh(),
        (window(level, 3, 8).amax(-1) - window(level, 3, 4)[:, 0]).tanh(),
        (window(level, 0, 17).amax(-1) - window(level, -16, 1).amin(-1)).tanh(),
        _unsteadiness(2 * window(pitch, -8, 1)),
        (flux + 0.05).log(),
        (window(overtones, 0, 5).amax(-1) - window(overtones, -4, 1).amin(-1)).tanh(),
        change(hiss, 4).relu().tanh(),
    ]
    return Frames(contour, torch.stack(cues, 1))


def window(signal: Tensor, first: int, stop: int) -> Tensor:
    """A view [..., T, stop - first] of the frames from `t + first` up to `t + stop`. The ends repeat."""
    margin, frames = max(abs(first), abs(stop)), signal.shape[-1]
    padded = pad(signal[None], (margin, margin), mode="replicate")[0]
    return padded[..., margin + first : margin + stop + frames - 1].unfold(-1, stop - first, 1)


def change(signal: Tensor, distance: int) -> Tensor:
    """The mean of the next `distance` frames less that of the last `distance`, [..., T]. NaN frames are left out."""
    return window(signal, 1, distance + 1).nanmean(-1) - window(signal, -distance, 0).nanmean(-1)


def _unsteadiness(pitches: Tensor) -> Tensor:
    return (pitches - pitches.nanmean(-1, keepdim=True)).abs().nanmean(-1).tanh().nan_to_num(1)


def _mel_power(samples: Tensor) -> Tensor:
    """Power in 32 bands from 60 Hz to 7 kHz, [32, T], relative to the loud frames' total."""
    taper = torch.hann_window(512, device=samples.device)
    spectrum = torch.stft(samples, 512, HOP, window=taper, return_complex=True, pad_mode="constant")
    filters = torchaudio.functional.melscale_fbanks(257, 60, 7000, 32, RATE).to(samples.device)
    power = filters.T @ (spectrum.real.square() + spectrum.imag.square())
    return power / power.sum(0).topk(min(20, power.shape[1])).values[-1].clamp_min(1e-20)
