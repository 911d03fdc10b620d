"""`transcribe`, and the result that it returns."""

import importlib
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from mtlm.errors import InputError
from mtlm.music import Transcription
from mtlm.paths import refuse_overwrite
from mtlm.systems import SYSTEMS, Method, Transcriber
from mtlm.systems.devices import choose_device

if TYPE_CHECKING:
    from IPython.display import Audio as Player
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLAYBACK_RATE = 22050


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

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a `.musicxml`, `.mid`, `.csv` or `.svg` file, and return its path."""
        from mtlm.io import write_transcription

        path = Path(path)
        refuse_overwrite([path], self.inputs)
        write_transcription(self, path)
        return path

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The notes over time, with the f0, beats and chords where there are any."""
        from mtlm.plot.notes import plot_notes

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
        from mtlm.io import engrave

        return "".join(f'<div style="background: white; max-width: 60em">{page}</div>' for page in engrave(self))


def transcribe(
    source: Any,
    system: str | Transcriber,
    *,
    inference: Method | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Transcribe one piece, as the command of the same name does.

    Args:
        source: a path, one of the types in `mtlm.music`, or a tensor: onset times in seconds for rhythm, or audio
            samples together with `sample_rate=`.
        system: "rhythm", "singing", "voice", "multipitch" or "sequencer" for that system's default, or a transcriber
            of your own from `mtlm.systems`, which computes where it lives.
        inference: how to solve the model, such as `mtlm.systems.Gibbs(sweeps=200)`; by default the model's own choice.
        seed: fixes every random draw.
        device: where a named system computes: by default where the source's tensors are, and for a file on the GPU
            if there is one.
        progress: show a progress bar on standard error.
        options: what is known about the piece: `meter`, `tempo`, `track`, `beats`, `alternatives`, `library`.

    Raises:
        InputError: the source or an option cannot be used.

    Example:
        >>> transcribe("take.mid", system="rhythm", meter="3/4").save("take.musicxml")  # doctest: +SKIP
    """
    if isinstance(system, Transcriber):
        if device is not None:
            raise InputError("device goes with a system's name; move a transcriber of your own with .to(device)")
        model = system
    elif system in SYSTEMS:
        default = getattr(importlib.import_module(f"mtlm.systems.{system}"), f"{system.capitalize()}Transcriber")
        model = default().to(choose_device(device or _device_of(source)))
    else:
        raise InputError(f"there is no system {system!r}; choose from {', '.join(SYSTEMS)}")
    transcription = model.transcribe(source, inference, seed=seed, progress=progress, **options)
    paths = (Path(value) for value in (source, *options.values()) if isinstance(value, str | os.PathLike))
    return Result.of(transcription, tuple(path.absolute() for path in paths if path.exists()))


def _device_of(source: Any) -> torch.device | None:
    parts = [source, *getattr(source, "__dict__", {}).values()]
    return next((part.device for part in parts if isinstance(part, torch.Tensor)), None)
