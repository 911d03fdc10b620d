"""What every transcriber returns for one piece: a `Transcription` with methods to save, plot and play it."""

import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.io import engrave, write_transcription
from mtlm.io.figure import plot_notes
from mtlm.moved import moved
from mtlm.music import Transcription
from mtlm.paths import refuse_overwrite
from mtlm.systems.stages import Origin

if TYPE_CHECKING:
    from IPython.display import Audio as Player
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLAYBACK_RATE = 22050
"""Samples a second."""
_NOTATION = (".musicxml", ".xml", ".svg")
"""The formats that need score times."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(Transcription):
    """A transcription that saves, draws and plays itself. In a notebook it shows as an engraved score.

    Attributes:
        inputs: the files and folders that it was made from, which `save` will not write over.
    """

    inputs: tuple[Path, ...] = ()

    @classmethod
    def of(cls, transcription: Transcription, inputs: tuple[Path, ...] = ()) -> "Result":
        """Any transcription, such as a corpus's reference, as a `Result`."""
        values = {field.name: getattr(transcription, field.name) for field in fields(Transcription)}
        values["alternatives"] = tuple(cls.of(other, inputs) for other in transcription.alternatives)
        return cls(**values, inputs=inputs)

    @classmethod
    def titled(cls, transcription: Transcription, origin: Origin) -> "Result":
        """What a transcriber made from `origin`. It and its alternatives are named after the source's file."""
        title = transcription.title or (origin.path.stem if origin.path else "")
        others = tuple(replace(other, title=other.title or title) for other in transcription.alternatives)
        inputs = tuple(path.absolute() for path in origin.inputs if os.path.exists(path))
        return cls.of(replace(transcription, title=title, alternatives=others), inputs)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a `.musicxml`, `.mid`, `.csv` or `.svg` file, and return its path."""
        path = Path(path)
        refuse_overwrite([path], self.inputs)
        is_notation = path.suffix.lower() in _NOTATION
        write_transcription(self.score() if is_notation else self, path)
        return path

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
