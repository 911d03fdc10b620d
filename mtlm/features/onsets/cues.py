"""Onset features ("cues") of a solo voice: how each 10 ms frame's past differs from its future, over 20 to 160 ms.

Listeners place a sung onset where the vowel starts, after the consonant and after most of the glide. So the cues
look for energy that arrives and then stays, as well as for change.

Shapes: B recordings of up to T frames, C cues.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torchaudio.functional
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from mtlm.features.audio import at_rate, loud_level, map_frames
from mtlm.features.f0 import HOP, RATE, ContourBatch, track_f0_batch
from mtlm.inference.ragged import repeat_last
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
"""Each cue's weight in a frame's dissimilarity, from `experiments/training/tune_voice.py`."""

# The cues' bands, spans and scales were set by hand. These are ranges of the 32 mel bands.
_VOICE_BANDS = slice(0, 25)
_FIRST_FORMANT_BANDS = slice(6, 14)
_OVERTONE_BANDS = slice(6, 25)
_HISS_BANDS = slice(25, None)
_STEP_SCALE = 1.5  # semitones, around which a pitch step saturates
_FLUX_FLOOR = 0.05  # bels, added before the logarithm


@dataclass(frozen=True, eq=False)
class Frames:
    """A recording's `contour` [T] and its `cues` [T, C], in the order of `CUE_WEIGHTS`."""

    contour: Contour
    cues: Tensor


@dataclass(frozen=True, eq=False)
class FrameBatch:
    """The `contours` [B, T] of B recordings and their `cues` [B, T, C], which mean nothing past a recording's end."""

    contours: ContourBatch
    cues: Tensor

    @classmethod
    def of(cls, frames: Frames) -> "FrameBatch":
        """A batch of one."""
        return cls(ContourBatch.of(frames.contour), frames.cues[None])


def analyse_voice(audio: Audio) -> Frames:
    """Track the f0 and measure the onset cues, every 10 ms. No cue depends on the recording's gain.

    Example:
        >>> analyse_voice(Audio(torch.sin(0.1 * torch.arange(8000)), 16000)).cues.shape
        torch.Size([51, 16])
    """
    frames = analyse_voice_batch([audio])
    return Frames(frames.contours.unbind()[0], frames.cues[0])


def analyse_voice_batch(recordings: Sequence[Audio], ranges: Sequence[tuple[int, int]] | None = None) -> FrameBatch:
    """`analyse_voice` for B recordings of any lengths and sample rates, with the `ranges` of `track_f0_batch`."""
    recordings = at_rate(recordings, RATE)
    contours = track_f0_batch(recordings, ranges)
    power = repeat_last(_mel_power(recordings, contours.gain), contours.lengths)  # [32, B, T]
    pitch = repeat_last(contours.pitch, contours.lengths)
    periodicity = repeat_last(contours.confidence, contours.lengths)
    return FrameBatch(contours, _cues(power, pitch, periodicity))


def _cues(power: Tensor, pitch: Tensor, periodicity: Tensor) -> Tensor:
    """[B, T, C], from the mel `power` [32, B, T], the `pitch` [B, T] in semitones and the `periodicity` [B, T]."""
    # Levels are in bels, and spans in frames.
    level = (power.sum(0) + 1e-4).log10()  # [B, T]
    bands = (power[_VOICE_BANDS] + 1e-5).log10()  # [25, B, T]
    formant = (power[_FIRST_FORMANT_BANDS].sum(0) + 1e-5).log10()
    overtones = (power[_OVERTONE_BANDS].sum(0) + 1e-5).log10()
    hiss = (power[_HISS_BANDS].sum(0) + 1e-5).log10()

    flux = change(bands, 16).relu().mean(0)
    lower_shoulder = torch.minimum(window(level, 0, 3).amax(-1), window(level, -8, 0).amax(-1))
    dip = lower_shoulder - window(level, -6, 1).amin(-1)

    # The order is that of `CUE_WEIGHTS`.
    cues = {
        "pitch step, 40 ms": (pitch_step(pitch, 4) / _STEP_SCALE).tanh(),
        "pitch step, 160 ms": (pitch_step(pitch, 16) / _STEP_SCALE).tanh(),
        "pitch unsteady afterwards": _unsteadiness(window(pitch, 2, 19)),
        "periodicity rise": change(periodicity, 8).relu().tanh(),
        "periodic afterwards": window(periodicity, 1, 17).mean(-1),
        "first formant rise": change(formant, 4).relu().tanh(),
        "spectral shape change": change(bands, 2).std(0).tanh(),
        "log flux, 80 ms": (change(bands, 8).relu().mean(0) + _FLUX_FLOOR).log(),
        "flux, 160 ms": flux.tanh(),
        "level dip": dip.relu().tanh(),
        "level still rising": (window(level, 3, 8).amax(-1) - window(level, 3, 4)[..., 0]).tanh(),
        "level range": (window(level, 0, 17).amax(-1) - window(level, -16, 1).amin(-1)).tanh(),
        "pitch unsteady before": _unsteadiness(2 * window(pitch, -8, 1)),
        "log flux, 160 ms": (flux + _FLUX_FLOOR).log(),
        "overtone rise": (window(overtones, 0, 5).amax(-1) - window(overtones, -4, 1).amin(-1)).tanh(),
        "hiss rise": change(hiss, 4).relu().tanh(),
    }
    return torch.stack(list(cues.values()), -1)


def window(signal: Tensor, first: int, stop: int) -> Tensor:
    """A view [..., B, T, stop - first] of the frames from `t + first` up to `t + stop`. The ends repeat."""
    frames = signal.shape[-1]
    margin = max(abs(first), abs(stop))
    padded = pad(signal, (margin, margin), mode="replicate")
    return padded[..., margin + first : margin + stop + frames - 1].unfold(-1, stop - first, 1)


def change(signal: Tensor, distance: int) -> Tensor:
    """The mean of the next `distance` frames less that of the last `distance`, [..., B, T]."""
    means = avg_pool1d(pad(signal, (distance, distance), mode="replicate"), distance, 1)
    return means[..., distance + 1 :] - means[..., : -distance - 1]


def pitch_step(pitch: Tensor, distance: int) -> Tensor:
    """The size of `change` in `pitch` [B, T], over its voiced frames. It is 0 where one side has none."""
    step = window(pitch, 1, distance + 1).nanmean(-1) - window(pitch, -distance, 0).nanmean(-1)
    return step.abs().nan_to_num(0)


def _unsteadiness(pitches: Tensor) -> Tensor:
    """[B, T]: tanh of the mean absolute deviation of `pitches` [B, T, span], or 1 where none is voiced."""
    deviation = (pitches - pitches.nanmean(-1, keepdim=True)).abs().nanmean(-1)
    return deviation.tanh().nan_to_num(1)


def _mel_power(recordings: Sequence[Audio], gain: Tensor) -> Tensor:
    """Power in 32 bands from 60 Hz to 7 kHz, [32, B, T], under `gain` [B, T] and relative to the loud frames."""
    taper = torch.hann_window(512, device=recordings[0].samples.device)
    filters = torchaudio.functional.melscale_fbanks(257, 60, 7000, 32, RATE).to(taper.device)

    def bands(frames: Tensor) -> list[Tensor]:
        spectrum = torch.fft.rfft(frames * taper)
        return [(spectrum.real.square() + spectrum.imag.square()) @ filters]

    (power,), lengths = map_frames(bands, recordings, len(taper), HOP)
    power = power * gain.square()[..., None]
    return power.movedim(-1, 0) / loud_level(power.sum(-1), lengths).clamp_min(1e-20)
