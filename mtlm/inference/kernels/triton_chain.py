# mypy: disable-error-code="no-untyped-def"
"""The forward pass, the backward pass and the trace-back of a chain, in Triton and in log space.

One program takes one sequence through all its frames, so a ragged batch costs no padding. Its threads hand each
frame's result to one another through global memory, behind a barrier. There are B sequences of up to T frames, and S
states with K incoming edges ("ways") each. Arguments in lower case are pointers or numbers:

    sources    [B, S, K]        the state that each way leaves; unused unless SPARSE
    weights    [B, T - 1, S, K] the log weight of each way, at `item_stride` and `step_stride`, which may be 0
    lengths    [B]              from 1 to T
    messages   [B, T, S]        alpha_t(j), less the peaks of the frames before t

`frames`, `states` and `width` are T, S and K. STATES and WIDTH are S and K rounded up to powers of two, and a tile
holds the ways into ROWS states.
"""

import triton
import triton.language as tl

_INF = tl.constexpr(float("inf"))

# Triton would compile again whenever one of these became 1 or a multiple of 16.
_ANY_VALUE = ["frames", "item_stride", "step_stride", "best", "count", "size"]


@triton.jit
def _finite_max(scores, axis: tl.constexpr):
    """The maximum, or 0 where every score is -inf, so that it is safe to subtract."""
    peak = tl.max(scores, axis)
    return tl.where(peak > -_INF, peak, 0.0)


@triton.jit
def _merge(scores, axis: tl.constexpr, best):
    """The maximum if `best`, else logsumexp."""
    merged = tl.max(scores, axis)
    if best == 0:
        shift = tl.where(merged > -_INF, merged, 0.0)
        merged = shift + tl.log(tl.sum(tl.exp(scores - tl.expand_dims(shift, axis)), axis))
    return merged


@triton.jit
def _ways_into(row, message, sources, weights, states, width, SPARSE: tl.constexpr, WIDTH: tl.constexpr):
    """For the ways into the states `row`, each [ROWS, WIDTH]: their sources, the message there, and their weights."""
    way = tl.arange(0, WIDTH)[None, :]
    cell = row[:, None] * width + way
    exists = (row[:, None] < states) & (way < width)
    if SPARSE:
        source = tl.load(sources + cell, exists, 0).to(tl.int32)
        before = tl.load(message + source)
    else:
        source = way
        before = tl.load(message + way, way < width, -_INF)
    return source, before, tl.load(weights + cell, exists, -_INF)


