"""A posterior to results: the best score of each piece, and its alternatives."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any

from mtlm.errors import InputError
from mtlm.inference.ragged import map_tensors
from mtlm.music import Transcription
from mtlm.systems.result import Result
from mtlm.systems.stages import Origin, Posterior

Writer = Callable[[Any, Any], list[Transcription]]

_CANDIDATES = 8
"""Readings tried for each alternative that is asked for, because many readings are written as the same score."""


def write_results(posterior: Posterior[Any, Any], write: Writer, samples: int) -> list[Result]:
    """The mode as results, with `samples` draws; or else with as many different scores as each origin asks for."""
    best = write(posterior, posterior.mode)
    origins = posterior.evidence.origins or (Origin(),) * len(best)
    if samples:
        drawn = [write(posterior, reading) for reading in _each(posterior.sample((samples,)))]
        others = list(zip(*drawn, strict=True))
    else:
        others = _different(posterior, write, best, [origin.alternatives for origin in origins])
    return [
        Result.titled(replace(score, alternatives=alternatives), origin)
        for score, alternatives, origin in zip(best, others, origins, strict=True)
    ]


def _different(
    posterior: Posterior[Any, Any], write: Writer, best: list[Transcription], counts: list[int]
) -> list[tuple[Transcription, ...]]:
    """Up to `count - 1` scores for each piece that differ from its best and from each other, the likeliest first."""
    if max(counts) == 1:
        return [()] * len(best)
    try:
        candidates = posterior.candidates(_CANDIDATES * (max(counts) - 1))
    except NotImplementedError as error:
        raise InputError(f"this inference gives no alternatives; {error}") from error
    # A writer may offer other ways to write the best reading.
    found = [{_identity(each): each for each in (score, *score.alternatives)} for score in best]
    for reading in _each(candidates):
        for scores, score, count in zip(found, write(posterior, reading), counts, strict=True):
            if len(scores) < count:
                scores.setdefault(_identity(score), replace(score, alternatives=()))
        if all(len(scores) >= count for scores, count in zip(found, counts, strict=True)):
            break
    return [tuple(sorted(list(scores.values())[1:], key=lambda score: -(score.log_prob or 0))) for scores in found]


def _each(readings: Any) -> Iterator[Any]:
    """The readings [B, ...] in `readings` [N, B, ...]."""
    tensors: list[Any] = []
    map_tensors(lambda part: tensors.append(part) or part, readings)  # type: ignore[func-returns-value]
    for index in range(min(map(len, tensors))):
        yield map_tensors(lambda part, index=index: part[index], readings)


def _identity(score: Transcription) -> Hashable:
    """What a reader would see: the written notes, or the played ones where there are no score times."""
    notes = score.notes
    if notes.score_onset_q is None or notes.score_duration_q is None:
        columns = (notes.pitch, notes.onset_s, notes.offset_s)
    else:
        columns = (notes.pitch, notes.score_onset_q, notes.score_duration_q)
    return score.meter, *(tuple(column.tolist()) for column in columns)
