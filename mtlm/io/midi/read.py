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
from mtlm.io.drums import DRUMS, named_drum
from mtlm.io.files import MAX_SECONDS, AnyPath
from mtlm.io.midi import pedals
from mtlm.io.midi.bends import with_held_bends
from mtlm.io.midi.events import DRUM_CHANNEL, MidiSong, Track, read_song
from mtlm.io.midi.grid import Fit, fit_of, score_times, stated_meters, stated_sections, usable_meters
from mtlm.io.midi.lyrics import lyrics_of
from mtlm.io.midi.parts import TrackGroup, by_instrument, parts_of, remarks_on
from mtlm.io.midi.text import spellings
from mtlm.music import UNPITCHED, Notes, Transcription
from mtlm.music.ensemble import split_hands, written_lengths
from mtlm.music.instruments import PIANO, ScoreInstrument

MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi")
_CHORD_S = 0.04
"""Onsets that follow within this are one chord. Set by hand."""


def read_midi(path: AnyPath, *, track: int | str | None = None, pedal: bool = False) -> Notes:
    """Read the notes as performed, without drums. `sound` holds the track names if there are several tracks.

    Args:
        path: a MIDI file of type 0 or 1.
        track: a track's name, or its number from 1 among the tracks that hold pitched notes. In a file with one such
            track, each channel counts as a track. By default all are merged.
        pedal: let a note sound until the pedals let it go or its key is struck again.
    """
    song = read_song(Path(path))
    tracks = _chosen_tracks(path, song.tracks, track)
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
    return Transcription(notes.sorted(), pedal=_pedal_spans(song))


def read_midi_take(
    path: Path, track: int | str | None = None, instrument: ScoreInstrument | None = None
) -> tuple[Transcription, Tensor]:
    """The notes [N] as performed, with all that the file knows of their score; and when each string stops, [N] seconds.

    A piano's two tracks are its two staves, and other instruments are `parts`. In an ensemble each note has its `part`
    and `staff`, and a hit has its drum's name as its `sound`. If the notes follow the file's beats, they have
    `score_onset_q` as played, and the file's tempos, metres and keys are given. If they are quantised they have
    `score_duration_q` too.

    Args:
        path, track: as in `read_midi`. The drums' tracks count after the others.
        instrument: for a solo, or for an ensemble's unnamed tracks. The piano takes all the pitched tracks.
    """
    song = read_song(path, drums_suffice=instrument != PIANO)
    tracks = _chosen_tracks(path, song.tracks + song.drums, track)
    tracks = [own for whole in tracks for own in by_instrument(whole, song)]
    tracks, remarks = _without_unwritten_drums(path, tracks, instrument)
    tracks = _latest_first([own if _is_drums(own) else with_held_bends(own, song) for own in tracks])

    lyrics = lyrics_of(song, tracks)
    if lyrics.left_out:
        remarks += (f"{lyrics.left_out} syllables of the lyrics have no note, and are left out",)
    parts = [] if instrument == PIANO else parts_of(song, tracks, list(map(bool, lyrics.by_track)), instrument)
    if instrument is None:
        remarks += remarks_on(song, tracks)

    keys = _keys(tracks)
    notes = _with_lyrics(_notes(path, song, tracks, keys), tracks, lyrics.by_track)
    if len(parts) > 1 or any(part.instrument.is_percussion for part in parts):
        notes = _in_parts(notes, tracks, parts)
    elif len(tracks) == 2:
        notes = replace(notes, staff=_staves(notes.pitch, len(tracks[0].keys)))

    order = np.lexsort((keys[:, 2], keys[:, 0]))  # by onset, then by pitch
    sounding_q = _keys(_with_pedals(tracks, song))[order, 1] / song.ticks_per_quarter
    played = Transcription(
        notes[torch.from_numpy(order)],
        pedal=_pedal_spans(song),
        parts=tuple(part.instrument for part in parts),
        remarks=remarks,
    )
    return _on_the_beats(played, song, keys[order]), song.tempo_map.seconds(torch.from_numpy(sounding_q))


def _on_the_beats(played: Transcription, song: MidiSong, keys: np.ndarray) -> Transcription:
    """`played` with the file's score times, tempos and signatures, if its `keys` [N, 5] follow the file's beats."""
    start_q, stop_q = keys[:, :2].T / song.ticks_per_quarter
    fit = fit_of(song, start_q, stop_q, is_score=False)
    if fit is Fit.FREE:
        return played

    meters, lead_q = usable_meters(song)
    meter = meters[0][1] if meters else None
    onset_q, length_q = score_times(song, fit, start_q, stop_q, is_score=False)
    if fit is Fit.EXACT and played.notes.part is not None:
        # Each part has its own habit of releasing its notes.
        length_q = np.empty_like(onset_q)
        for part in range(len(played.parts)):
            own = played.notes.part.numpy() == part
            _, exact_q = score_times(song, fit, start_q[own], stop_q[own], is_score=False)
            rounded_q = written_lengths(onset_q[own] + lead_q, stop_q[own] + lead_q, (meter or COMMON_TIME).beat_q)
            length_q[own] = rounded_q if exact_q is None else exact_q

    signatures = [(tick / song.ticks_per_quarter + lead_q, fifths) for tick, fifths in sorted(song.fifths.items())]
    sections = stated_sections(song, start_q[0], stop_q.max())
    return replace(
        played,
        notes=_with_score_times(played.notes, onset_q + lead_q, length_q),
        meter=meter,
        meter_changes=tuple(meters[1:]),
        tempo=song.tempo_map.mean(start_q[0], stop_q.max()),
        key_fifths=signatures[0][1] if signatures else None,
        key_changes=tuple(signatures[1:]),
        tempo_marks=tuple((time_q and time_q + lead_q, tempo) for time_q, tempo in sections),
    )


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


