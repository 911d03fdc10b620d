"""The base class of the two rhythm transcribers: it parses their options and reads a source. It computes nothing."""

from pathlib import Path
from typing import Any

from mtlm.errors import InputError
from mtlm.music import Beats, Corrections, Meter
from mtlm.systems.base import Transcriber
from mtlm.systems.keyboard.takes import Hints, check_track, is_recording, read_take


class KeyboardTranscriber(Transcriber):
    """Reads played notes as a `PianoTake`. A pipeline that also takes recordings supplies `_read_recording`."""

    system = "rhythm"

    def _read(
        self,
        source: Any,
        *,
        meter: Meter | str | None = None,
        tempo: float | None = None,
        track: int | str | None = None,
        key: str | int | None = None,
        pickup: float | str | None = None,
        beats: Beats | str | Path | None = None,
        sample_rate: int | None = None,
        instrument: str | None = None,
        corrections: Corrections | None = None,
    ) -> Any:
        """One source as a `PianoTake`. `tempo` is in quarter notes a minute, and `pickup` in quarter notes."""
        if beats is not None and not self._follows_beats:
            raise InputError("beats are read by the two-hand system, which this model lacks; set model.hands=true")
        hints = Hints.of(meter, tempo, beats, key, pickup, instrument)
        hints = hints._replace(corrections=corrections or Corrections())
        check_track(source, track)
        if is_recording(source, sample_rate):
            return self._read_recording(source, sample_rate, hints)
        return self._read_notes(source, track, hints)

    @property
    def _follows_beats(self) -> bool:
        """Whether it uses known beats: the user's, or those of a MIDI file's grid."""
        return True

    def _read_notes(self, source: Any, track: int | str | None, hints: Hints) -> Any:
        return read_take(source, hints, track, grid=self._follows_beats)

    def _read_recording(self, source: Any, sample_rate: int | None, hints: Hints) -> Any:
        raise InputError(f"{type(self).__name__} reads notes; for a recording use mtlm.pipelines.RhythmTranscriber")
