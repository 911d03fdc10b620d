"""A take as the rhythm models can read it, and its score with all that they did not see.

    played notes --reduced--> what two hands could play in note values --a rhythm model--> a score --completed--> parts

The models know one piano. An ensemble is read as if it were one, which gives its parts common bar lines. Each part then
gets its own note lengths. Shapes: one take of N presses.

A *take* is one performance, and a *press* is one note as played.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm.io.bars import COMMON_TIME
from mtlm.io.drums import assign_drums
from mtlm.io.ornaments import glissando_goals
from mtlm.music import UNPITCHED, Mark, Notes, TempoMap, Transcription
from mtlm.music.alignment import tempo_map_of
from mtlm.music.ensemble import hit_lengths, written_lengths
from mtlm.music.notes import SHAKES
from mtlm.systems.keyboard.clusters import Clusters, with_clusters, without_clusters
from mtlm.systems.keyboard.sweeps import without_sweeps

# Set by hand.
_DRUM_KEYS = {"bass drum": 36, "snare": 55, "tom": 48}
_CYMBAL_KEY = 67
"""The piano keys that drums are read as, by a word of their names: a bass note and the chord of an accompaniment."""
_GRACE_S = 0.15
"""In an ensemble, a grace note is no longer than this, and its own part's main note follows within this."""
_TOGETHER_S = 0.06
"""Any other note joins an onset that is this near."""
_SHAKE_SEMITONES = 2
"""The sign of a shake stands for the presses that are this near its note."""


class Reduction(NamedTuple):
    """The notes [N] that a model reads, when their strings stop [N], and the clusters that they stand in for."""

    notes: Notes
    sounding_s: Tensor
    clusters: Clusters | None = None


def reduced(notes: Notes, sounding_s: Tensor) -> Reduction:
    """Played `notes` without the inner notes of glissandi, tremolos and clusters. Quantised ones stay as they are."""
    if notes.score_duration_q is not None:
        return Reduction(notes, sounding_s)
    marked, kept = without_sweeps(notes)
    sounding_s = sounding_s.where(marked.offset_s == notes.offset_s, sounding_s.maximum(marked.offset_s))[kept]
    notes, kept, clusters = without_clusters(marked[kept])
    return Reduction(notes[kept], sounding_s[kept], clusters)


def piano_keys(notes: Notes) -> Tensor:
    """[N]: the key that each note is read as: its pitch, or one that stands for its drum."""
    keys = notes.pitch.long().clamp(0, 127)
    hits = (notes.pitch == UNPITCHED).nonzero()[:, 0]
    sounds = notes[hits].sound or (None,) * len(hits)
    key_of = {
        sound: next((key for word, key in _DRUM_KEYS.items() if word in drum.name), _CYMBAL_KEY)
        for sound, drum in assign_drums(sounds).items()
    }
    return keys.index_put((hits,), keys.new_tensor([key_of[sound] for sound in sounds]))


def completed(score: Transcription, given: Transcription, clusters: Clusters | None) -> Transcription:
    """The `score` of the reduced notes of `given`, with its clusters and its parts, and a word on what it lacks."""
    remarks = (*score.remarks, *given.remarks, *_left_out(score.notes, given.notes))
    notes = score.notes if clusters is None else with_clusters(score.notes, clusters)
    score = replace(score, notes=notes, parts=given.parts, remarks=remarks)

    if notes.part is not None:
        notes = _in_parts(score, is_quantised=given.notes.score_duration_q is not None)
    return replace(score, notes=_with_whole_sweeps(notes))


def _left_out(written: Notes, played: Notes) -> tuple[str, ...]:
    """A remark that counts the presses with no note of their own, unless the signs of shakes stand for them all."""
    missing = len(played) - len(written)
    if missing <= 0 or written.marks is None:
        return ()
    in_shakes = 0
    for shake in written[written.marks & SHAKES > 0]:
        is_during = (played.onset_s >= shake.onset_s) & (played.onset_s < shake.offset_s)
        in_shakes += int((is_during & ((played.pitch - shake.pitch).abs() <= _SHAKE_SEMITONES)).sum()) - 1
    if in_shakes >= missing:
        return ()
    return (f"{missing} played notes are left out; trills, mordents and turns stand for only {in_shakes} of them",)


