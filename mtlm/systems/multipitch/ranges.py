"""Rule out the keys that a recording's instrument does not have.

The evidence scores each key's sounding, and perhaps its onset, at each frame. Shapes: B pieces.
"""

from dataclasses import replace

import torch

from mtlm.inference.ragged import inside
from mtlm.systems.instruments import instrument_of, pitch_ranges
from mtlm.systems.multipitch.evidence import CERTAIN, MultipitchEvidence


def in_range(evidence: MultipitchEvidence) -> MultipitchEvidence:
    """The evidence, with every key outside the range of its piece's instrument certain to be silent."""
    ranges = pitch_ranges([instrument_of(origin) for origin in evidence.origins])
    if ranges is None:
        return evidence
    device = evidence.sounding.device
    lowest, highest = torch.tensor(ranges, device=device).T[..., None, None]  # each [B, 1, 1]
    pitch = torch.tensor(evidence.pitches, device=device)  # [keys]
    is_outside = (pitch < lowest) | (pitch > highest)  # [B, 1, keys]

    log_odds, clearest = evidence.sounding.max(2)  # each [B, T]
    sounds = (log_odds > 0) & inside(evidence.lengths, log_odds.shape[1])
    is_lost = sounds & is_outside[:, 0].gather(1, clearest)
    outside_share = is_lost.sum(1) / sounds.sum(1).clamp(min=1)

    sounding = evidence.sounding.masked_fill(is_outside, -CERTAIN)
    onset = None if evidence.onset is None else evidence.onset.masked_fill(is_outside, -CERTAIN)
    return replace(evidence, sounding=sounding, onset=onset, outside_share=outside_share)
