"""Any number of pieces through a transcriber: grouped by length under a memory budget, each failing alone."""

import traceback
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from mtlm.errors import InputError
from mtlm.systems.base import Take, Transcriber
from mtlm.systems.methods import Method
from mtlm.systems.result import Result

_BATCH_SIZE = 16
_MEMORY_GB = 3.0
_BATCHES_AHEAD = 4
"""Pieces are sorted by length within so many batches, so that a corpus is never in memory whole."""
_MOST_PADDING = 3.0
"""A padded batch is at most so many times the size of its pieces."""

Outcome = tuple[int, Result | Exception]


class _Waiting(NamedTuple):
    place: int
    take: Take
    footprint: float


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
    """Yield each batch as it finishes: the places of its (source, options) in `pieces`, with their results or errors.

    The batches follow from the pieces and the arguments alone, and each starts from `seed`.
    """
    check_batching(batch_size, memory_gb)
    inference, size, budget = model.check_method(inference), batch_size or _BATCH_SIZE, (memory_gb or _MEMORY_GB) * 1e9
    waiting: list[_Waiting] = []

    def flush() -> Iterator[list[Outcome]]:
        batches = _group(model, waiting, size, budget)
        waiting.clear()
        while batches:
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
            outcome = _released(error)
        if outcome is not None:
            yield [(place, outcome)]
        full = len(waiting) >= (_BATCHES_AHEAD * size if size > 1 else 1)
        if full or sum(piece.footprint for piece in waiting) >= _BATCHES_AHEAD * budget:
            yield from flush()
    yield from flush()


def check_batching(batch_size: Any, memory_gb: Any) -> None:
    """Refuse settings with which no batch can be made. None stands for the default."""
    if batch_size is not None and (type(batch_size) is not int or batch_size < 1):
        raise InputError(f"batch_size must be a whole number of at least 1, not {batch_size!r}")
    if memory_gb is not None and (type(memory_gb) not in (int, float) or not memory_gb > 0):
        raise InputError(f"memory_gb must be a number above 0, not {memory_gb!r}")


def _group(model: Transcriber, pieces: Sequence[_Waiting], batch_size: int, budget: float) -> list[list[_Waiting]]:
    """Batches of kindred pieces of like size. A piece that is over the budget by itself goes alone."""
    families: dict[Hashable, list[list[_Waiting]]] = defaultdict(lambda: [[]])
    for piece in sorted(pieces, key=lambda piece: piece.footprint):
        batches = families[model._batch_key(piece.take.signal)]
        padded = (len(batches[-1]) + 1) * piece.footprint
        filled = sum(other.footprint for other in batches[-1]) + piece.footprint
        if batches[-1] and (len(batches[-1]) == batch_size or padded > min(budget, _MOST_PADDING * filled)):
            batches.append([])
        batches[-1].append(piece)
    return [batch for batches in families.values() for batch in batches]


def _solve(model: Transcriber, batch: list[_Waiting], inference: Method, seed: int, progress: bool) -> list[Outcome]:
    """A batch that fails, for want of memory or through one bad piece, is halved until the cause stands alone."""
    try:
        results = model._solve([piece.take for piece in batch], inference, seed, progress)
        return [(piece.place, result) for piece, result in zip(batch, results, strict=True)]
    except Exception as error:
        failure = _released(error)
    if len(batch) > 1:
        halves = batch[: len(batch) // 2], batch[len(batch) // 2 :]
        return [outcome for half in halves for outcome in _solve(model, half, inference, seed, progress)]
    if _is_out_of_memory(failure):
        subject = batch[0].take.origin.path or f"source {batch[0].place}"
        failure = InputError(f"{subject}: needs more memory than {model.device} has free; cut it into parts")
    return [(batch[0].place, failure)]


def _released(error: Exception) -> Exception:
    """`error` without its frames' variables, which would keep the failed batch's tensors alive."""
    link: BaseException | None = error
    while link is not None:
        traceback.clear_frames(link.__traceback__)
        link = link.__cause__ or link.__context__
    return error


def _is_out_of_memory(error: Exception) -> bool:
    # The CPU's allocator raises a plain RuntimeError.
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in str(error)
