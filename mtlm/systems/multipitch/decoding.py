"""From the evidence for each key to notes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from mtlm.features.piano import HOP_S
from mtlm.inference import viterbi
from mtlm.language.note_chain import OFF, ON, RELEASE, STRIKE, NoteChain
from mtlm.music import Notes
from mtlm.observation.piano import Evidence
from mtlm.observation.piano.templates import LOWEST_PITCH

_TYPICAL_VELOCITY = 64
_MOST_CELLS = 1_000_000
"""Keys times frames in one call of Viterbi, which bounds its memory."""

_MOST_DOUBT = 3.0
"""One frame's log odds against a note count up to this, so that a gap in the evidence need not end it."""


class Weights(NamedTuple):
    """How log odds become the chain's emissions. `experiments/tune_multipitch.py` chooses the values.

    The odds already hold the prior rarity of an event, which the chain charges again: each `credit` gives it back.
    Neighbouring frames repeat their evidence, so `sounding` is under 1.
    """

    onset: float = 3.0
    onset_credit: float = 4.0
    sounding: float = 0.3
    release: float = 0.5
    release_credit: float = 1.5


_WEIGHTS = Weights()


def decode(
    evidence: Evidence, chain: NoteChain | None, end_s: float, onsets: bool = True, weights: Weights = _WEIGHTS
) -> Notes:
    """The most probable notes in `evidence` [KEYS, T] of a recording that lasts until `end_s`.

    Without a `chain` each frame is decided alone. Without `onsets` only the evidence that a key sounds is used.
    """
    if chain is None:
        struck = (evidence.onset > 0) & _is_peak(evidence.onset) & onsets
        # A note that begins between two frames already half sounds in the first.
        sounding = (evidence.sounding > 0) & ~pad(struck[:, 1:], (0, 1))
        states = torch.where(struck, STRIKE, torch.where(sounding, ON, OFF))
    else:
        (start, moves), keys = chain(HOP_S, evidence.onset), max(1, _MOST_CELLS // evidence.onset.shape[1])
        groups = (Evidence(*group) for group in zip(*(part.split(keys) for part in evidence), strict=True))
        paths = (viterbi(start, moves, _emissions(group, onsets, weights), check=False).path for group in groups)
        states = torch.cat(list(paths))
    return _to_notes(states, evidence, end_s, onsets)


def _is_peak(onset: Tensor) -> Tensor:
    """An attack shows in two or three frames, of which only the clearest may hold the strike."""
    return onset == max_pool1d(onset, 5, 1, 2)


def _emissions(evidence: Evidence, onsets: bool, weights: Weights) -> Tensor:
    """The log weight [KEYS, T, 4] of each state of `NoteChain`, against 0 for `OFF`."""
    sounding = weights.sounding * evidence.sounding.clamp(min=-_MOST_DOUBT)
    states = {OFF: torch.zeros_like(sounding), STRIKE: sounding, ON: sounding, RELEASE: torch.zeros_like(sounding)}
    if onsets:
        strike = weights.onset * evidence.onset + weights.onset_credit
        states[STRIKE] = strike.where(_is_peak(evidence.onset), -torch.inf)
        states[RELEASE] = weights.release * evidence.release + weights.release_credit
    return torch.stack([states[state] for state in sorted(states)], -1)


def _to_notes(states: Tensor, evidence: Evidence, end_s: float, onsets: bool) -> Notes:
    """The notes of `states` [KEYS, T], timed between the frames, with their velocity and confidence."""
    held = (states == STRIKE) | (states == ON)
    starts = (states == STRIKE) | (held & ~pad(held[:, :-1], (1, 0)))
    key, first = starts.nonzero().T
    last = (held & pad(~held[:, 1:] | starts[:, 1:], (0, 1), value=True)).nonzero()[:, 1]

    step = torch.arange(-2, 3, device=states.device)
    near = pad(evidence.onset, (2, 2), value=-torch.inf)[key[:, None], first[:, None] + 2 + step].sigmoid()
    shift = (near * step).sum(1) / near.sum(1).clamp(min=1e-9) if onsets else -0.5
    onset_s = ((first.double() + shift) * HOP_S).clamp(0, end_s - HOP_S / 4)
    offset_s = ((last.double() + 0.5) * HOP_S).maximum(onset_s + HOP_S).clamp(max=end_s)
    # A note that is struck again lasts exactly until then, and no note runs into the next on its key.
    next_s = onset_s.roll(-1).where((key.roll(-1) == key) & (first.roll(-1) > first), torch.inf)
    offset_s = next_s.where(next_s < offset_s + 1.5 * HOP_S, offset_s)

    velocity = (_TYPICAL_VELOCITY * evidence.force[key, first].exp()).round().clamp(1, 127).long()
    clearest = evidence.onset[key, first] if onsets else evidence.sounding[key, (first + last) // 2]
    notes = Notes(onset_s, offset_s, key + LOWEST_PITCH, confidence=clearest.sigmoid(), velocity=velocity)
    return notes[offset_s > onset_s].sorted()
