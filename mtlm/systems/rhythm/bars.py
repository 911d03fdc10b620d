"""Metre and bar lines for note values that are already read."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mtlm.language.rhythm import TICKS, Automaton, Rhythm
from mtlm.language.rhythm.base import written
from mtlm.language.rhythm.trellis import Evidence, Trellis
from mtlm.observation.rhythm import CueNetwork
from mtlm.systems.rhythm.cues import weigh_arcs

_NOTES = 300
"""The bars are placed on this many notes from the start."""


def place_bars(
    automata: Sequence[Automaton], network: CueNetwork, values: Tensor, pitch: Tensor, quarter_s: Tensor
) -> Rhythm:
    """`values` [T] in the metre with the most evidence, from its most probable first position.

    Args:
        automata: the metres; one of them must be able to play the values.
        network: hears the `pitch` [T + 1] of the notes, played evenly at `quarter_s` seconds a quarter note.
    """
    heard = values[:_NOTES]
    log_place = network((heard * quarter_s / TICKS)[None], pitch[None, : _NOTES + 1]).place[0]
    trellises = []
    for automaton in automata:
        matches = (heard.unsqueeze(-1) == automaton.graph.values).to(log_place.dtype)
        evidence = replace(Evidence.timeless(matches.log()), log_cues=weigh_arcs(network, log_place, automaton))
        trellises.append(Trellis(automaton, evidence))
    best = trellises[int(torch.stack([trellis.log_likelihood() for trellis in trellises]).argmax())]
    rhythm = written(best.automaton, best.viterbi().states[:1], values)
    # Equal notes hold no sign of a pick-up.
    return replace(rhythm, onsets=rhythm.onsets - rhythm.onsets[:1] * (values == values[:1]).all())
