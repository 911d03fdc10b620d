"""A singer's register, as a prior on the f0 candidates that were found in a mix.

The network reads a few seconds at a time, and may take a guitar's fill for the voice. The whole song shows where the
singer's pitches lie, so a candidate far from those needs more evidence.

Shapes: F frames, each with two candidates; 128 MIDI numbers.
"""

import torch
from torch import Tensor

# Chosen on the songs of docs/songs.md.
_VOICING_ODDS = 1.3
"""The factor on the odds of a candidate in the register, as the network misses more than it invents."""
_USUAL_DENSITY = 0.5
"""The register is where the density of the song's pitches is over this share of its peak."""
_BANDWIDTH = 3.0
"""The standard deviation, in semitones, of that density's kernel."""

# Set by hand.
_SURENESS_POWER = 4
"""A frame counts in the density by this power of its probability, so that the doubtful ones hardly do."""
_LEAST_FACTOR = 0.2
"""No odds fall by more, so that a clear high note or a second singer stays."""


def in_register(candidates: Tensor) -> Tensor:
    """`candidates` [F, 4], two MIDI numbers and then the probability of each, under the prior of their own register."""
    pitch, probability = candidates.split(2, -1)  # each [F, 2]
    nearest = pitch.round().long().clamp(0, 127)

    counts = pitch.new_zeros(128).index_add_(0, nearest[:, 0], probability[:, 0] ** _SURENESS_POWER)
    number = torch.arange(128).to(pitch)
    density = (-0.5 * ((number[:, None] - number) / _BANDWIDTH).square()).exp() @ counts  # [128]
    factor = (density / (_USUAL_DENSITY * density.max()).clamp_min(1e-9)).clamp(_LEAST_FACTOR, 1)

    # Silence keeps its weight.
    weights = probability * _VOICING_ODDS * factor[nearest]
    silence = (1 - probability.sum(-1, keepdim=True)).clamp_min(0)
    return torch.cat([pitch, weights / (weights.sum(-1, keepdim=True) + silence)], -1)
