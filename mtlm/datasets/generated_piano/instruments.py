"""Sets of single notes: rendered from a sound font, read from a folder, or built from partials."""

import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.features.audio import resample
from mtlm.io import AUDIO_SUFFIXES, read_audio

RATE = 16000
NOTE_S = 5
KEYS = range(21, 109)


@dataclass(frozen=True, eq=False)
class Instrument:
    """Recordings [N] of held notes by MIDI pitch, at `RATE`. Each starts at its attack and is equally loud."""

    notes: dict[int, Tensor]
    is_piano: bool = True

    def nearest(self, pitch: int) -> int:
        """The recorded pitch closest to `pitch`."""
        return min(self.notes, key=lambda recorded: abs(recorded - pitch))


def hz(pitch: float) -> float:
    """The frequency of a MIDI pitch."""
    return 440 * 2 ** ((pitch - 69) / 12)


def from_folder(folder: Path) -> Instrument:
    """A piano from audio files named by their MIDI pitch, such as `60.flac`."""
    files = [file for file in folder.iterdir() if file.suffix.lower() in AUDIO_SUFFIXES and file.stem.isdecimal()]
    return _trimmed({int(file.stem): resample(read_audio(file), RATE).samples for file in files}, folder)


def from_sound_font(font: Path, program: int = 0, velocity: int = 64) -> Instrument:
    """Every key of one General MIDI program at one velocity, rendered dry by FluidSynth."""
    import mido

    if shutil.which("fluidsynth") is None:
        raise InputError(f"{font}: playing a sound font needs the fluidsynth program; install it")
    second = 960  # ticks, at mido's default tempo and resolution
    track = mido.MidiTrack([mido.Message("program_change", program=program)])
    for key in KEYS:
        track.append(mido.Message("note_on", note=key, velocity=velocity, time=second))
        track.append(mido.Message("control_change", control=120, time=NOTE_S * second))  # all sound off
        track.append(mido.Message("note_off", note=key))
    with tempfile.TemporaryDirectory() as folder:
        midi, wave = Path(folder, "keys.mid"), Path(folder, "keys.wav")
        mido.MidiFile(tracks=[track]).save(midi)
        options = ["-niq", "-R0", "-C0", "-r", str(2 * RATE), "-O", "float", "-o", "synth.dynamic-sample-loading=1"]
        run = subprocess.run(["fluidsynth", *options, "-F", wave, font.resolve(), midi], capture_output=True)
        if run.returncode or not wave.exists():
            raise InputError(f"{font}: FluidSynth cannot play it")
        samples = resample(read_audio(wave), RATE).samples
    starts = {key: (1 + index * (NOTE_S + 1)) * RATE - RATE // 20 for index, key in enumerate(KEYS)}
    return _trimmed({key: samples[start : start + NOTE_S * RATE] for key, start in starts.items()}, font, program < 2)


def from_partials(rng: np.random.Generator, length_s: float = 4.0, step: int = 2) -> Instrument:
    """A random piano of stiff strings, with every `step`-th key: partials that beat, and decay in two stages."""
    time = torch.arange(round(length_s * RATE), dtype=torch.float32, device="cpu") / RATE
    stiffness, strike, life_s = rng.uniform(0.5, 2), rng.uniform(7, 9.5), rng.uniform(1.2, 3)
    corner_hz, slope, board_hz = rng.uniform(400, 1400), rng.uniform(1.6, 3), rng.uniform(70, 180)
    notes = {}
    for key in KEYS[::step]:
        number = np.arange(1, 41)
        inharmonicity = stiffness * (3e-4 * 2 ** ((key - 60) / 8) + 2e-4 * 2 ** ((21 - key) / 10))
        frequency = hz(key) * number * np.sqrt((1 + inharmonicity * number**2) / (1 + inharmonicity))
        number, frequency = number[frequency < 0.47 * RATE], frequency[frequency < 0.47 * RATE]
        level = (np.abs(np.sin(np.pi * number / strike)) + 0.1) / number**0.8 * rng.lognormal(0, 0.4, len(number))
        level /= (1 + (frequency / corner_hz) ** slope) * (1 + (board_hz / frequency) ** 3)
        decay = (0.5 + frequency / 700) / life_s
        notes[key] = torch.zeros_like(time)
        # The prompt sound of the strings, and their slightly detuned aftersound.
        for share, speed, spread in ((1.0, 3.0, 0.0), (rng.uniform(0.15, 0.5), 0.6, 0.0012)):
            drawn = (
                share * level,
                -speed * decay * rng.lognormal(0, 0.35, len(number)),
                2 * np.pi * frequency * (1 + spread * rng.normal(size=len(number))),
            )
            gain, rate, angle = torch.from_numpy(np.stack(drawn)).float()
            notes[key] += gain @ ((rate[:, None] * time).clamp(min=-30).exp() * (angle[:, None] * time).sin())
        notes[key] *= 1 - (-time / rng.uniform(0.001, 0.008)).clamp(min=-30).exp()
    return _trimmed(notes, "partials")


def _trimmed(notes: dict[int, Tensor], source: Path | str, is_piano: bool = True) -> Instrument:
    """Drop silent notes, cut what comes before each attack, and level the first 0.2 s."""
    loudest = max((float(note.abs().max()) for note in notes.values()), default=0.0)
    kept = {}
    for pitch, note in notes.items():
        size = note.abs()
        if size.max() > max(1e-3 * loudest, 1e-6):
            note = note[max(0, int((size > 0.1 * size.max()).int().argmax()) - RATE // 300) :].float()
            kept[pitch] = note / note[: RATE // 5].square().mean().sqrt()
    if not kept:
        raise InputError(f"{source}: holds no sounding notes")
    return Instrument(kept, is_piano)
