"""What every transcriber returns for one piece: a `Transcription` with methods to save, plot and play it."""

import os
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.io import engrave, write_transcription
from mtlm.io.bars import beats_of
from mtlm.io.figure import plot_notes
from mtlm.io.grid import with_score_times
from mtlm.moved import moved
from mtlm.music import Beats, Corrections, TempoMap, Transcription
from mtlm.music.alignment import tempo_map_of
from mtlm.paths import refuse_overwrite
from mtlm.systems.stages import Origin

if TYPE_CHECKING:
    from IPython.display import Audio as Player
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLAYBACK_RATE = 22050
"""Samples a second."""
_NOTATION = (".musicxml", ".xml", ".svg", ".wav")
"""The formats that need score times."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(Transcription):
    """A transcription that saves, draws and plays itself. In a notebook it shows as an engraved score.

    Attributes:
        inputs: the files and folders that it was made from, which `save` will not write over.
        command: the words of the command that gives it, without an output, if its source is a file.
    """

    inputs: tuple[Path, ...] = ()
    command: tuple[str, ...] = field(default=(), kw_only=True)

    @classmethod
    def of(cls, transcription: Transcription, inputs: tuple[Path, ...] = ()) -> "Result":
        """Any transcription, such as a corpus's reference, as a `Result`."""
        values = {each.name: getattr(transcription, each.name) for each in fields(Transcription)}
        values["alternatives"] = tuple(cls.of(other, inputs) for other in transcription.alternatives)
        return cls(**values, inputs=inputs)

    @classmethod
    def titled(cls, transcription: Transcription, origin: Origin) -> "Result":
        """What a transcriber made from `origin`. It and its alternatives are named after the source's file."""
        title = transcription.title or (origin.path.stem if origin.path else "")
        others = tuple(replace(other, title=other.title or title) for other in transcription.alternatives)
        inputs = tuple(path.absolute() for path in origin.inputs if os.path.exists(path))
        result = cls.of(replace(transcription, title=title, alternatives=others), inputs)
        return replace(result, command=_command(origin))

    def save(self, path: str | os.PathLike[str], *, sync: bool = False) -> Path:
        """Write a `.musicxml`, `.mid`, `.csv`, `.svg` or `.wav` file, and return its path.

        The sound is the written rhythm, with a click on each bar line. `sync` gives a MIDI file the tempo map and the
        lead-in with which its notes lie on a DAW's grid and it plays along with the performance.
        """
        path = Path(path)
        refuse_overwrite([path], self.inputs)
        needs_score = sync or path.suffix.lower() in _NOTATION
        write_transcription(self.score() if needs_score else self, path, sync=sync)
        return path

    def tempo_map(self) -> TempoMap:
        """The map between the score's quarter notes and the performance's seconds."""
        return tempo_map_of(with_score_times(self.score()))

    def score_beats(self) -> Beats:
        """The time of each beat of the score, with its place in the bar."""
        return beats_of(with_score_times(self.score()))

    def score(self) -> Transcription:
        """The result as it is engraved. Notes of one instrument with no score times get those of `mtlm rhythm`."""
        # This runs a pipeline, which a system may not import, so `mtlm.moved` looks the function up by name.
        return moved(__name__, "Result.score")(self)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The notes over time, with the f0, beats and chords where there are any."""
        return plot_notes(self, ax)

    def audio(self) -> "Player":
        """A notebook player for the notes, synthesised at their performed times."""
        from IPython.display import Audio as Player

        from mtlm.observation.sequencer import synthesise

        sound = synthesise(self.notes.to("cpu"), _PLAYBACK_RATE)
        return Player(sound.samples.numpy(), rate=sound.sample_rate, normalize=len(self.notes) > 0)

    def __repr__(self) -> str:
        facts = [f"{len(self.notes)} notes"]
        facts += [str(self.meter)] if self.meter else []
        facts += [f"{self.tempo:.0f} quarters a minute"] if self.tempo else []
        facts += [f"{len(self.chords)} chords"] if self.chords else []
        return f"<Result: {', '.join(facts)}>"

    def _repr_html_(self) -> str:
        pages = engrave(self.score())
        return "".join(f'<div style="background: white; max-width: 60em">{page}</div>' for page in pages)


def _command(origin: Origin) -> tuple[str, ...]:
    """The words of the command that reads the same file with the same options."""
    if origin.path is None or not origin.system:
        return ()
    name = str(origin.path)
    words = ["mtlm", origin.system, os.path.join(".", name) if name.startswith("-") else name]
    for option, value in origin.options:
        if isinstance(value, Corrections):
            words += [word for line in value.lines() for word in f"--{line}".split()]
        else:
            words += [f"--{option}", str(value)]
    return tuple(words)
