from dataclasses import dataclass, replace

import pytest
import torch
from torch.testing import assert_close

from mtlm.inference.solvers.pursuit import Atoms, Residual, pursue

SHAPE = torch.nn.functional.normalize(torch.tensor([3.0, -2, 1, 2, -1], dtype=torch.float64), dim=0)
NOISE = 0.01


@dataclass(frozen=True, eq=False)
class Bumps(Atoms):
    place: torch.Tensor
    height: torch.Tensor


def bumps(signal, place):
    signal, place = torch.as_tensor(signal), torch.as_tensor(place)
    nothing = torch.zeros(len(place), dtype=torch.float64)
    return Bumps(signal, nothing, nothing, place, nothing)


class Copies(Residual):
    """Signals made of copies of SHAPE, whose places are fixed once they are proposed."""

    def __init__(self, signals, capacity):
        self.values, self.capacity = signals.clone(), capacity

    def under(self, atoms):
        return atoms.signal[:, None], atoms.place[:, None] + torch.arange(5)

    def cell(self, atoms):
        return atoms.place // 2

    def extent(self, atoms):
        return torch.full_like(atoms.place, 5)

    def refit(self, atoms, width, seen):
        change = seen[self.under(atoms)] @ SHAPE
        self.restore(replace(atoms, height=-change), width)
        return replace(atoms, height=atoms.height + change, energy=(atoms.height + change) ** 2)

    def restore(self, atoms, width):
        self.values.index_put_(self.under(atoms), atoms.height[:, None] * SHAPE, accumulate=True)

    def assess(self, atoms):
        same = (atoms.signal[:, None] == atoms.signal) & (atoms.place[:, None] == atoms.place)
        return replace(atoms, noise=torch.full_like(atoms.noise, NOISE**2)), same.tril(-1).any(1)

    def propose(self, signals):
        return bumps(signals, (self.values[signals].unfold(1, 5, 1) @ SHAPE).argmax(1))


def design(places):
    return torch.stack([torch.nn.functional.pad(SHAPE, (place, 35 - place)) for place in places], 1)


PLACES = [[2, 6, 20, 23], [], [10, 30]]


def signals():
    clean = [design(places).sum(1) if places else torch.zeros(40) for places in PLACES]
    return torch.stack(clean) + NOISE * torch.randn(3, 40, dtype=torch.float64)


def test_missing_atoms_are_born_false_ones_die_and_the_fit_is_least_squares():
    heard = signals()
    residual, seeds = Copies(heard, 100), bumps([0, 0, 0, 0, 1, 2], [2, 6, 14, 20, 9, 30])
    atoms, explained = pursue(residual, seeds, rounds=3, sweeps=12, least=50, coherent=400)
    assert explained.tolist() == [True, False, True] and not (atoms.signal == 1).any()
    for signal in (0, 2):
        own = atoms[atoms.signal == signal]
        own, matrix = own[own.place.argsort()], design(PLACES[signal])
        assert own.place.tolist() == PLACES[signal]
        assert_close(own.height, torch.linalg.lstsq(matrix, heard[signal]).solution)
        assert_close(residual.values[signal], heard[signal] - matrix @ own.height)


@pytest.mark.parametrize("capacity", [5, 15, 100])
def test_an_unfinished_fit_depends_on_neither_its_neighbours_nor_the_capacity(capacity):
    heard, settings = signals(), {"rounds": 2, "sweeps": 1, "least": 50, "coherent": 400}
    alone, _ = pursue(Copies(heard[:1], 100), bumps([0, 0, 0], [2, 6, 20]), **settings)
    atoms, _ = pursue(Copies(heard, capacity), bumps([2, 0, 0, 2, 0], [10, 2, 6, 30, 20]), **settings)
    assert_close(atoms[atoms.signal == 0].height, alone.height)
