# mypy: disable-error-code="no-untyped-def"
"""Viterbi for the two semi-Markov models, in Triton. One program takes one sequence forwards, and then back.

A semi-Markov path cuts a sequence of steps into labelled *segments*, such as notes. In one model the steps are grouped
in *blocks* of `periods` steps, such as bars, and each block has a hidden *regime* that weighs the durations and labels
of the segments that start in it. In the other, a segment's label is a Markov state.

`segment_operators` has the recursions, the arguments and the shapes. The threads hand their results to one another
through global memory, behind a barrier. A size in capitals is that size rounded up to a power of two.

Shapes: N or B sequences of up to T steps; K regimes and P labels in the first model; S states and segments of up to L
steps in the second.
"""

import triton
import triton.language as tl

from mtlm.inference.kernels.triton_common import INF


@triton.jit
def _first_best(scores, index, count):
    """The least `index` at which `scores` are best. Even NaN does not lead to `count` or beyond."""
    return tl.min(tl.where(scores == tl.max(scores), tl.minimum(index, count - 1), count - 1))


@triton.jit(do_not_specialize=["steps", "width", "regimes", "label_count", "has_successions"])
def best_in_blocks(
    first, changes, durations, labels, pairs, contexts, scores, lengths, periods, totals, found,
    started, ended, offsets, crossing, steps, width, regimes, label_count, has_successions,
    WIDTH: tl.constexpr, REGIMES: tl.constexpr, LABELS: tl.constexpr,
):  # fmt: skip
    """Fill `totals` and `found`. `started` and `ended` [N, T, K, P], `offsets` [N, T] in float64 and `crossing`
    [N, K, P] are room. Step t's messages are less `offsets[t]`, so that they stay small.
    """
    item = tl.program_id(0).to(tl.int64)
    cells = regimes * label_count
    first += item * regimes
    changes += item * regimes * regimes
    durations += item * regimes * width * width
    labels += item * width * cells
    pairs += item * label_count * label_count
    contexts += item * width * cells
    scores += item * steps * width * label_count
    found += item * steps * 2
    started += item * steps * cells
    ended += item * steps * cells
    offsets += item * steps
    crossing += item * cells
    length = tl.load(lengths + item).to(tl.int32)
    period = tl.load(periods + item).to(tl.int32)

    k = tl.arange(0, REGIMES)[:, None]
    p = tl.arange(0, LABELS)[None, :]
    is_regime = k < regimes
    is_label = p < label_count
    cell = k * label_count + p
    is_cell = is_regime & is_label
    nothing = tl.full([REGIMES, LABELS], -INF, scores.dtype.element_ty)

    message = nothing
    offset = tl.zeros([], tl.float64)
    for t in range(0, length):
        # Start segments. `message` is `ended[t - 1]`.
        at_position = (k * width + t % period) * label_count
        if t == 0:
            arrived = tl.maximum(nothing, tl.load(first + k, is_regime, -INF))
        elif has_successions == 0:
            arrived = tl.maximum(nothing, tl.max(message, 1, keep_dims=True))
        else:
            arrived = nothing
            for previous in range(0, label_count):
                before = tl.load(ended + (t - 1) * cells + k * label_count + previous, is_regime, -INF)
                before += tl.load(contexts + at_position + previous, is_regime, 0.0)
                arrived = tl.maximum(arrived, before + tl.load(pairs + previous * label_count + p, is_label, -INF))
        tl.store(started + t * cells + cell, arrived + tl.load(labels + at_position + p, is_cell, 0.0), is_cell)
        tl.store(offsets + t, offset)
        tl.debug_barrier()

        # End segments. Those that began before the next step's block go through a change of regime.
        next_block = tl.minimum(t + 1, length - 1) // period * period
        message = nothing
        crossed = nothing
        for age in range(0, tl.minimum(period, t + 1)):
            step = t - age
            weight = tl.load(durations + (k * width + step % period) * width + age, is_regime, 0.0)
            weight += (tl.load(offsets + step) - offset).to(weight.dtype)
            observed = tl.load(scores + (step * width + age) * label_count + p, is_label, 0.0)
            score = tl.load(started + step * cells + cell, is_cell, -INF) + observed + weight
            crossed = tl.where(step < next_block, tl.maximum(crossed, score), crossed)
            message = tl.where(step < next_block, message, tl.maximum(message, score))
        tl.store(crossing + cell, crossed, is_cell)
        tl.debug_barrier()
        for earlier in range(0, regimes):
            change = tl.load(changes + earlier * regimes + k, is_regime, -INF)
            message = tl.maximum(message, change + tl.load(crossing + earlier * label_count + p, is_label, -INF))

        peak = tl.max(message)
        peak = tl.where(peak > -INF, peak, 0.0)
        offset += peak.to(tl.float64)
        message -= peak
        tl.store(ended + t * cells + cell, message, is_cell)
        tl.debug_barrier()
    tl.store(totals + item, offset + tl.max(message).to(tl.float64))

    # Trace back a segment at a time. `later` is the regime of the step after its `last` one.
    choice = _first_best(message, cell, cells)
    later = choice // label_count
    label = choice % label_count
    last = length - 1
    ages = tl.arange(0, WIDTH)[None, :]
    while last >= 0:
        age_count = tl.minimum(period, last + 1)
        is_age = ages < age_count
        starts = last - ages
        crosses = starts < tl.minimum(last + 1, length - 1) // period * period
        options = tl.load(started + starts * cells + k * label_count + label, is_age & is_regime, -INF)
        options += tl.load(scores + (starts * width + ages) * label_count + label, is_age, 0.0)
        options += tl.load(durations + (k * width + starts % period) * width + ages, is_age & is_regime, 0.0)
        options += (tl.load(offsets + starts, is_age, 0.0) - tl.load(offsets + last)).to(options.dtype)
        options += tl.where(crosses, tl.load(changes + k * regimes + later, is_regime, 0.0), 0.0)
        options = tl.where(crosses | (k == later), options, -INF)

        choice = _first_best(options, ages * regimes + k, age_count * regimes)
        first_step = last - choice // regimes
        later = choice % regimes
        tl.store(found + 2 * first_step, label)
        tl.store(found + 2 * first_step + 1, later)

        last = first_step - 1
        succeeds = is_label & (has_successions != 0)
        by_label = tl.load(ended + last * cells + later * label_count + p, is_label & (last >= 0), -INF)
        by_label += tl.load(contexts + (later * width + first_step % period) * label_count + p, succeeds, 0.0)
        by_label += tl.load(pairs + p * label_count + label, succeeds, 0.0)
        label = _first_best(by_label, p, label_count)


