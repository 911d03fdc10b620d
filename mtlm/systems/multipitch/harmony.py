"""What the chords say about which keys are struck."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.language.chords import ChordLabeller
from mtlm.language.chords.vocabulary import by_chord, chords_at
from mtlm.music import Chord

_WEIGHT = 0.25
"""Well under 1, because the chords were read from the same evidence."""

_AHEAD_S = 0.05
"""An attack belongs to the chord that it starts."""


def chord_log_odds(model: ChordLabeller, chords: Sequence[Sequence[Chord]], time_s: Tensor, pitches: range) -> Tensor:
    """How much more likely [B, T, keys] a key is under each piece's chord at `time_s` [T] than a typical struck key."""
    probability = model.tones.probability
    share = probability / probability.sum(-1, keepdim=True)
    table = by_chord(share.log() - (share * share.log()).sum(-1, keepdim=True))
    pitch_class = torch.arange(pitches.start, pitches.stop, device=time_s.device) % 12
    path = torch.stack([chords_at(spans, time_s + _AHEAD_S) for spans in chords])
    # The added last row, of zeros, serves the frames without a chord.
    return (_WEIGHT * pad(table, (0, 0, 0, 1)))[:, pitch_class][path]
