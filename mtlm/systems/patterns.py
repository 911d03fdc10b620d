"""The patterns that a piece uses, as music: what `Posterior.patterns` gives for each piece.

A *pattern* is a hidden state of a language model, which stands for a short figure such as one bar of melody.
"""

from collections.abc import Iterable
from html import escape
from typing import NamedTuple

from mtlm.systems.result import Result

_SHOWN = 8
"""The patterns that a notebook engraves. Set by hand."""


class PiecePattern(NamedTuple):
    """One of the language model's patterns, as a piece uses it."""

    number: int
    """Its index in the model's tables."""
    score: Result
    """One bar, which can be saved or engraved as any result."""
    onsets_s: tuple[float, ...]
    """When each of its occurrences starts in the performance."""


class PiecePatterns(list[PiecePattern]):
    """A piece's patterns, the commonest first. A notebook shows the first few engraved, with where each occurs."""

    @classmethod
    def by_count(cls, patterns: Iterable[PiecePattern]) -> "PiecePatterns":
        """The `patterns` in order; of two that are as common, the one that occurs first leads."""
        return cls(sorted(patterns, key=lambda pattern: (-len(pattern.onsets_s), pattern.onsets_s[0])))

    def _repr_html_(self) -> str:
        rows = []
        for number, score, onsets_s in self[:_SHOWN]:
            times = ", ".join(f"{onset_s:.1f}" for onset_s in onsets_s)
            caption = escape(f"Pattern {number}, at {times} s")
            rows.append(f"<figure><figcaption>{caption}</figcaption>{score._repr_html_()}</figure>")
        return "".join(rows)
