"""Calibration of note confidences: whether notes with a confidence of 0.8 are right eight times in ten.

Shapes: N notes, D features.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mtlm.inference.solvers.logistic import logistic_regression

__all__ = ["calibration_error"]


def calibration_error(confidence: Tensor, correct: Tensor, bins: int = 10) -> float:
    """The expected calibration error: |confidence - accuracy| in equal bins, weighted by their numbers of notes.

    Args:
        confidence: [N], from 0 to 1.
        correct: [N], whether each note is right.
        bins: how many parts the range of confidences is cut into.

    Example:
        >>> calibration_error(torch.tensor([0.75, 0.75, 0.75, 0.75]), torch.tensor([True, True, False, False]))
        0.25
    """
    confidence = confidence.double()
    bin_of_note = (confidence * bins).long().clamp(0, bins - 1)
    gaps = confidence.new_zeros(bins).index_add_(0, bin_of_note, confidence - correct.double())
    return float(gaps.abs().sum() / max(len(confidence), 1))


def held_out_confidence(features: Sequence[Tensor], correct: Sequence[Tensor]) -> list[Tensor]:
    """Each group's confidences [N], by a logistic fit of `correct` [N] to `features` [N, D] in the other groups."""

    def without(parts: Sequence[Tensor], left_out: int) -> Tensor:
        return torch.cat([part for index, part in enumerate(parts) if index != left_out]).double()

    confidences = []
    for index, held_out in enumerate(features):
        weights = logistic_regression(without(features, index), without(correct, index))  # [D]
        confidences.append((held_out.double() @ weights).sigmoid())
    return confidences
