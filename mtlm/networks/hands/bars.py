"""A network that predicts a performance's bar length and metre, and then the beat of each onset.

It scores each candidate bar length (a *period*) from how the music repeats at that distance. An onset's *siblings* are
the onsets a whole number of periods away. The periods form a lattice [THREES, TWOS] of powers of 3 and 2, and a
period's *relatives* are its neighbours there.

Shapes: B performances (takes), N key presses, T onsets, P periods, R relatives, C channels, D = C / 3. The constants
were set by hand, and the shipped weights depend on them.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, gelu, one_hot, pad

from mtlm.inference.ragged import inside, pooled
from mtlm.music.pulse import METERS
from mtlm.networks.hands.cues import NOTE_CUES, STRIKE_CUES, HandCues
from mtlm.networks.hands.network import BiLSTM, with_outer_voices
from mtlm.networks.hands.periods import PERIOD_CUES, THREES, TWOS, VALUE_CUES, Periods
from mtlm.saveable import Saveable

OFF_BEAT = 4
"""The class of an onset that is on none of the bar's up to four beats."""

_RELATIVES = ((0, 0), (0, 1), (0, 2), (0, -1), (0, -2), (-1, 0), (-1, -1), (-1, -2), (-2, 0))
"""The (powers of 3, powers of 2) from a bar to its relatives: itself, its doubles, halves and thirds."""
_MOST_ATTENTION = 8
"""Attention logits are clamped to plus or minus this, so that their exponential is safe."""
_LONGEST_TAKE = 256
"""Onsets. The network is told a take's length, and longer takes count as this."""


class BarLogits(NamedTuple):
    """For B takes of T onsets under P periods."""

    meter: Tensor
    """[B, P, METERS]: logits that this period is a bar of this metre."""
    hidden: Tensor
    """[B, P, T, D]: the state of each onset under each period, for `BarNetwork.beats`."""
    onsets: Tensor
    """[B, T, C]: the state of each onset, likewise."""


