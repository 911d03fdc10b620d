"""A particle filter for a `Trellis`, for automata too large to sum over.

A particle is a state of the automaton and a level, such as a tempo. At each step every particle is extended by every
arc that leaves its state, and the next generation is drawn from all these by systematic resampling. An arc ends at a
junction, from which a silent step to the next state is drawn, and then the next level. Under a stepwise prior, a
particle also holds that model's state after its symbols so far.

Shapes: B sequences of up to T steps, P particles, N sampled paths, S states, J junctions, V levels, and up to K arcs
or silent steps out of one place. States, arcs and junctions are numbered through the batch, as in `Wiring`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.automata.search import with_prior
from mtlm.inference.automata.trellis import Trellis
from mtlm.inference.automata.trellis_step import TrellisPath, TrellisStep
from mtlm.inference.semirings import SUM, draw_index, shares
from mtlm.inference.stepwise import StepwisePrior


class _Generation(NamedTuple):
    """What is kept of one step to trace paths back. Each field is [B, P]."""

    state: Tensor
    """Of each particle before the step."""
    level: Tensor
    """Of each particle before the step."""
    parent: Tensor
    """For each particle after the step, the one that it came from."""
    arc: Tensor
    """For each particle after the step, the arc that it took."""


@torch.no_grad()
def particle_filter(
    trellis: Trellis,
    particles: int,
    samples: int = 1,
    *,
    prior: StepwisePrior | None = None,
    tokens: Tensor | None = None,
) -> tuple[TrellisPath, Tensor]:
    """`Trellis.filter_and_sample`, approximately. Each sequence of the batch has a filter of its own.

    Args:
        trellis: B sequences.
        particles: the size of each generation.
        samples: how many of the last generation to follow back. They tend to share their early steps.
        prior: a stepwise model of the symbols, which takes its share of the automata's weights.
        tokens: [X] that model's token for each symbol; by default its index.

    Returns:
        Paths [samples, B, ...], and [B] the log of an estimate of the likelihood whose mean is exact.

    Example:
        >>> from mtlm.inference import ArcGraph, WeightedAutomaton
        >>> ring = WeightedAutomaton(ArcGraph([(0, 1, 12), (1, 0, 24)]), torch.zeros(2), torch.zeros(2))
        >>> trellis = Trellis.spelling(AutomatonBatch.of([ring]), torch.tensor([[24, 12]]), torch.tensor([2]))
        >>> particle_filter(trellis, particles=10)[0].states.tolist()
        [[[1, 0, 1]]]
    """
    trellis = with_prior(trellis, prior)
    wiring = trellis.automata.wiring
    levels = trellis.log_emit.shape[-1]
    step = TrellisStep(trellis)
    outgoing = wiring.arcs_to_sources
    next_states, next_state_cdf, log_silent_total = _silent_steps(trellis.automata)
    item = torch.arange(wiring.size, device=trellis.lengths.device).unsqueeze(-1)  # [B, 1]
    own_index = torch.arange(particles, device=item.device)  # [P]

    # The first generation. A particle is a state, a level and a log weight, each [B, P].
    log_init = step.chain()[0]  # [B, S * V]
    log_likelihood = log_init.logsumexp(-1)  # [B]
    start = _systematic(_cdf(log_init), particles)
    state = item * wiring.num_states + start // levels
    level = start % levels
    log_weight = log_init.new_zeros(state.shape)

    # What the stepwise model knows of each particle, and the term that it has added to the particle's score.
    prefixes = None if prior is None else prior.start(state.numel())
    log_prior = torch.zeros_like(log_weight)
    arc_tokens = wiring.symbol % wiring.num_symbols  # [B * A]
    arc_tokens = arc_tokens if tokens is None else tokens[arc_tokens]

    # Where a sequence has ended, `active` [B, 1] is false and its particles stay as they are.
    history = []
    for t, active in enumerate(trellis.active.unsqueeze(-1).unbind(1)):
        # Score every arc out of every particle.
        edges, exists = outgoing.into(state)  # [B, P, K]
        arcs = outgoing.name.take(edges)
        log_emit = step.emit[t].take(wiring.symbol.take(arcs) * levels + level.unsqueeze(-1))
        scores = step.arc_weights(arcs, t) + log_emit + log_weight.unsqueeze(-1)
        if prior is not None and prefixes is not None:
            gains = prior.log_weights(prefixes, arc_tokens.take(arcs))
            scores = scores + gains
        scores = scores.where(exists, -torch.inf).flatten(-2)  # [B, P * K]

        # The likelihood gains the factor sum(exp(scores)) / P.
        log_factor = SUM.sum(scores, -1) - math.log(particles)
        log_likelihood = log_likelihood + log_factor.where(active.squeeze(-1), 0)

        # Resample P of these P * K extensions.
        chosen = _systematic(_cdf(scores), particles)  # [B, P]
        parent = (chosen // arcs.shape[-1]).where(active, own_index)
        arc = arcs.flatten(-2).gather(-1, chosen)
        history.append(_Generation(state, level, parent, arc))
        if prior is not None and prefixes is not None:
            log_prior = log_prior.gather(-1, parent) + gains.flatten(-2).gather(-1, chosen).where(active, 0)
            prefixes = prior.extended(prefixes, parent, arc_tokens.take(arc), active.expand_as(arc))

        # Draw the silent step.
        junction = wiring.target.take(arc)
        silent_step = _systematic(torch.embedding(next_state_cdf, junction), 1).squeeze(-1)
        state = next_states.take(junction * next_states.shape[-1] + silent_step).where(active, state)

        # Draw the next level.
        log_walk = step.walk[t][item, level.gather(-1, parent)]  # [B, P, V]
        level = _systematic(_cdf(log_walk), 1).squeeze(-1).where(active, level)

        # Neither distribution was normalised, so the product of their totals is the importance weight.
        log_weight = (log_silent_total.take(junction) + SUM.sum(log_walk, -1)).where(active, log_weight)
    log_likelihood = log_likelihood + log_weight.logsumexp(-1) - math.log(particles)

    drawn = draw_index(log_weight.unsqueeze(1).expand(-1, samples, -1))  # [B, N]
    paths = step.path(*_ancestry(history, state, level, drawn))
    return paths._replace(log_prob=paths.log_prob + log_prior.gather(-1, drawn).T), log_likelihood


def _ancestry(
    history: list[_Generation], state: Tensor, level: Tensor, particle: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Follow each `particle` [B, N] of the last generation, of `state` and `level` [B, P], back through its parents.

    Returns the arcs [N, B, T], and the states and levels [N, B, T + 1].
    """
    # No arc leaves the last frame. The placeholder, which is cut off below, lets T be 0.
    arcs = [particle]
    states = [state.gather(-1, particle)]
    levels = [level.gather(-1, particle)]
    for generation in reversed(history):
        arcs.append(generation.arc.gather(-1, particle))
        particle = generation.parent.gather(-1, particle)
        states.append(generation.state.gather(-1, particle))
        levels.append(generation.level.gather(-1, particle))

    def in_time_order(frames: list[Tensor]) -> Tensor:
        return torch.stack(frames[::-1], -1).transpose(0, 1)

    return in_time_order(arcs)[..., :-1], in_time_order(states), in_time_order(levels)


def _silent_steps(automata: AutomatonBatch) -> tuple[Tensor, Tensor, Tensor]:
    """For each junction: the states [B * J, K] that can follow, their CDF [B * J, K] and total log weight [B * J]."""
    wiring = automata.wiring
    links = wiring.junctions_to_states.reversed
    junctions = torch.arange(wiring.size * wiring.num_junctions, device=wiring.target.device)
    edges, exists = links.into(junctions)
    scores = automata.log_steps.take(links.name.take(edges)).where(exists, -torch.inf)
    return links.source.take(edges), _cdf(scores), SUM.sum(scores, -1)


def _cdf(scores: Tensor) -> Tensor:
    """[..., K]: the cumulative sum of the softmax of `scores` [..., K]."""
    return shares(scores.clone(), -1).cumsum(-1)


def _systematic(cdf: Tensor, count: int) -> Tensor:
    """Systematic sampling: the indices [..., count] at which `cdf` [..., K] reaches (i - u) / count, for one u."""
    ranks = torch.arange(1, count + 1, device=cdf.device)
    points = (ranks - torch.rand_like(cdf[..., :1])) / count
    # Rounding leaves the last entry near 1, not at it.
    return torch.searchsorted(cdf, (points * cdf[..., -1:]).contiguous())