@triton.jit(do_not_specialize=["steps", "ages", "states", "ways"])
def best_segments(
    log_init, sources, log_weights, scores, rows, lengths, found, entered, ended, age_of, source_of,
    steps, ages, states, ways, STATES: tl.constexpr,
):  # fmt: skip
    """Fill `found`. `entered` [B, L, S] and `ended` [B, S] in float64, and the choices [B, T, S] for each, are room.

    `entered[t]` is kept in row `t % L`.
    """
    item = tl.program_id(0).to(tl.int64)
    rows += item * steps * ages
    found += item * steps
    entered += item * ages * states
    ended += item * states
    age_of += item * steps * states
    source_of += item * steps * states
    length = tl.load(lengths + item).to(tl.int32)
    state = tl.arange(0, STATES)
    inside = state < states
    nothing = tl.full([STATES], -INF, tl.float64)

    tl.store(entered + state, tl.load(log_init + state, inside), inside)
    message = nothing
    for t in range(0, length):
        tl.debug_barrier()
        message = nothing
        best_age = tl.zeros([STATES], tl.int32)
        for age in range(0, tl.minimum(ages, t + 1)):
            segment = tl.load(scores + tl.load(rows + t * ages + age) * states + state, inside, -INF)
            score = tl.load(entered + (t - age) % ages * states + state, inside, -INF) + segment
            best_age = tl.where(score > message, age, best_age)
            message = tl.maximum(message, score)
        tl.store(ended + state, message, inside)
        tl.store(age_of + t * states + state, best_age, inside)
        tl.debug_barrier()

        top = nothing
        best_source = tl.load(sources + state * ways, inside, 0)
        for way in range(0, ways):
            source = tl.load(sources + state * ways + way, inside, 0)
            score = tl.load(ended + source) + tl.load(log_weights + state * ways + way, inside, -INF)
            best_source = tl.where(score > top, source, best_source)
            top = tl.maximum(top, score)
        tl.store(entered + (t + 1) % ages * states + state, top, inside)
        tl.store(source_of + t * states + state, best_source, inside)
    tl.debug_barrier()

    # Trace back a segment at a time, from its `last` step.
    last = length - 1
    inner = _first_best(message, state, states)
    while last >= 0:
        first_step = last - tl.load(age_of + last * states + inner)
        tl.store(found + first_step, inner)
        last = first_step - 1
        inner = tl.load(source_of + last * states + inner, last >= 0, 0)
