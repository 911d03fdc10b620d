"""From MCMC samples to the most probable readings (scores aligned with a recording's events), by local search.

On a long clip every sample is a little wrong somewhere, so no whole sample is the best reading or even a close
second. The samples serve as a stock of local edits instead: those that raise the exact posterior are applied, and the
cheapest of the rest give the alternatives.

Here a reading is one integer *code* for each event, 0 where no note starts, and an edit is what it adds to the codes.

Shapes: B recordings of up to E events, S samples, M edits or trial readings, P pairs of edits.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside, to_front
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.reading import VoiceReading, next_starts
from mtlm.systems.voice.sampler import Chains

# Limits on the search, set by hand.
_MOST_SAMPLES = 500  # from which edits are taken
_MOST_EDITS = 256  # that are scored in a round
_PAIRED_IN_SEARCH = 6  # the best edits that are also tried in pairs, for the mode
_MOST_PAIRED = 24  # the same for the alternatives
_ROUNDS = 4
_LEAST_GAIN = 1e-3  # nats; less is rounding error
_CPU_BLOCK = 30_000  # events scored at once, which bounds the memory
_DEVICE_BLOCK = 300_000

_PITCH = 32  # a code is 1 + value + _PITCH * pitch
_HASH_BASE = 0x5851F42D4C957F2D  # large and odd; its powers wrap around in int64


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
    seeds = torch.cat([_encode(start)[None], _best_samples(chains, 1)])
    best, score = _best(seeds, density.log_prob(_decode(seeds)))
    searching = torch.ones_like(score, dtype=torch.bool)  # [B]

    for _ in range(_ROUNDS):
        edits = _edits(density, best, chains, searching)

        # Edits that each help may clash, so try the best one, the best two, and so on.
        helps = (edits.scores > score + _LEAST_GAIN) & _non_overlapping(edits.spans)  # [M, B]
        pairs, is_pair = _pairs(edits, _PAIRED_IN_SEARCH)
        trials = best + torch.cat([(edits.changes * helps[..., None]).cumsum(0), pairs])  # [M + P, B, E]
        found, found_score = _best(trials, _scores(density, trials, torch.cat([helps, is_pair])))

        searching = found_score > score + _LEAST_GAIN
        best = found.where(searching[:, None], best)
        score = found_score.where(searching, score)
        if not searching.any():
            break
    return _decode(best)


@torch.no_grad()
def runners_up(density: JointDensity, reading: VoiceReading, chains: Chains, count: int) -> VoiceReading:
    """The `count` most probable scores [count, B, E] besides that of `reading` [B, E], which fills in for any lacking.

    Scores that differ only in their key, their unit of time or their onsets' timing count as one.
    """
    best = _encode(reading)

    # The candidates are single edits, pairs of edits, and whole samples.
    edits = _edits(density, best, chains, torch.ones_like(reading.starts[:, 0]))
    pairs, is_pair = _pairs(edits, min(count + 3, _MOST_PAIRED))
    samples = _best_samples(chains, min(8 * count + 8, _MOST_SAMPLES))
    others = torch.cat([best + pairs, samples])
    is_valid = pad(is_pair, (0, 0, 0, len(samples)), value=True)

    scores = torch.cat([edits.scores, _scores(density, others, is_valid)])  # [M, B]
    scores, order = scores.sort(dim=0, descending=True, stable=True)
    candidates = torch.cat([best + edits.changes, others]).take_along_dim(order[..., None], 0)  # [M, B, E]

    # Keep the first candidate of each distinct score.
    signatures = _signature(density, torch.cat([best[None], candidates]))
    is_new = _is_first(signatures)[1:] & scores.isfinite()  # [M, B]
    order = is_new.logical_not().byte().argsort(dim=0, stable=True)[:count]
    chosen = candidates.take_along_dim(order[..., None], 0)
    return _decode(chosen.where(is_new.gather(0, order)[..., None], best))


def _encode(reading: VoiceReading) -> Tensor:
    return (1 + reading.values.long() + _PITCH * reading.pitches.long()) * reading.starts


def _decode(codes: Tensor) -> VoiceReading:
    return VoiceReading(codes != 0, (codes % _PITCH - 1).clamp_min(0), codes // _PITCH)


def _hash_terms(numbers: Tensor) -> Tensor:
    """`numbers[..., e] * base^(e + 1)`, so that the sum over a range of events is a polynomial hash of it."""
    powers = torch.full(numbers.shape[-1:], _HASH_BASE, device=numbers.device).cumprod(0)
    return numbers * powers


def _is_first(keys: Tensor) -> Tensor:
    """[M, B]: whether each of `keys` [M, B] differs from all before it."""
    ordered, order = keys.sort(dim=0, stable=True)
    first = pad(ordered[1:] != ordered[:-1], (0, 0, 1, 0), value=True)
    return torch.empty_like(first).scatter_(0, order, first)


def _signature(density: JointDensity, codes: Tensor) -> Tensor:
    """A hash [M, B] of the pitches and values of `codes` [M, B, E], relative to those of the first note."""
    notes = _decode(to_front(codes != 0, codes))
    twelfths = (12 * density.values).round().long()[notes.values]  # every value is whole in twelfths of a quarter
    ratio = 10_000 * twelfths // twelfths[..., :1]  # in fixed point
    relative = ratio * 1000 + notes.pitches - notes.pitches[..., :1]
    return _hash_terms(relative * notes.starts).sum(-1)


def _best_samples(chains: Chains, count: int) -> Tensor:
    """[count, B, E]: the codes of the most probable distinct samples."""
    codes = _encode(chains.samples).flatten(0, 1)  # [S, B, E]
    is_distinct = _is_first(_hash_terms(codes).sum(-1))
    scores = chains.trace.flatten(0, 1).where(is_distinct, -torch.inf)  # [S, B]
    top = scores.topk(min(count, len(scores)), 0).indices
    return codes.take_along_dim(top[..., None], 0)


def _best(codes: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Of `codes` [M, B, E] with `scores` [M, B], the best codes [B, E] and their score [B]."""
    score, index = scores.max(0)
    return codes.take_along_dim(index[None, :, None], 0)[0], score


