# mypy: disable-error-code="no-untyped-def"
"""The forward pass, the backward pass and the trace-back of a trellis, in Triton and in log space.

A trellis is an HMM whose state is a pair: an automaton's state, and a *level* such as a tempo. A step takes an arc,
which emits a symbol and ends at a *junction*; *walks* to the next level; and takes a *silent step*, which emits
nothing, from the junction to the next state. A *block* is a run of junctions and a run of states, with a silent step
between every pair.

Shapes: B sequences of up to T steps, S states, A arcs, J junctions, E silent steps, X symbols, V levels, N paths. The
log weights and the graph of one sequence are

    log_init     [S]         the first state
    log_start    [V]         the first level
    log_arcs     [A]         each arc
    log_steps    [E]         each silent step, in order of its state and then of its junction
    log_emit     [T, X, V]   step t's observation, given the arc's symbol and the level before the walk
    log_walk     [T, V, V]   from a level (row) to the next (column)
    log_cues     [T, A]      a further weight of each arc at each step, read only if `has_cues`
    arc_table    [A, 4]      an arc's number, source state, symbol and junction, in order of the junction
    arc_starts   [J + 1]     where the arcs into each junction begin in `arc_table`
    state_table  [S, 4]      a state's first silent step; its block's first junction, and counts of junctions and states

A path's log weight is the sum of the entries that it takes. To *merge* is to take the logsumexp, or with `best` the
maximum. A sequence's *total* merges all its paths, and a weight's *uses* are how often a path is expected to take it.

One program takes one sequence through all its steps. A step has three stages, which all have the form

    after[row, level] = merge over the ways into the row of (before[the way's source] + the way's weight)

    stage    before            after             a way is
    ARRIVE   states [S, V]     arrived [J, V]    an arc, with its evidence
    WALK     arrived [J, V]    message [J, V]    the earlier level
    ENTER    message [J, V]    states [S, V]     a silent step

The threads hand each stage's result to one another through global memory, behind a barrier. A tile holds WAYS ways
into each of ROWS rows, for LEVELS levels: V rounded up to a power of two. A step's norm is its message's largest entry,
and is subtracted from the states that follow.

Arguments in lower case are pointers or numbers; see `trellis_tables` and `trellis_operators`. `trellis` is the tuple
that `_own` makes of them, and `uses` holds the same seven tables as its `weights`.
"""

import triton
import triton.language as tl

_INF = tl.constexpr(float("inf"))
_ARRIVE = tl.constexpr(0)
_WALK = tl.constexpr(1)
_ENTER = tl.constexpr(2)

# Triton would compile again whenever one of these became 1 or a multiple of 16.
_ANY_VALUE = ["steps", "states", "arcs", "junctions", "silent_steps", "symbols", "levels", "has_cues"]


@triton.jit
def _own_weights(tables, item, sizes):
    """Sequence `item`'s part of seven `tables` that are shaped as the weights."""
    init, start, by_arc, by_silent_step, emit, walk, cues = tables
    steps, states, arcs, _, silent_steps, symbols, levels, _ = sizes
    return (
        init + item * states,
        start + item * levels,
        by_arc + item * arcs,
        by_silent_step + item * silent_steps,
        emit + item * steps * symbols * levels,
        walk + item * steps * levels * levels,
        cues + item * steps * arcs,
    )


@triton.jit
def _own(item, weights, graph, sizes):
    """The weights and the graph of sequence `item`, with the `sizes`."""
    arc_table, arc_starts, state_table = graph
    _, states, arcs, junctions, _, _, _, _ = sizes
    own_graph = (arc_table + item * arcs * 4, arc_starts + item * (junctions + 1), state_table + item * states * 4)
    return _own_weights(weights, item, sizes), own_graph, sizes


@triton.jit
def _rows(STAGE: tl.constexpr, trellis):
    """How many rows the stage fills."""
    _, states, _, junctions, _, _, _, _ = trellis[2]
    return states if STAGE == _ENTER else junctions


