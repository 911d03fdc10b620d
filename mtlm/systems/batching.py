"""Run any number of pieces through a transcriber, in batches of similar length that fit a memory budget.

A piece's *footprint* is the transcriber's estimate of the bytes that it needs. Padding makes a batch of n pieces cost n
times its largest footprint. A piece that fails gives its error in place of a result, and the others still run.
"""

import traceback
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from mtlm.errors import InputError
from mtlm.systems.base import Take, Transcriber
from mtlm.systems.methods import Method
from mtlm.systems.result import Result

# Set by hand.
_BATCH_SIZE = 16
_MEMORY_GB = 3.0
"""The default limits of a batch: its pieces, and its padded footprint."""
_BATCHES_AHEAD = 4
"""Pieces are sorted by length within so many batches, so that a corpus is never in memory whole."""
_MOST_PADDING = 3.0
"""A padded batch is at most so many times the size of its pieces."""

Outcome = tuple[int, Result | Exception]
"""A piece's index in the input, and its result or its error."""


class _Waiting(NamedTuple):
    """A piece that has been read, and waits for its batch."""

    place: int
    """Its index in the input."""
    take: Take
    footprint: float
    """Bytes."""


def transcribe_in_batches(
    model: Transcriber,
    pieces: Iterable[tuple[Any, Mapping[str, Any]]],
    inference: Method | None = None,
    *,
    seed: int = 0,
    batch_size: int | None = None,
    memory_gb: float | None = None,
    progress: bool = False,
) -> Iterator[list[Outcome]]:
    """Yield each batch as it finishes: the indices of its (source, options) in `pieces`, with their results or errors.

    The batches follow from the pieces and the arguments alone, and each starts from `seed`.
    """
    check_batching(batch_size, memory_gb)
    inference = model.check_method(inference)
    size = batch_size or _BATCH_SIZE
    budget = (memory_gb or _MEMORY_GB) * 1e9  # bytes
    most_waiting = _BATCHES_AHEAD * size if size > 1 else 1
    waiting: list[_Waiting] = []

    def flush() -> Iterator[list[Outcome]]:
        batches = _group(model, waiting, size, budget)
        waiting.clear()
        while batches:  # Popping frees each batch's signals as soon as it is solved.
            yield _solve(model, batches.pop(0), inference, seed, progress)

    for place, (source, options) in enumerate(pieces):
        outcome: Result | Exception | None = None
        try:
            if model.staged:
                take = model._take(source, options)
                waiting.append(_Waiting(place, take, model._footprint(take.signal, inference)))
            else:
                outcome = model.transcribe(source, inference, seed=seed, progress=progress, **options)
        except Exception as error:  # whatever went wrong with this piece, the others still run
            outcome = _without_locals(error)
        if outcome is not None:
            yield [(place, outcome)]

        waiting_bytes = sum(piece.footprint for piece in waiting)
        if len(waiting) >= most_waiting or waiting_bytes >= _BATCHES_AHEAD * budget:
            yield from flush()
    yield from flush()


def check_batching(batch_size: Any, memory_gb: Any) -> None:
    """Refuse settings with which no batch can be made. None stands for the default."""
    if batch_size is not None and (type(batch_size) is not int or batch_size < 1):
        raise InputError(f"batch_size must be a whole number of at least 1, not {batch_size!r}")
    if memory_gb is not None and (type(memory_gb) not in (int, float) or not memory_gb > 0):
        raise InputError(f"memory_gb must be a number above 0, not {memory_gb!r}")


def _group(model: Transcriber, pieces: Sequence[_Waiting], batch_size: int, budget: float) -> list[list[_Waiting]]:
    """Batches of pieces with one batch key and similar footprints. A piece over `budget` bytes goes alone."""
    by_key: dict[Hashable, list[list[_Waiting]]] = defaultdict(lambda: [[]])
    for piece in sorted(pieces, key=lambda piece: piece.footprint):
        batches = by_key[model._batch_key(piece.take.signal)]
        current = batches[-1]

        # The bytes of the current batch with this piece, which would be its largest.
        padded = (len(current) + 1) * piece.footprint
        unpadded = sum(other.footprint for other in current) + piece.footprint
        fits = len(current) < batch_size and padded <= min(budget, _MOST_PADDING * unpadded)
        if fits or not current:
            current.append(piece)
        else:
            batches.append([piece])
    return [batch for batches in by_key.values() for batch in batches]


def _solve(model: Transcriber, batch: list[_Waiting], inference: Method, seed: int, progress: bool) -> list[Outcome]:
    """Transcribe a batch. If it fails, for want of memory or through one bad piece, retry each half of it."""
    try:
        results = model._solve([piece.take for piece in batch], inference, seed, progress)
        return [(piece.place, result) for piece, result in zip(batch, results, strict=True)]
    except Exception as error:
        failure = _without_locals(error)

    # The retries come after the handler, which would keep the failed batch's memory.
    if len(batch) > 1:
        middle = len(batch) // 2
        first = _solve(model, batch[:middle], inference, seed, progress)
        second = _solve(model, batch[middle:], inference, seed, progress)
        return first + second

    if _is_out_of_memory(failure):
        subject = batch[0].take.origin.path or f"source {batch[0].place}"
        failure = InputError(f"{subject}: needs more memory than {model.device} has free; cut it into parts")
    return [(batch[0].place, failure)]


def _without_locals(error: Exception) -> Exception:
    """`error` without its frames' variables, which would keep the failed batch's tensors alive."""
    link: BaseException | None = error
    while link is not None:
        traceback.clear_frames(link.__traceback__)
        link = link.__cause__ or link.__context__
    return error


def _is_out_of_memory(error: Exception) -> bool:
    # The CPU's allocator raises a plain RuntimeError.
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error)
