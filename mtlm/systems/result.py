"""What every transcriber returns for one piece: a `Transcription` with methods to save, plot and play it."""

import html
import os
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.io import AUDIO_SUFFIXES, engrave, read_audio, write_transcription
from mtlm.io.bars import beats_of
from mtlm.io.figure import plot_notes
from mtlm.io.files import write_bytes
from mtlm.io.grid import with_score_times
from mtlm.moved import moved
from mtlm.music import Beats, Corrections, TempoMap, Transcription
from mtlm.music.alignment import tempo_map_of
from mtlm.paths import refuse_overwrite
from mtlm.systems.instruments import as_named
from mtlm.systems.stages import Origin

if TYPE_CHECKING:
    from IPython.display import HTML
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
        command: the words of the command that gives it, without an output or corrections, if its source is a file.
        corrections: those under which it was made.
    """

    inputs: tuple[Path, ...] = ()
    command: tuple[str, ...] = field(default=(), kw_only=True)
    corrections: Corrections = field(default_factory=Corrections, kw_only=True)

    @classmethod
    def of(cls, transcription: Transcription, inputs: tuple[Path, ...] = ()) -> "Result":
        """Any transcription, such as a corpus's reference, as a `Result`."""
        values = {each.name: getattr(transcription, each.name) for each in fields(Transcription)}
        values["alternatives"] = tuple(cls.of(other, inputs) for other in transcription.alternatives)
        return cls(**values, inputs=inputs)

    @classmethod
    def titled(cls, transcription: Transcription, origin: Origin) -> "Result":
        """What a transcriber made from `origin`. It and its alternatives are named after the source's file."""
        transcription = as_named(transcription, origin)
        title = transcription.title or (origin.path.stem if origin.path else "")
        others = tuple(replace(other, title=other.title or title) for other in transcription.alternatives)
        inputs = tuple(path.absolute() for path in origin.inputs if os.path.exists(path))
        result = cls.of(replace(transcription, title=title, alternatives=others), inputs)
        corrections = dict(origin.options).get("corrections", Corrections())
        return replace(result, command=_command(origin), corrections=corrections)

    def save(self, path: str | os.PathLike[str], *, sync: bool = False) -> Path:
        """Write a `.musicxml`, `.mid`, `.csv`, `.svg`, `.html` or `.wav` file, and return its path.

        The HTML file is the page of `review`. The sound is the written rhythm, with a click on each bar line. `sync`
        gives a MIDI file the tempo map and the lead-in with which its notes lie on a DAW's grid and it plays along
        with the performance.
        """
        path = Path(path)
        refuse_overwrite([path], self.inputs)
        if path.suffix.lower() == ".html" and not sync:
            write_bytes(self._review_html(path).encode(), path)
        else:
            needs_score = sync or path.suffix.lower() in _NOTATION
            write_transcription(self.score() if needs_score else self, path, sync=sync)
        return path

    def review(self, height: int = 640) -> "HTML":
        """The review page in a notebook, `height` pixels high.

        It shows the score with its doubtful bars tinted, plays it or the recording, and takes marks for correction.
        """
        from IPython.display import HTML

        page = html.escape(self._review_html(Path(f"{self.title or 'take'}.html")))
        style = f"width: 100%; height: {int(height)}px; border: 0"
        return HTML(f'<div><iframe title="Review" style="{style}" srcdoc="{page}"></iframe></div>')

    def _review_html(self, output: Path) -> str:
        """The review page, whose command writes to `output`."""
        from mtlm.io.review.page import review_html

        source = self.inputs[0] if self.inputs else Path()
        recording = read_audio(source) if source.suffix.lower() in AUDIO_SUFFIXES and source.is_file() else None
        command = (*self.command, "-o", _argument(output)) if self.command else ()
        takes_marks = self.notes.score_onset_q is not None
        return review_html(self.score(), recording, command, self.corrections if takes_marks else None)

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
    """The words of the command that reads the same file with the same options, but for the corrections."""
    if origin.path is None or not origin.system:
        return ()
    words = ["mtlm", origin.system, _argument(origin.path)]
    for option, value in origin.options:
        if option != "corrections":
            words += [f"--{option}", _argument(value) if isinstance(value, os.PathLike) else str(value)]
    return tuple(words)


def _argument(path: os.PathLike[str]) -> str:
    """A file's name, such that a command does not take it for a flag."""
    name = os.fspath(path)
    return os.path.join(".", name) if name.startswith("-") else name