@triton.jit
def _ways(STAGE: tl.constexpr, row, wanted, trellis):
    """The first of the ways into each `row` [ROWS], and their number, which is 0 where the row is not `wanted`."""
    _, arc_starts, state_table = trellis[1]
    if STAGE == _ARRIVE:
        first = tl.load(arc_starts + row, wanted, 0)
        count = tl.load(arc_starts + row + 1, wanted, 0) - first
    elif STAGE == _WALK:
        first = tl.zeros_like(row)
        count = tl.where(wanted, trellis[2][6], 0)
    else:
        first = tl.load(state_table + 4 * row, wanted, 0)
        count = tl.load(state_table + 4 * row + 2, wanted, 0)
    return first, count


@triton.jit
def _arc(place, exists, level, t, trellis):
    """Of the arcs at `place` in the arc table: their number, source and symbol, and their log weight at each level."""
    _, _, log_arcs, _, log_emit, _, log_cues = trellis[0]
    arc_table = trellis[1][0]
    _, _, arcs, _, _, symbols, levels, has_cues = trellis[2]
    arc = tl.load(arc_table + 4 * place, exists, 0)
    source = tl.load(arc_table + 4 * place + 1, exists, 0)
    symbol = tl.load(arc_table + 4 * place + 2, exists, 0)

    weight = tl.load(log_arcs + arc, exists, -_INF)
    weight += tl.load(log_cues + t * arcs + arc, exists & (has_cues != 0), 0.0)
    emission = tl.load(log_emit + t * symbols * levels + symbol * levels + level, exists & (level < levels), -_INF)
    return arc, source, symbol, weight + emission


@triton.jit
def _terms(STAGE: tl.constexpr, before, row, first, count, rank, t, trellis, LEVELS: tl.constexpr):
    """The terms [ROWS, WAYS, LEVELS] of the ways of each `rank` [WAYS] into each `row` [ROWS]; -inf where none is.

    Also returns what the backward pass needs: each term's index in `before`, its arc or silent step, and its symbol.
    """
    _, _, _, log_steps, _, log_walk, _ = trellis[0]
    state_table = trellis[1][2]
    levels = trellis[2][6]
    row = row[:, None, None]
    rank = rank[None, :, None]
    level = tl.arange(0, LEVELS)[None, None, :]
    way = first[:, None, None] + rank
    exists = rank < count[:, None, None]
    symbol = way

    if STAGE == _ARRIVE:
        way, source, symbol, weight = _arc(way, exists, level, t, trellis)
        cell = source * levels + level
        terms = weight + tl.load(before + cell, exists & (level < levels), -_INF)
    elif STAGE == _WALK:
        cell = row * levels + rank
        weight = tl.load(
            log_walk + t * levels * levels + rank * levels + level, (rank < levels) & (level < levels), -_INF
        )
        terms = weight + tl.load(before + cell, exists, -_INF)
    else:
        first_junction = tl.load(state_table + 4 * row + 1, count[:, None, None] > 0, 0)
        cell = (first_junction + rank) * levels + level
        terms = tl.load(log_steps + way, exists, -_INF) + tl.load(before + cell, exists & (level < levels), -_INF)
    return terms, cell, way, symbol


@triton.jit
def _finite(peak):
    """0 in place of -inf, so that a peak is safe to subtract."""
    return tl.where(peak > -_INF, peak, 0.0)


@triton.jit
def _absorb(peak, total, terms, axis: tl.constexpr, best):
    """Add `terms` along `axis` to a running merge, which is `total * exp(peak)`; or if `best`, `peak + total`."""
    new_peak = tl.maximum(peak, tl.max(terms, axis))
    if best != 0:
        # `tl.max` skips NaN, so the total carries it.
        total += tl.sum(tl.where(terms < _INF, 0.0, float("nan")), axis).to(total.dtype)
    else:
        shift = _finite(new_peak)
        total = total * tl.exp(peak - shift) + tl.sum(tl.exp(terms - tl.expand_dims(shift, axis)), axis)
    return new_peak, total


@triton.jit
def _result(peak, total, best):
    """The logarithm of a running merge."""
    return peak + tl.where(best != 0, total, tl.log(total))


@triton.jit
def _merged(
    STAGE: tl.constexpr, before, row, wanted, t, best, trellis,
    ROWS: tl.constexpr, WAYS: tl.constexpr, LEVELS: tl.constexpr,
):  # fmt: skip
    """[ROWS, LEVELS]: the stage's result in each `row` [ROWS]; -inf where the row is not `wanted`."""
    first, count = _ways(STAGE, row, wanted, trellis)
    peak = tl.full([ROWS, LEVELS], -_INF, before.dtype.element_ty)
    total = tl.zeros([ROWS, LEVELS], before.dtype.element_ty)
    for first_rank in range(0, tl.max(count, 0), WAYS):
        rank = first_rank + tl.arange(0, WAYS)
        terms = _terms(STAGE, before, row, first, count, rank, t, trellis, LEVELS)[0]
        peak, total = _absorb(peak, total, terms, 1, best)
    return _result(peak, total, best)


