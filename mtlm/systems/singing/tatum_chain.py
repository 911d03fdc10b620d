"""The most probable melody, by Viterbi over tatums.

A state, at the start of a tatum, is a layer, a pattern and a symbol. The layer says that the event has just ended and
began in this bar (0) or the one before (1), or that it has gone on for `layer - 1` tatums. The two layers of ended
events keep the ways into a state few, which makes tracing back cheap.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import Semiring, Transition, viterbi
from mtlm.language.melody import MelodyTables


class TatumPath(NamedTuple):
    """The event at each of T tatums of S songs."""

    starts: Tensor
    """[S, T]: whether it starts here."""
    pattern: Tensor
    """[S, T]: the pattern of the bar in which it starts."""
    symbol: Tensor
    """[S, T]: an index into `symbols`."""
    log_prob: Tensor
    """[S]: log P(melody, f0)."""


class _TatumStep(Transition):
    """An event pays for its pattern and pitch when it starts, and for its duration and evidence when it ends."""

    def __init__(self, tables: MelodyTables, evidence: Tensor, symbols: Tensor, bars: Tensor) -> None:
        songs, count, tatums, width = evidence.shape
        patterns, device = tables.pitches.shape[-3], evidence.device
        super().__init__((tatums + 1) * patterns * width, (songs,), num_steps=count)
        self.shape = (songs, tatums + 1, patterns, width)
        age, tatum = torch.arange(tatums, device=device), torch.arange(count, device=device)

        # These two are indexed by an event's last tatum, and then by song, its duration less one, pattern and symbol.
        evidence = evidence[:, (tatum[:, None] - age).clamp_min(0), age].transpose(0, 1).unsqueeze(-2)
        durations = tables.durations.expand(songs, -1, -1, -1)[..., (age[:, None] - age) % tatums, age]
        durations = durations.permute(2, 0, 3, 1).unsqueeze(-1).contiguous()
        self.evidence, self.durations = evidence.unbind(), durations.unbind()

        def by_position(table: Tensor) -> Tensor:
            return table[..., symbols].expand(songs, -1, -1, -1).movedim(2, 0).contiguous()

        self.pitches = by_position(tables.pitches)
        self.changes = tables.pattern_transitions.expand(songs, -1, -1).unsqueeze(-1)
        self.goes_on = (tatum[: count // tatums, None] + 1 != bars).to(evidence.dtype).log()[..., None, None, None]
        """[M, S, 1, 1, 1]: -inf at a song's last bar line, which no event may cross."""
        self.successions = None
        after = self.pitches.unsqueeze(-1).expand(-1, -1, -1, -1, width)
        self.opening = after[0].reshape(-1, 1, width)
        if tables.successions is not None:
            self.successions = tables.successions[symbols[:, None], symbols]
            self.normalisers = by_position(tables.normalisers())
            after = after + self.successions.T - self.normalisers.unsqueeze(-2)

        # The time of tracing back goes into calls, not arithmetic, so all it needs is laid out as rows to look up.
        def by_age(table: Tensor) -> tuple[Tensor, ...]:
            """Row 0 is for an event that runs on, and pays nothing yet."""
            return pad(table.flatten(-2).mT.flatten(1, 2), (0, 0, 1, 0)).unbind()

        self.evidence_rows, self.duration_rows = by_age(evidence), by_age(durations)
        self.pitch_rows = after.reshape(tatums, -1, 1, width).unbind()
        stays = torch.eye(patterns, dtype=evidence.dtype, device=device).log().expand(songs, -1, -1)
        self.change_rows = torch.cat([stays, self.changes[..., 0].mT], -1).view(-1, 2 * patterns, 1)
        same_bar, running = (age < age[:, None]).unsqueeze(1), (age[:-1, None] == age).expand(tatums, -1, -1)
        self.age_rows = torch.cat([same_bar, ~same_bar, running], 1).to(evidence.dtype).log().roll(-1, 0).unbind()
        """By position, [B + 1, B]: the ages, a tatum earlier, from which each layer is reached."""
        song, layer, pattern, symbol = torch.cartesian_prod(*(torch.arange(n, device=device) for n in self.shape)).T
        row, ends = song * patterns + pattern, layer < 2
        rows = [layer, (song * width + symbol + 1) * ends, (row + 1) * ends, row, row * width + symbol]
        self.rows = torch.stack([*rows, pattern * width + symbol])
        self.first_states = torch.arange(songs, device=device) * self.num_states
        self.ended = torch.arange(2 * patterns * width, device=device).expand(songs, -1)
        self.running = (age[1:] + 1) * patterns * width

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        tatums = self.shape[1] - 1
        position, following, scores = t % tatums, (t + 1) % tatums, scores.view(self.shape)
        chained = self.successions is not None and t > 0
        ended = scores[:, :2] if chained else semiring.sum(scores[:, :2], -1).unsqueeze(-1)
        arrived = semiring.add(ended[:, 0], semiring.sum(ended[:, 1].unsqueeze(2) + self.changes, 1))
        if self.successions is not None and chained:
            arrived = semiring.sum((arrived - self.normalisers[position]).unsqueeze(-1) + self.successions, -2)
        running = torch.cat([(arrived + self.pitches[position]).unsqueeze(1), scores[:, 2:]], 1)
        ending = (running + self.evidence[t]).add_(self.durations[position])
        crossing = semiring.sum(ending[:, following:], 1).unsqueeze(1)
        if following:
            layers = [semiring.sum(ending[:, :following], 1).unsqueeze(1), crossing, running[:, :-1]]
        else:
            layers = [torch.full_like(crossing, -torch.inf), crossing, running[:, :-1] + self.goes_on[t // tatums]]
        return torch.cat(layers, 1).flatten(1)

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        position = t % len(self.age_rows)
        layer, evidence, duration, change, pitch, cell = self.rows.index_select(1, state + self.first_states).unbind()
        ages = self.age_rows[position].index_select(0, layer)
        ages += self.evidence_rows[t].index_select(0, evidence)
        ages += self.duration_rows[position].index_select(0, duration)
        pitches = (self.pitch_rows[position] if t else self.opening).index_select(0, pitch)
        starting = (self.change_rows.index_select(0, change) + pitches).flatten(1).add_(ages[:, :1])
        sources = torch.cat([self.ended, self.running + cell.unsqueeze(-1)], -1)
        return sources, torch.cat([starting, ages[:, 1:]], -1)


@torch.inference_mode()
def best_melody(tables: MelodyTables, evidence: Tensor, symbols: Tensor, bars: Tensor) -> TatumPath:
    """Decode S songs. A melody has an onset at its first tatum, and its last event ends with its last bar.

    Args:
        tables: of batch shape [S] or [], over all symbols.
        evidence: [S, M * B, B, P], the log-likelihood of an event by first tatum, duration less one and symbol.
        symbols: [P], the columns of the tables that the evidence is for.
        bars: [S], the bars of each song.
    """
    step = _TatumStep(tables, evidence, symbols, bars)
    songs, layers, patterns, width = step.shape
    first = evidence.new_full(step.shape, -torch.inf)
    first[:, 0, :, 0] = tables.first_pattern + tables.first_onset[..., 0]
    nothing = first.new_zeros(()).expand(evidence.shape[1] + 1, step.num_states)
    lengths = bars * (layers - 1) + 1 if songs > 1 else None
    path, log_prob = viterbi(first.flatten(1), step, nothing, lengths, check=False)
    before, after, stride = path[:, :-1], path[:, 1:], patterns * width
    return TatumPath((after >= 0) & (before < 2 * stride), after % stride // width, after % width, log_prob)
