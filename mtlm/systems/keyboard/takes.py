"""Read one keyboard performance (a take) onto the CPU, with the metre, tempo and beats that its file or user gives.

A *press* is one note as played. A *strike* is a group of presses that start together. Shapes: a take has N presses.
"""

import math
from copy import copy
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.ragged import map_tensors
from mtlm.io import AUDIO_SUFFIXES, read_beats
from mtlm.io.midi.read import read_midi_take
from mtlm.music import Audio, Beats, Corrections, Meter, Notes, Transcription
from mtlm.music.instruments import ScoreInstrument, find_instrument
from mtlm.music.key import parse_key
from mtlm.music.pulse import METERS, TICKS, Pulse, ticks_per_quarter
from mtlm.music.tempo import check_tempo
from mtlm.networks.hands.cues import Presses, in_strikes
from mtlm.systems.keyboard.clusters import Clusters
from mtlm.systems.keyboard.reduction import Reduction, piano_keys, reduced
from mtlm.systems.keyboard.releases import without_pedal
from mtlm.systems.keyboard.taps import MOST_BEATS, Taps, taps_of_beats, taps_of_file, taps_of_some_beats

MOST_STRIKES = 20_000

# The numbers from here on were set by hand.
_DEFAULT_VELOCITY = 80
"""The MIDI velocity of notes that have none."""
_TEMPO_TOLERANCE = 1.35
"""A user's tempo that is further than this factor from the file's overrules the file's grid."""

# Telling a melody from music for two hands.
_CHORD_GAP_S = 0.065
"""A longer gap between two onsets starts a new chord."""
_OVERLAP_S = 0.03
"""Onsets nearer than this are simultaneous, and a note must outlast an onset by this much to overlap it."""
_MOST_OVERLAPS = 0.1
"""The overlaps that a melody may have, per note."""
_WIDEST_MELODY = 48
"""Semitones from a melody's lowest note to its highest."""


class Hints(NamedTuple):
    """What the user says about a take."""

    meter: Meter | None = None
    tempo: float | None = None
    beats: Beats | None = None
    key: int | None = None
    pickup: float | None = None
    instrument: ScoreInstrument | None = None
    corrections: Corrections = Corrections()

    @classmethod
    def of(cls, meter: Any, tempo: Any, beats: Any, key: Any, pickup: Any, instrument: str | None = None) -> "Hints":
        """Validate and parse the options. `tempo` is in quarter notes a minute, and `pickup` in quarter notes."""
        if tempo is not None:
            check_tempo(tempo)
        if isinstance(beats, Tensor):
            beats = Beats(beats)
        return cls(
            None if meter is None else Meter.parse(meter),
            None if tempo is None else float(tempo),
            beats if beats is None or isinstance(beats, Beats) else read_beats(beats),
            None if key is None else parse_key(key),
            None if pickup is None else parse_pickup(pickup),
            None if instrument is None else find_instrument(instrument),
        )


