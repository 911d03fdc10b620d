"""A particle filter over the states and levels of a trellis, for automata too large to sum over."""

import math

import torch
from torch import Tensor

from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.automata.trellis import Trellis
from mtlm.inference.automata.trellis_step import TrellisPath, TrellisStep
from mtlm.inference.semirings import SUM, draw_index, shares


@torch.no_grad()
def particle_filter(trellis: Trellis, particles: int, samples: int = 1) -> tuple[TrellisPath, Tensor]:
    """`Trellis.filter_and_sample`, approximately. Each sequence of the batch has a filter of its own.

    Args:
        trellis: B sequences.
        particles: the size of each generation.
        samples: how many of the last generation to follow back. They tend to share their early steps.

    Returns:
        Paths [samples, B, ...], and [B] the log of an estimate of the likelihood whose mean is exact.

    Example:
        >>> from mtlm.inference import ArcGraph, WeightedAutomaton
        >>> ring = WeightedAutomaton(ArcGraph([(0, 1, 12), (1, 0, 24)]), torch.zeros(2), torch.zeros(2))
        >>> trellis = Trellis.spelling(AutomatonBatch.of([ring]), torch.tensor([[24, 12]]), torch.tensor([2]))
        >>> particle_filter(trellis, particles=10)[0].states.tolist()
        [[[1, 0, 1]]]
    """
    wiring = trellis.automata.wiring
    levels = trellis.log_emit.shape[-1]
    step = TrellisStep(trellis)
    leaving = wiring.arcs_to_sources
    following, onward, log_onward = _silent_steps(trellis.automata)
    item = torch.arange(wiring.size, device=trellis.lengths.device).unsqueeze(-1)
    itself = torch.arange(particles, device=item.device)

    # The first generation. A particle is a state, a level and a log weight, each [B, P].
    log_init = step.chain()[0]  # [B, S * V]
    total = log_init.logsumexp(-1)
    start = _systematic(_cumulative(log_init), particles)
    state = item * wiring.num_states + start // levels
    level = start % levels
    log_weight = log_init.new_zeros(state.shape)

    history = []
    for t, active in enumerate(trellis.active.unsqueeze(-1).unbind(1)):
        # Every particle tries every arc, and the next generation is drawn from all these.
        places, exists = leaving.into(state)  # [B, P, K]
        arcs = leaving.name.take(places)
        log_emit = step.emit[t].take(wiring.symbol.take(arcs) * levels + level.unsqueeze(-1))
        scores = step.arc_weights(arcs, t) + log_emit + log_weight.unsqueeze(-1)
        scores = scores.where(exists, -torch.inf).flatten(-2)  # [B, P * K]
        total = total + (SUM.sum(scores, -1) - math.log(particles)).where(active.squeeze(-1), 0)
        chosen = _systematic(_cumulative(scores), particles)  # [B, P]
        parent = (chosen // arcs.shape[-1]).where(active, itself)
        arc = arcs.flatten(-2).gather(-1, chosen)
        history.append((parent, arc, state, level))

        # Draw the silent step, and then the next level. Neither is normalised, so their totals are the new weight.
        junction = wiring.target.take(arc)
        way = _systematic(torch.embedding(onward, junction), 1).squeeze(-1)
        state = following.take(junction * following.shape[-1] + way).where(active, state)
        walk = step.walk[t][item, level.gather(-1, parent)]  # [B, P, V]
        level = _systematic(_cumulative(walk), 1).squeeze(-1).where(active, level)
        log_weight = (log_onward.take(junction) + SUM.sum(walk, -1)).where(active, log_weight)
    total = total + log_weight.logsumexp(-1) - math.log(particles)

    # Follow some of the last generation back through their parents. No arc leaves the last frame.
    particle = draw_index(log_weight.unsqueeze(1).expand(-1, samples, -1))  # [B, samples]
    path = [(particle, state.gather(-1, particle), level.gather(-1, particle))]
    for parent, arc, state, level in reversed(history):
        taken = arc.gather(-1, particle)
        particle = parent.gather(-1, particle)
        path.append((taken, state.gather(-1, particle), level.gather(-1, particle)))
    arcs, states, visited = (torch.stack(column[::-1], -1).transpose(0, 1) for column in zip(*path, strict=True))
    return step.path(arcs[..., :-1], states, visited), total


def _silent_steps(automata: AutomatonBatch) -> tuple[Tensor, Tensor, Tensor]:
    """For each junction: the states [B * J, K] that follow, their cumulative shares, and their total log weight."""
    wiring, links = automata.wiring, automata.wiring.junctions_to_states.reversed
    places, exists = links.into(torch.arange(wiring.size * wiring.num_junctions, device=wiring.target.device))
    scores = automata.log_steps.take(links.name.take(places)).where(exists, -torch.inf)
    return links.source.take(places), _cumulative(scores), SUM.sum(scores, -1)


def _cumulative(scores: Tensor) -> Tensor:
    return shares(scores.clone(), -1).cumsum(-1)


def _systematic(cumulative: Tensor, count: int) -> Tensor:
    """[..., count]: evenly spread draws from the `cumulative` shares [..., K]."""
    points = (torch.arange(1, count + 1, device=cumulative.device) - torch.rand_like(cumulative[..., :1])) / count
    return torch.searchsorted(cumulative, (points * cumulative[..., -1:]).contiguous())