def _is_drums(track: Track) -> bool:
    return track.keys[0].channel == DRUM_CHANNEL


def _without_unwritten_drums(
    path: Path, tracks: list[Track], instrument: ScoreInstrument | None
) -> tuple[list[Track], tuple[str, ...]]:
    """The tracks without the hits that a piano cannot play or that are no drum, such as a metronome's; and a remark."""
    written = () if instrument == PIANO else DRUMS
    kept = []
    for track in tracks:
        if keys := [key for key in track.keys if key.channel != DRUM_CHANNEL or key.pitch in written]:
            kept.append(replace(track, keys=keys))
    if not kept:
        raise InputError(f"{path}: holds only drums (channel 10) that cannot be written")

    left_out = sum(len(track.keys) for track in tracks) - sum(len(track.keys) for track in kept)
    cause = "are not for the piano" if instrument == PIANO else "are no General MIDI drum"
    return kept, (f"{left_out} notes on channel 10 {cause}, and are left out",) if left_out else ()


def _with_lyrics(notes: Notes, tracks: list[Track], syllables: list[dict[int, str]]) -> Notes:
    """The notes of these tracks, from `_latest_first`, with each track's `syllables` by tick."""
    if not any(syllables):
        return notes
    lyric = []
    for track, unsung in zip(tracks, map(dict, syllables), strict=True):
        lyric += [unsung.pop(key.start, "") for key in track.keys]  # A chord has its syllable once.
    return replace(notes, lyric=tuple(lyric))


def _in_parts(notes: Notes, tracks: list[Track], parts: list[TrackGroup]) -> Notes:
    """The notes of these tracks, one track after another, with their parts, staves and drums."""
    track = np.repeat(np.arange(len(tracks)), [len(track.keys) for track in tracks])  # [N]
    part = torch.zeros_like(notes.pitch)
    staff = torch.ones_like(notes.pitch)
    for number, (instrument, indices) in enumerate(parts):
        own = torch.from_numpy(np.isin(track, indices))
        part[own] = number
        if instrument.clefs:
            continue
        if len(indices) == 2:
            staff[own] = _staves(notes.pitch[own], len(tracks[indices[0]].keys))
        else:
            onsets_s, at = np.unique(notes.onset_s[own].numpy(), return_inverse=True)
            chord = (np.diff(onsets_s, prepend=0) > _CHORD_S).cumsum()[at]
            staff[own] = torch.from_numpy(split_hands(chord, notes.pitch[own].numpy()))

    is_hit = torch.tensor([instrument.is_percussion for instrument, _ in parts])[part]
    sound: list[str] = []
    for index, own_track in enumerate(tracks):
        instrument = next(group.instrument for group in parts if index in group.tracks)
        sound += _drum_names(own_track) if instrument.is_percussion else [instrument.name] * len(own_track.keys)
    return replace(notes, pitch=notes.pitch.masked_fill(is_hit, UNPITCHED), sound=tuple(sound), part=part, staff=staff)


def _drum_names(track: Track) -> list[str]:
    """The drum of each press. Off the drum channel, a track may be one sampled drum on any key, or have other keys."""
    keys = [key.pitch for key in track.keys]
    if not _is_drums(track) and len(set(keys)) == 1 and (drum := named_drum(track.name)):
        return [drum.name] * len(keys)
    return [DRUMS[key].name if key in DRUMS else f"key {key}" for key in keys]


def _pedal_spans(song: MidiSong) -> tuple[tuple[float, float], ...]:
    """The seconds at which the main channel's sustain pedal goes down and comes up."""
    ticks = [tick for span in pedals.sustain_spans(song) for tick in span]
    times_q = torch.tensor(ticks, dtype=torch.float64) / song.ticks_per_quarter
    return tuple(map(tuple, song.tempo_map.seconds(times_q).view(-1, 2).tolist()))


def _with_pedals(tracks: list[Track], song: MidiSong) -> list[Track]:
    """The tracks with each press stopping when its sound does, the latest first."""
    return [Track(track.name, pedals.sounding(track.keys, song)) for track in tracks]


def _latest_first(tracks: list[Track]) -> list[Track]:
    """The tracks with their presses in the order of `_with_pedals`, so that the rows of the two match."""
    return [replace(track, keys=sorted(track.keys, reverse=True)) for track in tracks]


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


def _chosen_tracks(path: AnyPath, tracks: list[Track], choice: int | str | None) -> list[Track]:
    """All the tracks, or the one that `choice` numbers or names. Tracks that share that name are merged."""
    if choice is None:
        return tracks
    wanted = str(choice)
    numbered = {str(number): track for number, track in enumerate(tracks, 1)}
    if wanted in numbered:
        return [numbered[wanted]]

    name = wanted.strip().casefold()
    named = [track for track in tracks if track.name and name in spellings(track.name, track.raw_name)]
    if named:
        return [replace(named[0], keys=[key for track in named for key in track.keys])]

    choices = ", ".join(f"{n} ({track.name or 'no name'}, {len(track.keys)} notes)" for n, track in numbered.items())
    raise InputError(f"{path}: has no track {wanted!r}; choose from {choices}")
