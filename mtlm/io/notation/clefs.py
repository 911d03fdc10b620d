"""The clefs and octave signs under which a staff's notes need few ledger lines."""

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


_MIDDLE_LINES = {"G": 34, "F": 22}  # In steps above C0.
_REGISTERS = (Register("G"), Register("F"), Register("G", 1), Register("F", -1))
# What a chord costs: by its ledger lines, in the other hand's clef, and under an octave sign.
_LEDGER, _ABROAD, _SHIFTED = (0, 0, 0.25, 1.5, 4, 8), 0.15, 1.0
# What a change costs: of clef, of octave sign, and on top of those within a bar and under a tie.
_NEW_CLEF, _NEW_SHIFT, _IN_BAR, _TIED = 5.0, 3.0, 2.0, 20.0


def plan_registers(staff: Staff, measures: list[Measure], bars: list[Bar]) -> list[dict[int, Register]]:
    """For each bar, the register from each tick on at which it may change; tick 0 is always there.

    The plan is the cheapest for the whole staff, so a change has to pay for itself and for the change back.
    """
    if staff.clef == "percussion":
        return [{0: Register("percussion")} for _ in bars]
    registers = _REGISTERS if staff.is_given else _REGISTERS[:2]
    stretches = [(n, *cut) for n, bar in enumerate(bars) for cut in _stretches(measures[n], bar, staff.is_given)]
    costs = [0 if staff.clef in (None, new.clef) else _NEW_CLEF / 2 for new in registers]
    costs = [cost + _NEW_SHIFT * abs(new.shift) for cost, new in zip(costs, registers, strict=True)]
    sources = []
    for _, tick, chords in stretches:
        # A change belongs right before the notes that need it.
        extra = _IN_BAR * (tick > 0) + 0.1 * (not chords)
        is_tied = any(chord.tied_from and chord.value.start == tick for chord in chords)
        best = [
            min((costs[n] + _change(old, new, is_tied) + extra * (old != new), n) for n, old in enumerate(registers))
            for new in registers
        ]
        sources.append([source for _, source in best])
        costs = [cost + _strain(chords, new, staff.clef) for (cost, _), new in zip(best, registers, strict=True)]
    state = min(range(len(registers)), key=lambda n: costs[n] + _NEW_SHIFT * abs(registers[n].shift))
    plan: list[dict[int, Register]] = [{} for _ in bars]
    for (place, tick, _), source in zip(reversed(stretches), reversed(sources), strict=True):
        plan[place][tick], state = registers[state], source[state]
    return plan


def _stretches(measure: Measure, bar: Bar, may_cut: bool) -> list[tuple[int, list[Symbol]]]:
    """A bar's chords by the tick from which they share a register. One voice alone is cut between its beams."""
    beat = max(QUARTER, round(bar.meter.beat_q * QUARTER)) if bar.meter.denominator > 2 else QUARTER
    stretches: list[tuple[int, list[Symbol]]] = [(0, [])]
    for symbol in (symbol for symbols in measure.values() for symbol in symbols if symbol.heads):
        value, (_, chords) = symbol.value, stretches[-1]
        starts_group = value.beams[:1] in ([], ["begin"]) and (not value.tuplet or value.tuplet.start == value.start)
        after_rest = chords and chords[-1].value.stop < value.start
        if may_cut and len(measure) == 1 and chords and starts_group and (after_rest or value.start % beat == 0):
            stretches.append((value.start, []))
        stretches[-1][1].append(symbol)
    return stretches


def _change(old: Register, new: Register, is_tied: bool) -> float:
    if is_tied and old.shift != new.shift:  # MuseScore would drop the tie.
        return math.inf
    return (_NEW_CLEF + _TIED * is_tied) * (old.clef != new.clef) + _NEW_SHIFT * abs(old.shift - new.shift)


def _strain(chords: list[Symbol], register: Register, home: str | None) -> float:
    """How hard the chords are to read in a register. An octave sign never stands over rests alone."""
    if not chords:
        return math.inf if register.shift else 0
    middle, cost = _MIDDLE_LINES[register.clef] + 7 * register.shift, 0.0
    for chord in chords:
        names = [head.sign for head in chord.heads if isinstance(head.sign, Spelling)]
        lines = max(0, max(abs(7 * name.octave + "CDEFGAB".index(name.step) - middle) for name in names) // 2 - 2)
        cost += _LEDGER[min(lines, 5)] + 4 * max(0, lines - 5) + 0.01 * lines
        cost += _ABROAD * (home not in (None, register.clef)) + _SHIFTED * abs(register.shift)
    return cost
