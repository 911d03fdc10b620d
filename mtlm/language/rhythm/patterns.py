"""The note-pattern HMM of Nakamura, Itoyama and Yoshii (2016), with its Dirichlet priors.

A rhythm is a Markov chain of patterns, each the note values of one half note. An *insertion* divides a note in two, and
a *syncopation* shifts the boundary between two patterns. `inventory` lists the patterns and lays out the automaton.

Shapes: K patterns, which have `notes` notes in all; H ways to divide a note; S syncopations; T notes in a piece.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference import TrellisPath
from mtlm.language.rhythm import inventory
from mtlm.language.rhythm.automaton import Automaton, Graph
from mtlm.language.rhythm.base import BayesianRhythmModel
from mtlm.language.rhythm.rhythm import CANDIDATES, Rhythm, bar_ticks
from mtlm.language.rhythm.tables import add_bias, biased, normalised, smoothed

_UNSYNCOPATED_COUNT = 10.0
_SYNCOPATED_COUNT = 0.05
"""The paper's unsupervised `lambda`: the prior counts of no syncopation, and of each other one."""

# Set by hand.
_SMOOTHING = 10.0
"""The weight, in patterns, of the coarser table when the corpus's counts become `omega`."""
_RARE_VALUE = 0.005
"""The share of the corpus that even an unseen value counts for."""
_LEAST = 1e-20
"""No bias takes a concentration under this."""


class Tables(NamedTuple):
    """One tensor for each of the model's distributions: concentrations, counts or log probabilities."""

    first: Tensor
    """[..., K]: `pi_ini`."""
    transitions: Tensor
    """[..., K, K]: `pi`."""
    insertions: Tensor
    """[..., notes, H]: `phi`, with "unchanged" first."""
    syncopations: Tensor
    """[..., S]: `theta`, with no syncopation first."""


