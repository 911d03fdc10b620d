"""Standard MIDI files, as performances and as scores.

Shapes: N notes. An array `keys` [N, 5] has a row for each `Press`: start and stop in ticks, pitch, velocity, channel.
"""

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
from mtlm.io.midi.grid import Fit, fit_of, score_times, stated_meters, stated_sections, usable_meters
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
    tracks = _chosen_tracks(path, song, track)
    if pedal:
        tracks = _with_pedals(tracks, song)
    return _notes(path, song, tracks, _keys(tracks)).sorted()


def read_midi_performance(path: Path) -> Transcription:
    """`read_midi` with `pedal=True`, with each key's `release_s` and the main channel's sustain pedal."""
    song = read_song(path)
    tracks = _latest_first(song.tracks)
    pressed = _notes(path, song, tracks, _keys(tracks))
    sounding = _notes(path, song, tracks, _keys(_with_pedals(tracks, song)))
    notes = replace(sounding, release_s=pressed.offset_s.minimum(sounding.offset_s))

    pedal_ticks = [tick for span in pedals.sustain_spans(song) for tick in span]
    pedal_q = torch.tensor(pedal_ticks, dtype=torch.float64) / song.ticks_per_quarter
    spans_s = song.tempo_map.seconds(pedal_q).view(-1, 2).tolist()
    return Transcription(notes.sorted(), pedal=tuple(map(tuple, spans_s)))


def read_midi_take(path: Path, track: int | str | None = None) -> tuple[Transcription, Tensor]:
    """The notes [N] as performed, with all that the file knows of their score; and when each string stops, [N] seconds.

    Two tracks are two staves. If the notes follow the file's beats, they have `score_onset_q` as played, and the
    file's tempos, metres and keys are given. If they are quantised they have `score_duration_q` too.
    """
    song = read_song(path)
    tracks = _latest_first(_chosen_tracks(path, song, track))
    keys = _keys(tracks)
    notes = _notes(path, song, tracks, keys)
    if len(tracks) == 2:
        notes = replace(notes, staff=_staves(notes.pitch, len(tracks[0].keys)))

    order = np.lexsort((keys[:, 2], keys[:, 0]))  # by onset, then by pitch
    notes = notes[torch.from_numpy(order)]
    start_q = keys[order, 0] / song.ticks_per_quarter
    stop_q = keys[order, 1] / song.ticks_per_quarter
    sounding_q = _keys(_with_pedals(tracks, song))[order, 1] / song.ticks_per_quarter
    sounding_s = song.tempo_map.seconds(torch.from_numpy(sounding_q))

    fit = fit_of(song, start_q, stop_q, is_score=False)
    if fit is Fit.FREE:
        return Transcription(notes), sounding_s

    meters, lead_q = usable_meters(song)
    onset_q, length_q = score_times(song, fit, start_q, stop_q, is_score=False)
    signatures = [(tick / song.ticks_per_quarter + lead_q, fifths) for tick, fifths in sorted(song.fifths.items())]
    sections = stated_sections(song, start_q[0], stop_q.max())
    score = Transcription(
        _with_score_times(notes, onset_q + lead_q, length_q),
        meter=meters[0][1] if meters else None,
        meter_changes=tuple(meters[1:]),
        tempo=song.tempo_map.mean(start_q[0], stop_q.max()),
        key_fifths=signatures[0][1] if signatures else None,
        key_changes=tuple(signatures[1:]),
        tempo_marks=tuple((time_q and time_q + lead_q, tempo) for time_q, tempo in sections),
    )
    return score, sounding_s


