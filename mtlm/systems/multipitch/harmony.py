"""What the chords say about which keys are struck."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.language.chords import ChordLabeller
from mtlm.language.chords.vocabulary import by_chord, chords_at
from mtlm.music import Chord
from mtlm.observation.piano.templates import KEYS, LOWEST_PITCH

_WEIGHT = 0.25
"""Well under 1, because the chords were read from the same evidence."""

_AHEAD_S = 0.05
"""An attack belongs to the chord that it starts."""


def chord_log_odds(model: ChordLabeller, chords: Sequence[Chord], time_s: Tensor) -> Tensor:
    """How much more likely [KEYS, T] each key is under the chord at `time_s` [T] than a typical struck key is."""
    probability = model.tones.probability
    share = probability / probability.sum(-1, keepdim=True)
    table = by_chord(share.log() - (share * share.log()).sum(-1, keepdim=True))
    pitch_class = (LOWEST_PITCH + torch.arange(KEYS, device=time_s.device)) % 12
    # The added last row, of zeros, serves the frames without a chord.
    return _WEIGHT * pad(table, (0, 0, 0, 1)).T[pitch_class][:, chords_at(chords, time_s + _AHEAD_S)]
