"""A MIDI file's words as syllables on the notes that sing them. Times are in ticks."""

import re
from typing import NamedTuple

import numpy as np

from mtlm.io.midi.events import LYRIC, TEXT, MidiSong, Track
from mtlm.io.midi.parts import by_instrument
from mtlm.io.midi.text import decoded

# Set by hand.
_TOGETHER_Q = 0.25
"""A syllable this near an onset, in quarter notes, is a sign that the onset's track sings it."""
_REACH_Q = 1.0
"""A syllable that is further from every onset of that track has no note."""
_SPACED_SHARE = 0.2
"""If this share of the events has a space at an end, then two that meet without one are of one word."""


class Lyrics(NamedTuple):
    """For each track, its syllables by the ticks of their notes; and how many syllables have no note."""

    by_track: list[dict[int, str]]
    left_out: int


def lyrics_of(song: MidiSong, tracks: list[Track]) -> Lyrics:
    """The syllables of these `tracks`. Words that have a track to themselves go to the track that they fit best."""
    by_track: dict[tuple[int, str], dict[int, str]] = {}
    left_out = 0
    for source, events in _sources(song):
        syllables = _syllables(events, song.code_page)
        wholes = [track for track in song.tracks if track.number == source] or song.tracks
        singers = [track for whole in wholes for track in by_instrument(whole, song)]
        if not (syllables and singers):
            left_out += len(syllables)
            continue
        ticks = np.array([tick for tick, _ in syllables])
        singer = max(singers, key=lambda track: _fit(track, ticks, song))
        if not any((track.number, track.name) == (singer.number, singer.name) for track in tracks):
            continue

        words = by_track.setdefault((singer.number, singer.name), {})
        if words:  # Some files hold their words twice.
            continue
        for (tick, text), onset in zip(syllables, _nearest_onsets(singer, ticks).tolist(), strict=True):
            if abs(onset - tick) > _REACH_Q * song.ticks_per_quarter:
                left_out += 1
            elif earlier := words.get(onset):
                words[onset] = f"{earlier[:-1]}{text}" if earlier.endswith("-") else f"{earlier} {text}"
            else:
                words[onset] = text
    return Lyrics([by_track.get((track.number, track.name), {}) for track in tracks], left_out)


def _sources(song: MidiSong) -> list[tuple[int, list[tuple[int, bytes]]]]:
    """The number and the events of each track that has words. A karaoke file has them as plain texts."""
    if lyrics := [(track.number, track.texts[LYRIC]) for track in song.all_tracks if track.texts.get(LYRIC)]:
        return lyrics
    if not any(text.startswith(b"@K") for track in song.all_tracks for _, text in track.texts.get(TEXT, ())):
        return []
    words = max(song.all_tracks, key=lambda track: len(track.texts.get(TEXT, ())))
    return [(words.number, [(tick, text) for tick, text in words.texts[TEXT] if not text.startswith(b"@")])]


def _syllables(events: list[tuple[int, bytes]], code_page: str) -> list[tuple[int, str]]:
    """Each event that has text, with a hyphen at its end if its word goes on."""
    spaced = sum(data != data.strip(b" ") for _, data in events)
    spaces_end_words = spaced >= _SPACED_SHARE * len(events)

    # A line's end, which karaoke files write as a slash, is a space.
    lines = [re.sub(rb"^[/\\]|[\x00-\x1f]", b" ", data.rstrip(b"\0")) for _, data in events]
    texts = decoded(b"\n".join(lines), code_page).split("\n")

    syllables = []
    for (tick, _), text, following in zip(events, texts, [*texts[1:], " "], strict=False):
        meets_next = not (text.endswith(" ") or following[:1] in ("", " "))
        goes_on = text.rstrip().endswith("-") or (spaces_end_words and meets_next)
        if plain := " ".join(text.split()).strip("-_ "):
            syllables.append((tick, plain + "-" * goes_on))
    return syllables


def _nearest_onsets(track: Track, ticks: np.ndarray) -> np.ndarray:
    """The onset of `track` that is nearest to each of `ticks`."""
    onsets = np.unique([key.start for key in track.keys])
    return onsets[np.searchsorted((onsets[1:] + onsets[:-1]) / 2, ticks)]


def _fit(track: Track, ticks: np.ndarray, song: MidiSong) -> float:
    """The F-measure of the track's notes against syllables at `ticks`."""
    nearest = _nearest_onsets(track, ticks)
    matched = np.unique(nearest[abs(nearest - ticks) <= _TOGETHER_Q * song.ticks_per_quarter])
    return 2 * len(matched) / (len(ticks) + len(track.keys))
