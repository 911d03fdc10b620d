"""From samples to the most probable readings.

On a long clip every sample is a little wrong somewhere, so no whole sample is the best reading or even a close
second. The samples serve as a stock of local edits instead: those that raise the exact posterior are applied, and the
cheapest of the rest give the alternatives. Here a reading is one integer for each event, 0 where no note starts, and an
edit is what it adds to them.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside, to_front
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.reading import VoiceReading, next_starts
from mtlm.systems.voice.sampler import Chains

_MOST_SAMPLES = 500
_MOST_EDITS = 256
_MOST_PAIRED, _PAIRED_IN_SEARCH = 24, 6
_ROUNDS = 4
_LEAST_GAIN = 1e-3  # nats; less is rounding
_BLOCK = {"cpu": 30_000}  # events scored at once, which bounds the memory
_PITCH = 32  # a code is 1 + value + _PITCH * pitch


class _Edits(NamedTuple):
    """Edits of one reading of each piece, the best first."""

    changes: Tensor
    """[M, B, E]"""
    spans: Tensor
    """[M, B, E]: the events that an edit replaces."""
    scores: Tensor
    """[M, B]: the `log_prob` after it, or -inf where a piece has no more edits."""


@torch.no_grad()
def most_probable(density: JointDensity, start: VoiceReading, chains: Chains) -> VoiceReading:
    """The best reading [B, E] that local edits reach from `start` [B, E] or from the best sample."""
    seeds = torch.cat([_encode(start)[None], _leaders(chains, 1)])
    best, score = _best(seeds, density.log_prob(_decode(seeds)))
    searching = torch.ones_like(score, dtype=torch.bool)
    for _ in range(_ROUNDS):
        edits = _edits(density, best, chains, searching)
        # Edits that each help may clash, so try the best one, the best two, and so on.
        helps = (edits.scores > score + _LEAST_GAIN) & _free(edits.spans)
        pairs, paired = _pairs(edits, _PAIRED_IN_SEARCH)
        trials = best + torch.cat([(edits.changes * helps[..., None]).cumsum(0), pairs])
        found, found_score = _best(trials, _scores(density, trials, torch.cat([helps, paired])))
        searching = found_score > score + _LEAST_GAIN
        best, score = found.where(searching[:, None], best), found_score.where(searching, score)
        if not searching.any():
            break
    return _decode(best)


@torch.no_grad()
def runners_up(density: JointDensity, reading: VoiceReading, chains: Chains, count: int) -> VoiceReading:
    """The `count` most probable scores [count, B, E] besides that of `reading` [B, E], which fills in for any lacking.

    Scores that differ only in their key, their unit of time or their onsets' timing count as one.
    """
    best = _encode(reading)
    edits = _edits(density, best, chains, torch.ones_like(reading.starts[:, 0]))
    pairs, paired = _pairs(edits, min(count + 3, _MOST_PAIRED))
    leaders = _leaders(chains, min(8 * count + 8, _MOST_SAMPLES))
    others, tried = torch.cat([best + pairs, leaders]), pad(paired, (0, 0, 0, len(leaders)), value=True)
    scores, order = torch.cat([edits.scores, _scores(density, others, tried)]).sort(dim=0, descending=True, stable=True)
    rivals = torch.cat([best + edits.changes, others]).take_along_dim(order[..., None], 0)
    new = _is_first(_signature(density, torch.cat([best[None], rivals])))[1:] & scores.isfinite()
    order = new.logical_not().byte().argsort(dim=0, stable=True)[:count]
    return _decode(rivals.take_along_dim(order[..., None], 0).where(new.gather(0, order)[..., None], best))


def _encode(reading: VoiceReading) -> Tensor:
    return (1 + reading.values.long() + _PITCH * reading.pitches.long()) * reading.starts


def _decode(codes: Tensor) -> VoiceReading:
    return VoiceReading(codes != 0, (codes % _PITCH - 1).clamp_min(0), codes // _PITCH)


def _mixed(numbers: Tensor) -> Tensor:
    """`numbers` [..., E], each times a power of a large odd number, so that sums of them serve as hashes."""
    return numbers * torch.full(numbers.shape[-1:], 0x5851F42D4C957F2D, device=numbers.device).cumprod(0)


def _is_first(keys: Tensor) -> Tensor:
    """Whether each of `keys` [M, B] differs from all before it."""
    ordered, order = keys.sort(dim=0, stable=True)
    first = pad(ordered[1:] != ordered[:-1], (0, 0, 1, 0), value=True)
    return torch.empty_like(first).scatter_(0, order, first)


def _signature(density: JointDensity, codes: Tensor) -> Tensor:
    """A hash [M, B] of the pitches and values of `codes` [M, B, E], relative to those of the first note."""
    notes = _decode(to_front(codes != 0, codes))
    twelfths = (12 * density.values).round().long()[notes.values]
    relative = 10_000 * twelfths // twelfths[..., :1] * 1000 + notes.pitches - notes.pitches[..., :1]
    return _mixed(relative * notes.starts).sum(-1)


def _leaders(chains: Chains, count: int) -> Tensor:
    """[count, B, E]: the most probable distinct samples."""
    codes = _encode(chains.samples).flatten(0, 1)
    scores = chains.trace.flatten(0, 1).where(_is_first(_mixed(codes).sum(-1)), -torch.inf)
    return codes.take_along_dim(scores.topk(min(count, len(scores)), 0).indices[..., None], 0)


def _best(codes: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    score, index = scores.max(0)
    return codes.take_along_dim(index[None, :, None], 0)[0], score


def _scores(density: JointDensity, codes: Tensor, wanted: Tensor) -> Tensor:
    """The `log_prob` [M, B] of `codes` [M, B, E] where `wanted` [M, B], and -inf elsewhere."""
    # Blocks of like length, the longest first, spend little on padding.
    lengths, order = density.host_lengths.sort(descending=True)
    rank, row = wanted.cpu()[:, order].T.nonzero().unbind(1)
    scores, done = torch.full(wanted.shape, -torch.inf, dtype=torch.float64, device=codes.device), 0
    while done < len(row):
        events = int(lengths[rank[done]])
        block = slice(done, done := done + max(1, _BLOCK.get(codes.device.type, 300_000) // events))
        place = row[block].to(codes.device), order[rank[block]].to(codes.device)
        scores[place] = density.of(order[rank[block]]).log_prob(_decode(codes[..., :events][place]))
    return scores


def _edits(density: JointDensity, best: Tensor, chains: Chains, wanted: Tensor) -> _Edits:
    """The commonest ways in which samples differ from `best` [B, E], for the pieces that are `wanted` [B].

    An edit runs from one onset that both share to another: over one stretch, or over a run of stretches that differ.
    """
    step = -(-chains.trace.shape[:2].numel() // _MOST_SAMPLES)
    stock = _encode(VoiceReading(*(field.flatten(0, 1)[::step].transpose(0, 1) for field in chains.samples)))
    changes, shared = stock - best[:, None], (stock != 0) & (best[:, None] != 0)  # [B, S, E]
    events = changes.shape[-1]
    event, hashes = torch.arange(events, device=best.device), pad(_mixed(changes).cumsum(-1), (1, 0))
    stops = next_starts(shared)
    differs = shared & (hashes.gather(-1, stops) != hashes[..., :-1]) & wanted[:, None, None]
    run_stops = next_starts(shared & ~differs)
    follows = differs.gather(-1, pad((event * shared).cummax(-1).values[..., :-1], (1, 0))) & (event > 0)
    stops, valid = torch.stack([stops, run_stops]), torch.stack([differs, differs & ~follows & (run_stops > stops)])

    keys = (hashes.expand(2, -1, -1, -1).gather(-1, stops) - hashes[..., :-1]) * valid
    keys, order = keys.movedim(0, 1).flatten(1).sort()
    counts = torch.searchsorted(keys, keys, right=True) - torch.arange(keys.shape[1], device=best.device)
    counts *= (keys != 0) & pad(keys[:, 1:] != keys[:, :-1], (1, 0), value=True)
    counts, place = counts.topk(int((counts > 0).sum(1).max().clamp(1, _MOST_EDITS)))
    place = order.gather(1, place)
    stop = stops.movedim(0, 1).flatten(1).gather(1, place)
    spans = (inside(stop * (counts > 0), events) & ~inside(place % events, events)).transpose(0, 1)
    changes = changes.take_along_dim((place // events % stock.shape[1])[..., None], 1).transpose(0, 1) * spans

    scores, order = _scores(density, best + changes, counts.T > 0).sort(dim=0, descending=True, stable=True)
    return _Edits(changes.take_along_dim(order[..., None], 0), spans.take_along_dim(order[..., None], 0), scores)


def _free(spans: Tensor) -> Tensor:
    """[M, B]: whether each of `spans` [M, B, E] overlaps no earlier one, but for those that a sure one displaces."""

    def clear_of(kept: Tensor) -> Tensor:
        return ~(spans & (kept.cumsum(0) > kept)).any(-1, keepdim=True)

    sure = spans & clear_of(spans)
    return clear_of(spans & clear_of(sure))[..., 0]


def _pairs(edits: _Edits, most: int) -> tuple[Tensor, Tensor]:
    """The changes [P, B, E] of any two of the `most` best edits, and whether [P, B] they can both be made."""
    count = min(most, len(edits.scores))
    first, second = torch.triu_indices(count, count, 1, device=edits.scores.device)
    possible = edits.scores[second].isfinite() & ~(edits.spans[first] & edits.spans[second]).any(-1)
    return (edits.changes[first] + edits.changes[second]) * possible[..., None], possible
