# mypy: disable-error-code="no-untyped-def"
"""The forward pass, the backward pass and the trace-back of a structured chain, as compiled loops in log space.

A structured chain is an HMM whose transition is L *layers* of sparse edges. Each *node* of a layer takes the logsumexp,
or with `best` the maximum, over K edges from earlier nodes or from the previous frame's states. An edge's *cue* picks a
further log weight that varies with time. Shapes: B sequences of up to T frames; N nodes, in one layer or in all, of
which the last S are the states.

A loop takes the sequences from `start` to `stop`. `layered` describes its arguments, but for `layout` [L, 3], which
holds the first edge, K and N of each layer, and the last two, which are scratch. A vector holds neighbouring nodes of a
layer. Its lanes past the layer's end compute from the edges that follow, and their results are not used.

A trace-back gives D paths for each sequence.
"""

import numpy as np

from mtlm.inference.kernels.compiled import helper, loop
from mtlm.inference.kernels.numba_choice import choose
from mtlm.inference.kernels.simd import (
    exp,
    full,
    gather,
    lanes,
    lanes_below,
    largest,
    load,
    load_row,
    log,
    lowest,
    maximum,
    store,
    store_row,
    total,
)


@helper
def _rows(log_weights, log_cues, item, t):
    """Where sequence `item` finds the weights and the cues of the step into frame t."""
    return min(item, len(log_weights) - 1), min(item, len(log_cues) - 1), min(t, log_cues.shape[1]) - 1


@helper
def _weights(log_weights, log_cues, cues, rows, edge):
    """The log weights of the edges from `edge` on, with their cues."""
    weights = load(log_weights, (rows[0], edge))
    return weights + gather(log_cues, (rows[1], rows[2], 0), cues, edge) if log_cues.shape[2] > 1 else weights


@loop
def forward(
    start, stop, log_weights, log_cues, sources, cues, lengths, layout, log_init, log_emit, best, totals, messages,
    values, terms,
):  # fmt: skip
    """Fill `totals` [B], which are float64 and start at 0, and `messages` [B, T, N], unless that is [B, 0, N].

    `values` holds the previous frame's states and then this step's nodes.
    """
    states = log_emit.shape[2]
    nodes = messages.shape[2]
    width = lanes(values)
    for item in range(start, stop):
        valid = -1
        for j in range(len(values)):
            values[j] = 0
        for j in range(states):
            values[nodes + j] = log_init[item, j]

        for t in range(lengths[item]):
            rows = _rows(log_weights, log_cues, item, t)
            place = states
            for layer in range(len(layout) if t else 0):
                first, ways, size = layout[layer, 0], layout[layer, 1], layout[layer, 2]
                for n in range(0, size, width):
                    merged = full(values, -np.inf)
                    for k in range(ways):
                        edge = first + k * size + n
                        term = gather(values, (0,), sources, edge) + _weights(log_weights, log_cues, cues, rows, edge)
                        valid &= lanes_below(term, np.inf)
                        merged = maximum(merged, term)
                        store(terms, (k * width,), term)
                    if not best:
                        sums = full(values, 0)
                        for k in range(ways):
                            sums += exp(load(terms, (k * width,)) - merged)
                        merged += log(maximum(sums, 1))
                    store(values, (place + n,), merged)
                place += size

            peaks = full(values, -np.inf)
            for j in range(0, states, width):
                alpha = load(values, (nodes + j,)) + load_row(log_emit, (item, t, j), -np.inf)
                valid &= lanes_below(alpha, np.inf)
                peaks = maximum(peaks, alpha)
                store(values, (nodes + j,), alpha)

            # The peak moves from the message to the total. An impossible sequence stays at -inf in both.
            peak = largest(peaks)
            totals[item] += peak
            peak = max(peak, lowest(values))
            for j in range(0, states, width):
                store(values, (nodes + j,), load(values, (nodes + j,)) - peak)
            if messages.shape[1]:
                for n in range(0, nodes, width):
                    store_row(messages, (item, t, n), load(values, (states + n,)))
            for j in range(states):
                values[j] = values[nodes + j]

        if not best:
            masses = full(values, 0)
            for j in range(0, states, width):
                masses += exp(load(values, (nodes + j,)))
            totals[item] += np.log(total(masses))
        if valid != (1 << width) - 1:
            totals[item] = np.nan


