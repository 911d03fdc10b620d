"""Condition the rhythm model of a single line on a user's corrections.

A *take* is one performance, and an *interval* the seconds from one onset to the next. A *mark* is an onset at which the
user says that a bar starts. The *trellis* is the HMM over pairs of an automaton's state and a tempo, and the *walk* is
the tempo's random change from step to step. A *joint* automaton also has arcs that cut a bar short or change the metre.

    marks and metres   each automaton with bars becomes a joint automaton (`keyboard/bar_lines.py`), whose weights for
                       each step and arc go into the trellis
    a tempo            the section's intervals are scaled to the take's own tempo, and the walk of the tempo starts anew
    some beats         the intervals among them are made steady, and their downbeats are marks
    the shortest value other values are forbidden. At a known tempo, intervals that are too short are evened out

Shapes: B takes of up to T intervals, N key presses, A arcs, X values, V tempi. Values are in ticks, `TICKS` to a
quarter note.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from mtlm.inference import SUM, AutomatonBatch, Trellis
from mtlm.language.rhythm import TICKS, Automaton
from mtlm.language.rhythm.automaton import Graph
from mtlm.language.rhythm.base import by_rank
from mtlm.language.rhythm.context import VALUES
from mtlm.language.rhythm.rhythm import bar_ticks
from mtlm.music import Meter
from mtlm.systems.corrections import is_whole
from mtlm.systems.keyboard.bar_lines import JointAutomaton, Metrical, joint_automaton, padded_cues
from mtlm.systems.keyboard.conditions import Conditions
from mtlm.systems.keyboard.taps import Taps
from mtlm.systems.stages import for_piece

_TOO_SHORT = 0.75
"""An interval that has less than this share of the shortest value is too short for it. Set by hand."""

AutomataOf = Callable[[Meter], Sequence[Automaton]]
"""A language model's `automata`."""


@dataclass(frozen=True, eq=False)
class GivenBars(Automaton):
    """One take's automaton under its marks and its changes of metre. `meter` is that of the first of its `sections`."""

    joint: JointAutomaton = field(kw_only=True)
    sections: dict[int, Meter] = field(kw_only=True)


def with_given_bars(
    mixtures: Sequence[Sequence[Automaton]],
    corrected: Sequence[Conditions | None],
    lengths: Tensor,
    automata_of: AutomataOf,
) -> Sequence[Sequence[Automaton]]:
    """Each take's automata under its marks and metres. One without bars stays, and its score is barred afterwards."""
    if not corrected:
        return mixtures
    conditioned = list(mixtures)
    for piece, (conditions, steps) in enumerate(zip(corrected, lengths.tolist(), strict=True)):
        if conditions is None or not conditions.marks or not all(each.barred for each in mixtures[piece]):
            continue
        with for_piece(piece):
            later = {meter: automata_of(meter)[0] for onset, meter in conditions.meters.items() if onset}
        conditioned[piece] = [_given_bars(automaton, later, conditions, steps) for automaton in mixtures[piece]]
    return conditioned


def log_given(automata: Sequence[Automaton], steps: int, like: Tensor) -> Tensor | None:
    """[B, `steps`, A]: the `log_cues` that a trellis of these B automata needs, or None if it needs none."""
    joints = [automaton.joint if isinstance(automaton, GivenBars) else None for automaton in automata]
    if not any(joints):
        return None
    return padded_cues(joints, steps, max(len(automaton.graph.source) for automaton in automata), like)


def spelled_under_marks(mixtures: Sequence[Sequence[Automaton]], values: Tensor, lengths: Tensor) -> Tensor:
    """[..., B]: the log weight of all paths that play `values` [..., B, T] and meet the marks, in any automaton."""
    if values.dim() > 2:
        return torch.stack([spelled_under_marks(mixtures, each, lengths) for each in values])
    ranks, log_present = by_rank(mixtures)
    totals = []
    for automata in ranks:
        trellis = Trellis.spelling(AutomatonBatch.of(automata), values, lengths)
        log_cues = log_given(automata, values.shape[1], trellis.log_emit)
        totals.append(replace(trellis, log_cues=log_cues).log_likelihood())
    return SUM.sum(torch.stack(totals) + log_present, 0)


