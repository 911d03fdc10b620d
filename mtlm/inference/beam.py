"""Beam search over sequences of tokens, batched over pieces and hypotheses, and guided by a table model.

The *table model* has finite states and tables of log weights, so dynamic programming is exact in it. A *stepwise*
prior, such as a GRU, gives P(next token | the tokens so far).

A hypothesis is a sequence of tokens so far. It is ranked by its own score plus the best score that the table model can
still add to it, which a backward pass has found exactly. So without a stepwise prior the H best sequences are never
lost, and with one the search still knows all the evidence to come.

What a sequence is, and how the table scores it, is a `SearchSpace`: see `automata.search` and `segments.search`.

Shapes: B pieces, H hypotheses of each, C options of a hypothesis, I rounds.
"""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import map_tensors
from mtlm.inference.stepwise import StepwisePrior

Hypotheses = TypeVar("Hypotheses")
"""What a space knows of the H hypotheses of each piece."""
Record = TypeVar("Record")
"""A nest of tensors [B, H, ...]: what the hypotheses did in one round."""

_DEMOTION = 1e6
"""Nats. It puts the options of a redundant hypothesis behind all others, and keeps their order in float64."""


class Options(NamedTuple):
    """The ways in which the hypotheses can go on."""

    log_weights: Tensor
    """[B, H, C]: the score so far without the stepwise model's, plus the option's, plus the table's best completion."""
    tokens: Tensor
    """[B, H, C]: what each option emits."""
    moves: Tensor
    """[B, H]: False for a hypothesis that has ended, or waits for the others. Its one option emits nothing."""


class SearchSpace(ABC, Generic[Hypotheses, Record]):
    """The sequences that a table model allows for B pieces."""

    context: int
    """Hypotheses in the same place that share so many latest tokens are taken to have the same future."""

    @abstractmethod
    def start(self) -> Hypotheses:
        """One empty hypothesis for each piece."""

    @abstractmethod
    def is_done(self, beam: Hypotheses, rounds: int) -> bool:
        """Whether every hypothesis has ended, after so many rounds."""

    @abstractmethod
    def options(self, beam: Hypotheses) -> Options:
        """What each hypothesis can do next."""

    @abstractmethod
    def take(self, beam: Hypotheses, parents: Tensor, choices: Tensor) -> tuple[Hypotheses, Record]:
        """The hypotheses `parents` after their options `choices`, each [B, H]."""

    @abstractmethod
    def places(self, beam: Hypotheses) -> Tensor:
        """[B, H]: a number that is equal for hypotheses which have come to the same place."""


class Searched(NamedTuple, Generic[Hypotheses, Record]):
    """The last hypotheses, in no order."""

    beam: Hypotheses
    records: Record
    """[B, H, I, ...]: what each did in every round."""
    log_prior: Tensor
    """[B, H] in float64: the stepwise model's term; -inf for a hypothesis that only fills the beam."""


def beam_search(
    space: SearchSpace[Hypotheses, Record], width: int, prior: StepwisePrior | None
) -> Searched[Hypotheses, Record]:
    """Keep H = `width` hypotheses of each piece until all have ended. There is at least one round."""
    beam = space.start()
    latest = torch.zeros_like(space.places(beam))  # [B, H]: the last `space.context` tokens, as one number
    log_prior = torch.zeros_like(latest, dtype=torch.float64)
    prefixes = None if prior is None else prior.start(len(latest))

    all_parents = []
    records: list[Record] = []
    while not (records and space.is_done(beam, len(records))):
        options = space.options(beam)
        log_weights = options.log_weights
        head_start = log_prior  # [B, H]: what all options of a hypothesis share in the ranking
        if prior is not None and prefixes is not None:
            gains = prior.log_weights(prefixes, options.tokens).where(options.moves.unsqueeze(-1), 0)
            log_weights = log_weights + gains
            head_start = log_prior - _DEMOTION * _is_redundant(space.places(beam), latest)

        ranking = log_weights + head_start.unsqueeze(-1)
        chosen, alive = _best(ranking.flatten(1), width)  # [B, H], indices into H * C
        parents = chosen // ranking.shape[-1]
        log_prior = log_prior.gather(1, parents).where(alive, -torch.inf)
        beam, record = space.take(beam, parents, chosen % ranking.shape[-1])
        all_parents.append(parents)
        records.append(record)

        if prior is not None and prefixes is not None:
            log_prior = log_prior + gains.flatten(1).gather(1, chosen)
            tokens = options.tokens.flatten(1).gather(1, chosen)
            moves = options.moves.gather(1, parents)
            prefixes = prior.extended(prefixes, parents, tokens, moves)
            latest = latest.gather(1, parents)
            latest = ((latest * prior.vocabulary + tokens) % prior.vocabulary**space.context).where(moves, latest)
    return Searched(beam, _traced(records, all_parents), log_prior)


def of_hypotheses(table: Tensor, index: Tensor) -> Tensor:
    """`table` [B, H, ...] for the hypotheses `index` [B, H']."""
    return table.take_along_dim(index.view(*index.shape, *[1] * (table.dim() - index.dim())), 1)


def _best(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The indices [B, count] of the highest `scores` [B, options], the best first, and whether each is possible.

    Where too few are, copies of the best fill the beam, so that every hypothesis is a valid path.
    """
    missing = max(count - scores.shape[1], 0)
    values, indices = scores.topk(count - missing)
    alive = pad(values > -torch.inf, (0, missing))
    return pad(indices, (0, missing)).where(alive, indices[:, :1]), alive


def _is_redundant(places: Tensor, latest: Tensor) -> Tensor:
    """[B, H]: whether a better hypothesis has the same place and latest tokens.

    Left alone, the beam would fill with variants of the distant past. They are not dropped, so a wide beam is exact.
    """
    is_same = (places.unsqueeze(-1) == places.unsqueeze(-2)) & (latest.unsqueeze(-1) == latest.unsqueeze(-2))
    return is_same.tril(-1).any(-1)


def _traced(records: list[Record], parents: list[Tensor]) -> Record:
    """The `records` of I rounds, rearranged so that each row is the history [B, H, I, ...] of a last hypothesis."""
    last = parents[-1]
    ancestors = [torch.arange(last.shape[1], device=last.device).expand_as(last)]
    for parent in reversed(parents[1:]):
        ancestors.append(parent.gather(1, ancestors[-1]))
    lineage = torch.stack(ancestors[::-1], -1)  # [B, H, I]
    return map_tensors(lambda *rounds: of_hypotheses(torch.stack(rounds, 2), lineage), *records)
