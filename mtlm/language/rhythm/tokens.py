"""Note values as the tokens of a stepwise language model. A token is an index into `VALUES`."""

from collections.abc import Iterable

import torch
from torch import Tensor

from mtlm.language.rhythm.context import VALUES
from mtlm.language.rhythm.rhythm import Rhythm, as_rhythms
from mtlm.music import Transcription


def rhythm_tokens(scores: Iterable[Transcription | Rhythm]) -> list[Tensor]:
    """The note values [T] of each passage of the scores' top voices, as indices into the 49 `RhythmEvidence.VALUES`.

    Example:
        >>> rhythm_tokens([Rhythm(torch.tensor([0, 3, 7, 31]))])
        [tensor([ 0,  1, 11])]
    """
    return [value_tokens(rhythm.values) for rhythm in as_rhythms(scores)]


def value_tokens(ticks: Tensor) -> Tensor:
    """The token of each of the note values `ticks` [...]. One that has none takes that of the next longer value."""
    known = torch.as_tensor(VALUES, device=ticks.device)
    return torch.searchsorted(known, ticks.contiguous()).clamp_max(len(known) - 1)