@loop
def backward(
    start, stop, log_weights, log_cues, sources, cues, lengths, layout, messages, flows, edge_counts, cue_counts,
    values, terms,
):  # fmt: skip
    """Fill `flows` [B, T, N], the posterior of each node, and add to the two counts unless they are empty.

    A node's flow is shared among its edges by the softmax of their terms, and goes on to their sources. `values` holds
    the flows of the previous frame's states and then of this step's nodes.
    """
    nodes = messages.shape[2]
    states = layout[-1, 2]
    width = lanes(values)
    for item in range(start, stop):
        for j in range(0, states, width):
            store(values, (j,), exp(load_row(messages, (item, lengths[item] - 1, nodes - states + j), -np.inf)))

        for t in range(lengths[item] - 1, -1, -1):
            # Dividing by the frame's mass keeps rounding errors from adding up. An impossible sequence has none.
            mass = 0.0
            for j in range(states):
                mass += values[j]
            scale = 1 / mass if mass > 0 else 0.0
            for j in range(states):
                values[nodes + j] = values[j] * scale
            for n in range(nodes):
                values[n] = 0

            rows = _rows(log_weights, log_cues, item, t)
            place = states + nodes
            for layer in range(len(layout) - 1 if t else -1, -1, -1):
                first, ways, size = layout[layer, 0], layout[layer, 1], layout[layer, 2]
                place -= size
                for n in range(0, size, width):
                    flow = load(values, (place + n,))
                    if not lanes_below(full(values, 0), flow):
                        continue
                    peak = full(values, -np.inf)
                    for k in range(ways):
                        edge = first + k * size + n
                        term = gather(messages, (item, t - 1, nodes - states), sources, edge)
                        term += _weights(log_weights, log_cues, cues, rows, edge)
                        peak = maximum(peak, term)
                        store(terms, (k * width,), term)
                    sums = full(values, 0)
                    for k in range(ways):
                        odds = exp(load(terms, (k * width,)) - peak)
                        sums += odds
                        store(terms, (k * width,), odds)

                    flow /= maximum(sums, 1)
                    for k in range(ways):
                        store(terms, (k * width,), load(terms, (k * width,)) * flow)
                        for lane in range(min(width, size - n)):
                            edge = first + k * size + n + lane
                            share = terms[k * width + lane]
                            values[sources[edge]] += share
                            if len(edge_counts):
                                edge_counts[item, edge] += share
                                if cues[edge]:
                                    cue_counts[item, rows[2], cues[edge]] += share

            for n in range(0, nodes, width):
                store_row(flows, (item, t, n), load(values, (states + n,)))


@loop
def trace_back(
    start, stop, log_weights, log_cues, sources, cues, lengths, layout, messages, uniforms, paths, values, terms
):
    """Fill `paths` [D, B, T] within `lengths`, with draws by `uniforms` [D, B, T, L], or the best if that is empty."""
    nodes = messages.shape[2]
    states = layout[-1, 2]
    best = len(uniforms) == 0
    for item in range(start, stop):
        last = lengths[item] - 1
        for draw in range(len(paths)):
            for j in range(0, states, lanes(values)):
                store(values, (j,), load_row(messages, (item, last, nodes - states + j), -np.inf))
            # The first frame has no step into it, so its numbers are free for the last state.
            node = choose(values, states, best, 0.0 if best else uniforms[draw, item, 0, 0])
            paths[draw, item, last] = node

            for t in range(last, 0, -1):
                rows = _rows(log_weights, log_cues, item, t)
                node += nodes
                place = states + nodes
                for layer in range(len(layout) - 1, -1, -1):
                    first, ways, size = layout[layer, 0], layout[layer, 1], layout[layer, 2]
                    place -= size
                    if node < place:
                        continue  # An edge has led past this layer.
                    first += node - place
                    for k in range(ways):
                        edge = first + k * size
                        source = sources[edge] - states
                        before = messages[item, t, source] if source >= 0 else messages[item, t - 1, nodes + source]
                        terms[k] = before + (log_weights[rows[0], edge] + log_cues[rows[1], rows[2], cues[edge]])
                    store(terms, (ways,), full(terms, -np.inf))
                    k = choose(terms, ways, best, 0.0 if best else uniforms[draw, item, t, layer])
                    node = sources[first + k * size]
                paths[draw, item, t - 1] = node