@triton.jit
def _stage(
    STAGE: tl.constexpr, before, after, shift, t, best, trellis,
    ROWS: tl.constexpr, WAYS: tl.constexpr, LEVELS: tl.constexpr,
):  # fmt: skip
    """Fill `after` with the stage's result less `shift`. Returns its largest entry, or 0 if that is -inf."""
    rows = _rows(STAGE, trellis)
    levels = trellis[2][6]
    level = tl.arange(0, LEVELS)[None, :]
    peaks = tl.full([ROWS, LEVELS], -_INF, before.dtype.element_ty)
    for first_row in range(0, rows, ROWS):
        row = first_row + tl.arange(0, ROWS)
        merged = _merged(STAGE, before, row, row < rows, t, best, trellis, ROWS, WAYS, LEVELS) - shift
        tl.store(after + row[:, None] * levels + level, merged, (row[:, None] < rows) & (level < levels))
        peaks = tl.maximum(peaks, merged)
    tl.debug_barrier()
    return _finite(tl.max(peaks))


@triton.jit
def _first_states(state, wanted, trellis, LEVELS: tl.constexpr):
    """[ROWS, LEVELS]: the log weight of each `state` [ROWS] before the first step; -inf where it is not `wanted`."""
    log_init, log_start, _, _, _, _, _ = trellis[0]
    level = tl.arange(0, LEVELS)
    start = tl.load(log_start + level, level < trellis[2][6], -_INF)
    return tl.load(log_init + state, wanted, -_INF)[:, None] + start[None, :]


@triton.jit
def _begin(after, trellis, ROWS: tl.constexpr, LEVELS: tl.constexpr):
    """Fill `after` [S, V] with the states before the first step."""
    _, states, _, _, _, _, levels, _ = trellis[2]
    level = tl.arange(0, LEVELS)[None, :]
    for first_state in range(0, states, ROWS):
        state = first_state + tl.arange(0, ROWS)
        scores = _first_states(state, state < states, trellis, LEVELS)
        tl.store(after + state[:, None] * levels + level, scores, (state[:, None] < states) & (level < levels))
    tl.debug_barrier()


@triton.jit
def _merge_all(scores, count, best, SIZE: tl.constexpr):
    """The merge of the first `count` `scores`."""
    peak = tl.full([1], -_INF, scores.dtype.element_ty)
    total = tl.zeros([1], scores.dtype.element_ty)
    for first in range(0, count, SIZE):
        index = first + tl.arange(0, SIZE)[None, :]
        peak, total = _absorb(peak, total, tl.load(scores + index, index < count, -_INF), 1, best)
    return tl.sum(_result(peak, total, best), 0)


@triton.jit(do_not_specialize=[*_ANY_VALUE, "best", "kept"])
def forward(
    totals, messages, norms, work, best, kept,
    log_init, log_start, log_arcs, log_steps, log_emit, log_walk, log_cues, arc_table, arc_starts, state_table, lengths,
    steps, states, arcs, junctions, silent_steps, symbols, levels, has_cues,
    ROWS: tl.constexpr, WAYS: tl.constexpr, LEVELS: tl.constexpr,
):  # fmt: skip
    """Fill `totals` [B], `messages` [B, kept, J, V] and `norms` [B, T]. `kept` is T or 1; `work` is [B, S + J, V]."""
    item = tl.program_id(0).to(tl.int64)
    weights = (log_init, log_start, log_arcs, log_steps, log_emit, log_walk, log_cues)
    sizes = (steps, states, arcs, junctions, silent_steps, symbols, levels, has_cues)
    trellis = _own(item, weights, (arc_table, arc_starts, state_table), sizes)
    at_states = work + item * (states + junctions) * levels
    arrived = at_states + states * levels

    # The norms add up in float64, so that precision does not fall as the sequence grows.
    total = tl.zeros([], tl.float64)
    _begin(at_states, trellis, ROWS, LEVELS)
    for t in range(0, tl.load(lengths + item)):
        message = messages + (item * kept + t % kept) * junctions * levels
        _stage(_ARRIVE, at_states, arrived, 0.0, t, best, trellis, ROWS, WAYS, LEVELS)
        norm = _stage(_WALK, arrived, message, 0.0, t, best, trellis, ROWS, WAYS, LEVELS)
        _stage(_ENTER, message, at_states, norm, t, best, trellis, ROWS, WAYS, LEVELS)
        tl.store(norms + item * steps + t, norm)
        total += norm.to(tl.float64)
    total += _merge_all(at_states, states * levels, best, ROWS * WAYS * LEVELS).to(tl.float64)
    tl.store(totals + item, total)


