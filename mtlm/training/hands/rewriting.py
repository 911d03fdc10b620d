"""Rewrite a passage's rhythm, for the kinds of piece that free scores lack: method books, and bars of five or seven.

Score times are ticks, `TICKS` = 120 to a simple beat. The numbers were set by hand.
"""

import numpy as np
from numpy.random import Generator

from mtlm.music import Meter
from mtlm.music.pulse import TICKS, Pulse
from mtlm.simulation.arrangement import merged, top_line
from mtlm.simulation.pianist import Passage

ODD_PULSES = (Pulse(5, False), Pulse(7, False))

_EIGHTH = TICKS // 2
_IN_LONGER_VALUES = {"2/4": ("4/4", 0.8), "4/4": ("4/4", 0.7), "6/8": ("3/4", 0.35), "9/8": ("3/4", 0.9)}
"""The metre in which a method book prints a tune that moves in 8ths, with its values doubled, and how often."""
_RENAMED = {"3/8": "3/4", "2/2": "4/4", "12/8": "6/8"}
"""Metres that it prints as another with the same ticks."""
_SHORTENED = {
    Pulse(2, False): ((480, 420, 2),),  # 7/8
    Pulse(3, False): ((720, 600, 1),),  # 5/4
    Pulse(4, False): ((480, 420, 2), (960, 840, 1)),  # 7/8 and 7/4
    Pulse(2, True): ((360, 300, 2),),  # 5/8
    Pulse(3, True): ((540, 420, 2),),  # 7/8
    Pulse(4, True): ((360, 300, 2),),  # 5/8
}
"""How each pulse becomes an odd one: of so many ticks the first so many are kept, and stretched by a factor."""


def as_in_method_book(passage: Passage, meter: Meter, rng: Generator) -> tuple[Passage, Meter]:
    """A song, with its tune on staff 1, in long values and with a plainer tune. Also its metre then."""
    tune = top_line(passage)
    tune = tune.select(tune.length > 0)
    if len(tune.onset) < 2:
        return passage, meter
    longer, chance = _IN_LONGER_VALUES.get(str(meter), (str(meter), 0))
    factor = 2 if np.median(np.diff(tune.onset)) < TICKS and rng.random() < chance else 1
    name = longer if factor == 2 else _RENAMED.get(str(meter), str(meter))

    # Some tunes lose their quickest notes, and some the repeated notes that only carry a syllable.
    is_kept = np.ones(len(tune.onset), bool)
    if rng.random() < 0.6:
        is_kept &= factor * tune.onset % _EIGHTH == 0
    is_kept &= (np.diff(tune.pitch, prepend=0) != 0) | (rng.random(len(is_kept)) > rng.uniform(-0.3, 0.7))
    is_kept[0] = True

    # A note takes the time of those that it replaces, and in some tunes that of a short rest too.
    ends = np.maximum.reduceat(tune.onset + tune.length, np.flatnonzero(is_kept))
    tune = tune.select(is_kept)
    following = np.r_[tune.onset[1:], ends[-1]]
    ends = np.where(following - ends <= TICKS * rng.choice([0, 1, 2]), following, ends)
    song = merged(tune._replace(length=ends - tune.onset), passage.select(passage.staff > 1))
    return stretched(song, factor), Meter.parse(name)


def in_odd_meter(passage: Passage, pulse: Pulse, rng: Generator) -> tuple[Passage, Pulse, int]:
    """`passage` with the end of each bar, or pair of bars, cut off. Also its pulse, and the factor on its ticks."""
    choices = _SHORTENED[pulse]
    whole, kept, factor = choices[rng.integers(len(choices))]

    def shortened(ticks: np.ndarray) -> np.ndarray:
        return ticks // whole * kept + np.minimum(ticks % whole, kept)

    passage = passage.select(passage.onset % whole < kept)
    onset = shortened(passage.onset)
    length = shortened(passage.onset + passage.length) - onset
    passage = passage._replace(onset=onset, length=length, time_s=onset / TICKS)
    return stretched(passage, factor), Pulse(kept * factor // TICKS, False), factor


def stretched(passage: Passage, factor: int) -> Passage:
    """`passage` in values that are `factor` times as long."""
    return passage._replace(onset=(factor * passage.onset).round(2), length=(factor * passage.length).round(2))
