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
    DOUBLE_BASS,
    DRUMS,
    PIANO,
    VOICE,
    ScoreInstrument,
    exactly_named,
    in_named_key,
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

_BASS_WORDS = words_of("bass basses basso bassi")
_STRING_SECTIONS = (44, 45, 48, 49, 50, 51)
"""General MIDI's programs for strings of any size."""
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
    is_one_track = len(song.all_tracks) == 1
    parts = _grouped(tracks, found, is_one_track)
    if given is not None and len(parts) == 1:
        return [TrackGroup(given, parts[0].tracks)]
    if given is not None:
        if None not in found:
            raise InputError(f"names an instrument for every track; choose one for the {given.name.lower()} by --track")
        parts = _grouped(tracks, [one or given for one in found], is_one_track)
    is_piano = len(parts) == 1 and all(_is_piano(one) for one in found)
    return [] if is_piano else parts


def _is_piano(instrument: ScoreInstrument | None) -> bool:
    return instrument is None or instrument.name == PIANO.name


def remarks_on(song: MidiSong, tracks: list[Track]) -> tuple[str, ...]:
    """A remark on each of these tracks that has notes for another instrument than that of its part."""
    remarks = []
    for track in tracks:
        subject = f"the track {track.name!r:.60}" if track.name else "a track"
        if track.keys[0].channel == DRUM_CHANNEL:
            if exactly_named(track.name) not in (None, DRUMS):
                remarks.append(f"{subject} is on the drum channel, and is written as drums")
            continue
        notes = Counter(with_program(program).name for program in _programs(track, song).elements())
        if len(notes) > 1:
            counts = ", ".join(f"{count} notes of {name.lower()}" for name, count in notes.most_common())
            remarks.append(f"{subject} changes its program, and is written as one part: {counts}")
    return tuple(remarks)


def _program(track: Track, song: MidiSong) -> int | None:
    """The program under which most of the track's notes are struck, if the file states any."""
    programs = _programs(track, song)
    return programs.most_common(1)[0][0] if programs else None


def _programs(track: Track, song: MidiSong) -> Counter[int]:
    """How many of the track's notes are struck under each program."""
    programs: Counter[int] = Counter()
    for key in track.keys:
        if changes := song.changes(track, key.channel, "program"):
            latest = bisect_right(changes, key.start, key=lambda change: change[0]) - 1
            programs[int(changes[max(0, latest)][1])] += 1
    return programs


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
        # Among other instruments, a longer name is no title.
        if found[index] is None and others and not _is_ambiguous(track.name):
            found[index] = _loosely_in_key(track.name)
        # A bare "Bass" is the lowest voice of a choir, a band's bass guitar, or a pianist's left hand.
        own = found[index]
        if _is_bass(track.name) and others and (own is None or own.name == VOICE.name):
            bass = BASS_VOICE if is_choir or own else BASS_GUITAR
            found[index] = bass if own is None else bass._replace(program=own.program)
    return found


def _stated(track: Track, program: int | None, is_alone: bool) -> ScoreInstrument | None:
    """The instrument that a track's name or program states. Program 0 is every file's default, and states none."""
    if track.keys[0].channel == DRUM_CHANNEL:
        return DRUMS
    played = with_program(program) if program else None
    if program in _STRING_SECTIONS and _is_bass(track.name):
        return DOUBLE_BASS._replace(program=program)
    is_ambiguous = _is_ambiguous(track.name)
    named = None if is_ambiguous else exactly_named(track.name)

    # A longer name may be the title of a piece, so it needs the support of its program, or of other tracks.
    if named is None and not is_ambiguous and (loose := _loosely_in_key(track.name)) is not None:
        is_kin = played and played.program // 8 == loose.program // 8 and not loose.is_percussion
        is_supported = is_kin or (program is None and not is_alone)
        named = loose if is_supported or (loose is PIANO and not played) else None

    if named is None:
        return played or (None if is_ambiguous else exactly_named(track.instrument_name))
    # A name may be short for its program's instrument, as "Tenor 2" and "Sax" are for a tenor sax.
    if played and (words_of(track.name) < words_of(played.name) or (named is PIANO and not played.clefs)):
        return played
    return named._replace(program=program) if program and not named.is_percussion else named


def _loosely_in_key(name: str) -> ScoreInstrument | None:
    """The instrument among the words of `name`, in the key that they give it."""
    instrument = loosely_named(name)
    return instrument and in_named_key(instrument, name)


def _is_bass(name: str) -> bool:
    """Whether `name` is a bare "Bass", which several instruments are called."""
    return len(words := words_of(name)) == 1 and words <= _BASS_WORDS


def _is_ambiguous(name: str) -> bool:
    return _is_bass(name) or bool(_PIANO_LINE.search(name))


def _grouped(tracks: list[Track], found: list[ScoreInstrument | None], is_one_track: bool) -> list[TrackGroup]:
    """The parts of tracks whose instruments are `found`. A track with none is a piano's.

    The name of a lone part, or of a file that `is_one_track`, may be the title of the piece.
    """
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
    may_be_title = is_one_track or len(groups) == 1
    parts = []
    for group in groups:
        instrument = _as_part(instruments[group[0]], [tracks[index] for index in group], may_be_title)
        parts.append(TrackGroup(instrument, group))
    return parts


def _are_hands(tracks: list[Track]) -> bool:
    """Whether these are two tracks in different registers, whose names differ only in a word for a hand."""
    if len(tracks) != 2:
        return False
    first, second = (set() if track.is_channel else set(re.findall(r"\w+", track.name.casefold())) for track in tracks)
    upper, lower = (mean(key.pitch for key in track.keys) for track in tracks)
    return first - _HAND_WORDS == second - _HAND_WORDS and abs(upper - lower) >= _HANDS_APART


def _as_part(instrument: ScoreInstrument, tracks: list[Track], may_be_title: bool) -> ScoreInstrument:
    """The instrument under its track's name, and without its clef and transposition if the notes do not suit them."""
    name, *others = {_HAND_ENDING.sub("", track.name) for track in tracks}
    is_title = may_be_title and exactly_named(name) is None
    if not others and name not in ("", "drums") and not (tracks[0].is_channel or is_title):
        # The number of a desk stays in the short name. A name that is no instrument's is its own short name.
        desk = re.findall(r"\s(?:\d+|[IV]+)$", name)
        short = "".join([instrument.short, *desk]) if loosely_named(name) else name[:10]
        instrument = instrument._replace(name=name, short=short)

    pitches = [key.pitch for track in tracks for key in track.keys]
    outside = mean(not instrument.lowest <= pitch <= instrument.highest for pitch in pitches)
    return instrument._replace(clefs=(), transposition=0) if outside > _MOST_OUTSIDE else instrument
