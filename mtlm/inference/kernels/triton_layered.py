# mypy: disable-error-code="no-untyped-def"
"""The forward pass, the backward pass and the trace-back of a structured chain, in Triton and in log space.

A structured chain is an HMM whose transition is L *layers* of sparse edges. Each *node* of a layer takes the logsumexp,
or with `best` the maximum, over K edges from earlier nodes or from the previous frame's states. An edge's *cue* picks a
further log weight that varies with time. Shapes: B sequences of up to T frames; N nodes, in one layer or in all, of
which the last S are the states.

One program takes one sequence through all its frames. Its threads hand each layer's result to one another through
global memory, behind a barrier. The tables are those of `layered`, and the arguments in upper case are a `Tiling`:

    layout                            [L, 3]: the first edge, K and N of each layer
    layers, frames, states, nodes     L, T, S and N
    weight_items, edges               the shape of `weights`
    cue_items, cue_steps, cue_count   the shape of `log_cues`

A frame's nodes follow the previous frame's states in `messages`, so a source is an offset from those states.

A trace-back gives D paths for each sequence.
"""

import triton
import triton.language as tl

from mtlm.inference.kernels.triton_common import INF, choose, finite_max, merge

# Triton would compile again whenever one of these became 1 or a multiple of 16.
_ANY_VALUE = ["best", "count", "size", "layers", "frames", "states", "nodes"]
_ANY_VALUE += ["weight_items", "edges", "cue_items", "cue_steps", "cue_count"]


@triton.jit
def _layer(layout, layer):
    """Its first edge, K and N."""
    return tl.load(layout + 3 * layer), tl.load(layout + 3 * layer + 1), tl.load(layout + 3 * layer + 2)


@triton.jit
def _terms(edge, exists, before, weights, log_cues, sources, cues):
    """Of each `edge` that `exists`: the message at its source plus its log weight, its source, and its cue."""
    source = tl.load(sources + edge, exists, 0)
    cue = tl.load(cues + edge, exists, 0)
    weight = tl.load(weights + edge, exists, -INF) + tl.load(log_cues + cue)
    return tl.load(before + source, exists, 0.0) + weight, source, cue


