"""Training a new piano model on simulated recordings of scores.

The NMF templates are averaged from single notes of the simulator's pianos. Then the simulator renders clips, which are
stored as training examples, and the network is trained on those.

Shapes: KEYS = 88, BINS = 288, T frames of 20 ms.
"""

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
from mtlm.simulation.piano.simulator import PianoSimulator
from mtlm.simulation.piano.strings import strokes
from mtlm.training.loop import Schedule
from mtlm.training.piano.examples import examples_of
from mtlm.training.piano.train import Batching, train_piano

# Set by hand. The shipped model was trained with them, by `experiments/training/train_multipitch.sh`.
_CLIP_S = 27
"""The length of a clip, which fits in one block of the model."""
_WIDTH = 96
_DEPTH = 3
"""The network's channels and stages."""
_CLIPS_PER_INSTRUMENT = 30
_MOST_INSTRUMENTS = 60
"""The simulator is asked for one more synthetic instrument of a family for so many clips, up to this number."""
_STROKE_S = 0.5
_TEMPLATE_S = 0.44
"""How long a single note is played, and how much of it the templates are learned from."""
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
    """A new model, trained on simulated recordings.

    Args:
        pieces: the scores to play, each as its staves.
        pianos, others: sound fonts or folders of single notes, of pianos and of other instruments.
        clips: how many recordings to simulate. With a checkpoint, their examples are kept in a folder beside it.
        schedule: the steps, the learning rate and the checkpoint.
        seed: of the simulation and of the batches.
        device: where the model is trained.
        bfloat16: compute the network in it.
    """
    rng = np.random.default_rng(seed)
    synthetic = min(1 + clips // _CLIPS_PER_INSTRUMENT, _MOST_INSTRUMENTS)
    simulator = PianoSimulator.of(pieces, pianos, others, synthetic, rng)
    model = new_model(simulator, rng).to(device)

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(f"{schedule.checkpoint}.lessons" if schedule.checkpoint else temporary)
        numbers = trange(clips, desc="recording", disable=not schedule.progress, mininterval=1)
        examples = [example_file(simulator, model, folder, seed, number) for number in numbers]
        train_piano(model, examples, schedule, Batching(bfloat16=bfloat16), seed)
    return model


def new_model(simulator: PianoSimulator, rng: np.random.Generator) -> PianoModel:
    """A model with an untrained network, and with the mean templates of the simulator's pianos."""
    model = PianoModel(_WIDTH, _DEPTH)
    pianos = dict.fromkeys(simulator.sampled or simulator.built)  # each once, in order
    model.templates.fit(torch.stack([_stroke_spectra(piano, rng) for piano in pianos]))
    return model


def example_file(simulator: PianoSimulator, model: PianoModel, folder: Path, seed: int, number: int) -> Path:
    """The file of clip `number`'s features and labels. The clip is simulated unless the file exists."""
    file = folder / f"{seed}_{number}.safetensors"
    if not file.exists():
        rng = np.random.default_rng([seed, number])
        switches = {name: bool(rng.random() > _SWITCHED_OFF) for name in ("by_pitch", "attacks", "adapt")}
        audio, struck, lines = simulator.record(_CLIP_S, rng)
        only_block = next(examples_of(model, audio, struck, lines, 0.0, **switches))
        write_bytes(only_block, file)
    return file


def _stroke_spectra(piano: Instrument, rng: np.random.Generator) -> torch.Tensor:
    """The long-window magnitudes [KEYS, BINS, T] of the start of a single note on each key."""
    # One transform serves all the notes, played in turn with 0.3 s of silence after each.
    silence = RATE * 3 // 10
    notes = torch.nn.functional.pad(strokes(piano, _STROKE_S, rng), (0, silence)).float()  # [KEYS, samples]
    magnitudes = PianoSpectrogram().long(notes.flatten(), RATE)[:, :-1]
    by_key = magnitudes.unflatten(1, (len(notes), -1))  # [BINS, KEYS, frames]
    return by_key[..., : round(_TEMPLATE_S / HOP_S)].transpose(0, 1)
