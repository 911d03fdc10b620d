"""What every system returns, and what a corpus gives as its reference."""

from dataclasses import dataclass, field
from typing import NamedTuple

from mtlm.music.instruments import ScoreInstrument
from mtlm.music.meter import Meter
from mtlm.music.notes import Notes
from mtlm.music.signals import Beats, Contour


class Chord(NamedTuple):
    """A span with one chord label in Harte syntax, such as "Bb:min"; "N" is no chord."""

    onset_s: float
    offset_s: float
    label: str


@dataclass(frozen=True, eq=False)
class Transcription:
    """Notes and what is known around them. A field that was not estimated is None or empty.

    Attributes:
        notes: the notes.
        meter: the time signature at score time 0, and before it.
        meter_changes: later time signatures, each with the score time (a bar line) at which it starts.
        tempo: the mean tempo in quarter notes a minute.
        key_fifths: the key signature, as sharps (positive) or flats (negative).
        chords: chord spans in order of time.
        contour: the f0 that the notes were read from.
        beats: the beat grid that the notes were placed on.
        log_prob: the model's log probability of this reading and the signal, up to a constant.
        alternatives: other readings, the most probable first.
        diagnostics: numbers about the inference, such as R-hat.
        title: the title on an engraved score.
        key_changes: later key signatures, each with the score time (a bar line) at which it starts.
        swing: whether the even 8ths that are written were played long and short.
        remarks: what the user should know about this result, a sentence each. The commands print them.
        pedal: the seconds at which the sustain pedal goes down and comes up, for each time that it does.
        tempo_marks: where the tempo changes between sections, each section's score time and tempo. The first holds
            from the start, whatever its time. With none, `tempo` is the one mark.
        bar_confidence: each bar's score time, and the probability that its bar line and its values are right.
        parts: the instruments from the top of the score down, each under its part's name. With none, the notes are a
            piano's or a melody's. Pitches and keys are always as they sound.
        rehearsal_marks: the score time (a bar line) and the name of each section, such as "A", and "A2" at its return.
    """

    notes: Notes
    meter: Meter | None = None
    meter_changes: tuple[tuple[float, Meter], ...] = ()
    tempo: float | None = None
    key_fifths: int | None = None
    chords: tuple[Chord, ...] = ()
    contour: Contour | None = None
    beats: Beats | None = None
    log_prob: float | None = None
    alternatives: tuple["Transcription", ...] = ()
    diagnostics: dict[str, float] = field(default_factory=dict)
    title: str = ""
    key_changes: tuple[tuple[float, int], ...] = field(default=(), kw_only=True)
    swing: bool = field(default=False, kw_only=True)
    remarks: tuple[str, ...] = field(default=(), kw_only=True)
    pedal: tuple[tuple[float, float], ...] = field(default=(), kw_only=True)
    tempo_marks: tuple[tuple[float, float], ...] = field(default=(), kw_only=True)
    bar_confidence: tuple[tuple[float, float], ...] = field(default=(), kw_only=True)
    parts: tuple[ScoreInstrument, ...] = field(default=(), kw_only=True)
    rehearsal_marks: tuple[tuple[float, str], ...] = field(default=(), kw_only=True)
