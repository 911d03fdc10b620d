"""From beat times and downbeats to a grid of T tatums (sixteenth notes), with the same number in every bar.

Times that end in `_s` are in seconds, and in `_q` in quarter notes. Other times count beats from the first beat.
"""

import itertools
import math
import statistics
from dataclasses import dataclass

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.language.melody.tables import TATUMS_PER_QUARTER, meter_of
from mtlm.music import Beats, Meter
from mtlm.music.beat_grid import interpolate

MOST_TATUMS = 40_000
"""The longest grid. A song takes about 60 kB for each tatum."""

# All set by hand.
_BEAT_RANGE_S = (0.1, 3.0)
"""The median time between beats must lie in this range."""
_SHORTEST_BAR_S = 1.2
"""Beats that are all labelled 1 are downbeats if they lie this far apart, and else count as unlabelled."""
_GAP_BEATS = 2.5
"""A longer gap between two beats, in median beats, is filled with evenly spaced ones."""
_COMPOUND_POSITIONS = (0, 1, 2, 3, 6, 7, 8, 9, 10, 11, 14, 15)
"""The positions in 4/4 that stand for the 12 tatums of 6/8, so that its two beats fall on the half bars."""


@dataclass(frozen=True, eq=False)
class Grid:
    """T tatums, in whole bars of the language model, from a bar before the singing to a bar after it.

    A written bar that is longer than the model's is cut into several, and a shorter one is filled up with tatums of no
    length. Those give no evidence, so the model sums over whatever might happen in them.
    """

    time_s: Tensor
    """[T + 1]: where each tatum starts, and the end."""
    score_q: Tensor
    """[T + 1]: the same in quarter notes from the first downbeat."""
    positions: Tensor
    """The positions in the language model's bar that the tatums of each bar stand for."""
    beats: Beats | None
    meter: Meter
    meter_changes: tuple[tuple[float, Meter], ...]
    """The score time in quarter notes and the metre of each bar whose length differs from the one before."""


def checked_beats(beats: Beats, meter: Meter | None) -> Beats:
    """`beats` on the CPU, with long gaps filled, and with places in the bar only if those mark out bars."""
    time_s = beats.time_s.double().cpu()
    places = None if beats.beat_in_bar is None else beats.beat_in_bar.cpu()
    if time_s.dim() != 1 or len(time_s) < 2:
        raise InputError("at least two beats are needed")
    if places is not None and places.shape != time_s.shape:
        raise InputError(f"there are {len(time_s)} beats but {places.numel()} places in the bar")
    gap_s = time_s.diff()
    wrong = (~((gap_s > 0) & gap_s.isfinite())).nonzero()
    if len(wrong):
        raise InputError(f"the beats are unsorted or repeated: beat {int(wrong[0]) + 2} is not after the one before")

    # How many beats each gap stands for.
    period_s = float(gap_s.median())
    gap_beats = torch.where(gap_s > _GAP_BEATS * period_s, gap_s / period_s, 1)
    if places is not None and (places == 1).all():
        if period_s >= _SHORTEST_BAR_S:  # The file lists downbeats alone.
            gap_beats = torch.full_like(gap_beats, beats_in(meter or Meter(4, 4)))
            period_s /= float(gap_beats[0])
        else:
            places = None
    if not _BEAT_RANGE_S[0] <= period_s <= _BEAT_RANGE_S[1] or gap_beats.sum() > MOST_TATUMS:
        span_s = float(time_s[-1]) - float(time_s[0])
        raise InputError(f"the beats are {period_s:.3g} s apart and span {span_s:.0f} s; are they in seconds?")

    # Each given beat's number among the filled ones.
    number = torch.cat([gap_beats.new_zeros(1), gap_beats.round().cumsum(0)])
    filled_s = interpolate(torch.arange(int(number[-1]) + 1, dtype=number.dtype), number, time_s)
    if places is None or not (places == 1).any():
        return Beats(filled_s)

    # Only downbeats matter from here on.
    is_downbeat = torch.zeros(len(filled_s), dtype=torch.long).index_fill_(0, number[places == 1].long(), 1)
    return Beats(filled_s, is_downbeat)


def check_overlap(beats: Beats, sung_s: Tensor) -> None:
    """Refuse `beats` that span none of the times of the voiced frames."""
    first, last = beats.time_s[[0, -1]].tolist()
    if not ((sung_s >= first) & (sung_s <= last)).any():
        raise InputError(
            f"the beats ({first:.1f} to {last:.1f} s) do not overlap "
            f"the voiced f0 ({float(sung_s[0]):.1f} to {float(sung_s[-1]):.1f} s)"
        )


def beats_in(meter: Meter) -> int:
    """The beats in a bar: 4 in 4/4, and 2 in 6/8."""
    return round(meter.bar_q / meter.beat_q)