@triton.jit(do_not_specialize=_ANY_VALUE)
def forward(
    log_init, log_emit, messages, totals, best,
    weights, log_cues, sources, cues, lengths, layout,
    layers, frames, states, nodes, weight_items, edges, cue_items, cue_steps, cue_count,
    STATES: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """From `log_init` [B, S] and `log_emit` [B, T, S] to `messages` [B, T, N] and `totals` [B]."""
    item = tl.program_id(0).to(tl.int64)
    weights += item % weight_items * edges
    log_cues += item % cue_items * cue_steps * cue_count
    log_emit += item * frames * states
    before = messages + item * frames * nodes + nodes - states
    state = tl.arange(0, STATES)
    inside = state < states
    way = tl.arange(0, WIDTH)[None, :]

    message = tl.load(log_init + item * states + state, inside, -INF) + tl.load(log_emit + state, inside, 0.0)
    # `tl.max` skips NaN, so bad values are noted apart.
    valid_messages = message < INF
    valid_terms = tl.full([ROWS, WIDTH], True, tl.int1)
    peak = finite_max(message, 0)
    message -= peak
    tl.store(before + state, message, inside)
    # The peaks add up in float64, so that precision does not fall as the sequence grows.
    total = peak.to(tl.float64)

    for t in range(1, tl.load(lengths + item)):
        own_cues = log_cues + (tl.minimum(t, cue_steps) - 1).to(tl.int64) * cue_count
        place = before + states
        for layer in range(0, layers):
            tl.debug_barrier()
            first_edge, ways, size = _layer(layout, layer)
            for first in range(0, size, ROWS):
                row = first + tl.arange(0, ROWS)
                edge = first_edge + way * size + row[:, None]
                exists = (row[:, None] < size) & (way < ways)
                terms, _source, _cue = _terms(edge, exists, before, weights, own_cues, sources, cues)
                valid_terms &= terms < INF
                tl.store(place + row, merge(terms, 1, best), row < size)
            place += size

        # The last layer's nodes are the states. They take their emissions and give up their peak.
        tl.debug_barrier()
        before += nodes
        log_emit += states
        message = tl.load(before + state, inside, -INF) + tl.load(log_emit + state, inside, 0.0)
        valid_messages &= message < INF
        peak = finite_max(message, 0)
        message -= peak
        total += peak.to(tl.float64)
        tl.debug_barrier()
        tl.store(before + state, message, inside)

    total += merge(message, 0, best).to(tl.float64)
    valid = tl.min(valid_messages.to(tl.int32)) * tl.min(valid_terms.to(tl.int32))
    tl.store(totals + item, tl.where(valid == 1, total, float("nan")))


@triton.jit(do_not_specialize=_ANY_VALUE)
def backward(
    messages, flows, edge_counts, cue_counts, count,
    weights, log_cues, sources, cues, lengths, layout,
    layers, frames, states, nodes, weight_items, edges, cue_items, cue_steps, cue_count,
    STATES: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """From `messages` to `flows` [B, T, N], the posterior of each node, and, if `count`, the counts. All start at 0.

    A node's flow is shared among its edges by the softmax of their terms, and goes on to their sources. Atomic sums
    bypass a plain load's cache, so flows are read as volatile.
    """
    item = tl.program_id(0).to(tl.int64)
    last = tl.load(lengths + item) - 1
    weights += item % weight_items * edges
    log_cues += item % cue_items * cue_steps * cue_count
    edge_counts += item * edges
    cue_counts += item * cue_steps * cue_count
    messages += (item * frames + last + 1) * nodes - states
    flows += (item * frames + last + 1) * nodes - states
    state = tl.arange(0, STATES)
    inside = state < states
    way = tl.arange(0, WIDTH)[None, :]

    odds = tl.exp(tl.load(messages + state, inside, -INF))
    # Such a sum is at least 1, or 0 where everything is impossible.
    tl.store(flows + state, odds / tl.maximum(tl.sum(odds, 0), 1.0), inside)

    for back in range(0, last):
        cue_row = tl.minimum(last - 1 - back, cue_steps - 1) * cue_count
        place = flows + states
        messages -= nodes
        flows -= nodes
        for later_layers in range(0, layers):
            tl.debug_barrier()
            first_edge, ways, size = _layer(layout, layers - 1 - later_layers)
            place -= size
            for first in range(0, size, ROWS):
                row = first + tl.arange(0, ROWS)
                edge = first_edge + way * size + row[:, None]
                exists = (row[:, None] < size) & (way < ways)
                terms, source, cue = _terms(edge, exists, messages, weights, log_cues + cue_row, sources, cues)
                shares = tl.exp(terms - finite_max(terms, 1)[:, None])
                flow = tl.load(place + row, row < size, 0.0, volatile=True)
                joint = shares * (flow / tl.maximum(tl.sum(shares, 1), 1.0))[:, None]
                tl.atomic_add(flows + source, joint, joint > 0, sem="relaxed")
                if count != 0:
                    tl.atomic_add(edge_counts + edge, joint, joint > 0, sem="relaxed")
                    tl.atomic_add(cue_counts + cue_row + cue, joint, (joint > 0) & (cue > 0), sem="relaxed")

        # Dividing by the frame's mass keeps rounding errors from adding up.
        tl.debug_barrier()
        earlier = tl.load(flows + state, inside, 0.0, volatile=True)
        mass = tl.sum(earlier, 0)
        tl.debug_barrier()
        tl.store(flows + state, earlier / tl.where(mass > 0, mass, 1.0), inside)


@triton.jit(do_not_specialize=_ANY_VALUE)
def trace_back(
    messages, uniforms, paths, best, size,
    weights, log_cues, sources, cues, lengths, layout,
    layers, frames, states, nodes, weight_items, edges, cue_items, cue_steps, cue_count,
    STATES: tl.constexpr, ROWS: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """From `messages` to the states `paths` [D, B, T]. B is `size`.

    Each edge is the best given the later ones if `best`, else drawn with `uniforms` [D, B, T, L].
    """
    draw = tl.program_id(0).to(tl.int64)
    item = draw % size
    last = tl.load(lengths + item) - 1
    weights += item % weight_items * edges
    log_cues += item % cue_items * cue_steps * cue_count
    before = messages + (item * frames + last + 1) * nodes - states
    uniforms += draw * frames * layers
    paths += draw * frames
    every = tl.arange(0, STATES)
    way = tl.arange(0, WIDTH)

    # The first frame has no step into it, so its numbers are free for the last state.
    node = choose(tl.load(before + every, every < states, -INF), states, uniforms, best, STATES)
    tl.store(paths + last, node)

    for back in range(0, last):
        t = last - back
        own_cues = log_cues + (tl.minimum(t, cue_steps) - 1) * cue_count
        before -= nodes
        node += nodes
        place = states + nodes
        for later_layers in range(0, layers):
            layer = layers - 1 - later_layers
            first_edge, ways, count = _layer(layout, layer)
            place -= count
            # An edge may have led past this layer.
            if node >= place:
                into = first_edge + node - place
                terms, _source, _cue = _terms(into + way * count, way < ways, before, weights, own_cues, sources, cues)
                choice = choose(terms, ways, uniforms + t * layers + layer, best, WIDTH)
                node = tl.load(sources + into + choice * count)
        tl.store(paths + t - 1, node)
