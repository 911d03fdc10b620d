# mypy: disable-error-code="no-untyped-def"
"""The forward pass, the backward pass and the trace-back of one sequence's trellis, as compiled loops.

A trellis is an HMM whose state is a pair: an automaton's state, and a *level* such as a tempo. A step takes an arc,
which emits a symbol and ends at a *junction*; *walks* to the next level; and takes a *silent step*, which emits
nothing, from the junction to the next state. Below, i is a state, j a junction, and v and w are among the V levels.

One step takes the forward message over (state, level) through three products, and divides it by its largest entry:

    arrived[j, v] = sum over the arcs a into j of  state[source(a), v] * arc[a] * emit[t, symbol(a), v] * cue[t, a]
    message[j, w] = sum over v of  arrived[j, v] * walk[t, v, w]
    state[i, w]   = sum over j of  message[j, w] * silent step[j, i]

The weights are probabilities of at most 1. With `best` they are logarithms, a product is `+` and a sum is `max`.

`weights` and `graph` are the tables of `trellis_operators` for one sequence, cut to its T steps. `cues` has no rows if
there are none. The tables that the loops work in have their V columns padded to whole vectors, with weights of 0.

Shapes: S states, A arcs, J junctions, E silent steps, X symbols, N paths. A *block* is a run of junctions and a run of
states, with a silent step between every pair. Alpha is a forward message, and beta a backward one.
"""

import numpy as np

from mtlm.inference.kernels import simd
from mtlm.inference.kernels.compiled import helper, loop
from mtlm.inference.kernels.simd import full, lanes, load, load_row, maximum, repeated, store, store_row, where_below

# numba compiles a helper anew for each literal that it is called with. These are not literals.
_SUMS = np.bool_(False)
_START = np.int64(0)
_ONE = np.int64(1)


@helper
def _zero(best):
    return -np.inf if best else 0.0


@helper
def _times(first, second, best):
    """Of two numbers, or of two vectors."""
    return first + second if best else first * second


@helper
def _add_product(total, first, second, best):
    """`total + first * second`, of vectors."""
    return maximum(total, first + second) if best else total + first * second


