"""A batch that holds both melodies and two-hand takes, as one evidence and one posterior.

Each kind is a *part*: a batch of its own, for its own system. This file only splits the B pieces between the two parts
and puts their results back in order. A piece's *place* is its index in the whole batch.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.music import Transcription
from mtlm.systems import Method, Transcriber
from mtlm.systems.hands import HandsEvidence
from mtlm.systems.rhythm.evidence import RhythmEvidence
from mtlm.systems.stages import EvidenceBatch, PieceError, Posterior
from mtlm.systems.writing import Writer, with_mixing

T = TypeVar("T")
Pair = tuple[Any, Any]
"""A reading of the melodies, and one of the two-hand takes."""


@dataclass(frozen=True, eq=False)
class MixedEvidence(EvidenceBatch):
    """The evidence of the melodies and of the other takes. `places` has each part's pieces' places in the batch."""

    parts: tuple[RhythmEvidence, HandsEvidence]
    places: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, parts: tuple[RhythmEvidence, HandsEvidence], places: tuple[tuple[int, ...], ...]) -> "MixedEvidence":
        """Both parts as one batch."""
        unordered = cls(torch.cat([part.lengths for part in parts]), parts, places)
        lengths = unordered.in_order([part.lengths.unbind() for part in parts])
        return replace(unordered, lengths=torch.stack(lengths))

    def infer(self, infer_part: Callable[[EvidenceBatch], Posterior[Any, Any]]) -> "MixedPosterior":
        """The posterior of the batch, from that of each part."""
        posteriors = []
        for part, places in zip(self.parts, self.places, strict=True):
            origins = self.origins and tuple(self.origins[place] for place in places)
            with among(places):
                posteriors.append(infer_part(replace(part, origins=origins)))
        return MixedPosterior(self, posteriors)

    def in_order(self, parts: Sequence[Sequence[T]]) -> list[T]:
        """Merge `parts`, which hold one item for each piece of each part, into the order of the batch."""
        by_place: dict[int, T] = {}
        for places, items in zip(self.places, parts, strict=True):
            by_place.update(zip(places, items, strict=True))
        return [by_place[place] for place in range(len(by_place))]


class MixedPosterior(Posterior[MixedEvidence, Pair]):
    """A posterior for each part. A reading is a pair of theirs, and `marginals` are over each part's values."""

    def __init__(self, evidence: MixedEvidence, parts: Sequence[Posterior[Any, Any]]) -> None:
        super().__init__(evidence)
        self.parts = tuple(parts)
        self.lines, self.hands = self.parts

    @property
    def mode(self) -> Pair:
        return self.lines.mode, self.hands.mode

    @property
    def log_normaliser(self) -> Tensor:
        return self._joined([part.log_normaliser for part in self.parts])

    @property
    def marginals(self) -> Tensor:
        parts = [part.marginals for part in self.parts]  # each [pieces, steps, values]
        steps = max(part.shape[1] for part in parts)
        values = max(part.shape[2] for part in parts)
        padded = [pad(part, (0, values - part.shape[2], 0, steps - part.shape[1])) for part in parts]
        return self._joined(padded)

    def entropy(self) -> Tensor:
        return self._joined([part.entropy() for part in self.parts])

    def candidates(self, count: int) -> Pair:
        return self.lines.candidates(count), self.hands.candidates(count)

    def likeliest_candidates(self, count: int) -> tuple[Pair, Tensor]:
        lines, of_lines = self.lines.likeliest_candidates(count)
        hands, of_hands = self.hands.likeliest_candidates(count)
        return (lines, hands), self._joined([of_lines, of_hands], -1)

    def write(self, reading: Pair, write_part: Writer) -> list[Transcription]:
        """The scores of `reading` in the order of the batch, from those of each part."""
        scores = []
        for part, own, places in zip(self.parts, reading, self.evidence.places, strict=True):
            with among(places):
                scores.append(with_mixing(part, write_part(part, own)))
        return self.evidence.in_order(scores)

    def _draw(self, count: int) -> Pair:
        return self.lines.sample((count,)), self.hands.sample((count,))

    def _encode(self, references: list[Transcription]) -> Pair:
        readings = []
        for part, places in zip(self.parts, self.evidence.places, strict=True):
            with among(places):
                readings.append(part._encode([references[place] for place in places]))
        return readings[0], readings[1]

    def _log_prob(self, reading: Pair) -> Tensor:
        return self._joined([part.log_prob(own) for part, own in zip(self.parts, reading, strict=True)], -1)

    def _topk(self, k: int) -> tuple[Pair, Tensor]:
        readings, log_probs = zip(*(part.topk(k) for part in self.parts), strict=True)
        return (readings[0], readings[1]), self._joined(log_probs, -1)

    def _kl(self, other: "MixedPosterior") -> Tensor:
        if self.evidence.places != other.evidence.places:
            raise InputError("a KL divergence needs two posteriors of the same takes")
        return self._joined([own._kl(others) for own, others in zip(self.parts, other.parts, strict=True)])

    def _joined(self, parts: Sequence[Tensor], dim: int = 0) -> Tensor:
        """Concatenate the parts' tensors along `dim`, their dimension of pieces, in the order of the batch."""
        order = torch.tensor([place for places in self.evidence.places for place in places]).argsort()
        return torch.cat(list(parts), dim).index_select(dim, order.to(parts[0].device))


def method_for_hands(model: Transcriber, hands: Transcriber, inference: Method) -> Method:
    """The method by which `model`, when it is run with `inference`, has `hands` read the two-hand takes.

    A method that `hands` lacks is refused. If it is only the default of the model of lines, `hands` takes its own.
    """
    own = hands.methods()
    if type(inference) in map(type, own):
        return inference
    if type(inference) is not type(model.methods()[0]):
        raise PieceError(
            0, f"has two hands, which {inference.name} cannot read; choose {own[0].name}, or set hands=false"
        )
    warnings.warn(f"two hands are read by {own[0].name}; {inference.name} reads single lines alone", stacklevel=2)
    return own[0]


@contextmanager
def among(places: Sequence[int]) -> Iterator[None]:
    """Let an error about a piece of one part name its place in the whole batch."""
    try:
        yield
    except PieceError as error:
        raise PieceError(places[error.index], error.cause) from error
