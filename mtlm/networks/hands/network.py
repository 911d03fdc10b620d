"""A recurrent network from a piano performance's features to logits of its notation.

For each *strike* (the key presses of one chord) it predicts the place in the bar, the note value, the tempo and the
metre. For each key press it predicts the staff, the ornaments and the written length. A *pulse* is a metre's grid of
beats and of places within them.

Shapes: B performances (takes), N key presses, T strikes, C channels. The constants were set by hand, and the shipped
weights depend on them.
"""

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

TEMPI = 48
SLOWEST_PERIOD_S = 3.3
TEMPO_STEP = 0.0625
"""The grid of tempi: periods, for `TICKS` ticks, that fall from the slowest by this step in their logarithm."""
PASSED = 8
"""A note's end is coded by how many later onsets of its staff it lasts past, from 0 to `PASSED` - 1."""
SHARES = (1 / 8, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4, 1, 4 / 3, 3 / 2, 2, 3, 4, 6, 8)
"""The usual written lengths, over the time to the next onset of the staff. One more class holds all others."""

PLACE_COUNTS = [len(pulse.places) for pulse in PULSES]
_STRIKE_OUTPUTS = [sum(PLACE_COUNTS), len(VALUES), TEMPI, len(METERS)]
_NOTE_OUTPUTS = [1, 3, 4, 2 * PASSED, len(SHARES) + 1, len(VALUES)]
"""The sizes of the fields of `OnsetLogits`, and of `NoteLogits`."""
_TEMPO_CODES = 14
"""The size of the soft one-hot code of a given tempo."""
_CONTEXT_REACH = 128
"""Strikes on each side that are averaged before the last LSTM, because metre and tempo last long."""
_MOST_STEPS = 2**15
"""The steps in one call of an LSTM. cuDNN refuses over 65,535, and a take may have more presses than that."""


class OnsetLogits(NamedTuple):
    """Logits [B, T, ...] for each strike."""

    place: Tensor
    """The places of each of `PULSES` side by side: its place in the bar, were that the pulse."""
    value: Tensor
    """Among `VALUES`: the time since the last strike that holds a written note."""
    tempo: Tensor
    """Among the `TEMPI` of the grid."""
    meter: Tensor
    """Among `METERS`."""


class NoteLogits(NamedTuple):
    """Logits [B, N, ...] for each press."""

    lower: Tensor
    """That it is on the lower staff."""
    kind: Tensor
    """`MAIN` (a written note), `GRACE`, or `SHAKE` (a later press of a trill, mordent or turn)."""
    marks: Tensor
    """For each of a trill, a mordent, a turn and a roll."""
    passed: Tensor
    """Twice the onsets of its staff that it lasts past, plus 1 if it ends on the next."""
    share: Tensor
    """Among `SHARES`."""
    length: Tensor
    """Among `VALUES`: its written length."""


