"""Learning a piece's own patterns by Gibbs sampling."""

from typing import NamedTuple

from torch import Tensor

from mtlm.inference import GibbsResult, gibbs
from mtlm.language.rhythm.patterns import PatternModel, Tables
from mtlm.language.rhythm.trellis import Evidence, Trellis
from mtlm.systems import Gibbs
from mtlm.systems.rhythm.particles import ParticleFilter, Particles


class Counts(NamedTuple):
    """The state of each chain."""

    latest: Tables
    """Of the last path."""
    mean: Tables
    """Over the paths so far, each weighted by the number of its sweep, so that the burn-in fades."""
    sweeps: int


def sample_counts(
    model: PatternModel, evidence: Evidence, method: Gibbs, progress: bool = False
) -> GibbsResult[Counts]:
    """Draw the tables given the path, then the states and tempi together. A sweep's score is log P(take | tables)."""
    particles = None
    if isinstance(method, Particles):
        particles = ParticleFilter(Trellis(model.automata()[0], evidence), method.particles)

    def sweep(state: Counts) -> tuple[Counts, Tensor]:
        trellis = Trellis(model.automaton(model.draw(state.latest)), evidence)
        reading = trellis.sample(check=False) if particles is None else particles(trellis)
        latest = model.uses(reading)
        mean = Tables(*(old.lerp(new, 2 / (state.sweeps + 2)) for old, new in zip(state.mean, latest, strict=True)))
        return Counts(latest, mean, state.sweeps + 1), reading.log_prob

    nothing = Tables(*(table.new_zeros(method.chains, *table.shape) for table in model.prior()))
    return gibbs(sweep, Counts(nothing, nothing, 0), method.sweeps, progress=progress)


def learned(model: PatternModel, run: GibbsResult[Counts]) -> Tables:
    """The logarithms of the tables' posterior means, from the chain that ended with the best scores."""
    chain = run.trace[len(run.trace) // 2 :].mean(0).argmax(0, keepdim=True)
    return model.mean(Tables(*(counts[chain][0] for counts in run.last.mean)))
