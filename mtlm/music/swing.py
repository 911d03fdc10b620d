"""Detect swing, where pairs of 8ths are played long and short, and make such pairs even.

A pair's *share* is the part of its beat that the first 8th takes: 1/2 if even, 2/3 as a triplet and 3/4 if dotted.
"""

from dataclasses import replace

import numpy as np
import torch

from mtlm.music.transcription import Transcription

# Set by hand.
_LEAST_PAIRS = 6
_LEAST_SHARE = 0.75
"""Swing needs so many beats that are divided in two, and they must be this part of all divided beats."""
_LIGHTEST = 0.56
_HEAVIEST = 0.685
"""The range of a swung share. Below it the pair is even, and above it dotted."""
_LIGHT = 0.635
"""Up to this share, a pair cannot be a triplet or a dotted figure."""
_LONGEST_BEAT_S = 0.86
"""Slower music does not swing."""


def straightened(onset_s: np.ndarray, simple: bool) -> np.ndarray:
    """The rising onsets [N] of a line, with each off-beat halfway through its beat if the line swings.

    Pairs of 2 to 1 may be a compound metre's, and swing only if the metre is known to be `simple`.
    """
    # Each three successive onsets may be a beat, its off-beat and the next beat: [N - 2].
    first_s = np.diff(onset_s)[:-1]
    whole_s = np.maximum(onset_s[2:] - onset_s[:-2], 1e-3)
    is_uneven = (first_s > (_LIGHTEST - 0.03) * whole_s) & (first_s < (_HEAVIEST + 0.03) * whole_s)
    is_pair = is_uneven & (whole_s < _LONGEST_BEAT_S)
    if is_pair.sum() < _LEAST_PAIRS:
        return onset_s

    # A beat and the long 8th after it are such a pair too, but a longer one.
    beat_s = np.quantile(whole_s[is_pair], 0.25)
    is_pair &= abs(np.log(whole_s / beat_s)) < 0.2
    short_notes = (np.diff(onset_s) < 0.8 * beat_s).sum()
    if is_pair.sum() < max(_LEAST_PAIRS, _LEAST_SHARE * short_notes / 2):
        return onset_s

    share = np.median((first_s / whole_s)[is_pair])
    if not _LIGHTEST < share < (_HEAVIEST if simple else _LIGHT):
        return onset_s
    inner_s = np.where(is_pair, onset_s[:-2] + whole_s / 2, onset_s[1:-1])
    return np.r_[onset_s[0], inner_s, onset_s[-1]]


def evened(score: Transcription, *, on_sixteenths: bool = False) -> Transcription:
    """`score` with even 8ths and `swing` set if it swings throughout, however each pair was written; else as it is.

    A dotted pair swings only if it is played lightly, unless the score was made `on_sixteenths` and so had no choice.

    Example:
        >>> from mtlm.music import Meter, Notes
        >>> beats = torch.arange(8.0).repeat_interleave(2)
        >>> onset_s, triplets = (beats + torch.tensor([0, 0.62] * 8)) / 2, beats + torch.tensor([0, 2 / 3] * 8)
        >>> notes = Notes(onset_s, onset_s + 0.1, torch.full((16,), 60), triplets, torch.tensor([2 / 3, 1 / 3] * 8))
        >>> score = evened(Transcription(notes, Meter(4, 4)))
        >>> score.swing, score.notes.score_onset_q[:4].tolist()
        (True, [0.0, 0.5, 1.0, 1.5])
    """
    notes = score.notes
    if score.meter is None or score.meter.denominator > 4:
        return score
    if notes.score_onset_q is None or notes.score_duration_q is None:
        return score
    start = notes.score_onset_q.double().numpy()
    length = notes.score_duration_q.double().numpy()

    # The distinct score onsets, without grace notes, and the mean second at which each is played.
    places, index = np.unique(start[length > 0].round(4), return_inverse=True)
    time_s = np.bincount(index, notes.onset_s.numpy()[length > 0]) / np.bincount(index)
    beat, phase = np.divmod(places, 1)
    on_beat = phase == 0

    # A pair is a beat with one inner onset, written from halfway to three quarters of the way through.
    divided, inner_onsets = np.unique(beat[~on_beat], return_counts=True)
    is_pair = ~on_beat & np.isin(beat, divided[inner_onsets == 1]) & (phase > 0.45) & (phase < 0.8)
    paired = beat[is_pair]
    if len(paired) < max(_LEAST_PAIRS, _LEAST_SHARE * len(divided)) or on_beat.sum() < 2:
        return score

    # The pairs swing if their median share does, and if even the lighter ones are uneven.
    before_s, after_s = np.interp([paired, paired + 1], places[on_beat], time_s[on_beat])
    shares = (time_s[is_pair] - before_s) / np.maximum(after_s - before_s, 1e-3)
    light, usual = np.quantile(shares, [0.2, 0.5])
    is_dotted = not on_sixteenths and (phase[is_pair] > 0.7).mean() > 0.5
    swings = _LIGHTEST < usual < (_LIGHT if is_dotted else _HEAVIEST) and light > _LIGHTEST - 0.02
    is_fast = np.median(after_s - before_s) < _LONGEST_BEAT_S
    if not (swings and is_fast):
        return score

    def even(times: np.ndarray) -> np.ndarray:
        """Score times, with those inside a paired or an undivided beat moved to its middle."""
        own_beat, own_phase = np.divmod(times.round(4), 1)
        is_plain = np.isin(own_beat, paired) | ~np.isin(own_beat, divided)
        return np.where(is_plain & (own_phase > 0), own_beat + 0.5, times)

    stop = even(start + length)
    start = even(start)
    vanished = (stop - start < 1e-3) & (length > 0)
    stop = np.where(vanished, start + 0.5, stop)
    notes = replace(notes, score_onset_q=torch.from_numpy(start), score_duration_q=torch.from_numpy(stop - start))
    return replace(score, notes=notes, swing=True)
