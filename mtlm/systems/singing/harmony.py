"""What a band says about its singer's pitches: the tuning, a prior on each pitch class, and the key signatures.

Its changes of chord also hint at the bar lines.

Shapes: B songs of up to T tatums, F frames of the f0, P pitches.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mtlm.language.chords.vocabulary import parse_label
from mtlm.language.melody.keys import local_keys
from mtlm.music import Chord, Transcription
from mtlm.systems.singing.grid import Grid

# Set by hand.
_OFFSET_SPREAD = 0.15
"""The standard deviation, in semitones, of a singer's tuning around the band's."""
_WIDEST_OFFSET = 0.75
"""A singer who is further off counts as nearer to the next semitone."""
_NOTE_SPREAD = 0.25
"""The standard deviation, in semitones, of a steady f0 around its note."""
_FRAMES_PER_NOTE = 15
"""So many steady frames count as one observation."""
_STRAY_SHARE = 0.02
"""The probability of each pitch class, beside what the chords give it."""
_REMARKABLE_OFFSET = 0.35
"""From so many semitones between the singer and the band, the user is told."""
_CHANGES_ON_DOWNBEATS = 0.6
"""The share of a song's changes of chord that fall on its bar lines."""
_PUSH_BEATS = 0.15
"""A change counts as so much later, so that one that is played an 8th early goes to its own beat."""

_CHORD_TONE_NATS_PER_S = 2.0
"""What a note gains for being in its chord. Chosen on the songs of docs/songs.md."""

_SIGNATURE_COST = 30.0
"""Nats for a new key signature, for each of the melody and the chords. Chosen on 300 training songs of POP909."""


def chord_tones(chords: Sequence[Chord], time_s: Tensor) -> Tensor:
    """[T, 12]: 1 for each pitch class of the chord at each of the times [T], and 0 for the others. C is 0."""
    classes = {label: parse_label(label)[1] for label in {chord.label for chord in chords}}
    rows = [[pitch_class in classes[chord.label] for pitch_class in range(12)] for chord in chords]
    tones = time_s.new_tensor([*rows, [0] * 12]).float()  # The last row is for the times outside every chord.

    onset_s = time_s.new_tensor([chord.onset_s for chord in chords])
    offset_s = time_s.new_tensor([*(chord.offset_s for chord in chords), math.inf])
    index = torch.bucketize(time_s.contiguous(), onset_s, right=True) - 1
    return tones[index.where(time_s < offset_s[index], -1)]


def tatum_tones(chords: Sequence[Chord], grid: Grid) -> Tensor:
    """[T, 12]: the `chord_tones` at the middle of each tatum, and 0 in those of no length."""
    length_s = grid.time_s.diff()
    return chord_tones(chords, grid.time_s[:-1] + length_s / 2) * (length_s > 0)[:, None]


def log_downbeat_ratio(chords: Sequence[Chord], beat_s: Tensor, beats_in_bar: int) -> tuple[Tensor, Tensor]:
    """What the changes of chord at each of `beat_s` [K] say if it is a downbeat [K], and if it is not [K].

    Both are log likelihood ratios against changes that fall on any beat alike.
    """
    change_s = beat_s.new_tensor([chord.onset_s for chord in chords[1:] if chord.label != "N"])
    borders_s = beat_s[:-1] + (0.5 - _PUSH_BEATS) * beat_s.diff()
    changes = torch.bincount(torch.bucketize(change_s, borders_s), minlength=len(beat_s)).to(beat_s)

    share_elsewhere = (1 - _CHANGES_ON_DOWNBEATS) / max(beats_in_bar - 1, 1)
    return changes * math.log(_CHANGES_ON_DOWNBEATS * beats_in_bar), changes * math.log(share_elsewhere * beats_in_bar)


def singer_offset(pitch: Tensor, time_s: Tensor, chords: Sequence[Chord]) -> float:
    """The most probable semitones by which a singer lies above the band.

    `pitch` [F] is the f0 of the steady frames at `time_s` [F], in the band's tuning. Alone it cannot tell 50 cents flat
    from 50 cents sharp. The chords can, because a melody keeps to their tones and to the scale that they make up.
    """
    tones = chord_tones(chords, time_s).to(pitch)  # [F, 12]
    prior = _STRAY_SHARE + (tones + 2 * tones.mean(0)) / 12
    prior = prior / prior.sum(-1, keepdim=True)

    # Under each offset, a frame comes from the semitone below it or the one above.
    offsets = torch.arange(-_WIDEST_OFFSET, _WIDEST_OFFSET + 0.005, 0.01, dtype=pitch.dtype)
    corrected = (pitch[:, None] - offsets).unsqueeze(-1)  # [F, offsets, 1]
    notes = corrected.floor() + torch.arange(2)  # [F, offsets, 2]
    note_prior = prior.gather(-1, notes.long().flatten(1) % 12).view_as(notes)
    likelihood = (note_prior * (-0.5 * ((corrected - notes) / _NOTE_SPREAD).square()).exp()).sum(-1)

    log_posterior = likelihood.log().sum(0) / _FRAMES_PER_NOTE - 0.5 * (offsets / _OFFSET_SPREAD).square()
    return round(float(offsets[log_posterior.argmax()]), 2)


def tuning_remarks(diagnostics: dict[str, float]) -> tuple[str, ...]:
    """A remark, if a song's `diagnostics` put the singer far from the band's tuning."""
    cents = diagnostics.get("tuning_cents", 0) - diagnostics.get("band_tuning_cents", math.nan)
    if not abs(cents) >= 100 * _REMARKABLE_OFFSET:
        return ()
    side = "flat" if cents < 0 else "sharp"
    return (f"The singer is about {abs(round(cents, -1)):.0f} cents {side} of the band; the notes follow the band.",)


def log_chord_prior(tones: Tensor, pitch: Tensor, seconds: Tensor) -> Tensor:
    """[B, T, P]: the nats that the chords add to each MIDI `pitch` [B, T, P] in a tatum of `seconds` [B, T].

    `tones` [B, T, 12] are the chords' pitch classes.
    """
    return _CHORD_TONE_NATS_PER_S * seconds.unsqueeze(-1) * tones.gather(-1, pitch % 12)


def with_signatures(score: Transcription, grid: Grid, pitch: Tensor) -> Transcription:
    """`score` with the key signatures that suit its chords and its melody, `pitch` [T] on `grid` with -1 for a rest."""
    tones = tatum_tones(score.chords, grid)
    is_sung = (pitch >= 0) & (grid.time_s.diff() > 0)
    sung = torch.eye(12)[pitch % 12] * is_sung[:, None]
    weights = sung + tones / tones.sum(-1, keepdim=True).clamp_min(1)  # [T, 12]
    if not weights.any():
        return score

    bar_tatums = len(grid.positions)
    sources = int(sung.any()) + int(tones.any())
    tonics = local_keys(weights.view(-1, bar_tatums, 12).sum(1), sources * _SIGNATURE_COST)

    signatures: list[tuple[float, int]] = []
    for line_q, tonic in zip(grid.score_q[::bar_tatums].tolist(), tonics.tolist(), strict=False):
        fifths = (7 * tonic + 6) % 12 - 6
        if not signatures or (fifths - signatures[-1][1]) % 12:
            # Six flats are six sharps after a key of sharps.
            follows_sharps = bool(signatures) and signatures[-1][1] > 0
            signatures.append((line_q, 6 if fifths == -6 and follows_sharps else fifths))
    return replace(score, key_fifths=signatures[0][1], key_changes=tuple(signatures[1:]))
