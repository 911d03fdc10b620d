"""Training a new piano model on simulated recordings of scores.

The NMF templates are averaged from single notes of the simulator's pianos. Then the simulator renders clips, which are
stored as training examples, and the network is trained on those.

Shapes: KEYS = 88, BINS = 288, T frames of 20 ms.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from mtlm.features.piano import HOP_S, PianoSpectrogram
from mtlm.music import Transcription
from mtlm.networks.piano import PianoModel
from mtlm.simulation.piano.instruments import RATE, Instrument
from mtlm.simulation.piano.simulator import PianoSimulator
from mtlm.simulation.piano.strings import strokes
from mtlm.training.piano.examples import examples_of

# Set by hand. The shipped model was trained with them, by `experiments/training/train_multipitch.sh`.
_CLIPS_PER_INSTRUMENT = 30
_MOST_INSTRUMENTS = 60
"""The simulator is asked for one more synthetic instrument of a family for so many clips, up to this number."""
_STROKE_S = 0.5
_TEMPLATE_S = 0.44
"""How long a single note is played, and how much of it the templates are learned from."""
_SWITCHED_OFF = 0.03
"""The share of clips in which each refinement of the templates is off, so that the network can do without it."""


def new_simulator(
    pieces: Sequence[Sequence[Transcription]],
    pianos: Sequence[Path],
    others: Sequence[Path],
    clips: int,
    rng: np.random.Generator,
) -> PianoSimulator:
    """The simulator for so many `clips` of `pieces`, on the sound fonts or folders of notes `pianos` and `others`."""
    synthetic = min(1 + clips // _CLIPS_PER_INSTRUMENT, _MOST_INSTRUMENTS)
    return PianoSimulator.of(pieces, pianos, others, synthetic, rng)


def fit_templates(model: PianoModel, simulator: PianoSimulator, rng: np.random.Generator) -> None:
    """Give `model` the mean templates of the simulator's pianos."""
    pianos = dict.fromkeys(simulator.sampled or simulator.built)  # each once, in order
    model.templates.fit(torch.stack([_stroke_spectra(piano, rng) for piano in pianos]))


def simulated_clip(
    simulator: PianoSimulator, model: PianoModel, seconds: int, rng: np.random.Generator
) -> Iterator[bytes]:
    """The examples of a new recording, one for each block of the model."""
    switches = {name: bool(rng.random() > _SWITCHED_OFF) for name in ("by_pitch", "attacks", "adapt")}
    audio, struck, lines = simulator.record(seconds, rng)
    return examples_of(model, audio, struck, lines, 0.0, **switches)


def _stroke_spectra(piano: Instrument, rng: np.random.Generator) -> torch.Tensor:
    """The long-window magnitudes [KEYS, BINS, T] of the start of a single note on each key."""
    # One transform serves all the notes, played in turn with 0.3 s of silence after each.
    silence = RATE * 3 // 10
    notes = torch.nn.functional.pad(strokes(piano, _STROKE_S, rng), (0, silence)).float()  # [KEYS, samples]
    magnitudes = PianoSpectrogram().long(notes.flatten(), RATE)[:, :-1]
    by_key = magnitudes.unflatten(1, (len(notes), -1))  # [BINS, KEYS, frames]
    return by_key[..., : round(_TEMPLATE_S / HOP_S)].transpose(0, 1)
