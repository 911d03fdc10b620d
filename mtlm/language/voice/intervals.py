"""A trigram model of melodic intervals: P(the step to the next pitch | the two steps before it).

Shapes: N notes. Pitches are MIDI numbers, and intervals are in semitones.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.language.base import LanguageModel
from mtlm.language.logits import LogProbabilities, add_tables

_LEAP = 13  # all intervals beyond an octave share a symbol in each direction
_NONE = 2 * _LEAP + 1  # the symbol of an interval to or from no note
_SYMBOLS = _NONE + 1
_BACK_OFF = 30.0  # the weight, in notes, of the shorter context's estimate; set by hand


def _symbols(intervals: Tensor) -> Tensor:
    """The table index of each interval, which is NaN next to no note."""
    return (intervals.clamp(-_LEAP, _LEAP) + _LEAP).nan_to_num(_NONE).long()


class IntervalTable:
    """Scoring and sampling with `log_probs` [28, 28, 28]: log P(the last interval | the two before it).

    Index 13 + n is n semitones, 0 and 26 are all the leaps beyond an octave, and 27 is no note, which costs nothing.
    Pitches are floating-point tensors of whole numbers, in which NaN stands for no note. Beyond an octave, each
    further semitone halves the probability.
    """

    def __init__(self, log_probs: Tensor) -> None:
        self.log_probs = log_probs

    def log_prob(self, pitches: Tensor) -> Tensor:
        """log P [...] of the pitches [..., N], given the first."""
        pitches = pitches if pitches.is_floating_point() else pitches.to(self.log_probs.dtype)
        return self.log_prob_after(pad(pitches, (3, 0), value=torch.nan))

    def log_prob_after(self, pitches: Tensor) -> Tensor:
        """log P [...] of the pitches [..., 3 + N], given the first three."""
        intervals = pitches.diff()  # [..., 2 + N]
        symbols = _symbols(intervals)

        # Each trigram's index in the flattened table, [..., N].
        index = symbols[..., 2:].add(symbols[..., 1:-1], alpha=_SYMBOLS)
        index.add_(symbols[..., :-2], alpha=_SYMBOLS**2)
        log_prob = self.log_probs.take(index).sum(-1, dtype=pitches.dtype)
        return log_prob + _leap_log_probs(intervals[..., 2:]).nansum(-1)

    def log_prob_alone(self, intervals: Tensor) -> Tensor:
        """log P of each interval, with no context."""
        return self.log_probs[_NONE, _NONE][_symbols(intervals)] + _leap_log_probs(intervals)

    def entropy(self) -> Tensor:
        """Of one interval with no context, in nats."""
        log_probs = self.log_probs[_NONE, _NONE, :-1]
        return -(log_probs.exp() * log_probs).sum()

    def sample(self, length: int, first: int = 60) -> Tensor:
        """Integer pitches [length], from `first` on. A leap beyond the octave is drawn as its smallest."""
        probs = self.log_probs[..., :-1].exp()
        symbols = [torch.full((1,), _NONE, device=probs.device)] * 2
        for _ in range(length - 1):
            symbols.append(torch.multinomial(probs[symbols[-2], symbols[-1]], 1)[0])
        intervals = torch.cat(symbols)[2:] - _LEAP
        return first + pad(intervals, (1, 0)).cumsum(0)


class _WithNoNote(LogProbabilities):
    """A table with a last column of zeros for "no note", which is not a probability and so not a parameter."""

    def read(self, model: Any) -> Tensor:
        return pad(super().read(model), (0, 1))

    def logits(self, table: Tensor) -> Tensor:
        return super().logits(table[..., :_NONE])


class IntervalTrigram(IntervalTable, LanguageModel):
    """P(interval | the two intervals before it). Untrained, it is uniform within an octave either way.

    Attributes:
        log_probs: as in `IntervalTable`: the normalised form of the parameter `probs_logits` [28, 28, 27].

    Example:
        >>> model = IntervalTrigram().fit([torch.arange(60, 80, 2)] * 10)
        >>> bool(model.log_prob(torch.tensor([50, 52, 54])) > model.log_prob(torch.tensor([50, 52, 53])))
        True
    """

    log_probs: Tensor = _WithNoNote(-1)  # type: ignore[assignment]

    def __init__(self) -> None:
        LanguageModel.__init__(self)
        add_tables(self, log_probs=(_SYMBOLS, _SYMBOLS, _NONE))

    @torch.no_grad()
    def fit(self, melodies: Sequence[Tensor]) -> "IntervalTrigram":
        """Count the trigrams of the pitch sequences [N], and smooth each order towards the one below."""
        joined = torch.cat([pad(melody.float(), (3, 0), value=torch.nan) for melody in melodies])
        trigrams = _symbols(joined.diff()).unfold(0, 3, 1).to(self.log_probs.device)  # [count, 3]
        counts = torch.zeros_like(self.log_probs)
        counts = counts.index_put(trigrams.unbind(1), counts.new_ones(len(trigrams)), accumulate=True)[..., :-1]

        def smoothed(seen: Tensor, fallback: Tensor | float) -> Tensor:
            return (seen + _BACK_OFF * fallback) / (seen.sum(-1, keepdim=True) + _BACK_OFF)

        # A context that begins with no note is the shorter context.
        unigram = smoothed(counts.sum((0, 1)), 1 / _NONE)
        bigram = smoothed(counts.sum(0), unigram)
        bigram[_NONE] = unigram
        trigram = smoothed(counts, bigram)
        trigram[_NONE] = bigram
        self.log_probs = trigram.log()
        return self


def _leap_log_probs(intervals: Tensor) -> Tensor:
    """log P(an interval | its symbol): 0 within an octave, and log 1/2 for each semitone beyond."""
    return (intervals.abs() - (_LEAP - 1)).relu() * -math.log(2)
