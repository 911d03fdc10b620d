"""A table of all paths, and random chains to hold against it."""

import itertools

import torch

from mtlm.inference import Banded, Composed, Dense, Factored, Sparse, TimeVarying


def weights(*shape, forbidden=0.0, spread=1.0, dtype=torch.float64):
    values = spread * torch.randn(shape, dtype=dtype)
    return values.masked_fill(torch.rand(shape) < forbidden, -torch.inf)


class AllPaths:
    """Every path of one chain, whose `matrices` are [T - 1, S, S]."""

    def __init__(self, log_init, matrices, log_emit):
        frames, states = log_emit.shape
        self.paths = torch.tensor(list(itertools.product(range(states), repeat=frames)))
        time = torch.arange(frames)
        self.scores = (
            log_init[self.paths[:, 0]].double()
            + matrices[time[:-1], self.paths[:, :-1], self.paths[:, 1:]].double().sum(-1)
            + log_emit[time, self.paths].double().sum(-1)
        )
        self.log_likelihood = self.scores.logsumexp(0)
        self.probabilities = self.scores.softmax(0)
        visits = torch.nn.functional.one_hot(self.paths, states).double()
        self.posteriors = torch.einsum("p,pts->ts", self.probabilities, visits)
        self.transitions = torch.einsum("p,pti,ptj->ij", self.probabilities, visits[:, :-1], visits[:, 1:])
        self._digits = states ** time.flip(0)

    def index(self, paths):
        return (paths * self._digits).sum(-1)


def band_matrix(band, lowest):
    states, width = band.shape[-2:]
    matrix = band.new_full((*band.shape[:-1], states), -torch.inf)
    for state, column in itertools.product(range(states), range(width)):
        if 0 <= state + lowest + column < states:
            matrix[..., state, state + lowest + column] = band[..., state, column]
    return matrix


KINDS = ["tensor", "dense", "varying", "banded", "ahead", "behind", "sparse", "factored", "composed"]


def operator(kind, batch, frames, make=weights):
    """An operator on 4 states, and its matrices [*batch, T - 1, 4, 4] under the sum and under the max."""
    best = None
    if kind == "varying":
        matrices = make(*batch, frames - 1, 4, 4)
        return TimeVarying(matrices), matrices, matrices
    if kind == "factored":
        slow, fast = make(*batch, 2, 2), make(frames - 1, 2, 2)
        matrices = (slow[..., None, :, None, :, None] + fast[:, None, :, None, :]).reshape(*batch, frames - 1, 4, 4)
        return Factored(slow, TimeVarying(fast)), matrices, matrices
    if kind in ("tensor", "dense"):
        matrix = make(*batch, 4, 4)
        transition = matrix if kind == "tensor" else Dense(matrix)
    elif kind in ("banded", "ahead", "behind"):
        band, lowest = make(*batch, 4, 3), {"banded": -1, "ahead": 0, "behind": -2}[kind]
        transition, matrix = Banded(band, None if kind == "banded" else lowest), band_matrix(band, lowest)
    elif kind == "sparse":
        sources, targets = torch.tensor([[3, 0, 1, 2, 3, 0, 1, 2], [0, 1, 2, 3, 3, 3, 3, 1]])
        edges = make(*batch, 8)
        transition, matrix = Sparse(sources, targets, edges, 4), edges.new_full((*batch, 4, 4), -torch.inf)
        matrix[..., sources, targets] = edges
    else:
        down, up = make(4, 3), make(*batch, 3, 4)
        ways = down.unsqueeze(-1) + up.unsqueeze(-3)
        transition, matrix, best = Composed(down, up), ways.logsumexp(-2), ways.amax(-2)
    matrices = (
        each.unsqueeze(-3).expand(*batch, frames - 1, 4, 4) for each in (matrix, matrix if best is None else best)
    )
    return transition, *matrices
