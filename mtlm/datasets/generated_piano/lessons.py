"""The recipe of the piano model: which instruments play what, and the training on their recordings."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from tqdm import trange

from mtlm.datasets.generated_piano.instruments import RATE, Instrument, from_folder, from_partials, from_sound_font
from mtlm.datasets.generated_piano.playing import perform
from mtlm.datasets.generated_piano.sound import record, strokes
from mtlm.errors import InputError
from mtlm.features.piano import HOP_S, PianoSpectrogram
from mtlm.io import MIDI_SUFFIXES, SCORE_SUFFIXES, read_score
from mtlm.music import Transcription
from mtlm.observation.piano import PianoModel
from mtlm.observation.piano.training import fit_read_outs, make_example

_CLIP_S = 20
_VELOCITIES = (60, 90, 35)
"""A sound font that is named several times is rendered at each of these in turn."""

_OTHER_PROGRAMS = (4, 24, 71)
"""An electric piano, a guitar and a clarinet, so that other instruments are not wholly strange."""


def teach(
    scores: Sequence[Path],
    pianos: Sequence[Path],
    clips: int,
    steps: int,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> PianoModel:
    """A model trained for `steps` on `clips` recordings of `scores`. Draws follow torch's default generator."""
    rng = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
    pieces = _pieces(_files(scores), rng)
    sampled = [_sampled(path, pianos[:index].count(path)) for index, path in enumerate(pianos)]
    built = [from_partials(rng) for _ in range(min(6, 1 + clips // 50))]
    fonts = [path for path in pianos if not path.is_dir()]
    others = [from_sound_font(fonts[0], program) for program in _OTHER_PROGRAMS] if fonts else []
    instruments = [*sampled, *built, *others]
    groups = ((sampled, 0.8), (built, 0.15), (others, 0.05))
    shares = np.array([share / len(group) for group, share in groups for _ in group])

    model, spectrogram = PianoModel().to(device), PianoSpectrogram().to(device)
    model.templates.fit(torch.stack([_stroke_spectra(piano, spectrogram, rng) for piano in sampled or built]))
    examples = []
    for index in trange(clips, desc="recording", disable=not progress, mininterval=1):
        notes = perform(next(pieces), _CLIP_S, rng)
        # A few clips hold only the room, and a few have each refinement of the templates switched off.
        notes = notes[:0] if index % 70 == 69 else notes
        switches = {name: bool(rng.random() > 0.05) for name in ("by_pitch", "attacks", "adapt")}
        audio, notes = record(notes, instruments[rng.choice(len(shares), p=shares / shares.sum())], _CLIP_S, rng)
        spectra = spectrogram(audio.samples.to(device), RATE)
        level = model.level(spectra) * rng.lognormal(0, 0.3)
        examples.append(make_example(model, spectra / level, notes, HOP_S, **switches))
    fit_read_outs(model, examples, steps, progress)
    return model


def _sampled(path: Path, repeat: int) -> Instrument:
    return from_folder(path) if path.is_dir() else from_sound_font(path, 0, _VELOCITIES[repeat % len(_VELOCITIES)])


def _stroke_spectra(piano: Instrument, spectrogram: PianoSpectrogram, rng: np.random.Generator) -> torch.Tensor:
    """The long-window magnitudes [KEYS, BINS, T] of the first 0.44 s of each key."""
    spaced = torch.nn.functional.pad(strokes(piano, 0.5, rng), (0, RATE * 3 // 10)).to(spectrogram.long.window_s)
    magnitudes = spectrogram.long(spaced.flatten(), RATE)[:, :-1]
    return magnitudes.unflatten(1, (len(spaced), -1))[..., : round(0.44 / HOP_S)].transpose(0, 1)


def _files(paths: Sequence[Path]) -> list[Path]:
    files = []
    for path in paths:
        inside = sorted(file for file in path.rglob("*") if file.suffix.lower() in (*SCORE_SUFFIXES, *MIDI_SUFFIXES))
        if not inside and not path.is_file():
            raise InputError(f"{path}: is neither a score nor a folder that holds one")
        files += inside or [path]
    return files


def _pieces(files: list[Path], rng: np.random.Generator) -> Iterator[list[Transcription]]:
    """The staves of each readable file, in random order and without end. A file is read only when its turn comes."""
    while True:
        for file in [files[index] for index in rng.permutation(len(files))]:
            try:
                staves = [staff for staff in read_score(file) if len(staff.notes)]
                if not staves:
                    raise InputError(f"{file}: holds no notes")
            except InputError:
                files.remove(file)
                if not files:
                    raise
            else:
                yield staves