def _in_parts(score: Transcription, is_quantised: bool) -> Notes:
    """An ensemble's notes with the lengths that each part's own notes give them."""
    notes = score.notes
    assert notes.score_onset_q is not None and notes.score_duration_q is not None
    assert notes.part is not None and notes.staff is not None
    onset_q = notes.score_onset_q.double().numpy().copy()
    length_q = notes.score_duration_q.double().numpy().copy()
    line = (2 * notes.part + notes.staff).numpy()  # [N], a number for each staff of each part
    is_hit = notes.pitch.numpy() == UNPITCHED
    beat_q = (score.meter or COMMON_TIME).beat_q

    if not is_quantised:
        tempo_map = tempo_map_of(score)
        is_main = (length_q > 0) | is_hit | ~_leads_on(notes, line)
        is_new = is_main & (length_q == 0)
        onset_q[is_new] = _places(notes.onset_s[torch.from_numpy(is_new)], np.unique(onset_q), tempo_map)

        # A player's lag is taken to be the same at the end of a note as at its start.
        held_q = (tempo_map.quarters(notes.offset_s.double()) - tempo_map.quarters(notes.onset_s.double())).numpy()
        for number in np.unique(line):
            if (own := is_main & (line == number)).any():
                length_q[own] = written_lengths(onset_q[own], onset_q[own] + held_q[own], beat_q)
    length_q[is_hit] = hit_lengths(onset_q[is_hit], beat_q)

    # Players who are not quite together roll no chord.
    marks = None if notes.marks is None else notes.marks & ~Mark.ROLLED.value
    return replace(
        notes, score_onset_q=torch.from_numpy(onset_q), score_duration_q=torch.from_numpy(length_q), marks=marks
    )


def _leads_on(notes: Notes, line: np.ndarray) -> np.ndarray:
    """[N]: whether each note is short, and soon followed by the next of its `line` [N], as a grace note is."""
    onset_s = notes.onset_s.numpy()
    order = np.lexsort((onset_s, line))
    wait_s = np.full(len(line), np.inf)
    wait_s[order[:-1]] = np.where(np.diff(line[order]) == 0, np.diff(onset_s[order]), np.inf)
    return (wait_s <= _GRACE_S) & (notes.offset_s.numpy() - onset_s <= _GRACE_S)


def _places(onset_s: Tensor, onsets_q: np.ndarray, tempo_map: TempoMap) -> np.ndarray:
    """The score times of notes at `onset_s`: one of the rising `onsets_q` if it is near, or else the nearest 16th."""
    played_q = tempo_map.quarters(onset_s.double()).numpy()
    nearest_q = onsets_q[np.searchsorted((onsets_q[1:] + onsets_q[:-1]) / 2, played_q)]
    is_near = (tempo_map.seconds(torch.from_numpy(nearest_q)) - onset_s).abs().numpy() <= _TOGETHER_S
    return np.where(is_near, nearest_q, np.maximum(np.round(4 * played_q) / 4, onsets_q[0]))


def _with_whole_sweeps(notes: Notes) -> Notes:
    """The notes with each tremolo one chord on one staff, and each glissando lasting to its goal, on its staff."""
    if notes.marks is None or not (notes.marks & (Mark.GLISSANDO | Mark.TREMOLO)).any():
        return notes
    assert notes.score_onset_q is not None and notes.score_duration_q is not None
    staff = torch.ones_like(notes.pitch) if notes.staff is None else notes.staff.clone()
    length_q = notes.score_duration_q.clone()

    in_tremolo = notes.marks & Mark.TREMOLO > 0
    for onset_s in notes.onset_s[in_tremolo].unique():
        chord = in_tremolo & (notes.onset_s == onset_s)
        staff[chord] = staff[chord].median()
        length_q[chord] = length_q[chord].max()

    for start, goal in glissando_goals(list(replace(notes, staff=None))).items():
        staff[start] = staff[goal]
        length_q[start] = notes.score_onset_q[goal] - notes.score_onset_q[start]
    return replace(notes, staff=staff, score_duration_q=length_q)
