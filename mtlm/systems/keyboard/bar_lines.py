"""Condition a metrical automaton on known bar lines and changes of metre.

Each state of a metrical automaton is a position in the bar, and each arc plays a note value. A *mark* says that an
onset has position 0. A path can meet it through other values, or through an *odd bar*: a copy of an arc that ends
inside the bar, which leads to the bar line instead, at a cost. Such copies also lead from one metre's automaton into
the next. All of these are arcs of one joint automaton, and a weight for each step and arc says which may be taken.

A *take* is one performance, of B in a batch, and a *section* is a run of its onsets in one metre. An arc ends at a
*junction*, from which a step that plays nothing leads to the next state.

Shapes: T steps between T + 1 onsets, M distinct metres, S states and A arcs in all. Times are ticks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import WeightedAutomaton
from mtlm.inference.ragged import pad_ragged
from mtlm.music import Meter
from mtlm.systems.keyboard.conditions import Conditions, meter_at

ODD_BAR_COST = 8.0
"""Nats for a bar that ends early, on a beat. Set by hand; from 5 to 12 it hardly matters."""
_OFF_BEAT_COST = 3.0
"""Further nats if it ends between two beats. Set by hand."""


class Metrical(NamedTuple):
    """The automaton of one metre. `position` [states] and the three lengths are in its own ticks."""

    automaton: WeightedAutomaton
    position: np.ndarray
    bar: int
    beat: int
    step: int
    """An odd bar is a whole number of these."""


@dataclass(frozen=True, eq=False)
class JointAutomaton:
    """The automata of a take's metres as one, under its conditions. It holds the arguments of an `ArcGraph`.

    Attributes:
        arcs: [A, 3] the source, the target and the value of each.
        mixes, log_mixes: the shapes and the log weights of the silent steps.
        log_init: [S], which allows only the first section's states.
        log_arcs: [A] the language model's weights.
        position, meter_index, own_state: [S] each state's ticks in its bar, its metre, and its number in that metre.
        meters: the M metres.
        restarts: [A] whether an arc ends an odd bar or a section.
        log_given: [kinds of step, A] the weight that the conditions add to each arc; -inf forbids.
        kind: [T] the row of `log_given` at each step.
    """

    arcs: np.ndarray
    mixes: list[tuple[int, int, int]]
    log_mixes: tuple[Tensor, ...]
    log_init: Tensor
    log_arcs: Tensor
    position: np.ndarray
    meter_index: np.ndarray
    own_state: np.ndarray
    meters: tuple[Meter, ...]
    restarts: np.ndarray
    log_given: Tensor
    kind: Tensor

    def log_cues(self) -> Tensor:
        """[T, A]: the weight that the conditions add to each arc at each step."""
        return self.log_given[self.kind]

    def bar_lines(self, arcs: np.ndarray, sections: Mapping[int, Meter]) -> dict[int, Meter]:
        """The onsets at which the path `arcs` [T] starts its bars anew, each with the metre from there on."""
        onsets = sorted({*(np.flatnonzero(self.restarts[arcs]) + 1).tolist(), *sections} - {0})
        return {onset: meter_at(sections, onset) for onset in onsets}


class _Arcs(NamedTuple):
    """Columns [A] that describe arcs of the joint automaton."""

    source: np.ndarray
    target: np.ndarray
    value: np.ndarray
    original: np.ndarray
    """Its index among the arcs of all the metres' automata in a row, or that of the arc that it is a copy of."""
    from_meter: np.ndarray
    to_meter: np.ndarray
    ends_bar: np.ndarray
    cost: np.ndarray
    """Above 0 for the end of an odd bar."""


def joint_automaton(
    automata: Mapping[Meter, Metrical], sections: Mapping[int, Meter], conditions: Conditions, steps: int
) -> JointAutomaton:
    """The `automata` of the metres of `sections`, under `conditions`, for a take of T = `steps` intervals."""
    meters = tuple(dict.fromkeys(sections.values()))
    parts = [automata[meter] for meter in meters]
    states, junctions = _numbered(parts)
    arcs = _joint_arcs(parts, states, junctions)

    # The tables of the states, from the order of the metres into that of their numbers.
    order = np.concatenate(states).argsort()
    position = np.concatenate([part.position for part in parts])[order]
    meter_index = np.repeat(np.arange(len(parts)), [len(own) for own in states])[order]
    own_state = np.concatenate([np.arange(len(own)) for own in states])[order]

    like = parts[0].automaton.log_init
    log_init = torch.cat([part.automaton.log_init for part in parts])[torch.as_tensor(order, device=like.device)]
    can_open = (meter_index == 0) & _can_open(position, meters[0], parts[0], conditions)
    log_init = log_init.masked_fill(torch.as_tensor(~can_open, device=like.device), -torch.inf)
    log_arcs = torch.cat([part.automaton.log_arcs for part in parts])

    section_meters = np.array([meters.index(meter) for meter in sections.values()])
    meter_of_onset = section_meters[np.searchsorted(list(sections), np.arange(steps + 1), "right") - 1]
    log_given, kind = _given_weights(arcs, meter_of_onset, conditions)
    return JointAutomaton(
        arcs=np.stack([arcs.source, arcs.target, arcs.value], 1),
        mixes=[mix for part in parts for mix in part.automaton.graph.mixes],
        log_mixes=tuple(mix for part in parts for mix in part.automaton.log_mixes),
        log_init=log_init,
        log_arcs=log_arcs[torch.as_tensor(arcs.original, device=like.device)],
        position=position,
        meter_index=meter_index,
        own_state=own_state,
        meters=meters,
        restarts=(arcs.cost > 0) | (arcs.from_meter != arcs.to_meter),
        log_given=like.new_tensor(log_given),
        kind=torch.as_tensor(kind, device=like.device),
    )