class PatternModel(BayesianRhythmModel, kind="rhythm_patterns"):
    """A Markov chain of half-note patterns, whose notes may be divided and whose boundaries may be syncopated.

    Unfitted, its prior is the paper's unsupervised one. After `fit`, Viterbi is the supervised condition and Gibbs
    sampling the semi-supervised one. A piece starts on any note of its first pattern. As in the paper, the weight of
    a syncopation that would leave no writable value is lost, so with modifications the probabilities sum to under 1.

    Args:
        modifications: allow insertions and syncopations.
        concentration: `alpha`, the weight of the corpus against the piece, in patterns.
        unchanged, divided: `xi`, the prior counts of leaving a note as it is and of each way to divide it.
        subdivisions: the grids of a pattern's quarter notes; (4, 6) adds the patterns with 16th triplets.

    Example:
        >>> PatternModel(subdivisions=[1]).patterns
        ((24, 24), (48,), (96,), (72, 24), (24, 72))
    """

    bias: Tensor
    """All tables, flattened: added to the logarithms of the priors' means, which are then normalised again."""
    transition_counts: Tensor
    syncopation_counts: Tensor
    value_counts: Tensor
    """The corpus's counts: [K, K], [S], and one for each of `CANDIDATES`."""
    parts: Tensor
    """[notes, H - 1, 2]: the two parts of each division, as indices into `CANDIDATES`."""
    arc_choice: Tensor
    """[arcs]: each arc's index into the flattened insertion table, or one past it for none."""
    state_pattern: Tensor
    state_shift: Tensor
    """[states]: each state's pattern, and its syncopation or -1 inside a pattern."""
    log_start: Tensor
    """[states]: log P(first state | first pattern)."""
    mix_cells: Tensor
    """The index into the flattened transitions [K * K] of each entry of each syncopation's mix."""

    def __init__(
        self,
        modifications: bool = True,
        concentration: float = 700.0,
        unchanged: float = 0.1,
        divided: float = 0.01,
        subdivisions: Sequence[int] = (3, 4),
    ) -> None:
        super().__init__()
        if min(concentration, unchanged, divided) <= 0 or not subdivisions or not set(subdivisions) <= {1, 2, 3, 4, 6}:
            raise InputError("the pattern model needs priors above 0, and subdivisions among 1, 2, 3, 4 and 6")
        self.modifications = modifications
        self.concentration = concentration
        self.subdivisions = list(subdivisions)
        self.unchanged = unchanged
        self.divided = divided
        self.patterns = inventory.patterns(tuple(subdivisions))
        self._index = {pattern: k for k, pattern in enumerate(self.patterns)}
        size = len(self.patterns)

        # Each syncopation has a block of the transitions: the patterns that can end, and start, with it.
        layout = inventory.layout(tuple(subdivisions), modifications)
        blocks = [(torch.tensor(k), torch.tensor(j)) for k, j in zip(layout.leaving, layout.entering, strict=True)]
        pattern, shift, position, can_start = torch.tensor(layout.states).T
        self.graph = Graph(layout.arcs, [(1, len(k), len(j)) for k, j in blocks], position.tolist())

        self.register_buffer("transition_counts", torch.zeros(size, size))
        self.register_buffer("syncopation_counts", torch.zeros(len(blocks)))
        self.register_buffer("value_counts", torch.zeros(len(CANDIDATES)))

        derived = {
            "parts": torch.tensor([inventory.parts(value) for pattern in self.patterns for value in pattern]),
            "arc_choice": torch.tensor(layout.arc_choice),
            "state_pattern": pattern,
            "state_shift": shift,
            "log_start": (can_start / torch.tensor([len(each) for each in self.patterns])[pattern]).log(),
            "mix_cells": torch.cat([(k.unsqueeze(-1) * size + j).flatten() for k, j in blocks]),
        }
        for name, table in derived.items():
            self.register_buffer(name, table, persistent=False)
        self._cells = [size, size * size, len(self.parts) * inventory.MOST_DIVISIONS, len(blocks)]
        add_bias(self, sum(self._cells))

    def count(self, rhythm: Rhythm) -> None:
        if rhythm.meter is not None and (rhythm.meter.numerator % 3 == 0 or bar_ticks(rhythm.meter) % inventory.HALF):
            return  # Its bars are not made of half notes.
        is_value = rhythm.values.cpu().unsqueeze(-1) == torch.tensor(CANDIDATES)
        self.value_counts += is_value.sum(0).to(self.value_counts)

        # Each step between two known patterns counts as one transition and one syncopation.
        parsed = [(shift, self._index.get(values)) for shift, values in inventory.parse(rhythm.onsets.tolist())]
        steps = []
        for (_, before), (shift, after) in pairwise(parsed):
            if before is not None and after is not None:
                syncopation = inventory.SHIFTS.index(shift) if self.modifications else 0
                steps.append((before * len(self.patterns) + after, syncopation))

        columns = torch.tensor(steps, dtype=torch.long, device=self.log_start.device).view(-1, 2).T
        for counts, cells in zip((self.transition_counts, self.syncopation_counts), columns, strict=True):
            counts.view(-1).index_add_(0, cells, counts.new_ones(len(cells)))

    def prior(self) -> Tables:
        """The concentrations of the Dirichlet priors."""
        counts = self.transition_counts
        unigram = smoothed(counts.sum(0), torch.ones_like(counts[0]), _SMOOTHING)  # [K]
        unsupervised = torch.full_like(self.syncopation_counts[1:], _SYNCOPATED_COUNT)
        unsupervised = pad(unsupervised, (1, 0), value=_UNSYNCOPATED_COUNT)  # [S]
        counted = Tables(
            first=self.concentration * unigram,
            transitions=self.concentration * smoothed(counts, unigram, _SMOOTHING),
            insertions=self._insertion_prior(),
            syncopations=unsupervised + self.concentration * normalised(self.syncopation_counts),
        )
        return Tables(*map(_shifted, counted, self.bias.split(self._cells)))

    def _insertion_prior(self) -> Tensor:
        """[notes, H]: `xi`. A note's divisions share their weight by how common their parts are in the corpus."""
        frequency = pad(normalised(self.value_counts) + _RARE_VALUE, (0, 1))  # 0 for the padding of `parts`
        weight = frequency[self.parts].prod(-1)  # [notes, H - 1]
        divided = self.divided * (weight > 0).sum(-1, keepdim=True) * normalised(weight)
        return pad(divided * self.modifications, (1, 0), value=self.unchanged)

    def automaton(self, tables: Tables) -> Automaton:
        """The automaton with these log probabilities."""
        shapes = self.graph.mixes
        entries = tables.transitions.flatten(-2).index_select(-1, self.mix_cells)
        blocks = entries.split([rows * columns for _, rows, columns in shapes], -1)
        log_shifts = tables.syncopations.unsqueeze(-1).unbind(-2)

        log_init = tables.first.index_select(-1, self.state_pattern) + self.log_start
        # The second part of a divided note is no choice, and takes the padding's 0.
        log_arcs = pad(tables.insertions.flatten(-2), (0, 1)).index_select(-1, self.arc_choice)
        # The mix of syncopation s is log pi[k, k'] + log theta[s].
        log_mixes = tuple(
            (block + log_shift).unflatten(-1, shape)
            for block, log_shift, shape in zip(blocks, log_shifts, shapes, strict=True)
        )
        return Automaton(self.graph, log_init, log_arcs, log_mixes)

    def uses(self, reading: TrellisPath) -> Tables:
        """How often each of the paths [...] takes each choice."""
        size = len(self.patterns)
        dtype = self.log_start.dtype
        no_choice = len(self.parts) * inventory.MOST_DIVISIONS

        is_note = reading.arcs >= 0  # [..., T], False in the padding
        pattern = self.state_pattern[reading.states]  # [..., T + 1]
        shift = self.state_shift[reading.states[..., 1:]].where(is_note, -1)  # [..., T], -1 unless a pattern ends
        choice = self.arc_choice[reading.arcs].where(is_note, no_choice)  # [..., T]

        def tally(cells: Tensor, counted: Tensor, *shape: int) -> Tensor:
            """[..., *shape]: how often each flat index occurs in `cells` [..., T] where `counted`."""
            table = torch.zeros(*cells.shape[:-1], *shape, dtype=dtype, device=cells.device)
            table.view(*cells.shape[:-1], -1).scatter_add_(-1, cells * counted, counted.to(dtype))
            return table

        return Tables(
            first=tally(pattern[..., :1], pattern[..., :1] >= 0, size),
            transitions=tally(pattern[..., :-1] * size + pattern[..., 1:], shift >= 0, size, size),
            insertions=tally(choice, choice < no_choice, len(self.parts), inventory.MOST_DIVISIONS),
            syncopations=tally(shift, shift >= 0, len(self.syncopation_counts)),
        )


def _shifted(concentration: Tensor, bias: Tensor) -> Tensor:
    """Concentrations with the same total, and their mean moved by the flattened `bias`. Only a 0 gives 0."""
    moved = concentration.sum(-1, keepdim=True) * biased(concentration, bias.view_as(concentration)).exp()
    return moved.clamp_min(_LEAST).where(concentration > 0, 0)
