"""A dilated convolutional network from chroma to each frame's chord and bass, and the decoding of its output.

The same weights see the chroma rotated to each of the 12 roots, so transposing the input transposes the output.

Shapes: B pieces, T frames, 12 roots or pitch classes, W channels, and `NO_CHORD + 1` chords.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, relu

from mtlm.errors import InputError
from mtlm.inference import viterbi
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.music import Chord, Notes
from mtlm.music.chords import NO_CHORD, QUALITIES, as_chart, chord_label, intervals_of
from mtlm.music.key import estimate_key
from mtlm.music.notes import pitched_on_host
from mtlm.networks.chords.cues import CHANNELS, HOP_S, chord_cues, frames_of, sounding_classes
from mtlm.saveable import Saveable

_DILATIONS = (1, 2, 4, 8, 16, 1)
"""In frames. Together they see 4 s to either side."""

_CHANGE_COST = 4.0
"""Nats for a change of chord. POP909's development songs score alike from 2 to 14; from 6 on, short chords are lost."""
_HELD_SHARE = 0.9
"""A tone is held through a chord if it sounds for this share of the time of the chord's longest tone. Set by hand."""
_SNAP_S = 0.2
"""A change moves to an onset that is this near. Set by hand."""


class ChordLogits(NamedTuple):
    chord: Tensor
    """[B, T, NO_CHORD + 1]"""
    bass: Tensor
    """[B, T, 12]: the pitch class under the chord."""


class ChordNetwork(Saveable, kind="chord_network"):
    """Names triads, sevenths and suspended chords, with their inversions. `load_model("chord_network")` is trained.

    Args:
        width: the channels of each layer.

    Example:
        >>> from mtlm.io import load_model
        >>> notes = Notes(torch.zeros(5), torch.full((5,), 2.0), torch.tensor([43, 55, 59, 62, 65]))
        >>> load_model("chord_network").label(notes)
        (Chord(onset_s=0.0, offset_s=2.0, label='G:7'),)
    """

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.width = width
        self.given = nn.Linear(CHANNELS * 12, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in _DILATIONS)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(len(_DILATIONS) + 1))
        self.read = nn.Linear(width, len(QUALITIES) + 2)  # each quality, the bass, and no chord

    def forward(self, cues: Tensor, lengths: Tensor | None = None) -> ChordLogits:
        """From `chord_cues` [B, T, CHANNELS, 12], of which each piece has `lengths` [B] frames."""
        frames = cues.shape[1]
        step = torch.arange(12, device=cues.device)
        from_root = cues[..., (step[:, None] + step) % 12]  # [B, T, CHANNELS, root, interval]
        x = self.given(from_root.transpose(2, 3).flatten(-2))  # [B, T, root, W]

        for dilation, layer, norm in zip(_DILATIONS, self.layers, self.norms, strict=False):
            hidden = norm(x)
            if lengths is not None:
                hidden = hidden * inside(lengths, frames)[..., None, None]
            padded = pad(hidden, (0, 0, 0, 0, dilation, dilation))
            x = x + relu(layer(torch.cat([padded[:, :frames], hidden, padded[:, -frames:]], -1)))

        by_quality, bass, no_chord = self.read(self.norms[-1](x)).split([len(QUALITIES), 1, 1], -1)
        chord = torch.cat([by_quality.mT.flatten(-2), no_chord.mean(-2)], -1)
        return ChordLogits(chord, bass[..., 0])

    def label(self, notes: Notes, end_s: float | None = None, chart: bool = False) -> tuple[Chord, ...]:
        """The most probable chords, spelled in the notes' key, from 0 to `end_s` or the last note's end.

        With `chart`, they are simplified as a chord chart has them: see `mtlm.music.chords.as_chart`.
        """
        return self.label_batch([notes], [end_s], [chart])[0]

    @torch.no_grad()
    def label_batch(
        self,
        pieces: Sequence[Notes],
        ends_s: Sequence[float | None] | None = None,
        charts: Sequence[bool] | None = None,
    ) -> list[tuple[Chord, ...]]:
        """`label` of each piece with its `end_s` and its `chart`, in one pass over all of them."""
        charts = [False] * len(pieces) if charts is None else charts
        ends_s = [None] * len(pieces) if ends_s is None else ends_s
        if len(ends_s) != len(pieces):
            raise InputError(f"there are {len(pieces)} pieces but {len(ends_s)} ends")
        if not pieces:
            return []
        pieces = pitched_on_host(pieces, self.given.weight.device)
        lasts_s = [max(notes.offset_s.tolist(), default=0.0) for notes in pieces]
        stops_s = [last_s if end_s is None else end_s for last_s, end_s in zip(lasts_s, ends_s, strict=True)]

        frames = [frames_of(stop_s) for stop_s in stops_s]
        cues, lengths = pad_ragged([chord_cues(notes, count) for notes, count in zip(pieces, frames, strict=True)])
        lengths = lengths.to(self.given.weight.device)
        logits = self(cues.to(self.given.weight), lengths)
        paths = _best_chords(logits.chord, lengths).cpu().numpy()  # [B, T]
        log_bass = logits.bass.log_softmax(-1).cpu().numpy()

        labelled = []
        for row, notes in enumerate(pieces):
            path = _with_held_sevenths(paths[row, : frames[row]], sounding_classes(cues[row]).numpy())
            labelled.append(_spans(_simplified(path) if charts[row] else path, log_bass[row], notes, stops_s[row]))
        return labelled


