"""Learn each piece's own rhythm model by Gibbs sampling, after Nakamura, Itoyama and Yoshii (EUSIPCO 2016).

A sweep draws the probability tables from their Dirichlet posterior given the last path's counts, and then a path of
states and tempi given the tables, by forward filtering and backward sampling.

The tables are whichever the model's `prior` gives. Those of `PatternModel` are the first pattern, the transitions
between patterns, the divisions of notes and the syncopations. A path is a `TrellisPath`, with an arc for each of a
take's T intervals, and `Likelihoods` holds each interval's log weight under every note value and tempo.

Shapes: C chains for each of B pieces run as one batch of C * B. N = C * the sweeps after the burn-in.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtlm.inference import Trace, TrellisPath, gibbs, particle_filter
from mtlm.inference.ragged import map_tensors
from mtlm.language.rhythm import Automaton, BayesianRhythmModel
from mtlm.systems import Gibbs
from mtlm.systems.rhythm.decoding import Likelihoods
from mtlm.systems.rhythm.methods import Particles


class Learned(NamedTuple):
    """What a run found for B pieces."""

    automata: list[Automaton]
    """[B]: with the tables' posterior means in the chain of the highest mean score after the burn-in."""
    paths: TrellisPath
    """[N, B, ...]: those of every chain after the burn-in, which is the first half of the sweeps."""
    trace: Trace
    """log P(take | tables) after each sweep."""


class _Counts(NamedTuple):
    """The state of the chains: how often each entry of the model's tables [C, B, ...] is used."""

    latest: Any
    """By the last path."""
    mean: Any
    """By the paths so far, each weighted by the number of its sweep, so that the burn-in fades."""
    sweeps: int


@torch.no_grad()
def learn(model: BayesianRhythmModel, likelihoods: Likelihoods, method: Gibbs, progress: bool = False) -> Learned:
    """Run the chains of `method` on the B takes of `likelihoods`. A sweep's score is log P(take | tables)."""
    shape = (method.chains, len(likelihoods.lengths))  # [C, B]
    burn_in = method.sweeps // 2
    kept_paths = []

    # The graph is built once. A sweep changes only its weights.
    repeated = map_tensors(lambda table: table.expand(method.chains, *table.shape).flatten(0, 1), likelihoods)
    template = repeated.trellis([model.automaton(model.mean())] * len(repeated.lengths))

    def sweep(state: _Counts) -> tuple[_Counts, Tensor]:
        # tables ~ P(tables | path)
        tables = map_tensors(lambda table: table.flatten(0, 1), model.draw(state.latest))  # [C * B, ...]
        trellis = replace(template, automata=template.automata.reweighted(model.automaton(tables)))

        # path ~ P(path | tables, take)
        if isinstance(method, Particles):
            path, score = particle_filter(trellis, method.particles)
        else:
            # `exact=False` drops the paths that are at some note 70 nats behind the best, which halves the time.
            path, score = trellis.filter_and_sample(1, exact=False)
        path = map_tensors(lambda part: part[0].unflatten(0, shape), path)  # [C, B, ...]
        if state.sweeps >= burn_in:
            kept_paths.append(path)

        # Sweep n has the share n / (1 + 2 + ... + n) = 2 / (n + 1) of the running mean.
        latest = model.uses(path)
        share = 2 / (state.sweeps + 2)
        mean = map_tensors(lambda old, new: old.lerp(new, share), state.mean, latest)
        return _Counts(latest, mean, state.sweeps + 1), score.view(shape)

    zeros = map_tensors(lambda table: table.new_zeros(*shape, *table.shape), model.prior())
    run = gibbs(sweep, _Counts(zeros, zeros, 0), method.sweeps, progress=progress)

    best_chain = run.trace[burn_in:].mean(0).argmax(0)  # [B]
    pieces = torch.arange(len(best_chain), device=best_chain.device)
    counts = map_tensors(lambda table: table[best_chain, pieces], run.last.mean)  # [B, ...]
    means = model.mean(counts)
    automata = [model.automaton(map_tensors(lambda table, b=b: table[b], means)) for b in range(len(pieces))]

    paths = map_tensors(lambda *parts: torch.cat(parts), *kept_paths)
    return Learned(automata, paths, Trace(run.trace))
