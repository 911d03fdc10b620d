"""Chords that fingers do not play: a palm's or a forearm's cluster, or an orchestra's tutti.

The networks have seen none, and take them for ornaments. So a plain chord stands in for each while the rhythm is read,
and then gives its place and its length to the notes that it stood for. Shapes: one take of N presses, in numpy.

A *take* is one performance, and a *press* is one note as played.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from mtlm.music import Notes

# Set by hand.
_FINGERS = 10
"""A chord of more notes is a cluster."""
_PALM_KEYS = 6
"""So is one with so many neighbouring keys, white or black, that are down together."""
_GAP_S = 0.03
"""The longest time from one press of a cluster to the next."""
_SPREAD_S = 0.25
"""The longest time from its first press to its last."""
_STAND_INS = 4
"""The notes of the chord that stands in for it, from its lowest to its highest."""


class Clusters(NamedTuple):
    """The K notes of all of a take's clusters, and [K] the second at which the stand-in for each is struck."""

    notes: Notes
    time_s: np.ndarray


def without_clusters(notes: Notes) -> tuple[Notes, Tensor, Clusters]:
    """The notes with each cluster's struck at once; [N] whether each is to be read; and the clusters as they were."""
    onset_s = notes.onset_s.double().numpy().copy()
    release_s = (notes.offset_s if notes.release_s is None else notes.release_s).numpy()
    pitch = notes.pitch.numpy()
    order = np.argsort(onset_s, kind="stable")
    edges = np.r_[0, np.flatnonzero(np.diff(onset_s[order]) > _GAP_S) + 1, len(order)]

    in_cluster = np.zeros(len(notes), bool)
    kept = np.ones(len(notes), bool)
    for group in np.flatnonzero(np.diff(edges) >= _PALM_KEYS):
        rows = order[edges[group] : edges[group + 1]]
        by_pitch = rows[np.argsort(pitch[rows], kind="stable")]
        is_step = np.isin(np.diff(pitch[by_pitch]), (1, 2))
        has_neighbours = sliding_window_view(is_step, _PALM_KEYS - 1).all(1).any()
        is_palm = has_neighbours and np.median(release_s[rows]) > onset_s[rows].max()
        if (len(rows) > _FINGERS or is_palm) and np.ptp(onset_s[rows]) <= _SPREAD_S:
            in_cluster[rows] = True
            kept[rows] = False
            kept[by_pitch[np.linspace(0, len(rows) - 1, _STAND_INS).round().astype(int)]] = True
            onset_s[rows] = np.median(onset_s[rows])

    clusters = Clusters(notes[torch.from_numpy(in_cluster)], onset_s[in_cluster])
    if in_cluster.any():
        struck_s = torch.from_numpy(onset_s)
        notes = replace(notes, onset_s=struck_s, offset_s=notes.offset_s.maximum(struck_s))
    return notes, torch.from_numpy(kept), clusters


def with_clusters(written: Notes, clusters: Clusters) -> Notes:
    """The `written` notes, with the notes of each cluster in place of its stand-ins."""
    if not len(clusters.notes):
        return written
    assert written.score_duration_q is not None
    onset_s = written.onset_s.numpy()
    is_main = written.score_duration_q.numpy() > 0

    # Each note is written as the main note that is nearest in time, and of those in pitch.
    like = np.empty(len(clusters.notes), int)
    for time_s in np.unique(clusters.time_s):
        distance_s = np.where(is_main, abs(onset_s - time_s), np.inf)
        nearest = np.flatnonzero(distance_s == distance_s.min())
        own = clusters.time_s == time_s
        steps = clusters.notes.pitch.numpy()[own, None] - written.pitch.numpy()[nearest]
        like[own] = nearest[abs(steps).argmin(1)]

    # Their own columns then overwrite those that they have taken.
    others = np.flatnonzero(~np.isin(onset_s, clusters.time_s))
    notes = written[torch.from_numpy(np.r_[others, like])]
    columns = notes.columns()
    for name, played in clusters.notes.columns().items():
        if name != "score_onset_q":  # Beside a click, a played note has one too.
            kept = columns[name][: len(others)]
            columns[name] = torch.cat([kept, played]) if isinstance(played, Tensor) else kept + played
    return Notes(**columns)
