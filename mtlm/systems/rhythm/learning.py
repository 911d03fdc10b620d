"""Learning a piece's own patterns by Gibbs sampling."""

from torch import Tensor

from mtlm.inference import GibbsResult, gibbs
from mtlm.language.rhythm.patterns import PatternModel, Tables
from mtlm.language.rhythm.trellis import Evidence, Trellis
from mtlm.systems.base import Gibbs
from mtlm.systems.rhythm.particles import ParticleFilter, Particles

State = tuple[Tables, Tables]
"""Log probabilities, and the counts of a path drawn under them."""


def sample_tables(model: PatternModel, evidence: Evidence, method: Gibbs, progress: bool = False) -> GibbsResult[State]:
    """Draw the tables given the path, then the states and tempi together given the tables. The score is P(take | tables)."""
    particles = None
    if isinstance(method, Particles):
        particles = ParticleFilter(Trellis(model.automata()[0], evidence), method.particles)

    def sweep(state: State) -> tuple[State, Tensor]:
        tables = model.draw(state[1])
        trellis = Trellis(model.automaton(tables), evidence)
        reading = trellis.sample(check=False) if particles is None else particles(trellis)
        return (tables, model.uses(reading)), reading.log_prob

    nothing = Tables(*(table.new_zeros(method.chains, *table.shape) for table in model.prior()))
    return gibbs(sweep, (nothing, nothing), method.sweeps, progress=progress)
