"""The functions at the top of the package: one piece, many, or another network's output."""

import importlib
import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtlm import pipelines
from mtlm.errors import InputError
from mtlm.io.files import AnyPath
from mtlm.networks.note_context import NoteContext
from mtlm.systems import SYSTEMS, Method, Transcriber
from mtlm.systems.base import each_with_options
from mtlm.systems.batching import transcribe_in_batches
from mtlm.systems.devices import choose_device
from mtlm.systems.result import Result

__all__ = ["Result", "decode", "transcribe", "transcribe_batch"]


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
            of your own from `mtlm.pipelines` or `mtlm.systems`, which computes where it lives.
        inference: how to solve the model, such as `mtlm.systems.Gibbs(sweeps=200)`; by default the model's own choice.
        seed: fixes every random draw.
        device: where a named system computes: by default where the source's tensors are, and for a file on the GPU
            if there is one.
        progress: show a progress bar on standard error.
        options: what is known about the piece: `meter`, `tempo`, `key`, `pickup`, `beats`, `track`,
            `alternatives`, `library`.

    Raises:
        InputError: the source or an option cannot be used.

    Example:
        >>> onset_s = torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8, 3.0])
        >>> transcribe(onset_s, "rhythm", meter="3/4", tempo=100).notes.score_onset_q.diff().tolist()
        [1.0, 0.5, 0.5, 1.0, 2.0]
    """
    result = _model(system, device, [source]).transcribe(source, inference, seed=seed, progress=progress, **options)
    return result if isinstance(result, Result) else Result.of(result)


def transcribe_batch(
    sources: Sequence[Any] | Tensor,
    system: str | Transcriber,
    *,
    inference: Method | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    batch_size: int | None = None,
    memory_gb: float | None = None,
    progress: bool = False,
    **options: Any,
) -> list[Result | InputError]:
    """Transcribe many pieces, with those of like length in one tensor program. Results come in the sources' order.

    A piece that cannot be used gives a warning, and its `InputError` stands in its place. A batch that runs out of
    memory is halved and tried again. Under an exact method each result is that of `transcribe`; under a sampler it
    is a draw from the same distribution.

    Args:
        sources: what `transcribe` takes, in a list; or a tensor [B, N] with one piece in each row.
        system, inference, seed, device, progress: as for `transcribe`.
        batch_size: the most pieces in a batch; by default 16.
        memory_gb: the most working memory that a batch is planned to need; by default 3.
        options: as for `transcribe`. Each is one value for all sources, or a list with one for each.

    Example:
        >>> takes = [torch.tensor([0.0, 0.6, 0.9, 1.2, 1.8]), torch.tensor([0.0, 0.5, 1.0])]
        >>> [str(result.meter) for result in transcribe_batch(takes, "rhythm", meter=["3/4", "4/4"])]
        ['3/4', '4/4']
    """
    pieces = each_with_options(sources, options)
    model = _model(system, device, (source for source, _ in pieces))
    model._check_options(options)
    batches = transcribe_in_batches(
        model, pieces, inference, seed=seed, batch_size=batch_size, memory_gb=memory_gb, progress=progress
    )
    results: dict[int, Result | InputError] = {}
    for place, outcome in itertools.chain.from_iterable(batches):
        if isinstance(outcome, InputError):
            warnings.warn(f"source {place} was not transcribed: {outcome}", stacklevel=2)
        elif isinstance(outcome, Exception):
            raise outcome
        results[place] = outcome if isinstance(outcome, Result | InputError) else Result.of(outcome)
    return [results[place] for place in range(len(pieces))]


@torch.no_grad()
def decode(
    frames: Tensor | np.ndarray,
    onsets: Tensor | np.ndarray | None = None,
    hop_s: float | None = None,
    lowest_pitch: int = 21,
    *,
    lengths: Tensor | Sequence[int] | None = None,
    logits: bool = False,
    context: NoteContext | AnyPath | None = "note_context",
) -> Any:
    """The notes in any model's frame and onset probabilities: a `Result`, or for a batch a list of them.

    `mtlm.systems.multipitch.NoteDecoder` gives the posterior behind it, for draws and as a CRF loss.

    Args:
        frames: [T, keys] or [B, T, keys], the probability that each key sounds in each frame.
        onsets: likewise, that it is struck; or None.
        hop_s: the time between frames, which must be given. Frame `t` is the instant `t * hop_s`.
        lowest_pitch: the MIDI number of key 0. The keys are semitones.
        lengths: [B], the frames of each piece. What follows them is ignored.
        logits: take `frames` and `onsets` as log odds.
        context: the language model that weighs each possible note among the others; None for none.

    Raises:
        InputError: a shape or a value cannot be used.

    Example:
        >>> frames, onsets = torch.zeros(2, 100, 88)
        >>> frames[20:80, 39], onsets[[20, 50], 39] = 0.9, 0.8
        >>> [(round(note.onset_s, 2), note.pitch) for note in decode(frames, onsets, hop_s=0.01).notes]
        [(0.2, 60), (0.5, 60)]
    """
    from mtlm.systems.multipitch import NoteDecoder

    decoder = NoteDecoder(hop_s, lowest_pitch, context=context)  # type: ignore[arg-type]
    results = decoder.write(decoder(frames, onsets, lengths, logits=logits))
    return results if np.ndim(frames) == 3 else results[0]


def _model(system: str | Transcriber, device: torch.device | str | None, sources: Iterable[Any]) -> Transcriber:
    if isinstance(system, Transcriber):
        if device is not None:
            raise InputError("device goes with a system's name; move a transcriber of your own with .to(device)")
        return system
    if system not in SYSTEMS:
        raise InputError(f"there is no system {system!r}; choose from {', '.join(SYSTEMS)}")
    parts = (part for source in sources for part in (source, *getattr(source, "__dict__", {}).values()))
    device = device or next((part.device for part in parts if isinstance(part, Tensor)), None)
    name = f"{system.capitalize()}Transcriber"
    home = pipelines if name in pipelines.__all__ else importlib.import_module(f"mtlm.systems.{system}")
    default = getattr(home, name)
    return default().to(choose_device(device))
