"""One keyboard performance on the host, with what its file and its user know about it."""

import math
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
from mtlm.music import Audio, Beats, Meter, Notes, Transcription
from mtlm.music.key import parse_key
from mtlm.music.pulse import METERS, TICKS, Pulse, ticks_per_quarter
from mtlm.networks.hands.cues import Presses, in_strikes
from mtlm.systems.keyboard.taps import MOST_BEATS, Taps, taps_of_beats, taps_of_file

MOST_STRIKES = 20_000
_PLAIN_VELOCITY = 80
_ROUGHLY = 1.35
"""A user's tempo that is further than this factor from the file's overrules the file's grid."""
_ONE_CHORD_S, _ROLL_S = 0.065, 0.09
_ONE_DAMPER_S, _STRIKES_UNDER_PEDAL = 0.012, 4
_TOGETHER_S, _MOST_TOGETHER, _WIDEST_LINE = 0.03, 0.1, 48


class Hints(NamedTuple):
    """What the user says about a take."""

    meter: Meter | None = None
    tempo: float | None = None
    beats: Beats | None = None
    key: int | None = None
    pickup: float | None = None

    @classmethod
    def of(cls, meter: Any, tempo: Any, beats: Any, key: Any, pickup: Any) -> "Hints":
        """The options of these names, checked."""
        if tempo is not None and (isinstance(tempo, str) or not 10 <= tempo <= 600):
            raise InputError(f"the tempo must be from 10 to 600 quarter notes a minute, not {tempo}")
        if isinstance(beats, Tensor):
            beats = Beats(beats)
        return cls(
            None if meter is None else Meter.parse(meter),
            None if tempo is None else float(tempo),
            beats if beats is None or isinstance(beats, Beats) else read_beats(beats),
            None if key is None else parse_key(key),
            None if pickup is None else parse_pickup(pickup),
        )


class PianoTake:
    """The N notes of a take in order of strike and pitch. It stays on the CPU when its evidence moves.

    Attributes:
        given: the notes, with what `read_midi_take` finds in a file, or the chords of a recording.
        presses: the same notes, as the networks take them.
    """

    def __init__(self, given: Transcription, presses: Presses, hints: Hints, taps: Taps | None) -> None:
        self.given, self.presses, self.hints, self.taps = given, presses, hints, taps

    @property
    def notes(self) -> Notes:
        return self.given.notes

    @property
    def quantised(self) -> bool:
        """Whether the file gives every note its place and its length."""
        return self.notes.score_duration_q is not None

    @property
    def meter(self) -> Meter | None:
        """The user's, or the file's first if a model can have such bars."""
        own = self.given.meter
        return self.hints.meter or (own if own and Pulse.of(own).beats <= MOST_BEATS else None)

    @property
    def meters(self) -> tuple[Meter, ...]:
        """Those that it may be in."""
        return (self.meter,) if self.meter else METERS if self.taps is None else self.taps.meters()

    @cached_property
    def is_melody(self) -> bool:
        """Whether it is one line: hardly a note is struck with another or held past two, or all are small chords."""
        onset_s, order = self.notes.onset_s.sort()
        starts, stops, pitch = onset_s.numpy(), self.notes.offset_s[order].numpy(), self.notes.pitch[order].numpy()
        firsts = np.flatnonzero(np.diff(starts, prepend=-np.inf) > _ONE_CHORD_S)
        sizes, spans = (
            np.diff(firsts, append=len(starts)),
            np.maximum.reduceat(pitch, firsts) - np.minimum.reduceat(pitch, firsts),
        )
        if sizes.min() > 1 and spans.max() <= 12 and self.notes.staff is None:
            starts, stops = starts[firsts], np.maximum.reduceat(stops, firsts)
        together = (np.diff(starts) < _TOGETHER_S).sum() + (stops[:-2] > starts[2:] + _TOGETHER_S).sum()
        return together <= _MOST_TOGETHER * len(starts) and np.ptp(pitch) <= _WIDEST_LINE

    def period_s(self, meter: Meter | None) -> float:
        """The rough seconds for `TICKS` ticks in `meter`, or 0 if that is not known."""
        if self.taps is not None and meter is not None:
            return self.taps.length_s * TICKS / self.taps.ticks(meter)
        tempo = self.given.tempo or self.hints.tempo
        return 0 if tempo is None else 60 / tempo * (1 if meter is None else TICKS / ticks_per_quarter(meter))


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
    """A MIDI file, `Notes`, a result, or onset times. `grid` lets a file's beats count."""
    if isinstance(source, Path):
        given, sounding_s = read_midi_take(source, track)
        overruled = hints.tempo and given.tempo and abs(math.log(hints.tempo / given.tempo)) > math.log(_ROUGHLY)
        return piano_take(given if grid and not overruled and hints.beats is None else played(given), hints, sounding_s)
    if isinstance(source, Tensor) and source.dim() == 1:
        source = tapped(source)
    if not isinstance(source, Notes | Transcription):
        raise InputError(
            "the rhythm system reads a MIDI or audio file, Notes, or a tensor [N] of onset times in seconds"
        )
    return piano_take(played(source), hints)