@triton.jit
def _add(pointers, values, wanted):
    """Add the `values` that are above 0, if they are `wanted`."""
    tl.atomic_add(pointers, values, (values > 0) & (wanted != 0), sem="relaxed")


@triton.jit
def _stage_back(
    STAGE: tl.constexpr, before, after, shift, earlier, later, mass, t, uses, wanted, trellis,
    ROWS: tl.constexpr, WAYS: tl.constexpr, LEVELS: tl.constexpr,
):  # fmt: skip
    """From the posterior `later` of `after` to that of `before`, `earlier`, and to the uses of the stage's weights.

    A term's posterior is its share of `after`, times `later`. `later` sums to `mass`, which differs from 1 by rounding;
    the sum of `earlier` is returned. The uses of the walk and of the silent steps are counted only if `wanted`.
    """
    _, _, arc_uses, step_uses, emit_uses, walk_uses, cue_uses = uses
    _, states, arcs, junctions, _, symbols, levels, has_cues = trellis[2]
    rows = _rows(STAGE, trellis)
    level = tl.arange(0, LEVELS)[None, None, :]

    cells = (states if STAGE == _ARRIVE else junctions) * levels
    for first_cell in range(0, cells, ROWS * WAYS * LEVELS):
        index = first_cell + tl.arange(0, ROWS * WAYS * LEVELS)
        tl.store(earlier + index, 0.0, index < cells)
    tl.debug_barrier()

    masses = tl.zeros([ROWS, 1, LEVELS], before.dtype.element_ty)
    for first_row in range(0, rows, ROWS):
        row = first_row + tl.arange(0, ROWS)
        own = row[:, None, None] * levels + level
        inside = (row[:, None, None] < rows) & (level < levels)
        merged = _finite(tl.load(after + own, inside, 0.0)) + shift
        posterior = tl.load(later + own, inside, 0.0, volatile=True) / mass  # Atomic sums bypass a plain load's cache.

        first, count = _ways(STAGE, row, row < rows, trellis)
        for first_rank in range(0, tl.max(count, 0), WAYS):
            rank = first_rank + tl.arange(0, WAYS)
            terms, cell, way, symbol = _terms(STAGE, before, row, first, count, rank, t, trellis, LEVELS)
            joint = posterior * tl.exp(terms - merged)
            over_levels = tl.sum(joint, 2, keep_dims=True)
            masses += tl.sum(joint, 1, keep_dims=True)
            if STAGE == _ARRIVE:
                _add(earlier + cell, joint, 1)
                _add(emit_uses + t * symbols * levels + symbol * levels + level, joint, 1)
                _add(arc_uses + way, over_levels, 1)
                _add(cue_uses + t * arcs + way, over_levels, has_cues)
            elif STAGE == _WALK:
                _add(earlier + cell, over_levels, 1)
                move = t * levels * levels + rank[None, :, None] * levels + level
                _add(walk_uses + move, tl.sum(joint, 0, keep_dims=True), wanted)
            else:
                _add(earlier + cell, joint, 1)
                _add(step_uses + way, over_levels, wanted)
    tl.debug_barrier()
    return tl.sum(masses)


