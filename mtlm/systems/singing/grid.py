"""From beats to a grid of tatums in which every bar has the same number of them."""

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
"""A song takes about 60 kB for each."""

_BEAT_RANGE_S = (0.1, 3.0)
_SHORTEST_BAR_S = 1.2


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


def checked_beats(beats: Beats, meter: Meter | None) -> Beats:
    """`beats` on the CPU, with long gaps filled, and with places in the bar only if those mark out bars."""
    time_s = beats.time_s.double().cpu()
    places = None if beats.beat_in_bar is None else beats.beat_in_bar.cpu()
    if time_s.dim() != 1 or len(time_s) < 2:
        raise InputError("at least two beats are needed")
    if places is not None and places.shape != time_s.shape:
        raise InputError(f"there are {len(time_s)} beats but {places.numel()} places in the bar")
    steps = time_s.diff()
    if len(wrong := (~((steps > 0) & steps.isfinite())).nonzero()):
        raise InputError(f"the beats are unsorted or repeated: beat {int(wrong[0]) + 2} is not after the one before")
    first, last, period = float(time_s[0]), float(time_s[-1]), float(steps.median())
    parts = torch.where(steps > 2.5 * period, steps / period, 1)
    if places is not None and (places == 1).all():
        if period >= _SHORTEST_BAR_S:  # The file lists downbeats alone.
            parts = torch.full_like(parts, beats_in(meter or Meter(4, 4)))
            period /= float(parts[0])
        else:
            places = None
    if not _BEAT_RANGE_S[0] <= period <= _BEAT_RANGE_S[1] or parts.sum() > MOST_TATUMS:
        raise InputError(f"the beats are {period:.3g} s apart and span {last - first:.0f} s; are they in seconds?")
    index = torch.cat([parts.new_zeros(1), parts.round().cumsum(0)])
    filled = interpolate(torch.arange(int(index[-1]) + 1, dtype=index.dtype), index, time_s)
    if places is None or not (places == 1).any():
        return Beats(filled)
    # Only downbeats matter from here on.
    return Beats(filled, torch.zeros(len(filled), dtype=torch.long).index_fill_(0, index[places == 1].long(), 1))


def check_overlap(beats: Beats, sung_s: Tensor) -> None:
    """Refuse `beats` that span none of the times of the voiced frames."""
    first, last = beats.time_s[[0, -1]].tolist()
    if not ((sung_s >= first) & (sung_s <= last)).any():
        raise InputError(
            f"the beats ({first:.1f} to {last:.1f} s) do not overlap "
            f"the voiced f0 ({float(sung_s[0]):.1f} to {float(sung_s[-1]):.1f} s)"
        )


def beats_in(meter: Meter) -> int:
    return round(meter.bar_q / meter.beat_q)


def build_grid(beats: Beats, sung_s: tuple[float, float], meter: Meter | None, model_tatums: int) -> Grid:
    """The grid on `beats`, which have a downbeat, around the span `sung_s`. Without `meter`, a beat is a quarter."""
    assert beats.beat_in_bar is not None
    downbeats = (beats.beat_in_bar == 1).nonzero()[:, 0].tolist()
    index = torch.arange(len(beats.time_s), dtype=torch.float64)
    lengths = [stop - start for start, stop in itertools.pairwise(downbeats)]
    if meter and beats_in(meter) in lengths:
        usual = beats_in(meter)
    elif lengths:
        usual = max(statistics.multimode(lengths))
    else:
        usual = beats_in(meter) if meter else min(max(3, len(index) - downbeats[0]), 4)
    meter = meter or Meter(usual, 4)
    per_beat, remainder = divmod(round(meter.bar_q * TATUMS_PER_QUARTER * 2), 2 * usual)
    if remainder or per_beat > model_tatums or meter.numerator % usual:
        raise InputError(f"a bar of {meter} cannot be split into the {usual} beats that most bars have")

    first, last = interpolate(index.new_tensor(sung_s), beats.time_s, index).tolist()
    if (last - first) * per_beat > MOST_TATUMS:
        raise InputError(f"the singing spans more than {MOST_TATUMS:,} sixteenth notes; cut it into parts")
    lines = _bar_lines(downbeats, usual, first, last)
    bars = list(itertools.pairwise(lines))
    sung = [at for at, (start, stop) in enumerate(bars) if stop > first and start <= last]
    size = _model_bar(usual, per_beat, model_tatums)
    tatums: list[int] = []
    for start, stop in bars[sung[0] - 1 : sung[-1] + 2]:
        slots = math.ceil((stop - start) * per_beat / size) * size
        tatums += [min(start * per_beat + slot, stop * per_beat) for slot in range(slots)]
    in_beats = torch.tensor([*tatums, stop * per_beat], dtype=torch.float64) / per_beat

    beat_q, changes = per_beat / TATUMS_PER_QUARTER, []
    for (before, _), (start, stop) in itertools.pairwise(bars):
        if stop - start != start - before:
            changed = Meter((stop - start) * meter.numerator // usual, meter.denominator)
            changes.append(((start - downbeats[0]) * beat_q, changed))
    starts = torch.tensor(lines)
    places = index.long() - starts[torch.bucketize(index.long(), starts, right=True) - 1] + 1
    return Grid(
        interpolate(in_beats, index, beats.time_s),
        (in_beats - downbeats[0]) * beat_q,
        _positions(size, model_tatums, compound=meter.beat_q == 1.5),
        Beats(beats.time_s, places),
        meter,
        tuple(changes),
    )


def plain_grid(tatums: int, period: int) -> Grid:
    """`tatums` sixteenth notes from time 0, at 120 quarters a minute and `period` to a bar."""
    score_q = torch.arange(tatums + 1, dtype=torch.float64) / TATUMS_PER_QUARTER
    return Grid(score_q / 2, score_q, torch.arange(period), None, meter_of(period), ())


def _bar_lines(downbeats: list[int], usual: int, first: float, last: float) -> list[int]:
    """The beat of every bar line: the downbeats, and usual bars from two before `first` to two after `last`."""
    earlier = math.ceil((downbeats[0] - min(first, 0)) / usual) + 2
    later = max(0, math.ceil((last - downbeats[-1]) / usual)) + 3
    lines = list(range(downbeats[0] - earlier * usual, downbeats[0], usual))
    for start, stop in itertools.pairwise(downbeats):
        # Two bars' worth of beats with no downbeat among them is a stretch that was not labelled.
        lines += range(start, stop, usual) if stop - start >= min(2 * usual, usual + 5) else [start]
    return [*lines, *range(downbeats[-1], downbeats[-1] + later * usual, usual)]


def _model_bar(beats: int, per_beat: int, model_tatums: int) -> int:
    """The tatums in a bar of the grid: the written bar, or else equal parts of it if they are not too short."""
    most = min(beats, model_tatums // per_beat)
    return per_beat * next((part for part in range(most, most // 2, -1) if beats % part == 0), most)


def _positions(size: int, model_tatums: int, compound: bool) -> Tensor:
    """The positions that a shorter bar keeps: its downbeat and the way to the next. 3/4 is 4/4 less its second beat."""
    if compound and (size, model_tatums) == (12, 16):
        return torch.tensor([0, 1, 2, 3, 6, 7, 8, 9, 10, 11, 14, 15])
    opening = size % TATUMS_PER_QUARTER or min(TATUMS_PER_QUARTER, size // 2)
    return torch.tensor([*range(opening), *range(model_tatums - size + opening, model_tatums)])
