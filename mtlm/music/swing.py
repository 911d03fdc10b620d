"""Pairs of 8ths that were played long and short, written even."""

from dataclasses import replace

import numpy as np
import torch

from mtlm.music.transcription import Transcription

_LEAST_PAIRS, _LEAST_SHARE = 6, 0.75
"""Swing needs so many beats that are divided in two, and they must be this share of all divided beats."""
_LIGHTEST, _LIGHT, _HEAVIEST = 0.56, 0.635, 0.685
"""The first 8th's share of the beat: even under these, dotted over them, and up to `_LIGHT` nothing but swing."""
_LONGEST_BEAT_S = 0.86


def straightened(onset_s: np.ndarray, simple: bool) -> np.ndarray:
    """The rising onsets [N] of a line, with each off-beat halfway through its beat if the line swings.

    Pairs of 2 to 1 may be a compound metre's, and swing only if the metre is known to be `simple`.
    """
    first, whole = np.diff(onset_s)[:-1], np.maximum(onset_s[2:] - onset_s[:-2], 1e-3)
    pairs = (first > (_LIGHTEST - 0.03) * whole) & (first < (_HEAVIEST + 0.03) * whole) & (whole < _LONGEST_BEAT_S)
    if pairs.sum() < _LEAST_PAIRS:
        return onset_s
    # A beat and the long 8th after it are such a pair too, but a longer one.
    beat_s = np.quantile(whole[pairs], 0.25)
    pairs &= abs(np.log(whole / beat_s)) < 0.2
    share, short = np.median((first / whole)[pairs]) if pairs.any() else 0, (np.diff(onset_s) < 0.8 * beat_s).sum()
    if pairs.sum() < max(_LEAST_PAIRS, _LEAST_SHARE * short / 2) or not _LIGHTEST < share < (
        _HEAVIEST if simple else _LIGHT
    ):
        return onset_s
    return np.r_[onset_s[0], np.where(pairs, onset_s[:-2] + whole / 2, onset_s[1:-1]), onset_s[-1]]


def evened(score: Transcription) -> Transcription:
    """`score` with even 8ths and `swing` set if it swings throughout, however each pair was read; else as it is.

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
    if (
        score.meter is None
        or score.meter.denominator > 4
        or notes.score_onset_q is None
        or notes.score_duration_q is None
    ):
        return score
    start, length = notes.score_onset_q.double().numpy(), notes.score_duration_q.double().numpy()
    places, index = np.unique(start[length > 0].round(4), return_inverse=True)
    time_s = np.bincount(index, notes.onset_s.numpy()[length > 0]) / np.bincount(index)
    on_beat = places % 1 == 0
    divided, inner = np.unique(places[~on_beat] // 1, return_counts=True)
    halved = divided[inner == 1]
    pairs = np.flatnonzero(~on_beat & np.isin(places // 1, halved) & (places % 1 > 0.45) & (places % 1 < 0.8))
    if len(pairs) < max(_LEAST_PAIRS, _LEAST_SHARE * len(divided)) or on_beat.sum() < 2:
        return score
    before_s, after_s = np.interp([places[pairs] // 1, places[pairs] // 1 + 1], places[on_beat], time_s[on_beat])
    shares = (time_s[pairs] - before_s) / np.maximum(after_s - before_s, 1e-3)
    light, usual = np.quantile(shares, [0.2, 0.5])
    dotted = (places[pairs] % 1 > 0.7).mean() > 0.5
    if not (
        _LIGHTEST < usual < (_LIGHT if dotted else _HEAVIEST)
        and light > _LIGHTEST - 0.02
        and np.median(after_s - before_s) < _LONGEST_BEAT_S
    ):
        return score

    def even(times: np.ndarray) -> np.ndarray:
        beat, phase = np.divmod(times.round(4), 1)
        plain = np.isin(beat, places[pairs] // 1) | ~np.isin(beat, divided)
        return np.where(plain & (phase > 0), beat + 0.5, times)

    start, stop = even(start), even(start + length)
    stop = np.where((stop - start < 1e-3) & (length > 0), start + 0.5, stop)
    notes = replace(notes, score_onset_q=torch.from_numpy(start), score_duration_q=torch.from_numpy(stop - start))
    return replace(score, notes=notes, swing=True)