@triton.jit(do_not_specialize=[*_ANY_VALUE, "for_steps", "for_walk"])
def backward(
    init_uses, start_uses, arc_uses, step_uses, emit_uses, walk_uses, cue_uses,
    totals, messages, norms, work, for_steps, for_walk,
    log_init, log_start, log_arcs, log_steps, log_emit, log_walk, log_cues, arc_table, arc_starts, state_table, lengths,
    steps, states, arcs, junctions, silent_steps, symbols, levels, has_cues,
    ROWS: tl.constexpr, WAYS: tl.constexpr, LEVELS: tl.constexpr,
):  # fmt: skip
    """Fill the seven tables of uses, which start at 0. `work` is [B, 2 S + 3 J, V]."""
    item = tl.program_id(0).to(tl.int64)
    weights = (log_init, log_start, log_arcs, log_steps, log_emit, log_walk, log_cues)
    sizes = (steps, states, arcs, junctions, silent_steps, symbols, levels, has_cues)
    trellis = _own(item, weights, (arc_table, arc_starts, state_table), sizes)
    uses = _own_weights((init_uses, start_uses, arc_uses, step_uses, emit_uses, walk_uses, cue_uses), item, sizes)

    # The forward pass's results are recomputed from the messages. Gamma is the posterior of each.
    at_states = work + item * (2 * states + 3 * junctions) * levels
    gamma_states = at_states + states * levels
    arrived = gamma_states + states * levels
    gamma_arrived = arrived + junctions * levels
    gamma_message = gamma_arrived + junctions * levels

    length = tl.load(lengths + item)
    mass = tl.full([], 1.0, work.dtype.element_ty)
    if tl.abs(tl.load(totals + item)) < _INF:
        for back in range(0, length + 1):
            t = length - back
            message = messages + (item * steps + t) * junctions * levels
            previous = message - junctions * levels
            norm = tl.load(norms + item * steps + t - 1, t > 0, 0.0)
            if t > 0:
                _stage(_ENTER, previous, at_states, norm, t, 0, trellis, ROWS, WAYS, LEVELS)
            else:
                _begin(at_states, trellis, ROWS, LEVELS)

            if back == 0:
                total = _merge_all(at_states, states * levels, 0, ROWS * WAYS * LEVELS)
                for first_cell in range(0, states * levels, ROWS * WAYS * LEVELS):
                    cell = first_cell + tl.arange(0, ROWS * WAYS * LEVELS)
                    score = tl.load(at_states + cell, cell < states * levels, -_INF)
                    tl.store(gamma_states + cell, tl.exp(score - total), cell < states * levels)
                tl.debug_barrier()
            else:
                _stage(_ARRIVE, at_states, arrived, 0.0, t, 0, trellis, ROWS, WAYS, LEVELS)
                mass = _stage_back(
                    _WALK, arrived, message, 0.0, gamma_arrived, gamma_message, mass, t, uses, for_walk, trellis,
                    ROWS, WAYS, LEVELS,
                )  # fmt: skip
                mass = _stage_back(
                    _ARRIVE, at_states, arrived, 0.0, gamma_states, gamma_arrived, mass, t, uses, 1, trellis,
                    ROWS, WAYS, LEVELS,
                )  # fmt: skip

            if t > 0:
                mass = _stage_back(
                    _ENTER, previous, at_states, norm, gamma_message, gamma_states, mass, t, uses, for_steps, trellis,
                    ROWS, WAYS, LEVELS,
                )  # fmt: skip

        # The posterior of the first frame.
        level = tl.arange(0, LEVELS)
        for first_state in range(0, states, ROWS):
            state = first_state + tl.arange(0, ROWS)
            inside = (state[:, None] < states) & (level[None, :] < levels)
            first = tl.load(gamma_states + state[:, None] * levels + level[None, :], inside, 0.0, volatile=True) / mass
            _add(uses[0] + state, tl.sum(first, 1), 1)
            _add(uses[1] + level, tl.sum(first, 0), 1)


@triton.jit
def _states_before(
    t, state, wanted, messages, best, trellis, ROWS: tl.constexpr, WAYS: tl.constexpr, LEVELS: tl.constexpr
):
    """[ROWS, LEVELS]: the forward score of each `state` [ROWS] before step t, up to a constant."""
    _, _, _, junctions, _, _, levels, _ = trellis[2]
    if t > 0:
        message = messages + (t - 1) * junctions * levels
        scores = _merged(_ENTER, message, state, wanted, t, best, trellis, ROWS, WAYS, LEVELS)
    else:
        scores = _first_states(state, wanted, trellis, LEVELS)
    return scores