class BarNetwork(Saveable, kind="hands.bar_network"):
    """Each onset is compared with those whole periods away, and each period with its halves, thirds and doubles.

    All periods share the weights, so what it learns of one metre serves the others.

    Args:
        width: the channels of an onset. One onset under one period has a third as many.
    """

    def __init__(self, width: int = 96) -> None:
        super().__init__()
        self.width = width
        narrow = width // 3

        # From presses to onsets, and along the onsets.
        self.embed = nn.Sequential(nn.Linear(NOTE_CUES, narrow), nn.GELU())
        self.gather = nn.Linear(STRIKE_CUES + VALUE_CUES + 3 * narrow, width)
        self.onsets = BiLSTM(width)

        # Each onset under each period, alone and with its siblings.
        self.own = nn.Linear(width, narrow)
        self.compare = nn.Linear(PERIOD_CUES, narrow)
        self.alone = nn.Linear(narrow, narrow)
        self.together = nn.Linear(narrow, narrow, bias=False)

        # Each period over the whole take, and with its relatives.
        self.overall = nn.Sequential(nn.LayerNorm(2 * narrow), nn.Linear(2 * narrow, narrow))
        self.attend = nn.Linear(narrow, 1)
        self.relate = nn.Sequential(nn.Linear(len(_RELATIVES) * narrow + 1, width), nn.GELU())
        self.read_meter = nn.Linear(width, len(METERS))

        # The beats under one period and metre.
        self.place = nn.Linear(len(_RELATIVES) * narrow + len(METERS), width)
        self.follow = BiLSTM(width)
        self.spread = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, narrow))
        self.join = nn.Sequential(nn.Linear(width + narrow, width), nn.GELU())
        self.read_beat = nn.Linear(width, OFF_BEAT + 1)

    def forward(self, cues: HandCues, periods: Periods) -> BarLogits:
        """The logits of bar length and metre for B takes, from `find_cues` and `find_periods`."""
        onsets = self._encode_onsets(cues, periods)  # [B, T, C]
        local = gelu(self.own(onsets)[:, None] + self.compare(periods.cues))  # [B, P, T, D]
        hidden = gelu(self.alone(local) + self.together(_sibling_mean(local, periods.siblings, periods.reach)))
        return BarLogits(self.meters(hidden, periods.counts), hidden, onsets)

    def meters(self, hidden: Tensor, counts: Tensor) -> Tensor:
        """[B, P, METERS]: `BarLogits.meter` from the `hidden` [B, P, T, D] of any `counts` [B] onsets in a row."""
        summary = self._pool_over_time(hidden, counts)  # [B, P, D]

        log_length = counts.clamp_max(_LONGEST_TAKE).to(hidden.dtype).log()
        log_length = log_length[:, None, None].expand(-1, summary.shape[1], 1) - 5  # [B, P, 1], about 0

        # A row of zeros stands for the relatives outside the lattice.
        related = pad(summary, (0, 0, 0, 1))[:, _relatives(hidden.device)].flatten(2)  # [B, P, R * D]
        return self.read_meter(self.relate(torch.cat([related, log_length], -1)))

    def beats(self, guesses: BarLogits, periods: Periods, bar: Tensor, meter: Tensor) -> Tensor:
        """[B, T, 5]: logits of each onset's beat or `OFF_BEAT`, under one bar length and metre for each take.

        Args:
            guesses: from `forward`.
            periods: as given to `forward`.
            bar: [B], the index of the period that is a bar.
            meter: [B], an index into `METERS`.
        """
        rows = torch.arange(len(bar), device=bar.device)
        relatives = _relatives(bar.device)[bar]  # [B, R]
        in_lattice = relatives < guesses.hidden.shape[1]
        related = guesses.hidden[rows[:, None], relatives * in_lattice] * in_lattice[..., None, None]  # [B, R, T, D]
        related = related.transpose(1, 2).flatten(2)  # [B, T, R * D]

        meter_code = one_hot(meter, len(METERS)).to(related.dtype)
        meter_code = meter_code[:, None].expand(-1, related.shape[1], -1)
        x = gelu(self.place(torch.cat([related, 3 * meter_code], -1))) + guesses.onsets  # [B, T, C]
        x = self.follow(x, periods.counts)

        # Onsets that are whole bars apart lie on the same beat.
        siblings = periods.siblings[rows, bar, None]
        reach = periods.reach[rows, bar, None]
        other_bars = _sibling_mean(self.spread(x)[:, None], siblings, reach)[:, 0]  # [B, T, D]
        return self.read_beat(self.join(torch.cat([x, other_bars], -1)))

    def _encode_onsets(self, cues: HandCues, periods: Periods) -> Tensor:
        """[B, T, C]: an LSTM over the features of each onset's first strike (chord), note value and presses."""
        steps = periods.values.shape[1]
        parts = with_outer_voices(self.embed(cues.notes), cues.ends)  # [B, N, 3 * D]
        with torch.no_grad():
            first_strike = pooled(cues.strike, periods.onset, steps, "amin").clamp_max(cues.strikes.shape[1] - 1)
        strikes = cues.strikes.gather(1, first_strike[..., None].expand(-1, -1, STRIKE_CUES))
        presses = pooled(parts, periods.onset, steps, "sum")  # [B, T, 3 * D]

        x = gelu(self.gather(torch.cat([strikes, periods.values, presses], -1)))
        return self.onsets(x, periods.counts)

    def _pool_over_time(self, hidden: Tensor, counts: Tensor) -> Tensor:
        """[B, P, D]: from the plain mean, and an attention-weighted mean, of `hidden` [B, P, T, D] over its onsets."""
        _, period_count, steps, _ = hidden.shape
        is_onset = inside(counts, steps)[:, None, None].to(hidden.dtype)  # [B, 1, 1, T]
        uniform = is_onset.expand(-1, period_count, -1, -1)
        attention = is_onset * self.attend(hidden).mT.clamp(-_MOST_ATTENTION, _MOST_ATTENTION).exp()
        weights = torch.cat([uniform, attention], 2)  # [B, P, 2, T]
        means = (weights / weights.sum(-1, keepdim=True)) @ hidden  # [B, P, 2, D]
        return self.overall(means.flatten(2))


def _sibling_mean(values: Tensor, siblings: Tensor, reach: Tensor) -> Tensor:
    """[B, P, T, D]: the mean of `values` over each onset's siblings. A sibling's place with no onset counts as 0.

    Args:
        values: [B, P, T, D].
        siblings: [B, P, T, SIBLINGS], their indices, and T for none.
        reach: [B, P, T], how many of their places lie within the take.
    """
    takes, periods, steps, channels = values.shape
    first_row = (steps + 1) * torch.arange(takes * periods, device=values.device).view(takes, periods, 1, 1)
    rows = (siblings + first_row).flatten(0, 2)  # an index into B * P * (T + 1)

    # `embedding_bag` sums the rows without making a tensor [B, P, T, SIBLINGS, D].
    sums = embedding_bag(rows, pad(values, (0, 0, 0, 1)).view(-1, channels), mode="sum")
    return sums.view(values.shape) / (reach[..., None] + 0.5)  # The half keeps a reach of 0 finite.


def _relatives(device: torch.device) -> Tensor:
    """[P, R]: the index of each period's relatives, and P for one outside the lattice."""

    def index(three: int, two: int) -> int:
        return three * TWOS + two if 0 <= three < THREES and 0 <= two < TWOS else THREES * TWOS

    rows = []
    for three in range(THREES):
        for two in range(TWOS):
            rows.append([index(three + threes, two + twos) for threes, twos in _RELATIVES])
    return torch.tensor(rows, device=device)
