"""Which instrument each track of a MIDI file is for, and which tracks make up one part."""

import re
from bisect import bisect_right
from collections import Counter, defaultdict
from statistics import mean
from typing import NamedTuple

from mtlm.errors import InputError
from mtlm.io.midi.events import DRUM_CHANNEL, MidiSong, Track, split_channels
from mtlm.music.instruments import (
    BASS_GUITAR,
    BASS_VOICE,
    DRUMS,
    PIANO,
    VOICE,
    ScoreInstrument,
    exactly_named,
    loosely_named,
    with_program,
    words_of,
)

# Set by hand.
_MOST_OUTSIDE = 0.2
"""A track with a larger share of its notes outside an instrument's range is not written in that instrument's clef."""
_MOST_CHANNELS = 4
"""More channels of one track than this, all with one program, are the strings or the fingers of one player."""
_HANDS_APART = 5
"""The least semitones between the mean pitches of a player's two hands."""
_MOST_CHORDS = 0.1
"""The share of a sung line's notes that may start together with another."""

_HAND_WORDS = words_of("right left hand rh lh r l upper lower treble bass")
_HAND_ENDING = re.compile(r"\W*\b(right hand|left hand|rh|lh)\W*$", re.IGNORECASE)
_PIANO_LINE = re.compile(r"voice\W*\d", re.IGNORECASE)
"""The lines of a fugue are named so."""


class TrackGroup(NamedTuple):
    """An instrument under its part's name, and the indices of the tracks that it plays."""

    instrument: ScoreInstrument
    tracks: list[int]


def by_instrument(track: Track, song: MidiSong) -> list[Track]:
    """`track`, or a track for each of its channels if they have the programs of different instruments."""
    channels = split_channels(track)
    names = {with_program(_program(channel, song) or 0).name for channel in channels}
    return channels if len(names) > 1 else [track]


def parts_of(
    song: MidiSong, tracks: list[Track], is_sung: list[bool], given: ScoreInstrument | None
) -> list[TrackGroup]:
    """The parts in the file's order, with the drums last. There are none if it is all for one piano.

    Args:
        song: the file.
        tracks: those that are to be written.
        is_sung: whether each has lyrics.
        given: the user's instrument. It is for the whole file if that is one part, and else for the unnamed tracks.
    """
    found = _instruments(song, tracks, is_sung)
    parts = _grouped(tracks, found)
    if given is not None and len(parts) == 1:
        return [TrackGroup(given, parts[0].tracks)]
    if given is not None:
        if None not in found:
            raise InputError(f"names an instrument for every track; choose one for the {given.name.lower()} by --track")
        parts = _grouped(tracks, [one or given for one in found])
    is_piano = len(parts) == 1 and all(_is_piano(one) for one in found)
    return [] if is_piano else parts


def _is_piano(instrument: ScoreInstrument | None) -> bool:
    return instrument is None or instrument.name == PIANO.name


def _program(track: Track, song: MidiSong) -> int | None:
    """The program under which most of the track's notes are struck, if the file states any."""
    programs: Counter[int] = Counter()
    for key in track.keys:
        if changes := song.changes(track, key.channel, "program"):
            latest = bisect_right(changes, key.start, key=lambda change: change[0]) - 1
            programs[int(changes[max(0, latest)][1])] += 1
    return programs.most_common(1)[0][0] if programs else None


def _instruments(song: MidiSong, tracks: list[Track], is_sung: list[bool]) -> list[ScoreInstrument | None]:
    """What each track says that it is for, or else what the other tracks suggest."""
    is_alone = len(song.tracks) + len(song.drums) == 1
    found = [_stated(track, _program(track, song), is_alone) for track in tracks]
    others = [one for one in found if one is not None and not _is_piano(one)]
    is_choir = any(one.program == BASS_VOICE.program and one.name != VOICE.name for one in others)

    for index, track in enumerate(tracks):
        is_line = len({key.start for key in track.keys}) >= (1 - _MOST_CHORDS) * len(track.keys)
        if found[index] is None and is_sung[index] and is_line and len(tracks) > 1:
            found[index] = VOICE
        # A bare "Bass" is the lowest voice of a choir, a band's bass guitar, or a pianist's left hand.
        own = found[index]
        if words_of(track.name) == {"bass"} and others and (own is None or own.name == VOICE.name):
            bass = BASS_VOICE if is_choir or own else BASS_GUITAR
            found[index] = bass if own is None else bass._replace(program=own.program)
    return found


