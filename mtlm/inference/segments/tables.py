"""The semi-Markov model of `segments.model` as a `LogLinear` model, for its entropy, KL divergences and marginals.

A path cuts the steps into labelled *segments*, such as notes. Each *block* of steps, such as a bar, has a hidden
*regime* that weighs the durations and labels of the segments that start in it.

Shapes: N sequences of up to T steps, in blocks of up to W; P labels.
"""

import torch
from torch import Tensor

from mtlm.inference.loglinear import LogLinear, Tables
from mtlm.inference.segments.model import SegmentScores, SegmentWeights, span_scores
from mtlm.inference.segments.segment_chain import SegmentChain


def segment_tables(weights: SegmentWeights, evidence: SegmentScores) -> LogLinear:
    """Its first table is zeros [N, T, P], whose uses are the probabilities that each label covers each step."""
    count, _, longest, labels = evidence.scores.shape
    on_steps = torch.zeros_like(evidence.scores[:, :, 0])
    successions = weights.successions or (on_steps.new_zeros(count, labels, labels), torch.zeros_like(weights.labels))

    def log_normaliser(tables: Tables, twice: bool) -> Tensor:
        on_steps, scores, first, changes, durations, labels, pairs, contexts = tables
        # The copies may be kept for a backward pass, which tensors from inference mode may not.
        lengths, periods = evidence.lengths.clone(), evidence.periods.clone()
        chain = SegmentChain(SegmentScores(scores + span_scores(on_steps, longest), lengths, periods))
        return chain.log_normaliser(SegmentWeights(first, changes, durations, labels, (pairs, contexts)))

    tables = [
        on_steps,
        evidence.scores,
        weights.first,
        weights.changes,
        weights.durations,
        weights.labels,
        *successions,
    ]
    return LogLinear(tables, log_normaliser, [evidence.lengths, evidence.periods])
