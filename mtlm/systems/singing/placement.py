"""What the beats leave open, settled by the model's evidence: the bar lines, and how far the singer runs ahead."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from mtlm.features.articulation import HOP_S
from mtlm.features.beats import follow_pulses, track_beats_batch
from mtlm.inference import viterbi
from mtlm.inference.ragged import pad_ragged
from mtlm.inference.segments.block_chain import BlockChain
from mtlm.language.melody import MelodyModel
from mtlm.music import Beats, Meter
from mtlm.music.beat_grid import interpolate
from mtlm.observation.singing import F0Model
from mtlm.systems.singing.evidence import Placing, gather_evidence
from mtlm.systems.singing.grid import Grid, beats_in, build_grid, check_overlap, checked_beats
from mtlm.systems.singing.problem import MelodyProblem
from mtlm.systems.singing.song import Song, VoiceBatch
from mtlm.systems.stages import for_piece

_LAG_SPAN_S = 360.0
"""The lag is measured on no more of a recording than this."""
_SWITCH_COST = 10.0
"""Nats for a bar of irregular length."""
_EARLY_S = 0.08
"""How long before its beat a voice may start."""
_TRIPLE_COST = 2.0
"""Nats against 3/4, the rarer metre."""
_TATUMS_AT_ONCE = 8000
"""Placings are scored as many at a time as fill this; on a GPU, at least as many as there are songs."""


class _Barring(NamedTuple):
    """One metre for one song, whose downbeat may fall on any point of a bar: its phase."""

    song: int
    meter: Meter
    tracked: bool
    """Beats that were tracked from a voice may be half a beat out, so the points then go in halves."""
    points: Tensor
    """Their times."""
    cuts: Tensor
    """The times between sections. The phase may change there."""

    @property
    def phases(self) -> int:
        return (1 + self.tracked) * beats_in(self.meter)


@dataclass(frozen=True)
class Placer:
    """Lays a batch of voices on their grids. The other attributes are `SingingTranscriber`'s."""

    batch: VoiceBatch
    language: MelodyModel
    observation: F0Model
    lag_s: float
    lag_spread_s: float

    @torch.no_grad()
    def place(self, songs: Sequence[Song]) -> list[Placing]:
        """Each song on its beats, or on tracked ones."""
        bars, barrings = {}, []
        for index, (song, beats) in enumerate(zip(songs, self._beats(songs), strict=True)):
            if beats.beat_in_bar is not None:
                bars[index] = beats, song.meter
                continue
            for meter in [song.meter] if song.meter else [Meter(4, 4), Meter(3, 4)]:
                tracked = song.beats is None and self.batch.voices[index].band is None
                barrings.append(self._barring(index, beats.time_s, meter, tracked))
        bars.update(self._find_bars(barrings))
        grids, lags = [self._grid(index, *bars[index]) for index in range(len(songs))], [self.lag_s] * len(songs)
        if self.lag_spread_s:
            lags = self._find_lags([self._grid(index, *bars[index], _LAG_SPAN_S) for index in range(len(songs))])
        return [Placing(index, grid, lags[index]) for index, grid in enumerate(grids)]

    def _beats(self, songs: Sequence[Song]) -> list[Beats]:
        missing = [voice for voice, song in zip(self.batch.voices, songs, strict=True) if song.beats is None]
        device, found = self.language.device, []
        sung = iter(track_beats_batch([voice.even for voice in missing if voice.band is None], device))
        played = iter(follow_pulses([voice.band.pulse[0].sigmoid() for voice in missing if voice.band], device))
        for index, (voice, song) in enumerate(zip(self.batch.voices, songs, strict=True)):
            with for_piece(index):
                found.append(song.beats or checked_beats(next(sung if voice.band is None else played), song.meter))
                check_overlap(found[-1], voice.sung_s)
        return found

    def _grid(self, song: int, beats: Beats, meter: Meter | None, longest_s: float = math.inf) -> Grid:
        first, last = self.batch.voices[song].sung_s[[0, -1]].tolist()
        with for_piece(song):
            return build_grid(beats, (first, min(last, first + longest_s)), meter, self.language.tatums)

    @torch.inference_mode()
    def _bar_scores(self, placings: Sequence[Placing]) -> Tensor:
        """[placings, bars], on the CPU: what each bar adds to the log-likelihood of the f0, and 0 past the end."""
        tatums = [len(placing.grid.time_s) for placing in placings]
        order = torch.tensor(tatums).argsort(stable=True)
        rows: list[Tensor] = []
        least = 1 if self.batch.pitch.is_cpu else len(self.batch.voices)
        for group in order.split(max(least, _TATUMS_AT_ONCE // max(tatums))):
            evidence = gather_evidence(
                self.batch, [placings[at] for at in group.tolist()], self.language, self.observation
            )
            problem = MelodyProblem.of(evidence, self.language).tempered(1)
            rows += BlockChain(problem.events).block_log_likelihoods(problem.weights()).unbind()
        return pad_ragged(rows)[0].cpu().double()[order.argsort()]

    def _find_lags(self, grids: Sequence[Grid]) -> list[float]:
        """For each song, the peak of the parabola through the log posterior at three lags, kept between them."""
        step = 1.5 * self.lag_spread_s
        placings = [
            Placing(song, grid, self.lag_s + way * step) for song, grid in enumerate(grids) for way in (-1, 0, 1)
        ]
        early, usual, late = self._bar_scores(placings).sum(-1).view(-1, 3).T
        curvature = (2 * usual - early - late).clamp_min(0) + (step / self.lag_spread_s) ** 2
        return (self.lag_s + step * ((late - early) / (2 * curvature)).nan_to_num(0).clamp(-1, 1)).tolist()

    def _barring(self, song: int, time_s: Tensor, meter: Meter, tracked: bool) -> _Barring:
        parts, per_bar, sung_s = 1 + tracked, beats_in(meter), self.batch.voices[song].sung_s
        index, phases = torch.arange(len(time_s), dtype=time_s.dtype), parts * per_bar
        points = torch.arange(-phases * tracked, parts * len(index) + 2 * phases, dtype=time_s.dtype) / parts
        # No bar holds singing from both sides of a silence that is longer than a bar.
        silent = sung_s.diff() > per_bar * time_s.diff().median()
        return _Barring(
            song, meter, tracked, interpolate(points, index, time_s), (sung_s[:-1] + sung_s[1:])[silent] / 2
        )

    def _find_bars(self, barrings: Sequence[_Barring]) -> dict[int, tuple[Beats, Meter | None]]:
        """Follow the best phase through the sections of each barring, and keep each song's best barring."""
        if not barrings:
            return {}
        scores, sections = self._section_scores(barrings)
        switches = (torch.eye(scores.shape[-1], dtype=scores.dtype) - 1) * _SWITCH_COST
        paths, totals = viterbi(torch.zeros_like(switches[0]), switches, scores, sections, check=False)
        merits = [
            total - _TRIPLE_COST * (each.meter.numerator == 3)
            for each, total in zip(barrings, totals.tolist(), strict=True)
        ]
        best: dict[int, int] = {}
        for at in sorted(range(len(barrings)), key=lambda at: -merits[at]):
            best.setdefault(barrings[at].song, at)
        return {song: (self._downbeats(barrings[at], paths[at]), barrings[at].meter) for song, at in best.items()}

    def _section_scores(self, barrings: Sequence[_Barring]) -> tuple[Tensor, Tensor]:
        """The log-likelihood [barrings, sections, phases] of each section in each phase, and the sections of each."""
        placings = []
        for song, meter, tracked, points, _ in barrings:
            for phase in range((1 + tracked) * beats_in(meter)):
                beat_s = points[phase :: 1 + tracked]
                beats = Beats(beat_s, torch.arange(len(beat_s)) % beats_in(meter) + 1)
                placings.append(Placing(song, self._grid(song, beats, meter), self.lag_s))
        scored, rows = zip(placings, self._bar_scores(placings), strict=True), []
        for barring in barrings:
            scores = barring.points.new_zeros(barring.phases, len(barring.cuts) + 1)
            for row, (placing, bars) in zip(scores, scored, strict=False):
                lines = placing.grid.time_s[:: len(placing.grid.positions)]
                row.index_add_(0, torch.bucketize(lines[:-1] + lines.diff() / 2, barring.cuts), bars[: len(lines) - 1])
            scores += self._accents(barring)
            rows.append(pad(scores.T, (0, max(each.phases for each in barrings) - barring.phases), value=-torch.inf))
        return pad_ragged(rows)

    def _accents(self, barring: _Barring) -> Tensor:
        """[phases, sections]: what a band's playing says for downbeats in each phase."""
        scores, band = (
            barring.points.new_zeros(barring.phases, len(barring.cuts) + 1),
            self.batch.voices[barring.song].band,
        )
        if band is None:
            return scores
        beat, downbeat = max_pool1d(band.pulse, 9, 1, 4).double().sigmoid()
        # The odds that a beat is a downbeat, over the usual ones.
        odds = (downbeat / beat).logit(0.03) + math.log(3)
        frame = (barring.points / HOP_S).round().long()
        known = frame.clamp(0, len(odds) - 1)
        place = torch.arange(len(frame)) % barring.phases, torch.bucketize(barring.points, barring.cuts)
        return scores.index_put_(place, (beat * odds)[known] * (frame == known), accumulate=True)

    def _downbeats(self, barring: _Barring, phases: Tensor) -> Beats:
        """The beats under each section's phase. A voice's start with the first sung bar; a band's span its playing."""
        points, parts, first_s = barring.points, 1 + barring.tracked, self.batch.voices[barring.song].sung_s[0]
        place = (torch.arange(len(points)) - phases[torch.bucketize(points, barring.cuts)]) % barring.phases
        kept = place % parts == 0
        if barring.tracked and len(opening := points[(place == 0) & (points <= first_s + _EARLY_S)]):
            kept &= points >= opening[-1]
        if (band := self.batch.voices[barring.song].band) is not None:
            heard = kept & (points > -_EARLY_S) & (points < len(band.doubts) * HOP_S)
            kept = heard if heard.sum() > barring.phases else kept
        return Beats(points[kept], place[kept] // parts + 1)