class PianoTake:
    """The N notes of a take in order of strike and pitch. It stays on the CPU when its evidence moves.

    Attributes:
        given: the notes, with what `read_midi_take` finds in a file, or the chords of a recording.
        presses: the same notes, as the networks take them.
        hints: what the user says.
        taps: the beats that the user or the file's grid gives, if they cover the take.
        clusters: the notes for which some of `given` stand in.
        some_taps: the user's beats, if they cover only a part of it.
    """

    def __init__(
        self,
        given: Transcription,
        presses: Presses,
        hints: Hints,
        taps: Taps | None,
        clusters: Clusters | None = None,
        some_taps: Taps | None = None,
    ) -> None:
        self.given = given
        self.presses = presses
        self.hints = hints
        self.taps = taps
        self.clusters = clusters
        self.some_taps = some_taps

    def corrected(self, corrections: Corrections) -> "PianoTake":
        """The same take with these corrections besides its own."""
        return self.with_hints(corrections=self.hints.corrections | corrections)

    def with_hints(self, **hints: Any) -> "PianoTake":
        """The same take with these fields of its `hints` replaced."""
        take = copy(self)
        take.hints = self.hints._replace(**hints)
        return take

    def part(self, presses: Tensor) -> "PianoTake":
        """The take of only these consecutive presses [n], for the networks to read. Its times start from 0."""
        own = Presses(*(column[presses] for column in self.presses))
        start_s = own.onset_s.min()
        own = own._replace(
            onset_s=own.onset_s - start_s,
            release_s=own.release_s - start_s,
            sounding_s=own.sounding_s - start_s,
            strike=own.strike - own.strike[0],
        )
        some_taps = self.some_taps and self.some_taps._replace(place=self.some_taps.place[presses])
        return PianoTake(replace(self.given, notes=self.notes[presses]), own, self.hints, None, None, some_taps)

    @property
    def has_conditions(self) -> bool:
        """Whether the user says anything about a part of it."""
        return bool(self.hints.corrections) or self.some_taps is not None

    @property
    def notes(self) -> Notes:
        return self.given.notes

    @property
    def quantised(self) -> bool:
        """Whether the file gives every note its place and its length."""
        return self.notes.score_duration_q is not None

    @property
    def has_own_bars(self) -> bool:
        """Whether the file gives its bar lines too."""
        return self.quantised and self.given.meter is not None

    @property
    def meter(self) -> Meter | None:
        """The user's metre, or else the file's first if its bars have at most `MOST_BEATS` beats."""
        if self.hints.meter:
            return self.hints.meter
        in_file = self.given.meter
        return in_file if in_file and Pulse.of(in_file).beats <= MOST_BEATS else None

    @property
    def meters(self) -> tuple[Meter, ...]:
        """The metres that the take may be in."""
        if self.meter:
            return (self.meter,)
        taps = self.taps or self.some_taps
        return METERS if taps is None else taps.meters()

    @property
    def has_open_meter(self) -> bool:
        """Whether nothing that the user or the file says narrows down its metre."""
        return self.meters == METERS and self.given.meter is None and self.taps is None

    @cached_property
    def is_melody(self) -> bool:
        """Whether it is one line: hardly a note is struck with another or held past two, or all are small chords."""
        onset_s, order = self.notes.onset_s.sort()
        starts = onset_s.numpy()
        stops = self.notes.offset_s[order].numpy()
        pitch = self.notes.pitch[order].numpy()

        # If every onset is a chord within an octave, and no staves are given, each chord counts as one note.
        firsts = np.flatnonzero(np.diff(starts, prepend=-np.inf) > _CHORD_GAP_S)  # [chords]
        sizes = np.diff(firsts, append=len(starts))
        spans = np.maximum.reduceat(pitch, firsts) - np.minimum.reduceat(pitch, firsts)
        if sizes.min() > 1 and spans.max() <= 12 and self.notes.staff is None:
            starts = starts[firsts]
            stops = np.maximum.reduceat(stops, firsts)

        # Legato overlaps the next note, so only an overlap with the one after it counts.
        simultaneous = (np.diff(starts) < _OVERLAP_S).sum()
        held_over = (stops[:-2] > starts[2:] + _OVERLAP_S).sum()
        few_overlaps = simultaneous + held_over <= _MOST_OVERLAPS * len(starts)
        return few_overlaps and np.ptp(pitch) <= _WIDEST_MELODY

    def period_s(self, meter: Meter | None) -> float:
        """The rough seconds for `TICKS` ticks in `meter`, or 0 if that is not known."""
        if self.taps is not None and meter is not None:
            return self.taps.length_s * TICKS / self.taps.ticks(meter)

        tempo = self.given.tempo or self.hints.tempo
        if tempo is None:
            return 0
        quarters = 1 if meter is None else TICKS / ticks_per_quarter(meter)
        return 60 / tempo * quarters


def parse_pickup(text: str | float) -> float:
    """The length of a pick-up in quarter notes, from a number or a fraction such as "1/2"."""
    try:
        quarters = float(Fraction(str(text).strip()).limit_denominator(48))
    except (ValueError, ZeroDivisionError):
        quarters = math.nan
    if not 0 <= quarters <= 64:
        raise InputError(f"the pick-up is a number of quarter notes, such as 1, 1/2 or 0 for none, not {text}")
    return quarters


def is_recording(source: Any, sample_rate: int | None) -> bool:
    """Whether `source` is an audio file, `Audio`, or samples with their rate."""
    if isinstance(source, Path):
        return source.suffix.lower() in AUDIO_SUFFIXES
    return isinstance(source, Audio) or sample_rate is not None


def check_track(source: Any, track: int | str | None) -> None:
    """Refuse a `track` for anything but a MIDI file."""
    is_midi = isinstance(source, Path) and not is_recording(source, None)
    if track is not None and not is_midi:
        raise InputError("a track can be chosen only from a MIDI file")


