"""Finish a decoded score: swing, voices and key signatures, and whatever the MIDI file or the user states.

What is stated overrules what was estimated. `take.given` is the file's, and `take.hints` the user's. Score times are in
quarter notes (`_q`), and a key signature is a number of sharps (`fifths`), negative for flats.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from mtlm.errors import InputError
from mtlm.io.bars import bars_over
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.key import estimate_signatures
from mtlm.music.swing import evened
from mtlm.music.voices import assign_voices
from mtlm.systems.corrections import with_bars, with_keys, with_shortest, with_staves, with_tempo_marks
from mtlm.systems.keyboard.reduction import completed
from mtlm.systems.keyboard.takes import PianoTake

# Set by hand.
_REMARK_SHARE = 0.2
"""The probability from which another metre is worth a remark."""
_MOSTLY_WHITE = 0.8
"""The share of notes on white keys from which a file's C major is believed."""

_WHITE_KEYS = (0, 2, 4, 5, 7, 9, 11)


def edited(score: Transcription, take: PianoTake) -> Transcription:
    """The finished score. That of a quantised take must have the take's notes, in their order."""
    score = _as_in_file(score, take) if take.quantised else evened(score)
    given = take.given
    if given.meter is not None:
        score = replace(score, meter=given.meter, meter_changes=given.meter_changes, remarks=())
    score = completed(score, given, take.clusters)

    notes = score.notes.sorted()
    if notes.staff is None:
        notes = replace(notes, staff=torch.ones_like(notes.pitch, dtype=torch.long))
    score = replace(score, notes=assign_voices(_corrected_notes(notes, take)))

    score = replace(score, chords=given.chords, tempo=given.tempo or score.tempo)
    score = _with_key_signatures(score, take)
    if given.tempo_marks:
        shift_q = 0 if given.meter else _shift_from_file(score, take)
        score = replace(score, tempo_marks=tuple((time_q + shift_q, tempo) for time_q, tempo in given.tempo_marks))

    # The user's beats fix where score time 0 is.
    if take.hints.beats is None or take.taps is None:
        score = _without_count_in(score)
    return _with_hints(score, take)


def corrected(score: Transcription, take: PianoTake) -> Transcription:
    """The score with what the user says of it, and nothing else."""
    return _with_hints(replace(score, notes=_corrected_notes(score.notes, take)), take)


def _corrected_notes(notes: Notes, take: PianoTake) -> Notes:
    corrections = take.hints.corrections
    return with_shortest(with_staves(notes, corrections), corrections.shortest)


def _with_hints(score: Transcription, take: PianoTake) -> Transcription:
    """The score with the user's pick-up, bar lines, keys and tempi."""
    hints = take.hints
    if hints.pickup is not None:
        assert score.meter is not None and score.notes.score_onset_q is not None
        if hints.pickup >= score.meter.bar_q:
            raise InputError(
                f"a pick-up of {hints.pickup:g} quarter notes fills a bar of {score.meter}; give the metre"
            )
        first_onset_q = -hints.pickup % score.meter.bar_q
        score = _shifted(score, first_onset_q - float(score.notes.score_onset_q.min()))

    if hints.key is not None and hints.key != score.key_fifths:
        # Changes that were estimated from a wrong key are dropped, unless the user only respells it.
        is_enharmonic = (hints.key - (score.key_fifths or 0)) % 12 == 0
        score = replace(score, key_fifths=hints.key, key_changes=score.key_changes if is_enharmonic else ())

    if not hints.corrections:
        return score
    # Inference has met the marks, unless given score times or beats overruled it, or its language model has no bars.
    score = with_bars(score, hints.corrections)
    return with_tempo_marks(with_keys(score, hints.corrections.key_from), hints.corrections.tempo_from)


def metre_remarks(meters: Sequence[Meter], shares: Sequence[float]) -> tuple[str, ...]:
    """A line that names the second of `meters`, if its probability in `shares` is worth it."""
    if len(shares) < 2 or shares[1] <= _REMARK_SHARE:
        return ()
    return (f"written in {meters[0]}, but it may be in {meters[1]}: mtlm rhythm --alternatives writes both",)


