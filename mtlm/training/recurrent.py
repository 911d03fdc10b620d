"""What a `RecurrentModel` of note values or of melodies learns from: random excerpts of written music.

Shapes: N excerpts of `_EXCERPT` tokens, each after the L + 1 + `_LEAD_IN` tokens that its pointer may read.
Every number here was set by hand.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.language.melody import melody_tokens
from mtlm.language.melody.tables import SYMBOLS
from mtlm.language.recurrent import NOTHING, RecurrentModel
from mtlm.language.rhythm import Rhythm, rhythm_tokens
from mtlm.language.rhythm.context import VALUES
from mtlm.music import Notes, Transcription
from mtlm.training.loop import Objective

_EXCERPT = 40
"""The tokens that one example predicts."""
_LEAD_IN = 24
"""The tokens before them whose matches still count, under the slowest decay."""
_BATCH = 48
_MELODY_DROPOUT = 0.15
"""Against learning a few hundred songs by heart. Note values need none, as there are five times as many."""


def rhythm_objective(model: RecurrentModel, scores: Iterable[Transcription | Rhythm]) -> Objective:
    """The cross-entropy of the note values in the top voices of `scores`. The training loop seeds the draws.

    Example:
        >>> from mtlm.training.loop import Schedule
        >>> model = RecurrentModel([49], hidden=8, lags=4)
        >>> rhythm_objective(model, [Rhythm(torch.tensor([0, 24, 36, 48]))]).fit(model, Schedule(1))
    """
    if model.parts != [len(VALUES)]:
        raise InputError(f"a model of note values has the parts [{len(VALUES)}], not {model.parts}")
    return _objective(model, rhythm_tokens(scores), 0.0)


def melody_objective(model: RecurrentModel, melodies: Iterable[Notes | Transcription]) -> Objective:
    """The same for `melodies`, whose score times start at a bar line."""
    if model.parts[:-1] != [SYMBOLS]:
        raise InputError(f"a model of melodies has the parts [{SYMBOLS}, the tatums in a bar], not {model.parts}")
    return _objective(model, melody_tokens(melodies, model.parts[-1]), _MELODY_DROPOUT)


def _objective(model: RecurrentModel, sequences: Sequence[Tensor], dropout: float) -> Objective:
    if not sequences:
        raise InputError("there is no passage of two notes or more to learn from")
    excerpts = _Excerpts(sequences, model.lags + 1 + _LEAD_IN, model.digits.device)

    def losses(tokens: Tensor) -> dict[str, Tensor]:
        log_probs = model(tokens, _EXCERPT, dropout if model.training else 0.0)
        return {"tokens": -log_probs[tokens[:, -_EXCERPT:] != NOTHING].mean()}

    return Objective(lambda step: [excerpts.draw(_BATCH)], losses, {"tokens": 1.0})


class _Excerpts:
    """All sequences end to end, with enough `NOTHING` between them that no excerpt or its `context` spans two."""

    def __init__(self, sequences: Sequence[Tensor], context: int, device: torch.device) -> None:
        gap = max(context, _EXCERPT)
        tokens = torch.cat([pad(sequence, (gap, 0), value=NOTHING) for sequence in sequences])
        self.tokens = pad(tokens, (0, _EXCERPT), value=NOTHING).to(device)
        self.offsets = torch.arange(-context, _EXCERPT, device=device)

        # Excerpts start at every half of their length from a sequence's start, so that openings are learned too.
        sizes = torch.tensor([len(sequence) for sequence in sequences])
        firsts = (sizes + gap).cumsum(0) - sizes
        spans = zip(firsts.tolist(), sizes.tolist(), strict=True)
        self.starts = torch.cat([torch.arange(first, first + size, _EXCERPT // 2) for first, size in spans]).to(device)

    def draw(self, count: int) -> Tensor:
        """[N, context + `_EXCERPT`]: N = `count` excerpts."""
        start = self.starts[torch.randint(len(self.starts), (count, 1), device=self.starts.device)]
        return self.tokens[start + self.offsets]
