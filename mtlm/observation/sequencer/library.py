"""A library of sounds, and the sequencer that plays notes from it."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.music import UNPITCHED, Audio, Note, Notes

# These numbers were set by hand.
_SILENCE = 1e-4
"""Samples that vary by less than this (-80 dB of full scale) are silent."""
_ATTACK_LEVEL = 1e-2
"""A sound's attack is its first sample above this share (-40 dB) of its peak."""
_END_LEVEL = 1e-4
"""A sound ends with its last sample above this share (-80 dB) of its peak."""
_PRE_ROLL_S = 0.005
"""How much of a sound is kept before its attack."""
RELEASE_S = 0.015
"""The length of the linear fade that starts at a note's offset."""


class Sound(NamedTuple):
    """Mono `samples` [N], and the MIDI `pitch` and `name` by which notes refer to them. Either may be missing."""

    samples: Tensor
    pitch: int = UNPITCHED
    name: str = ""


class Library:
    """Sounds at one sample rate. Each is kept from 5 ms before its attack, and that is the instant an onset names.

    The attack is the first sample within 40 dB of the peak. Silence at the end is dropped too.
    """

    def __init__(self, sounds: Iterable[Sound], sample_rate: int) -> None:
        self.sample_rate = sample_rate
        self.sounds = tuple(_trimmed(sound, sample_rate) for sound in sounds)
        if not self.sounds:
            raise InputError("a library needs at least one sound")
        self._places: dict[tuple[int, str], int] = {}
        for place, sound in enumerate(self.sounds):
            if self._places.setdefault((sound.pitch, sound.name), place) != place:
                raise InputError(f"the library has two sounds for {_describe(sound.pitch, sound.name)}")

    def __len__(self) -> int:
        return len(self.sounds)

    def find(self, note: Note) -> int | None:
        """The index of the sound that plays `note`, if there is one. A sound with no name matches by pitch alone."""
        return self._places.get((note.pitch, note.sound or ""), self._places.get((note.pitch, "")))


def is_silent(samples: Tensor) -> bool:
    """Whether the samples vary by less than -80 dB of full scale, as dither or a constant offset does."""
    return len(samples) == 0 or bool(samples.max() - samples.min() < _SILENCE)


def volume_of(velocity: int | None) -> float:
    """The amplitude for a MIDI velocity, by General MIDI's square law. With no velocity, it is full."""
    return 1.0 if velocity is None else (velocity / 127) ** 2


def play(notes: Notes, library: Library, gain: float = 1.0, duration_s: float = 0.0) -> Audio:
    """Mix the notes from the library, each at `gain * (velocity / 127) ** 2` and fading for 15 ms from its offset.

    The audio lasts until the last note has ended, and for at least `duration_s`.
    """
    rate = library.sample_rate
    release = round(RELEASE_S * rate)
    like = library.sounds[0].samples
    length = round(max([duration_s, *(notes.offset_s + RELEASE_S).tolist()]) * rate)
    mix = like.new_zeros(max(1, length))
    for note in notes:
        if (place := library.find(note)) is None:
            raise InputError(f"the library has no sound for {_describe(note.pitch, note.sound or '')}")

        start = round(note.onset_s * rate)
        fade_end = round(note.offset_s * rate) + release - start  # in samples from the onset
        samples = library.sounds[place].samples[: max(0, min(fade_end, len(mix) - start))]
        fade = ((fade_end - torch.arange(len(samples), device=like.device)) / release).clamp(max=1)
        audible = (samples * fade)[max(0, -start) :]  # A note may start before time 0.
        mix[max(0, start) :][: len(audible)] += gain * volume_of(note.velocity) * audible
    return Audio(mix, rate)


def _trimmed(sound: Sound, rate: int) -> Sound:
    """`sound` without the silence before and after it. One that is silent or malformed is refused."""
    if sound.samples.ndim != 1 or not sound.samples.is_floating_point() or not sound.samples.isfinite().all():
        raise InputError(f"the sound for {_describe(sound.pitch, sound.name)} must be finite mono samples [N]")
    if is_silent(sound.samples):
        raise InputError(f"the sound for {_describe(sound.pitch, sound.name)} is silent")

    level = sound.samples.abs() / sound.samples.abs().max()
    attack = int((level > _ATTACK_LEVEL).nonzero()[0])
    end = int((level > _END_LEVEL).nonzero()[-1]) + 1
    start = attack - round(_PRE_ROLL_S * rate)
    return sound._replace(samples=sound.samples[max(0, start) : end])


def _describe(pitch: int, name: str) -> str:
    return repr(name) if pitch == UNPITCHED else f"pitch {pitch}" + (f" of {name!r}" if name else "")