def _with_key_signatures(score: Transcription, take: PianoTake) -> Transcription:
    """The score with the file's key signatures, or else with estimated ones."""
    given = take.given
    # Many programs write C major unasked, so it counts only if the notes agree.
    is_c_major = given.key_fifths == 0 and np.isin(score.notes.pitch.numpy() % 12, _WHITE_KEYS).mean() >= _MOSTLY_WHITE
    if not (given.key_fifths or given.key_changes or is_c_major):
        return replace(score, **estimate_signatures(score)._asdict())

    shift_q = 0 if given.meter else _shift_from_file(score, take)
    changes = tuple((start_q + shift_q, fifths) for start_q, fifths in given.key_changes)
    return replace(score, key_fifths=given.key_fifths, key_changes=changes)


def _as_in_file(score: Transcription, take: PianoTake) -> Transcription:
    """The score with a quantised file's own score times. If it states no metre, the decoded bar lines stay."""
    assert take.notes.score_onset_q is not None
    shift_q = 0 if take.given.meter else _shift_from_file(score, take)
    onset_q = take.notes.score_onset_q + shift_q
    notes = replace(take.notes, score_onset_q=onset_q, confidence=torch.ones_like(onset_q), staff=score.notes.staff)
    return replace(score, notes=notes)


def _shift_from_file(score: Transcription, take: PianoTake) -> float:
    """The quarter notes, in whole 8ths, to add to the file's score times for most notes to lie as in `score`'s bars."""
    decoded = score.notes
    in_file = take.notes
    assert decoded.score_onset_q is not None and in_file.score_onset_q is not None and score.meter is not None

    # The file's score time at the moment when each decoded note was played.
    order = in_file.onset_s.argsort()
    file_q = np.interp(decoded.onset_s.numpy(), in_file.onset_s[order].numpy(), in_file.score_onset_q[order].numpy())
    shifts_q = np.round(2 * (decoded.score_onset_q.numpy() - file_q)) / 2

    # Shifts that differ by whole bars agree. Take the first of the most frequent kind.
    phases_q = shifts_q % score.meter.bar_q
    distinct_q, counts = np.unique(phases_q, return_counts=True)
    return float(shifts_q[phases_q == distinct_q[counts.argmax()]][0])


def _without_count_in(score: Transcription) -> Transcription:
    """The score from the bar of its first note, in the metre and key that hold there."""
    assert score.notes.score_onset_q is not None
    first_q = float(score.notes.score_onset_q.min()) + 1e-3  # just inside the bar, despite rounding
    bars = bars_over(score, min(first_q, 0), max(first_q, 0) + 1)
    first_bar = next(bar for bar in bars if bar.stop_q > first_q)
    if first_bar.start_q == 0:
        return score

    passed_keys = [fifths for start_q, fifths in score.key_changes if start_q <= first_q]
    score = replace(
        score,
        meter=first_bar.meter,
        meter_changes=tuple(change for change in score.meter_changes if change[0] > first_bar.start_q),
        key_fifths=passed_keys[-1] if passed_keys else score.key_fifths,
        key_changes=score.key_changes[len(passed_keys) :],
    )
    return _shifted(score, -first_bar.start_q)


def _shifted(score: Transcription, shift_q: float) -> Transcription:
    """The score with its notes and its changes of metre, key and tempo `shift_q` quarter notes later."""
    assert score.notes.score_onset_q is not None
    return replace(
        score,
        notes=replace(score.notes, score_onset_q=score.notes.score_onset_q + shift_q),
        meter_changes=tuple((start_q + shift_q, meter) for start_q, meter in score.meter_changes),
        key_changes=tuple((start_q + shift_q, fifths) for start_q, fifths in score.key_changes),
        tempo_marks=tuple((start_q + shift_q, tempo) for start_q, tempo in score.tempo_marks),
    )
