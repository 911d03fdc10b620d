"""What the rest of a reading says about the notes around one event boundary, kept up to date along a sweep.

Each context holds a forward message for everything before the note that is open, and backward messages for
everything after. With them it scores, in constant time, every way to write the stretch between: as two notes,
[B, C, C], and as one, [B, C], for B chains and C candidate values or pitches. Both omit the same constant.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.kalman import LinearDynamics, Potential, backward_filter
from mtlm.systems.voice.posterior import Posterior, Reading, packed


class Stretch(NamedTuple):
    """From the open note's start, over one boundary, to the next note's start."""

    event: int
    """The last event before the boundary."""
    segments: Tensor
    """[B * 3]: each chain's segments before the boundary, after it and across it, in the flattened tables."""


def _notes_after(starts: Tensor) -> Tensor:
    """[B, E]: the number of notes after the stretch around the boundary that ends each event."""
    ahead = pad(starts[:, 1:], (0, 1))
    return ahead.sum(-1, keepdim=True) - ahead.cumsum(-1)


class Context(Protocol):
    def score(self, stretch: Stretch) -> tuple[Tensor, Tensor]:
        """The log weights of the stretch as two notes and as one."""

    def advance(self, split: Tensor, choice: Tensor) -> None:
        """Where `split` [B], close the first note of the stretch last scored, as candidate `choice` [B]."""


class KalmanContext:
    """Tempo and stealing, or tuning. `table` is each segment's evidence, and `current` that of the reading."""

    def __init__(self, dynamics: LinearDynamics, table: Potential, current: Potential, starts: Tensor) -> None:
        self.dynamics, self.table = dynamics, table.form.flatten(2, 3)
        self.chains = torch.arange(len(starts), device=starts.device)
        self.before = dynamics.initial(len(starts))
        place = starts.sum(-1, keepdim=True) - 1 - _notes_after(starts)
        after = backward_filter(dynamics, current)[self.chains[:, None], place]
        self.after = [Potential(form) for form in after.form[..., None, None].unbind(3)]

    def score(self, stretch: Stretch) -> tuple[Tensor, Tensor]:
        evidence = Potential(self.table.index_select(2, stretch.segments).unflatten(2, (-1, 3)))
        before, ending = self.before[:, None], evidence[:, 1:] * self.after[stretch.event]
        self.closed = self.dynamics.push(before * evidence[:, 0])
        return (self.closed[..., None] * ending[:, :1]).log_integral(), (before * ending[:, 1]).log_integral()

    def advance(self, split: Tensor, choice: Tensor) -> None:
        self.before = self.closed[self.chains, choice].where(split, self.before)


class DurationContext:
    """The duration HMM, with its hidden states summed out."""

    def __init__(self, posterior: Posterior, reading: Reading) -> None:
        model, starts = posterior.durations, reading.starts
        self.emit, self.trans = model.log_emit.exp(), model.log_trans.exp()
        self.chains = torch.arange(len(starts), device=starts.device)
        self.before = model.log_init.exp().expand(len(starts), 1, -1)
        futures = model.futures(packed(starts.flip(-1), reading.values.flip(-1)))
        self.after = futures[self.chains[:, None], _notes_after(starts), None].unbind(1)

    def score(self, stretch: Stretch) -> tuple[Tensor, Tensor]:
        ending = (self.after[stretch.event] * self.emit).mT
        self.closed = (self.before * self.emit) @ self.trans
        return torch.bmm(self.closed, ending).log(), torch.bmm(self.before, ending)[:, 0].log()

    def advance(self, split: Tensor, choice: Tensor) -> None:
        closed = self.closed[self.chains, choice][:, None]
        self.before = torch.where(split[:, None, None], closed / closed.sum(-1, keepdim=True), self.before)


class PitchContext:
    """The interval trigram, which sees three pitches either way, and the scale on a given `tonic` [B]."""

    def __init__(self, posterior: Posterior, reading: Reading, tonic: Tensor) -> None:
        self.posterior, starts = posterior, reading.starts
        self.chains = torch.arange(len(starts), device=starts.device)
        self.log_classes = posterior.log_classes[tonic]
        self.before = self.log_classes.new_full((len(starts), 3), torch.nan)
        backwards = packed(starts.flip(-1), reading.pitches.flip(-1)).double()
        coming = pad(backwards, (3, 0), value=torch.nan).unfold(-1, 3, 1).flip(-1)
        self.after = coming[self.chains[:, None], _notes_after(starts), None].unbind(1)
        self.table = posterior.pitches.flatten(0, 1)

    def score(self, stretch: Stretch) -> tuple[Tensor, Tensor]:
        self.pitches = pitches = self.table.index_select(0, stretch.segments).unflatten(0, (-1, 3))
        chains, _, count = pitches.shape
        after = self.after[stretch.event]
        # Row C of these melodies is the single note; the rows before it are the pairs.
        melodies = pitches.new_full((chains, count + 1, count, 8), torch.nan)
        melodies[..., :3] = self.before[:, None, None]
        melodies[:, :-1, :, 3], melodies[:, :-1, :, 4] = pitches[:, 0, :, None], pitches[:, 1:2]
        melodies[:, :-1, :, 5:] = after[:, None]
        melodies[:, -1, :, 3], melodies[:, -1, :, 4:7] = pitches[:, 2], after
        scores = self.posterior.intervals.log_prob_after(melodies)
        first, second, whole = self.log_classes.gather(1, pitches.flatten(1).long() % 12).view_as(pitches).unbind(1)
        return scores[:, :-1] + first[:, :, None] + second[:, None], scores[:, -1] + whole

    def advance(self, split: Tensor, choice: Tensor) -> None:
        closed = torch.cat([self.before[:, 1:], self.pitches[:, 0].gather(1, choice[:, None])], 1)
        self.before = torch.where(split[:, None], closed, self.before)
