"""Where a transcription's bar lines fall, and its key signatures with them. Times are in quarter notes."""

import math
from bisect import bisect_right
from typing import NamedTuple

import torch

from mtlm.errors import InputError
from mtlm.io.files import MAX_QUARTERS
from mtlm.music import Beats, Meter, Transcription
from mtlm.music.alignment import tempo_map_of
from mtlm.music.beat_grid import beat_grid
from mtlm.music.key import estimate_key

COMMON_TIME = Meter(4, 4)
DOUBTFUL = 0.5
"""A bar with less confidence is doubtful."""
_EARLY_S = 0.02
"""A beat that comes this little before the start of the performance is taken to be on it. Set by hand."""


class Bar(NamedTuple):
    """A bar and its score time, in quarter notes."""

    start_q: float
    meter: Meter

    @property
    def stop_q(self) -> float:
        return self.start_q + self.meter.bar_q


def meter_spanning(length_q: float) -> Meter:
    """The metre with the shortest bar that holds `length_q` quarter notes."""
    meters = [(math.ceil(length_q * unit / 4), unit) for unit in (4, 8, 16, 32, 2, 1)]
    fitting = [Meter(count, unit) for count, unit in meters if 1 <= count <= 64]
    if not fitting:
        raise InputError(f"a bar of {length_q:.0f} quarter notes is past the limit of 256")
    return min(fitting, key=lambda meter: meter.bar_q)


def bars_over(transcription: Transcription, start_q: float, stop_q: float) -> list[Bar]:
    """At least one bar, from score time 0 (or the bar that holds a negative `start_q`) to `stop_q`.

    A bar that a change of metre cuts short gets a metre of its own.
    """
    if not -MAX_QUARTERS <= start_q <= stop_q <= MAX_QUARTERS:
        raise InputError(f"the score is longer than the limit of {MAX_QUARTERS:,} quarter notes")

    # The changes to come, the next one last, each on its nearest 32nd.
    changes = [(round(8 * time_q) / 8, meter) for time_q, meter in transcription.meter_changes]
    changes.sort(key=lambda change: -change[0])

    meter = transcription.meter or COMMON_TIME
    first_bar = min(0, math.floor(start_q / meter.bar_q + 1e-4))
    now_q = first_bar * meter.bar_q
    bars: list[Bar] = []
    while now_q < stop_q - 1e-4 or not bars:
        while changes and changes[-1][0] <= now_q:
            _, meter = changes.pop()
        room_q = changes[-1][0] - now_q if changes else math.inf
        bars.append(Bar(now_q, meter if room_q >= meter.bar_q else meter_spanning(room_q)))
        now_q += bars[-1].meter.bar_q
    return bars


def bars_of(score: Transcription) -> list[Bar]:
    """The bars that hold the notes, which have score onsets and lengths; or those of a chord chart's beats."""
    if not len(score.notes) and (grid := beat_grid(score)) is not None:
        return bars_over(score, 0, max(0, float(grid[1][-1])))
    onset_q = score.notes.score_onset_q
    length_q = score.notes.score_duration_q
    assert onset_q is not None and length_q is not None
    stop_q = onset_q.double() + length_q.clamp(min=0)
    return bars_over(score, min(onset_q.tolist(), default=0), max(stop_q.tolist(), default=0))


def doubtful_bars(score: Transcription) -> set[int]:
    """The indices, among `bars_of(score)`, of the bars that are more likely wrong than right."""
    starts_q = [bar.start_q for bar in bars_of(score)]
    doubtful_q = [time_q for time_q, confidence in score.bar_confidence if confidence < DOUBTFUL]
    return {max(0, bisect_right(starts_q, time_q + 1e-3) - 1) for time_q in doubtful_q}


def beats_of(score: Transcription) -> Beats:
    """The beats of the score's bars in the seconds of its performance, from second 0 on.

    Those of a song with chords go on wherever its band plays, before the singer and after.
    """
    bars = bars_of(score)
    if score.chords and score.contour is not None and (grid := beat_grid(score)) is not None:
        first_q, last_q = grid[1][[0, -1]].tolist()
        bars = bars_over(score, min(first_q, bars[0].start_q), max(last_q, bars[-1].stop_q))

    beat_q: list[float] = []
    places: list[int] = []
    for start_q, meter in bars:
        count = math.ceil(meter.bar_q / meter.beat_q)
        beat_q += [start_q + index * meter.beat_q for index in range(count)]
        places += range(1, count + 1)

    time_s = tempo_map_of(score).seconds(torch.tensor(beat_q, dtype=torch.float64))
    is_played = time_s > -_EARLY_S
    return Beats(time_s[is_played].clamp(min=0), torch.tensor(places)[is_played])


def keys_over(transcription: Transcription, bars: list[Bar]) -> list[tuple[float, int]]:
    """The key signatures (score time, fifths): one at the first bar, and each change at its nearest bar line."""
    first = transcription.key_fifths
    keys = {bars[0].start_q: estimate_key(transcription.notes).fifths if first is None else first}
    for time_q, fifths in sorted(transcription.key_changes):
        # The nearest bar line starts the first bar whose middle is later.
        index = bisect_right(bars, time_q, key=lambda bar: (bar.start_q + bar.stop_q) / 2)
        if index < len(bars):
            keys[bars[index].start_q] = fifths

    changes: list[tuple[float, int]] = []
    for time_q, fifths in keys.items():
        if not changes or fifths != changes[-1][1]:
            changes.append((time_q, fifths))
    return changes


def key_at(keys: list[tuple[float, int]], time_q: float) -> int:
    """The signature, of those that `keys_over` gives, that holds at a score time."""
    index = bisect_right(keys, time_q + 1e-3, key=lambda key: key[0]) - 1
    return keys[max(0, index)][1]
