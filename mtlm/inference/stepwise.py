"""The protocol through which any language model, such as a GRU or a transformer, is the prior of a search.

Shapes: N sequences side by side, of up to T tokens from a vocabulary of X; B pieces with H hypotheses each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.ragged import inside, map_tensors
from mtlm.inference.semirings import draw_index


@runtime_checkable
class Stepwise(Protocol):
    """A model of sequences that gives P(next token | the tokens so far). A module meets it by having both methods.

    A state is a tensor, or a tuple, list, dict or dataclass of tensors. Each has the N sequences as its first
    dimension, and keeps its shape from step to step: a transformer's is a window of its latest tokens or keys.

    Example:
        >>> class Bigram(torch.nn.Embedding):
        ...     def start(self, count):
        ...         return self.step((), torch.zeros(count, dtype=torch.long))
        ...
        ...     def step(self, state, tokens):
        ...         return self(tokens).log_softmax(-1), state
        >>> isinstance(Bigram(49, 49), Stepwise)
        True
    """

    def start(self, count: int) -> tuple[Tensor, Any]:
        """The log probabilities [N, X] of the first token of N = `count` sequences, and their state."""

    def step(self, state: Any, tokens: Tensor) -> tuple[Tensor, Any]:
        """The log probabilities [N, X] of the token after `tokens` [N], and the state after them."""


def sequence_log_prob(model: Stepwise, tokens: Tensor, lengths: Tensor) -> Tensor:
    """[N]: the log probability of the first `lengths` [N] of `tokens` [N, T], differentiable."""
    active = inside(lengths, tokens.shape[1])
    log_next, state = model.start(len(tokens))
    total = log_next.new_zeros(len(tokens))
    for token, counts in zip(tokens.where(active, 0).T, active.T, strict=True):
        total = total + log_next.gather(-1, token.unsqueeze(-1)).squeeze(-1).where(counts, 0)
        log_next, state = model.step(state, token)
    return total


def draw_tokens(model: Stepwise) -> Iterator[int]:
    """One endless sequence from `model`, drawn with torch's default generator."""
    log_next, state = model.start(1)
    while True:
        token = draw_index(log_next)
        yield int(token)
        log_next, state = model.step(state, token)


class Prefixes(NamedTuple):
    """What a model knows after the tokens of each hypothesis. The rows are the B * H hypotheses."""

    log_next: Tensor
    """[B * H, X]"""
    state: Any


@dataclass(frozen=True)
class StepwisePrior:
    """A stepwise model in a search through a table model, with which it is interpolated:

        log prior = (1 - share) * the table's log weights + share * power * log P_model(tokens)

    Attributes:
        model: gives P_model.
        vocabulary: X, which the model's output must match.
        share: from 0 to 1. At 1 the table only forbids, and guides the search.
        power: the exponent that the table's weights already have.
    """

    model: Stepwise
    vocabulary: int
    share: float = 1.0
    power: float = 1.0

    def of_table(self, log_weights: Tensor) -> Tensor:
        """What is left of the table's `log_weights` in the interpolation."""
        return ((1 - self.share) * log_weights).where(log_weights > -torch.inf, -torch.inf)

    def start(self, count: int) -> Prefixes:
        """`count` empty hypotheses."""
        prefixes = Prefixes(*self.model.start(count))
        name = type(self.model).__name__
        shape = list(prefixes.log_next.shape)
        if shape != [count, self.vocabulary]:
            raise InputError(
                f"{name}.start({count}) must give log probabilities [{count}, {self.vocabulary}], not {shape}"
            )

        def check_rows(part: Tensor) -> Tensor:
            if part.shape[:1] != (count,):
                raise InputError(
                    f"each tensor of {name}'s state must lead with the {count} sequences, not {[*part.shape]}"
                )
            return part

        return map_tensors(check_rows, prefixes)

    def log_weights(self, prefixes: Prefixes, tokens: Tensor) -> Tensor:
        """[B, H, C]: the model's term for each of the C `tokens` [B, H, C] that may follow a hypothesis."""
        log_probs = prefixes.log_next.reshape(*tokens.shape[:2], -1).gather(-1, tokens)
        return self.share * self.power * log_probs

    def extended(self, prefixes: Prefixes, parents: Tensor, tokens: Tensor, moves: Tensor) -> Prefixes:
        """The hypotheses `parents` [B, H], each followed by its one of `tokens` [B, H] where `moves` [B, H]."""
        per_piece = len(prefixes.log_next) // len(parents)
        first_row = per_piece * torch.arange(len(parents), device=parents.device).unsqueeze(-1)
        rows = (first_row + parents).flatten()
        before = map_tensors(lambda part: part.index_select(0, rows), prefixes)
        after = Prefixes(*self.model.step(before.state, tokens.flatten()))

        def choose(new: Tensor, old: Tensor) -> Tensor:
            if new.shape != old.shape:
                name = type(self.model).__name__
                raise InputError(f"{name}.step must keep every shape, but turned {[*old.shape]} into {[*new.shape]}")
            return new.where(moves.reshape(-1, *[1] * (new.dim() - 1)), old)

        return map_tensors(choose, after, before)
