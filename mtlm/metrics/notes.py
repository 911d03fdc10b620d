"""Note and frame scores of a transcription, through mir_eval. Times are in seconds and scores are fractions.

A note is found if its onset lies within 50 ms and its pitch, `pitch + cents / 100`, within 50 cents; offsets are
ignored. Frames are 10 ms apart and need the exact MIDI number. Where we depart from mir_eval: an unpitched note
matches one of the same `sound`, notes may start before zero or have no length, and an empty estimate of an empty
reference is right, not wrong.
"""

from dataclasses import replace

import numpy as np

from mtlm.music import UNPITCHED, Notes, notes_to_roll

__all__ = ["frame_scores", "note_scores"]


def note_scores(
    estimate: Notes,
    reference: Notes,
    *,
    lag_s: float = 0.0,
    onset_tolerance_s: float = 0.05,
    pitch_tolerance_cents: float = 50.0,
) -> dict[str, float]:
    """`note_precision`, `note_recall` and `note_f`. `lag_s` is how far the audio is behind the reference's times."""
    from mir_eval.transcription import match_notes

    hits = 0
    if len(estimate) and len(reference):
        sounds: dict[str, int] = {}
        hits = len(
            match_notes(
                *_events(_delayed(reference, lag_s), sounds),
                *_events(estimate, sounds),
                onset_tolerance=onset_tolerance_s,
                pitch_tolerance=pitch_tolerance_cents,
                offset_ratio=None,
            )
        )
    return _scores("note", hits, len(estimate), len(reference))


def frame_scores(estimate: Notes, reference: Notes, *, lag_s: float = 0.0, hop_s: float = 0.01) -> dict[str, float]:
    """`frame_precision`, `frame_recall` and `frame_f` of the pitched notes. `lag_s` is as in `note_scores`."""
    from mir_eval.multipitch import compute_num_true_positives

    estimated, true = (
        [np.flatnonzero(frame) for frame in notes_to_roll(notes, hop_s).cpu().numpy()]
        for notes in (estimate, _delayed(reference, lag_s))
    )
    shared = min(len(estimated), len(true))
    hits = int(compute_num_true_positives(true[:shared], estimated[:shared]).sum())
    return _scores("frame", hits, sum(map(len, estimated)), sum(map(len, true)))


def _delayed(notes: Notes, lag_s: float) -> Notes:
    return replace(notes, onset_s=notes.onset_s + lag_s, offset_s=notes.offset_s + lag_s)


def _events(notes: Notes, sounds: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """Intervals [N, 2] and frequencies [N]. Each unpitched sound gets a stand-in pitch of its own, kept in `sounds`."""
    pitches = [
        1000.0 + 6 * sounds.setdefault(note.sound or "", len(sounds))
        if note.pitch == UNPITCHED
        else note.pitch + (note.cents or 0.0) / 100
        for note in notes
    ]
    # A note whose cents were not measured (NaN) counts at its written pitch.
    pitch = np.where(np.isnan(pitches), notes.pitch.cpu().numpy(), pitches)
    intervals = np.array([(note.onset_s, note.offset_s) for note in notes])
    return intervals, 440 * 2 ** ((pitch - 69) / 12)


def _scores(unit: str, hits: int, estimated: int, true: int) -> dict[str, float]:
    return {
        f"{unit}_precision": hits / estimated if estimated else float(not true),
        f"{unit}_recall": hits / true if true else float(not estimated),
        f"{unit}_f": 2 * hits / (estimated + true) if estimated + true else 1.0,
    }
