"""The training of `VoiceFinder` on generated songs."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate, pad
from tqdm import trange

from mtlm.features.piano import HOP_S, PianoSpectrogram
from mtlm.inference.ragged import map_tensors
from mtlm.io.files import write_bytes
from mtlm.networks.voice_finder import PITCHES, VoiceFinder, compressed
from mtlm.simulation.piano.studio import one_of
from mtlm.simulation.songs.session import Mix, Session
from mtlm.training.loop import Schedule, fit

WEIGHTS = {"pitch": 1.0, "voiced": 1.5, "band": 0.3, "beats": 4.0}

_CLIP_S, _MIXES = 16, 3
_EXCERPTS, _FRAMES, _WHOLE_CLIPS = 8, 96, 3
_STEPS_A_UNIT = 50


class _Example(NamedTuple):
    spectra: Tensor
    """[..., 2, BINS, T]"""
    pitch: Tensor
    beats: Tensor
    """[..., 2, T]: the targets of the beats and the downbeats."""
    band: Tensor


def train_on_generated(
    session: Session,
    takes: int,
    schedule: Schedule,
    seed: int = 0,
    device: torch.device | str = "cpu",
    bfloat16: bool = False,
) -> VoiceFinder:
    """A model trained on mixes of so many `takes` of a band. With a checkpoint, they are kept in a folder beside it."""
    model = VoiceFinder().to(device)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(f"{schedule.checkpoint}.lessons" if schedule.checkpoint else temporary)
        numbers = trange(takes, desc="recording", disable=not schedule.progress, mininterval=1)
        train_finder(
            model,
            [file for number in numbers for file in song_examples(session, folder, seed, number)],
            schedule,
            seed,
            bfloat16,
        )
    return model


def song_examples(session: Session, folder: Path, seed: int, number: int) -> list[Path]:
    """The files of one take's mixes, which are recorded unless they are there."""
    files = [folder / f"{seed}_{number}_{mix}.safetensors" for mix in range(_MIXES)]
    if not files[-1].exists():
        spectrogram, rng = PianoSpectrogram(), np.random.default_rng([seed, number])
        for file, mix in zip(files, session.mixes(_CLIP_S, _MIXES, rng), strict=True):
            write_bytes(safetensors.torch.save(_example(mix, spectrogram, rng.uniform(-17, 17))._asdict()), file)
    return files


def _example(mix: Mix, spectrogram: PianoSpectrogram, cents: float) -> _Example:
    spectra = spectrogram(mix.audio.samples, mix.audio.sample_rate, torch.tensor(cents))[..., :-1]
    time_s = HOP_S * np.arange(spectra.shape[-1])
    apart = [np.abs(time_s[:, None] - each).min(1, initial=9) / HOP_S for each in (mix.beat_s, mix.downbeat_s)]
    return _Example(
        (_STEPS_A_UNIT * compressed(spectra)).round().clamp(0, 255).byte().contiguous(),
        torch.from_numpy(mix.pitch[::2] - cents / 100).float(),
        torch.from_numpy((2 - np.stack(apart)).clip(0, 1)).float(),
        torch.tensor(float(len(mix.beat_s) > 0)),
    )


def train_finder(
    model: VoiceFinder,
    examples: Sequence[Path],
    schedule: Schedule,
    seed: int = 0,
    bfloat16: bool = False,
) -> None:
    """Train in place: the voice on short excerpts, and the beats on whole clips."""
    device = model.register.device

    def batch_at(step: int) -> list[tuple[_Example, _Example]]:
        rng = np.random.default_rng([seed, step])
        wholes = [_Example(**safetensors.torch.load_file(one_of(examples, rng))) for _ in range(_EXCERPTS)]
        short, long = [_varied(_excerpt(each, rng), rng) for each in wholes], wholes[:_WHOLE_CLIPS]
        return [(stacked(short), stacked([_varied(each, rng) for each in long]))]

    def stacked(parts: list[_Example]) -> _Example:
        return map_tensors(lambda *each: torch.stack(each).to(device), *parts)

    def losses(batch: tuple[_Example, _Example]) -> dict[str, Tensor]:
        short, long = batch
        with torch.autocast(device.type, torch.bfloat16, enabled=bfloat16):
            odds, beats = model(short.spectra), model.pulse(long.spectra)
        voiced = short.pitch.isfinite()
        target = (-(short.pitch.nan_to_num(60)[..., None] - PITCHES.to(device)).square() / (2 * 0.22**2)).softmax(-1)
        surprise = binary_cross_entropy_with_logits(beats, long.beats, reduction="none").mean((1, 2))
        return {
            "pitch": -((target * odds.salience).sum(-1) * voiced).mean(),
            "voiced": binary_cross_entropy_with_logits(odds.voiced, voiced.to(odds.voiced.dtype)),
            "band": binary_cross_entropy_with_logits(odds.band, short.band[:, None].expand_as(odds.band)),
            "beats": (surprise * long.band).mean(),
        }

    fit(model, schedule, batch_at, losses, WEIGHTS)


def _excerpt(example: _Example, rng: np.random.Generator) -> _Example:
    start = int(rng.integers(max(1, len(example.pitch) - _FRAMES)))
    return map_tensors(lambda part: part[..., start : start + _FRAMES] if part.dim() else part, example)


def _varied(example: _Example, rng: np.random.Generator) -> _Example:
    """Transposed by up to two semitones, formants and all, and at another level through another equaliser."""
    shift, knots = int(rng.integers(-6, 7)), torch.from_numpy(rng.normal(rng.normal(0, 0.5), 0.35, (1, 1, 9))).float()
    spectra = pad(example.spectra / _STEPS_A_UNIT, (0, 0, shift, -shift))
    gain = interpolate(knots, spectra.shape[1], mode="linear").exp().mT
    return example._replace(spectra=(gain * (2 * spectra).expm1()).log1p() / 2, pitch=example.pitch + shift / 3)