class BiLSTM(nn.Module):
    """A residual bidirectional LSTM that never reads a sequence's padding. Packing would forgo oneDNN's kernels."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.ahead = nn.LSTM(width, width // 2, batch_first=True)
        self.back = nn.LSTM(width, width // 2, batch_first=True)
        self.mix = nn.Linear(width, width)

        # The biases of the input and forget gates start graded, so that some cells remember several bars.
        with torch.no_grad():
            for lstm in (self.ahead, self.back):
                forget = torch.linspace(0, 3.5, width // 2)
                lstm.get_parameter("bias_hh_l0")[:width] = torch.cat([-forget / 2, forget])

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        """[B, T, C] from `x` [B, T, C], whose sequences have `lengths` [B]."""
        # An index into B * T that reverses each sequence and leaves its padding at the end. It is its own inverse.
        rows = torch.arange(len(x), device=x.device)[:, None]
        steps = torch.arange(x.shape[1], device=x.device)
        reversal = (rows * len(steps) + (lengths[:, None] - 1 - steps) % len(steps)).flatten()

        def reverse(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, reversal).view(values.shape)

        normed = self.norm(x)
        both = torch.cat([_in_stretches(self.ahead, normed), reverse(_in_stretches(self.back, reverse(normed)))], -1)
        return x + self.mix(2 * both)


def _in_stretches(lstm: nn.LSTM, x: Tensor) -> Tensor:
    """The outputs [B, T, hidden] of a one-way `lstm` on `x` [B, T, C], with its state carried from call to call."""
    outputs = []
    state = None
    for stretch in x.split(_MOST_STEPS, 1):
        output, state = lstm(stretch, state)
        outputs.append(output)
    return torch.cat(outputs, 1)


class HandsNetwork(Saveable, kind="hands.network"):
    """Presses are pooled into strikes, LSTMs follow the strikes, and one more follows the presses.

    Args:
        width: the channels of a strike. A press has half as many.
        layers: the LSTMs over strikes.
    """

    phase_of: Tensor

    def __init__(self, width: int = 192, layers: int = 3) -> None:
        super().__init__()
        self.width = width
        self.layers = layers
        half = width // 2

        # From presses to strikes.
        self.embed = nn.Sequential(nn.Linear(NOTE_CUES, half), nn.GELU(), nn.Linear(half, half // 2))
        self.gather = nn.Linear(STRIKE_CUES + 3 * (half // 2), width)
        self.given = nn.Linear(len(METERS) + _TEMPO_CODES, width, bias=False)

        # Along the strikes.
        self.strikes = nn.ModuleList(BiLSTM(width) for _ in range(layers))
        self.overall = nn.Linear(width, width)
        self.strike_hidden = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU())

        # Back to the presses, and along them.
        self.scatter = nn.Linear(width, half)
        self.own = nn.Linear(NOTE_CUES + half // 2, half)
        self.notes = BiLSTM(half)
        self.note_hidden = nn.Sequential(nn.LayerNorm(half), nn.Linear(half, half), nn.GELU())

        # The output heads. A place's logit has a term for its phase within the beat, which all pulses share.
        phases = [(pulse.compound, place % pulse.beat_ticks) for pulse in PULSES for place in pulse.places]
        distinct = sorted(set(phases))
        self.register_buffer("phase_of", torch.tensor([distinct.index(phase) for phase in phases]), persistent=False)
        self.read_phase = nn.Linear(width, len(distinct))
        self.read_strike = nn.Linear(width, sum(_STRIKE_OUTPUTS))
        self.read_note = nn.Linear(half, sum(_NOTE_OUTPUTS))

    def forward(self, cues: HandCues, meter: Tensor, period_s: Tensor) -> tuple[OnsetLogits, NoteLogits]:
        """The logits [B, T, ...] of each strike and [B, N, ...] of each press.

        Args:
            cues: from `find_cues`.
            meter: [B], an index into `METERS` where the metre is known, or else -1.
            period_s: [B], the rough seconds for `TICKS` ticks where the tempo is known, or else 0.
        """
        takes, steps, _ = cues.strikes.shape

        # Sum the presses of each strike. Each take has a spare row T for its padding.
        embedded = self.embed(cues.notes)  # [B, N, C / 4]
        parts = with_outer_voices(embedded, cues.ends)  # [B, N, 3 * C / 4]
        first_row = (steps + 1) * torch.arange(takes, device=meter.device)[:, None]
        rows = (cues.strike + first_row).flatten()  # [B * N], an index into B * (T + 1)
        pooled = parts.new_zeros(takes * (steps + 1), parts.shape[-1]).index_add(0, rows, parts.flatten(0, 1))
        pooled = pooled.view(takes, steps + 1, -1)[:, :-1]

        x = self.gather(torch.cat([cues.strikes, pooled], -1))  # [B, T, C]
        given = self.given(_encode_given(meter, period_s).to(x.dtype))  # [B, C]
        x = gelu(x + given[:, None])
        for index, layer in enumerate(self.strikes):
            if index == self.layers - 1:
                x = x + self.overall(_moving_mean(x, cues.strike_counts))
            x = layer(x, cues.strike_counts)

        hidden = self.strike_hidden(x)
        place, value, tempo, meter_logits = self.read_strike(hidden).split(_STRIKE_OUTPUTS, -1)
        place = place + self.read_phase(hidden).index_select(-1, self.phase_of)
        onset_logits = OnsetLogits(place, value, tempo, meter_logits)

        # Each press gets its strike's state as context.
        context = pad(self.scatter(x), (0, 0, 0, 1)).flatten(0, 1)  # [B * (T + 1), C / 2]
        context = context.index_select(0, rows).unflatten(0, (takes, -1))  # [B, N, C / 2]
        y = gelu(context + self.own(torch.cat([cues.notes, embedded], -1)))
        y = self.notes(y, cues.note_counts)
        note_logits = self.read_note(self.note_hidden(y)).split(_NOTE_OUTPUTS, -1)
        return onset_logits, NoteLogits(*note_logits)


def with_outer_voices(embedded: Tensor, ends: Tensor) -> Tensor:
    """[B, N, 3 * C]: `embedded` [B, N, C], and two copies that are 0 but for a strike's lowest and highest press.

    A sum over a chord's presses then keeps its bass and its top apart. `ends` [B, N, 2] is `HandCues.ends`.
    """
    halved = embedded / 2
    outer = embedded.unsqueeze(-2) * ends.unsqueeze(-1)  # [B, N, 2, C]
    return torch.cat([halved, outer.flatten(-2)], -1)


def tempo_place(period_s: Tensor) -> Tensor:
    """The fractional index of a period in the grid of tempi."""
    return (math.log(SLOWEST_PERIOD_S) - period_s.log()) / TEMPO_STEP


def tempo_period(place: Tensor) -> Tensor:
    """The inverse of `tempo_place`."""
    return SLOWEST_PERIOD_S * (-TEMPO_STEP * place).exp()


def places_in(logits: Tensor, pulses: Sequence[Pulse], which: Tensor | None = None) -> Tensor:
    """[B, T, P]: log probabilities over the P places of each take's own pulse, padded with -inf.

    Args:
        logits: [B, T, ...], `OnsetLogits.place`.
        pulses: [B], or any number if `which` is given.
        which: [B, T], the index in `pulses` of each strike's own, for takes whose metre changes.
    """
    columns = [_place_columns(pulse) for pulse in pulses]
    width = max(map(len, columns))
    padded = [row + [-1] * (width - len(row)) for row in columns]
    table = torch.tensor(padded, device=logits.device)
    index = table[:, None] if which is None else table[which]  # [B, 1 or T, P]

    own = logits.gather(-1, index.clamp_min(0).expand(-1, logits.shape[1], -1))
    return own.masked_fill(index < 0, -torch.inf).log_softmax(-1)


def _place_columns(pulse: Pulse) -> list[int]:
    """The column of `OnsetLogits.place` for each place of `pulse`."""
    beats = list(range(pulse.beats))
    known = pulse
    if pulse not in PULSES:
        # The network has no bars of five or seven. They borrow from a bar of four, as its beats 1, 2, 3, 4, 2, 3, ...
        beats = [0] + [1 + (beat - 1) % 3 for beat in beats[1:]]
        known = Pulse(4, pulse.compound)

    start = sum(PLACE_COUNTS[: PULSES.index(known)])
    phases = len(pulse.phases)
    return [start + beat * phases + phase for beat in beats for phase in range(phases)]


def length_classes(onset: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes [N, K] of `NoteLogits.passed` and of `NoteLogits.share`, for K candidate lengths of each note.

    A note that outlasts the staff's last onset has no `passed`, and gets -1.

    Args:
        onset: [N], the notes of one staff, in ticks.
        lengths: [N, K], in ticks.
    """
    onsets = np.r_[np.unique(onset), np.inf]
    ends = onset[:, None] + lengths
    following = np.searchsorted(onsets, onset, "right")[:, None]  # [N, 1]: the next onset

    # Times within 0.1 ticks are equal.
    closing = np.searchsorted(onsets, ends - 0.1)  # [N, K]: the first onset at or after the note's end
    ends_on_onset = onsets[closing] - ends < 0.1
    passed = 2 * (closing - following).clip(0, PASSED - 1) + ends_on_onset
    passed = np.where(onsets[closing] < np.inf, passed, -1)

    ratio = lengths / (onsets[following] - onset[:, None])
    share = np.searchsorted(SHARES, ratio - 1e-3)
    is_listed = np.r_[SHARES, np.inf][share] - ratio < 1e-3
    return passed, np.where(is_listed, share, len(SHARES))