def padded_cues(joints: Sequence[JointAutomaton | None], steps: int, arcs: int, like: Tensor) -> Tensor:
    """[B, steps, arcs]: the `log_cues` of each take, cut or padded with zeros; all zeros for one with no conditions."""
    rows = [like.new_zeros(0, 0) if joint is None else joint.log_cues()[:steps].to(like) for joint in joints]
    return pad_ragged([pad(row, (0, arcs - row.shape[1], 0, steps - row.shape[0])) for row in rows])[0]


def first_position(conditions: Conditions, meter: Meter, bar: int) -> float | None:
    """The first onset's position in a `bar` of so many ticks, if the `conditions` give it."""
    if 0 in conditions.marks:
        return 0
    if conditions.pickup_q is None:
        return None
    return -conditions.pickup_q % meter.bar_q / meter.bar_q * bar


def _can_open(position: np.ndarray, meter: Meter, first: Metrical, conditions: Conditions) -> np.ndarray:
    """[S]: whether the first onset may be at each `position` [S]."""
    wanted = first_position(conditions, meter, first.bar)
    if wanted is None:
        return np.ones(len(position), bool)
    return position == first.position[abs(first.position - wanted).argmin()]


def _numbered(parts: Sequence[Metrical]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The joint number of each state and of each junction of each part. `ArcGraph` wants those of mixes first."""
    graphs = [part.automaton.graph for part in parts]

    def numbers(counts: list[int]) -> list[np.ndarray]:
        is_plain = np.concatenate(
            [np.arange(n) >= n - graph.num_plain for n, graph in zip(counts, graphs, strict=True)]
        )
        return np.split(is_plain.argsort(kind="stable").argsort(), np.cumsum(counts)[:-1])

    return numbers([graph.num_states for graph in graphs]), numbers([graph.num_junctions for graph in graphs])


def _joint_arcs(parts: Sequence[Metrical], states: list[np.ndarray], junctions: list[np.ndarray]) -> _Arcs:
    """Every part's own arcs, and the copies that lead to a bar line of each part."""
    tables = [part.automaton.graph.arrays for part in parts]
    values = [table["values"][table["symbol"]] for table in tables]
    ends = [
        (part.position[table["source"]] + value) % part.bar
        for part, table, value in zip(parts, tables, values, strict=True)
    ]

    blocks = []
    first_arc = 0
    for index, (part, table, value, end) in enumerate(zip(parts, tables, values, ends, strict=True)):
        count = len(value)
        own = _Arcs(
            source=states[index][table["source"]],
            target=junctions[index][table["target"]],
            value=value,
            original=first_arc + np.arange(count),
            from_meter=np.full(count, index),
            to_meter=np.full(count, index),
            ends_bar=end == 0,
            cost=np.zeros(count),
        )
        blocks.append(own)
        first_arc += count

        cost = (end > 0) * ODD_BAR_COST + (end % part.beat > 0) * _OFF_BEAT_COST
        for other in range(len(parts)):
            # A junction may remember the last value, so a copy goes where the most similar value reaches a bar line.
            landings = np.flatnonzero(ends[other] == 0)
            landing = landings[abs(value[:, None] - values[other][landings]).argmin(1)]
            copies = own._replace(
                target=junctions[other][tables[other]["target"][landing]],
                to_meter=np.full(count, other),
                ends_bar=np.ones(count, bool),
                cost=cost,
            )
            is_copied = (value > 0) & (end % part.step == 0) & ((end > 0) | (other != index))
            blocks.append(_Arcs(*(column[is_copied] for column in copies)))
    return _Arcs(*map(np.concatenate, zip(*blocks, strict=True)))


def _given_weights(arcs: _Arcs, meter_of_onset: np.ndarray, conditions: Conditions) -> tuple[np.ndarray, np.ndarray]:
    """`JointAutomaton.log_given` and `kind`, from the index of the metre at each onset [T + 1]."""
    next_onset = np.arange(1, len(meter_of_onset))

    # After the user's last mark nothing calls for an odd bar, unless it ends a section.
    last_given = max({*conditions.marks} - {*conditions.found}, default=0)
    traits = (meter_of_onset[:-1], meter_of_onset[1:], np.isin(next_onset, conditions.marks), next_onset <= last_given)
    kinds, kind = np.unique(np.stack(traits, 1), axis=0, return_inverse=True)
    from_meter, to_meter, is_marked, may_be_odd = kinds.T[..., None]  # each [kinds, 1]

    allowed = (arcs.from_meter == from_meter) & (arcs.to_meter == to_meter)
    allowed &= arcs.ends_bar | (is_marked == 0)
    allowed &= (arcs.cost == 0) | (may_be_odd == 1) | (is_marked == 1)
    return np.where(allowed, -arcs.cost, -np.inf), kind.ravel()
