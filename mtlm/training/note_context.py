"""The note context's training: performances of scores, with false and uncertain notes, as multipitch has them."""

from collections.abc import Iterator, Sequence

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
from mtlm.training.loop import Schedule, fit

_GHOSTS = {12: 30, -12: 14, 19: 8, 24: 5, -19: 3, 7: 3, -7: 2, 28: 2, 1: 3, -1: 3, 2: 2, -2: 2, 5: 1, -5: 1, 4: 1, 3: 1}
"""How often a false note lies at each interval from a true one."""
_TAKES, _STEPS = 48, 12
"""A round draws so many performances, and mixes their doubtful notes into so many batches."""

Doubts = tuple[ContextCues, Tensor, Tensor]


def train_context(
    model: NoteContext, pieces: Sequence[Sequence[Transcription]], schedule: Schedule, seed: int = 0
) -> NoteContext:
    """Train `model` to tell which of the doubtful notes were played."""
    shares, device = shares_of(pieces), model.read.weight.device

    def round_at(step: int) -> Iterator[Doubts]:
        rng = np.random.default_rng([seed, step])
        takes = [doubts(pieces[index], rng) for index in rng.choice(len(pieces), _TAKES, p=shares)]
        pool = map_tensors(lambda *parts: torch.cat(parts).to(device), *takes)
        for rows in np.array_split(rng.permutation(len(pool[1])), _STEPS):
            yield map_tensors(lambda part, rows=rows: part[rows], pool)

    def losses(batch: Doubts) -> dict[str, Tensor]:
        cues, odds, played = batch
        surprise = binary_cross_entropy_with_logits(odds + model.weigh(cues), played, reduction="sum")
        return {"played": surprise / max(len(odds), 1)}

    fit(model, schedule, round_at, losses, {"played": 1.0})
    return model


def doubts(staves: Sequence[Transcription], rng: Generator) -> Doubts:
    """The cues and the log odds of the doubtful notes [M] in one corrupted performance, and which were played."""
    seconds = rng.uniform(15, 50)
    parts = as_lines(staves, seconds, rng) if rng.random() < 0.1 else []
    parts = parts or [at_the_piano(staves, seconds, rng, as_written=True).notes]
    onset, pitch, velocity = (
        np.concatenate([getattr(part, name).numpy() for part in parts]) for name in ("onset_s", "pitch", "velocity")
    )
    order = np.argsort(onset)[: WINDOW * 3 // 4]
    onset, pitch, odds, played, doubtful = corrupt(onset[order], pitch[order], velocity[order], rng)
    columns = (torch.from_numpy(each)[None] for each in (onset, pitch, odds))
    chosen = torch.from_numpy(np.flatnonzero(doubtful))
    cues = find_cues(Candidates(*columns, torch.tensor([len(pitch)])), chosen[None])  # type: ignore[call-arg]
    return map_tensors(lambda part: part[0], cues), torch.from_numpy(odds)[chosen], torch.from_numpy(played)[chosen]


def corrupt(onset: np.ndarray, pitch: np.ndarray, velocity: np.ndarray, rng: Generator) -> tuple[np.ndarray, ...]:
    """Onsets, pitches, log odds, whether played and whether doubtful, of the notes and of false ones beside them.

    The log odds are calibrated. True and false notes are doubtful for like reasons, such as lying an octave from
    another, so that what is left to learn is the music.
    """
    count, rate = len(pitch), rng.uniform(0.1, 0.45)
    apart_s, interval = onset - onset[:, None], pitch[:, None] - pitch
    together = np.abs(apart_s) < 0.04
    hidden = 1 + 4 * (together & np.isin(interval, (12, 19, 24))).any(1) + 1.5 * (together & (interval == -12)).any(1)
    hidden += 1.5 * ((interval == 0) & (apart_s < 0) & (apart_s > -0.8)).any(1)
    hidden *= np.minimum(together.sum(1), 4) ** 0.6 * np.exp(-(velocity - velocity.mean()) / 25)
    doubtful = rng.random(count) < rate * hidden / hidden.mean()
    doubtful[rng.integers(count)] = True

    ghosts = int(1.3 * doubtful.sum())
    source, kind = rng.integers(count, size=ghosts), rng.random(ghosts)
    shares = np.array(list(_GHOSTS.values())) / sum(_GHOSTS.values())
    ghost_pitch = pitch[source] + rng.choice(list(_GHOSTS), ghosts, p=shares)
    # A ringing note seems to be struck again with a later one, or by itself; and an error comes back with its note.
    ringing = kind < 0.33
    ghost_pitch[ringing] = pitch[(source - rng.geometric(0.25, ghosts)).clip(0)][ringing]
    ghost_s = onset[source] + rng.normal(0, 0.01, ghosts) + (kind < 0.05) * rng.uniform(0.05, 0.3, ghosts)
    again = (pitch[source][:, None] == pitch) & (rng.random((ghosts, count)) < 0.4) & (kind[:, None] > 0.8)
    copied, later = (each[: ghosts // 2] for each in np.nonzero(again))
    ghost_s = np.r_[ghost_s, onset[later] + rng.normal(0, 0.01, len(later))]
    onset, pitch = np.r_[onset, ghost_s], np.r_[pitch, ghost_pitch, ghost_pitch[copied]]

    played = np.arange(len(pitch)) < count
    doubtful = np.r_[doubtful, ~played[count:]]
    twin = np.tril((pitch[:, None] == pitch) & (np.abs(onset[:, None] - onset) < 0.06), -1).any(1)
    # Under Gaussian noise, a log likelihood ratio has a variance of twice its mean.
    odds = np.where(played, 1, -1) * 1.2 + rng.normal(0, 2.4**0.5, len(pitch))
    odds += np.log(((doubtful & played).sum() + 1) / ((~played & ~twin).sum() + 1))
    odds = np.where(doubtful, odds, rng.normal(4.2, 1, len(pitch)))
    kept = np.flatnonzero(~twin & (pitch >= 21) & (pitch <= 108) & ((odds > -3.5) | (np.arange(len(pitch)) == 0)))
    kept = kept[np.argsort(onset[kept])]
    return onset[kept], pitch[kept], odds[kept].astype("f"), played[kept].astype("f"), doubtful[kept]
