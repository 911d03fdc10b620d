"""What passes between a transcriber's stages: evidence into `forward`, and a posterior out of it.

    sources --observe--> EvidenceBatch --forward--> Posterior --mode or sample--> reading

This file computes nothing itself: each system subclasses the two types. B is the number of pieces in a batch. A
*reading* is one value of the latent variables for each piece, from which the system writes its score: a tensor, or a
named tuple of tensors, with B as the first dimension.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor
from torch.distributions import register_kl

from mtlm.errors import InputError
from mtlm.inference import Trace
from mtlm.inference.eager import eager
from mtlm.inference.loglinear import LogLinear
from mtlm.inference.ragged import map_tensors
from mtlm.music import Notes, Transcription


class Origin(NamedTuple):
    """Where a piece came from, and what was asked for it."""

    path: Path | None = None
    """The source's file, which gives errors their subject and the score its title."""
    inputs: tuple[Path, ...] = ()
    """The files and folders among the source and the options."""
    alternatives: int = 1
    """How many different scores to write, counting the best."""
    system: str = ""
    """The name of the system that reads it."""
    options: tuple[tuple[str, Any], ...] = ()
    """Those of its options that a command could take too: text, numbers, paths and the `Corrections`."""


class PieceError(InputError):
    """The piece at `index` of a batch cannot be used. The stage that it passes through adds the file's name."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(index, cause)
        self.index = index
        self.cause = cause

    def __str__(self) -> str:
        return self.cause


@contextmanager
def for_piece(index: int) -> Iterator[None]:
    """Re-raise an `InputError` as a `PieceError` about the piece at `index` of the batch."""
    try:
        yield
    except InputError as error:
        raise PieceError(index, str(error)) from error


@dataclass(frozen=True, eq=False)
class EvidenceBatch:
    """The observation model's output for B pieces, as padded tensors.

    Each system adds its own fields; `dataclasses.replace` swaps one.

    Attributes:
        lengths: [B], the steps of each piece. What lies after them is ignored.
        origins: one for each piece, or none for evidence that `observe` did not make.
    """

    lengths: Tensor
    origins: tuple[Origin, ...] = field(default=(), kw_only=True)

    def __len__(self) -> int:
        return len(self.lengths)

    def to(self, device: torch.device | str) -> Self:
        """The same evidence on another device."""
        return map_tensors(lambda tensor: tensor.to(device), self)


E = TypeVar("E", bound=EvidenceBatch)
"""A system's evidence."""
R = TypeVar("R")
"""A system's reading."""


class Posterior(ABC, Generic[E, R]):
    """P(score | evidence) for B pieces, under the names of `mtlm.inference.MarkovChain`.

    What a method cannot give raises `NotImplementedError`: a sampler has draws and a `trace`, but no normaliser.
    `torch.distributions.kl_divergence` takes two exact posteriors over the same readings.
    """

    def __init__(self, evidence: E) -> None:
        self.evidence = evidence

    @property
    @abstractmethod
    def mode(self) -> R:
        """The best reading that the method found."""

    @property
    def log_normaliser(self) -> Tensor:
        """[B]: the log of the total weight of all readings, differentiable in the evidence and the language model."""
        raise self._lacks("normaliser")

    @property
    def marginals(self) -> Tensor:
        """[B, ...]: the probability of each choice at each step, and 0 past a piece's end. If exact, differentiable."""
        raise self._lacks("marginals")

    @property
    def trace(self) -> Trace:
        """A sampler's scores sweep by sweep, with their `r_hat`, `effective_sample_size` and `to_arviz()`."""
        raise NotImplementedError(f"{type(self).__name__} has no trace: its method does not sample")

    @eager
    def entropy(self) -> Tensor:
        """[B] in nats, over whole readings with their hidden variables, such as tempi. It is differentiable."""
        return self._log_linear().entropy()

    @eager
    def topk(self, k: int) -> tuple[R, Tensor]:
        """The `k` most probable readings [k, B, ...], the best first, and their log probabilities [k, B].

        No two differ only in hidden variables that leave the score as it is: each has its best tempi or patterns.
        Where there are fewer than `k`, the rest have a log probability of -inf.
        """
        if k < 1:
            raise InputError(f"k must be at least 1, not {k}")
        return self._topk(k)

    @eager
    def sample(self, sample_shape: Sequence[int] = ()) -> R:
        """Readings [*sample_shape, B, ...], drawn with torch's default generator."""
        shape = torch.Size(sample_shape)
        draws = self._draw(shape.numel())  # [draws, B, ...]
        return map_tensors(lambda part: part.reshape(*shape, *part.shape[1:]), draws)

    @eager
    def log_prob(self, reference: R | Notes | Transcription | Sequence[Notes | Transcription]) -> Tensor:
        """[B]: the log probability of `reference`, differentiable as `log_normaliser` is. Negated, it is a CRF loss.

        Args:
            reference: a reading, perhaps with further leading dimensions; or the notes of each piece.
        """
        scores: Any = [reference] if isinstance(reference, Notes | Transcription) else reference
        is_sequence = isinstance(scores, list | tuple)
        if not (is_sequence and all(isinstance(score, Notes | Transcription) for score in scores)):
            return self._log_prob(scores)  # It is a reading already.

        if len(scores) != len(self.evidence):
            raise InputError(f"there are {len(self.evidence)} pieces but {len(scores)} references")
        transcriptions = [Transcription(score) if isinstance(score, Notes) else score for score in scores]
        return self._log_prob(self._encode(transcriptions))

    def candidates(self, count: int) -> R:
        """About `count` readings [N, B, ...] among which to look for other scores: by default, draws."""
        return self._draw(count)

    def likeliest_candidates(self, count: int) -> tuple[R, Tensor]:
        """The best readings [count, B, ...], for when `candidates` are too alike, and whether each exists."""
        readings, log_probs = self.topk(count)
        return readings, log_probs.isfinite()

    def _draw(self, count: int) -> R:
        """`count` readings [count, B, ...]."""
        raise self._lacks("draws")

    def _encode(self, references: list[Transcription]) -> R:
        """The reading nearest to each piece's notes."""
        raise self._lacks("normaliser, and so no log_prob")

    def _log_prob(self, reading: R) -> Tensor:
        """[..., B]: the log probability of a reading [..., B, ...]."""
        raise self._lacks("normaliser, and so no log_prob")

    def _topk(self, k: int) -> tuple[R, Tensor]:
        raise self._lacks("normaliser, and so no topk")

    def _log_linear(self) -> LogLinear:
        """The log weights of an exact posterior. The expected uses of the first table are its `marginals`."""
        raise self._lacks("normaliser, and so no entropy or KL divergence")

    def _kl(self, other: Self) -> Tensor:
        """[B]: KL(self || other)."""
        return self._log_linear().kl(other._log_linear())

    def _with_gradient(self, marginals: Tensor) -> Tensor:
        """Exact `marginals` that were computed without a gradient, with one."""
        return self._log_linear().marginals(marginals) if torch.is_grad_enabled() else marginals

    def _lacks(self, what: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no {what}: its method samples or searches, not sums")


@register_kl(Posterior, Posterior)
def _kl_divergence(first: Posterior[Any, Any], second: Posterior[Any, Any]) -> Tensor:
    """[B] in nats, differentiable in the weights of both."""
    if type(first.evidence) is not type(second.evidence):
        raise InputError("a KL divergence needs two posteriors of the same system")
    return first._kl(second)
