# mypy: disable-error-code="no-untyped-def"
"""The forward pass, the backward pass and the trace-back of a dense chain, as compiled loops.

A dense chain is an HMM with a full matrix A [S, S] of log transition weights. The message alpha_t(j) is the log weight
of the paths that end in state j at frame t: of all, or with `best` of the best. gamma is the posterior of a state, and
xi that of a move. Shapes: B sequences of up to T frames, S states.

The messages are logarithms, so no state is ever lost to underflow. A step's sum is still a matrix product,

    log sum_i exp(alpha(i) + A[i, j]) = shift(j) + log sum_i exp(alpha(i)) * exp(A[i, j] - shift(j)),

where the largest alpha is 0 and shift(j) is the largest weight into j. Only a sum that is so small that underflow may
have changed it is done again in log space.

Sequences that share their matrix go through time together, R at once, so that a step is a product of two matrices.
A loop takes the sequences from `start` to `stop`, and `dense` describes its arguments.
The rest are scratch, whose last axis P is S padded to whole panels of two vectors:

    panels   [P / W, S + 1, W]  the matrix in panels of W columns, each of which fits the first-level cache
    shifts   [P]
    inputs, outputs, ...  [R, P]  a row for each sequence

A trace-back gives N paths for each sequence.
"""

import numpy as np

from mtlm.inference.kernels.compiled import helper, loop
from mtlm.inference.kernels.numba_choice import choose
from mtlm.inference.kernels.simd import (
    exp,
    full,
    lanes,
    lanes_below,
    largest,
    load,
    load_column,
    load_row,
    log,
    lowest,
    maximum,
    prefetch,
    store,
    store_row,
    tiny,
    total,
    where_below,
)

_MARGIN = 2.0**70
"""In float64 a sum is trusted from this multiple of the smallest normal number; in float32, from 2^-29 times that.

Underflow drops at most 3 such numbers for each state, which is then below the rounding error up to 40,000 states.
"""
_PATHS_AT_ONCE = 8
"""A path's choices wait for one another, so the processor is given several paths to overlap. Set by hand."""


@helper
def _least_trusted(like):
    """The smallest sum of probabilities, in the dtype of `like`, that underflow cannot have changed."""
    return tiny(like) * (_MARGIN if like.itemsize == 8 else _MARGIN / 2.0**29)


@helper
def _pack(matrices, matrix, best, panels, shifts):
    """Fill `panels` with one of the `matrices`: as it is if `best`, else as probabilities. False for a bad weight."""
    states = matrices.shape[1]
    width = lanes(panels)
    valid = -1
    for j in range(0, states, width):
        panel, column = divmod(j, 2 * width)
        shift = full(panels, -np.inf)
        for i in range(states):
            weights = load_row(matrices, (matrix, i, j), -np.inf)
            valid &= lanes_below(weights, np.inf)
            shift = maximum(shift, weights)
            store(panels, (panel, i, column), weights)
        if not best:
            store(shifts, (j,), shift)
            for i in range(states):
                odds = exp(load(panels, (panel, i, column)) - shift)
                # A state that nothing enters is ruled out by its shift. Its sum must not look like an underflow.
                store(panels, (panel, i, column), where_below(shift, lowest(panels), 1, odds))
    return valid == (1 << width) - 1


@helper
def _add_term(merged, weights, value, best):
    return maximum(merged, weights + value) if best else merged + weights * value


@helper
def _multiply(inputs, panels, outputs, rows, best):
    """`outputs = inputs @ matrix` for the first `rows`; if `best`, with max and + in place of + and *."""
    states = panels.shape[1] - 1
    width = lanes(panels)
    # A sum starts from the smallest normal number, so that it is never subnormal, which is slow.
    offset = 0 if best else tiny(panels)
    start = full(panels, -np.inf if best else offset)
    for panel in range(len(panels)):
        j = 2 * width * panel
        # Four rows by two vectors stay in registers, and eight independent sums keep the arithmetic units busy.
        for row in range(0, rows - 1, 4):
            left0 = left1 = left2 = left3 = right0 = right1 = right2 = right3 = start
            for i in range(states):
                left = load(panels, (panel, i, 0))
                right = load(panels, (panel, i, width))
                left0 = _add_term(left0, left, inputs[row, i], best)
                right0 = _add_term(right0, right, inputs[row, i], best)
                left1 = _add_term(left1, left, inputs[row + 1, i], best)
                right1 = _add_term(right1, right, inputs[row + 1, i], best)
                left2 = _add_term(left2, left, inputs[row + 2, i], best)
                right2 = _add_term(right2, right, inputs[row + 2, i], best)
                left3 = _add_term(left3, left, inputs[row + 3, i], best)
                right3 = _add_term(right3, right, inputs[row + 3, i], best)
            store(outputs, (row, j), left0 - offset)
            store(outputs, (row + 1, j), left1 - offset)
            store(outputs, (row + 2, j), left2 - offset)
            store(outputs, (row + 3, j), left3 - offset)
            store(outputs, (row, j + width), right0 - offset)
            store(outputs, (row + 1, j + width), right1 - offset)
            store(outputs, (row + 2, j + width), right2 - offset)
            store(outputs, (row + 3, j + width), right3 - offset)

        # A row that is left alone sums its even and its odd terms apart.
        if rows % 4 == 1:
            row = rows - 1
            left0 = left1 = right0 = right1 = start
            for i in range(0, states, 2):
                left0 = _add_term(left0, load(panels, (panel, i, 0)), inputs[row, i], best)
                right0 = _add_term(right0, load(panels, (panel, i, width)), inputs[row, i], best)
                left1 = _add_term(left1, load(panels, (panel, i + 1, 0)), inputs[row, i + 1], best)
                right1 = _add_term(right1, load(panels, (panel, i + 1, width)), inputs[row, i + 1], best)
            store(outputs, (row, j), maximum(left0, left1) if best else left0 + left1 - 2 * offset)
            store(outputs, (row, j + width), maximum(right0, right1) if best else right0 + right1 - 2 * offset)


