"""A simulated beginner, who hesitates, cuts long notes short, plays wrong notes and starts bars again.

`with_restarts` changes what is played, and `as_novice` how the simulated pianist has played it. Times are seconds, and
score times ticks. The numbers were set by hand.

Shapes: N written notes, O distinct onsets, M key presses.
"""

import numpy as np
from numpy.random import Generator

from mtlm.music.keypress import GRACE, MAIN
from mtlm.music.pulse import TICKS, Pulse
from mtlm.simulation.pianist import Passage, Played

_RESTARTS_A_BAR = 0.008
_HESITATIONS = 0.03
_WRONG_NOTES = 0.015
"""The means over players of the rates, for each onset and for each press. A player's own are exponential."""
_P_FALSE_TRY = 0.25
"""The probability that a hesitation holds a wrong try at the next note."""
_P_NO_PEDAL = 0.7
_P_LETS_GO = (0.15, 0.45)
"""The probability that a player's right hand, and left, leaves the keys early to find the next ones."""


def with_restarts(passage: Passage, pulse: Pulse, rng: Generator) -> Passage:
    """`passage` with a few bars broken off and played again. The broken bar is filled with a rest."""
    bars = int(passage.onset[-1] // pulse.bar_ticks)
    for bar in np.sort(rng.choice(bars + 1, rng.poisson(_RESTARTS_A_BAR * bars)))[::-1]:
        start = bar * pulse.bar_ticks
        stop = start + rng.uniform(0.3, 1) * pulse.bar_ticks
        before = passage.select(passage.onset < stop)
        before = before._replace(length=np.minimum(before.length, start + pulse.bar_ticks - before.onset))
        again = passage.select(passage.onset >= start)
        again = again._replace(onset=again.onset + pulse.bar_ticks)
        passage = Passage(*(np.r_[first, second] for first, second in zip(before, again, strict=True)))
    return passage._replace(time_s=passage.onset / TICKS)  # A beginner follows no tempo marks.


def as_novice(played: Played, passage: Passage, pulse: Pulse, rng: Generator) -> Played:
    """The performance `played` of `passage`, by a beginner."""
    ticks, first_press, chord = np.unique(passage.onset[played.note], return_index=True, return_inverse=True)
    time_s = np.maximum.accumulate(played.onset_s[first_press])  # [O]
    gap_s = np.diff(time_s, prepend=time_s[0])  # [O], before each onset
    beat_s = float(np.median(played.period_s))
    count = len(ticks)

    # The beat is uneven, and long notes and rests are not counted out.
    extra_s = gap_s * np.expm1(rng.normal(0, rng.uniform(0.01, 0.09), count))
    is_cut = (np.diff(ticks, prepend=ticks[0]) >= 2 * TICKS) & (rng.random(count) < rng.uniform(0, 0.6))
    extra_s -= is_cut * gap_s * rng.uniform(0, 0.35, count)

    # The player stops to look for the next keys, most often at a bar line or before a chord.
    difficulty = 0.4 + 1.5 * (ticks % pulse.bar_ticks == 0) + 1.0 * (np.bincount(chord) > 2)
    hesitates = rng.random(count) < min(rng.exponential(_HESITATIONS), 0.15) * difficulty
    pause_s = hesitates * beat_s * np.exp(rng.normal(-0.8, 0.8, count))
    delay_s = np.cumsum(extra_s + pause_s)

    # The hands are not quite together.
    hand = 2 * chord + (passage.staff[played.note] > 1)
    apart_s = rng.standard_t(3, 2 * count).clip(-8, 8)[hand] * rng.uniform(0.003, 0.018)
    onset_s = played.onset_s + delay_s[chord] + apart_s
    release_s, sounding_s = (
        np.maximum(end_s + np.interp(end_s, time_s, delay_s), onset_s + 0.03)
        for end_s in (played.release_s, played.sounding_s)
    )

    # Such a hand holds a note for a share of its time, and some only tap.
    kept_share = np.where(rng.random(2) < _P_LETS_GO, np.exp(rng.uniform(np.log(0.12), 0, 2)), 1)[hand % 2]
    kept_share = np.where(kept_share < 1, kept_share * np.exp(rng.normal(0, 0.2, 2 * count))[hand], 1).clip(max=1)
    release_s = np.minimum(release_s, onset_s + (kept_share * (release_s - onset_s)).clip(0.06))

    is_wrong = rng.random(len(chord)) < rng.exponential(_WRONG_NOTES)
    played = played._replace(
        onset_s=onset_s,
        release_s=release_s,
        sounding_s=release_s if rng.random() < _P_NO_PEDAL else sounding_s,
        pitch=played.pitch + is_wrong * rng.choice([-2, -1, 1, 2], len(chord)),
    )
    is_tried = (pause_s > 0.2) & (rng.random(count) < _P_FALSE_TRY) & (played.kind[first_press] == MAIN)
    return _with_false_tries(played, first_press[is_tried], pause_s[is_tried], rng)


def _with_false_tries(played: Played, presses: np.ndarray, pause_s: np.ndarray, rng: Generator) -> Played:
    """`played` with a wrong key in the pause before each of `presses`. It takes no score time, as a grace note."""
    count = len(presses)
    tried = Played(*(column[presses] for column in played))
    lead_s = pause_s * rng.uniform(0.6, 1, count)
    release_s = tried.onset_s - lead_s * rng.uniform(0, 0.7, count)
    tried = tried._replace(
        onset_s=tried.onset_s - lead_s,
        release_s=release_s,
        sounding_s=release_s,
        pitch=tried.pitch + rng.choice([-2, -1, 1, 2], count),
        kind=np.full(count, GRACE),
    )
    return Played(*(np.r_[own, added] for own, added in zip(played, tried, strict=True)))