@triton.jit
def _compete(top, choice, scores, row, uniform, drawn, LEVELS: tl.constexpr):
    """The best score so far and its index `row * LEVELS + level`, after `scores` [ROWS, LEVELS]. The first best wins.

    If the choice is `drawn`, each score first gains Gumbel noise, which the number at `uniform` seeds.
    """
    index = row[:, None] * LEVELS + tl.arange(0, LEVELS)[None, :]
    if drawn != 0:
        seed = (tl.load(uniform) * 2.0**53).to(tl.int64)
        scores -= tl.log(-tl.log(tl.maximum(tl.rand(seed, index), 2.0**-33))).to(scores.dtype)
    peak = tl.max(scores)
    first_best = tl.min(tl.where(scores == peak, index, 2**31 - 1))
    return tl.maximum(top, peak), tl.where(peak > top, first_best, choice)


@triton.jit(do_not_specialize=[*_ANY_VALUE, "best", "draws"])
def trace_back(
    paths, messages, uniforms, best, draws,
    log_init, log_start, log_arcs, log_steps, log_emit, log_walk, log_cues, arc_table, arc_starts, state_table, lengths,
    steps, states, arcs, junctions, silent_steps, symbols, levels, has_cues,
    ROWS: tl.constexpr, WAYS: tl.constexpr, LEVELS: tl.constexpr,
):  # fmt: skip
    """Fill `paths` [B, N, T + 1, 3], one for each program: `draws` draws, or if that is 0 one path of best choices.

    Row t holds the arc of step t, and the state and the level before it. The row after the last step has no arc.
    """
    path = tl.program_id(0).to(tl.int64)
    item = path // tl.maximum(draws, 1)
    weights = (log_init, log_start, log_arcs, log_steps, log_emit, log_walk, log_cues)
    sizes = (steps, states, arcs, junctions, silent_steps, symbols, levels, has_cues)
    trellis = _own(item, weights, (arc_table, arc_starts, state_table), sizes)
    _, _, _, log_steps, _, log_walk, _ = trellis[0]
    arc_table, arc_starts, state_table = trellis[1]
    messages += item * steps * junctions * levels
    uniforms += path * (steps + 1)
    paths += path * (steps + 1) * 3
    every_level = tl.arange(0, LEVELS)[None, :]
    length = tl.load(lengths + item)

    top = tl.full([], -_INF, messages.dtype.element_ty)
    choice = tl.zeros([], tl.int32)
    for first_state in range(0, states, ROWS):
        row = first_state + tl.arange(0, ROWS)
        scores = _states_before(length, row, row < states, messages, best, trellis, ROWS, WAYS, LEVELS)
        top, choice = _compete(top, choice, scores, row, uniforms + length, draws, LEVELS)
    state = choice // LEVELS
    level = choice % LEVELS
    tl.store(paths + 3 * length + 1, state)
    tl.store(paths + 3 * length + 2, level)

    for back in range(0, length):
        t = length - 1 - back
        # The arcs that can lead to the state are those into the junctions of its block.
        first_step = tl.load(state_table + 4 * state)
        first_junction = tl.load(state_table + 4 * state + 1)
        stop = tl.load(arc_starts + first_junction + tl.load(state_table + 4 * state + 2))
        walk = tl.load(log_walk + t * levels * levels + every_level * levels + level, every_level < levels, -_INF)

        top = tl.full([], -_INF, messages.dtype.element_ty)
        choice = tl.zeros([], tl.int32)
        for first_place in range(tl.load(arc_starts + first_junction), stop, ROWS):
            place = first_place + tl.arange(0, ROWS)
            exists = place < stop
            junction = tl.load(arc_table + 4 * place + 3, exists, 0)
            source = tl.load(arc_table + 4 * place + 1, exists, 0)
            silent = tl.load(log_steps + first_step + junction - first_junction, exists, -_INF)
            weight = _arc(place[:, None], exists[:, None], every_level, t, trellis)[3] + silent[:, None] + walk
            scores = weight + _states_before(t, source, exists, messages, best, trellis, ROWS, WAYS, LEVELS)
            top, choice = _compete(top, choice, scores, place, uniforms + t, draws, LEVELS)

        state = tl.load(arc_table + 4 * (choice // LEVELS) + 1)
        level = choice % LEVELS
        tl.store(paths + 3 * t, tl.load(arc_table + 4 * (choice // LEVELS)))
        tl.store(paths + 3 * t + 1, state)
        tl.store(paths + 3 * t + 2, level)
