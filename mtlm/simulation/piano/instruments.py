"""Sets of single notes: rendered from a sound font, read from a folder, or built from partials."""

import re
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import mido
import numpy as np
import soundfile
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.features.audio import resample
from mtlm.io import AUDIO_SUFFIXES, read_audio
from mtlm.music import Audio

RATE = 16000
NOTE_S = 7
KEYS = range(21, 109)
SECOND = 960
"""In ticks, at mido's default tempo and resolution."""

_USUAL_VELOCITY = 64


@dataclass(frozen=True, eq=False)
class Instrument:
    """Recordings [N] of held notes by MIDI pitch, at `RATE`. Each starts at its attack and is equally loud.

    Attributes:
        notes: those of a medium touch.
        is_piano: whether it has hammers, dampers and a pedal.
        layers: such a set of notes for each velocity that was recorded; empty if there is only one.
    """

    notes: dict[int, Tensor]
    is_piano: bool = True
    layers: dict[int, dict[int, Tensor]] = field(default_factory=dict)

    def nearest(self, pitch: int) -> int:
        """The recorded pitch closest to `pitch`."""
        return nearest(list(self.notes), pitch)

    @property
    def touches(self) -> dict[int, dict[int, Tensor]]:
        """`layers`, or the one set of notes."""
        return self.layers or {_USUAL_VELOCITY: self.notes}

    @property
    def sustains(self) -> bool:
        """Whether its notes keep their loudness, as bowed and blown ones do."""
        later = (note[RATE * 6 // 10 : RATE].square().sum() / (0.4 * RATE) for note in self.notes.values())
        return not self.is_piano and float(torch.stack(list(later)).median()) > 0.55


def nearest(values: Sequence[int], wanted: float) -> int:
    """The one of `values` closest to `wanted`."""
    return min(values, key=lambda value: abs(value - wanted))


def hz(pitch: float) -> float:
    """The frequency of a MIDI pitch."""
    return 440 * 2 ** ((pitch - 69) / 12)


def from_folder(folder: Path, is_piano: bool = True) -> Instrument:
    """An instrument from audio files named by their MIDI pitch, such as `60.flac`, or with a velocity: `60_80.flac`."""
    layers: dict[int, dict[int, Tensor]] = defaultdict(dict)
    for file in sorted(folder.iterdir()):
        if file.suffix.lower() in AUDIO_SUFFIXES and (name := re.fullmatch(r"(\d+)(?:_(\d+))?", file.stem)):
            layers[int(name[2] or _USUAL_VELOCITY)][int(name[1])] = resample(read_audio(file), RATE).samples
    return layered({velocity: _trimmed(notes, folder) for velocity, notes in (layers or {0: {}}).items()}, is_piano)


def layered(layers: dict[int, dict[int, Tensor]], is_piano: bool = True) -> Instrument:
    """The instrument that has these notes at each velocity."""
    return Instrument(layers[nearest(list(layers), _USUAL_VELOCITY)], is_piano, layers if len(layers) > 1 else {})


def from_sound_font(
    font: Path, program: int = 0, velocity: int = 64, *, keys: Sequence[int] | None = None, length_s: int = NOTE_S
) -> Instrument:
    """The `keys`, by default all, of one General MIDI program at one velocity, rendered dry by FluidSynth."""
    keys = keys or KEYS
    track = mido.MidiTrack([mido.Message("program_change", program=program)])
    for key in keys:
        track.append(mido.Message("note_on", note=key, velocity=velocity, time=SECOND))
        track.append(mido.Message("control_change", control=120, time=length_s * SECOND))  # all sound off
        track.append(mido.Message("note_off", note=key))
    samples = resample(Audio(torch.from_numpy(play_font(font, track, 2 * RATE).mean(0)), 2 * RATE), RATE).samples
    starts = {key: (1 + index * (length_s + 1)) * RATE - RATE // 20 for index, key in enumerate(keys)}
    notes = {key: samples[start : start + length_s * RATE] for key, start in starts.items()}
    return Instrument(_trimmed(notes, font), program < 4)


def play_font(font: Path, track: mido.MidiTrack, rate: int) -> np.ndarray:
    """The two channels [2, N] of a `track`, rendered dry by FluidSynth."""
    if shutil.which("fluidsynth") is None:
        raise InputError(f"{font}: playing a sound font needs the fluidsynth program; install it")
    with tempfile.TemporaryDirectory() as folder:
        midi, wave = Path(folder, "keys.mid"), Path(folder, "keys.wav")
        mido.MidiFile(tracks=[track]).save(midi)
        options = ["-niq", "-R0", "-C0", "-r", str(rate), "-O", "float", "-o", "synth.dynamic-sample-loading=1"]
        run = subprocess.run(["fluidsynth", *options, "-F", wave, font.resolve(), midi], capture_output=True)
        if run.returncode or not wave.exists():
            raise InputError(f"{font}: FluidSynth cannot play it")
        return soundfile.read(wave, dtype="float32")[0].T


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
    return Instrument(_trimmed(notes, "partials"))


def from_harmonics(rng: np.random.Generator) -> Instrument:
    """A random bowed or blown instrument, from a pure tone to a reed: harmonics that waver under fixed formants."""
    time, knots = np.arange(2 * RATE, dtype=np.float32) / RATE, np.linspace(0, 2, 14)
    slope, corner_hz, weak_hz = rng.uniform(0.3, 1.6), np.exp(rng.uniform(6.3, 8.3)), rng.uniform(0, 450)
    formants_db, even = rng.normal(0, rng.uniform(2, 7), 16), rng.choice([1, 1, 1, 0.3, 0.08])
    most, lowest = rng.choice([1, 3, 50], p=[0.06, 0.06, 0.88]), int(rng.integers(30, 64))
    notes = {}
    for key in range(lowest + 12 * (most < 50), min(lowest + (40 if most == 50 else 70), KEYS.stop), 3):
        number = np.arange(1, min(most, int(0.47 * RATE / hz(key))) + 1)
        frequency = number * hz(key)
        decibels = np.interp(np.log(frequency), np.linspace(4.5, 9, 16), formants_db) + rng.normal(0, 2.5, len(number))
        level = 10 ** (decibels / 20) / number**slope * np.where((number % 2 == 0) & (number < 7), even, 1)
        level /= np.sqrt((1 + (frequency / corner_hz) ** 4) * (1 + (weak_hz / frequency) ** 4))
        tone, rise_s = np.zeros_like(time), rng.uniform(0.001, 0.012)
        for count, angle, gain in zip(number, 2 * np.pi * frequency, level, strict=True):
            waver = np.interp(time, knots, rng.lognormal(0, 0.03 * count**0.7, len(knots)))
            tone += (
                gain * waver * np.minimum(time / (rise_s * count**0.8), 1) * np.sin(np.float32(angle) * time + count)
            )
        notes[key] = torch.from_numpy(tone)
    return Instrument(_trimmed(notes, "harmonics"), False)


def _trimmed(notes: dict[int, Tensor], source: Path | str) -> dict[int, Tensor]:
    """Drop silent notes, cut what comes before each attack, and level the first 0.2 s."""
    loudest = max((float(note.abs().max()) for note in notes.values()), default=0.0)
    kept: dict[int, Tensor] = {}
    for pitch, note in notes.items():
        size = note.abs()
        if size.max() > max(1e-3 * loudest, 1e-6):
            note = note[max(0, int((size > 0.1 * size.max()).int().argmax()) - RATE // 300) :].float()
            kept[pitch] = note / note[: RATE // 5].square().mean().sqrt()
    if not kept:
        raise InputError(f"{source}: holds no sounding notes")
    return kept
