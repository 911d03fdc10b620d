"""One song laid on its grid, and the way back from a decoded path to notes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.features.articulation import HOP_S
from mtlm.language.melody import MelodyModel
from mtlm.language.melody.keys import key_shifts
from mtlm.language.melody.tables import HIGHEST, LOWEST, REST
from mtlm.music import Contour, Notes
from mtlm.observation.singing import F0Model, Singer, TatumFrames
from mtlm.systems.singing.grid import Grid

_FRAMES_PER_TATUM = 12
_ONSET_WIDTH = 0.37
"""The standard deviation, in tatums, of a syllable's start around its note's."""
_ONSET_REACH = 25
"""Frames on each side of a tatum that are searched for a syllable."""


class Voice(NamedTuple):
    """A contour on even frames, of which the first and the last are silent."""

    contour: Contour
    sung_s: Tensor
    """The times of the voiced frames, on the CPU."""
    pitch: Tensor
    """[frames]: fractional MIDI numbers, NaN where unvoiced."""
    onsets: Tensor
    """[frames]: see `syllable_onsets`."""
    singer: Singer


@dataclass(frozen=True, eq=False)
class Song:
    """A voice on a grid of T tatums."""

    grid: Grid
    frames: TatumFrames
    """With the singer's tuning and `shift` taken off the pitch."""
    shift: Tensor
    """[T]: the semitones from the language model's pitch up to the sung one."""
    singer: Singer
    lag_s: float

    @classmethod
    def on_grid(cls, voice: Voice, grid: Grid, lag_s: float, language: MelodyModel) -> "Song":
        """Cut `voice`, which runs `lag_s` behind the beats, along `grid`."""
        device, dtype, last = voice.pitch.device, voice.pitch.dtype, len(voice.pitch) - 1
        edges = (grid.time_s.to(device) + lag_s - voice.contour.time_s[0].to(device)) / HOP_S
        starts, lengths = edges[:-1, None], edges.diff()[:, None]
        inside = starts + lengths * (torch.arange(_FRAMES_PER_TATUM, device=device) + 0.5) / _FRAMES_PER_TATUM
        pitch = voice.pitch[inside.round().long().clamp(0, last)].where(lengths > 0, torch.nan) - voice.singer.tuning
        near = starts.round().long() + torch.arange(-_ONSET_REACH, _ONSET_REACH + 1, device=device)
        closeness = (-0.5 * ((near - starts) / (_ONSET_WIDTH * lengths)).square()).exp().where(lengths > 0, 0)
        onset = (voice.onsets[near.clamp(0, last)] * closeness).amax(-1).to(dtype)

        size = len(grid.positions)
        bar = torch.arange(len(pitch), device=device) // size
        shift = torch.zeros_like(bar)
        if language.key_relative:
            weight = pitch.isfinite().flatten().to(dtype) / _FRAMES_PER_TATUM
            nearest, each = pitch.nan_to_num(0).round().long().flatten(), bar[:, None].expand_as(pitch).flatten()
            shift = key_shifts(nearest, each, weight, len(pitch) // size)[bar]
        frames = TatumFrames(pitch - shift[:, None], (lengths[:, 0] * HOP_S).to(dtype), onset)
        return cls(grid, frames, shift, voice.singer, lag_s)

    def to_notes(self, starts: Tensor, symbol: Tensor, certainty: Tensor) -> Notes:
        """The notes of a path, from whether an event starts at each tatum, its symbol and that symbol's posterior [T].

        The model cuts a note at most a bar long. Its parts are joined again where no syllable starts between them.
        """
        size, count = len(self.grid.positions), len(self.shift)
        pitch = torch.where(symbol == REST, -1, symbol + LOWEST + self.shift).tolist()
        frames, certainty = TatumFrames(*(each.cpu() for each in self.frames)), certainty.cpu()
        sung, real = frames.pitch + self.shift.cpu()[:, None] + self.singer.tuning, frames.seconds > 0
        voiced, syllable = sung.isfinite().any(-1).tolist(), (frames.onset > 0.25).tolist()
        place = self.grid.score_q.tolist()
        spans: list[tuple[int, int]] = []
        for start, stop in itertools.pairwise([*starts[:count].nonzero()[:, 0].tolist(), count]):
            if not 0 <= pitch[start] <= 127:
                continue
            before, end = spans[-1] if spans else (0, 0)
            goes_on = spans and place[end] == place[start] and pitch[before] == pitch[start] and not syllable[start]
            if goes_on and (stop - before > size or not (real[start] and real[start - 1])):
                spans[-1] = (before, stop)
            elif any(voiced[start:stop]):
                spans.append((start, stop))
        first, last = torch.tensor(spans, dtype=torch.long).view(-1, 2).T
        time_s, score_q = self.grid.time_s, self.grid.score_q
        return Notes(
            time_s[first],
            time_s[last],
            torch.tensor([pitch[start] for start, _ in spans], dtype=torch.long),
            score_q[first],
            score_q[last] - score_q[first],
            cents=torch.tensor([100 * (float(sung[a:b].nanmedian()) - pitch[a]) for a, b in spans]),
            confidence=torch.tensor([float(certainty[a:b][real[a:b]].mean()) for a, b in spans]).clamp(0, 1),
        ).to(symbol.device)


class Evidence(NamedTuple):
    """S songs whose bars have B tatums, padded to M bars."""

    log_likelihood: Tensor
    """[S, M * B, B, P]: of an event, by its first tatum, its duration less one and its symbol."""
    symbols: Tensor
    """[P]: the language model's symbols in the songs' range."""
    bars: Tensor
    """[S]"""


def gather_evidence(songs: Sequence[Song], observation: F0Model) -> Evidence:
    """Score every event within a semitone of its song's range."""
    size = len(songs[0].grid.positions)
    centres = [song.frames.pitch.nanmedian(-1).values for song in songs]
    ends = [torch.stack([each.nan_to_num(HIGHEST).amin() - 1, each.nan_to_num(LOWEST).amax() + 1]) for each in centres]
    ranges = torch.stack(ends).round().long().clamp(LOWEST, HIGHEST).sort(-1).values.tolist()
    lowest, highest = min(low for low, _ in ranges), max(high for _, high in ranges)
    pitches = torch.arange(lowest, highest + 2, device=centres[0].device)
    scores = centres[0].new_full((len(songs), max(map(len, centres)), size, len(pitches)), -torch.inf)
    for row, song, (low, high) in zip(scores, songs, ranges, strict=True):
        own = slice(low - lowest, high + 1 - lowest)
        events = observation.log_likelihood(song.frames, pitches[own], size, song.singer.spread)
        row[: len(events), :, own], row[: len(events), :, -1] = events[..., :-1], events[..., -1]
    symbols = torch.where(pitches > highest, REST, pitches - LOWEST)
    return Evidence(scores, symbols, symbols.new_tensor([len(each) // size for each in centres]))
