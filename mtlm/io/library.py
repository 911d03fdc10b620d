"""A folder of single sounds as the sequencer's library. A file's name gives its pitch, or else its sound's name."""

import re
import unicodedata
from pathlib import Path

from mtlm.errors import InputError
from mtlm.features.audio import resample
from mtlm.io.audio.signal import AUDIO_SUFFIXES, read_audio, without_doubles
from mtlm.io.files import AnyPath
from mtlm.music import UNPITCHED
from mtlm.music.spelling import named_pitch
from mtlm.observation.sequencer.library import Library, Sound, is_silent

__all__ = ["read_library"]

MAX_SOUNDS = 1000
MAX_SOUND_SECONDS = 60
MAX_LIBRARY_SECONDS = 30 * 60
MAX_RATE = 48_000

# A letter, an accidental and an octave, as a word of their own or before a velocity layer: "C#4", "Fs2v10".
_NOTE_NAME = re.compile(r"(?<![^\W_])([a-g])([#s♯b♭]?)(-1|[0-9])(?=v\d|$|[\W_])", re.IGNORECASE)
_NUMBERED = re.compile(r"(.*?)([0-9]{1,3})")


def sound_files(folder: AnyPath) -> list[Path]:
    """The audio files directly in `folder`, sorted. Hidden files are passed over."""
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: {'is not a folder' if folder.exists() else 'no such folder'} of sounds")
    try:
        files = [file for file in folder.iterdir() if file.suffix.lower() in AUDIO_SUFFIXES and file.name[0] != "."]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror})") from error
    if not files:
        raise InputError(f"{folder}: holds no sounds ({' '.join(AUDIO_SUFFIXES)}); subfolders are not searched")
    if len(files) > MAX_SOUNDS:
        raise InputError(f"{folder}: holds {len(files):,} sounds, past the limit of {MAX_SOUNDS:,}")
    return without_doubles(sorted(files))


def read_library(folder: AnyPath) -> Library:
    """Read the sounds in `folder`, at the highest of their sample rates up to 48 kHz.

    `60.flac`, `C4.wav` and `piano_C4.wav` are all middle C; `kick.wav` has no pitch and is called "kick".
    """
    files = sound_files(folder)
    identities = _identify(files)

    recordings = []
    seconds = 0.0
    for file in files:
        audio = read_audio(file)
        seconds += audio.duration_s
        if is_silent(audio.samples):
            raise InputError(f"{file}: the sound is silent")
        if audio.duration_s > MAX_SOUND_SECONDS:
            raise InputError(f"{file}: lasts {audio.duration_s:.0f} s; a sound may last {MAX_SOUND_SECONDS} s")
        if seconds > MAX_LIBRARY_SECONDS:
            raise InputError(f"{folder}: the sounds pass the limit of {MAX_LIBRARY_SECONDS // 60} minutes in all")
        recordings.append(audio)

    rate = min(MAX_RATE, max(audio.sample_rate for audio in recordings))
    sounds = (
        Sound(resample(audio, rate).samples, pitch, name)
        for audio, (pitch, name) in zip(recordings, identities, strict=True)
    )
    try:
        return Library(sorted(sounds, key=lambda sound: (sound.pitch, sound.name)), rate)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from error


def _identify(files: list[Path]) -> list[tuple[int, str]]:
    """Each file's pitch and name. Pitched sounds have names only where instruments share a pitch."""
    stems = [unicodedata.normalize("NFC", file.stem).strip() for file in files]
    identities = _numbered_series(stems) or [_parse(stem) for stem in stems]

    # Two sounds of one pitch need different names, and both need one.
    seen: dict[int, dict[str, Path]] = {}  # by pitch, then by name
    for file, (pitch, name) in zip(files, identities, strict=True):
        others = seen.setdefault(pitch, {})
        for other_name, other in others.items():
            if other_name == name.casefold() or (pitch != UNPITCHED and not (name and other_name)):
                what = repr(name) if pitch == UNPITCHED else f"pitch {pitch}"
                raise InputError(f"{file}: is a second sound for {what}, after {other.name}; remove or rename one")
        others[name.casefold()] = file

    shares_a_pitch = any(len(names) > 1 for pitch, names in seen.items() if pitch != UNPITCHED)
    return [(pitch, name if shares_a_pitch or pitch == UNPITCHED else "") for pitch, name in identities]


def _parse(stem: str) -> tuple[int, str]:
    """The pitch that a file's name gives, as a MIDI number or as its last note name, and the rest of the name."""
    if re.fullmatch(r"[0-9]{1,3}", stem) and int(stem) <= 127:
        return int(stem), ""
    for match in reversed(list(_NOTE_NAME.finditer(stem))):
        letter, accidental, octave = match.groups()
        pitch = named_pitch(letter, accidental, int(octave))
        if 0 <= pitch <= 127:
            before = stem[: match.start()].strip(" _-.")
            after = stem[match.end() :].strip(" _-.")
            return pitch, " ".join(filter(None, (before, after)))
    return UNPITCHED, stem


def _numbered_series(stems: list[str]) -> list[tuple[int, str]] | None:
    """`piano_60`, `piano_61`, ... are pitches if the whole folder is such a series within a piano's range."""
    matches = [match for stem in stems if (match := _NUMBERED.fullmatch(stem))]
    prefixes = {match[1] for match in matches}
    if len(matches) < max(2, len(stems)) or len(prefixes) > 1:
        return None
    pitches = [int(match[2]) for match in matches]
    return [(pitch, "") for pitch in pitches] if all(21 <= pitch <= 108 for pitch in pitches) else None