def with_given_tempi(log_walk: Tensor, corrected: Sequence[Conditions | None], log_tempo: Tensor) -> Tensor:
    """`log_walk` [B, T, V, V], with the step into each section that has its own tempo drawn from `log_tempo` [B, V]."""
    starts_anew = torch.zeros(log_walk.shape[:2], dtype=torch.bool)
    for piece, conditions in enumerate(corrected):
        starts_anew[piece, [onset - 1 for onset in (conditions.tempi if conditions else ()) if onset]] = True
    return log_tempo[:, None, None].where(starts_anew.to(log_walk.device)[..., None, None], log_walk)


def steadied(intervals_s: Tensor, conditions: Conditions, own_tempo: float, beats: Tensor | None) -> Tensor:
    """One take's intervals [T], as if all of it were played at `own_tempo`, and evenly at its given `beats` [T + 1]."""
    intervals_s = intervals_s.clone()
    if beats is not None:
        # Each run of covered intervals keeps its length.
        in_beats = beats.diff()
        is_covered = in_beats > 0
        run = (~is_covered).cumsum(0)
        for number in run[is_covered].unique():
            own = is_covered & (run == number)
            intervals_s[own] = in_beats[own] * intervals_s[own].sum() / in_beats[own].sum()

    scale = torch.ones_like(intervals_s)
    for onset, tempo in conditions.tempi.items():
        scale[onset:] = tempo / own_tempo
    return intervals_s * scale


def evened_out(intervals_s: Tensor, shortest_s: float) -> Tensor:
    """One take's intervals [T], with each that is well under `shortest_s` lengthened at the cost of a neighbour.

    Such an interval ends or starts with a misplaced onset. The timing model takes the errors of intervals for
    independent, so it would make the bar longer instead.
    """
    spans_s = intervals_s.tolist()
    for step, own_s in enumerate(spans_s):
        lack_s = shortest_s - own_s
        lenders = [other for other in (step - 1, step + 1) if 0 <= other < len(spans_s)]
        lenders = [other for other in lenders if spans_s[other] - lack_s > _TOO_SHORT * shortest_s]
        if own_s < _TOO_SHORT * shortest_s and lenders:
            # The lender is the one that is left nearest to a whole number of the shortest value.
            left = np.array([spans_s[other] - lack_s for other in lenders]) / shortest_s
            spans_s[lenders[abs(left - left.round()).argmin()]] -= lack_s
            spans_s[step] = shortest_s
    return intervals_s.new_tensor(spans_s)


def onset_beats(taps: Taps | None, onset: np.ndarray) -> Tensor | None:
    """[T + 1]: each onset's time in `taps`, or NaN, where the N presses belong to `onset` [N]."""
    if taps is None:
        return None
    is_main = onset >= 0
    return torch.from_numpy(np.bincount(onset[is_main], taps.place.numpy()[is_main]) / np.bincount(onset[is_main]))


def log_allowed_values(corrected: Sequence[Conditions | None], like: Tensor) -> Tensor:
    """[B, 1, X]: 0 for each of `VALUES` that a take's shortest value allows, and else -inf."""
    allowed = [is_whole(VALUES / TICKS, conditions.shortest if conditions else None) for conditions in corrected]
    return like.new_tensor(np.stack(allowed))[:, None].log()


def _given_bars(first: Automaton, later: dict[Meter, Automaton], conditions: Conditions, steps: int) -> GivenBars:
    assert first.meter is not None
    sections = {**conditions.meters, 0: first.meter}
    sections = dict(sorted(sections.items(), key=lambda section: section[0]))

    automata = {}
    for meter, automaton in {**later, first.meter: first}.items():
        position = automaton.positions().cpu().numpy()
        automata[meter] = Metrical(automaton, position, bar_ticks(meter), round(meter.beat_q * TICKS), TICKS // 2)
    joint = joint_automaton(automata, sections, conditions, steps)
    graph = Graph(joint.arcs, joint.mixes, joint.position).to(joint.log_init.device)
    return GivenBars(
        graph, joint.log_init, joint.log_arcs, joint.log_mixes, first.meter, joint=joint, sections=sections
    )