def read_take(source: Any, hints: Hints, track: int | str | None, *, grid: bool = True) -> PianoTake:
    """Read a MIDI file, `Notes`, a result, or onset times [N]. With `grid=False` a file's own beats are ignored."""
    if isinstance(source, Path):
        given, sounding_s = read_midi_take(source, track, hints.instrument)
        if not grid or _tempi_disagree(hints.tempo, given.tempo) or hints.beats is not None:
            given = played(given)
        return piano_take(given, hints, sounding_s, plain=not grid)

    if isinstance(source, Tensor) and source.dim() == 1:
        source = tapped(source)
    if not isinstance(source, Notes | Transcription):
        raise InputError(
            "the rhythm system reads a MIDI or audio file, Notes, or a tensor [N] of onset times in seconds"
        )
    return piano_take(played(source), hints, plain=not grid)


def _tempi_disagree(first: float | None, second: float | None) -> bool:
    if not first or not second:
        return False
    return abs(math.log(first / second)) > math.log(_TEMPO_TOLERANCE)


def played(source: Notes | Transcription) -> Transcription:
    """The performance alone, on the CPU: of a score, only the parts, staves, chords and remarks are kept."""
    whole = Transcription(source) if isinstance(source, Notes) else source
    notes = map_tensors(Tensor.detach, whole.notes)
    notes = replace(notes, score_onset_q=None, score_duration_q=None, voice=None, marks=None)
    notes = replace(notes, pitch=notes.pitch.round().long())
    return Transcription(
        notes.to("cpu"), chords=whole.chords, pedal=whole.pedal, parts=whole.parts, remarks=whole.remarks
    )


def tapped(onset_s: Tensor, pitch: Tensor | None = None) -> Notes:
    """Notes at the times `onset_s` [N] that each last until the next; by default on middle C."""
    onset_s = onset_s.detach().cpu().double().sort().values
    last_interval_s = onset_s[-2:].diff().sum()  # 0 for a single note
    offset_s = torch.cat([onset_s[1:], onset_s[-1:] + last_interval_s])
    if pitch is None:
        pitch = torch.full_like(onset_s, 60, dtype=torch.long)
    return Notes(onset_s, offset_s, pitch)


def piano_take(given: Transcription, hints: Hints, sounding_s: Tensor | None = None, plain: bool = False) -> PianoTake:
    """Validate notes on the CPU and group them into strikes.

    Keys rise at the notes' `release_s` and strings stop at `sounding_s` [N]. Both default to the notes' offsets.
    Unless `plain`, glissandi, tremolos and clusters are reduced to a few notes each.
    """
    notes = given.notes
    sounding_s = notes.offset_s if sounding_s is None else sounding_s
    if not _times(notes, sounding_s).isfinite().all():
        raise InputError("the times of the notes must be finite")
    if not len(notes):
        raise InputError("holds no notes; a rhythm needs at least two onsets")

    notes, sounding_s, clusters = Reduction(notes, sounding_s) if plain else reduced(notes, sounding_s)
    velocity = torch.full_like(notes.pitch, _DEFAULT_VELOCITY) if notes.velocity is None else notes.velocity
    presses, order = in_strikes(_times(notes, sounding_s), piano_keys(notes), velocity)
    strikes = int(presses.strike[-1]) + 1
    if strikes == 1:
        raise InputError(f"holds a single {'note' if len(notes) == 1 else 'chord'}; a rhythm needs at least two onsets")
    if strikes > MOST_STRIKES:
        raise InputError(f"holds {strikes:,} onsets, more than the limit of {MOST_STRIKES:,}; split the take")

    given = replace(given, notes=notes[order])
    first_s = float(notes.onset_s.min())
    presses = without_pedal(presses, [(down_s - first_s, up_s - first_s) for down_s, up_s in given.pedal])
    if hints.meter not in (None, given.meter):
        given = replace(given, meter=None, meter_changes=())

    taps: Taps | None = None
    if hints.beats is not None:
        onset_s = given.notes.onset_s.double().numpy()
        if (some_taps := taps_of_some_beats(hints.beats, onset_s)) is not None:
            return PianoTake(given, presses, hints, None, clusters, some_taps)
        taps = taps_of_beats(hints.beats, onset_s)
    elif notes.score_onset_q is not None:
        taps = taps_of_file(given)
    return PianoTake(given, presses, hints, taps, clusters)


def _times(notes: Notes, sounding_s: Tensor) -> Tensor:
    """[3, N]: the seconds at which each key goes down and comes up, and at which its string stops."""
    release_s = notes.offset_s if notes.release_s is None else notes.release_s
    return torch.stack([notes.onset_s, release_s, sounding_s]).double()
