# mypy: disable-error-code="no-untyped-def"
"""`numba_dense` for many chains of a few states, such as a piano's keys: each lane of a vector is one sequence.

A dense chain is an HMM with a full matrix A [S, S] of log transition weights. The message alpha_t(j) is the log weight
of the paths that end in state j at frame t: of all, or with `best` of the best. Shapes: B sequences of up to T frames,
S states.

The sums are in log space, as with so few states a product of probabilities would save little. A sequence has one matrix
for all its steps. A loop takes the groups of V = `lanes` sequences from `start` to `stop`, and gets each [B, T, S] of
`dense` as [B, T * S]. Its last arguments are scratch:

    weights, tallies        [S, S, V]
    alpha, other, terms     [S, V]
    numbers                 [V]

A trace-back gives N paths for each sequence.
"""

import numpy as np

from mtlm.inference.kernels.compiled import helper, loop
from mtlm.inference.kernels.simd import (
    exp,
    full,
    lanes,
    lanes_below,
    load,
    load_column,
    log,
    lowest,
    maximum,
    store,
    store_column,
    tiny,
    where_below,
)

_STEPS_PER_TALLY = 256
"""Counts add up in two stages, so that a long sequence's small terms are not rounded away."""


@helper
def _load_group(first, matrices, which, lengths, weights, numbers):
    """Fill `weights` for the sequences from `first` on. Returns their count, their lengths [V], and the longest."""
    count = min(lanes(weights), len(lengths) - first)
    longest = 0
    store(numbers, (0,), full(numbers, 0))
    for lane in range(count):
        numbers[lane] = lengths[first + lane]
        longest = max(longest, lengths[first + lane])
        for i in range(len(weights)):
            for j in range(len(weights)):
                weights[i, j, lane] = matrices[which[first + lane, 0], i, j]
    return count, load(numbers, (0,)), longest


@helper
def _peak(terms):
    peak = full(terms, -np.inf)
    for i in range(len(terms)):
        peak = maximum(peak, load(terms, (i, 0)))
    return peak


@helper
def _to_odds(terms, peak):
    """Replace `terms` with `exp(terms - peak)`. Returns their sum, which is at least 1, or 1 if all are impossible."""
    sums = full(terms, 0)
    for i in range(len(terms)):
        odds = exp(load(terms, (i, 0)) - peak)
        store(terms, (i, 0), odds)
        sums += odds
    return maximum(sums, 1)


@loop
def forward(
    start, stop, log_init, log_emit, matrices, which, lengths, best, totals, messages,
    weights, tallies, alpha, other, terms, numbers,
):  # fmt: skip
    """Fill `totals` [B], which are float64, and `messages`, unless that is [B, 0]."""
    states = len(weights)
    for group in range(start, stop):
        first = group * lanes(weights)
        count, length, longest = _load_group(first, matrices, which, lengths, weights, numbers)
        peaks = np.zeros(lanes(weights))
        invalid = 0  # a bit for each lane
        for t in range(longest):
            frame = full(alpha, t)
            valid = -1
            for j in range(states):
                if t == 0:
                    merged = load_column(log_init, (first, j), 0)
                else:
                    merged = full(terms, -np.inf)
                    for i in range(states):
                        term = load(alpha, (i, 0)) + load(weights, (i, j, 0))
                        valid &= lanes_below(term, np.inf)
                        merged = maximum(merged, term)
                        store(terms, (i, 0), term)
                    if not best:
                        merged += log(_to_odds(terms, merged))
                merged += load_column(log_emit, (first, t * states + j), 0)
                valid &= lanes_below(merged, np.inf)
                store(other, (j, 0), merged)

            # The peak moves from the message to the total. Past its end, a sequence keeps both as they are.
            peak = _peak(other)
            for j in range(states):
                message = load(other, (j, 0)) - maximum(peak, lowest(alpha))
                store(alpha, (j, 0), where_below(frame, length, message, load(alpha, (j, 0))))
                if messages.shape[1]:
                    store_column(messages, (first, t * states + j), message)
            store(numbers, (0,), where_below(frame, length, peak, 0))
            for lane in range(lanes(weights)):
                peaks[lane] += numbers[lane]
            invalid |= ~valid & lanes_below(frame, length)

        store(numbers, (0,), full(alpha, 0) if best else log(_to_odds(alpha, full(alpha, 0))))
        for lane in range(count):
            totals[first + lane] = np.nan if invalid >> lane & 1 else peaks[lane] + numbers[lane]


