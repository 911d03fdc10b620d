"""Labelled training recordings for multipitch transcription: random music on random instruments in a random room.

The probabilities and ranges of the draws were set by hand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.random import Generator

from mtlm.music import Audio, Notes, Transcription
from mtlm.simulation.piano import instruments
from mtlm.simulation.piano.instruments import KEYS, RATE, Instrument, from_folder, from_sound_font, layered
from mtlm.simulation.piano.lines import sustain
from mtlm.simulation.piano.playing import as_lines, at_the_piano, play_passage
from mtlm.simulation.piano.scores import drills, shares_of
from mtlm.simulation.piano.sound import in_a_room
from mtlm.simulation.piano.strings import strike

_VELOCITIES = (35, 62, 95)
"""The velocities at which a sound font's piano is sampled."""
_PROGRAMS = {
    **{4: (36, 96), 5: (36, 96), 6: (29, 89), 11: (53, 89), 24: (40, 84), 25: (40, 84), 27: (40, 86), 46: (26, 100)},
    **{20: (36, 89), 21: (41, 89), 40: (55, 100), 41: (48, 84), 42: (36, 76), 43: (28, 60), 48: (36, 93)},
    **{52: (43, 81), 53: (43, 81), 56: (54, 84), 57: (38, 72), 60: (36, 77), 64: (56, 88), 65: (49, 81)},
    **{66: (44, 76), 67: (36, 69), 68: (58, 91), 69: (52, 81), 70: (34, 75), 71: (50, 91), 73: (60, 98)},
}
"""General MIDI's other keyboards, guitars, harp, strings, voices, brass and woodwinds, each with its range."""

_KINDS = {"piano": 0.6, "drills": 0.06, "plucked": 0.04, "lines": 0.255, "duo": 0.035, "silence": 0.01}
"""The probability of each kind of recording. Lines are bowed or blown parts, and a duo is a piano with one of them."""
_LEAD_S = 2
"""What is cut from the start of a recording that begins in the middle of the music."""
_MAX_BUILT_PIANOS = 6
_SAMPLED_SHARE = 0.93
"""The share of the piano parts that a recorded piano plays, if there is one."""
_PLAYER_COUNTS = {1: 0.22, 2: 0.08, 3: 0.1, 4: 0.6}
"""The probability of each number of bowed or blown lines."""

Choice = TypeVar("Choice")


class LabelledRecording(NamedTuple):
    """A recording and its labels."""

    audio: Audio
    struck: Transcription
    """The notes and the pedal of the piano, or the notes of a plucked instrument."""
    lines: Sequence[Notes]
    """The notes of each bowed or blown instrument."""


