"""What a band needs of a lead sheet: chords that change on beats and are spelled in the key, and the tempo marks.

The chords were found without the beats. Here Viterbi gives each beat one of their labels: a label gains the share of
the beat that it covers, and a change costs less the stronger its beat is.

Shapes: K beats, N spans of chords, L distinct labels.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from mtlm.inference import viterbi
from mtlm.inference.chains.transitions import Tabled
from mtlm.io.bars import key_at
from mtlm.music import Beats, Chord, Transcription
from mtlm.music.beat_grid import beat_grid, interpolate
from mtlm.music.chords import respelled
from mtlm.music.key import estimate_key
from mtlm.systems.keyboard.tempo_marks import with_played_tempi

_CHANGE_COSTS = (0.1, 0.5, 0.8)
"""In beats of a wrong label: for a change on a downbeat, in the middle of a bar, and on another beat. Set by hand."""


def with_chart(score: Transcription) -> Transcription:
    """`score` with its chords on its beats and in its keys, and with a mark wherever its tempo changes for good."""
    grid = beat_grid(score)
    beats = score.beats
    if beats is None or grid is None:
        return score
    if not score.tempo_marks:
        score = with_played_tempi(score)
    if not score.chords:
        return score

    chords = on_beats(score.chords, beats)
    first_key = estimate_key(score.notes).fifths if score.key_fifths is None else score.key_fifths
    keys = [(-torch.inf, first_key), *score.key_changes]
    starts_q = interpolate(grid[0].new_tensor([chord.onset_s for chord in chords]), *grid).tolist()
    labels = [respelled(chord.label, key_at(keys, start_q)) for chord, start_q in zip(chords, starts_q, strict=True)]
    return replace(score, chords=tuple(chord._replace(label=own) for chord, own in zip(chords, labels, strict=True)))


def on_beats(chords: Sequence[Chord], beats: Beats) -> tuple[Chord, ...]:
    """`chords`, which are in order and have no gaps, over the same time but with every change on one of `beats`."""
    assert beats.beat_in_bar is not None
    start_s, end_s = chords[0].onset_s, chords[-1].offset_s
    beat_s = beats.time_s.cpu().double()
    is_inside = (beat_s > start_s) & (beat_s < end_s)
    if not is_inside.any():
        return tuple(chords)

    # The beats cut the time into K + 1 pieces. Each label's share of each is [K + 1, L].
    edges_s = torch.cat([beat_s.new_tensor([start_s]), beat_s[is_inside], beat_s.new_tensor([end_s])])
    onset_s, offset_s = beat_s.new_tensor([chord[:2] for chord in chords]).T  # each [N]
    overlap_s = (edges_s[1:, None].minimum(offset_s) - edges_s[:-1, None].maximum(onset_s)).clamp_min(0)
    labels = list(dict.fromkeys(chord.label for chord in chords))
    has_label = beat_s.new_tensor([[chord.label == label for label in labels] for chord in chords])  # [N, L]
    shares = overlap_s @ has_label / edges_s.diff()[:, None]

    changes = 1 - torch.eye(len(labels), dtype=beat_s.dtype, device="cpu")
    log_trans = -beat_s.new_tensor(_CHANGE_COSTS)[:, None, None] * changes
    weakness = _weakness(beats.beat_in_bar.cpu())[is_inside]
    path = viterbi(torch.zeros_like(shares[0]), Tabled(log_trans, weakness), shares).path.tolist()

    firsts = [index for index, label in enumerate(path) if index == 0 or label != path[index - 1]]
    times_s = edges_s.tolist()
    return tuple(Chord(times_s[a], times_s[b], labels[path[a]]) for a, b in pairwise([*firsts, len(path)]))


def _weakness(beat_in_bar: Tensor) -> Tensor:
    """[K]: 0 for a downbeat, 1 for the middle of a bar of the usual length, and 2 for any other beat."""
    is_last = beat_in_bar.roll(-1) == 1
    usual = beat_in_bar[is_last].median() if is_last.any() else beat_in_bar.max()
    is_middle = 2 * (beat_in_bar - 1) == usual
    return torch.where(beat_in_bar == 1, 0, torch.where(is_middle, 1, 2))
