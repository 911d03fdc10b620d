"""The onset and offset of each note as sung: its times on the grid, refined on the 10 ms frames of the f0.

Each frame has a gain for each note near it: 1 on the note's pitch in any octave, falling to a cost where the voice
slides or is silent. First, each two neighbouring notes split the frames between them so as to gain the most. Then
each note keeps the run of its frames with the largest total gain. So it loses the breaths, the consonants and the far
ends of the slides.

Shapes: N notes, in order of time.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm.features.articulation import HOP_S
from mtlm.systems.singing.song import Voice

# All set by hand. Gains and costs are in units of one frame that is on its note's pitch.
_REACH = 18
"""The most frames by which an end of a note moves outwards from the grid."""
_NEAR = 1.0
"""The semitones from its note at which a frame's gain, 1 - (distance / _NEAR) ** 4, falls to 0."""
_SLIDE_COST = 0.3
"""The most that a voiced frame costs."""
_CLEAR_SYLLABLE = 0.5
"""The strength from which a syllable counts for `Trust.longest_scoop`."""
_DRIFT_COST = 0.02
"""The cost for each frame between two notes' boundary and the later one's onset on the grid."""
_LEGATO = 3
"""Frames. A voiced gap between two notes that is no longer than this is closed."""
_SHORTEST = 4
"""Frames. No note that has room for so many is shorter."""


class _Gains(NamedTuple):
    """The frames that each note may reach, laid end to end. Frame f of note n is entry `bases[n] + f`."""

    bases: np.ndarray
    """[N]"""
    before: np.ndarray
    """The total gain of all earlier entries, so that a run of frames gains the difference of two."""
    starting: np.ndarray
    """What a note gains by starting at each entry, up to a constant."""
    syllable: np.ndarray
    """From 0 to 1, how clearly a syllable starts at each entry."""


def sung_times(voice: Voice, onset_s: Tensor, offset_s: Tensor, pitch: Tensor) -> tuple[Tensor, Tensor]:
    """The sung onsets and offsets [N] in seconds, of notes at these grid times with a fractional MIDI `pitch` [N].

    `voice` is on the CPU.
    """
    if not len(pitch):
        return onset_s, offset_s
    even = voice.even
    origin_s = float(even.time_s[0]) - HOP_S / 2  # where frame 0 starts
    firsts = ((onset_s.numpy() - origin_s) / HOP_S).round().astype(int)
    stops = ((offset_s.numpy() - origin_s) / HOP_S).round().astype(int)

    # Each note may take frames from `lows` up to `highs`. The middles rise strictly, so that each keeps a frame.
    order = np.arange(len(pitch))
    middles = np.maximum.accumulate((firsts + stops) // 2 - order) + order
    lows = firsts - _REACH
    highs = stops + _REACH

    gains = _frame_gains(voice, pitch.cpu().numpy(), firsts, lows, np.maximum(highs, middles))
    _split_overlaps(gains, lows, middles, highs)
    for note, (low, high) in enumerate(zip(lows, np.maximum(highs, lows + 1), strict=True)):
        base = gains.bases[note]
        first, stop = _best_run(gains.before[base + low : base + high + 1])
        syllables = np.flatnonzero(gains.syllable[base + low : base + low + first + _SHORTEST] > _CLEAR_SYLLABLE)
        if len(syllables):
            first = int(min(first, syllables[-1] + voice.trust.longest_scoop))
        firsts[note], stops[note] = low + first, low + stop

    # Legato: a note lasts until the next one across a short, voiced gap.
    gap_middle = ((firsts[1:] + stops[:-1]) // 2).clip(0, len(even.time_s) - 1)
    is_legato = (firsts[1:] - stops[:-1] <= _LEGATO) & np.isfinite(even.pitch.numpy()[gap_middle])
    stops[:-1] = np.where(is_legato, firsts[1:], stops[:-1])

    # No time is negative, unless the contour itself starts well before 0.
    time_s = torch.from_numpy(np.stack([firsts, stops])).double() * HOP_S + origin_s
    time_s = time_s.clamp(min=min(origin_s + 2 * HOP_S, 0))
    return time_s[0], time_s[1]


def _frame_gains(voice: Voice, pitch: np.ndarray, firsts: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> _Gains:
    """The gains of notes with this `pitch` and grid onsets `firsts`, from frame `lows` to `highs`; all are [N]."""
    sizes = highs + 3 - lows  # with spare frames for a boundary that is pushed past `highs`
    bases = sizes.cumsum() - sizes - lows
    note = np.arange(len(pitch)).repeat(sizes)
    frame = np.arange(len(note)) - bases[note]
    clamped = frame.clip(0, len(voice.even.time_s) - 1)

    # The mean gain over a frame's two f0 candidates and silence.
    f0, probability = np.split(voice.candidates.numpy()[clamped], 2, -1)  # each [entries, 2]
    semitones = np.abs((f0 - pitch[note, None] + 6) % 12 - 6)
    voiced_gain = (1 - np.square(np.square(semitones / _NEAR))).clip(-_SLIDE_COST)
    gain = (probability * voiced_gain).sum(-1) - (1 - probability.sum(-1)) * voice.trust.silence_cost
    before = np.r_[0, gain.cumsum(dtype=np.float64)]

    syllable = voice.onsets.numpy()[clamped]
    starting = voice.trust.syllable_gain * syllable - _DRIFT_COST * np.abs(frame - firsts[note]) - before[:-1]
    return _Gains(bases, before, starting, syllable)


def _split_overlaps(gains: _Gains, lows: np.ndarray, middles: np.ndarray, highs: np.ndarray) -> None:
    """Where two notes reach the same frames, set `highs` and `lows` [N] in place to their best common boundary."""
    for note in range(len(lows) - 1):
        following = note + 1
        if highs[note] <= lows[following]:
            continue
        first = max(lows[following], middles[note], lows[note] + 1)
        stop = max(min(highs[note], middles[following]), first) + 1

        base, following_base = gains.bases[note], gains.bases[following]
        ending = gains.before[base + first : base + stop]
        starting = gains.starting[following_base + first : following_base + stop]
        highs[note] = lows[following] = first + (ending + starting).argmax()


def _best_run(before: np.ndarray) -> tuple[int, int]:
    """The first frame and the stop of the run with the largest gain, from the running total `before` [frames + 1]."""
    shortest = min(_SHORTEST, len(before) - 1)
    gain_by_stop = before[shortest:] - np.minimum.accumulate(before)[:-shortest]
    stop = shortest + int(gain_by_stop.argmax())
    first = int(before[: stop - shortest + 1].argmin())
    return first, stop
