"""The lead-in and the tempos with which a score's MIDI file plays along with its performance."""

import math

import torch

from mtlm.io.bars import Bar, meter_spanning
from mtlm.music import Transcription
from mtlm.music.alignment import tempo_map_of

_SLOWEST = 3.6
"""Quarter notes a minute. MIDI holds a tempo as microseconds a quarter note, in 24 bits."""
_FASTEST = 3000.0
"""Set by hand. It is only reached in catching up, or where the first note is at the very start."""
_STEP_Q = 0.25
"""A lead-in shorter than a bar is a whole number of sixteenths."""


def synchronised(score: Transcription, bars: list[Bar]) -> tuple[list[Bar], dict[float, float]]:
    """The file's bars, of which the first starts at second 0; and its tempos by score time.

    `score` has notes with score times, and a tempo. `bars` are those that hold its notes.
    """
    assert score.notes.score_onset_q is not None and score.tempo is not None
    played = tempo_map_of(score)
    first_q = float(score.notes.score_onset_q.min())
    knot_q = [first_q, *(time_q for time_q in played.tempos if time_q > first_q + 1e-3)]
    knot_q.append(max(bars[-1].stop_q, knot_q[-1] + 1))
    knot_s = played.seconds(torch.tensor(knot_q, dtype=torch.float64)).tolist()

    # The silence before the first note passes at about the mean tempo.
    bars = _with_lead_in(bars, first_q, first_q - knot_s[0] * score.tempo / 60)

    # Each tempo aims at the next point. What a limit on the tempo loses, the next one makes up.
    tempos = {}
    now_q = bars[0].start_q
    now_s = 0.0
    for time_q, time_s in zip(knot_q, knot_s, strict=True):
        if time_q > now_q:
            tempo = 60 * (time_q - now_q) / max(time_s - now_s, 1e-6)
            tempos[now_q] = min(max(tempo, _SLOWEST), _FASTEST)
            now_s += 60 * (time_q - now_q) / tempos[now_q]
            now_q = time_q
    return bars, tempos


def _with_lead_in(bars: list[Bar], first_q: float, silence_q: float) -> list[Bar]:
    """`bars`, made to start near the score time `silence_q`, and no later than the first note at `first_q`."""
    bars = [bar for bar in bars if bar.stop_q > first_q + 1e-3] or bars[-1:]
    line_q, meter = bars[0]
    lead_q = line_q - silence_q

    # A long silence is whole bars.
    if lead_q >= meter.bar_q:
        count = round(lead_q / meter.bar_q)
        return [Bar(line_q - before * meter.bar_q, meter) for before in range(count, 0, -1)] + bars

    # A short one is a short bar; or else the first bar loses the rests for which there was no time.
    steps = max(round(lead_q / _STEP_Q), math.ceil((line_q - first_q) / _STEP_Q - 1e-3))
    if steps > 0:
        return [Bar(line_q - steps * _STEP_Q, meter_spanning(steps * _STEP_Q)), *bars]
    if steps < 0:
        start_q = line_q - steps * _STEP_Q
        return [Bar(start_q, meter_spanning(bars[0].stop_q - start_q)), *bars[1:]]
    return bars
