"""Notes at the pitches to which the pitch wheel holds them. Times are in ticks, unless named `_s`.

A scoop, a fall or a vibrato leaves a note as it is. Only a bend that stays on another semitone is written.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch

from mtlm.io.midi.events import MidiSong, Press, Track

_DEFAULT_RANGE = 2
"""General MIDI's semitones for a wheel that is fully up."""
_HELD_S = 0.2
"""A bend that stays on one semitone for this long is held. Set by hand: a cycle of vibrato is no longer."""


def with_held_bends(track: Track, song: MidiSong) -> Track:
    """The track with each press at the pitch that it holds. One that holds several in turn becomes a press for each."""
    by_channel = defaultdict(list)
    for key in track.keys:
        by_channel[key.channel].append(key)

    keys = []
    for channel, presses in by_channel.items():
        ticks, semitones = _steps(track, song, channel)
        if not semitones.any():
            keys += presses
            continue
        for press in presses:
            keys += _bent(press, ticks, semitones, song)
    return replace(track, keys=keys)


def _steps(track: Track, song: MidiSong, channel: int) -> tuple[np.ndarray, np.ndarray]:
    """[steps] each: the ticks at which a channel's bend reaches another whole number of semitones, and that number."""
    wheel_ticks, wheel = np.array([(-1, 0), *song.changes(track, channel, "wheel")]).T
    range_ticks, ranges = np.array([(-1, _DEFAULT_RANGE), *song.changes(track, channel, "bend range")]).T
    ticks = np.union1d(wheel_ticks, range_ticks)
    wheel = wheel[np.searchsorted(wheel_ticks, ticks, "right") - 1]
    ranges = ranges[np.searchsorted(range_ticks, ticks, "right") - 1]
    semitones = np.round(wheel * ranges)
    is_new = np.diff(semitones, prepend=np.inf) != 0
    return ticks[is_new].astype(int), semitones[is_new].astype(int)


def _bent(press: Press, ticks: np.ndarray, semitones: np.ndarray, song: MidiSong) -> list[Press]:
    """One press under the steps of its channel's bend."""
    first = np.searchsorted(ticks, press.start, "right") - 1
    stop = max(first + 1, np.searchsorted(ticks, press.stop))
    pitches = (press.pitch + semitones[first:stop]).clip(0, 127).tolist()
    if len(pitches) == 1:
        return [press._replace(pitch=pitches[0])]

    edges = np.r_[press.start, ticks[first + 1 : stop], press.stop]
    lengths_s = song.tempo_map.seconds(torch.from_numpy(edges / song.ticks_per_quarter)).diff().numpy()
    held = np.flatnonzero(lengths_s >= _HELD_S).tolist()
    if not held:
        return [press._replace(pitch=int(np.bincount(pitches, lengths_s).argmax()))]

    # A new note starts where the wheel leaves the last held pitch, a whole number of 16ths into the press.
    sixteenth = song.ticks_per_quarter / 4
    notes = [press._replace(pitch=pitches[held[0]])]
    for before, step in pairwise(held):
        start = press.start + round(round((edges[before + 1] - press.start) / sixteenth) * sixteenth)
        if pitches[step] != notes[-1].pitch and notes[-1].start < start < press.stop:
            notes[-1] = notes[-1]._replace(stop=start)
            notes.append(press._replace(start=start, pitch=pitches[step]))
    return notes