@triton.jit(do_not_specialize=_ANY_VALUE)
def forward(
    log_init, log_emit, messages, totals, best,
    sources, weights, lengths, frames, states, width, item_stride, step_stride,
    SPARSE: tl.constexpr, STATES: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """From `log_init` [B, S] and `log_emit` [B, T, S] to `messages` and `totals` [B].

    alpha_t(j) = emit_t(j) + merge over k of (alpha_t-1(source(j, k)) + weight_t-1(j, k))
    """
    item = tl.program_id(0).to(tl.int64)
    sources += item * states * width
    weights += item * item_stride
    log_emit += item * frames * states
    messages += item * frames * states
    state = tl.arange(0, STATES)
    inside = state < states

    message = tl.load(log_init + item * states + state, inside, -_INF) + tl.load(log_emit + state, inside, 0.0)
    tl.store(messages + state, message, inside)

    # The peaks add up in float64, so that precision does not fall as the sequence grows.
    total = tl.zeros([], tl.float64)
    # `tl.max` skips NaN, so bad values are noted apart.
    valid_messages = message < _INF
    valid_terms = tl.full([ROWS, WIDTH], True, tl.int1)
    for _ in range(1, tl.load(lengths + item)):
        tl.debug_barrier()
        message = tl.load(messages + state, inside, -_INF)
        valid_messages &= message < _INF
        peak = _finite_max(message, 0)
        total += peak.to(tl.float64)

        log_emit += states
        for first in range(0, states, ROWS):
            row = first + tl.arange(0, ROWS)
            emission = tl.load(log_emit + row, row < states, 0.0)
            _source, before, weight = _ways_into(row, messages, sources, weights, states, width, SPARSE, WIDTH)
            terms = (before - peak) + weight
            valid_terms &= terms < _INF
            tl.store(messages + states + row, _merge(terms, 1, best) + emission, row < states)
        messages += states
        weights += step_stride

    tl.debug_barrier()
    message = tl.load(messages + state, inside, -_INF)
    valid_messages &= message < _INF
    total += _merge(message, 0, best).to(tl.float64)
    valid = tl.min(valid_messages.to(tl.int32)) * tl.min(valid_terms.to(tl.int32))
    tl.store(totals + item, tl.where(valid == 1, total, float("nan")))


@triton.jit(do_not_specialize=[*_ANY_VALUE, "count_steps"])
def backward(
    messages, posteriors, counts, count, count_steps,
    sources, weights, lengths, frames, states, width, item_stride, step_stride,
    SPARSE: tl.constexpr, STATES: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """From `messages` to `posteriors` [B, T, S] and, if `count`, `counts` [B, count_steps, S, K]. Both start at 0.

    xi_t-1(j, k) = gamma_t(j) * softmax over k of (alpha_t-1(source(j, k)) + weight_t-1(j, k))
    gamma_t-1(i) = the sum of xi_t-1 over the ways that leave i
    """
    item = tl.program_id(0).to(tl.int64)
    last = tl.load(lengths + item) - 1
    count_stride = tl.where(count_steps > 1, states * width, 0)
    sources += item * states * width
    weights += item * item_stride + last * step_stride
    counts += item * count_steps * states * width + last * count_stride
    messages += (item * frames + last) * states
    posteriors += (item * frames + last) * states
    state = tl.arange(0, STATES)
    way = tl.arange(0, WIDTH)

    message = tl.load(messages + state, state < states, -_INF)
    odds = tl.exp(message - _finite_max(message, 0))
    # Such a sum is at least 1, or 0 where everything is impossible.
    tl.store(posteriors + state, odds / tl.maximum(tl.sum(odds, 0), 1.0), state < states)

    for _ in range(0, last):
        tl.debug_barrier()
        messages -= states
        weights -= step_stride
        counts -= count_stride
        # Dividing by the frame's mass keeps rounding errors from adding up. Atomic sums bypass a plain load's cache.
        mass = tl.sum(tl.load(posteriors + state, state < states, 0.0, volatile=SPARSE), 0)
        mass = tl.where(mass > 0, mass, 1.0)

        earlier = tl.zeros([WIDTH], odds.dtype)
        for first in range(0, states, ROWS):
            row = first + tl.arange(0, ROWS)
            later = tl.load(posteriors + row, row < states, 0.0, volatile=SPARSE)
            source, before, weight = _ways_into(row, messages, sources, weights, states, width, SPARSE, WIDTH)
            terms = before + weight
            shares = tl.exp(terms - _finite_max(terms, 1)[:, None])
            joint = shares * (later / (mass * tl.maximum(tl.sum(shares, 1), 1.0)))[:, None]  # xi, [ROWS, WIDTH]
            if count != 0:
                cell = counts + row[:, None] * width + way[None, :]
                exists = (row[:, None] < states) & (way[None, :] < width)
                tl.store(cell, tl.load(cell, exists, 0.0) + joint, exists)
            if SPARSE:
                tl.atomic_add(posteriors - states + source, joint, joint > 0, sem="relaxed")
            else:
                earlier += tl.sum(joint, 0)
        posteriors -= states
        if not SPARSE:
            tl.store(posteriors + way, earlier, way < width)


@triton.jit
def _choose(scores, options, uniform, best, SIZE: tl.constexpr):
    """The first best of `scores` [SIZE]; or a draw from their softmax, by inverting its distribution function."""
    choice = tl.argmax(scores, 0)
    if best == 0:
        odds = tl.exp(scores - _finite_max(scores, 0))
        # A parallel sum is not monotone in its last digit, so impossible options are kept out by name.
        running = tl.where(odds > 0, tl.cumsum(odds, 0), -1.0)
        reached = running >= tl.load(uniform) * tl.max(running, 0)
        choice = tl.min(tl.where(reached, tl.arange(0, SIZE), SIZE), 0)
    # Even NaN must not lead outside the tables.
    return tl.minimum(choice, options - 1)


@triton.jit(do_not_specialize=_ANY_VALUE)
def trace_back(
    messages, uniforms, paths, taken, best, size,
    sources, weights, lengths, frames, states, width, item_stride, step_stride,
    SPARSE: tl.constexpr, STATES: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """From `messages` to the states `paths` [N, B, T] and the ways `taken` [N, B, T - 1] between them. B is `size`.

    Each is the best given the later ones if `best`, else drawn with `uniforms` [N, B, T].
    """
    draw = tl.program_id(0).to(tl.int64)
    item = draw % size
    last = tl.load(lengths + item) - 1
    sources += item * states * width
    weights += item * item_stride
    messages += item * frames * states
    uniforms += draw * frames
    paths += draw * frames
    taken += draw * (frames - 1)
    every = tl.arange(0, STATES)
    way = tl.arange(0, WIDTH)

    message = tl.load(messages + last * states + every, every < states, -_INF)
    state = _choose(message, states, uniforms + last, best, STATES)
    tl.store(paths + last, state)

    for back in range(0, last):
        t = last - 1 - back
        source = tl.load(sources + state * width + way, way < width, 0) if SPARSE else way
        before = tl.load(messages + t * states + source, way < width, -_INF)
        weight = tl.load(weights + t * step_stride + state * width + way, way < width, -_INF)
        choice = _choose(before + weight, width, uniforms + t, best, WIDTH)
        state = tl.load(sources + state * width + choice).to(tl.int32) if SPARSE else choice
        tl.store(taken + t, choice)
        tl.store(paths + t, state)