def read_midi_score(path: Path) -> list[Transcription]:
    """Each track of a quantised file, with its bars counted from tick 0."""
    song = read_song(path)
    try:
        meters, lead_q = stated_meters(song)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error

    start_q, stop_q = _keys(song.tracks)[:, :2].T / song.ticks_per_quarter
    fit = fit_of(song, start_q, stop_q, is_score=True)
    if fit is Fit.FREE:
        raise InputError(f"{path}: the notes do not lie on the file's own beats; quantise it, or transcribe it first")

    parts = []
    for track in song.tracks:
        keys = np.array(sorted(track.keys, key=lambda key: (key.start, key.pitch)))
        start_q, stop_q = keys[:, :2].T / song.ticks_per_quarter
        onset_q, length_q = score_times(song, fit, start_q, stop_q, is_score=True)
        part = Transcription(
            _with_score_times(_notes(path, song, [track], keys), onset_q + lead_q, length_q),
            meter=meters[0][1] if meters else COMMON_TIME,
            meter_changes=tuple(meters[1:]),
            tempo=song.tempo_map.mean(float(start_q[0]), float(stop_q.max())),
            key_fifths=song.fifths[min(song.fifths)] if song.fifths else None,
            title=track.name or path.stem,
        )
        parts.append(part)
    return parts


def _keys(tracks: list[Track]) -> np.ndarray:
    """[N, 5]: the presses of all the tracks, one track after another."""
    return np.array([key for track in tracks for key in track.keys])


def _with_pedals(tracks: list[Track], song: MidiSong) -> list[Track]:
    """The tracks with each press stopping when its sound does, the latest first."""
    return [Track(track.name, pedals.sounding(track.keys, song)) for track in tracks]


def _latest_first(tracks: list[Track]) -> list[Track]:
    """The tracks with their presses in the order of `_with_pedals`, so that the rows of the two match."""
    return [Track(track.name, sorted(track.keys, reverse=True)) for track in tracks]


def _staves(pitch: Tensor, first_count: int) -> Tensor:
    """[N]: staff 1 for the higher of two tracks and 2 for the other. The first track has `first_count` notes."""
    in_second = torch.arange(len(pitch)) >= first_count
    second_is_higher = pitch[in_second].double().mean() > pitch[~in_second].double().mean()
    return 1 + (in_second != second_is_higher).long()


def _with_score_times(notes: Notes, onset_q: np.ndarray, length_q: np.ndarray | None) -> Notes:
    duration_q = None if length_q is None else torch.from_numpy(length_q)
    return replace(notes, score_onset_q=torch.from_numpy(onset_q), score_duration_q=duration_q)


def _notes(path: AnyPath, song: MidiSong, tracks: list[Track], keys: np.ndarray) -> Notes:
    """The presses `keys` [N, 5] of these tracks as notes in seconds, in the same order."""
    start, stop, pitch, velocity, _ = torch.from_numpy(keys).T.contiguous()
    times_q = torch.stack([start, stop]).double() / song.ticks_per_quarter  # [2, N]
    onset_s, offset_s = song.tempo_map.seconds(times_q)
    if offset_s.max() > MAX_SECONDS:
        raise InputError(f"{path}: lasts longer than the limit of {MAX_SECONDS // 3600} hours")

    names: list[str] = []
    for number, track in enumerate(tracks, 1):
        names += [track.name or f"track {number}"] * len(track.keys)
    return Notes(onset_s, offset_s, pitch, velocity=velocity, sound=tuple(names) if len(tracks) > 1 else None)


def _chosen_tracks(path: AnyPath, song: MidiSong, choice: int | str | None) -> list[Track]:
    """All the tracks, or the one that `choice` numbers or names. Tracks that share that name are merged."""
    if choice is None:
        return song.tracks
    wanted = str(choice)
    numbered = {str(number): track for number, track in enumerate(song.tracks, 1)}
    if wanted in numbered:
        return [numbered[wanted]]

    # A file does not say in which code page its names are, but a name that the user gives can be tried in each.
    name = wanted.strip()
    spellings = {name.encode(page, errors="replace") for page in _CODE_PAGES}
    named = [
        track
        for track in song.tracks
        if track.name and (track.name.casefold() == name.casefold() or track.raw_name in spellings)
    ]
    if named:
        return [Track(named[0].name, [key for track in named for key in track.keys])]

    choices = ", ".join(f"{n} ({track.name or 'no name'}, {len(track.keys)} notes)" for n, track in numbered.items())
    raise InputError(f"{path}: has no track {wanted!r}; choose from {choices}")
