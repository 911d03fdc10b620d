"""Standard MIDI files, as performances and as scores."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.bars import COMMON_TIME
from mtlm.io.files import MAX_SECONDS, AnyPath
from mtlm.io.midi import pedals
from mtlm.io.midi.events import MidiSong, Track, read_song
from mtlm.io.midi.grid import Fit, exact_lengths, fit_of, snapped, stated_meters, usable_meters
from mtlm.music import Notes, Transcription

MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi")
_CODE_PAGES = ("cp932", "gbk", "big5", "cp949", "cp1250", "cp1251", "cp1253", "mac-roman")


def read_midi(path: AnyPath, *, track: int | str | None = None, pedal: bool = False) -> Notes:
    """Read the notes as performed, without drums. `sound` holds the track names if there are several tracks.

    Args:
        path: a MIDI file of type 0 or 1.
        track: a track's name, or its number from 1 among the tracks that hold pitched notes. In a file with one such
            track, each channel counts as a track. By default all are merged.
        pedal: let a note sound until the pedals let it go or its key is struck again.
    """
    song = read_song(Path(path))
    tracks = song.tracks if track is None else [_choose(path, song.tracks, str(track))]
    if pedal:
        tracks = [Track(one.name, pedals.sounding(one.keys, song)) for one in tracks]
    return _notes(path, song, tracks, np.array([key for one in tracks for key in one.keys])).sorted()


def read_midi_performance(path: Path) -> Transcription:
    """`read_midi` with `pedal=True`, with each key's `release_s` and the main channel's sustain pedal."""
    song = read_song(path)
    tracks = [Track(one.name, sorted(one.keys, reverse=True)) for one in song.tracks]
    pressed = _notes(path, song, tracks, np.array([key for one in tracks for key in one.keys]))
    sounding = _notes(path, song, tracks, np.array([key for one in tracks for key in pedals.sounding(one.keys, song)]))
    ticks = [tick for span in pedals.sustain_spans(song) for tick in span]
    pedal_s = song.tempo_map.seconds(torch.tensor(ticks, dtype=torch.float64) / song.ticks_per_quarter)
    notes = replace(sounding, release_s=pressed.offset_s.minimum(sounding.offset_s)).sorted()
    return Transcription(notes, pedal=tuple(map(tuple, pedal_s.view(-1, 2).tolist())))


def read_midi_take(path: Path, track: int | str | None = None) -> tuple[Transcription, Tensor]:
    """The notes [N] as performed, with all that the file knows of their score; and when each string stops, [N] seconds.

    Two tracks are two staves. If the notes follow the file's beats, they have `score_onset_q` as played, and the
    file's tempo, metres and keys are given. If they are quantised they have `score_duration_q` too.
    """
    song = read_song(path)
    tracks = song.tracks if track is None else [_choose(path, song.tracks, str(track))]
    tracks = [Track(one.name, sorted(one.keys, reverse=True)) for one in tracks]
    keys = np.array([key for one in tracks for key in one.keys])
    stops = np.array([key.stop for one in tracks for key in pedals.sounding(one.keys, song)])
    notes, order = _notes(path, song, tracks, keys), np.lexsort((keys[:, 2], keys[:, 0]))
    if len(tracks) == 2:
        second = torch.arange(len(keys)) >= len(tracks[0].keys)
        higher = notes.pitch[second].double().mean() > notes.pitch[~second].double().mean()
        notes = replace(notes, staff=1 + (second != higher).long())
    notes = notes[torch.from_numpy(order)]
    start, stop, sounding = (ticks[order] / song.ticks_per_quarter for ticks in (keys[:, 0], keys[:, 1], stops))
    sounding_s = song.tempo_map.seconds(torch.from_numpy(sounding))
    if (fit := fit_of(song, start, notes.onset_s.numpy(), stop - start)) is Fit.FREE:
        return Transcription(notes), sounding_s
    (meters, lead), tempo = usable_meters(song), song.tempo_map.mean(start[0], stop.max())
    if fit is Fit.EXACT and (lengths := exact_lengths(song, start := snapped(song, start)[0], stop)) is not None:
        notes = replace(notes, score_duration_q=torch.from_numpy(lengths))
    signatures = [(tick / song.ticks_per_quarter + lead, fifths) for tick, fifths in sorted(song.fifths.items())]
    score = Transcription(
        replace(notes, score_onset_q=torch.from_numpy(start + lead)),
        meter=meters[0][1] if meters else None,
        meter_changes=tuple(meters[1:]),
        tempo=tempo,
        key_fifths=signatures[0][1] if signatures else None,
        key_changes=tuple(signatures[1:]),
    )
    return score, sounding_s


def read_midi_score(path: Path) -> list[Transcription]:
    """Each track of a quantised file, with its bars counted from tick 0."""
    song = read_song(path)
    try:
        meters, lead = stated_meters(song)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    steps = _grid(path, song)
    parts = []
    for track in song.tracks:
        keys = np.array(sorted(track.keys, key=lambda key: (key.start, key.pitch)))
        start, stop = torch.from_numpy(keys[:, :2] / song.ticks_per_quarter).T
        onset = (start * steps).round() / steps
        notes = _notes(path, song, [track], keys)
        notes = replace(notes, score_onset_q=onset + lead, score_duration_q=_written_lengths(onset, stop, steps))
        parts.append(
            Transcription(
                notes,
                meter=meters[0][1] if meters else COMMON_TIME,
                meter_changes=tuple(meters[1:]),
                tempo=song.tempo_map.mean(float(start[0]), float(stop.max())),
                key_fifths=song.fifths[min(song.fifths)] if song.fifths else None,
                title=track.name or path.stem,
            )
        )
    return parts


def _grid(path: Path, song: MidiSong) -> int:
    """The steps a quarter note to round to: 24 for exact times, and 4 for notes played to the file's click."""
    onsets = np.array([key.start for track in song.tracks for key in track.keys]) / song.ticks_per_quarter
    for steps, share, reach in ((24, 0.8, 0.005), (4, 0.5, 0.045)):
        if np.mean(np.abs(onsets - np.round(onsets * steps) / steps) < reach) >= share:
            return steps
    raise InputError(f"{path}: the notes do not lie on the file's own beats; quantise it, or transcribe it first")


