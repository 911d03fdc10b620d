# mypy: disable-error-code="no-untyped-def"
"""The beam search's backward pass and its ranking of the next segments, as compiled loops.

`segments.search` has each as a tensor program, with its arguments and shapes. Both results arrive filled with -inf.
A segment's *age* is its duration less one. It *crosses* if the step after it lies in the next block.
"""

import numpy as np

from mtlm.inference.kernels.compiled import loop
from mtlm.inference.kernels.numba_segments import fill, raise_to


@loop
def best_to_come(start, stop, changes, durations, labels, pairs, contexts, scores, lengths, periods, messages, started):
    """Fill `messages` for the sequences from `start` to `stop`. `pairs` is [N, P, previous]; `started` [P] is room."""
    _, regimes, width, label_count = labels.shape
    for item in range(start, stop):
        own = messages[item]
        fill(own[lengths[item]], 0)
        for t in range(lengths[item] - 1, -1, -1):
            position = t % periods[item]
            for regime in range(regimes):
                # The best from a segment of each label that starts at t.
                fill(started, -np.inf)
                for age in range(width):
                    after = own[t + 1 + age, int(position + 1 + age >= periods[item]), regime]
                    observed = scores[item, t, age]
                    duration = durations[item, regime, position, age]
                    for label in range(label_count):
                        started[label] = max(started[label], after[label] + observed[label] + duration)

                within = own[t, 0, regime]
                for label in range(label_count):
                    raise_to(within, pairs[item, label], started[label] + labels[item, regime, position, label])
                for previous in range(label_count):
                    within[previous] += contexts[item, regime, position, previous]

                for earlier in range(regimes):
                    raise_to(own[t, 1, earlier], within, changes[item, earlier, regime])


@loop
def best_continuations(to_come, segments, regimes, first, periods, best):
    """Fill `best` for the hypotheses whose `first` is not -1."""
    size, hypotheses, width, label_count = best.shape
    for item in range(size):
        for hypothesis in range(hypotheses):
            t = first[item, hypothesis]
            if t < 0:
                continue
            position = t % periods[item]
            for age in range(width):
                row = best[item, hypothesis, age]
                after = to_come[item, t + 1 + age, int(position + 1 + age >= periods[item])]
                own = segments[item, position, age]
                for regime in range(len(own)):
                    before = regimes[item, hypothesis, regime]
                    for label in range(label_count):
                        row[label] = max(row[label], after[regime, label] + own[regime, label] + before)