def played(source: Notes | Transcription) -> Transcription:
    """The notes on the CPU with nothing of a score but their staves, and the chords."""
    notes, chords = (source, ()) if isinstance(source, Notes) else (source.notes, source.chords)
    notes = replace(
        map_tensors(Tensor.detach, notes), score_onset_q=None, score_duration_q=None, voice=None, marks=None
    )
    return Transcription(replace(notes, pitch=notes.pitch.round().long()).to("cpu"), chords=chords)


def tapped(onset_s: Tensor, pitch: Tensor | None = None) -> Notes:
    """Notes at the times `onset_s` [N] that each last until the next; by default on middle C."""
    onset_s = onset_s.detach().cpu().double().sort().values
    offset_s = torch.cat([onset_s[1:], onset_s[-1:] + onset_s[-2:].diff().sum()])
    return Notes(onset_s, offset_s, torch.full_like(onset_s, 60, dtype=torch.long) if pitch is None else pitch)


def piano_take(given: Transcription, hints: Hints, sounding_s: Tensor | None = None) -> PianoTake:
    """Notes on the CPU. Keys rise at their `release_s` and strings stop at `sounding_s` [N], or else at the offsets."""
    notes = given.notes
    ends = (notes.offset_s if end is None else end for end in (notes.release_s, sounding_s))
    times = torch.stack([notes.onset_s, *ends]).double()
    if not times.isfinite().all():
        raise InputError("the times of the notes must be finite")
    if not len(notes):
        raise InputError("holds no notes; a rhythm needs at least two onsets")
    velocity = torch.full_like(notes.pitch, _PLAIN_VELOCITY) if notes.velocity is None else notes.velocity
    presses, order = in_strikes(times, notes.pitch.long().clamp(0, 127), velocity)
    if (strikes := int(presses.strike[-1]) + 1) == 1:
        raise InputError(f"holds a single {'note' if len(notes) == 1 else 'chord'}; a rhythm needs at least two onsets")
    if strikes > MOST_STRIKES:
        raise InputError(f"holds {strikes:,} onsets, more than the limit of {MOST_STRIKES:,}; split the take")
    given, presses = replace(given, notes=notes[order]), _as_fingers_would(presses)
    if hints.meter not in (None, given.meter):
        given = replace(given, meter=None, meter_changes=())
    if hints.beats is not None:
        return PianoTake(given, presses, hints, taps_of_beats(hints.beats, given.notes.onset_s.double().numpy()))
    return PianoTake(given, presses, hints, None if notes.score_onset_q is None else taps_of_file(given))


def _as_fingers_would(presses: Presses) -> Presses:
    """Some files hold each note until the pedal lifts. Keys of many strikes that rise together were released before."""
    release_s, strike = presses.release_s.numpy(), presses.strike.numpy()
    order = np.argsort(release_s, kind="stable")
    group = np.r_[0, np.diff(release_s[order]) > _ONE_DAMPER_S].cumsum()[order.argsort()]
    starts_s = np.r_[presses.onset_s.numpy()[np.unique(strike, return_index=True)[1]], np.inf]
    chord = (np.diff(starts_s, prepend=0) > _ROLL_S).cumsum()[strike]
    strikes = np.bincount(np.unique(group * (len(chord) + 1) + chord) // (len(chord) + 1))
    damped = (strikes[group] >= _STRIKES_UNDER_PEDAL) & (starts_s[strike + 1] < release_s)
    return presses._replace(release_s=torch.from_numpy(np.where(damped, starts_s[strike + 1], release_s).astype("f")))
