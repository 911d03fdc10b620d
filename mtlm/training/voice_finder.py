"""Supervised training of `VoiceFinder` on synthesised songs, whose f0 and beats are known.

Mixes are rendered once and stored as 8-bit spectrograms. Each step draws some, and varies their pitch and equalisation.
The voice network gets short excerpts, with cross-entropy losses on the pitch, the voicing, the onsets and the band.
The beat network gets whole clips, with a binary cross-entropy on the beats and the downbeats.

Shapes: B examples of T frames, 20 ms apart; 288 bins, three to a semitone; R candidate pitches.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate, pad

from mtlm.features.piano import HOP_S, PianoSpectrogram
from mtlm.inference.ragged import map_tensors
from mtlm.networks.voice_finder import PITCHES, VoiceFinder, compressed
from mtlm.simulation.piano.simulator import one_of
from mtlm.simulation.songs.session import Mix, Session
from mtlm.training.loop import Objective

# Every number in this file is set by hand. experiments/training/train_songs.sh trains a finder with them.
WEIGHTS = {"pitch": 1.0, "voiced": 1.5, "onsets": 3.0, "band": 0.3, "beats": 4.0}
"""The weight of each loss."""
EXAMPLE_FORMAT = 3
"""Counts the changes to what a stored example holds, so that a cache of older ones is not used."""

_MIXES = 4
"""The mixes that are made of each take of the band."""
_FRAMES = 192
"""The frames of an excerpt for the voice network."""
_WHOLE_CLIPS = 3
"""The beat network's batch."""
_STEPS_A_UNIT = 50
"""The 8-bit steps in one unit of a stored spectrogram."""
_PITCH_SPREAD = 0.22
"""The standard deviation, in semitones, of the pitch target around the true f0."""

_MOST_CENTS = 17
"""The largest detuning of a mix: half a bin."""
_MOST_BINS = 6
"""The largest transposition of an example: two semitones."""
_LEVEL_SPREAD, _EQUALISER_SPREAD, _EQUALISER_KNOTS = 0.5, 0.35, 9
"""The standard deviations of the log gain of a whole example and of each knot of its equaliser, and the knots."""


class _Example(NamedTuple):
    """One mix and its targets, or a batch of them."""

    spectra: Tensor
    """[..., 2, 288, T]: `compressed`. Until `_augmented`, they are bytes, in steps of 1 / `_STEPS_A_UNIT`."""
    pitch: Tensor
    """[..., T]: the singer's f0 as a MIDI number, NaN where nobody sings."""
    onsets: Tensor
    """[..., T]: the target of the starts of the singer's notes, from 0 to 1."""
    beats: Tensor
    """[..., 2, T]: the targets of the beats and the downbeats, from 0 to 1."""
    band: Tensor
    """[...]: 1 if the mix has a band, and else 0."""


def simulated_take(session: Session, seconds: int, rng: np.random.Generator) -> Iterator[bytes]:
    """The examples of a new take of the band, one for each mix."""
    spectrogram = PianoSpectrogram()
    for mix in session.mixes(seconds, _MIXES, rng):
        example = _example(mix, spectrogram, cents=rng.uniform(-_MOST_CENTS, _MOST_CENTS))
        yield safetensors.torch.save(example._asdict())


def _example(mix: Mix, spectrogram: PianoSpectrogram, cents: float) -> _Example:
    """`mix` as it is stored. Its bins are tuned `cents` higher, so the singer's pitch is that much lower."""
    spectra = spectrogram(mix.audio.samples, mix.audio.sample_rate, torch.tensor(cents))[..., :-1]
    quantised = (_STEPS_A_UNIT * compressed(spectra)).round().clamp(0, 255).byte()
    pitch = mix.pitch[::2] - cents / 100  # from frames of 10 ms to 20 ms

    time_s = HOP_S * np.arange(spectra.shape[-1])
    beats = np.stack([_event_target(time_s, mix.beat_s), _event_target(time_s, mix.downbeat_s)])
    return _Example(
        spectra=quantised.contiguous(),
        pitch=torch.from_numpy(pitch).float(),
        onsets=torch.from_numpy(_event_target(time_s, mix.onset_s)).float(),
        beats=torch.from_numpy(beats).float(),
        band=torch.tensor(float(len(mix.beat_s) > 0)),
    )


def _event_target(time_s: np.ndarray, event_s: np.ndarray) -> np.ndarray:
    """[T]: 1 within a frame of an event, falling to 0 at two frames."""
    frames_away = np.abs(time_s[:, None] - event_s).min(1, initial=np.inf) / HOP_S
    return (2 - frames_away).clip(0, 1)


