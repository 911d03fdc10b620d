"""Training `NoteContext` on simulated performances of scores, corrupted as a multipitch estimator would corrupt them.

No audio is made. Some true notes are marked uncertain, false notes are added, and all get noisy log odds. The loss is
the binary cross-entropy of "was played" on the uncertain notes, with the model's output added to those log odds.

Shapes: N notes in a performance, M of them uncertain. All numbers of the simulation were set by hand, and the shipped
model was trained with them by `experiments/training/train_multipitch.sh`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from mtlm.inference.ragged import map_tensors
from mtlm.music import Transcription
from mtlm.networks.note_context import NoteContext
from mtlm.networks.note_context.cues import Candidates, ContextCues, find_cues
from mtlm.networks.note_context.model import WINDOW
from mtlm.simulation.piano.playing import as_lines, at_the_piano
from mtlm.simulation.piano.scores import shares_of
from mtlm.training.loop import Objective

_BATCHES = 12
"""A round shuffles the uncertain notes of its performances into so many batches."""
_DURATION_RANGE_S = (15, 50)
_ENSEMBLE_SHARE = 0.1
"""The share of performances that are played as separate lines, and not on the piano."""
_MOST_TRUE_NOTES = WINDOW * 3 // 4
"""This leaves room for the false notes in one window of the model."""

_UNCERTAIN_SHARES = (0.1, 0.45)
"""The range of the share of a performance's true notes that are uncertain."""
_TOGETHER_S = 0.04
"""Onsets closer than this are one chord."""
_RINGING_S = 0.8
"""How long a note masks a repeat of its pitch."""
_VELOCITY_SCALE = 25
"""A note that is softer by so many MIDI steps is e times as likely to be uncertain."""

_FALSE_PER_UNCERTAIN = 1.3
"""The false notes for each uncertain true one, before any recur."""
_INTERVALS = {
    12: 30, -12: 14, 19: 8, 24: 5, -19: 3, 7: 3, -7: 2, 28: 2,
    1: 3, -1: 3, 2: 2, -2: 2, 5: 1, -5: 1, 4: 1, 3: 1,
}  # fmt: skip
"""The relative frequency of a false note at each interval, in semitones, from a true one."""
_JITTER_S = 0.01
"""The standard deviation of a false note's onset around that of its true note."""
_DUPLICATE_S = 0.06
"""Two candidates of one pitch that are closer than this would make one onset peak."""

_UNCERTAIN_MEAN = 1.2
"""The mean log likelihood ratio of an uncertain true note, and minus that of a false one."""
_CERTAIN_MEAN = 4.2
"""The mean log odds of the other notes."""
_LEAST_ODDS = -3.5
"""Candidates with lower log odds are dropped, as they are in transcription."""


class Examples(NamedTuple):
    """M uncertain notes."""

    cues: ContextCues
    """[M, ...]: the features of each one's context."""
    odds: Tensor
    """[M]: the simulated log odds from the audio."""
    played: Tensor
    """[M]: the target, 1 for a true note and 0 for a false one."""


def context_objective(
    model: NoteContext, pieces: Sequence[Sequence[Transcription]], batch: int, seed: int = 0
) -> Objective:
    """To tell which uncertain notes were played, in about `batch` performances of `pieces`, each a score's staves."""
    shares = shares_of(pieces)
    device = model.read.weight.device

    def round_at(step: int) -> Iterator[Examples]:
        rng = np.random.default_rng([seed, step])
        chosen = rng.choice(len(pieces), _BATCHES * batch, p=shares)
        performances = [draw_examples(pieces[index], rng) for index in chosen]
        pool = map_tensors(lambda *parts: torch.cat(parts).to(device), *performances)
        for rows in np.array_split(rng.permutation(len(pool.odds)), _BATCHES):
            yield map_tensors(lambda part, rows=rows: part[rows], pool)

    def losses(notes: Examples) -> dict[str, Tensor]:
        corrected_odds = notes.odds + model.weigh(notes.cues)
        cross_entropy = binary_cross_entropy_with_logits(corrected_odds, notes.played, reduction="sum")
        return {"played": cross_entropy / max(len(notes.odds), 1)}

    return Objective(round_at, losses, {"played": 1.0})


def draw_examples(staves: Sequence[Transcription], rng: Generator) -> Examples:
    """The uncertain notes of one corrupted performance of a passage from `staves`."""
    seconds = rng.uniform(*_DURATION_RANGE_S)
    parts = as_lines(staves, seconds, rng) if rng.random() < _ENSEMBLE_SHARE else []
    parts = parts or [at_the_piano(staves, seconds, rng, as_written=True).notes]
    onset = np.concatenate([part.onset_s.numpy() for part in parts])
    pitch = np.concatenate([part.pitch.numpy() for part in parts])
    velocity = np.concatenate([part.velocity.numpy() for part in parts])  # type: ignore[union-attr]

    order = np.argsort(onset)[:_MOST_TRUE_NOTES]
    corrupted = corrupt(onset[order], pitch[order], velocity[order], rng)
    onset_s, pitches, odds, played, uncertain = map(torch.from_numpy, corrupted)

    # `find_cues` takes a batch, here of one.
    candidates = Candidates(onset_s[None], pitches[None], odds[None], torch.tensor([len(pitches)]))
    chosen = uncertain.nonzero()[:, 0]  # [M]
    cues = map_tensors(lambda part: part[0], find_cues(candidates, chosen[None]))
    return Examples(cues, odds[chosen], played[chosen])


