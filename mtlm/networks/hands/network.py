"""The network that weighs a performance's cues: for each strike its place in the bar, for each press its part."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, one_hot, pad

from mtlm.music.pulse import METERS, PULSES, VALUES, Pulse
from mtlm.networks.hands.cues import NOTE_CUES, STRIKE_CUES, HandCues
from mtlm.saveable import Saveable

TEMPI, SLOWEST_PERIOD_S, TEMPO_STEP = 48, 3.3, 0.0625
"""The grid of tempi: periods, for `TICKS` ticks, that fall from the slowest by this step in their logarithm."""
PASSED = 8
"""A note's end is told by how many later onsets of its staff it lasts past, up to this many less one."""
SHARES = (1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4, 1, 4 / 3, 3 / 2, 2, 3, 4, 6, 8)
"""The usual written lengths, over the time to the next onset of the staff. One more class holds all others."""

PLACE_COUNTS = [len(pulse.places) for pulse in PULSES]
_STRIKE_OUTPUTS = [sum(PLACE_COUNTS), len(VALUES), TEMPI, len(METERS)]
_NOTE_OUTPUTS = [1, 3, 4, 2 * PASSED, len(SHARES) + 1, len(VALUES)]
_GIVEN = len(METERS) + 14


class OnsetLogits(NamedTuple):
    """Logits [B, T, ...] for each strike."""

    place: Tensor
    """The places of each of `PULSES` side by side: its place in the bar, were that the pulse."""
    value: Tensor
    """Among `VALUES`: the time since the last strike that holds a written note."""
    tempo: Tensor
    meter: Tensor
    """Among `METERS`."""


class NoteLogits(NamedTuple):
    """Logits [B, N, ...] for each press."""

    lower: Tensor
    """That it is on the lower staff."""
    kind: Tensor
    """`MAIN`, `GRACE` or `SHAKE`."""
    marks: Tensor
    """For each of a trill, a mordent, a turn and a roll."""
    passed: Tensor
    """Twice the onsets of its staff that it lasts past, plus 1 if it ends on the next."""
    share: Tensor
    """Among `SHARES`."""
    length: Tensor
    """Among `VALUES`."""