@helper
def _sum_in_log_space(scores, row, matrices, matrix, j):
    """For the states from j on, the largest `scores[row, i] + A[i, j]`, and the sum of all relative to it, or 1."""
    peak = full(scores, -np.inf)
    for i in range(matrices.shape[1]):
        peak = maximum(peak, load_row(matrices, (matrix, i, j), -np.inf) + scores[row, i])
    sums = full(scores, 0)
    for i in range(matrices.shape[1]):
        sums += exp(load_row(matrices, (matrix, i, j), -np.inf) + scores[row, i] - peak)
    return peak, maximum(sums, 1)


@helper
def _longest(lengths, first, count):
    longest = 0
    for item in range(first, first + count):
        longest = max(longest, lengths[item])
    return longest


@loop
def forward(
    start, stop, log_init, log_emit, matrices, which, lengths, best, totals, messages,
    panels, shifts, scores, inputs, outputs,
):  # fmt: skip
    """Fill `totals` [B], which are float64 and start at 0, and `messages` [B, T, S], unless that is [B, 0, S]."""
    states = log_emit.shape[2]
    width = lanes(log_emit)
    least = _least_trusted(log_emit)
    matrix = -1
    valid_matrix = True
    for first in range(start, stop, len(scores)):
        rows = min(len(scores), stop - first)
        for t in range(_longest(lengths, first, rows)):
            if t > 0:
                if which[first, min(t, which.shape[1]) - 1] != matrix:
                    matrix = which[first, min(t, which.shape[1]) - 1]
                    valid_matrix = _pack(matrices, matrix, best, panels, shifts)
                if best:
                    _multiply(scores, panels, outputs, rows, True)
                else:
                    _multiply(inputs, panels, outputs, rows, False)

            for row in range(rows):
                item = first + row
                if t >= lengths[item]:
                    continue

                # alpha_t(j) = log_emit[t, j] + merge over i of (alpha_t-1(i) + A[i, j])
                peaks = full(scores, -np.inf)
                valid = -1 if t == 0 or valid_matrix else 0
                for j in range(0, states, width):
                    alpha = load(outputs, (row, j))
                    if t == 0:
                        alpha = load_row(log_init, (item, j), -np.inf)
                    elif not best:
                        shift = load(shifts, (j,))
                        if lanes_below(alpha, least):
                            shift, alpha = _sum_in_log_space(scores, row, matrices, matrix, j)
                        alpha = log(alpha) + shift
                    alpha += load_row(log_emit, (item, t, j), -np.inf)
                    prefetch(log_emit, (item, t + 1, j))
                    valid &= lanes_below(alpha, np.inf)
                    peaks = maximum(peaks, alpha)
                    store(outputs, (row, j), alpha)

                # The peak moves from the message to the total. An impossible sequence stays at -inf in both.
                peak = largest(peaks)
                totals[item] += peak if valid == (1 << width) - 1 else np.nan
                peak = max(peak, lowest(scores))
                for j in range(0, states, width):
                    alpha = load(outputs, (row, j)) - peak
                    store(scores, (row, j), alpha)
                    if not best:
                        store(inputs, (row, j), exp(alpha))
                    if messages.shape[1]:
                        store_row(messages, (item, t, j), alpha)

        if not best:
            for row in range(rows):
                mass = 0.0
                for j in range(states):
                    mass += inputs[row, j]
                totals[first + row] += np.log(mass)


