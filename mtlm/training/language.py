"""Gradient training of any language model, on the negative log probability of written sequences for each event.

A model of tables comes here with its counts or its EM done, so these steps refine it. A sequence that a model cannot
write at all, such as one with a value that it lacks, is left out of the loss and counted in `covered`.

Shapes: B sequences.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mtlm.errors import InputError
from mtlm.metrics import Pooled
from mtlm.training.loop import Objective, Optimisation, Schedule, evaluating

_MAX_GRADIENT_NORM = 1.0
_SCORED_TOGETHER = 16
"""The sequences in a batch that needs no gradient. Both were set by hand."""


class Likelihood(NamedTuple):
    """How one model scores its kind of sequence."""

    model: nn.Module
    log_prob: Callable[[Sequence[Any]], Tensor]
    """From B sequences to their log probabilities [B], or -inf."""
    events: Callable[[Any], int]
    """The notes or note values of one sequence."""

    def figures(self, sequences: Sequence[Any]) -> dict[str, Pooled]:
        """The `loss` in nats for each event, and the share of the events that is `covered` by it."""
        log_probs = self._log_probs(sequences)
        events = np.array([self.events(sequence) for sequence in sequences])
        possible = np.isfinite(log_probs)
        covered = int(events[possible].sum())
        if not covered:
            raise InputError("the model can write no passage of it")
        return {
            "loss": Pooled(-float(log_probs[possible].sum()) / covered, covered),
            "covered": Pooled(covered / int(events.sum()), int(events.sum())),
        }

    def objective(self, sequences: Sequence[Any], batch: int, seed: int) -> Objective:
        """The loss of `batch` random sequences a step, under Adam."""
        possible: list[Any] = []

        def round_at(step: int) -> list[list[Any]]:
            if not possible:  # Found at the first step, as most tables take none.
                possible.extend(compress(sequences, np.isfinite(self._log_probs(sequences))))
            if not possible:
                raise InputError("the model can write no passage of the training data")
            chosen = np.random.default_rng([seed, step]).permutation(len(possible))[:batch]
            return [[possible[index] for index in chosen]]

        def losses(drawn: list[Any]) -> dict[str, Tensor]:
            return {"training": -self.log_prob(drawn).sum() / max(1, sum(map(self.events, drawn)))}

        return Objective(round_at, losses, {"training": 1.0}, _adam)

    def _log_probs(self, sequences: Sequence[Any]) -> np.ndarray:
        """[sequences], without gradients."""
        starts = range(0, len(sequences), _SCORED_TOGETHER)
        with evaluating(self.model):
            parts = [self.log_prob(sequences[start : start + _SCORED_TOGETHER]).tolist() for start in starts]
        return np.array([value for part in parts for value in part])


def _adam(model: nn.Module, schedule: Schedule) -> Optimisation:
    """Adam, at a rate that falls linearly to 0."""
    adam = torch.optim.Adam(model.parameters())
    return Optimisation([adam], lambda step: 1 - step / schedule.steps, _MAX_GRADIENT_NORM)
