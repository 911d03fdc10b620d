"""From samples to the most probable readings, and to each note's confidence.

On a long clip every sample is a little wrong somewhere, so no whole sample is the best reading or even a close
second. The samples serve as a stock of local edits instead: those that raise the exact posterior are applied, and the
cheapest of the rest give the alternatives. This runs on the host; only the scoring runs on the device.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from mtlm.language.voice import NOTE_VALUES
from mtlm.systems.voice.posterior import Posterior, Reading

_MOST_SAMPLES = 500
_MOST_EDITS = 256
_ROUNDS = 4

Edit = tuple[int, tuple[tuple[int, ...], ...]]
"""An event, and the (starts, value, pitch) rows that replace a reading's from there on."""


def rank(posterior: Posterior, start: Reading, samples: Reading, trace: Tensor, count: int) -> list[Reading]:
    """Up to `count` readings [E] with distinct scores, the most probable first.

    Args:
        samples, trace: [sweeps, chains, E] and [sweeps, chains].
    """
    stock = _rows(samples).reshape(-1, posterior.events, 3)
    _, distinct_first = np.unique(-trace.flatten().cpu().numpy().round(6), return_index=True)
    leaders, stock = stock[distinct_first[: 8 * count]], stock[:: -(-len(stock) // _MOST_SAMPLES)]
    seeds = np.stack([_rows(start), leaders[0]])
    best = seeds[_score(posterior, seeds).argmax()]
    for round_number in range(_ROUNDS):
        edits = _edits(best, stock)
        scores = _score(posterior, np.stack([best, *(_applied(best, [edit]) for edit in edits)]))
        order = np.argsort(-scores[1:], kind="stable")
        ranked = [edits[index] for index in order]
        gains = ranked[: int((scores[1:] > scores[0] + 1e-6).sum())]
        if not gains or round_number == _ROUNDS - 1:
            break
        # Edits that each help may clash, so try the best one, the best two, and so on.
        trials = np.stack([_applied(best, gains[:size]) for size in range(1, len(gains) + 1)])
        best = trials[_score(posterior, trials).argmax()]
    if count == 1:
        return [_reading(_applied(best, gains[:1]), posterior)]

    pairs = itertools.combinations(ranked[: min(count + 2, 24)], 2)
    rivals = np.stack([best, *(_applied(best, chosen) for chosen in [*([edit] for edit in ranked), *pairs])])
    rivals = np.concatenate([rivals, leaders])
    scores = _score(posterior, rivals)
    distinct: dict[bytes, np.ndarray] = {}
    for index in np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()]:
        distinct.setdefault(_signature(rivals[index]), rivals[index])
    return [_reading(rows, posterior) for rows in list(distinct.values())[:count]]


def confidence(reading: Reading, samples: Reading) -> Tensor:
    """For each note [N] of `reading`, the share of `samples` [sweeps, chains, E] with its onset, value and pitch.

    The first quarter of the sweeps is left out. A sample counts as transposed or rescaled to agree with the reading.
    """
    starts, values, pitches = (field[len(field) // 4 :].flatten(0, 1)[:, reading.starts] for field in samples)
    known = torch.tensor(NOTE_VALUES, device=starts.device).log()
    agree = starts
    for difference in (
        known[values.long()] - known[reading.values[reading.starts]],
        (pitches - reading.pitches[reading.starts]).float(),
    ):
        usual = difference.where(starts, torch.nan).nanmedian(-1, keepdim=True).values
        agree = agree & ((difference - usual).abs() < 1e-3)
    return agree.double().mean(0)


def _rows(reading: Reading) -> np.ndarray:
    return torch.stack([field.short() for field in reading], -1).cpu().numpy()


def _reading(rows: np.ndarray, posterior: Posterior) -> Reading:
    starts, values, pitches = torch.from_numpy(rows).to(posterior.values.device).long().unbind(-1)
    return Reading(starts.bool(), values, pitches)


def _score(posterior: Posterior, rows: np.ndarray) -> np.ndarray:
    return posterior.log_prob(_reading(rows, posterior)).cpu().numpy()


def _edits(best: np.ndarray, stock: np.ndarray) -> list[Edit]:
    """The commonest ways in which samples differ from `best`, each from one onset that both share to another."""
    counts: Counter[Edit] = Counter()
    for sample in stock:
        shared = np.flatnonzero(sample[:, 0] & best[:, 0])
        differs = np.logical_or.reduceat((sample != best).any(-1), shared)
        edges = np.append(shared, len(best))
        runs = np.flatnonzero(np.diff(differs, prepend=False, append=False)).reshape(-1, 2)
        # Each stretch by itself, and each run of neighbouring stretches as a whole.
        spans = {(index, index + 1) for index in np.flatnonzero(differs).tolist()} | set(map(tuple, runs.tolist()))
        for first, stop in sorted(spans):
            counts[int(edges[first]), tuple(map(tuple, sample[edges[first] : edges[stop]].tolist()))] += 1
    return [edit for edit, _ in counts.most_common(_MOST_EDITS)]


def _applied(rows: np.ndarray, edits: Iterable[Edit]) -> np.ndarray:
    """`rows` with each edit that does not overlap an earlier one."""
    rows, touched = rows.copy(), np.zeros(len(rows), bool)
    for first, replacement in edits:
        span = slice(first, first + len(replacement))
        if not touched[span].any():
            rows[span], touched[span] = replacement, True
    return rows


def _signature(rows: np.ndarray) -> bytes:
    """The same for two readings if they are one score, but for its key, its unit of time and the onsets' timing."""
    _, values, pitches = rows[rows[:, 0] > 0].T
    lengths: Sequence[float] = np.take(NOTE_VALUES, values).tolist()
    return np.diff(pitches).tobytes() + np.round(np.divide(lengths, lengths[0]), 4).tobytes()