@loop
def backward(
    start, stop, messages, matrices, which, lengths, posteriors, ratios, counts,
    panels, transposed, shifts, scores, inputs, outputs, later, rest,
):  # fmt: skip
    """Fill `posteriors` [B, T, S] within `lengths`, from the last frame to the first.

    With p = exp(alpha_t), W = exp(A - shift) and ratio(j) = gamma_t+1(j) / sum_i p(i) W[i, j],

        xi_t(i, j) = p(i) W[i, j] ratio(j)        gamma_t(i) = sum_j xi_t(i, j)

    Where that denominator is not trusted, the ratio is 0, and xi comes from log space. Unless they are empty, `ratios`
    [B, T - 1, S] receives the ratios, and that rest of xi is added to `counts` [B, T - 1 or 1, S, S].
    """
    states = messages.shape[2]
    width = lanes(messages)
    least = _least_trusted(messages)
    matrix = -1
    for first in range(start, stop, len(scores)):
        rows = min(len(scores), stop - first)
        last = _longest(lengths, first, rows) - 1
        for t in range(last, -1, -1):
            for row in range(rows):
                if t < lengths[first + row]:
                    for j in range(0, states, width):
                        alpha = load_row(messages, (first + row, t, j), -np.inf)
                        prefetch(messages, (first + row, t - 1, j))
                        store(scores, (row, j), alpha)
                        store(inputs, (row, j), exp(alpha))
                        store(rest, (row, j), full(rest, 0))

            if t < last:
                step = min(t, which.shape[1] - 1)
                if which[first, step] != matrix:
                    matrix = which[first, step]
                    _pack(matrices, matrix, False, panels, shifts)
                    _transpose(panels, transposed)
                _multiply(inputs, panels, outputs, rows, False)

                # `later` turns from gamma_t+1 into the ratios.
                for row in range(rows):
                    item = first + row
                    if t + 1 >= lengths[item]:
                        continue
                    for j in range(0, states, width):
                        gamma = load(later, (row, j))
                        sums = load(outputs, (row, j))
                        ratio = where_below(sums, least, 0, gamma / sums)
                        store(later, (row, j), where_below(ratio, tiny(ratios), 0, ratio))
                        if ratios.shape[1]:
                            store_row(ratios, (item, t, j), load(later, (row, j)))

                        gamma = where_below(sums, least, gamma, 0)
                        if lanes_below(full(later, 0), gamma):
                            peak, sums = _sum_in_log_space(scores, row, matrices, matrix, j)
                            gamma /= sums
                            for i in range(states):
                                xi = exp(load_row(matrices, (matrix, i, j), -np.inf) + scores[row, i] - peak) * gamma
                                rest[row, i] += total(xi)
                                if ratios.shape[1]:
                                    store_row(counts, (item, step, i, j), load_row(counts, (item, step, i, j), 0) + xi)
                _multiply(later, transposed, outputs, rows, False)

            for row in range(rows):
                item = first + row
                if t >= lengths[item]:
                    continue
                masses = full(later, 0)
                for j in range(0, states, width):
                    gamma = load(inputs, (row, j))
                    if t + 1 < lengths[item]:
                        gamma = gamma * load(outputs, (row, j)) + load(rest, (row, j))
                    store(later, (row, j), gamma)
                    masses += gamma

                # Dividing by the frame's mass keeps rounding errors from adding up. An impossible sequence has none.
                scale = 1 / max(total(masses), tiny(later))
                for j in range(0, states, width):
                    gamma = load(later, (row, j)) * scale
                    store(later, (row, j), gamma)
                    store_row(posteriors, (item, t, j), gamma)


@helper
def _transpose(panels, transposed):
    """Fill `transposed` with the panels of the transposed matrix."""
    states = panels.shape[1] - 1
    width = lanes(panels)
    for j in range(states):
        for i in range(0, states, width):
            column = load_column(panels, (j // (2 * width), i, j % (2 * width)), 0)
            store(transposed, (i // (2 * width), j, i % (2 * width)), column)


@loop
def trace_back(start, stop, messages, matrices, which, lengths, uniforms, paths, terms):
    """Fill `paths` [N, B, T] within `lengths`, with draws by `uniforms` [N, B, T], or the best if that is empty."""
    states = messages.shape[2]
    best = len(uniforms) == 0
    for first in range(start, stop, _PATHS_AT_ONCE):
        rows = min(_PATHS_AT_ONCE, stop - first)
        for draw in range(len(paths)):
            for t in range(_longest(lengths, first, rows) - 1, -1, -1):
                for item in range(first, first + rows):
                    if t >= lengths[item]:
                        continue
                    # Given state j at frame t + 1, state i at frame t has the score alpha_t(i) + A[i, j].
                    for i in range(0, states, lanes(terms)):
                        score = load_row(messages, (item, t, i), -np.inf)
                        if t + 1 < lengths[item]:
                            matrix = which[item, min(t, which.shape[1] - 1)]
                            score += load_column(matrices, (matrix, i, paths[draw, item, t + 1]), 0)
                        store(terms, (i,), score)
                    paths[draw, item, t] = choose(terms, states, best, 0.0 if best else uniforms[draw, item, t])
