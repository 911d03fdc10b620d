"""Metre and bar lines for note values that are already read."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mtlm.inference import TimeVarying, log_likelihood, viterbi
from mtlm.language.rhythm import TICKS, Automaton, Rhythm
from mtlm.language.rhythm.base import written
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
    chains, first_states = [], []
    for automaton in automata:
        arcs, first, moves, played = automaton.playing(heard)
        chains.append((first, TimeVarying(moves), played + weigh_arcs(network, log_place, automaton).gather(-1, arcs)))
        first_states.append(automaton.graph.source[arcs[0]])
    best = int(torch.stack([log_likelihood(*chain, check=False) for chain in chains]).argmax())
    rhythm = written(automata[best], first_states[best][viterbi(*chains[best]).path[:1]], values)
    # Equal notes hold no sign of a pick-up.
    return replace(rhythm, onsets=rhythm.onsets - rhythm.onsets[:1] * (values == values[:1]).all())
