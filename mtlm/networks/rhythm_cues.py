"""A small network that hears, in the pitches and the timing around a note, where in the bar it may stand."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from mtlm.inference.ragged import inside, repeat_last
from mtlm.saveable import Saveable

_LAGS = (2, 3, 4, 6, 8, 12)
_FEATURES = 2 + 14 + 16 + 2 * 12 + 2 * 8 + 3 * len(_LAGS)


class Cues(NamedTuple):
    """Log posteriors at each of T notes."""

    place: Tensor
    """[..., T, P]: the metre and the position in its bar; the metres' ticks follow one another."""
    value: Tensor
    """[..., T, X]: the note value."""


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
        self.places, self.values, self.hidden = places, values, hidden
        self.embed = nn.Sequential(nn.Linear(_FEATURES, hidden), nn.ReLU(), nn.LayerNorm(hidden))
        self.recurrent = nn.LSTM(hidden, hidden, num_layers=2, bidirectional=True, batch_first=True)
        self.read_out = nn.Linear(3 * hidden, places + values)
        self.register_buffer("log_place_prior", torch.zeros(places))
        self.register_buffer("log_value_prior", torch.zeros(values))

    def forward(self, intervals: Tensor, pitch: Tensor, lengths: Tensor | None = None) -> Cues:
        """The posteriors for `intervals` [B, T] in seconds between notes of `pitch` [B, T + 1].

        What follows a piece's `lengths` [B] intervals is not heard.
        """
        steps = intervals.shape[1]
        lengths = pitch.new_full(pitch.shape[:1], steps, dtype=torch.long) if lengths is None else lengths
        notes, known = self.embed(features(intervals, pitch, lengths)), lengths.cpu()
        if known.min() == steps:
            context = self.recurrent(notes)[0]
        else:
            packed = pack_padded_sequence(notes, known, batch_first=True, enforce_sorted=False)
            context = pad_packed_sequence(self.recurrent(packed)[0], batch_first=True, total_length=steps)[0]
        scores = self.read_out(torch.cat([notes, context], -1))
        place, value = scores.split([self.places, self.values], -1)
        return Cues((place + self.log_place_prior).log_softmax(-1), (value + self.log_value_prior).log_softmax(-1))


def features(intervals: Tensor, pitch: Tensor, lengths: Tensor) -> Tensor:
    """[B, T, F]: lengths against the clock, the piece and the neighbours; melodic steps; and repetition."""
    length, pitch = repeat_last(intervals, lengths).log2(), repeat_last(pitch.to(intervals.dtype), lengths + 1)
    heard = inside(lengths + 1, pitch.shape[-1])
    relative = length - length.where(heard[:, 1:], torch.nan).nanmedian(-1, keepdim=True).values
    ratio = _bumps(length.diff(prepend=length[:, :1], append=length[:, -1:]), -2.75, 2.75, 12)
    step = pitch.diff(prepend=pitch[:, :1])
    motion = _bumps(step.sign() * step.abs().sqrt(), -3, 3, 7)
    motion = torch.cat([motion, (step.unsqueeze(-1).abs() == 1).to(motion.dtype)], -1)
    repeats = []
    for lag in _LAGS:
        same_step = (step[:, 1:] - _delayed(step[:, 1:], lag)).abs() <= 1
        repeats += [pitch[:, :-1] == _delayed(pitch[:, :-1], lag), same_step & (step[:, 1:] != 0)]
        repeats.append((length - _delayed(length, lag)).abs() < 0.3)
    height = (pitch - (pitch * heard).sum(-1, keepdim=True) / (lengths.unsqueeze(-1) + 1))[:, :-1] / 6
    columns = [
        torch.stack([relative.clamp(-3, 4), height], -1),
        _bumps(length, -4, 2.5, 14),
        _bumps(relative, -2, 4, 16),
    ]
    columns += [ratio[:, :-1], ratio[:, 1:], motion[:, :-1], motion[:, 1:], torch.stack(repeats, -1).to(length.dtype)]
    return torch.cat(columns, -1)


def _bumps(value: Tensor, low: float, high: float, count: int) -> Tensor:
    """[..., count]: `value` shared between the two nearest of evenly spaced bins."""
    centre = (value.clamp(low, high) - low) * ((count - 1) / (high - low))
    return (1 - (centre.unsqueeze(-1) - torch.arange(count, device=value.device)).abs()).clamp_min(0)


def _delayed(series: Tensor, lag: int) -> Tensor:
    return nn.functional.pad(series, (lag, 0), value=math.inf)[:, : series.shape[-1]]