class BothWays(nn.Module):
    """A residual bidirectional LSTM that never reads a sequence's padding. Packing would forgo oneDNN's kernels."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.ahead, self.back = (nn.LSTM(width, width // 2, batch_first=True) for _ in range(2))
        self.mix = nn.Linear(width, width)
        with torch.no_grad():
            # Some cells start with a memory of several bars.
            for memory in (self.ahead, self.back):
                forget = torch.linspace(0, 3.5, width // 2)
                memory.get_parameter("bias_hh_l0")[:width] = torch.cat([-forget / 2, forget])

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        rows, steps = torch.arange(len(x), device=x.device)[:, None], torch.arange(x.shape[1], device=x.device)
        mirror = (rows * len(steps) + (lengths[:, None] - 1 - steps) % len(steps)).flatten()

        def mirrored(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, mirror).view(values.shape)

        normed = self.norm(x)
        return x + self.mix(2 * torch.cat([self.ahead(normed)[0], mirrored(self.back(mirrored(normed))[0])], -1))


class HandsNetwork(Saveable, kind="hands.network"):
    """Presses are pooled into strikes, LSTMs follow the strikes, and one more follows the presses.

    Args:
        width: the channels of a strike. A press has half as many.
        layers: the LSTMs over strikes.
    """

    phase_of: Tensor

    def __init__(self, width: int = 192, layers: int = 3) -> None:
        super().__init__()
        self.width, self.layers, half = width, layers, width // 2
        self.embed = nn.Sequential(nn.Linear(NOTE_CUES, half), nn.GELU(), nn.Linear(half, half // 2))
        self.gather = nn.Linear(STRIKE_CUES + 3 * (half // 2), width)
        self.given = nn.Linear(_GIVEN, width, bias=False)
        self.strikes = nn.ModuleList(BothWays(width) for _ in range(layers))
        self.overall = nn.Linear(width, width)
        self.strike_hidden = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU())
        self.scatter, self.own = nn.Linear(width, half), nn.Linear(NOTE_CUES + half // 2, half)
        self.notes = BothWays(half)
        self.note_hidden = nn.Sequential(nn.LayerNorm(half), nn.Linear(half, half), nn.GELU())
        # The pulses share what they learn about places in a beat.
        phases = [(pulse.compound, place % pulse.beat_ticks) for pulse in PULSES for place in pulse.places]
        kinds = sorted(set(phases))
        self.register_buffer("phase_of", torch.tensor([kinds.index(phase) for phase in phases]), persistent=False)
        self.read_phase = nn.Linear(width, len(kinds))
        self.read_strike, self.read_note = nn.Linear(width, sum(_STRIKE_OUTPUTS)), nn.Linear(half, sum(_NOTE_OUTPUTS))

    def forward(self, cues: HandCues, meter: Tensor, period_s: Tensor) -> tuple[OnsetLogits, NoteLogits]:
        """The guesses about B takes.

        Args:
            cues: from `find_cues`.
            meter: [B], an index into `METERS` where the metre is known, or else -1.
            period_s: [B], the rough seconds for `TICKS` ticks where the tempo is known, or else 0.
        """
        takes, steps, _ = cues.strikes.shape
        embedded = self.embed(cues.notes)
        parts = torch.cat([embedded / 2, (embedded.unsqueeze(-2) * cues.ends.unsqueeze(-1)).flatten(-2)], -1)
        rows = (cues.strike + (steps + 1) * torch.arange(takes, device=meter.device)[:, None]).flatten()
        pooled = parts.new_zeros(takes * (steps + 1), parts.shape[-1]).index_add(0, rows, parts.flatten(0, 1))
        x = self.gather(torch.cat([cues.strikes, pooled.view(takes, steps + 1, -1)[:, :-1]], -1))
        x = gelu(x + self.given(_encode_given(meter, period_s).to(x.dtype))[:, None])
        for index, layer in enumerate(self.strikes):
            if index == self.layers - 1:
                x = x + self.overall(_mean_around(x, cues.strike_counts))
            x = layer(x, cues.strike_counts)
        hidden = self.strike_hidden(x)
        place, *others = self.read_strike(hidden).split(_STRIKE_OUTPUTS, -1)
        strikes = OnsetLogits(place + self.read_phase(hidden).index_select(-1, self.phase_of), *others)

        context = pad(self.scatter(x), (0, 0, 0, 1)).flatten(0, 1).index_select(0, rows).unflatten(0, (takes, -1))
        y = self.notes(gelu(context + self.own(torch.cat([cues.notes, embedded], -1))), cues.note_counts)
        return strikes, NoteLogits(*self.read_note(self.note_hidden(y)).split(_NOTE_OUTPUTS, -1))


def tempo_place(period_s: Tensor) -> Tensor:
    """The fractional index of a period in the grid of tempi."""
    return (math.log(SLOWEST_PERIOD_S) - period_s.log()) / TEMPO_STEP


def tempo_period(place: Tensor) -> Tensor:
    """The inverse of `tempo_place`."""
    return SLOWEST_PERIOD_S * (-TEMPO_STEP * place).exp()


def places_in(logits: Tensor, pulses: Sequence[Pulse]) -> Tensor:
    """`place` [B, T, ...] as log probabilities [B, T, P] over the places of each take's own pulse, padded with -inf.

    The network knows no bars of five or seven. There a downbeat is that of four beats, and the others take turns.
    """
    starts = dict(zip(PULSES, np.cumsum([0, *PLACE_COUNTS]).tolist(), strict=False))
    columns = []
    for pulse in pulses:
        known, size = pulse if pulse in PULSES else Pulse(4, pulse.compound), len(pulse.phases)
        beats = [beat if pulse in PULSES or beat == 0 else 1 + (beat - 1) % 3 for beat in range(pulse.beats)]
        columns.append([starts[known] + beat * size + phase for beat in beats for phase in range(size)])
    width = max(map(len, columns))
    index = torch.tensor([row + [-1] * (width - len(row)) for row in columns], device=logits.device)[:, None]
    own = logits.gather(-1, index.clamp_min(0).expand(-1, logits.shape[1], -1))
    return own.masked_fill(index < 0, -torch.inf).log_softmax(-1)


def length_classes(onset: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes [N, K] of `passed` and of `share`, were the notes of one staff at `onset` [N] to have `lengths`.

    A note that outlasts the staff's last onset has no `passed`, and gets -1.
    """
    onsets, ends = np.r_[np.unique(onset), np.inf], onset[:, None] + lengths
    following, last = np.searchsorted(onsets, onset, "right")[:, None], np.searchsorted(onsets, ends - 0.1)
    passed = 2 * (last - following).clip(0, PASSED - 1) + (onsets[last] - ends < 0.1)
    ratio = lengths / (onsets[following] - onset[:, None])
    share = np.searchsorted(SHARES, ratio - 1e-3)
    return np.where(onsets[last] < np.inf, passed, -1), np.where(
        np.r_[SHARES, np.inf][share] - ratio < 1e-3, share, len(SHARES)
    )


def _encode_given(meter: Tensor, period_s: Tensor) -> Tensor:
    place = tempo_place(period_s.clamp_min(1e-3)).clamp(0, TEMPI - 1) * 13 / (TEMPI - 1)
    tempo = (1 - (place[:, None] - torch.arange(14, device=place.device)).abs()).clamp_min(0) * (period_s > 0)[:, None]
    return 3 * torch.cat([one_hot(meter + 1, len(METERS) + 1)[:, 1:], tempo], -1)


def _mean_around(x: Tensor, lengths: Tensor, reach: int = 128) -> Tensor:
    """The mean of `x` [B, T, C] over `reach` steps on each side, within each sequence: metre and tempo last long."""
    steps = torch.arange(x.shape[1], device=x.device)
    stop = (steps + reach + 1).minimum(lengths[:, None])
    start = (steps - reach).clamp_min(0).minimum(stop - 1)
    sums = pad(x.cumsum(1), (0, 0, 1, 0))
    ends = [sums.gather(1, index[..., None].expand_as(x)) for index in (start, stop)]
    return (ends[1] - ends[0]) / (stop - start)[..., None]
