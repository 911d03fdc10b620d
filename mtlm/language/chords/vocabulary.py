"""The 24 chords, their Harte labels, and labelled spans to and from frames.

Chord `12 * quality + root` has quality 0 for major and 1 for minor, and root 0 for C.

Shapes: B pieces, T frames, N notes, 12 pitch classes or intervals.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.music import Chord, Notes
from mtlm.music.notes import pitched_on_host

CHORDS = 24
TRIADS = ((0, 4, 7), (0, 3, 7))
_ROOTS = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
LABELS = tuple(f"{root}:{quality}" for quality in ("maj", "min") for root in _ROOTS)
"""The Harte label of each chord."""

_LONGEST_REST_S = 2.0
"""A chord lasts through a rest up to this long; a longer one is N, no chord. Set by hand."""


def transpose(chord: Tensor, semitones: Tensor | int) -> Tensor:
    """The chords of the same quality on roots `semitones` higher."""
    return chord // 12 * 12 + (chord + semitones) % 12


def by_chord(table: Tensor) -> Tensor:
    """A table by quality and interval above the root [..., 2, 12], as one by chord and pitch class [..., 24, 12]."""
    step = torch.arange(12, device=table.device)
    return table[..., (step - step[:, None]) % 12].flatten(-3, -2)


def count_intervals(weights: Tensor, chords: Tensor) -> Tensor:
    """Sum `weights` [..., T, 12] by the quality of `chords` [..., T] and the interval above their roots: [..., 2, 12].

    Frames whose chord is -1 are left out.
    """
    has_quality = (chords // 12)[..., None, :] == torch.arange(2, device=chords.device)[:, None]  # [..., 2, T]
    pitch_class = (chords[..., None] + torch.arange(12, device=chords.device)) % 12
    by_interval = weights.expand(pitch_class.shape).gather(-1, pitch_class)  # [..., T, 12]
    return has_quality.to(weights.dtype) @ by_interval


def name_states(tones: Tensor) -> Tensor:
    """The chord [..., 24] that each state stands for, given the `tones` [..., 2, 12] of a model without labels.

    Such a model cannot tell which of its two types is major, nor which tone is the root. This is the one relabelling
    that puts most probability on the tones of a major triad in one type, and of a minor triad in the other.
    """
    step = torch.arange(12, device=tones.device)
    triads = torch.tensor(TRIADS, device=tones.device)
    triad_tones = (triads[:, None] + step[:, None]) % 12  # [quality, root, 3]
    fit, root = tones[..., triad_tones].sum(-1).max(-1)  # each [..., type, quality], at the best root

    # Either type 0 is major and type 1 minor, or the reverse.
    kept = fit.diagonal(0, -2, -1).sum(-1, keepdim=True)
    swapped = fit.flip(-1).diagonal(0, -2, -1).sum(-1, keepdim=True)
    quality = ((step[:2] + (swapped > kept)) % 2)[..., None]  # [..., type, 1]
    return transpose(12 * quality, step + root.gather(-1, quality)).flatten(-2)


@functools.lru_cache(maxsize=4096)
def parse_label(label: str) -> tuple[int, tuple[int, ...]]:
    """A Harte label's chord and its pitch classes, the bass first. Sevenths count as their triad; the rest is -1."""
    from mir_eval import chord

    try:
        root, present, bass = chord.encode(label)
    except chord.InvalidChordException as error:
        raise InputError(f"{label[:40]!r} is not a chord label in Harte syntax") from error
    if root < 0:
        return -1, ()
    intervals = [step for step in range(12) if present[step]]
    triad = tuple(step for step in intervals if step < 8)  # up to the fifth
    tones = tuple(int(root + step) % 12 for step in dict.fromkeys([bass, *intervals]))
    index = 12 * TRIADS.index(triad) + int(root) if triad in TRIADS else -1
    return index, tones


def chords_at(spans: Sequence[Chord], time_s: Tensor) -> Tensor:
    """The chord [T] at each of `time_s` [T]; -1 where no span names a major or minor chord."""
    spans = sorted(spans)
    # An empty span at -inf takes the times before the first.
    onset = time_s.new_tensor([-torch.inf, *(span[0] for span in spans)])
    offset = time_s.new_tensor([-torch.inf, *(span[1] for span in spans)])
    chord = torch.tensor([-1, *(parse_label(span.label)[0] for span in spans)], device=time_s.device)
    index = torch.searchsorted(onset, time_s, right=True) - 1
    return chord[index].where(time_s < offset[index], -1)


def to_spans(
    chords: Tensor, start_s: Tensor, pieces: Sequence[Notes], ends_s: Sequence[float | None] | None = None
) -> list[tuple[Chord, ...]]:
    """Each piece's labelled spans without gaps from 0, with N before, after and in long rests between its notes.

    Args:
        chords: [B, T], the chord of each frame.
        start_s: [B, T], when each frame starts; inf past a piece's end.
        pieces: what the chords were read from.
        ends_s: the end of each piece; by default, or for None, that of its last note.
    """
    ends_s = [None] * len(pieces) if ends_s is None else ends_s
    if len(ends_s) != len(pieces):
        raise InputError(f"there are {len(pieces)} pieces but {len(ends_s)} ends")

    pieces = pitched_on_host(pieces, start_s.device)
    spans = []
    for path, starts_s, notes, end_s in zip(chords.cpu().numpy(), start_s.cpu().numpy(), pieces, ends_s, strict=True):
        spans.append(_spans(path, starts_s, notes.onset_s.numpy(), notes.offset_s.numpy(), end_s))
    return spans


def _spans(
    chords: np.ndarray, start_s: np.ndarray, onset: np.ndarray, offset: np.ndarray, end_s: float | None
) -> tuple[Chord, ...]:
    """`to_spans` for one piece, with frames [T] and the seconds [N] at which its notes start and stop."""
    if not len(onset):
        return (Chord(0.0, end_s, "N"),) if end_s else ()
    order = onset.argsort()
    onset = onset[order]
    silent_from = np.maximum.accumulate(offset[order])
    end_s = float(silent_from[-1]) if end_s is None else end_s

    # Sound and silence alternate at these times.
    is_long_rest = onset[1:] - silent_from[:-1] > _LONGEST_REST_S
    switches = np.sort(np.r_[onset[0], onset[1:][is_long_rest], silent_from[:-1][is_long_rest], silent_from[-1]])

    # Cut time at every switch and every frame, and label each segment with its chord, or -1 in silence.
    edges = np.unique(np.concatenate((switches, start_s, [0, end_s])).clip(0, end_s))
    frame = (start_s.searchsorted(edges[:-1], "right") - 1).clip(min=0)
    sounds = switches.searchsorted(edges[:-1], "right") % 2 == 1
    labelled = np.where(sounds, chords[frame], -1)

    # Join the segments of one label.
    firsts = np.flatnonzero(np.diff(labelled, prepend=-2))
    times = itertools.pairwise([*edges[firsts].tolist(), float(edges[-1])])
    labels = (*LABELS, "N")
    return tuple(Chord(*span, labels[chord]) for span, chord in zip(times, labelled[firsts], strict=True))