def _stated(track: Track, program: int | None, is_alone: bool) -> ScoreInstrument | None:
    """The instrument that a track's name or program states. Program 0 is every file's default, and states none."""
    if track.keys[0].channel == DRUM_CHANNEL:
        return DRUMS
    played = with_program(program) if program else None
    is_ambiguous = words_of(track.name) == {"bass"} or _PIANO_LINE.search(track.name)
    named = None if is_ambiguous else exactly_named(track.name)

    # A longer name may be the title of a piece, so it needs the support of its program, or of other tracks.
    if named is None and not is_ambiguous and (loose := loosely_named(track.name)) is not None:
        is_supported = played.program // 8 == loose.program // 8 if played else program is None and not is_alone
        named = loose if is_supported or (loose is PIANO and not played) else None

    if named is None or (named is PIANO and played and not played.clefs):
        return played
    return named._replace(program=program) if program and not named.is_percussion else named


def _grouped(tracks: list[Track], found: list[ScoreInstrument | None]) -> list[TrackGroup]:
    """The parts of tracks whose instruments are `found`. A track with none is a piano's."""
    instruments = [one or PIANO for one in found]
    by_kind = defaultdict(list)
    for index, one in enumerate(instruments):
        by_kind[one.name].append(index)

    groups: list[list[int]] = []
    for indices in by_kind.values():
        instrument = instruments[indices[0]]
        own = [tracks[index] for index in indices]
        is_keyboard_solo = len(by_kind) == 1 and not instrument.clefs and instrument.lowest > 0
        is_spread = len(own) > _MOST_CHANNELS and all(track.is_channel for track in own)
        if instrument.is_percussion or is_keyboard_solo or is_spread or (not instrument.clefs and _are_hands(own)):
            groups.append(indices)
        else:
            groups += [[index] for index in indices]

    groups.sort(key=lambda group: (instruments[group[0]].is_percussion, group[0]))
    return [
        TrackGroup(_as_part(instruments[group[0]], [tracks[n] for n in group], len(groups)), group) for group in groups
    ]


def _are_hands(tracks: list[Track]) -> bool:
    """Whether these are two tracks in different registers, whose names differ only in a word for a hand."""
    if len(tracks) != 2:
        return False
    first, second = (set() if track.is_channel else set(re.findall(r"\w+", track.name.casefold())) for track in tracks)
    upper, lower = (mean(key.pitch for key in track.keys) for track in tracks)
    return first - _HAND_WORDS == second - _HAND_WORDS and abs(upper - lower) >= _HANDS_APART


def _as_part(instrument: ScoreInstrument, tracks: list[Track], part_count: int) -> ScoreInstrument:
    """The instrument under its track's name, and without its clef and transposition if the notes do not suit them."""
    name, *others = {_HAND_ENDING.sub("", track.name) for track in tracks}
    is_title = part_count == 1 and exactly_named(name) is None
    if not others and name not in ("", "drums") and not (tracks[0].is_channel or is_title):
        # The number of a desk stays in the short name. A name that is no instrument's is its own short name.
        desk = re.findall(r"\s(?:\d+|[IV]+)$", name)
        short = "".join([instrument.short, *desk]) if loosely_named(name) else name[:10]
        instrument = instrument._replace(name=name, short=short)

    pitches = [key.pitch for track in tracks for key in track.keys]
    outside = mean(not instrument.lowest <= pitch <= instrument.highest for pitch in pitches)
    return instrument._replace(clefs=(), transposition=0) if outside > _MOST_OUTSIDE else instrument
