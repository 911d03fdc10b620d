"""A bidirectional LSTM that predicts each note's value and place in the bar from a melody's timing and pitches.

Shapes: B melodies of up to T inter-onset intervals (T + 1 notes), F input features, P classes of place, X of value.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from mtlm.inference.ragged import inside, repeat_last
from mtlm.saveable import Saveable


class _Bins(NamedTuple):
    """`size` evenly spaced bin centres from `low` to `high`."""

    low: float
    high: float
    size: int


# The features were set by hand. The shipped weights depend on every one of these numbers.
_INTERVAL_BINS = _Bins(-4, 2.5, 14)
"""Of log2(interval in seconds)."""
_RELATIVE_BINS = _Bins(-2, 4, 16)
"""Of log2(interval / the melody's median interval)."""
_RATIO_BINS = _Bins(-2.75, 2.75, 12)
"""Of log2(interval / the one before)."""
_STEP_BINS = _Bins(-3, 3, 7)
"""Of the signed square root of a pitch step in semitones."""
_RELATIVE_RANGE = (-3, 4)
"""The limits of log2(interval / median) as a single number."""
_HEIGHT_UNIT = 6
"""Semitones in one unit of a pitch's distance from the melody's mean."""
_LAGS = (2, 3, 4, 6, 8, 12)
"""The distances in notes at which repetition is sought."""
_SAME_INTERVAL = 0.3
"""Two intervals count as equal if their log2 differ by less."""

_FEATURES = (
    2 + _INTERVAL_BINS.size + _RELATIVE_BINS.size + 2 * _RATIO_BINS.size + 2 * (_STEP_BINS.size + 1) + 3 * len(_LAGS)
)


class Cues(NamedTuple):
    """Log posteriors at each of T notes."""

    place: Tensor
    """[..., T, P]: over pairs of a metre and a position in its bar at which the note starts.

    All positions of one metre come before those of the next. `mtlm.systems.rhythm.cues.PLACES` lists the pairs.
    """
    value: Tensor
    """[..., T, X]: over note values, the score time from this note's onset to the next one's."""


class CueNetwork(Saveable, kind="rhythm_cues"):
    """A bidirectional LSTM from intervals and pitches to each note's place in the bar and its value.

    Divided by their priors, the posteriors are scaled likelihoods, which a rhythm model weighs with its own.

    Args:
        places: the number of classes of place.
        values: the number of classes of value.
        hidden: the size of each direction's state.

    Example:
        >>> CueNetwork(places=4, values=3)(torch.tensor([[0.5, 0.25]]), torch.tensor([[60, 62, 64]])).value.shape
        torch.Size([1, 2, 3])
    """

    log_place_prior: Tensor
    log_value_prior: Tensor

    def __init__(self, places: int, values: int, hidden: int = 64) -> None:
        super().__init__()
        self.places = places
        self.values = values
        self.hidden = hidden
        self.embed = nn.Sequential(nn.Linear(_FEATURES, hidden), nn.ReLU(), nn.LayerNorm(hidden))
        self.recurrent = nn.LSTM(hidden, hidden, num_layers=2, bidirectional=True, batch_first=True)
        self.read_out = nn.Linear(3 * hidden, places + values)
        self.register_buffer("log_place_prior", torch.zeros(places))
        self.register_buffer("log_value_prior", torch.zeros(values))

    def forward(self, intervals: Tensor, pitch: Tensor, lengths: Tensor | None = None) -> Cues:
        """The log posteriors for `intervals` [B, T] in seconds between notes of MIDI `pitch` [B, T + 1].

        What follows a piece's `lengths` [B] intervals is padding, and is ignored.
        """
        steps = intervals.shape[1]
        if lengths is None:
            lengths = pitch.new_full(pitch.shape[:1], steps, dtype=torch.long)
        embedded = self.embed(features(intervals, pitch, lengths))  # [B, T, hidden]

        host_lengths = lengths.cpu()
        if host_lengths.min() == steps:
            context = self.recurrent(embedded)[0]  # [B, T, 2 * hidden]
        else:
            packed = pack_padded_sequence(embedded, host_lengths, batch_first=True, enforce_sorted=False)
            context = pad_packed_sequence(self.recurrent(packed)[0], batch_first=True, total_length=steps)[0]

        # The outputs are log likelihood ratios: posterior = softmax(output + log prior).
        outputs = self.read_out(torch.cat([embedded, context], -1))
        place, value = outputs.split([self.places, self.values], -1)
        return Cues((place + self.log_place_prior).log_softmax(-1), (value + self.log_value_prior).log_softmax(-1))


def features(intervals: Tensor, pitch: Tensor, lengths: Tensor) -> Tensor:
    """[B, T, F]: the network's input at each note, for the arguments of `CueNetwork.forward`."""
    log_interval = repeat_last(intervals, lengths).log2()  # [B, T]
    pitch = repeat_last(pitch.to(intervals.dtype), lengths + 1)  # [B, T + 1]
    is_note = inside(lengths + 1, pitch.shape[-1])  # [B, T + 1]

    # Timing: each interval against the melody's median, and against its neighbours.
    median = log_interval.where(is_note[:, 1:], torch.nan).nanmedian(-1, keepdim=True).values
    relative = log_interval - median
    log_ratio = log_interval.diff(prepend=log_interval[:, :1], append=log_interval[:, -1:])  # [B, T + 1]
    ratio = _soft_one_hot(log_ratio, _RATIO_BINS)

    # Pitch: the step into each note, and its height in the melody.
    step = pitch.diff(prepend=pitch[:, :1])  # [B, T + 1]
    motion = _soft_one_hot(step.sign() * step.abs().sqrt(), _STEP_BINS)
    is_semitone = step.unsqueeze(-1).abs() == 1
    motion = torch.cat([motion, is_semitone.to(motion.dtype)], -1)
    mean_pitch = (pitch * is_note).sum(-1, keepdim=True) / (lengths.unsqueeze(-1) + 1)
    height = (pitch - mean_pitch)[:, :-1] / _HEIGHT_UNIT

    columns = [
        torch.stack([relative.clamp(*_RELATIVE_RANGE), height], -1),
        _soft_one_hot(log_interval, _INTERVAL_BINS),
        _soft_one_hot(relative, _RELATIVE_BINS),
        ratio[:, :-1],  # to the previous interval
        ratio[:, 1:],  # to the next
        motion[:, :-1],  # into the note
        motion[:, 1:],  # out of it
        _repetitions(pitch[:, :-1], step[:, 1:], log_interval).to(log_interval.dtype),
    ]
    return torch.cat(columns, -1)


def _repetitions(pitch: Tensor, next_step: Tensor, log_interval: Tensor) -> Tensor:
    """[B, T, 3 * lags]: whether each of the three series [B, T] repeats what it was each of `_LAGS` notes earlier."""
    columns = []
    for lag in _LAGS:
        same_pitch = pitch == _delayed(pitch, lag)
        # A sequence in the scale changes its steps by up to a semitone.
        same_step = ((next_step - _delayed(next_step, lag)).abs() <= 1) & (next_step != 0)
        same_interval = (log_interval - _delayed(log_interval, lag)).abs() < _SAME_INTERVAL
        columns += [same_pitch, same_step, same_interval]
    return torch.stack(columns, -1)


def _soft_one_hot(value: Tensor, bins: _Bins) -> Tensor:
    """[..., bins.size]: a weight of 1 for each `value` [...], shared linearly between its two nearest bins."""
    low, high, size = bins
    position = (value.clamp(low, high) - low) * ((size - 1) / (high - low))
    distance = (position.unsqueeze(-1) - torch.arange(size, device=value.device)).abs()
    return (1 - distance).clamp_min(0)


def _delayed(series: Tensor, lag: int) -> Tensor:
    """[B, T]: `series` as it was `lag` steps earlier; before its start, inf, which matches nothing."""
    return nn.functional.pad(series, (lag, 0), value=math.inf)[:, : series.shape[-1]]
