"""Sums and draws over all melodies, with the bar as the time step.

Pitch is summed out of each possible note by one matrix product. Inside a bar the pattern is fixed, so all ways from
the bar's first onset to the next bar's make one B x B matrix, `(I - inside)^-1 @ crossing`. Those are computed for all
bars and patterns at once, and only the chain over bars is sequential. The factor of the previous pitch is left out.

The work is done on probabilities in float64, whose range holds a bar's worth of evidence.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference import Semiring, Transition, filter_and_sample, log_likelihood
from mtlm.inference.semirings import gumbel_, safe_log
from mtlm.language.melody import MelodyTables


class BarSample(NamedTuple):
    """A melody for each of S songs, as up to B events in each of M bars."""

    pattern: Tensor
    """[S, M]"""
    position: Tensor
    """[S, M, B]"""
    duration: Tensor
    """[S, M, B]: tatums less one."""
    symbol: Tensor
    """[S, M, B]"""
    present: Tensor
    """[S, M, B]: which entries are events."""
    log_likelihood: Tensor
    """[S]: log P(f0 | tables)."""


class _BarStep(Transition):
    """From (pattern, first onset) of one bar to the next's. The paths inside a bar are always summed."""

    def __init__(self, transfers: Tensor, pattern_transitions: Tensor) -> None:
        songs, bars, patterns, tatums, _ = transfers.shape
        super().__init__(patterns * tatums, (songs,), num_steps=bars)
        self.transfers, self.changes = transfers.unbind(1), pattern_transitions.mT.contiguous()
        self.shape = (songs, patterns, 1, tatums)
        self.gains: list[Tensor] | None = None
        """If a list, it collects the log probability [S] of each bar given those before it."""
        self.songs = torch.arange(songs, device=transfers.device)
        self.sources = torch.arange(self.num_states, device=transfers.device)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        entering = scores.exp().view(self.shape)
        leaving = entering @ self.transfers[t]
        if self.gains is not None:
            self.gains.append((leaving.sum((1, 2, 3)) / entering.sum((1, 2, 3))).log())
        return safe_log(self.changes @ leaving.squeeze(-2)).flatten(-2)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        tatums = self.shape[-1]
        change = self.changes[self.songs, state // tatums]
        return self.sources, (self.transfers[t][self.songs, :, :, state % tatums] * change[..., None]).log_().flatten(
            -2
        )


class BarChain:
    """The evidence of S songs, ready for any tables of batch shape [S] or [].

    A melody has an onset at its first tatum, and its last event ends with its last bar.

    Args:
        evidence: [S, M * B, B, P], the log-likelihood of an event by first tatum, duration less one and symbol.
        symbols: [P], the columns of the tables that the evidence is for.
        bars: [S], the bars of each song.
    """

    def __init__(self, evidence: Tensor, symbols: Tensor, bars: Tensor) -> None:
        songs, count, tatums, _ = evidence.shape
        self.symbols, self.bars = symbols, bars
        self.order = order = torch.arange(tatums, device=evidence.device)
        self.duration = (order - order[:, None] - 1) % tatums
        """[B, B]: the tatums, less one, from one position to the next onset's."""
        # Each tatum is measured against its best one-tatum event. Every melody covers it once, so only the total moves.
        best = evidence[:, :, 0].detach().amax(-1).double().nan_to_num(neginf=0)
        self.offsets = best.view(songs, -1, tatums).sum(-1)
        covered = torch.nn.functional.pad(best, (0, tatums - 1)).unfold(1, tatums, 1).cumsum(-1)
        weights = (evidence - covered[..., None]).exp().view(songs, count // tatums, tatums, tatums, -1)
        self.weights = weights[:, :, order[:, None], self.duration].permute(0, 2, 4, 1, 3).contiguous()
        """[S, B, P, M, B]: by position, symbol, bar and the next onset's position."""

    def log_likelihood(self, tables: MelodyTables) -> Tensor:
        """[S]: log P(f0 | tables), differentiable in the evidence."""
        return log_likelihood(*self._chain(tables, _transfers(self._arcs(tables))), check=False) + self.offsets.sum(-1)

    @torch.inference_mode()
    def bar_log_likelihoods(self, tables: MelodyTables) -> Tensor:
        """[S, M]: what each bar adds to `log_likelihood`, for songs of one length."""
        first, step, nothing, lengths = self._chain(tables, _transfers(self._arcs(tables)))
        step.gains = []
        log_likelihood(first, step, nothing, lengths, check=False)
        step.gains[0] += first.logsumexp(-1)
        return torch.stack(step.gains, -1) + self.offsets

    def sample(self, tables: MelodyTables) -> BarSample:
        """Draw patterns and events from their posterior: first the onsets that open the bars, then all the others."""
        arcs = self._arcs(tables)
        transfers = _transfers(arcs)
        songs, bars, _, tatums, _ = arcs.shape
        path, total = filter_and_sample(*self._chain(tables, transfers), check=False)
        inside, path = path[:, 1:] >= 0, path.clamp_min(0)
        pattern, entry, leave = path[:, :-1] // tatums, path[:, :-1] % tatums, path[:, 1:] % tatums
        song, bar = torch.arange(songs, device=path.device)[:, None], torch.arange(bars, device=path.device)

        # `transfers` already holds the weight of all ways on from each position, so every position of every bar draws
        # its next onset at once. An onset that is no later than its position is the one that opens the next bar.
        arcs, leave = arcs[song, bar, pattern], leave[..., None, None]
        onward = transfers[song, bar, pattern].take_along_dim(leave, -1).mT
        choice = _draw((arcs.triu(1) * onward + arcs.tril() * (self.order == leave)).log_())
        jump = torch.nn.functional.pad(choice.where(choice > self.order, tatums), (0, 1), value=tatums)
        onsets = entry[..., None]
        while onsets.shape[-1] < tatums:
            onsets, jump = torch.cat([onsets, jump.gather(-1, onsets)], -1), jump.gather(-1, jump)
        present = (onsets[..., :tatums] < tatums) & inside[..., None]
        position = onsets[..., :tatums].where(present, 0)
        following = choice.gather(-1, position)

        song, bar, pitches = song[..., None], bar[:, None], tables.pitches[..., self.symbols].expand(songs, -1, -1, -1)
        scores = self.weights[song, position, :, bar, following].log() + pitches[song, pattern[..., None], position]
        symbol = self.symbols[_draw(scores)]
        return BarSample(
            pattern, position, self.duration[position, following], symbol, present, total + self.offsets.sum(-1)
        )

    def _arcs(self, tables: MelodyTables) -> Tensor:
        """[S, M, K, B, B]: the probability of an event and its frames, by its position and the next onset's."""
        songs, tatums, _, bars, _ = self.weights.shape
        summed = tables.pitches[..., self.symbols].double().exp().transpose(-2, -3) @ self.weights.flatten(-2)
        rhythm = tables.durations[..., self.order[:, None], self.duration].double().exp()
        return summed.view(songs, tatums, -1, bars, tatums).permute(0, 3, 2, 1, 4).contiguous() * rhythm.unsqueeze(-4)

    def _chain(self, tables: MelodyTables, transfers: Tensor) -> tuple[Tensor, _BarStep, Tensor, Tensor | None]:
        songs, bars, patterns, tatums, _ = transfers.shape
        first = (tables.first_pattern[..., None] + tables.first_onset).masked_fill(self.order > 0, -torch.inf)
        step = _BarStep(transfers, tables.pattern_transitions.double().exp().expand(songs, -1, -1))
        nothing = transfers.new_zeros(()).expand(bars + 1, patterns * tatums)
        return first.flatten(-2).double(), step, nothing, self.bars + 1 if songs > 1 else None


def _draw(scores: Tensor) -> Tensor:
    """An index into the last dimension, from the softmax of `scores`."""
    return gumbel_(torch.empty_like(scores, dtype=torch.float32)).add_(scores).argmax(-1)


def _transfers(arcs: Tensor) -> Tensor:
    """[..., B, B]: all ways from an onset to the first onset of the next bar."""
    return torch.linalg.solve_triangular(-arcs, arcs.tril(), upper=True, unitriangular=True)