def _best_chords(logits: Tensor, lengths: Tensor) -> Tensor:
    """The Viterbi path [B, T] through the chords' `logits`, under one cost for every change."""
    stays = torch.eye(NO_CHORD + 1, dtype=logits.dtype, device=logits.device)
    return viterbi(torch.zeros_like(stays[0]), _CHANGE_COST * (stays - 1), logits.log_softmax(-1), lengths).path


def _runs(path: np.ndarray) -> list[tuple[int, int, int]]:
    """Each run of one chord in `path` [T]: the chord, its first frame, and the frame after its last."""
    firsts = np.flatnonzero(np.diff(path, prepend=-1)).tolist()
    return [(int(path[first]), first, stop) for first, stop in itertools.pairwise([*firsts, len(path)])]


def _with_held_sevenths(path: np.ndarray, sounding: np.ndarray) -> np.ndarray:
    """The chords [T], in which a triad becomes a seventh chord if that seventh is `sounding` [T or more, 12] all along.

    The network learned from pop arrangements, and may take a seventh at the top of a chord for a note of the melody.
    """
    path = path.copy()
    for chord, first, stop in _runs(path):
        frames_by_class = sounding[first:stop].sum(0)  # [12]
        for seventh_chord in range(chord % 12, NO_CHORD, 12):
            *triad, seventh = intervals_of(seventh_chord)
            is_held = frames_by_class[(chord + seventh) % 12] > _HELD_SHARE * frames_by_class.max()
            if tuple(triad) == intervals_of(chord) and is_held:
                path[first:stop] = seventh_chord
    return path


def _simplified(path: np.ndarray) -> np.ndarray:
    """`as_chart` for the chords [T] of frames."""
    chords, firsts, stops = zip(*_runs(path), strict=True)
    return np.repeat(as_chart(chords), np.subtract(stops, firsts))


def _spans(path: np.ndarray, log_bass: np.ndarray, notes: Notes, end_s: float) -> tuple[Chord, ...]:
    """The labelled spans, without gaps from 0 to `end_s`, of one piece's chords [T] and basses [T or more, 12]."""
    if not len(notes):
        return (Chord(0.0, end_s, "N"),) if end_s else ()
    onset_s = notes.onset_s.detach().double().numpy()
    first_s = min(max(float(onset_s.min()), 0.0), end_s)
    last_s = min(float(notes.offset_s.max()), end_s)
    fifths = estimate_key(notes).fifths

    # There is no chord before the first note, nor after the last.
    starts = [(0.0, "N")]
    for chord, first, stop in _runs(path):
        total = log_bass[first:stop].sum(0)
        bass = max(intervals_of(chord), key=lambda interval: total[(chord + interval) % 12], default=0)
        start_s = min(max(_on_an_onset(first * HOP_S, onset_s), first_s, starts[-1][0]), last_s)
        starts.append((start_s, chord_label(chord, bass, fifths)))
    starts += [(last_s, "N"), (end_s, "")]

    spans: list[Chord] = []
    for (start_s, label), (stop_s, _) in itertools.pairwise(starts):
        if spans and spans[-1].label == label:
            spans[-1] = spans[-1]._replace(offset_s=stop_s)
        elif stop_s > start_s:
            spans.append(Chord(start_s, stop_s, label))
    return tuple(spans)


def _on_an_onset(time_s: float, onset_s: np.ndarray) -> float:
    """The start of the attack nearest to `time_s`, if one is near."""
    nearest_s = onset_s[np.abs(onset_s - time_s).argmin()]
    if abs(nearest_s - time_s) > _SNAP_S:
        return time_s
    return float(onset_s[np.abs(onset_s - nearest_s) < HOP_S / 2].min())