@dataclass(frozen=True)
class PianoSimulator:
    """Music, and the instruments to play it.

    Attributes:
        pieces: the staves of each, from `mtlm.datasets.scores.read_pieces`.
        sampled: recorded pianos.
        built: pianos from partials.
        others: the other instruments.
    """

    pieces: Sequence[Sequence[Transcription]]
    sampled: Sequence[Instrument]
    built: Sequence[Instrument]
    others: Sequence[Instrument]

    @classmethod
    def of(
        cls,
        pieces: Sequence[Sequence[Transcription]],
        pianos: Sequence[Path],
        others: Sequence[Path],
        made: int,
        rng: Generator,
    ) -> "PianoSimulator":
        """With the instruments in some sound fonts and folders, and up to `made` synthetic ones of each family."""
        piano_of_path = {path: _read_piano(path) for path in set(pianos)}
        others_of_path = {path: _read_others(path) for path in set(others)}
        sampled_pianos = [piano_of_path[path] for path in pianos]
        sampled_others = [instrument for path in others for instrument in others_of_path[path]]

        built_pianos = [instruments.from_partials(rng) for _ in range(min(made, _MAX_BUILT_PIANOS))]
        built_others = [instruments.from_harmonics(rng) for _ in range(made)]
        return cls(pieces, sampled_pianos, built_pianos, sampled_others + built_others)

    def record(self, seconds: float, rng: Generator) -> LabelledRecording:
        """A new recording of one of `_KINDS`. One in four begins in the middle of the music."""
        lead_s = _LEAD_S * (rng.random() < 0.25)
        total_s = seconds + lead_s
        length = round(total_s * RATE)
        kind = rng.choice(list(_KINDS), p=list(_KINDS.values()))
        staves = self.pieces[rng.choice(len(self.pieces), p=self._shares)]

        struck, instrument = self._struck_part(kind, staves, total_s, rng)
        dry = np.zeros(length, np.float32)
        if len(struck.notes):
            dry = strike(struck.notes, struck.pedal, instrument, length, rng)

        lines = []
        if kind in ("lines", "duo"):
            loudness = dry.std() or 1.0
            parts = as_lines(staves, total_s, rng)
            count = 1 if kind == "duo" else rng.choice(list(_PLAYER_COUNTS), p=list(_PLAYER_COUNTS.values()))
            for index in rng.permutation(len(parts))[:count]:
                line, player = self._assign_instrument(parts[index], rng)
                dry += np.float32(loudness * rng.lognormal(0, 0.35)) * sustain(line, player, length, rng)
                lines.append(line)

        audio = in_a_room(dry, rng, longest_s=1.8 if kind == "lines" else 2.8)
        pedal = tuple((down - lead_s, up - lead_s) for down, up in struck.pedal)
        return LabelledRecording(
            Audio(audio.samples[lead_s * RATE :], RATE),
            Transcription(struck.notes.shifted(-lead_s), pedal=pedal),
            [line.shifted(-lead_s) for line in lines],
        )

    def _struck_part(
        self, kind: str, staves: Sequence[Transcription], seconds: float, rng: Generator
    ) -> tuple[Transcription, Instrument]:
        """The struck or plucked notes of a recording of this `kind`, which may be none, and their instrument."""
        if kind == "drills":
            struck = play_passage(drills(rng), None, seconds, rng)
        else:
            struck = at_the_piano(staves, seconds, rng)
        instrument = one_of(self.sampled if self.sampled and rng.random() < _SAMPLED_SHARE else self.built, rng)

        if kind == "plucked" and self._plucked:
            instrument = one_of(self._plucked, rng)
            struck = Transcription(_in_range(replace(struck.notes, release_s=None), instrument))
        elif kind in ("lines", "silence"):
            struck = Transcription(struck.notes[:0])
        return struck, instrument

    @cached_property
    def _shares(self) -> np.ndarray:
        return shares_of(self.pieces)

    @cached_property
    def _sustaining(self) -> list[Instrument]:
        return [each for each in self.others if each.sustains]

    @cached_property
    def _plucked(self) -> list[Instrument]:
        return [each for each in self.others if each not in self._sustaining]

    def _assign_instrument(self, line: Notes, rng: Generator) -> tuple[Notes, Instrument]:
        """The line, moved into the range of a random instrument that has most of its notes, and that instrument."""
        low, high = line.pitch.double().quantile(torch.tensor([0.1, 0.9]).double()).tolist()
        able = [each for each in self._sustaining if min(each.notes) - 3 <= low and high <= max(each.notes) + 3]
        player = one_of(able or self._sustaining, rng)
        return _in_range(line, player), player


def _read_piano(path: Path) -> Instrument:
    """The piano in a folder of notes or in a sound font."""
    if path.is_dir():
        return from_folder(path)
    return layered({velocity: from_sound_font(path, 0, velocity).notes for velocity in _VELOCITIES})


def _read_others(path: Path) -> list[Instrument]:
    """The instrument in a folder of notes, or the `_PROGRAMS` of a sound font."""
    if path.is_dir():
        return [from_folder(path, is_piano=False)]
    return [
        from_sound_font(path, program, 80, keys=range(low, high + 1, 3), length_s=3)
        for program, (low, high) in _PROGRAMS.items()
    ]


def one_of(choices: Sequence[Choice], rng: Generator) -> Choice:
    """One of `choices`, drawn uniformly."""
    return choices[int(rng.integers(len(choices)))]


def _in_range(notes: Notes, instrument: Instrument) -> Notes:
    """Notes that lie far outside the instrument's range move into it, by octaves."""
    low = max(min(instrument.notes) - 5, KEYS[0])
    high = min(max(instrument.notes) + 5, KEYS[-1])
    octaves_up = ((low - notes.pitch).clamp(min=0) + 11) // 12
    octaves_down = ((notes.pitch - high).clamp(min=0) + 11) // 12
    return replace(notes, pitch=notes.pitch + 12 * (octaves_up - octaves_down))
