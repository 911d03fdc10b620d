"""Matching pursuit with refitting: each of B signals as a sum of a few atoms of unknown number and parameters.

An atom is one component, such as a sample played at some time and volume. The residual is the signal minus its atoms.
`pursue` alternates three moves:

    sweep    coordinate descent: each atom is added back to the residual, fitted to it afresh, and subtracted again
    prune    the atoms that explain too little are added back to the residual and dropped
    propose  new atoms are placed where the residual still resembles one

A subclass of `Residual` defines the atoms and how one is fitted; this module only schedules the work. A signal's fit
does not depend on the others. The host reads indices between sweeps.

Shapes: B signals, and E atoms of all signals as the rows of one table.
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

_WEAK_SHARE = 0.25
"""An atom with no more than this share of its signal's median evidence is dropped as a round begins. Set by hand."""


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
        """The rows that a mask [E] or a tensor of row numbers selects."""
        rows = index.nonzero()[:, 0] if index.dtype == torch.bool else index
        return map_tensors(lambda column: column[rows], self)

    def joined(self, *others: Self) -> Self:
        """These rows, and then those of `others`."""
        return map_tensors(lambda *columns: torch.cat(columns), self, *others)

    @property
    def evidence(self) -> Tensor:
        """[E]: each atom's signal-to-noise ratio, energy over noise."""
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
        """[E] integers: the stretch of its signal that each atom lies in, counted from the start.

        Atoms may be fitted at once if their cells are neither the same nor adjacent.
        """

    @abstractmethod
    def extent(self, atoms: A) -> Tensor:
        """[E] integers: how much of the signal each needs. A call's `width` is the largest among its atoms."""

    @abstractmethod
    def refit(self, atoms: A, width: int, seen: Tensor) -> A:
        """Each atom's best fit to the residual `seen` [B, ...] plus itself, in the same order.

        It must also add the old atoms to `values`, and subtract the new ones.
        """

    @abstractmethod
    def restore(self, atoms: A, width: int) -> None:
        """Add the atoms back to `values`."""

    @abstractmethod
    def assess(self, atoms: A) -> tuple[A, Tensor]:
        """The atoms, in any order, with their `noise` estimated again; and [E] whether each duplicates another."""

    @abstractmethod
    def propose(self, signals: list[int]) -> A:
        """Atoms that may explain more of these signals. They are not yet taken from `values`."""


def pursue(
    residual: Residual[A], seeds: A, *, rounds: int, sweeps: int, least: float, coherent: float, progress: bool = False
) -> tuple[A, Tensor]:
    """Fit atoms to each signal, starting from `seeds`.

    Args:
        residual: the signals, from which nothing has been taken yet.
        seeds: the first proposals.
        rounds: how often all atoms are fitted. Each round after the first begins with new proposals.
        sweeps: the sweeps of a round, each followed by pruning.
        least: the `Atoms.evidence` that an atom must exceed to be kept.
        coherent: the median evidence that a signal's atoms must exceed after the first round.
        progress: show a progress bar on standard error.

    Returns:
        The atoms, and [B] whether each signal passed the test of `coherent`. One that failed keeps no atoms.
    """

    def fit(atoms: A) -> A:
        for _ in range(sweeps):
            atoms = _sweep(residual, atoms)
            atoms = _prune(residual, atoms, least)
        return atoms

    num_signals = len(residual.values)
    atoms = fit(seeds)

    # Give up on the signals that are not made of such atoms.
    explained = _median_evidence(atoms, num_signals) > coherent  # [B]
    atoms = atoms[explained[atoms.signal]]
    signals = explained.nonzero()[:, 0].tolist()

    later_rounds = range(1, rounds if signals else 1)
    for _ in tqdm(later_rounds, "pursuit", disable=not progress, leave=False):
        # Weak atoms often only correct the error of a misplaced strong one, which can move once they are gone.
        atoms = _prune(residual, atoms, _WEAK_SHARE * _median_evidence(atoms, num_signals))
        atoms = _sweep(residual, atoms)
        atoms = fit(atoms.joined(residual.propose(signals)))
    return atoms, explained


def _sweep(residual: Residual[A], atoms: A) -> A:
    """`atoms` in the same order, each refitted once. Within a cell, the strongest is fitted first."""
    extents = residual.extent(atoms).tolist()
    fitted = []
    fitted_rows = []
    for group in _independent_groups(atoms, residual.cell(atoms)):
        batches = list(_batches(group, extents, residual.capacity))
        # A whole group sees one residual, so that it does not matter how it is cut into batches.
        seen = residual.values.clone() if len(batches) > 1 else residual.values
        for rows, width in batches:
            batch = atoms[atoms.signal.new_tensor(rows)]
            fitted.append(residual.refit(batch, width, seen))
            fitted_rows += rows
    if not fitted:
        return atoms

    original_order = atoms.signal.new_tensor(fitted_rows).argsort()
    return fitted[0].joined(*fitted[1:])[original_order]


def _prune(residual: Residual[A], atoms: A, least: Tensor | float) -> A:
    """`atoms` without duplicates and those of no more evidence than `least` (a number, or [B]), which are restored."""
    if not len(atoms):
        return atoms
    atoms, is_duplicate = residual.assess(atoms)
    threshold = least[atoms.signal] if isinstance(least, Tensor) else least
    drop = is_duplicate | (atoms.evidence <= threshold)  # [E]

    dropped = atoms[drop]
    extents = residual.extent(dropped).tolist()
    for rows, width in _batches(list(range(len(dropped))), extents, residual.capacity):
        residual.restore(dropped[dropped.signal.new_tensor(rows)], width)
    return atoms[~drop]


def _independent_groups(atoms: Atoms, cells: Tensor) -> list[list[int]]:
    """The rows of `atoms` in groups that can be fitted at once, since no two of a group have adjacent `cells` [E].

    First comes the strongest atom of each even cell, then of each odd cell, then the second strongest, and so on.
    """
    order = atoms.energy.argsort(descending=True, stable=True)
    strongest_first = torch.stack([order, atoms.signal[order], cells[order]], 1).tolist()

    count_in_cell: Counter[tuple[int, int]] = Counter()
    groups = defaultdict(list)
    for row, signal, cell in strongest_first:
        rank = count_in_cell[signal, cell]
        groups[rank, cell % 2].append(row)
        count_in_cell[signal, cell] += 1
    return [rows for _, rows in sorted(groups.items())]


def _batches(rows: list[int], extents: list[int], capacity: int) -> Iterator[tuple[list[int], int]]:
    """`rows` in batches of like extent, each with its width: its largest extent. Rows times width fit `capacity`."""
    rows = sorted(rows, key=lambda row: -extents[row])
    start = 0
    while start < len(rows):
        width = extents[rows[start]]
        stop = start + max(1, capacity // width)
        yield rows[start:stop], width
        start = stop


def _median_evidence(atoms: Atoms, signals: int) -> Tensor:
    """[B]: the lower median of the evidence of each signal's atoms, or NaN if it has none."""
    # Sort by signal, and within a signal by evidence. A NaN goes last, for the signals without atoms.
    evidence, order = atoms.evidence.sort()
    by_signal = evidence[atoms.signal[order].argsort(stable=True)]
    by_signal = pad(by_signal, (0, 1), value=torch.nan)  # [E + 1]

    counts = atoms.signal.new_zeros(signals).index_add_(0, atoms.signal, torch.ones_like(atoms.signal))  # [B]
    middle = counts.cumsum(0) - counts // 2 - 1
    return by_signal[middle.where(counts > 0, -1)]
