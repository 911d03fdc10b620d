"""What a batch of songs says about each tatum, and how that is made from their voices and grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.features.articulation import HOP_S
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.language.melody import MelodyModel
from mtlm.language.melody.keys import key_shifts
from mtlm.language.melody.tables import HIGHEST, LOWEST, REST
from mtlm.observation.singing import F0Model, TatumFrames
from mtlm.systems.singing.grid import Grid
from mtlm.systems.singing.song import Voice, VoiceBatch
from mtlm.systems.stages import EvidenceBatch

_FRAMES_PER_TATUM = 12
_ONSET_WIDTH = 0.37
"""The standard deviation, in tatums, of a syllable's start around its note's."""
_ONSET_REACH = 25
"""Frames on each side of a tatum that are searched for a syllable."""


class Setting(NamedTuple):
    """What one song's score takes over unchanged."""

    grid: Grid
    voice: Voice | None
    diagnostics: dict[str, float]


@dataclass(frozen=True, eq=False)
class SingingEvidence(EvidenceBatch):
    """B songs of up to T tatums, under P symbols. Only the first two attributes are needed.

    Attributes:
        lengths: [B], the tatums of each song: whole bars, from a bar line.
        log_likelihood: [B, T, P], of each tatum inside a note or a rest, in nats. -inf forbids.
        symbols: [B, P], what each column stands for: a MIDI number less 36, 61 for the rest, or -1 for padding.
            By default all 62 in order.
        edges: [B, T, 3, P], the nats that a tatum adds as an event's first of several, last of several, and only one.
        positions: [B, the language model's tatums], which of its positions a song's bars have. By default all.
        shift: [B, T], the semitones from the symbol's pitch up to the sung one: the key, and any octaves.
        frames: [B, T, ...], the f0 as sung. It gives `cents`, and a note with no voiced frame is not written.
        settings: each song's grid. By default a tatum is a sixteenth note at 120 quarters a minute.

    Example:
        Two bars from a network that hears a C and then an E:

        >>> from mtlm.systems import Viterbi
        >>> from mtlm.systems.singing import SungMelodyTranscriber
        >>> heard = torch.full((1, 32, 62), -5.0)
        >>> heard[0, :4, 60 - 36] = heard[0, 4:8, 64 - 36] = heard[0, 8:, 61] = 0
        >>> edges = torch.full((1, 32, 3, 62), -2.0)  # against splitting a note
        >>> model = SungMelodyTranscriber()
        >>> (result,) = model.write(model(SingingEvidence(torch.tensor([32]), heard, edges=edges), Viterbi()))
        >>> result.notes.pitch.tolist(), result.notes.score_onset_q.tolist()
        ([60, 64], [0.0, 1.0])
    """

    log_likelihood: Tensor
    symbols: Tensor | None = None
    edges: Tensor | None = None
    positions: Tensor | None = None
    shift: Tensor | None = None
    frames: TatumFrames | None = None
    settings: tuple[Setting, ...] = ()


class Placing(NamedTuple):
    """One way to lay a voice on tatums."""

    song: int
    """The voice's place in its batch."""
    grid: Grid
    lag_s: float
    """How far the voice runs behind the grid."""