def finder_objective(
    model: VoiceFinder, examples: Sequence[Path], batch: int, seed: int = 0, bfloat16: bool = False
) -> Objective:
    """The losses of `model` on `batch` of the files `examples` a step, which depend only on `seed` and the step."""
    device = model.register.device

    def stacked(parts: list[_Example]) -> _Example:
        return map_tensors(lambda *each: torch.stack(each).to(device), *parts)

    def batch_at(step: int) -> list[tuple[_Example, _Example]]:
        rng = np.random.default_rng([seed, step])
        drawn = [_Example(**safetensors.torch.load_file(one_of(examples, rng))) for _ in range(batch)]
        excerpts = stacked([_excerpt(example, rng) for example in drawn])
        return [(_augmented(excerpts, rng), _augmented(stacked(drawn[:_WHOLE_CLIPS]), rng))]

    def losses(drawn: tuple[_Example, _Example]) -> dict[str, Tensor]:
        excerpts, clips = drawn
        with torch.autocast(device.type, torch.bfloat16, enabled=bfloat16):
            return _voice_losses(model, excerpts) | {"beats": _beat_loss(model, clips)}

    return Objective(batch_at, losses, WEIGHTS)


def _voice_losses(model: VoiceFinder, excerpts: _Example) -> dict[str, Tensor]:
    """The cross-entropies of the voice network, as means over the frames."""
    logits, onset_logits = model.with_onsets(excerpts.spectra)

    # The pitch target is a Gaussian over the candidates, and counts only in voiced frames.
    voiced = excerpts.pitch.isfinite()  # [B, T]
    semitones = excerpts.pitch.nan_to_num(60)[..., None] - PITCHES.to(voiced.device)  # [B, T, R]
    pitch_target = (-semitones.square() / (2 * _PITCH_SPREAD**2)).softmax(-1)

    losses = {
        "pitch": -((pitch_target * logits.salience).sum(-1) * voiced).mean(),
        "voiced": binary_cross_entropy_with_logits(logits.voiced, voiced.to(logits.voiced.dtype)),
        "band": binary_cross_entropy_with_logits(logits.band, excerpts.band[:, None].expand_as(logits.band)),
    }
    if onset_logits is not None:
        losses["onsets"] = binary_cross_entropy_with_logits(onset_logits, excerpts.onsets)
    return losses


def _beat_loss(model: VoiceFinder, clips: _Example) -> Tensor:
    """The cross-entropy of the beats and the downbeats, which count only in clips with a band."""
    each = binary_cross_entropy_with_logits(model.pulse(clips.spectra), clips.beats, reduction="none")  # [B, 2, T]
    return (each.mean((1, 2)) * clips.band).mean()


def _excerpt(example: _Example, rng: np.random.Generator) -> _Example:
    """`_FRAMES` frames from a random start."""
    start = int(rng.integers(max(1, len(example.pitch) - _FRAMES)))
    return map_tensors(lambda part: part[..., start : start + _FRAMES] if part.dim() else part, example)


def _augmented(examples: _Example, rng: np.random.Generator) -> _Example:
    """A stored batch as floats: each transposed, formants and all, and at a random level through a random equaliser."""
    count, _, rows, _ = examples.spectra.shape
    device = examples.spectra.device
    bins = torch.from_numpy(rng.integers(-_MOST_BINS, _MOST_BINS + 1, (count, 1))).to(device)
    source = torch.arange(rows, device=device) + _MOST_BINS - bins  # [B, 288]: rows of the padded spectra
    padded = pad(examples.spectra, (0, 0, _MOST_BINS, _MOST_BINS))
    spectra = padded.take_along_dim(source[:, None, :, None], 2) / _STEPS_A_UNIT

    log_level = rng.normal(0, _LEVEL_SPREAD, (count, 1, 1))
    log_knots = torch.from_numpy(rng.normal(log_level, _EQUALISER_SPREAD, (count, 1, _EQUALISER_KNOTS))).to(spectra)
    gain = interpolate(log_knots, rows, mode="linear").exp()[..., None]  # [B, 1, 288, 1]

    # The gain applies to magnitudes, so the compression log(1 + x) / 2 is undone and done again.
    magnitudes = (2 * spectra).expm1()
    spectra = (gain * magnitudes).log1p() / 2
    return examples._replace(spectra=spectra, pitch=examples.pitch + bins / 3)
