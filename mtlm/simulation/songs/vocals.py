"""The voices of a produced song: a lead singer with doubles, harmonies and a backing choir, through a studio's effects.

Only the lead is labelled. Each call draws its own arrangement, from distributions that were set by hand.

Shapes: N samples at `RATE`, T frames of 10 ms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from mtlm.features.f0 import HOP, RATE
from mtlm.simulation.piano.simulator import one_of
from mtlm.simulation.songs import effects
from mtlm.simulation.songs.effects import from_db
from mtlm.simulation.songs.singer import Delivery, Tune, buzz, deliver, vocalise, wavering
from mtlm.simulation.songs.speech import Speech

_PLAIN = 0.25
"""The share of lead singers who have no words, and sound like a plain buzz."""
_DOUBLED, _HARMONISED, _WITH_CHOIR = 0.25, 0.25, 0.1
"""The shares with a second take of the tune, with other voices on its words, and with held chords behind."""
_CHORD_FRAMES = 180
"""How long the choir holds a chord."""


class Vocals(NamedTuple):
    """All voices of a song, and the labels of the lead."""

    sound: np.ndarray
    """[N], of unit power where the lead sings."""
    pitch: np.ndarray
    """[T]: MIDI numbers, and NaN where the lead is inaudible."""
    onset_s: np.ndarray
    """When its notes start."""


def record_vocals(tune: Tune, speakers: Sequence[Speech], frames: int, rng: Generator) -> Vocals:
    """`tune` as one of the `speakers` sings it."""
    speech = one_of(speakers, rng)
    is_plain = rng.random() < _PLAIN
    lead = deliver(tune, speech, frames, rng, is_steady=is_plain and rng.random() < 0.7)
    sound, audible = _hummed(lead, speech, rng) if is_plain else vocalise(lead, speech, rng)
    if not audible.any():
        return Vocals(np.zeros_like(sound), np.full(frames, np.nan), np.empty(0))

    def at_unit_power(voice: np.ndarray) -> np.ndarray:
        return voice / (voice.reshape(frames, HOP)[audible].std() or 1)

    def behind(delivery: Delivery, least_db: float, most_db: float) -> np.ndarray:
        return from_db(rng.uniform(least_db, most_db)) * at_unit_power(vocalise(delivery, speech, rng)[0])

    sound = at_unit_power(sound)
    if not is_plain:
        if rng.random() < _DOUBLED:
            sound += behind(_second_take(lead, rng), -12, -1)
        if rng.random() < _HARMONISED:
            # Thirds, sixths and octaves, in steps of the tune's scale. They join in for some phrases.
            joins = ndimage.uniform_filter1d((wavering(frames, 250, rng) > -0.5).astype(float), 9)
            for steps in rng.choice([2, 2, 2, -2, -2, -3, 4, -5, 7, -7], rng.integers(1, 3), replace=False):
                harmony = _second_take(lead._replace(pitch=lead.pitch + _intervals(tune, steps, frames)), rng)
                sound += behind(harmony, -14, -4) * joins.repeat(HOP)
        if rng.random() < _WITH_CHOIR:
            sound += from_db(rng.uniform(-16, -7)) * _choir(tune, one_of(speakers, rng), frames, rng)

    if not is_plain or rng.random() < 0.3:
        sound = _produced(at_unit_power(sound), rng)
    return Vocals(at_unit_power(sound), np.where(audible, lead.pitch, np.nan), lead.onsets * HOP / RATE)


def _hummed(lead: Delivery, speech: Speech, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """As `vocalise`, but a `buzz` that breaks off before a note, and at times where the words are voiceless."""
    audible = lead.gain > 0.3
    if rng.random() < 0.3:
        audible &= speech.voiced[lead.place.astype(int)] > 0.5
    breaks = lead.onsets[rng.random(len(lead.onsets)) < rng.uniform(0.5, 1)]
    audible[(breaks[:, None] - np.arange(1, rng.integers(4, 8))).clip(0)] = False
    gain = audible * lead.gain ** rng.choice([0, 0, 1])
    return buzz(lead.pitch, gain, rng), audible


def _second_take(lead: Delivery, rng: Generator) -> Delivery:
    """The same words and tune, a little early or late and out of tune."""
    frame = np.arange(len(lead.pitch))
    late = rng.uniform(-1, 3) + rng.uniform(0.5, 2.5) * wavering(len(frame), 40, rng)
    source = (frame - late).round().astype(int).clip(0, frame[-1])
    pitch = np.interp(frame - late, frame, lead.pitch) + rng.uniform(0.06, 0.2) * wavering(len(frame), 15, rng)
    return lead._replace(pitch=pitch, place=lead.place[source], gain=lead.gain[source])


def _scale(tune: Tune) -> np.ndarray:
    """The MIDI numbers of the major scale that holds most of the notes of `tune`."""
    pitches = np.arange(128)
    scales = [pitches[np.isin((pitches - tonic) % 12, (0, 2, 4, 5, 7, 9, 11))] for tonic in range(12)]
    return max(scales, key=lambda scale: np.isin(tune.pitch, scale).sum())


def _intervals(tune: Tune, steps: int, frames: int) -> np.ndarray:
    """[T]: the semitones from the tune to a voice that lies so many `steps` of its scale higher."""
    scale = _scale(tune)
    semitones = scale[np.searchsorted(scale, tune.pitch) + steps] - tune.pitch
    note = (np.searchsorted(tune.onset_s, np.arange(frames) * HOP / RATE + 0.03) - 1).clip(0)
    return ndimage.gaussian_filter1d(semitones[note].astype(float), 2)


def _choir(tune: Tune, speech: Speech, frames: int, rng: Generator) -> np.ndarray:
    """[N], at unit power: three voices that hold triads of the tune's scale on one vowel."""
    scale = _scale(tune)
    chord = (np.arange(frames) + rng.integers(_CHORD_FRAMES)) // _CHORD_FRAMES
    roots = np.searchsorted(scale, rng.uniform(54, 64, chord[-1] + 1))[chord]
    vowel = np.full(frames, one_of(list(speech.syllables), rng)[1:3].mean())
    gain = ndimage.gaussian_filter1d((np.diff(chord, prepend=0) == 0).astype(float), 6) ** 20

    voices = []
    for steps in (0, 2, 4):
        pitch = ndimage.gaussian_filter1d(scale[roots + steps].astype(float), 4) + 0.12 * wavering(frames, 12, rng)
        voices.append(vocalise(Delivery(pitch, vowel, gain, np.empty(0, int)), speech, rng)[0])
    return effects.levelled(effects.in_room(np.sum(voices, 0), -5, rng))


def _produced(sound: np.ndarray, rng: Generator) -> np.ndarray:
    """Voices [N] of about unit power through the effects of a vocal track."""
    if rng.random() < 0.4:
        sound = effects.compressed(sound, rng)
    if rng.random() < 0.15:  # Saturation.
        sound = np.tanh(sound * rng.uniform(0.2, 1.2))
    if rng.random() < 0.15:  # A thin voice, or a telephone.
        sound = signal.lfilter(*signal.butter(2, rng.uniform(150, 500), "high", fs=RATE), sound)
    if rng.random() < 0.08:
        sound = effects.chorused(sound, rng)
    if rng.random() < 0.25:
        sound = effects.echoed(sound, rng)
    return effects.in_room(sound, -14, rng)
