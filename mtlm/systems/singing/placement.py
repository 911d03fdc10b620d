"""What the beats leave open, settled by the model's evidence: the bar lines, and how far the singer runs ahead."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mtlm.features.beats import track_beats
from mtlm.inference import viterbi
from mtlm.language.melody import MelodyModel
from mtlm.music import Beats, Meter
from mtlm.observation.singing import F0Model
from mtlm.systems.singing.bar_chain import BarChain
from mtlm.systems.singing.grid import Grid, beats_in, build_grid, checked_beats, interpolate
from mtlm.systems.singing.song import Song, Voice, gather_evidence

_LAG_SPAN_S = 360.0
"""The lag is measured on no more of a recording than this."""
_SWITCH_COST = 10.0
"""Nats for a bar of irregular length."""
_EARLY_S = 0.08
"""How long before its beat a voice may start."""
_TRIPLE_COST = 2.0
"""Nats against 3/4, the rarer metre."""


@dataclass(frozen=True)
class Placer:
    """Lays one voice on a grid. The attributes are `SingingTranscriber`'s."""

    voice: Voice
    language: MelodyModel
    observation: F0Model
    lag_s: float
    lag_spread_s: float

    def place(self, beats: Beats | None, meter: Meter | None) -> Song:
        """The song on `beats`, or on tracked ones."""
        tracked = beats is None
        beats = checked_beats(beats or track_beats(self.voice.contour), self.voice.sung_s, meter)
        if beats.beat_in_bar is None:
            beats, meter = self._find_bars(beats.time_s, meter, tracked)
        grid = self._grid(beats, meter)
        lag_s = self._find_lag(self._grid(beats, meter, _LAG_SPAN_S)) if self.lag_spread_s else self.lag_s
        return Song.on_grid(self.voice, grid, lag_s, self.language)

    def _grid(self, beats: Beats, meter: Meter | None, longest_s: float = math.inf) -> Grid:
        first, last = self.voice.sung_s[[0, -1]].tolist()
        return build_grid(beats, (first, min(last, first + longest_s)), meter, self.language.tatums)

    def _evidence(self, grid: Grid, lag_s: float) -> Tensor:
        """[bars], on the CPU: what each bar adds to the log-likelihood of the f0."""
        song = Song.on_grid(self.voice, grid, lag_s, self.language)
        tables = self.language.tables().on_positions(grid.positions.to(self.language.device))
        return BarChain(*gather_evidence([song], self.observation)).bar_log_likelihoods(tables)[0].cpu()

    def _find_lag(self, grid: Grid) -> float:
        """The peak of the parabola through the log posterior at three lags, kept between them."""
        step = 1.5 * self.lag_spread_s
        early, usual, late = (float(self._evidence(grid, self.lag_s + way * step).sum()) for way in (-1, 0, 1))
        curvature = max(2 * usual - early - late, 0) + (step / self.lag_spread_s) ** 2
        return self.lag_s + step * min(max((late - early) / (2 * curvature), -1), 1)

    def _find_bars(self, time_s: Tensor, meter: Meter | None, tracked: bool) -> tuple[Beats, Meter]:
        """Choose between 4/4 and 3/4, and choose the downbeats."""
        meters = [meter] if meter else [Meter(4, 4), Meter(3, 4)]
        readings = [(*self._follow_bars(time_s, each, tracked), each) for each in meters]
        beats, _, meter = max(readings, key=lambda reading: reading[1] - _TRIPLE_COST * (reading[2].numerator == 3))
        return beats, meter

    def _follow_bars(self, time_s: Tensor, meter: Meter, tracked: bool) -> tuple[Beats, float]:
        """Score every phase of the bar in every section, and follow the best through the song.

        Tracked beats may be half a beat out, so the phases then go in halves; and they start with the first sung bar.
        """
        parts, per_bar = 1 + tracked, beats_in(meter)
        index, cycle = torch.arange(len(time_s), dtype=torch.float64), parts * per_bar
        points = interpolate(
            torch.arange(-cycle * tracked, parts * len(index) + 2 * cycle).double() / parts, index, time_s
        )
        # No bar holds singing from both sides of a silence that is longer than a bar, so the phase may change there.
        sung_s = self.voice.sung_s
        silent = sung_s.diff() > per_bar * time_s.diff().median()
        cuts = (sung_s[:-1] + sung_s[1:])[silent] / 2
        scores = points.new_zeros(cycle, len(cuts) + 1)
        for phase in range(cycle):
            beat_s = points[phase::parts]
            grid = self._grid(Beats(beat_s, torch.arange(len(beat_s)) % per_bar + 1), meter)
            lines = grid.time_s[:: len(grid.positions)]
            section = torch.bucketize(lines[:-1] + lines.diff() / 2, cuts)
            scores[phase].index_add_(0, section, self._evidence(grid, self.lag_s))
        switches = (torch.eye(cycle, dtype=torch.float64) - 1) * _SWITCH_COST
        phases, score = viterbi(switches.new_zeros(cycle), switches, scores.T, check=False)
        place = (torch.arange(len(points)) - phases[torch.bucketize(points, cuts)]) % cycle
        kept = place % parts == 0
        if tracked and len(opening := points[(place == 0) & (points <= sung_s[0] + _EARLY_S)]):
            kept &= points >= opening[-1]
        return Beats(points[kept], place[kept] // parts + 1), float(score)
