"""The chord network's examples and loss: cross-entropy of each frame's chord and bass.

A batch is half excerpts of labelled pieces and half generated accompaniments, which hold the chords and the ways of
playing that a corpus of one style lacks.

Shapes: B excerpts of T frames, and `NO_CHORD + 1` chords.
"""

import functools
from collections.abc import Iterator, Sequence
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from mtlm.errors import InputError
from mtlm.inference.ragged import pad_ragged
from mtlm.music import Transcription
from mtlm.music.chords import NO_CHORD, QUALITIES
from mtlm.networks.chords import ChordNetwork
from mtlm.networks.chords.cues import HOP_S, chord_cues, frames_of
from mtlm.simulation.accompaniment import accompaniment
from mtlm.training.loop import Objective

# Set by hand.
_EXCERPTS = 12
_FRAMES = 112
_BATCHES_IN_A_ROUND = 10
_WEIGHTS = {"chord": 1.0, "bass": 0.3}

_UNKNOWN = -100
"""The target of a frame that gives no loss."""


class ChordExample(NamedTuple):
    """One piece, or with a leading B a batch."""

    cues: Tensor
    """[T, CHANNELS, 12]"""
    chord: Tensor
    """[T]"""
    bass: Tensor
    """[T]: a pitch class."""


def chord_example(piece: Transcription) -> ChordExample:
    """The cues and the targets of a piece that has notes and chords."""
    frames = frames_of(max((span.offset_s for span in piece.chords), default=0))
    targets = torch.full((frames, 2), _UNKNOWN)
    for onset_s, offset_s, label in piece.chords:
        targets[max(0, round(onset_s / HOP_S)) : round(offset_s / HOP_S)] = torch.tensor(_target(label))
    return ChordExample(chord_cues(piece.notes, frames), *targets.T)


def chord_objective(network: ChordNetwork, pieces: Sequence[Transcription], seed: int = 0) -> Objective:
    """What `network` learns from the labelled `pieces`, and from generated ones."""
    examples = [chord_example(piece) for piece in pieces]
    examples = [example._replace(cues=example.cues.half()) for example in examples]
    like = network.given.weight

    def excerpt(index: int, rng: Random) -> ChordExample:
        if index % 2 and examples:
            example = rng.choice(examples)
            first = rng.randint(0, max(0, len(example.chord) - _FRAMES))
        else:
            example = chord_example(accompaniment(_FRAMES * HOP_S, rng))
            first = 0
        return ChordExample(*(part[first : first + _FRAMES] for part in example))

    def round_at(done: int) -> Iterator[ChordExample]:
        rng = Random(f"{seed} {done}")
        for _ in range(_BATCHES_IN_A_ROUND):
            cues, chord, bass = zip(*(excerpt(index, rng) for index in range(_EXCERPTS)), strict=True)
            cues_batch = pad_ragged([each.to(like) for each in cues])[0]
            targets = [pad_ragged(list(each), _UNKNOWN)[0].to(like.device) for each in (chord, bass)]
            yield ChordExample(cues_batch, *targets)

    def losses(batch: ChordExample) -> dict[str, Tensor]:
        logits = network(batch.cues)
        frames = batch.chord.numel()
        return {
            "chord": cross_entropy(logits.chord.mT, batch.chord, ignore_index=_UNKNOWN, reduction="sum") / frames,
            "bass": cross_entropy(logits.bass.mT, batch.bass, ignore_index=_UNKNOWN, reduction="sum") / frames,
        }

    return Objective(round_at, losses, _WEIGHTS)


@functools.lru_cache(maxsize=4096)
def _target(label: str) -> tuple[int, int]:
    """A Harte label's chord and bass. Tones that the vocabulary lacks, such as sixths and ninths, are dropped."""
    from mir_eval import chord

    if label == "N":
        return NO_CHORD, _UNKNOWN
    try:
        root, _, bass = chord.encode(label)
        present = chord.encode(label.partition("/")[0])[1]
    except chord.InvalidChordException as error:
        raise InputError(f"{label[:40]!r} is not a chord label in Harte syntax") from error

    # The quality with the most tones among those that the chord holds.
    sizes = [len(tones) * all(present[tone] == 1 for tone in tones) for tones in QUALITIES.values()]
    if root < 0 or not max(sizes):
        return _UNKNOWN, _UNKNOWN
    return 12 * sizes.index(max(sizes)) + int(root), int(root + bass) % 12
