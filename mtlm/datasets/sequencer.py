"""Data for the inverse sequencer: pieces and drum loops mixed from a library, and real recordings beside one."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from mtlm.datasets.base import Corpus, Piece
from mtlm.datasets.piano import PianoClips
from mtlm.errors import InputError
from mtlm.io import MIDI_SUFFIXES, read_midi, read_notes
from mtlm.io.library import read_library
from mtlm.music import Audio, Notes, Transcription
from mtlm.observation.sequencer import Library, Sound, fm_library, play

__all__ = ["DrumLoops", "Excerpts", "Mixes", "Recordings"]

_NOTE_FILES = (".notes.csv", *MIDI_SUFFIXES)


class Mixes(Corpus):
    """Real pieces played from a library, with onsets off any frame grid, half the notes cut short, and white noise.

    Args:
        root: a folder of MIDI files or `NAME.notes.csv` tables.
        library: a folder of sounds, or None for the FM library. Notes that it cannot play are left out.
        seconds: how much to play, from each piece's first note.
        snr_db: the mix's power over the noise's.
    """

    systems = ("sequencer",)
    generated = True

    def __init__(
        self, root: str | Path, library: str | Path | None = None, seconds: float = 10.0, snr_db: float = 20.0
    ) -> None:
        self.root, self.library, self.seconds, self.snr_db = Path(root), library, seconds, snr_db

    @cached_property
    def _sounds(self) -> Library:
        return fm_library() if self.library is None else read_library(self.library)

    def names(self) -> list[str]:
        return _note_files(self.root)

    def load(self, name: str) -> Piece:
        notes = _opening(self.root / name, self.seconds)
        return mix_of(notes, self._sounds, self.seconds, self.snr_db, _generator(name))


class DrumLoops(Corpus):
    """Random loops of four bars on a swung 16th-note grid, with varied velocities, loose timing and white noise.

    Args:
        library: a folder of one-shot sounds, or None for a synthetic kit of six.
        count: the number of loops.
        snr_db: the mix's power over the noise's.
    """

    systems = ("sequencer",)
    generated = True

    def __init__(self, library: str | Path | None = None, count: int = 10, snr_db: float = 20.0) -> None:
        self.library, self.count, self.snr_db = library, count, snr_db

    @cached_property
    def _sounds(self) -> Library:
        return _synthetic_kit() if self.library is None else read_library(self.library)

    def names(self) -> list[str]:
        return [f"loop_{number:03}" for number in range(self.count)]

    def load(self, name: str) -> Piece:
        random = _generator(name)
        sounds = self._sounds.sounds
        tempo = 90 + 50 * float(_uniform(1, random))
        step_s = 15 / tempo  # A sixteenth note.

        # One sound keeps time on most steps, as a hi-hat does. The others share about one hit a step.
        density = torch.full((len(sounds),), 1 / max(4, len(sounds)), dtype=torch.float64)
        density[int(_uniform(1, random) * len(sounds))] = 0.8
        pattern = _uniform(32 * len(sounds), random).view(32, -1) < density  # [steps of two bars, sounds]

        # The pattern is played twice. Every second step is late by 15% of a step.
        step, index = pattern.repeat(2, 1).nonzero().T
        onset_s = 0.2 + (step + 0.15 * (step % 2)) * step_s + 0.01 * _uniform(len(step), random)
        played = [sounds[place] for place in index.tolist()]
        notes = Notes(
            onset_s,
            onset_s + 60,
            torch.tensor([sound.pitch for sound in played]),
            velocity=(64 + 64 * _uniform(len(step), random)).long(),
            sound=tuple(sound.name for sound in played),
        )
        return _mixed(notes.sorted(), self._sounds, 64 * step_s + 0.7, self.snr_db, random)


class Recordings(PianoClips):
    """Real piano clips, to be explained by the sounds of another piano in the folder `library`."""

    systems = ("sequencer",)

    def __init__(self, root: str | Path, library: str | Path, match: str = "") -> None:
        super().__init__(root, match)
        self.library = Path(library)

    def load(self, name: str) -> Piece:
        return replace(super().load(name), options={"library": self.library})


class Excerpts(Corpus):
    """Notes for testing a prior. A piece's source is its opening; its option `training` joins those of
    the next five. One piece may hold no long note, and a prior fitted to it would rule them out.

    Args:
        root: a folder of at least two MIDI files or `NAME.notes.csv` tables.
        training_s, test_s: the lengths of the two excerpts.
    """

    systems = ()

    def __init__(self, root: str | Path, training_s: float = 50.0, test_s: float = 20.0) -> None:
        self.root, self.training_s, self.test_s = Path(root), training_s, test_s

    def names(self) -> list[str]:
        names = _note_files(self.root)
        if len(names) < 2:
            raise InputError(f"{self.root}: holds one piece, and the prior must be fitted to another")
        return names

    def load(self, name: str) -> Piece:
        names = self.names()
        others = (2 * names)[names.index(name) + 1 :][: min(5, len(names) - 1)]
        share_s = self.training_s / len(others)
        parts = [_opening(self.root / other, share_s) for other in others]
        return excerpt_of(_opening(self.root / name, self.test_s), parts, share_s)


def mix_of(notes: Notes, library: Library, seconds: float, snr_db: float, random: torch.Generator) -> Piece:
    """A piece of `Mixes`, from notes that lie within `seconds`."""
    playable = torch.tensor([library.find(note) is not None for note in notes], dtype=torch.bool)
    notes = notes[playable]

    # Two voices that meet on one key sound as one note.
    doubled = (notes.pitch[:, None] == notes.pitch) & (notes.onset_s[:, None] - notes.onset_s < 0.05)
    notes = notes[~doubled.tril(-1).any(1)]

    # A lead-in of 0.2 s, and up to 10 ms of jitter. Half of the notes keep 30 to 100% of their length.
    onset_s = notes.onset_s + 0.2 + 0.01 * _uniform(len(notes), random)
    kept = (0.3 + 1.4 * _uniform(len(notes), random)).clamp(max=1)
    length_s = ((notes.offset_s - notes.onset_s) * kept).clamp(min=0.08)
    notes = Notes(onset_s, onset_s + length_s, notes.pitch, velocity=notes.velocity)
    return _mixed(notes.sorted(), library, seconds + 0.7, snr_db, random)


def excerpt_of(notes: Notes, others: Sequence[Notes], share_s: float) -> Piece:
    """A piece of `Excerpts`, whose option `training` joins the `others`, of `share_s` seconds each."""
    parts = [other.shifted(place * share_s) for place, other in enumerate(others)]
    training = Notes(
        torch.cat([part.onset_s for part in parts]),
        torch.cat([part.offset_s for part in parts]),
        torch.cat([part.pitch for part in parts]),
        velocity=torch.tensor([note.velocity or 127 for part in parts for note in part]),
    )
    return Piece(notes, options={"training": training})


def _note_files(root: Path) -> list[str]:
    if not root.is_dir():
        raise InputError(f"{root}: no such folder; set data.root to the corpus")
    files = (file for file in root.rglob("*") if file.name.lower().endswith(_NOTE_FILES) and file.name[0] != ".")
    if not (names := sorted(file.relative_to(root).as_posix() for file in files)):
        raise InputError(f"{root}: holds no MIDI or .notes.csv file; set data.root to the corpus")
    return names


def _opening(path: Path, seconds: float) -> Notes:
    return opening_of(read_midi(path) if path.suffix.lower() in MIDI_SUFFIXES else read_notes(path), seconds)


def opening_of(notes: Notes, seconds: float) -> Notes:
    """The first `seconds` of a piece, with its first note at time 0."""
    start = min(notes.onset_s.tolist(), default=0.0)
    notes = replace(notes, onset_s=notes.onset_s - start, offset_s=(notes.offset_s - start).clamp(max=seconds))
    return notes[notes.onset_s < seconds]


def _generator(name: str) -> torch.Generator:
    return torch.Generator().manual_seed(zlib.crc32(name.encode(errors="replace")))


def _uniform(count: int, random: torch.Generator) -> Tensor:
    return torch.rand(count, generator=random, dtype=torch.float64)


def _mixed(notes: Notes, library: Library, seconds: float, snr_db: float, random: torch.Generator) -> Piece:
    lengths = [len(library.sounds[library.find(note) or 0].samples) / library.sample_rate for note in notes]
    ends = (notes.onset_s + notes.onset_s.new_tensor(lengths)).clamp(max=seconds)
    notes = replace(notes, offset_s=notes.offset_s.minimum(ends))
    samples = play(notes, library, duration_s=seconds).samples
    noise = torch.randn(len(samples), generator=random, dtype=samples.dtype) * samples.std() * 10 ** (-snr_db / 20)
    return Piece(Audio(samples + noise, library.sample_rate), Transcription(notes), {"library": library})


def _synthetic_kit(rate: int = 44100) -> Library:
    """Six drum sounds of one second each."""
    time = torch.arange(rate, dtype=torch.float64) / rate
    random = _generator("kit")

    def skin(hz: float, decay_s: float) -> Tensor:
        """A decaying sine that glides down from twice `hz`."""
        return torch.sin(2 * math.pi * hz * (time + 0.03 * (1 - torch.exp(-time / 0.03)))) * torch.exp(-time / decay_s)

    def hiss(low_hz: int, high_hz: int, decay_s: float) -> Tensor:
        """Decaying band-limited noise."""
        spectrum = torch.fft.rfft(_uniform(rate, random) - 0.5)
        spectrum[:low_hz] = spectrum[high_hz:] = 0
        noise = torch.fft.irfft(spectrum)
        return noise / noise.abs().max() * torch.exp(-time / decay_s)

    kit = {
        "clap": 0.6 * hiss(800, 4000, 0.04),
        "hat": 0.3 * hiss(6000, 16000, 0.02),
        "kick": 0.8 * skin(55, 0.1) + 0.1 * hiss(1000, 5000, 0.004),
        "open hat": 0.3 * hiss(6000, 16000, 0.14),
        "snare": 0.4 * skin(185, 0.05) + 0.5 * hiss(1000, 10000, 0.06),
        "tom": 0.6 * skin(110, 0.13),
    }
    return Library((Sound(samples.float(), name=name) for name, samples in kit.items()), rate)
