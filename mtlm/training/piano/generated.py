"""The piano model's training on generated recordings."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from tqdm import trange

from mtlm.features.piano import HOP_S, PianoSpectrogram
from mtlm.io.files import write_bytes
from mtlm.music import Transcription
from mtlm.networks.piano import PianoModel
from mtlm.simulation.piano.instruments import RATE, Instrument
from mtlm.simulation.piano.strings import strokes
from mtlm.simulation.piano.studio import PianoSimulator
from mtlm.training.loop import Schedule
from mtlm.training.piano.examples import examples_of
from mtlm.training.piano.train import Batching, train_piano

_CLIP_S = 27
_WIDTH, _DEPTH = 96, 3
_SWITCHED_OFF = 0.03
"""The share of clips in which each refinement of the templates is off, so that the network can do without it."""


def train_on_generated(
    pieces: Sequence[Sequence[Transcription]],
    pianos: Sequence[Path],
    others: Sequence[Path],
    clips: int,
    schedule: Schedule,
    seed: int = 0,
    device: torch.device | str = "cpu",
    bfloat16: bool = False,
) -> PianoModel:
    """A model trained on `clips` recordings of `pieces`. With a checkpoint, they are kept in a folder beside it."""
    rng = np.random.default_rng(seed)
    studio = PianoSimulator.of(pieces, pianos, others, 1 + min(clips // 30, 59), rng)
    model = new_model(studio, rng).to(device)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(f"{schedule.checkpoint}.lessons" if schedule.checkpoint else temporary)
        numbers = trange(clips, desc="recording", disable=not schedule.progress, mininterval=1)
        train_piano(
            model,
            [recorded(studio, model, folder, seed, number) for number in numbers],
            schedule,
            Batching(bfloat16=bfloat16),
            seed,
        )
    return model


def new_model(studio: PianoSimulator, rng: np.random.Generator) -> PianoModel:
    """An untrained network, behind the mean templates of the studio's pianos."""
    model, pianos = PianoModel(_WIDTH, _DEPTH), dict.fromkeys(studio.sampled or studio.built)
    model.templates.fit(torch.stack([_stroke_spectra(piano, rng) for piano in pianos]))
    return model


def recorded(studio: PianoSimulator, model: PianoModel, folder: Path, seed: int, number: int) -> Path:
    """The file of one take, which is recorded unless it is there."""
    file, rng = folder / f"{seed}_{number}.safetensors", np.random.default_rng([seed, number])
    if not file.exists():
        switches = {name: bool(rng.random() > _SWITCHED_OFF) for name in ("by_pitch", "attacks", "adapt")}
        audio, struck, lines = studio.record(_CLIP_S, rng)
        write_bytes(next(examples_of(model, audio, struck, lines, 0.0, **switches)), file)
    return file


def _stroke_spectra(piano: Instrument, rng: np.random.Generator) -> torch.Tensor:
    """The long-window magnitudes [KEYS, BINS, T] of the first 0.44 s of each key."""
    spaced = torch.nn.functional.pad(strokes(piano, 0.5, rng), (0, RATE * 3 // 10)).float()
    magnitudes = PianoSpectrogram().long(spaced.flatten(), RATE)[:, :-1]
    return magnitudes.unflatten(1, (len(spaced), -1))[..., : round(0.44 / HOP_S)].transpose(0, 1)
