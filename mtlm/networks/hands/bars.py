"""The network that finds the bar among the periods of a take, and the beats in it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, gelu, one_hot, pad

from mtlm.inference.ragged import inside, pooled
from mtlm.music.pulse import METERS
from mtlm.networks.hands.cues import NOTE_CUES, STRIKE_CUES, HandCues
from mtlm.networks.hands.network import BothWays
from mtlm.networks.hands.periods import PERIOD_CUES, THREES, TWOS, VALUE_CUES, Periods
from mtlm.saveable import Saveable

OFF_BEAT = 4
"""The class of an onset that is on none of the bar's up to four beats."""

_RELATIVES = ((0, 0), (0, 1), (0, 2), (0, -1), (0, -2), (-1, 0), (-1, -1), (-1, -2), (-2, 0))
"""The steps in the lattice from a bar to the periods that tell its beats: itself, its doubles, halves and thirds."""


class BarLogits(NamedTuple):
    """For B takes of T onsets under P periods."""

    meter: Tensor
    """[B, P, METERS]: logits that this period is a bar of this metre."""
    hidden: Tensor
    """[B, P, T, C], for `BarNetwork.beats`."""
    onsets: Tensor
    """[B, T, C], likewise."""


class BarNetwork(Saveable, kind="hands.bar_network"):
    """Each onset is compared with those whole periods away, and each period with its halves, thirds and doubles.

    All periods share the weights, so what it learns of one metre serves the others.

    Args:
        width: the channels of an onset. One onset under one period has a third as many.
    """

    def __init__(self, width: int = 96) -> None:
        super().__init__()
        self.width, narrow = width, width // 3
        self.embed = nn.Sequential(nn.Linear(NOTE_CUES, narrow), nn.GELU())
        self.gather = nn.Linear(STRIKE_CUES + VALUE_CUES + 3 * narrow, width)
        self.onsets = BothWays(width)
        self.own, self.compare = nn.Linear(width, narrow), nn.Linear(PERIOD_CUES, narrow)
        self.alone, self.together = nn.Linear(narrow, narrow), nn.Linear(narrow, narrow, bias=False)
        self.overall = nn.Sequential(nn.LayerNorm(2 * narrow), nn.Linear(2 * narrow, narrow))
        self.attend = nn.Linear(narrow, 1)
        self.relate = nn.Sequential(nn.Linear(len(_RELATIVES) * narrow + 1, width), nn.GELU())
        self.read_meter = nn.Linear(width, len(METERS))
        self.place = nn.Linear(len(_RELATIVES) * narrow + len(METERS), width)
        self.follow = BothWays(width)
        self.spread = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, narrow))
        self.join = nn.Sequential(nn.Linear(width + narrow, width), nn.GELU())
        self.read_beat = nn.Linear(width, OFF_BEAT + 1)

    def forward(self, cues: HandCues, periods: Periods) -> BarLogits:
        """The logits of bar length and metre for B takes."""
        steps = periods.values.shape[1]
        embedded = self.embed(cues.notes)
        parts = torch.cat([embedded / 2, (embedded.unsqueeze(-2) * cues.ends.unsqueeze(-1)).flatten(-2)], -1)
        with torch.no_grad():
            strike = pooled(cues.strike, periods.onset, steps, "amin").clamp_max(cues.strikes.shape[1] - 1)
        strikes = cues.strikes.gather(1, strike[..., None].expand(-1, -1, STRIKE_CUES))
        x = gelu(self.gather(torch.cat([strikes, periods.values, pooled(parts, periods.onset, steps, "sum")], -1)))
        x = self.onsets(x, periods.counts)
        local = gelu(self.own(x)[:, None] + self.compare(periods.cues))
        hidden = gelu(self.alone(local) + self.together(_among_siblings(local, periods.siblings, periods.reach)))

        real = inside(periods.counts, steps)[:, None, None].to(x.dtype)
        weights = torch.cat(
            [real.expand(-1, hidden.shape[1], -1, -1), real * self.attend(hidden).mT.clamp(-8, 8).exp()], 2
        )
        summary = self.overall(((weights / weights.sum(-1, keepdim=True)) @ hidden).flatten(2))
        length = periods.counts.clamp_max(256).to(x.dtype).log()[:, None, None].expand(-1, summary.shape[1], 1) - 5
        related = pad(summary, (0, 0, 0, 1))[:, _relatives(x.device)].flatten(2)
        return BarLogits(self.read_meter(self.relate(torch.cat([related, length], -1))), hidden, x)

    def beats(self, guesses: BarLogits, periods: Periods, bar: Tensor, meter: Tensor) -> Tensor:
        """[B, T, 5]: logits of each onset's beat or `OFF_BEAT`, were period `bar` [B] a bar of `METERS[meter]` [B]."""
        rows, index = torch.arange(len(bar), device=bar.device), _relatives(bar.device)[bar]
        known = index < guesses.hidden.shape[1]
        related = (guesses.hidden[rows[:, None], index * known] * known[..., None, None]).transpose(1, 2).flatten(2)
        given = one_hot(meter, len(METERS)).to(related.dtype)[:, None].expand(-1, related.shape[1], -1)
        x = self.follow(gelu(self.place(torch.cat([related, 3 * given], -1))) + guesses.onsets, periods.counts)
        own = (part[rows, bar, None] for part in (periods.siblings, periods.reach))
        return self.read_beat(self.join(torch.cat([x, _among_siblings(self.spread(x)[:, None], *own)[:, 0]], -1)))


def _among_siblings(values: Tensor, siblings: Tensor, reach: Tensor) -> Tensor:
    """The mean of `values` [B, P, T, C] over each onset's siblings. A sibling's place with no onset counts as 0."""
    takes, count, steps, channels = values.shape
    rows = siblings + (steps + 1) * torch.arange(takes * count, device=values.device).view(takes, count, 1, 1)
    sums = embedding_bag(rows.flatten(0, 2), pad(values, (0, 0, 0, 1)).view(-1, channels), mode="sum")
    return sums.view(values.shape) / (reach[..., None] + 0.5)


def _relatives(device: torch.device) -> Tensor:
    """[P, relatives]: their indices, and P outside the lattice."""
    places = [[(a + up, b + on) for up, on in _RELATIVES] for a in range(THREES) for b in range(TWOS)]
    inner = [[a * TWOS + b if 0 <= a < THREES and 0 <= b < TWOS else THREES * TWOS for a, b in row] for row in places]
    return torch.tensor(inner, device=device)