def _written_lengths(onset: Tensor, stop: Tensor, steps: int) -> Tensor:
    """Programs and players release a note early: it is written up to the next onset if that is near, else to a 16th."""
    later = torch.cat([onset, onset.new_full((1,), torch.inf)])
    following = later[torch.searchsorted(later, torch.maximum(stop - 0.5 / steps, onset + 0.01))]
    end = torch.minimum(following, ((stop - 0.5 / steps) * 4).ceil() / 4)
    end = torch.where(following - stop <= 0.12 * (following - onset).nan_to_num(posinf=0), following, end)
    is_exact = (stop * 12 - (stop * 12).round()).abs() < 1e-6
    return (torch.where(is_exact & (steps == 24), stop, end) - onset).clamp(min=1 / steps)


def _notes(path: AnyPath, song: MidiSong, tracks: list[Track], keys: np.ndarray) -> Notes:
    start, stop, pitch, velocity, _ = torch.from_numpy(keys).T.contiguous()
    onset_s, offset_s = song.tempo_map.seconds(torch.stack([start, stop]).double() / song.ticks_per_quarter)
    if offset_s.max() > MAX_SECONDS:
        raise InputError(f"{path}: lasts longer than the limit of {MAX_SECONDS // 3600} hours")
    names = tuple(track.name or f"track {n}" for n, track in enumerate(tracks, 1) for _ in track.keys)
    return Notes(onset_s, offset_s, pitch, velocity=velocity, sound=names if len(tracks) > 1 else None)


def _choose(path: AnyPath, tracks: list[Track], wanted: str) -> Track:
    numbers = {str(number): track for number, track in enumerate(tracks, 1)}
    if wanted in numbers:
        return numbers[wanted]
    # A file does not say in which code page its names are, but a name that the user gives can be tried in each.
    spellings = {wanted.strip().encode(page, errors="replace") for page in _CODE_PAGES}
    named = [
        t for t in tracks if t.name and (t.name.casefold() == wanted.strip().casefold() or t.raw_name in spellings)
    ]
    if named:
        return Track(named[0].name, [key for track in named for key in track.keys])
    choices = ", ".join(f"{n} ({track.name or 'no name'}, {len(track.keys)} notes)" for n, track in numbers.items())
    raise InputError(f"{path}: has no track {wanted!r}; choose from {choices}")
