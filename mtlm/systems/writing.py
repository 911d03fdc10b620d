"""Turn a posterior over B pieces into their results: the best score of each, and its alternatives.

A *reading* is one value of the latent variables for each piece: a tensor [B, ...], or a named tuple of such tensors.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.ragged import map_tensors
from mtlm.music import Transcription
from mtlm.systems.result import Result
from mtlm.systems.stages import Origin, Posterior

Writer = Callable[[Any, Any], list[Transcription]]
"""A system's function from a posterior and one reading to the score of each piece."""

_CANDIDATES = 8
"""Readings tried for each alternative that is asked for, because many give the same score. Set by hand."""
_MIXED_R_HAT = 1.1
"""The usual bound, from Gelman et al., Bayesian Data Analysis."""
_LONG_RUN = 25
"""The sweeps after the warm-up from which R-hat is worth a remark. A shorter run only searches. Set by hand."""


def write_results(posterior: Posterior[Any, Any], write: Writer, samples: int, chosen: Any = None) -> list[Result]:
    """[B]: each piece's score under the reading `chosen`, by default the posterior's mode.

    Its alternatives are `samples` draws or, if that is 0, as many distinct scores as the piece's `Origin` asks for.
    """
    best = with_mixing(posterior, write(posterior, posterior.mode if chosen is None else chosen))
    origins = posterior.evidence.origins or (Origin(),) * len(best)
    if samples:
        draws = posterior.sample((samples,))
        drawn = [write(posterior, reading) for reading in _unbind(draws)]  # [samples][B]
        others = list(zip(*drawn, strict=True))  # [B][samples]
    else:
        counts = [origin.alternatives for origin in origins]
        others = _distinct_alternatives(posterior, write, best, counts)

    return [
        Result.titled(replace(score, alternatives=alternatives), origin)
        for score, alternatives, origin in zip(best, others, origins, strict=True)
    ]


def with_mixing(posterior: Posterior[Any, Any], scores: list[Transcription]) -> list[Transcription]:
    """The B `scores`, with a sampler's R-hat and effective sample size, and a remark where a long run has not mixed."""
    try:
        trace = posterior.trace
    except NotImplementedError:
        return scores
    if not trace.warm_up and trace.scores.shape[1] == 1:
        return scores  # The paths of a single particle filter agree however wrong they are.

    reported = []
    r_hats, sizes = torch.stack([trace.r_hat, trace.effective_sample_size]).tolist()
    for piece, (score, r_hat, size) in enumerate(zip(scores, r_hats, sizes, strict=True)):
        figures = {"r_hat": r_hat, "effective_sample_size": size}
        diagnostics = score.diagnostics | {name: value for name, value in figures.items() if math.isfinite(value)}
        remarks = score.remarks
        if r_hat > _MIXED_R_HAT and len(trace.split(piece)[1]) >= _LONG_RUN:
            remarks += (
                f"The sampler has not mixed (R-hat {r_hat:.2f}, effective sample size {size:.0f}), "
                "so another seed may give another score; run it longer or with more chains.",
            )
        reported.append(replace(score, diagnostics=diagnostics, remarks=remarks))
    return reported


def _distinct_alternatives(
    posterior: Posterior[Any, Any], write: Writer, best: list[Transcription], counts: list[int]
) -> list[tuple[Transcription, ...]]:
    """Up to `counts[b] - 1` scores of piece b that differ from `best[b]` and from each other, the likeliest first."""
    if max(counts) == 1:
        return [()] * len(best)

    # Each piece's scores by their identity, the best first. A writer may offer other ways to write the best reading.
    found = []
    for score in best:
        found.append({_identity(each): each for each in (score, *score.alternatives)})

    for reading, exist in _candidates(posterior, max(counts) - 1):
        for scores, score, count, exists in zip(found, write(posterior, reading), counts, exist, strict=True):
            if exists and len(scores) < count:
                scores.setdefault(_identity(score), replace(score, alternatives=()))
        if all(len(scores) >= count for scores, count in zip(found, counts, strict=True)):
            break

    alternatives = []
    for scores in found:
        _, *others = scores.values()
        others.sort(key=lambda score: -(score.log_prob or 0))
        alternatives.append(tuple(others))
    return alternatives


def _candidates(posterior: Posterior[Any, Any], wanted: int) -> Iterator[tuple[Any, list[bool]]]:
    """Readings [B, ...] among which to look for `wanted` other scores, and whether each piece has its own.

    The posterior's `candidates` come first. They are mostly draws, and those of a clear piece are all the same. So an
    exact posterior then gives its likeliest readings in order, which are computed only if the caller goes on to them.
    """
    try:
        candidates = posterior.candidates(_CANDIDATES * wanted)
    except NotImplementedError as error:
        raise InputError(f"this inference gives no alternatives; {error}") from error
    for reading in _unbind(candidates):
        yield reading, [True] * len(posterior.evidence)

    try:
        ranked, existing = posterior.likeliest_candidates(_CANDIDATES * wanted)
    except NotImplementedError:
        return
    for reading, exist in zip(_unbind(ranked), existing.tolist(), strict=True):
        if any(exist):
            yield reading, exist


def _unbind(readings: Any) -> Iterator[Any]:
    """Each of the N readings [B, ...] in `readings` [N, B, ...]."""
    lengths = []

    def record_length(part: Tensor) -> Tensor:
        lengths.append(len(part))
        return part

    map_tensors(record_length, readings)
    for index in range(min(lengths)):
        yield map_tensors(itemgetter(index), readings)


def _identity(score: Transcription) -> Hashable:
    """A key that is equal for equal scores: the metre and the written notes, or else the played notes."""
    notes = score.notes
    if notes.score_onset_q is None or notes.score_duration_q is None:
        columns = (notes.pitch, notes.onset_s, notes.offset_s)
    else:
        columns = (notes.pitch, notes.score_onset_q, notes.score_duration_q)
    return score.meter, *(tuple(column.tolist()) for column in columns)