@helper
def _table(rows, columns, like, value):
    """[rows, padded columns], filled with `value`, in the dtype of `like`."""
    width = (columns + lanes(like) - 1) // lanes(like) * lanes(like)
    # A vector that straddles two cache lines takes twice as long to load, so the table starts at a line.
    memory = np.empty(rows * width + lanes(like), like.dtype)
    for index in range(len(memory)):
        memory[index] = value
    skipped = -(np.intp(memory.ctypes.data) // memory.itemsize) % lanes(like)
    return memory[skipped : skipped + rows * width].reshape(rows, width)


@helper
def _read(source, table, fill):
    """From `source` [N, V] to the padded `table`, with `fill` in the padding."""
    for row in range(len(table)):
        for column in range(0, table.shape[1], lanes(table)):
            store(table, (row, column), load_row(source, (row, column), fill))


@helper
def _write(table, target):
    """From the padded `table` to `target` [N, V]."""
    for row in range(len(table)):
        for column in range(0, table.shape[1], lanes(table)):
            store_row(target, (row, column), load(table, (row, column)))


@helper
def _product(left, layout, right, terms, out, rows, columns, best):
    """`out[rows, :columns] = matrix @ right[terms, :columns]`, for the ranges `rows` and `terms`.

    With `layout` as (start, row stride, term stride), `matrix[m, k]` is `left.flat[start + m * row stride + k * term
    stride]`.
    """
    start, row_stride, term_stride = layout
    first_row = rows.start
    row_count = rows.stop - rows.start
    zero = full(out, _zero(best))

    # Four rows at once share each load, and their sums do not wait for one another. The last row fills up the four.
    for row_0 in range(0, row_count, 4):
        row_1 = min(row_0 + 1, row_count - 1)
        row_2 = min(row_0 + 2, row_count - 1)
        row_3 = min(row_0 + 3, row_count - 1)
        for column in range(0, columns, lanes(out)):
            total_0 = total_1 = total_2 = total_3 = zero
            for term in range(terms.stop - terms.start):
                vector = load(right, (terms.start + term, column))
                at = start + term * term_stride
                total_0 = _add_product(total_0, repeated(left, at + row_0 * row_stride), vector, best)
                total_1 = _add_product(total_1, repeated(left, at + row_1 * row_stride), vector, best)
                total_2 = _add_product(total_2, repeated(left, at + row_2 * row_stride), vector, best)
                total_3 = _add_product(total_3, repeated(left, at + row_3 * row_stride), vector, best)
            store(out, (first_row + row_0, column), total_0)
            store(out, (first_row + row_1, column), total_1)
            store(out, (first_row + row_2, column), total_2)
            store(out, (first_row + row_3, column), total_3)


@helper
def _block(state_table, state):
    """The block of silent steps that begins with `state`: its first step, and its junctions and states as ranges."""
    first_step = np.intp(state_table[state, 0])
    first_junction = np.intp(state_table[state, 1])
    junctions = range(first_junction, first_junction + state_table[state, 2])
    return first_step, junctions, range(state, state + state_table[state, 3])


@helper
def _begin(init, start, states, best):
    """The `states` [S, V] before the first step."""
    for state in range(len(init)):
        for level in range(len(start)):
            states[state, level] = _times(init[state], start[level], best)


@helper
def _arrive(states, arcs, cues, t, emit, arc_table, arc_starts, arrived, best):
    """From `states` [S, V] along the arcs to `arrived` [J, V], under step t's `emit` [X, V]."""
    for junction in range(len(arrived)):
        for column in range(0, arrived.shape[1], lanes(arrived)):
            total = full(arrived, _zero(best))
            for place in range(arc_starts[junction], arc_starts[junction + 1]):
                arc = arc_table[place, 0]
                weight = repeated(arcs, arc)
                if len(cues):
                    weight = _times(weight, repeated(cues, t * len(arcs) + arc), best)
                weight = _times(weight, load(emit, (arc_table[place, 2], column)), best)
                total = _add_product(total, weight, load(states, (arc_table[place, 1], column)), best)
            store(arrived, (junction, column), total)


@helper
def _enter(message, steps, state_table, states, best):
    """From the `message` [J, V] along the silent steps to `states` [S, V]."""
    state = _START
    while state < len(states):
        first_step, junctions, own = _block(state_table, state)
        layout = first_step, junctions.stop - junctions.start, _ONE
        _product(steps, layout, message, junctions, states, own, states.shape[1], best)
        state = own.stop


@helper
def _total(states, levels, best):
    """The sum of `states` [S, V], in float64."""
    total = _zero(best)
    for state in range(len(states)):
        for level in range(levels):
            total = max(total, states[state, level]) if best else total + states[state, level]
    return total


@helper
def _normalise(message, floor, upper, best):
    """Bound what underflow took from the `message` [J, V], and divide it by its largest entry, which is returned.

    A lower bound drops what lies under `floor`, and an `upper` one adds `floor` to everything.
    """
    peaks = full(message, _zero(best))
    for junction in range(len(message)):
        for column in range(0, message.shape[1], lanes(message)):
            peaks = maximum(peaks, load(message, (junction, column)))

    peak = np.float64(simd.largest(peaks))
    if best:
        peak = peak if peak > -np.inf else 0.0
    elif upper:
        peak += floor
    else:
        peak = max(peak, floor)

    factor = full(message, -peak if best else 1 / peak)
    for junction in range(len(message)):
        for column in range(0, message.shape[1], lanes(message)):
            vector = load(message, (junction, column))
            if not best:
                vector = vector + floor if upper else where_below(vector, floor, 0.0, vector)
            store(message, (junction, column), _times(vector, factor, best))
    return peak


@loop
def forward(weights, graph, best, floor, upper, messages, norms):
    """The sum of the last states. Fills `norms` [T] with the divisors, and `messages` [T or 0, J, V]."""
    init, start, arcs, steps, emit, walk, cues = weights
    arc_table, arc_starts, state_table = graph
    length, symbols, levels = emit.shape
    junctions = len(arc_starts) - 1

    states = _table(len(init), levels, init, _zero(best))
    arrived = _table(junctions, levels, init, _zero(best))
    message = _table(junctions, levels, init, _zero(best))
    emit_now = _table(symbols, levels, init, _zero(best))
    walk_now = _table(levels, levels, init, _zero(best))
    by_row = _START, arrived.shape[1], _ONE

    _begin(init, start, states, best)
    for t in range(length):
        _read(emit[t], emit_now, _zero(best))
        _read(walk[t], walk_now, _zero(best))
        _arrive(states, arcs, cues, t, emit_now, arc_table, arc_starts, arrived, best)
        _product(arrived, by_row, walk_now, range(levels), message, range(junctions), levels, best)
        norms[t] = _normalise(message, floor, upper, best)
        if len(messages):
            _write(message, messages[t])
        _enter(message, steps, state_table, states, best)
    return _total(states, levels, best)


@helper
def _back_along_steps(beta_states, message, norm, steps, state_table, beta_message):
    """From `beta_states` [S, V] to `beta_message` [J, V], for the `message` before it was divided by `norm`."""
    width = message.shape[1]
    state = _START
    while state < len(beta_states):
        first_step, junctions, own = _block(state_table, state)
        layout = first_step, _ONE, junctions.stop - junctions.start
        _product(steps, layout, beta_states, own, beta_message, junctions, width, _SUMS)
        state = own.stop

    # What the forward pass dropped has no gradient, and its beta could overflow.
    factor = full(message, 1 / norm)
    for junction in range(len(message)):
        for column in range(0, width, lanes(message)):
            beta = load(beta_message, (junction, column)) * factor
            kept = where_below(load(message, (junction, column)), np.finfo(message.dtype).tiny, 0.0, beta)
            store(beta_message, (junction, column), kept)


@helper
def _count_steps(message, beta_states, levels, state_table, transposed, pairs, counts):
    """Add `message[j] . beta_states[i]` to the `counts` [E] of each silent step from j to i.

    `transposed` [V, C] and `pairs` [D, C] are room for the largest block, of C junctions and D states.
    """
    width = message.shape[1]
    state = _START
    while state < len(beta_states):
        step, own_junctions, own_states = _block(state_table, state)
        junctions = own_junctions.stop - own_junctions.start
        states = own_states.stop - own_states.start
        for junction in range(junctions):
            for level in range(levels):
                transposed[level, junction] = message[own_junctions.start + junction, level]
        layout = state * width, width, _ONE
        _product(beta_states, layout, transposed, range(levels), pairs, range(states), junctions, _SUMS)
        for row in range(states):
            for junction in range(junctions):
                counts[step + junction] += pairs[row, junction]
            step += junctions
        state = own_states.stop


@helper
def _back_along_arcs(beta_arrived, states, arcs, cues, t, emit, graph, beta_states, emit_uses, arc_uses):
    """From `beta_arrived` [J, V] to `beta_states` [S, V], and step t's `emit_uses` [X, V] and `arc_uses` [A]."""
    arc_table, arc_starts, _ = graph
    width = states.shape[1]
    zero = full(states, 0.0)
    for table in (beta_states, emit_uses):
        for row in range(len(table)):
            for column in range(0, width, lanes(states)):
                store(table, (row, column), zero)

    for junction in range(len(beta_arrived)):
        for place in range(arc_starts[junction], arc_starts[junction + 1]):
            arc = arc_table[place, 0]
            source = arc_table[place, 1]
            symbol = arc_table[place, 2]
            weight = repeated(arcs, arc)
            if len(cues):
                weight = weight * repeated(cues, t * len(arcs) + arc)

            uses = zero
            for column in range(0, width, lanes(states)):
                beta = load(beta_arrived, (junction, column)) * weight * load(emit, (symbol, column))
                posterior = beta * load(states, (source, column))  # of the arc and each level
                store(beta_states, (source, column), load(beta_states, (source, column)) + beta)
                store(emit_uses, (symbol, column), load(emit_uses, (symbol, column)) + posterior)
                uses = uses + posterior
            arc_uses[arc] = simd.total(uses)


@loop
def backward(weights, graph, messages, norms, uses):
    """Fill `uses`, which are 0 and shaped as the `weights`, with the expected uses of each weight.

    The silent steps, the walk and the cues are skipped if their tables in `uses` have no rows. The forward messages
    are called alpha, and those going back beta. Beta is scaled so that alpha * beta is a posterior.
    """
    init, start, arcs, steps, emit, walk, cues = weights
    init_uses, start_uses, arc_uses, step_uses, emit_uses, walk_uses, cue_uses = uses
    arc_table, arc_starts, state_table = graph
    length, symbols, levels = emit.shape
    junctions = len(arc_starts) - 1
    every_junction = range(junctions)
    every_level = range(levels)

    states = _table(len(init), levels, init, 0.0)
    arrived = _table(junctions, levels, init, 0.0)
    message = _table(junctions, levels, init, 0.0)
    beta_states = _table(len(init), levels, init, 0.0)
    beta_arrived = _table(junctions, levels, init, 0.0)
    beta_message = _table(junctions, levels, init, 0.0)
    emit_now = _table(symbols, levels, init, 0.0)
    emit_uses_now = _table(symbols, levels, init, 0.0)
    by_levels = _table(levels, levels, init, 0.0)
    arc_uses_now = np.zeros(len(arcs), arcs.dtype)
    by_row = _START, arrived.shape[1], _ONE
    by_column = _START, _ONE, arrived.shape[1]

    most_junctions = most_states = _START
    for state in range(len(init)):
        most_junctions = max(most_junctions, state_table[state, 2])
        most_states = max(most_states, state_table[state, 3])
    transposed = _table(levels, most_junctions, init, 0.0)
    pairs = _table(most_states, most_junctions, init, 0.0)

    for t in range(length, -1, -1):
        # Alpha before step t. The `message` is then that of step t - 1.
        if t:
            _read(messages[t - 1], message, 0.0)
            _enter(message, steps, state_table, states, _SUMS)
        else:
            _begin(init, start, states, _SUMS)

        if t == length:
            share = 1 / _total(states, levels, _SUMS)
            for state in range(len(init)):
                for level in range(levels):
                    beta_states[state, level] = share
        else:
            # Back through the level's move.
            for level in range(levels):
                for later in range(levels):
                    by_levels[later, level] = walk[t, level, later]
            _product(beta_message, by_row, by_levels, every_level, beta_arrived, every_junction, levels, _SUMS)

            _read(emit[t], emit_now, 0.0)
            if len(walk_uses):
                _arrive(states, arcs, cues, t, emit_now, arc_table, arc_starts, arrived, _SUMS)
                _product(arrived, by_column, beta_message, every_junction, by_levels, every_level, levels, _SUMS)
                for level in range(levels):
                    for later in range(levels):
                        walk_uses[t, level, later] = by_levels[level, later] * walk[t, level, later]

            uses_now = emit_uses_now, arc_uses_now
            _back_along_arcs(beta_arrived, states, arcs, cues, t, emit_now, graph, beta_states, *uses_now)
            _write(emit_uses_now, emit_uses[t])
            for arc in range(len(arcs)):
                arc_uses[arc] += arc_uses_now[arc]
                if len(cue_uses):
                    cue_uses[t, arc] = arc_uses_now[arc]

        # Back through the silent step that ended step t - 1.
        if t:
            if len(step_uses):
                _count_steps(message, beta_states, levels, state_table, transposed, pairs, step_uses)
            _back_along_steps(beta_states, message, norms[t - 1], steps, state_table, beta_message)

    for step in range(len(step_uses)):
        step_uses[step] *= steps[step]
    for state in range(len(init)):
        for level in range(levels):
            posterior = states[state, level] * beta_states[state, level]
            init_uses[state] += posterior
            start_uses[level] += posterior


@helper
def _recompute(state, t, init, start, steps, state_table, messages, best, states):
    """Row `state` of `states` [S, V], as it was before step t."""
    levels = len(start)
    for level in range(levels):
        states[state, level] = _zero(best) if t else _times(init[state], start[level], best)
    for rank in range(state_table[state, 2] if t else 0):
        weight = steps[state_table[state, 0] + rank]
        junction = state_table[state, 1] + rank
        for level in range(levels):
            term = _times(weight, messages[t - 1, junction, level], best)
            states[state, level] = max(states[state, level], term) if best else states[state, level] + term


@helper
def _choose(scores, count, uniforms, draw, t):
    """One of the first `count` `scores`: drawn in proportion, by `uniforms[draw, t]`; or with no uniforms the best."""
    choice = 0
    if not len(uniforms):
        for option in range(count):
            if scores[option] > scores[choice]:
                choice = option
        return choice

    total = 0.0
    for option in range(count):
        total += scores[option]
    remaining = total * uniforms[draw, t]
    for option in range(count):
        if scores[option] > 0:
            choice = option
            remaining -= scores[option]
            if remaining < 0:
                break
    return choice


@loop
def trace_back(weights, graph, messages, best, uniforms, paths):
    """Fill `paths` [N, T + 1, 3] with the arc out of each frame, its state and its level, from the last frame back.

    Each choice is drawn with `uniforms` [N, T + 1], or is the best if they have no rows.
    """
    init, start, arcs, steps, emit, walk, cues = weights
    arc_table, arc_starts, state_table = graph
    length, _, levels = emit.shape

    # Only the states that a path could have come from are recomputed, once for all paths.
    states = np.empty((len(init), levels), init.dtype)
    frame_of = np.empty(len(init), np.intp)
    scores = np.empty(max(len(init), len(arcs)) * levels, np.float64)

    for state in range(len(init)):
        _recompute(state, length, init, start, steps, state_table, messages, best, states)
        frame_of[state] = length
        for level in range(levels):
            scores[state * levels + level] = states[state, level]
    for draw in range(len(paths)):
        choice = _choose(scores, len(init) * levels, uniforms, draw, length)
        paths[draw, length, 1] = choice // levels
        paths[draw, length, 2] = choice % levels

    for t in range(length - 1, -1, -1):
        for draw in range(len(paths)):
            # Score each arc that can lead to the later state, under each level.
            first_step, junctions, _ = _block(state_table, paths[draw, t + 1, 1])
            first_place = arc_starts[junctions.start]
            later = paths[draw, t + 1, 2]
            count = _START
            for place in range(first_place, arc_starts[junctions.stop]):
                arc = arc_table[place, 0]
                source = np.intp(arc_table[place, 1])
                symbol = arc_table[place, 2]
                if frame_of[source] != t:
                    _recompute(source, t, init, start, steps, state_table, messages, best, states)
                    frame_of[source] = t

                silent = steps[first_step + arc_table[place, 3] - junctions.start]
                weight = _times(np.float64(arcs[arc]), silent, best)
                if len(cues):
                    weight = _times(weight, cues[t, arc], best)
                for level in range(levels):
                    score = _times(_times(weight, emit[t, symbol, level], best), walk[t, level, later], best)
                    scores[count + level] = _times(score, states[source, level], best)
                count += levels

            choice = _choose(scores, count, uniforms, draw, t)
            place = min(first_place + choice // levels, len(arcs) - 1)  # Even NaN must not lead outside the table.
            paths[draw, t, 0] = arc_table[place, 0]
            paths[draw, t, 1] = arc_table[place, 1]
            paths[draw, t, 2] = choice % levels
