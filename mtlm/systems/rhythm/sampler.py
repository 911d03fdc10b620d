"""Learning each piece's own tables by Gibbs sampling. The chains of all pieces are one batch."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtlm.inference import TrellisPath, gibbs, particle_filter
from mtlm.inference.ragged import map_tensors
from mtlm.language.rhythm import Automaton, BayesianRhythmModel
from mtlm.systems import Gibbs
from mtlm.systems.rhythm.decoding import Likelihoods
from mtlm.systems.rhythm.methods import Particles


class Learned(NamedTuple):
    """What a run found for B pieces."""

    automata: list[Automaton]
    """Each piece's, with the tables' posterior means in the chain that ended with the best scores."""
    paths: TrellisPath
    """[N, B, ...]: those of every chain in the second half of the sweeps."""
    r_hat: Tensor
    """[B]"""


class _Counts(NamedTuple):
    """The state of the chains: tables [chains, B, ...]."""

    latest: Any
    """Of the last path."""
    mean: Any
    """Over the paths so far, each weighted by the number of its sweep, so that the burn-in fades."""
    sweeps: int


@torch.no_grad()
def learn(model: BayesianRhythmModel, heard: Likelihoods, method: Gibbs, progress: bool = False) -> Learned:
    """Draw the tables given the path, then the states and tempi together. A sweep's score is log P(take | tables)."""
    shape, kept = (method.chains, len(heard.lengths)), []
    repeated = map_tensors(lambda table: table.expand(method.chains, *table.shape).flatten(0, 1), heard)
    wired = repeated.trellis([model.automaton(model.mean())] * len(repeated.lengths))

    def sweep(state: _Counts) -> tuple[_Counts, Tensor]:
        tables = map_tensors(lambda table: table.flatten(0, 1), model.draw(state.latest))
        trellis = replace(wired, automata=wired.automata.reweighted(model.automaton(tables)))
        if isinstance(method, Particles):
            path, score = particle_filter(trellis, method.particles)
        else:
            path, score = trellis.filter_and_sample(1, exact=False)
        path = map_tensors(lambda part: part[0].unflatten(0, shape), path)
        if state.sweeps >= method.sweeps // 2:
            kept.append(path)
        latest = model.uses(path)
        mean = map_tensors(lambda old, new: old.lerp(new, 2 / (state.sweeps + 2)), state.mean, latest)
        return _Counts(latest, mean, state.sweeps + 1), score.view(shape)

    nothing = map_tensors(lambda table: table.new_zeros(*shape, *table.shape), model.prior())
    run = gibbs(sweep, _Counts(nothing, nothing, 0), method.sweeps, progress=progress)
    chain = run.trace[method.sweeps // 2 :].mean(0).argmax(0)
    counts = map_tensors(lambda table: table[chain, torch.arange(len(chain), device=chain.device)], run.last.mean)
    means = model.mean(counts)
    automata = [model.automaton(map_tensors(lambda table, b=b: table[b], means)) for b in range(len(chain))]
    return Learned(automata, map_tensors(lambda *parts: torch.cat(parts), *kept), run.r_hat)