def gather_evidence(
    batch: VoiceBatch, placings: Sequence[Placing], language: MelodyModel, observation: F0Model
) -> SingingEvidence:
    """The evidence of each of `placings`, for every pitch within a semitone of its own range."""
    device, singers = batch.pitch.device, [batch.singers[placing.song] for placing in placings]
    tuning, spread = batch.pitch.new_tensor(singers).T
    frames, lengths = _cut(batch, placings)
    kept = [
        torch.zeros(language.tatums, dtype=torch.bool).index_fill_(0, each.grid.positions, True) for each in placings
    ]
    positions, pitch = torch.stack(kept).to(device), frames.pitch - tuning[:, None, None]
    shift = torch.zeros_like(frames.onset, dtype=torch.long)
    if language.key_relative:
        bars = max((len(each.grid.time_s) - 1) // len(each.grid.positions) for each in placings)
        shift = _keys(pitch, lengths, positions.sum(-1), bars)
    shift = shift + 12 * _octaves((pitch - shift.unsqueeze(-1)).nanmedian(-1).values)
    relative = frames.transposed(-tuning[:, None, None] - shift.unsqueeze(-1))

    centres = relative.pitch.nanmedian(-1).values
    ends = torch.stack([centres.nan_to_num(HIGHEST).amin(-1) - 1, centres.nan_to_num(LOWEST).amax(-1) + 1])
    low, high = ends.round().long().clamp(LOWEST, HIGHEST).sort(0).values.unsqueeze(-1)
    pitches = low + torch.arange(int((high - low).max()) + 1, device=device)
    symbols = pad((pitches - LOWEST).where(pitches <= high, -1), (0, 1), value=REST)
    log_likelihood, edges = observation.tatum_scores(relative, pitches, spread)
    settings = tuple(
        Setting(
            grid,
            batch.voices[song],
            {"tuning_cents": 100 * singer.tuning, "scale": observation.scale * singer.spread, "lag_s": lag_s},
        )
        for (song, grid, lag_s), singer in zip(placings, singers, strict=True)
    )
    return SingingEvidence(lengths, log_likelihood, symbols, edges, positions, shift, frames, settings)


def _cut(batch: VoiceBatch, placings: Sequence[Placing]) -> tuple[TatumFrames, Tensor]:
    """The frames [B, T, ...] of each tatum, and the tatums [B] of each grid."""
    device, dtype, last = batch.pitch.device, batch.pitch.dtype, batch.pitch.shape[1] - 1
    song = torch.tensor([placing.song for placing in placings], device=device)[:, None, None]
    time_s, lengths = (each.to(device) for each in pad_ragged([grid.time_s + lag_s for _, grid, lag_s in placings]))
    lines = (time_s.unsqueeze(-1) - batch.start_s[song]) / HOP_S
    starts = lines[:, :-1]
    sizes = lines.diff(dim=1).where(inside(lengths - 1, starts.shape[1]).unsqueeze(-1), 0)
    within = starts + sizes * (torch.arange(_FRAMES_PER_TATUM, device=device) + 0.5) / _FRAMES_PER_TATUM
    frame = within.round().long().clamp(0, last) * (sizes > 0)

    nearest, reach = starts.round(), torch.arange(-_ONSET_REACH, _ONSET_REACH + 1, device=device)
    distance = ((nearest - starts).to(dtype) + reach) / (_ONSET_WIDTH * sizes).to(dtype)
    closeness = (-0.5 * distance.square().clamp_max(100)).exp().where(sizes > 0, 0)
    onset = (batch.onsets[song, (nearest.long() + reach).clamp(0, last)] * closeness).amax(-1)
    doubts = None if batch.doubts is None else batch.doubts[song, frame]
    return TatumFrames(batch.pitch[song, frame], (sizes[..., 0] * HOP_S).to(dtype), onset, doubts), lengths - 1


def _octaves(centres: Tensor) -> Tensor:
    """[B, 1]: by how many octaves a line with these pitches [B, T], such as a whistle, passes the tables' range."""
    low, high = centres.nanquantile(centres.new_tensor([0.05, 0.95]), -1, keepdim=True).nan_to_num(60)
    over, under = (((beyond + 0.5) / 12).ceil().clamp_min(0) for beyond in (high - HIGHEST, LOWEST - low))
    return (over - under).long()


def _keys(pitch: Tensor, lengths: Tensor, periods: Tensor, bars: int) -> Tensor:
    """[B, T]: the semitones from C major or A minor to the key of each tatum of `pitch` [B, T, F]."""
    bar = (torch.arange(pitch.shape[1], device=pitch.device) // periods[:, None]).clamp_max(bars - 1)
    nearest, each = pitch.nan_to_num(0).round().long().flatten(1), bar.unsqueeze(-1).expand_as(pitch).flatten(1)
    weight = pitch.isfinite().flatten(1).to(pitch.dtype) / _FRAMES_PER_TATUM
    return key_shifts(nearest, each, weight, bars, lengths // periods).gather(-1, bar)
