# mypy: disable-error-code="no-untyped-def"
"""Viterbi for the two semi-Markov models, as compiled loops over the sequences from `start` to `stop`.

A semi-Markov path cuts a sequence of steps into labelled *segments*, such as notes. In one model the steps are grouped
in *blocks* of `periods` steps, such as bars, and each block has a hidden *regime* that weighs the durations and labels
of the segments that start in it. In the other, a segment's label is a Markov state.

`segment_operators` has the recursions, the arguments and the shapes. Of equal choices the first wins, as in torch.

Shapes: N or B sequences of up to T steps; K regimes and P labels in the first model; S states and segments of up to L
steps in the second.
"""

import numpy as np

from mtlm.inference.kernels.compiled import helper, loop


@helper
def fill(array, value):
    """`array[...] = value`, which compiles far more slowly."""
    for index in range(array.size):
        array.flat[index] = value


@helper
def raise_to(best, scores, weight):
    """`best = maximum(best, scores + weight)`, for two rows and a number."""
    for index in range(len(best)):
        best[index] = max(best[index], scores[index] + weight)


@helper
def _first_best(scores):
    choice = 0
    for index in range(len(scores)):
        if scores[index] > scores[choice]:
            choice = index
    return choice


@helper
def _start_segments(t, position, first, labels, pairs, contexts, ended, started):
    """`started[t]`, from `ended[t - 1]`."""
    for regime in range(len(first)):
        row = started[t, regime]
        if t and len(pairs):
            fill(row, -np.inf)
            for previous in range(len(row)):
                raise_to(row, pairs[previous], ended[t - 1, regime, previous] + contexts[regime, position, previous])
        else:
            before = ended[t - 1, regime]
            fill(row, np.float64(before[_first_best(before)] if t else first[regime]))
        for label in range(len(row)):
            row[label] += labels[regime, position, label]


@helper
def _end_segments(t, period, next_block, changes, durations, scores, started, offsets, crossing, ended):
    """`ended[t]`, on the scale of `offsets[t]`. `crossing` [K, P] is room for those that began in an earlier block."""
    fill(crossing, -np.inf)
    fill(ended[t], -np.inf)
    for age in range(min(period, t + 1)):
        first_step = t - age
        best = crossing if first_step < next_block else ended[t]
        rescale = started.dtype.type(offsets[first_step] - offsets[t])
        for regime in range(len(changes)):
            weight = durations[regime, first_step % period, age] + rescale
            for label in range(best.shape[1]):
                score = started[first_step, regime, label] + scores[first_step, age, label] + weight
                best[regime, label] = max(best[regime, label], score)

    for regime in range(len(changes)):
        for later in range(len(changes)):
            raise_to(ended[t, later], crossing[regime], changes[regime, later])


@loop
def best_in_blocks(
    start, stop, first, changes, durations, labels, pairs, contexts, scores, lengths, periods, totals, found,
    started, ended, offsets, crossing, options,
):  # fmt: skip
    """Fill `totals` and `found`. The rest is room: `started` and `ended` [T, K, P], `offsets` [T] in float64,
    `crossing` [K, P] and `options` [P]. Step t's messages are less `offsets[t]`, so that they stay small.
    """
    _, regimes, label_count = started.shape
    for item in range(start, stop):
        length = lengths[item]
        period = periods[item]

        offset = 0.0
        choice = 0
        for t in range(length):
            offsets[t] = offset
            _start_segments(t, t % period, first[item], labels[item], pairs[item], contexts[item], ended, started)
            next_block = min(t + 1, length - 1) // period * period  # its first step
            tables = changes[item], durations[item], scores[item]
            _end_segments(t, period, next_block, *tables, started, offsets, crossing, ended)

            message = ended[t].reshape(-1)
            choice = _first_best(message)
            totals[item] = offset + message[choice]
            peak = message[choice] if message[choice] > -np.inf else message.dtype.type(0)
            offset += peak
            for index in range(len(message)):
                message[index] -= peak

        # Trace back a segment at a time. `later` is the regime of the step after its `last` one.
        last = length - 1
        later = choice // label_count
        label = choice % label_count
        while last >= 0:
            next_block = min(last + 1, length - 1) // period * period
            top = -np.inf
            best_step = last
            best_regime = later
            for age in range(min(period, last + 1)):
                step = last - age
                for regime in range(regimes):
                    if step < next_block or regime == later:
                        score = offsets[step] + started[step, regime, label] + scores[item, step, age, label]
                        score += durations[item, regime, step % period, age]
                        score += changes[item, regime, later] if step < next_block else 0
                        if score > top:
                            top = score
                            best_step = step
                            best_regime = regime
            found[item, best_step, 0] = label
            found[item, best_step, 1] = best_regime

            last = best_step - 1
            later = best_regime
            for previous in range(label_count):
                options[previous] = ended[last, later, previous]
                if pairs.shape[1]:
                    options[previous] += contexts[item, later, best_step % period, previous]
                    options[previous] += pairs[item, previous, label]
            label = _first_best(options)


@loop
def best_segments(
    start, stop, log_init, sources, log_weights, scores, rows, lengths, found, entered, ended, age_of, source_of
):
    """Fill `found`. The rest is room: `entered` [L, S] and `ended` [S] in float64, and their choices [T, S].

    `entered[t]` is kept in row `t % L`.
    """
    ages, states = entered.shape
    for item in range(start, stop):
        for state in range(states):
            entered[0, state] = log_init[state]

        for t in range(lengths[item]):
            fill(ended, -np.inf)
            fill(age_of[t], 0)
            for age in range(min(ages, t + 1)):
                before = entered[(t - age) % ages]
                segment = scores[rows[item, t, age]]
                for state in range(states):
                    score = before[state] + segment[state]
                    age_of[t, state] = age if score > ended[state] else age_of[t, state]
                    ended[state] = max(ended[state], score)

            for state in range(states):
                top = -np.inf
                best_source = sources[state, 0]
                for way in range(sources.shape[1]):
                    score = ended[sources[state, way]] + log_weights[state, way]
                    if score > top:
                        top = score
                        best_source = sources[state, way]
                entered[(t + 1) % ages, state] = top
                source_of[t, state] = best_source

        # Trace back a segment at a time, from its `last` step.
        last = lengths[item] - 1
        inner = _first_best(ended)
        while last >= 0:
            first_step = last - age_of[last, inner]
            found[item, first_step] = inner
            last = first_step - 1
            inner = source_of[last, inner]