@loop
def backward(
    start, stop, messages, matrices, which, lengths, posteriors, counts,
    weights, tallies, alpha, other, terms, numbers,
):  # fmt: skip
    """Fill `posteriors` and, unless it is [B, 0, S, S], add the expected transitions to `counts` [B, 1, S, S].

    xi_t(i, j) = gamma_t+1(j) * softmax over i of (alpha_t(i) + A[i, j]), and gamma_t(i) is its sum over j.
    """
    states = len(weights)
    zero = full(alpha, 0)
    for group in range(start, stop):
        first = group * lanes(weights)
        count, length, longest = _load_group(first, matrices, which, lengths, weights, numbers)
        for t in range(longest - 1, -1, -1):
            # A sequence that ends here has gamma_t = exp(alpha_t) up to a factor, and one that has ended has 0.
            frame = full(alpha, t)
            for i in range(states):
                message = where_below(frame, length, load_column(messages, (first, t * states + i), 0), -np.inf)
                store(alpha, (i, 0), message)
                store(other, (i, 0), where_below(frame + 1, length, 0, exp(message)))

            for j in range(states if t + 1 < longest else 0):
                for i in range(states):
                    store(terms, (i, 0), load(alpha, (i, 0)) + load(weights, (i, j, 0)))
                later = load_column(posteriors, (first, (t + 1) * states + j), 0) / _to_odds(terms, _peak(terms))
                for i in range(states):
                    xi = load(terms, (i, 0)) * later
                    store(other, (i, 0), load(other, (i, 0)) + xi)
                    store(tallies, (i, j, 0), load(tallies, (i, j, 0)) + xi)

            # Dividing by the frame's mass keeps rounding errors from adding up. An impossible sequence has none.
            mass = zero
            for i in range(states):
                mass += load(other, (i, 0))
            scale = full(alpha, 1) / maximum(mass, tiny(alpha))
            for i in range(states):
                store_column(posteriors, (first, t * states + i), load(other, (i, 0)) * scale)

            if counts.shape[1] and t % _STEPS_PER_TALLY == 0:
                for i in range(states):
                    for j in range(states):
                        for lane in range(count):
                            counts[first + lane, 0, i, j] += tallies[i, j, lane]
                        store(tallies, (i, j, 0), zero)


@loop
def trace_back(
    start, stop, messages, matrices, which, lengths, uniforms, paths,
    weights, tallies, alpha, other, terms, numbers,
):  # fmt: skip
    """Fill `paths` [N, B, T], with draws by `uniforms` [N, B, T], or the best if that is empty."""
    states = len(weights)
    zero = full(terms, 0)
    for group in range(start, stop):
        first = group * lanes(weights)
        count, length, longest = _load_group(first, matrices, which, lengths, weights, numbers)
        for draw in range(len(paths)):
            state = zero  # as a float
            for t in range(longest - 1, -1, -1):
                # Given state j at frame t + 1, state i at frame t has the score alpha_t(i) + A[i, j].
                frame = full(terms, t)
                for i in range(states):
                    move = zero
                    for j in range(states):
                        move = where_below(state, j, move, load(weights, (i, j, 0)))
                    message = load_column(messages, (first, t * states + i), 0)
                    store(terms, (i, 0), message + where_below(frame + 1, length, move, 0))

                peak = _peak(terms)
                state = zero
                if len(uniforms) == 0:
                    for i in range(states - 1, -1, -1):
                        state = where_below(load(terms, (i, 0)), peak, state, i)
                else:
                    # The draw is the last possible state whose predecessors' odds add up to no more than the target.
                    left = load_column(uniforms, (draw, first, t), 0) * _to_odds(terms, peak)
                    for i in range(states):
                        odds = load(terms, (i, 0))
                        state = where_below(left, 0, state, where_below(zero, odds, i, state))
                        left -= odds

                store(numbers, (0,), where_below(frame, length, state, 0))
                for lane in range(count):
                    paths[draw, first + lane, t] = numbers[lane]