def corrupt(onset: np.ndarray, pitch: np.ndarray, velocity: np.ndarray, rng: Generator) -> tuple[np.ndarray, ...]:
    """Candidates such as a multipitch estimator would give for N true notes, with `onset` [N] in seconds and rising.

    True and false notes are uncertain for like reasons, such as lying an octave from another, so that what is left to
    learn is the music.

    Returns:
        Five arrays in order of time: onset, MIDI pitch, calibrated log odds, whether played, and whether uncertain.
    """
    count = len(pitch)
    uncertain = _draw_uncertain(onset, pitch, velocity, rng)
    false_onset, false_pitch = _draw_false_notes(onset, pitch, int(_FALSE_PER_UNCERTAIN * uncertain.sum()), rng)

    onset = np.r_[onset, false_onset]
    pitch = np.r_[pitch, false_pitch]
    index = np.arange(len(pitch))
    played = index < count
    uncertain = np.r_[uncertain, ~played[count:]]
    coincide = (pitch[:, None] == pitch) & (np.abs(onset[:, None] - onset) < _DUPLICATE_S)
    is_duplicate = np.tril(coincide, -1).any(1)  # of one earlier in the list, so a true note wins

    # Under Gaussian noise, a log likelihood ratio has a variance of twice its mean. The prior odds are added to it.
    odds = np.where(played, 1, -1) * _UNCERTAIN_MEAN + rng.normal(0, (2 * _UNCERTAIN_MEAN) ** 0.5, len(pitch))
    true_count = (uncertain & played).sum()
    false_count = (~played & ~is_duplicate).sum()
    odds += np.log((true_count + 1) / (false_count + 1))
    odds = np.where(uncertain, odds, rng.normal(_CERTAIN_MEAN, 1, len(pitch)))

    on_keyboard = (pitch >= 21) & (pitch <= 108)
    is_detected = (odds > _LEAST_ODDS) | (index == 0)  # The first note stays, however unlikely.
    kept = np.flatnonzero(~is_duplicate & on_keyboard & is_detected)
    kept = kept[np.argsort(onset[kept])]
    return onset[kept], pitch[kept], odds[kept].astype("f"), played[kept].astype("f"), uncertain[kept]


def _draw_uncertain(onset: np.ndarray, pitch: np.ndarray, velocity: np.ndarray, rng: Generator) -> np.ndarray:
    """[N]: which true notes are uncertain. At least one is, and masked or soft notes more often."""
    count = len(pitch)
    share = rng.uniform(*_UNCERTAIN_SHARES)
    apart_s = onset - onset[:, None]  # [N, N]: how long after the row's note the column's starts
    interval = pitch[:, None] - pitch  # [N, N]: how far above the column's note the row's lies
    together = np.abs(apart_s) < _TOGETHER_S

    # Each note's relative chance of being uncertain.
    is_partial = (together & np.isin(interval, (12, 19, 24))).any(1)
    is_doubled_above = (together & (interval == -12)).any(1)
    is_repeat = ((interval == 0) & (apart_s < 0) & (apart_s > -_RINGING_S)).any(1)
    chord_size = np.minimum(together.sum(1), 4)
    softness = np.exp(-(velocity - velocity.mean()) / _VELOCITY_SCALE)
    masking = 1 + 4 * is_partial + 1.5 * is_doubled_above + 1.5 * is_repeat
    masking *= chord_size**0.6 * softness

    uncertain = rng.random(count) < share * masking / masking.mean()
    uncertain[rng.integers(count)] = True
    return uncertain


def _draw_false_notes(onset: np.ndarray, pitch: np.ndarray, size: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The onsets and pitches of `size` false notes beside true ones [N], and of up to half as many recurrences."""
    count = len(pitch)
    source = rng.integers(count, size=size)  # the true note that causes each
    kind = rng.random(size)
    is_ringing = kind < 0.33  # An earlier note that still rings seems to be struck again,
    is_late = kind < 0.05  # and some of those by themselves, after the source.
    recurs = kind > 0.8

    shares = np.array(list(_INTERVALS.values())) / sum(_INTERVALS.values())
    false_pitch = pitch[source] + rng.choice(list(_INTERVALS), size, p=shares)
    earlier = (source - rng.geometric(0.25, size)).clip(0)  # on average 4 notes back
    false_pitch[is_ringing] = pitch[earlier][is_ringing]

    jitter_s = rng.normal(0, _JITTER_S, size)
    delay_s = is_late * rng.uniform(0.05, 0.3, size)
    false_onset = onset[source] + jitter_s + delay_s

    # An error that recurs comes back with 40% of the notes of its source's pitch.
    same_pitch = pitch[source][:, None] == pitch  # [size, N]
    comes_back = same_pitch & (rng.random((size, count)) < 0.4) & recurs[:, None]
    error, host = (indices[: size // 2] for indices in np.nonzero(comes_back))
    recurrence_onset = onset[host] + rng.normal(0, _JITTER_S, len(host))
    return np.r_[false_onset, recurrence_onset], np.r_[false_pitch, false_pitch[error]]
