"""The clefs and octave signs under which a staff's notes need few ledger lines, found by the Viterbi algorithm.

The states are registers (a clef with an octave sign), and the steps are the stretches of a bar between which the
register may change. Times are ticks from the bar line.
"""

import math
from typing import NamedTuple

from mtlm.io.bars import Bar
from mtlm.io.notation.measures import Measure, Symbol
from mtlm.io.notation.spans import QUARTER
from mtlm.io.notation.staves import Staff
from mtlm.music.spelling import Spelling


class Register(NamedTuple):
    """A clef, and by how many octaves the notes sound higher than they stand: 1 under an 8va."""

    clef: str
    shift: int = 0


class _Stretch(NamedTuple):
    """Chords that share a register, from `tick` of the bar with the index `bar`."""

    bar: int
    tick: int
    chords: list[Symbol]


_MIDDLE_LINES = {"treble": 34, "alto": 28, "octave treble": 27, "tenor": 26, "bass": 22}
"""The middle line under each clef, in diatonic steps above C0."""
_OCTAVE_SIGNS = (Register("treble", 1), Register("bass", -1))

# The costs were set by hand, in arbitrary units. First, those of one chord.
_LEDGER_COSTS = (0, 0, 0.25, 1.5, 4, 8)
"""By its number of ledger lines. Each line beyond these adds `_FURTHER_LEDGER_COST`."""
_FURTHER_LEDGER_COST = 4
_LEDGER_TIE_BREAK = 0.01
"""For every ledger line."""
_OTHER_CLEF_COST = 0.15
"""In the clef of the other hand, or in one that is not the instrument's usual clef."""
_OCTAVE_SIGN_COST = 1.0

# The costs of a change.
_NEW_CLEF_COST = 5.0
_NEW_SHIFT_COST = 3.0
"""For each octave by which the octave sign changes."""
_MID_BAR_COST = 2.0
_BEFORE_RESTS_COST = 0.1
"""So that a change stands right before the notes that need it."""
_UNDER_TIE_COST = 20.0


def plan_registers(staff: Staff, measures: list[Measure], bars: list[Bar]) -> list[dict[int, Register]]:
    """For each bar, the register from each tick on at which it may change; tick 0 is always there.

    The plan is the cheapest for the whole staff, so a change has to pay for itself and for the change back.
    """
    registers = (*map(Register, staff.clefs), *(_OCTAVE_SIGNS if staff.is_keyboard else ()))
    if len(registers) == 1:
        return [{0: registers[0]} for _ in bars]
    stretches = []
    for index, (measure, bar) in enumerate(zip(measures, bars, strict=True)):
        stretches += _stretches(index, measure, bar, may_cut=staff.is_keyboard)

    plan: list[dict[int, Register]] = [{} for _ in bars]
    for stretch, register in zip(stretches, _cheapest_path(stretches, registers, staff.home), strict=True):
        plan[stretch.bar][stretch.tick] = register
    return plan


def _cheapest_path(stretches: list[_Stretch], registers: tuple[Register, ...], home: str | None) -> list[Register]:
    """The register of each stretch, at the least total cost. `home` is the clef that the staff is expected in."""
    costs = [0 if home in (None, register.clef) else _NEW_CLEF_COST / 2 for register in registers]
    costs = [cost + _NEW_SHIFT_COST * abs(register.shift) for cost, register in zip(costs, registers, strict=True)]

    backpointers = []
    for _, tick, chords in stretches:
        place_cost = _MID_BAR_COST * (tick > 0) + _BEFORE_RESTS_COST * (not chords)
        is_tied = any(chord.tied_from and chord.value.start == tick for chord in chords)
        new_costs = []
        sources = []
        for new in registers:
            cost, source = min(
                (costs[state] + _change_cost(old, new, is_tied) + place_cost * (old != new), state)
                for state, old in enumerate(registers)
            )
            new_costs.append(cost + _reading_cost(chords, new, home))
            sources.append(source)
        costs = new_costs
        backpointers.append(sources)

    # An octave sign that is still open at the end has to be closed.
    final_costs = [cost + _NEW_SHIFT_COST * abs(last.shift) for cost, last in zip(costs, registers, strict=True)]
    state = final_costs.index(min(final_costs))
    path = []
    for sources in reversed(backpointers):
        path.append(registers[state])
        state = sources[state]
    return path[::-1]


def _stretches(index: int, measure: Measure, bar: Bar, may_cut: bool) -> list[_Stretch]:
    """The stretches of the bar `index`. Only one voice alone is cut: between beams, on a beat or after a rest."""
    beat = max(QUARTER, round(bar.meter.beat_q * QUARTER)) if bar.meter.denominator > 2 else QUARTER
    chords = [symbol for symbols in measure.values() for symbol in symbols if symbol.heads]
    stretches = [_Stretch(index, 0, [])]
    for chord in chords:
        value = chord.value
        earlier = stretches[-1].chords
        starts_group = value.beams[:1] in ([], ["begin"]) and (not value.tuplet or value.tuplet.start == value.start)
        after_rest = earlier and earlier[-1].value.stop < value.start
        if may_cut and len(measure) == 1 and earlier and starts_group and (after_rest or value.start % beat == 0):
            stretches.append(_Stretch(index, value.start, []))
        stretches[-1].chords.append(chord)
    return stretches


def _change_cost(old: Register, new: Register, is_tied: bool) -> float:
    """The cost of going from one register to another. `is_tied` says that a tie crosses the change."""
    if is_tied and old.shift != new.shift:  # MuseScore would drop the tie.
        return math.inf
    clef_cost = (_NEW_CLEF_COST + _UNDER_TIE_COST * is_tied) * (old.clef != new.clef)
    return clef_cost + _NEW_SHIFT_COST * abs(old.shift - new.shift)


def _reading_cost(chords: list[Symbol], register: Register, home: str | None) -> float:
    """How hard the chords are to read in a register. An octave sign never stands over rests alone."""
    if not chords:
        return math.inf if register.shift else 0
    middle_line = _MIDDLE_LINES[register.clef] + 7 * register.shift
    most_listed = len(_LEDGER_COSTS) - 1
    cost = 0.0
    for chord in chords:
        lines = _ledger_lines(chord, middle_line)
        further = max(0, lines - most_listed)
        cost += _LEDGER_COSTS[min(lines, most_listed)] + _FURTHER_LEDGER_COST * further + _LEDGER_TIE_BREAK * lines
        cost += _OTHER_CLEF_COST * (home not in (None, register.clef)) + _OCTAVE_SIGN_COST * abs(register.shift)
    return cost


def _ledger_lines(chord: Symbol, middle_line: int) -> int:
    """The ledger lines of the chord's outermost head. Lines are two steps apart, and two lie beside the middle one."""
    names = [head.sign for head in chord.heads if isinstance(head.sign, Spelling)]
    steps = [7 * name.octave + "CDEFGAB".index(name.step) for name in names]
    furthest = max(abs(step - middle_line) for step in steps)
    return max(0, furthest // 2 - 2)
