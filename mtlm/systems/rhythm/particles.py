"""The paper's fall-back from exact inference: a particle filter over states and tempi."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.semirings import shares
from mtlm.inference.transitions import pick
from mtlm.language.rhythm.automaton import members
from mtlm.language.rhythm.trellis import Reading, Trellis
from mtlm.systems import Gibbs


@dataclass(frozen=True)
class Particles(Gibbs):
    """A particle filter in place of the exact forward pass.

    A pattern model runs it in each Gibbs sweep. Any other model runs it once, and its path is the reading.
    """

    name = "particles"
    particles: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.particles < 1:
            raise InputError(f"particles must be at least 1, not {self.particles}")


class ParticleFilter:
    """Draws paths through the trellises of one graph."""

    def __init__(self, trellis: Trellis, particles: int) -> None:
        graph, self.particles = trellis.graph, particles
        device = graph.source.device
        self.arcs_from = torch.as_tensor(members(graph.source.cpu().numpy(), graph.num_states), device=device)
        self.columns = torch.arange(max((d for _, _, d in graph.mixes), default=1), device=device)

    def __call__(self, trellis: Trellis) -> Reading:
        """The ancestry of one particle, with an estimate of the evidence's log probability whose mean is exact."""
        graph, evidence, count = trellis.graph, trellis.evidence, self.particles
        batch, tempi, mixes = trellis.batch_shape, trellis.num_tempi, trellis.automaton.flat_mixes()
        log_init = trellis.chain()[0].expand(*batch, -1)
        total, start = log_init.logsumexp(-1), _draw(log_init, count)
        state, tempo, log_weight = start // tempi, start % tempi, log_init.new_zeros(*batch, count)
        history = []
        for t, log_arcs in enumerate(trellis.log_arcs):
            # Every particle tries every arc, and the next generation is drawn from all these.
            padded = self.arcs_from[state]
            arcs = padded.clamp_min(0)
            heard = graph.symbol[arcs] * tempi + tempo.unsqueeze(-1)
            scores = pick(log_arcs, arcs.flatten(-2)) + pick(
                evidence.log_emit[..., t, :, :].flatten(-2), heard.flatten(-2)
            )
            scores = (scores.view_as(arcs) + log_weight.unsqueeze(-1)).where(padded >= 0, -torch.inf).flatten(-2)
            total = total + scores.logsumexp(-1) - math.log(count)
            chosen = _draw(scores, count)
            parent, arc = chosen // arcs.shape[-1], arcs.flatten(-2).gather(-1, chosen)
            history.append((parent, arc, state, tempo))

            tempo = _draw(evidence.log_walk[t][tempo.gather(-1, parent)], 1).squeeze(-1)
            junction = graph.target[arc]
            inside = self.columns < graph.mix_width[junction].unsqueeze(-1)
            cells = graph.mix_row[junction].unsqueeze(-1) + self.columns * inside
            rows = pick(mixes, cells.flatten(-2)).view_as(cells).where(inside, -torch.inf)
            state, log_weight = graph.mix_state[junction] + _draw(rows, 1).squeeze(-1), rows.logsumexp(-1)

        particle = _draw(log_weight, 1)
        path = [(particle, state.gather(-1, particle), tempo.gather(-1, particle))]
        for parent, arc, state, tempo in reversed(history):
            played, particle = arc.gather(-1, particle), parent.gather(-1, particle)
            path.append((played, state.gather(-1, particle), tempo.gather(-1, particle)))
        arcs, states, tempo = (torch.cat(column[::-1], -1) for column in zip(*path, strict=True))
        return Reading(arcs[..., :-1], states, tempo, total + log_weight.logsumexp(-1) - math.log(count))


def _draw(scores: Tensor, count: int) -> Tensor:
    """[..., count]: systematic draws from the softmax of `scores` [..., K]."""
    cumulative = shares(scores.clone(), -1).cumsum(-1)
    points = (torch.arange(1, count + 1, device=scores.device) - torch.rand_like(scores[..., :1])) / count
    return torch.searchsorted(cumulative.contiguous(), (points * cumulative[..., -1:]).contiguous())
