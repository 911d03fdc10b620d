"""Performed notes to a recording. Each call draws its own voicing, dampers, action noise, room and microphone."""

import numpy as np
import torch
from scipy import fft, signal

from mtlm.datasets.generated_piano.instruments import KEYS, RATE, Instrument, hz
from mtlm.music import Audio, Notes

_HIGHEST_DAMPER = 89
_QUICK = np.unique([fft.next_fast_len(size) for size in range(1000, 20 * RATE, 50)])


def record(notes: Notes, instrument: Instrument, seconds: float, rng: np.random.Generator) -> tuple[Audio, Notes]:
    """The recording, and the notes as it holds them: none outlasts the instrument's sample."""
    dry, notes = _play(notes, instrument, round(seconds * RATE), rng)
    size = fft.next_fast_len(len(dry) + 2 * RATE, real=True)
    spectrum = fft.rfft(dry, size) * fft.rfft(_room(rng), size)
    spectrum *= _microphone(len(spectrum), rng)
    wet = fft.irfft(spectrum, size)[: len(dry)]
    wet /= wet.std() or 1
    mix = 0.03 * (wet + 10 ** (-rng.uniform(20, 70) / 20) * _background(len(wet), rng))
    return Audio(torch.from_numpy(mix).float(), RATE), notes


def strokes(instrument: Instrument, seconds: float, rng: np.random.Generator) -> torch.Tensor:
    """The dry start [88, N] of every key at a medium touch."""
    length = round(seconds * RATE)
    starts = [_voice(instrument, key, 2 * length, 0, rng).mean(0)[:length] for key in KEYS]
    return torch.from_numpy(np.stack([np.pad(start, (0, length - len(start))) for start in starts]))


