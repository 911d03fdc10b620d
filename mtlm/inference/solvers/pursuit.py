"""Sparse fits by pursuit: each of B signals is a sum of a few atoms, whose number and parameters are not known.

    sweep    coordinate descent: each atom is put back into the residual, fitted to it afresh, and taken out again
    prune    the atoms that explain too little go back into the residual
    birth    new atoms are proposed where the residual still resembles one

What an atom is, and how one is fitted, is the business of a `Residual`. This module decides what is done when. The
atoms of all signals are the rows of one table, and a signal's fit does not depend on the others. The host reads indices
between sweeps.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm import tqdm

from mtlm.inference.ragged import map_tensors

_DOUBT = 0.25
"""The share of its signal's median evidence under which an atom must be born again in each round."""


@dataclass(frozen=True, eq=False)
class Atoms:
    """A table of E atoms. A subclass adds their parameters as further columns [E].

    Attributes:
        signal: which of the B signals each belongs to.
        energy: how much of it each explains. For a proposed atom, a guess that ranks it among the others.
        noise: the power of what is left unexplained around each.
    """

    signal: Tensor
    energy: Tensor
    noise: Tensor

    def __len__(self) -> int:
        return len(self.signal)

    def __getitem__(self, index: Tensor) -> Self:
        rows = index.nonzero()[:, 0] if index.dtype == torch.bool else index
        return map_tensors(lambda column: column[rows], self)

    def joined(self, *others: Self) -> Self:
        """These rows, and then those of `others`."""
        return map_tensors(lambda *columns: torch.cat(columns), self, *others)

    @property
    def evidence(self) -> Tensor:
        """[E]: energy over noise."""
        return self.energy / self.noise


A = TypeVar("A", bound=Atoms)


class Residual(ABC, Generic[A]):
    """What is left of B signals when their atoms are taken away.

    Attributes:
        values: [B, ...], which the methods change in place.
        capacity: the most that one call is given, as its number of atoms times their `width`.
    """

    values: Tensor
    capacity: int

    @abstractmethod
    def cell(self, atoms: A) -> Tensor:
        """[E] integers along the signal. Atoms whose cells are not the same or adjacent may be fitted at once."""

    @abstractmethod
    def extent(self, atoms: A) -> Tensor:
        """[E] integers: how much of the signal each needs. A call's `width` is the largest among its atoms."""

    @abstractmethod
    def refit(self, atoms: A, width: int, seen: Tensor) -> A:
        """Each atom's best fit to the residual `seen` plus itself. It takes the old atom's place in `values`."""

    @abstractmethod
    def restore(self, atoms: A, width: int) -> None:
        """Put the atoms back into `values`."""

    @abstractmethod
    def assess(self, atoms: A) -> tuple[A, Tensor]:
        """The atoms in any order with their `noise` renewed, and which of them [E] only double another."""

    @abstractmethod
    def propose(self, signals: list[int]) -> A:
        """Atoms that may explain more of these signals. They are not yet taken from `values`."""


def pursue(
    residual: Residual[A], seeds: A, *, rounds: int, sweeps: int, least: float, coherent: float, progress: bool = False
) -> tuple[A, Tensor]:
    """The fitted atoms, and whether each signal [B] is made of such atoms at all. One that is not keeps none.

    Args:
        residual: the signals, from which nothing has been taken yet.
        seeds: the first proposals.
        rounds: how often all atoms are fitted. Each round after the first begins with births.
        sweeps: the sweeps of a round, each followed by pruning.
        least: the evidence that an atom needs to survive.
        coherent: the median evidence that a signal's atoms need after the first round.
        progress: show a progress bar on standard error.
    """

    def settle(atoms: A) -> A:
        for _ in range(sweeps):
            atoms = _prune(residual, _sweep(residual, atoms), least)
        return atoms

    count, atoms = len(residual.values), settle(seeds)
    explained = _median_evidence(atoms, count) > coherent
    atoms, signals = atoms[explained[atoms.signal]], explained.nonzero()[:, 0].tolist()
    for _ in tqdm(range(1, rounds if signals else 1), "pursuit", disable=not progress, leave=False):
        # Weak atoms are often patches on a misplaced strong one, which can move only once they are gone.
        atoms = _sweep(residual, _prune(residual, atoms, _DOUBT * _median_evidence(atoms, count)))
        atoms = settle(atoms.joined(residual.propose(signals)))
    return atoms, explained


def _sweep(residual: Residual[A], atoms: A) -> A:
    """Each atom refitted once, the strongest of each cell first."""
    extents, turns = residual.extent(atoms).tolist(), _turns(atoms, residual.cell(atoms))
    fitted, places = [], []
    for turn in turns:
        calls = list(_calls(turn, extents, residual.capacity))
        # A whole turn sees one residual, so that it does not matter how it is cut into calls.
        seen = residual.values.clone() if len(calls) > 1 else residual.values
        for rows, width in calls:
            fitted.append(residual.refit(atoms[atoms.signal.new_tensor(rows)], width, seen))
            places += rows
    return fitted[0].joined(*fitted[1:])[atoms.signal.new_tensor(places).argsort()] if fitted else atoms


def _prune(residual: Residual[A], atoms: A, least: Tensor | float) -> A:
    """Without the atoms that double another, or have no more evidence than `least`: a number, or [B]."""
    if not len(atoms):
        return atoms
    atoms, doubles = residual.assess(atoms)
    dead = doubles | (atoms.evidence <= (least[atoms.signal] if isinstance(least, Tensor) else least))
    gone = atoms[dead]
    for rows, width in _calls(list(range(len(gone))), residual.extent(gone).tolist(), residual.capacity):
        residual.restore(gone[gone.signal.new_tensor(rows)], width)
    return atoms[~dead]


def _turns(atoms: Atoms, cells: Tensor) -> list[list[int]]:
    """The rows that are fitted at once: the strongest atom of each even cell, of each odd cell, and so on down."""
    order = atoms.energy.argsort(descending=True, stable=True)
    taken: Counter[tuple[int, int]] = Counter()
    turns = defaultdict(list)
    for row, signal, cell in torch.stack([order, atoms.signal[order], cells[order]], 1).tolist():
        turns[taken[signal, cell], cell % 2].append(row)
        taken[signal, cell] += 1
    return [rows for _, rows in sorted(turns.items())]


def _calls(rows: list[int], extents: list[int], capacity: int) -> Iterator[tuple[list[int], int]]:
    """`rows` in groups of like extent that fit the capacity, each with its width."""
    rows, start = sorted(rows, key=lambda row: -extents[row]), 0
    while start < len(rows):
        width = extents[rows[start]]
        stop = start + max(1, capacity // width)
        yield rows[start:stop], width
        start = stop


def _median_evidence(atoms: Atoms, signals: int) -> Tensor:
    """[B]: the lower median over each signal's atoms, or NaN if it has none."""
    evidence, order = atoms.evidence.sort()
    grouped = pad(evidence[atoms.signal[order].argsort(stable=True)], (0, 1), value=torch.nan)
    sizes = atoms.signal.new_zeros(signals).index_add_(0, atoms.signal, torch.ones_like(atoms.signal))
    return grouped[(sizes.cumsum(0) - sizes // 2 - 1).where(sizes > 0, -1)]