def build_grid(beats: Beats, sung_s: tuple[float, float], meter: Meter | None, model_tatums: int) -> Grid:
    """The grid on `beats`, which have a downbeat, around the span `sung_s`. Without `meter`, a beat is a quarter.

    `model_tatums` is the number of tatums in the language model's bar.
    """
    assert beats.beat_in_bar is not None
    downbeats = (beats.beat_in_bar == 1).nonzero()[:, 0].tolist()
    beat = torch.arange(len(beats.time_s), dtype=torch.float64)
    per_bar = usual_bar(downbeats, len(beat), meter)
    meter = meter or Meter(per_bar, 4)

    # Tatums in a beat. Counting halves catches a bar that is not a whole number of tatums.
    per_beat, remainder = divmod(round(meter.bar_q * TATUMS_PER_QUARTER * 2), 2 * per_bar)
    if remainder or per_beat > model_tatums or meter.numerator % per_bar:
        raise InputError(f"a bar of {meter} cannot be split into the {per_bar} beats that most bars have")

    first, last = interpolate(beat.new_tensor(sung_s), beats.time_s, beat).tolist()
    if (last - first) * per_beat > MOST_TATUMS:
        raise InputError(f"the singing spans more than {MOST_TATUMS:,} sixteenth notes; cut it into parts")
    lines = _bar_lines(downbeats, per_bar, first, last)
    bars = list(itertools.pairwise(lines))
    sung_bars = [index for index, (start, stop) in enumerate(bars) if stop > first and start <= last]

    bar_tatums = _grid_bar_tatums(per_bar, per_beat, model_tatums)
    tatum_beat = _tatum_lines(bars[sung_bars[0] - 1 : sung_bars[-1] + 2], per_beat, bar_tatums)  # [T + 1]
    beat_q = per_beat / TATUMS_PER_QUARTER

    meter_changes = []
    for (previous_start, _), (start, stop) in itertools.pairwise(bars):
        if stop - start != start - previous_start:
            changed = Meter((stop - start) * meter.numerator // per_bar, meter.denominator)
            meter_changes.append(((start - downbeats[0]) * beat_q, changed))

    bar_starts = torch.tensor(lines)
    bar_of_beat = torch.bucketize(beat.long(), bar_starts, right=True) - 1
    beat_in_bar = beat.long() - bar_starts[bar_of_beat] + 1
    return Grid(
        time_s=interpolate(tatum_beat, beat, beats.time_s),
        score_q=(tatum_beat - downbeats[0]) * beat_q,
        positions=_positions(bar_tatums, model_tatums, compound=meter.beat_q == 1.5),
        beats=Beats(beats.time_s, beat_in_bar),
        meter=meter,
        meter_changes=tuple(meter_changes),
    )


def plain_grid(tatums: int, period: int) -> Grid:
    """`tatums` sixteenth notes from time 0, at 120 quarters a minute and `period` to a bar."""
    score_q = torch.arange(tatums + 1, dtype=torch.float64) / TATUMS_PER_QUARTER
    return Grid(score_q / 2, score_q, torch.arange(period), None, meter_of(period), ())


def usual_bar(downbeats: list[int], beat_count: int, meter: Meter | None) -> int:
    """The beats in a usual bar: those of `meter` if any bar has so many, and else the commonest number."""
    lengths = [stop - start for start, stop in itertools.pairwise(downbeats)]
    if meter and (beats_in(meter) in lengths or not lengths):
        return beats_in(meter)
    if lengths:
        return max(statistics.multimode(lengths))
    # With a single downbeat, the beats from there on decide between 3 and 4.
    return min(max(3, beat_count - downbeats[0]), 4)


def _bar_lines(downbeats: list[int], per_bar: int, first: float, last: float) -> list[int]:
    """The beat of every bar line: the downbeats, and usual bars from two before beat `first` to two after `last`."""
    bars_before = math.ceil((downbeats[0] - min(first, 0)) / per_bar) + 2
    lines_after = max(0, math.ceil((last - downbeats[-1]) / per_bar)) + 3

    lines = list(range(downbeats[0] - bars_before * per_bar, downbeats[0], per_bar))
    for start, stop in itertools.pairwise(downbeats):
        # Two bars' worth of beats with no downbeat among them is a stretch that was not labelled.
        is_unlabelled = stop - start >= min(2 * per_bar, per_bar + 5)
        lines += range(start, stop, per_bar) if is_unlabelled else [start]
    lines += range(downbeats[-1], downbeats[-1] + lines_after * per_bar, per_bar)
    return lines


def _tatum_lines(bars: list[tuple[int, int]], per_beat: int, bar_tatums: int) -> Tensor:
    """[T + 1]: the fractional beat of each tatum's start, and of the end, given each bar's first beat and its stop."""
    tatums: list[int] = []
    for start, stop in bars:
        # A written bar fills whole bars of the grid. The tatums that are left over have no length.
        slots = math.ceil((stop - start) * per_beat / bar_tatums) * bar_tatums
        tatums += [min(start * per_beat + slot, stop * per_beat) for slot in range(slots)]
    tatums.append(bars[-1][1] * per_beat)
    return torch.tensor(tatums, dtype=torch.float64) / per_beat


def _grid_bar_tatums(per_bar: int, per_beat: int, model_tatums: int) -> int:
    """The tatums in a bar of the grid: the written bar, or else equal parts of it if they are not too short."""
    most_beats = min(per_bar, model_tatums // per_beat)
    divisors = (beats for beats in range(most_beats, most_beats // 2, -1) if per_bar % beats == 0)
    return per_beat * next(divisors, most_beats)


def _positions(bar_tatums: int, model_tatums: int, compound: bool) -> Tensor:
    """[bar_tatums]: the model's positions that a shorter bar keeps, which are its opening and its end.

    So 3/4 is 4/4 less its second beat.
    """
    if compound and (bar_tatums, model_tatums) == (12, 16):
        return torch.tensor(_COMPOUND_POSITIONS)
    opening = bar_tatums % TATUMS_PER_QUARTER or min(TATUMS_PER_QUARTER, bar_tatums // 2)
    closing = bar_tatums - opening
    return torch.tensor([*range(opening), *range(model_tatums - closing, model_tatums)])
