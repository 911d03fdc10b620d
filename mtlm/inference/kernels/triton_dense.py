# mypy: disable-error-code="no-untyped-def"
"""The forward pass, the backward pass and the trace-back of a dense chain, in Triton and in log space.

A dense chain is an HMM with a full matrix A [S, S] of log transition weights. The message alpha_t(j) is the log weight
of the paths that end in state j at frame t: of all, or with `best` of the best. To *merge* is to take that logsumexp or
maximum. A batch has U distinct matrices.

One program takes one sequence through all its frames, so a ragged batch costs no padding. Its threads hand each
frame's result to one another through global memory, behind a barrier. There are B sequences of up to T frames, and S
states. Arguments in lower case are pointers or numbers, and those in upper case are a `Tiling`:

    matrices   [U, S, S]    transposed: a row holds the log weights into one state
    which      [B, steps]   the matrix of each step; `steps` is T - 1 or 1
    lengths    [B]          from 1 to T
    messages   [B, T, S]    alpha_t(j), less the peaks of the frames before t

A trace-back gives N paths for each sequence.
"""

import triton
import triton.language as tl

from mtlm.inference.kernels.triton_common import INF, choose, finite_max, merge

# Triton would compile again whenever one of these became 1 or a multiple of 16.
_ANY_VALUE = ["frames", "steps", "best", "count", "size"]


@triton.jit
def _matrix(matrices, which, item, t, states, steps):
    """A pointer to the matrix that leads from frame t of sequence `item`."""
    return matrices + tl.load(which + item * steps + tl.minimum(t, steps - 1)) * states * states


@triton.jit
def _moves_into(row, matrix, states, WIDTH: tl.constexpr):
    """[ROWS, WIDTH]: the log weights from all states into the states `row`."""
    source = tl.arange(0, WIDTH)[None, :]
    return tl.load(matrix + row[:, None] * states + source, (row[:, None] < states) & (source < states), -INF)


@triton.jit(do_not_specialize=_ANY_VALUE)
def forward(
    log_init, log_emit, messages, totals, best,
    matrices, which, lengths, frames, states, steps,
    STATES: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """From `log_init` [B, S] and `log_emit` [B, T, S] to `messages` and `totals` [B].

    alpha_t(j) = emit_t(j) + merge over i of (alpha_t-1(i) + A_t-1[i, j])
    """
    item = tl.program_id(0).to(tl.int64)
    log_emit += item * frames * states
    messages += item * frames * states
    state = tl.arange(0, STATES)
    inside = state < states

    message = tl.load(log_init + item * states + state, inside, -INF) + tl.load(log_emit + state, inside, 0.0)
    tl.store(messages + state, message, inside)

    # The peaks add up in float64, so that precision does not fall as the sequence grows.
    total = tl.zeros([], tl.float64)
    # `tl.max` skips NaN, so bad values are noted apart.
    valid_messages = message < INF
    valid_terms = tl.full([ROWS, WIDTH], True, tl.int1)
    for t in range(1, tl.load(lengths + item)):
        tl.debug_barrier()
        message = tl.load(messages + state, inside, -INF)
        valid_messages &= message < INF
        peak = finite_max(message, 0)
        total += peak.to(tl.float64)

        matrix = _matrix(matrices, which, item, t - 1, states, steps)
        log_emit += states
        messages += states
        for first in range(0, states, ROWS):
            row = first + tl.arange(0, ROWS)
            terms = (message - peak)[None, :] + _moves_into(row, matrix, states, WIDTH)
            valid_terms &= terms < INF
            tl.store(messages + row, merge(terms, 1, best) + tl.load(log_emit + row, row < states, 0.0), row < states)

    tl.debug_barrier()
    message = tl.load(messages + state, inside, -INF)
    valid_messages &= message < INF
    total += merge(message, 0, best).to(tl.float64)
    valid = tl.min(valid_messages.to(tl.int32)) * tl.min(valid_terms.to(tl.int32))
    tl.store(totals + item, tl.where(valid == 1, total, float("nan")))


@triton.jit(do_not_specialize=_ANY_VALUE)
def backward(
    messages, posteriors, counts, count,
    matrices, which, lengths, frames, states, steps,
    STATES: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """From `messages` to `posteriors` [B, T, S] and, if `count`, transposed `counts` [B, steps, S, S]. Both start at 0.

    xi_t(i, j) = gamma_t+1(j) * softmax over i of (alpha_t(i) + A_t[i, j])
    gamma_t(i) = the sum over j of xi_t(i, j)
    """
    item = tl.program_id(0).to(tl.int64)
    last = tl.load(lengths + item) - 1
    messages += (item * frames + last) * states
    posteriors += (item * frames + last) * states
    state = tl.arange(0, STATES)
    inside = state < states

    message = tl.load(messages + state, inside, -INF)
    odds = tl.exp(message - finite_max(message, 0))
    # Such a sum is at least 1, or 0 where everything is impossible.
    tl.store(posteriors + state, odds / tl.maximum(tl.sum(odds, 0), 1.0), inside)

    for back in range(0, last):
        tl.debug_barrier()
        t = last - 1 - back
        messages -= states
        message = tl.load(messages + state, inside, -INF)
        matrix = _matrix(matrices, which, item, t, states, steps)
        own_counts = counts + (item * steps + tl.minimum(t, steps - 1)) * states * states
        # Dividing by the frame's mass keeps rounding errors from adding up.
        mass = tl.sum(tl.load(posteriors + state, inside, 0.0), 0)
        mass = tl.where(mass > 0, mass, 1.0)

        earlier = tl.zeros([STATES], odds.dtype)
        for first in range(0, states, ROWS):
            row = first + tl.arange(0, ROWS)
            later = tl.load(posteriors + row, row < states, 0.0)
            terms = message[None, :] + _moves_into(row, matrix, states, WIDTH)
            shares = tl.exp(terms - finite_max(terms, 1)[:, None])
            joint = shares * (later / (mass * tl.maximum(tl.sum(shares, 1), 1.0)))[:, None]  # xi, [ROWS, WIDTH]
            if count != 0:
                cell = own_counts + row[:, None] * states + state[None, :]
                exists = (row[:, None] < states) & inside[None, :]
                tl.store(cell, tl.load(cell, exists, 0.0) + joint, exists)
            earlier += tl.sum(joint, 0)
        posteriors -= states
        tl.store(posteriors + state, earlier, inside)


@triton.jit(do_not_specialize=_ANY_VALUE)
def trace_back(
    messages, uniforms, paths, best, size,
    matrices, which, lengths, frames, states, steps,
    STATES: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """From `messages` to the states `paths` [N, B, T]. B is `size`.

    Each is the best given the later ones if `best`, else drawn with `uniforms` [N, B, T].
    """
    draw = tl.program_id(0).to(tl.int64)
    item = draw % size
    last = tl.load(lengths + item) - 1
    messages += item * frames * states
    uniforms += draw * frames
    paths += draw * frames
    every = tl.arange(0, STATES)
    inside = every < states

    state = choose(tl.load(messages + last * states + every, inside, -INF), states, uniforms + last, best, STATES)
    tl.store(paths + last, state)
    for back in range(0, last):
        t = last - 1 - back
        before = tl.load(messages + t * states + every, inside, -INF)
        weight = tl.load(_matrix(matrices, which, item, t, states, steps) + state * states + every, inside, -INF)
        state = choose(before + weight, states, uniforms + t, best, STATES)
        tl.store(paths + t, state)
