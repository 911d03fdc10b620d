"""The last touches to a take's score: what its file and its user know, swing, key signatures and voices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from mtlm.errors import InputError
from mtlm.io.bars import bars_over
from mtlm.music import Meter, Transcription
from mtlm.music.key import estimate_signatures
from mtlm.music.swing import evened
from mtlm.music.voices import assign_voices
from mtlm.systems.keyboard.takes import Hints, PianoTake

_IN_DOUBT = 0.2
"""The probability from which another metre is worth a remark."""
_WHITE_KEYS, _MOSTLY_WHITE = (0, 2, 4, 5, 7, 9, 11), 0.8


def edited(score: Transcription, take: PianoTake) -> Transcription:
    """The finished score. That of a quantised take must have the take's notes, in their order."""
    given = take.given
    score = _as_in_file(score, take) if take.quantised else evened(score)
    notes = score.notes.sorted()
    notes = notes if notes.staff is not None else replace(notes, staff=torch.ones_like(notes.pitch, dtype=torch.long))
    score = replace(score, notes=assign_voices(notes), chords=given.chords, tempo=given.tempo or score.tempo)
    if given.meter is not None:
        score = replace(score, meter=given.meter, meter_changes=given.meter_changes, remarks=())
    # Many programs write C major unasked.
    if given.key_fifths or given.key_changes or (given.key_fifths == 0 and _is_white(notes.pitch.numpy())):
        shift = 0 if given.meter else _shift_from_file(score, take)
        changes = tuple((q + shift, fifths) for q, fifths in given.key_changes)
        score = replace(score, key_fifths=given.key_fifths, key_changes=changes)
    else:
        score = replace(score, **estimate_signatures(score)._asdict())
    return corrected(score if take.hints.beats is not None else _from_first_bar(score), take.hints)


def corrected(score: Transcription, hints: Hints) -> Transcription:
    """The score with the user's pick-up and key."""
    if hints.pickup is not None:
        assert score.meter is not None and score.notes.score_onset_q is not None
        if hints.pickup >= score.meter.bar_q:
            raise InputError(
                f"a pick-up of {hints.pickup:g} quarter notes fills a bar of {score.meter}; give the metre"
            )
        score = _moved(score, -hints.pickup % score.meter.bar_q - float(score.notes.score_onset_q.min()))
    if hints.key is not None and hints.key != score.key_fifths:
        # Changes that were measured from another key are as doubtful as it is.
        same = (hints.key - (score.key_fifths or 0)) % 12 == 0
        score = replace(score, key_fifths=hints.key, key_changes=score.key_changes if same else ())
    return score


def metre_remarks(meters: Sequence[Meter], shares: Sequence[float]) -> tuple[str, ...]:
    """A line that names the second of `meters`, if its probability in `shares` is worth it."""
    if len(shares) < 2 or shares[1] <= _IN_DOUBT:
        return ()
    return (f"written in {meters[0]}, but it may be in {meters[1]}: mtlm rhythm --alternatives writes both",)


def _as_in_file(score: Transcription, take: PianoTake) -> Transcription:
    """A quantised file's own score times. Where it states no metre, the bar lines are those that were read."""
    own = take.notes
    assert own.score_onset_q is not None
    onset_q = own.score_onset_q + (0 if take.given.meter else _shift_from_file(score, take))
    certain = torch.ones_like(onset_q)
    notes = replace(own, score_onset_q=onset_q, confidence=certain, staff=score.notes.staff)
    return replace(score, notes=notes)


def _shift_from_file(score: Transcription, take: PianoTake) -> float:
    """The whole 8ths that most often lie between a note's time in the file and its place in the bars of `score`."""
    read, own = score.notes, take.notes
    assert read.score_onset_q is not None and own.score_onset_q is not None and score.meter is not None
    order = own.onset_s.argsort()
    in_file = np.interp(read.onset_s.numpy(), own.onset_s[order].numpy(), own.score_onset_q[order].numpy())
    shifts = np.round(2 * (read.score_onset_q.numpy() - in_file)) / 2
    phases, counts = np.unique(shifts % score.meter.bar_q, return_counts=True)
    return float(shifts[shifts % score.meter.bar_q == phases[counts.argmax()]][0])


def _is_white(pitch: np.ndarray) -> bool:
    return bool(np.isin(pitch % 12, _WHITE_KEYS).mean() >= _MOSTLY_WHITE)


def _from_first_bar(score: Transcription) -> Transcription:
    """Without the empty bars of a count-in."""
    assert score.notes.score_onset_q is not None
    first = float(score.notes.score_onset_q.min()) + 1e-3
    bar = next(bar for bar in bars_over(score, min(first, 0), max(first, 0) + 1) if bar.stop_q > first)
    if bar.start_q == 0:
        return score
    keys = [(0.0, score.key_fifths), *(change for change in score.key_changes if change[0] <= first)]
    score = replace(
        score,
        meter=bar.meter,
        meter_changes=tuple(change for change in score.meter_changes if change[0] > bar.start_q),
        key_fifths=keys[-1][1],
        key_changes=score.key_changes[len(keys) - 1 :],
    )
    return _moved(score, -bar.start_q)


def _moved(score: Transcription, quarters: float) -> Transcription:
    assert score.notes.score_onset_q is not None
    return replace(
        score,
        notes=replace(score.notes, score_onset_q=score.notes.score_onset_q + quarters),
        meter_changes=tuple((q + quarters, meter) for q, meter in score.meter_changes),
        key_changes=tuple((q + quarters, fifths) for q, fifths in score.key_changes),
    )