def _encode_given(meter: Tensor, period_s: Tensor) -> Tensor:
    """[B, METERS + _TEMPO_CODES]: the one-hot `meter` [B] and the soft one-hot `period_s` [B], or 0 if not given."""
    place = tempo_place(period_s.clamp_min(1e-3)).clamp(0, TEMPI - 1)
    place = place * (_TEMPO_CODES - 1) / (TEMPI - 1)
    centres = torch.arange(_TEMPO_CODES, device=place.device)
    tempo_code = (1 - (place[:, None] - centres).abs()).clamp_min(0) * (period_s > 0)[:, None]

    meter_code = one_hot(meter + 1, len(METERS) + 1)[:, 1:]
    return 3 * torch.cat([meter_code, tempo_code], -1)


def _moving_mean(x: Tensor, lengths: Tensor) -> Tensor:
    """[B, T, C]: the mean of `x` [B, T, C] over `_CONTEXT_REACH` steps on each side, within `lengths` [B]."""
    steps = torch.arange(x.shape[1], device=x.device)
    stop = (steps + _CONTEXT_REACH + 1).minimum(lengths[:, None])  # [B, T]
    start = (steps - _CONTEXT_REACH).clamp_min(0).minimum(stop - 1)

    cumulative = pad(x.cumsum(1), (0, 0, 1, 0))  # [B, T + 1, C]
    at_start = cumulative.gather(1, start[..., None].expand_as(x))
    at_stop = cumulative.gather(1, stop[..., None].expand_as(x))
    return (at_stop - at_start) / (stop - start)[..., None]
