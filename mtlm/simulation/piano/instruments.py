"""Sampled instruments, one recording a key: rendered from a sound font, read from a folder, or built from partials.

The ranges from which the synthetic instruments are drawn were set by hand. Shapes: N samples, P partials.
"""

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
"""The sample rate of all simulated audio, in Hz."""
NOTE_S = 7
"""For how long a sound font's key is held."""
KEYS = range(21, 109)
"""The piano's MIDI pitches."""
SECOND = 960
"""One second in MIDI ticks, at mido's default tempo and resolution."""

_USUAL_VELOCITY = 64
_PIANO_PROGRAMS = 4
"""General MIDI's programs under this number are pianos with strings."""
_HIGHEST_PARTIAL_HZ = 0.47 * RATE
_SUSTAINED_POWER = 0.55
"""An instrument sustains if, from 0.6 to 1 s, its median note keeps this share of its first power. Set by hand."""
_ALL_HARMONICS = 50
"""The most harmonics of a bowed or blown note."""


@dataclass(frozen=True, eq=False)
class Instrument:
    """Recordings [N] of held notes by MIDI pitch, at `RATE`. Each starts at its attack and is equally loud.

    Attributes:
        notes: those at a medium velocity.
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
        """The notes by velocity: `layers`, or the one set of notes."""
        return self.layers or {_USUAL_VELOCITY: self.notes}

    @property
    def sustains(self) -> bool:
        """Whether its notes keep their loudness, as bowed and blown ones do."""
        late_power = [note[RATE * 6 // 10 : RATE].square().sum() / (0.4 * RATE) for note in self.notes.values()]
        return not self.is_piano and float(torch.stack(late_power).median()) > _SUSTAINED_POWER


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
            pitch = int(name[1])
            velocity = int(name[2] or _USUAL_VELOCITY)
            layers[velocity][pitch] = resample(read_audio(file), RATE).samples
    if not layers:
        raise InputError(f"{folder}: holds no sounding notes")
    return layered({velocity: _trimmed(notes, folder) for velocity, notes in layers.items()}, is_piano)


def layered(layers: dict[int, dict[int, Tensor]], is_piano: bool = True) -> Instrument:
    """The instrument that has these notes at each velocity."""
    medium = nearest(list(layers), _USUAL_VELOCITY)
    return Instrument(layers[medium], is_piano, layers if len(layers) > 1 else {})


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

    mono = torch.from_numpy(play_font(font, track, 2 * RATE).mean(0))
    samples = resample(Audio(mono, 2 * RATE), RATE).samples

    # Each note follows a second of silence, and is cut out from 50 ms before it.
    starts = {key: (1 + index * (length_s + 1)) * RATE - RATE // 20 for index, key in enumerate(keys)}
    notes = {key: samples[start : start + length_s * RATE] for key, start in starts.items()}
    return Instrument(_trimmed(notes, font), is_piano=program < _PIANO_PROGRAMS)


def play_font(font: Path, track: mido.MidiTrack, rate: int) -> np.ndarray:
    """The two channels [2, N] of a `track`, rendered dry by FluidSynth."""
    if shutil.which("fluidsynth") is None:
        raise InputError(f"{font}: playing a sound font needs the fluidsynth program; install it")
    with tempfile.TemporaryDirectory() as folder:
        midi = Path(folder, "keys.mid")
        wave = Path(folder, "keys.wav")
        mido.MidiFile(tracks=[track]).save(midi)
        options = ["-niq", "-R0", "-C0", "-r", str(rate), "-O", "float", "-o", "synth.dynamic-sample-loading=1"]
        run = subprocess.run(["fluidsynth", *options, "-F", wave, font.resolve(), midi], capture_output=True)
        if run.returncode or not wave.exists():
            raise InputError(f"{font}: FluidSynth cannot play it")
        return soundfile.read(wave, dtype="float32")[0].T


def from_partials(rng: np.random.Generator, length_s: float = 4.0, step: int = 2) -> Instrument:
    """A random piano of stiff strings, with every `step`-th key: partials that beat, and decay in two stages."""
    time = torch.arange(round(length_s * RATE), dtype=torch.float32, device="cpu") / RATE
    stiffness = rng.uniform(0.5, 2)
    strike = rng.uniform(7, 9.5)  # The hammer hits at 1 / strike of the string's length.
    life_s = rng.uniform(1.2, 3)
    corner_hz = rng.uniform(400, 1400)  # of a low-pass filter of order `slope`
    slope = rng.uniform(1.6, 3)
    board_hz = rng.uniform(70, 180)  # The soundboard radiates little under this.

    notes = {}
    for key in KEYS[::step]:
        # Partial n of a stiff string lies at n f_1 sqrt((1 + B n^2) / (1 + B)), where B is the inharmonicity.
        number = np.arange(1, 41)
        inharmonicity = stiffness * (3e-4 * 2 ** ((key - 60) / 8) + 2e-4 * 2 ** ((21 - key) / 10))
        frequency = hz(key) * number * np.sqrt((1 + inharmonicity * number**2) / (1 + inharmonicity))
        in_band = frequency < _HIGHEST_PARTIAL_HZ
        number = number[in_band]  # [P]
        frequency = frequency[in_band]

        # A partial with a node at the hammer is weak, and high partials decay fast.
        excitation = np.abs(np.sin(np.pi * number / strike)) + 0.1
        level = excitation / number**0.8 * rng.lognormal(0, 0.4, len(number))
        level /= (1 + (frequency / corner_hz) ** slope) * (1 + (board_hz / frequency) ** 3)
        decay = (0.5 + frequency / 700) / life_s  # per second

        # The prompt sound of the strings, and their slightly detuned aftersound.
        note = torch.zeros_like(time)
        for share, speed, detuning in ((1.0, 3.0, 0.0), (rng.uniform(0.15, 0.5), 0.6, 0.0012)):
            growth = -speed * decay * rng.lognormal(0, 0.35, len(number))
            angular = 2 * np.pi * frequency * (1 + detuning * rng.normal(size=len(number)))
            note += _damped_sines(share * level, growth, angular, time)

        attack_s = rng.uniform(0.001, 0.008)
        note *= 1 - (-time / attack_s).clamp(min=-30).exp()
        notes[key] = note
    return Instrument(_trimmed(notes, "partials"))


def _damped_sines(gain: np.ndarray, growth: np.ndarray, angular: np.ndarray, time: Tensor) -> Tensor:
    """sum_p gain[p] exp(growth[p] t) sin(angular[p] t) at the times [N], in seconds. The others are [P]."""
    gains, growths, angulars = torch.from_numpy(np.stack((gain, growth, angular))).float()
    envelopes = (growths[:, None] * time).clamp(min=-30).exp()  # [P, N]
    return gains @ (envelopes * (angulars[:, None] * time).sin())


def from_harmonics(rng: np.random.Generator) -> Instrument:
    """A random bowed or blown instrument, from a pure tone to a reed: harmonics that waver under fixed formants."""
    time = np.arange(2 * RATE, dtype=np.float32) / RATE
    knots_s = np.linspace(0, 2, 14)  # at which each harmonic's gain is drawn

    slope = rng.uniform(0.3, 1.6)  # Harmonic n has the amplitude n^-slope.
    low_pass_hz = np.exp(rng.uniform(6.3, 8.3))
    high_pass_hz = rng.uniform(0, 450)
    formant_log_hz = np.linspace(4.5, 9, 16)
    formant_db = rng.normal(0, rng.uniform(2, 7), 16)
    even_gain = rng.choice([1, 1, 1, 0.3, 0.08])  # A clarinet's low even harmonics are weak.
    harmonics = rng.choice([1, 3, _ALL_HARMONICS], p=[0.06, 0.06, 0.88])

    # An instrument with few harmonics plays higher.
    base = int(rng.integers(30, 64))
    lowest, stop = (base, base + 40) if harmonics == _ALL_HARMONICS else (base + 12, base + 70)

    notes = {}
    for key in range(lowest, min(stop, KEYS.stop), 3):
        number = np.arange(1, min(harmonics, int(_HIGHEST_PARTIAL_HZ / hz(key))) + 1)  # [P]
        frequency = number * hz(key)
        decibels = np.interp(np.log(frequency), formant_log_hz, formant_db) + rng.normal(0, 2.5, len(number))
        is_low_even = (number % 2 == 0) & (number < 7)
        level = 10 ** (decibels / 20) / number**slope * np.where(is_low_even, even_gain, 1)
        level /= np.sqrt((1 + (frequency / low_pass_hz) ** 4) * (1 + (high_pass_hz / frequency) ** 4))

        # Higher harmonics waver more, and rise later.
        rise_s = rng.uniform(0.001, 0.012)
        tone = np.zeros_like(time)
        for harmonic, angular, gain in zip(number, 2 * np.pi * frequency, level, strict=True):
            waver = np.interp(time, knots_s, rng.lognormal(0, 0.03 * harmonic**0.7, len(knots_s)))
            rise = np.minimum(time / (rise_s * harmonic**0.8), 1)
            tone += gain * waver * rise * np.sin(np.float32(angular) * time + harmonic)
        notes[key] = torch.from_numpy(tone)
    return Instrument(_trimmed(notes, "harmonics"), is_piano=False)


def _trimmed(notes: dict[int, Tensor], source: Path | str) -> dict[int, Tensor]:
    """The notes within 60 dB of the loudest, each from 3 ms before its attack, at an RMS of 1 in its first 0.2 s."""
    loudest = max((float(note.abs().max()) for note in notes.values()), default=0.0)
    kept: dict[int, Tensor] = {}
    for pitch, note in notes.items():
        magnitude = note.abs()
        if magnitude.max() > max(1e-3 * loudest, 1e-6):
            attack = int((magnitude > 0.1 * magnitude.max()).int().argmax())
            note = note[max(0, attack - RATE // 300) :].float()
            kept[pitch] = note / note[: RATE // 5].square().mean().sqrt()
    if not kept:
        raise InputError(f"{source}: holds no sounding notes")
    return kept
