# mypy: disable-error-code="no-untyped-def"
"""The forward pass of a chain as a compiled loop; see `operators` for the arguments."""

import numpy as np

from mtlm.inference.kernels.compiled import helper, loop


@helper
def _merge(terms, best):
    """The maximum if `best`, else logsumexp."""
    peak = terms.max()
    if best or not peak > -np.inf:
        return peak
    total = 0.0
    for term in terms:
        total += np.exp(term - peak)
    return peak + np.log(total)


@loop
def forward(log_init, log_emit, weights, sources, lengths, best, messages, totals):
    size, steps, states, width = weights.shape
    terms = np.empty(width, weights.dtype)
    for item in range(size):
        total = 0.0
        for j in range(states):
            messages[item, 0, j] = log_init[item, j] + log_emit[item, 0, j]
        for t in range(1, lengths[item]):
            peak = messages[item, t - 1].max()
            peak = peak if peak > -np.inf else 0
            total += peak
            for j in range(states):
                for k in range(width):
                    terms[k] = (
                        messages[item, t - 1, sources[item, j, k]] - peak + weights[item, min(t, steps) - 1, j, k]
                    )
                messages[item, t, j] = _merge(terms, best) + log_emit[item, t, j]
        totals[item] = total + _merge(messages[item, lengths[item] - 1], best)