def _scores(density: JointDensity, codes: Tensor, wanted: Tensor) -> Tensor:
    """The `log_prob` [M, B] of `codes` [M, B, E] where `wanted` [M, B], and -inf elsewhere."""
    # Blocks of similar length, the longest first, spend little on padding.
    lengths, order = density.host_lengths.sort(descending=True)
    rank, row = wanted.cpu()[:, order].T.nonzero().unbind(1)
    block_events = _CPU_BLOCK if codes.device.type == "cpu" else _DEVICE_BLOCK

    scores = torch.full(wanted.shape, -torch.inf, dtype=torch.float64, device=codes.device)
    done = 0
    while done < len(row):
        events = int(lengths[rank[done]])
        block = slice(done, done + max(1, block_events // events))
        pieces = order[rank[block]]
        index = row[block].to(codes.device), pieces.to(codes.device)
        scores[index] = density.of(pieces).log_prob(_decode(codes[..., :events][index]))
        done = block.stop
    return scores


def _edits(density: JointDensity, best: Tensor, chains: Chains, wanted: Tensor) -> _Edits:
    """The commonest ways in which samples differ from `best` [B, E], scored, for the pieces that are `wanted` [B]."""
    step = -(-chains.trace.shape[:2].numel() // _MOST_SAMPLES)  # rounded up
    thinned = (field.flatten(0, 1)[::step].transpose(0, 1) for field in chains.samples)
    samples = _encode(VoiceReading(*thinned))  # [B, S, E]
    changes = samples - best[:, None]
    shared_onsets = (samples != 0) & (best[:, None] != 0)

    keys, stops = _differing_ranges(changes, shared_onsets, wanted)  # each [B, 2 S E]
    counts, index = _commonest(keys)  # each [B, M]

    # An index stands for (kind of range, sample, first event).
    events = changes.shape[-1]
    sample = index // events % samples.shape[1]
    stop = stops.gather(1, index) * (counts > 0)
    spans = (inside(stop, events) & ~inside(index % events, events)).transpose(0, 1)  # [M, B, E]
    changes = changes.take_along_dim(sample[..., None], 1).transpose(0, 1) * spans

    scores = _scores(density, best + changes, counts.T > 0)
    scores, order = scores.sort(dim=0, descending=True, stable=True)
    return _Edits(changes.take_along_dim(order[..., None], 0), spans.take_along_dim(order[..., None], 0), scores)


def _differing_ranges(changes: Tensor, shared_onsets: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The hash and the stop, each [B, 2 S E], of the ranges of events over which `changes` [B, S, E] are not all 0.

    Two kinds of range may begin at each of `shared_onsets` [B, S, E]: the stretch up to the next shared onset, and a
    whole run of several stretches that all differ. The hash is 0 where none begins, or the piece is not `wanted` [B].
    """
    event = torch.arange(changes.shape[-1], device=changes.device)
    prefix_hashes = pad(_hash_terms(changes).cumsum(-1), (1, 0))  # [B, S, E + 1]

    stops = next_starts(shared_onsets)
    differs = shared_onsets & (prefix_hashes.gather(-1, stops) != prefix_hashes[..., :-1]) & wanted[:, None, None]

    run_stops = next_starts(shared_onsets & ~differs)
    previous_onset = pad((event * shared_onsets).cummax(-1).values[..., :-1], (1, 0))
    continues_run = differs.gather(-1, previous_onset) & (event > 0)
    starts_run = differs & ~continues_run & (run_stops > stops)

    stops = torch.stack([stops, run_stops])  # [2, B, S, E]
    keys = prefix_hashes.expand(2, -1, -1, -1).gather(-1, stops) - prefix_hashes[..., :-1]
    keys = keys * torch.stack([differs, starts_run])
    return keys.movedim(0, 1).flatten(1), stops.movedim(0, 1).flatten(1)


def _commonest(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The counts [B, M] of each row's commonest nonzero `keys`, and an index [B, M] of each. Padding counts 0."""
    keys, order = keys.sort()

    # At the first of a run of equal keys, the distance to the run's end is their count.
    counts = torch.searchsorted(keys, keys, right=True) - torch.arange(keys.shape[1], device=keys.device)
    counts *= (keys != 0) & pad(keys[:, 1:] != keys[:, :-1], (1, 0), value=True)

    most_distinct = (counts > 0).sum(1).max()
    counts, position = counts.topk(int(most_distinct.clamp(1, _MOST_EDITS)))
    return counts, order.gather(1, position)


def _non_overlapping(spans: Tensor) -> Tensor:
    """[M, B]: a subset of `spans` [M, B, E] without overlaps, by two rounds of greedy choice in order."""

    def clear_of(kept: Tensor) -> Tensor:
        """[M, B, 1]: whether each span overlaps no earlier row of `kept` [M, B, E]."""
        taken_earlier = kept.cumsum(0) > kept
        return ~(spans & taken_earlier).any(-1, keepdim=True)

    accepted = spans & clear_of(spans)
    not_excluded = spans & clear_of(accepted)
    return clear_of(not_excluded)[..., 0]


def _pairs(edits: _Edits, most: int) -> tuple[Tensor, Tensor]:
    """The changes [P, B, E] of any two of the `most` best edits, and whether [P, B] they can both be made."""
    count = min(most, len(edits.scores))
    first, second = torch.triu_indices(count, count, 1, device=edits.scores.device)
    overlap = (edits.spans[first] & edits.spans[second]).any(-1)
    possible = edits.scores[second].isfinite() & ~overlap
    return (edits.changes[first] + edits.changes[second]) * possible[..., None], possible
