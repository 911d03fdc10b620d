"""Any corpus that mirdata (Bittner et al., 2019) opens and that has notes. It needs the extra `mirdata`."""

from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch

from mtlm.datasets.base import Corpus, Piece
from mtlm.errors import InputError
from mtlm.io.files import library_cause
from mtlm.music import Beats, Chord, Notes, Transcription

__all__ = ["Mirdata"]


class Mirdata(Corpus):
    """The tracks of a corpus that mirdata has downloaded, with its index. Nothing is downloaded here.

    Args:
        name: mirdata's name for the corpus, such as "guitarset".
        root: its folder, which mirdata calls `data_home`.
        audio: the attribute of a track that names its recording, such as "audio_mic_path".
        notes: the attribute that holds its notes, such as "notes_all" or "notes_a1".
        chords: the one that holds its chords, if they are to be scored.
        beats: the one that holds its beats, if the singing system is to be given them.
        split: one of the corpus's own splits, or None for every track.
        version: mirdata's version of the corpus.
    """

    systems: ClassVar[tuple[str, ...]] = ("multipitch", "voice", "singing")

    def __init__(
        self,
        name: str,
        root: str | Path,
        audio: str = "audio_path",
        notes: str = "notes",
        chords: str | None = None,
        beats: str | None = None,
        split: str | None = None,
        version: str = "default",
    ) -> None:
        self.name = name
        self.root = Path(root)
        self.audio = audio
        self.notes = notes
        self.chords = chords
        self.beats = beats
        self.split = split
        self.version = str(version)

    @cached_property
    def _dataset(self) -> Any:
        try:
            import mirdata
        except ImportError as error:
            raise InputError("data=mirdata needs mirdata: pip install 'mtlm[mirdata]'") from error
        if self.name not in mirdata.list_datasets():
            raise InputError(f"mirdata has no corpus {self.name}; choose from {', '.join(mirdata.list_datasets())}")
        try:
            return mirdata.initialize(self.name, data_home=str(self.root), version=self.version)
        except ValueError as error:
            raise InputError(f"{self.name}: {library_cause(error)}") from error

    def names(self) -> list[str]:
        dataset = self._dataset
        if not self.root.is_dir() or not Path(dataset.index_path).is_file():
            download = f"mirdata.initialize({self.name!r}, data_home={str(self.root)!r}).download()"
            raise InputError(f"{self.root}: the corpus or mirdata's index of it is missing; in Python, run {download}")
        if self.split is None:
            return sorted(dataset.track_ids)
        try:
            splits = dataset.get_track_splits()
        except (AttributeError, NotImplementedError) as error:
            raise InputError(f"{self.name} has no splits of its own; leave out data.split") from error
        if self.split not in splits:
            raise InputError(f"{self.name} has no split {self.split}; choose from {', '.join(map(str, splits))}")
        return sorted(splits[self.split])

    def load(self, name: str) -> Piece:
        from mirdata import annotations

        track = self._dataset.track(name)
        audio = Path(self._field(track, "audio", str))
        notes = _notes(self._field(track, "notes", annotations.NoteData))
        chords = () if self.chords is None else _chords(self._field(track, "chords", annotations.ChordData))
        beats = None if self.beats is None else _beats(self._field(track, "beats", annotations.BeatData))
        options = {} if beats is None else {"beats": beats}
        return Piece(audio, Transcription(notes, chords=chords, beats=beats), options)

    def _field(self, track: Any, key: str, kind: type) -> Any:
        """The attribute of `track` that the argument `key` names."""
        attribute = getattr(self, key)
        value = getattr(track, attribute, None)
        if not isinstance(value, kind):
            like = [name for name in dir(track) if key[:-1] in name and name.endswith("_path") == (kind is str)]
            advice = f"set data.{key} to one of {', '.join(like)}" if like else f"it has no {key}"
            raise InputError(f"{self.name}: {track.track_id} has no {key} in {attribute!r}; {advice}")
        return value


def _seconds(times: Any, unit: str) -> torch.Tensor:
    from mirdata.annotations import convert_time_units

    return torch.tensor(convert_time_units(times, unit, "s"), dtype=torch.float64)


def _notes(labels: Any) -> Notes:
    from mirdata.annotations import convert_pitch_units

    onset_s, offset_s = _seconds(labels.intervals, labels.interval_unit).T.contiguous()
    exact = torch.tensor(convert_pitch_units(labels.pitches, labels.pitch_unit, "midi"), dtype=torch.float64)
    velocity = torch.tensor(labels.confidence).round().long() if labels.confidence_unit == "velocity" else None
    cents = 100 * (exact - exact.round()).float()
    return Notes(onset_s, offset_s, exact.round().long(), cents=cents, velocity=velocity).sorted()


def _chords(labels: Any) -> tuple[Chord, ...]:
    onset_s, offset_s = _seconds(labels.intervals, labels.interval_unit).T.tolist()
    return tuple(map(Chord, onset_s, offset_s, labels.labels))


def _beats(labels: Any) -> Beats:
    has_bars = labels.positions is not None and labels.position_unit == "bar_index" and labels.positions.min() >= 1
    return Beats(_seconds(labels.times, labels.time_unit), torch.tensor(labels.positions).long() if has_bars else None)