def _play(notes: Notes, instrument: Instrument, length: int, rng: np.random.Generator) -> tuple[np.ndarray, Notes]:
    mix = np.zeros(length + 10 * RATE, np.float32)
    cents, stretch, unevenness = rng.normal(0, 5), rng.uniform(-0.1, 0.4), rng.uniform(2, 6.5)
    damper_s, damper_delay_s = rng.uniform(0.01, 0.055), rng.uniform(-0.012, 0.03)
    leak, touch_power = 10 ** rng.uniform(-2.6, -1.3), rng.uniform(1.5, 2.3)
    register = rng.normal(0, 0.01) - 0.004
    knocks = _knocks(rng) * instrument.is_piano
    thump, clack = 10 ** rng.uniform(-1.5, -0.1), 10 ** rng.uniform(-2.4, -0.9)
    tail = np.arange(RATE, dtype=np.float32) / RATE
    voices, offsets = {}, []
    onsets, pitches, lengths_s = notes.onset_s.numpy(), notes.pitch.numpy(), (notes.offset_s - notes.onset_s).numpy()
    for note in notes:
        if note.pitch not in voices:
            needed = round((lengths_s[pitches == note.pitch].max() + 0.9) * RATE)
            tuned = note.pitch + (cents + stretch * (note.pitch - 64) + rng.normal(0, 2.5)) / 100
            voices[note.pitch] = _voice(instrument, tuned, needed, unevenness, rng) * rng.lognormal(0, 0.2)
        dark, bright = voices[note.pitch]
        force = (note.velocity or 60) / 60
        start = round(note.onset_s * RATE)
        held = min(round((note.offset_s - note.onset_s) * RATE), len(dark) - RATE // 4)
        offsets.append(note.onset_s + held / RATE)

        damped = max(0, held + round(damper_delay_s * rng.uniform(0.5, 1.5) * RATE))
        fall_s = 0.3 if note.pitch > _HIGHEST_DAMPER else damper_s * 2 ** ((60 - note.pitch) / 30)
        release = np.exp(-np.minimum(tail / np.float32(fall_s * rng.lognormal(0, 0.25)), 30)) * (1 - leak)
        release += leak * np.exp(-4 * tail)
        stop = damped + RATE
        blend = float(np.clip(0.6 + 0.9 * np.log(force), 0, 1.4))
        sound = dark[:stop] + blend * (bright[:stop] - dark[:stop])
        sound[damped:] *= release[: len(sound) - damped]
        # A string struck again loses most of its old motion.
        again = onsets[(pitches == note.pitch) & (onsets > note.onset_s)]
        if len(again) and (cut := round(float(again[0]) * RATE) - start) < len(sound):
            sound[cut:] *= np.maximum(1 - np.arange(len(sound) - cut, dtype=np.float32) / 160, rng.uniform(0, 0.6))
        gain = force**touch_power * np.exp(register * (note.pitch - 60))
        mix[start : start + len(sound)] += np.float32(gain * rng.choice([-1, 1])) * sound
        for place, level in ((start, thump * gain), (start + held + RATE // 50, clack)):
            mix[place : place + knocks.shape[1]] += level * rng.lognormal(0, 0.4) * knocks[rng.integers(len(knocks))]
    # The pedal, the stool and the page.
    for place in rng.integers(length, size=rng.poisson(length / RATE / 4)):
        mix[place : place + knocks.shape[1]] += 10 ** rng.uniform(-1.8, -0.3) * knocks[rng.integers(len(knocks))]
    return mix[:length], Notes(notes.onset_s, notes.onset_s.new_tensor(offsets), notes.pitch, velocity=notes.velocity)


def _voice(instrument: Instrument, pitch: float, needed: int, spread_db: float, rng: np.random.Generator) -> np.ndarray:
    """A soft and a hard stroke [2, N] of one key: a nearby sample, retuned, with a new gain for each partial."""
    source = instrument.nearest(round(pitch + rng.normal(0, 1.2)))
    ratio = 2 ** ((source - pitch) / 12)
    sample = instrument.notes[source].numpy()[: round(needed / ratio)]
    # Retuning changes the transform's length. Of the lengths that are quick, take the pair nearest to the ratio.
    sizes = _QUICK[np.searchsorted(_QUICK, len(sample) + RATE // 20) :][:16]
    lengths = _QUICK[np.abs(_QUICK / sizes[:, None] / ratio - 1).argmin(1)]
    size, length = (int(part[np.abs(lengths / sizes / ratio - 1).argmin()]) for part in (sizes, lengths))
    spectrum = fft.rfft(sample, size)[: length // 2 + 1]
    frequency = np.arange(len(spectrum), dtype=np.float32) * (RATE / length)
    partials = np.arange(RATE / 2 / hz(pitch) + 2)
    gains = 10 ** (rng.normal(0, spread_db, len(partials)) / 20)
    # The second partial of a real string often outweighs the first, and each partial swells and fades by itself.
    gains[:2] *= 10 ** (-rng.uniform(0, spread_db) / 20)
    spectrum *= np.interp(frequency / hz(pitch), partials, gains).astype(np.float32)
    beating = np.interp(frequency / hz(pitch), partials, rng.normal(0, spread_db / 10, len(partials))).astype(
        np.float32
    )
    mellow = 1 / (1 + (frequency / (500 + 1.5 * hz(pitch))) ** 2)
    waves = fft.irfft(np.stack([spectrum * mellow, spectrum, spectrum * mellow * beating]), length)
    time = np.arange(min(length, len(sample) * length // size), dtype=np.float32) / RATE
    strokes = waves[:2, : len(time)] + waves[2, : len(time)] * np.sin(rng.uniform(1, 9) * time)
    strokes *= np.exp(-rng.uniform(-0.2, 0.6) * time)
    strokes[:, -RATE // 5 :] *= np.linspace(1, 0, RATE // 5)[-strokes.shape[1] :]
    return strokes / strokes[:, : RATE // 5].std(1, keepdims=True)


def _knocks(rng: np.random.Generator, count: int = 6) -> np.ndarray:
    """Thuds [count, N] of one soundboard, as loud at their start as a note is."""
    time = np.arange(RATE // 3) / RATE
    noise = rng.normal(size=len(time)) + 0.6 * rng.normal(size=(count, len(time)))
    thuds = signal.lfilter(*signal.butter(1, [rng.uniform(40, 120), rng.uniform(200, 900)], "band", fs=RATE), noise)
    return (thuds / thuds.std() * np.exp(-time / rng.uniform(0.01, 0.06))).astype(np.float32)


def _room(rng: np.random.Generator) -> np.ndarray:
    """An impulse response: the direct sound, early reflections, and a tail whose treble dies first."""
    reverberation_s = np.exp(rng.uniform(np.log(0.25), np.log(2.0)))
    time = np.arange(round(reverberation_s * RATE)) / RATE
    noise = rng.normal(size=len(time))
    bass = signal.lfilter(*signal.butter(1, 1500, fs=RATE), noise)
    decay = np.exp(-6.9 * time / reverberation_s)
    response = (bass * decay + (noise - bass) * decay**1.6) * np.minimum(time / rng.uniform(0.005, 0.03), 1)
    response *= 10 ** (rng.uniform(-18, 5) / 20) / np.sqrt(np.square(response).sum())
    response[rng.integers(RATE // 1000, RATE // 40, 5)] += rng.normal(0, rng.uniform(0.05, 0.3), 5)
    response[0] = 1
    return response.astype(np.float32)


def _microphone(bins: int, rng: np.random.Generator) -> np.ndarray:
    """Gains [bins] from 0 Hz to the Nyquist frequency: a tilt, bumps, and limits at both ends."""
    knots_hz = np.geomspace(25, RATE / 2, 200)
    octave = np.log2(knots_hz / 500)
    decibels = rng.normal(-0.5, 1.8) * octave + np.interp(octave, np.linspace(-4.4, 4, 12), rng.normal(0, 3, 12))
    top_hz = rng.uniform(3400, 7000) if rng.random() < 0.1 else RATE
    bottom_hz = np.exp(rng.uniform(np.log(25), np.log(160)))
    gain = 10 ** (decibels / 20) / np.sqrt((1 + (bottom_hz / knots_hz) ** 4) * (1 + (knots_hz / top_hz) ** 60))
    return np.interp(np.linspace(0, RATE / 2, bins), knots_hz, gain).astype(np.float32)


def _background(length: int, rng: np.random.Generator) -> np.ndarray:
    """Rumble, hiss and mains hum [length], of about unit power."""
    white = rng.standard_normal(length, np.float32)
    rumble = signal.lfilter([1], [1, -rng.uniform(0.9, 0.998)], white)
    period = RATE // 10  # holds whole cycles of both mains frequencies
    cycles = 2 * np.pi * rng.choice([5, 6]) * np.arange(1, 7)[:, None] * np.arange(period) / period
    hum = np.resize(rng.normal(0, 0.3, 6) / np.arange(1, 7) @ np.sin(cycles), length)
    return rumble / rumble.std() + 10 ** rng.uniform(-2, -0.3) * white + (rng.random() < 0.3) * hum
