"""The metre, the downbeats and the singer's lag of each song, chosen by the melody model's marginal likelihood.

Beats are given or tracked. If they have no downbeats, every metre and every phase of the bar line is a hypothesis,
and is scored by log P(f0 | grid) with the melody summed out. Long silences cut a song into sections, and Viterbi
over the sections lets the phase change between them. The lag of the voice behind the grid is found likewise.

Shapes: G grids (`Placing`s) of up to M bars; H hypotheses of song and metre, with up to S sections and F phases.
"""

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
from mtlm.language.melody import MelodyModel
from mtlm.music import Beats, Meter
from mtlm.music.beat_grid import interpolate
from mtlm.observation.singing import F0Model
from mtlm.systems.singing.evidence import Placing, gather_evidence
from mtlm.systems.singing.grid import Grid, beats_in, build_grid, check_overlap, checked_beats
from mtlm.systems.singing.problem import MelodyProblem
from mtlm.systems.singing.song import Song, VoiceBatch
from mtlm.systems.stages import for_piece

# All set by hand.
_LAG_SPAN_S = 360.0
"""The lag is measured on no more of a recording than this."""
_LAG_STEP = 1.5
"""The distance between the three lags that are scored, in standard deviations of the lag's prior."""
_SWITCH_COST = 10.0
"""Nats for a change of phase, which makes a bar of irregular length."""
_EARLY_S = 0.08
"""How long before its beat a voice may start."""
_TRIPLE_COST = 2.0
"""Nats against 3/4, the rarer metre."""
_PULSE_REACH = 4
"""Frames on each side of a beat in which the beat network's peak counts for it."""
_DOWNBEAT_FLOOR = 0.03
"""P(downbeat | beat) is kept this far from 0 and 1."""
_TATUMS_AT_ONCE = 8000
"""Placings are scored as many at a time as fill this; on a GPU, at least as many as there are songs."""


class _Barring(NamedTuple):
    """One hypothesis of metre for one song. The downbeat may fall on any of a bar's points: its phase."""

    song: int
    meter: Meter
    from_voice: bool
    """The beats were tracked from a voice. They may be half a beat out, so the points then go in halves."""
    point_s: Tensor
    """The times of the points."""
    cut_s: Tensor
    """[sections - 1]: the times between sections. The phase may change there."""

    @property
    def points_per_beat(self) -> int:
        return 2 if self.from_voice else 1

    @property
    def phases(self) -> int:
        return self.points_per_beat * beats_in(self.meter)


@dataclass(frozen=True)
class Placer:
    """Lays a `batch` of voices on their grids. A song's lag has the prior Normal(`lag_s`, `lag_spread_s` ** 2)."""

    batch: VoiceBatch
    language: MelodyModel
    observation: F0Model
    lag_s: float
    lag_spread_s: float

    @torch.no_grad()
    def place(self, songs: Sequence[Song]) -> list[Placing]:
        """Each song's grid and lag, on its given beats or on tracked ones."""
        bars = {}  # each song's beats with their downbeats, and its metre
        barrings = []
        for index, (song, beats) in enumerate(zip(songs, self._beats(songs), strict=True)):
            if beats.beat_in_bar is not None:
                bars[index] = beats, song.meter
                continue
            from_voice = song.beats is None and self.batch.voices[index].band is None
            meters = [song.meter] if song.meter else [Meter(4, 4), Meter(3, 4)]
            barrings += [self._barring(index, beats.time_s, meter, from_voice) for meter in meters]
        bars.update(self._find_bars(barrings))

        grids = [self._grid(index, *bars[index]) for index in range(len(songs))]
        lags = [self.lag_s] * len(songs)
        if self.lag_spread_s:
            openings = [self._grid(index, *bars[index], _LAG_SPAN_S) for index in range(len(songs))]
            lags = self._find_lags(openings)
        return [Placing(index, grid, lags[index]) for index, grid in enumerate(grids)]

    def _beats(self, songs: Sequence[Song]) -> list[Beats]:
        """Each song's given beats, or else those tracked from its band, or else from its voice."""
        voices = self.batch.voices
        missing = [voice for voice, song in zip(voices, songs, strict=True) if song.beats is None]
        contours = [voice.even for voice in missing if voice.band is None]
        beat_probabilities = [voice.band.pulse[0].sigmoid() for voice in missing if voice.band]
        from_voices = iter(track_beats_batch(contours, self.language.device))
        from_bands = iter(follow_pulses(beat_probabilities, self.language.device))

        found = []
        for index, (voice, song) in enumerate(zip(voices, songs, strict=True)):
            with for_piece(index):
                tracked = from_voices if voice.band is None else from_bands
                beats = song.beats or checked_beats(next(tracked), song.meter)
                check_overlap(beats, voice.sung_s)
            found.append(beats)
        return found

    def _grid(self, song: int, beats: Beats, meter: Meter | None, longest_s: float = math.inf) -> Grid:
        """The grid of tatums around the first `longest_s` of a song's singing."""
        first_s, last_s = self.batch.voices[song].sung_s[[0, -1]].tolist()
        span_s = (first_s, min(last_s, first_s + longest_s))
        with for_piece(song):
            return build_grid(beats, span_s, meter, self.language.tatums)

    @torch.inference_mode()
    def _bar_scores(self, placings: Sequence[Placing]) -> Tensor:
        """[G, M], on the CPU: what each bar adds to the log-likelihood of the f0, and 0 past the end."""
        tatums = [len(placing.grid.time_s) for placing in placings]
        by_length = torch.tensor(tatums).argsort(stable=True)
        fewest = 1 if self.batch.pitch.is_cpu else len(self.batch.voices)
        group_size = max(fewest, _TATUMS_AT_ONCE // max(tatums))

        rows: list[Tensor] = []
        for indices in by_length.split(group_size):
            group = [placings[index] for index in indices.tolist()]
            evidence = gather_evidence(self.batch, group, self.language, self.observation)
            problem = MelodyProblem.of(evidence, self.language).tempered(1)
            rows += problem.bar_chain().block_log_likelihoods(problem.weights()).unbind()

        scores, _ = pad_ragged(rows)
        return scores.cpu().double()[by_length.argsort()]

    def _find_lags(self, grids: Sequence[Grid]) -> list[float]:
        """Each song's lag in seconds: the peak of the parabola through the log posterior at three lags."""
        step_s = _LAG_STEP * self.lag_spread_s
        placings = []
        for song, grid in enumerate(grids):
            placings += [Placing(song, grid, self.lag_s + steps * step_s) for steps in (-1, 0, 1)]
        early, usual, late = self._bar_scores(placings).sum(-1).view(-1, 3).T

        # In units of a step: the likelihood's second difference, plus the precision of the Gaussian prior.
        curvature = (2 * usual - early - late).clamp_min(0) + (step_s / self.lag_spread_s) ** 2
        peak = (late - early) / (2 * curvature)
        return (self.lag_s + step_s * peak.nan_to_num(0).clamp(-1, 1)).tolist()

    def _barring(self, song: int, beat_s: Tensor, meter: Meter, from_voice: bool) -> _Barring:
        """The points and the sections of a song with beats at `beat_s`."""
        points_per_beat = 2 if from_voice else 1
        phases = points_per_beat * beats_in(meter)

        # The points run on for two bars after the beats and, if those come from a voice, start a bar before them.
        first = -phases if from_voice else 0
        stop = points_per_beat * len(beat_s) + 2 * phases
        point_beat = torch.arange(first, stop, dtype=beat_s.dtype) / points_per_beat
        point_s = interpolate(point_beat, torch.arange(len(beat_s), dtype=beat_s.dtype), beat_s)

        # No bar holds singing from both sides of a silence that is longer than a bar.
        sung_s = self.batch.voices[song].sung_s
        is_long_silence = sung_s.diff() > beats_in(meter) * beat_s.diff().median()
        cut_s = (sung_s[:-1] + sung_s[1:])[is_long_silence] / 2
        return _Barring(song, meter, from_voice, point_s, cut_s)

    def _find_bars(self, barrings: Sequence[_Barring]) -> dict[int, tuple[Beats, Meter | None]]:
        """By song, the beats with their places in the bar and the metre, under the best of its `barrings`."""
        if not barrings:
            return {}
        scores, sections = self._section_scores(barrings)
        log_trans = (torch.eye(scores.shape[-1], dtype=scores.dtype) - 1) * _SWITCH_COST  # [F, F]
        log_init = torch.zeros_like(log_trans[0])
        phases, totals = viterbi(log_init, log_trans, scores, sections, check=False)  # [H, S] and [H]

        costs = [_TRIPLE_COST * (barring.meter.numerator == 3) for barring in barrings]
        log_posteriors = [total - cost for total, cost in zip(totals.tolist(), costs, strict=True)]
        bars: dict[int, tuple[Beats, Meter | None]] = {}
        for index in sorted(range(len(barrings)), key=lambda index: -log_posteriors[index]):
            barring = barrings[index]
            if barring.song not in bars:
                bars[barring.song] = self._numbered_beats(barring, phases[index]), barring.meter
        return bars

    def _section_scores(self, barrings: Sequence[_Barring]) -> tuple[Tensor, Tensor]:
        """The log-likelihood [H, S, F] of each section in each phase, and the number of sections [H]."""
        placings = []
        for barring in barrings:
            for phase in range(barring.phases):
                beat_s = barring.point_s[phase :: barring.points_per_beat]
                beat_in_bar = torch.arange(len(beat_s)) % beats_in(barring.meter) + 1
                grid = self._grid(barring.song, Beats(beat_s, beat_in_bar), barring.meter)
                placings.append(Placing(barring.song, grid, self.lag_s))
        scored = zip(placings, self._bar_scores(placings), strict=True)

        most_phases = max(barring.phases for barring in barrings)
        rows = []
        for barring in barrings:
            scores = barring.point_s.new_zeros(barring.phases, len(barring.cut_s) + 1)
            for phase_scores in scores:
                # A bar belongs to the section that holds its middle.
                placing, bar_scores = next(scored)
                line_s = placing.grid.time_s[:: len(placing.grid.positions)]
                section = torch.bucketize(line_s[:-1] + line_s.diff() / 2, barring.cut_s)
                phase_scores.index_add_(0, section, bar_scores[: len(section)])
            scores += self._band_scores(barring)
            rows.append(pad(scores.T, (0, most_phases - barring.phases), value=-torch.inf))
        return pad_ragged(rows)

    def _band_scores(self, barring: _Barring) -> Tensor:
        """[F, S]: the beat network's log likelihood ratio for downbeats in each phase. Zeros if there is no band."""
        scores = barring.point_s.new_zeros(barring.phases, len(barring.cut_s) + 1)
        band = self.batch.voices[barring.song].band
        if band is None:
            return scores

        # The log odds that a beat is a downbeat, less the prior log odds of 1 to 3.
        beat, downbeat = max_pool1d(band.pulse, 2 * _PULSE_REACH + 1, 1, _PULSE_REACH).double().sigmoid()
        log_ratio = (downbeat / beat).logit(_DOWNBEAT_FLOOR) + math.log(3)  # [frames]

        # A point counts as far as it is a beat, and not at all outside the recording.
        frame = (barring.point_s / HOP_S).round().long()
        clamped = frame.clamp(0, len(log_ratio) - 1)
        point_scores = (beat * log_ratio)[clamped] * (frame == clamped)
        phase = torch.arange(len(frame)) % barring.phases
        section = torch.bucketize(barring.point_s, barring.cut_s)
        return scores.index_put_((phase, section), point_scores, accumulate=True)

    def _numbered_beats(self, barring: _Barring, phases: Tensor) -> Beats:
        """The beats and their places in the bar, given each section's phase [S]."""
        voice = self.batch.voices[barring.song]
        point_s = barring.point_s
        section = torch.bucketize(point_s, barring.cut_s)
        point_in_bar = (torch.arange(len(point_s)) - phases[section]) % barring.phases
        kept = point_in_bar % barring.points_per_beat == 0

        # A voice's beats start with the first sung bar.
        if barring.from_voice:
            earlier_downbeat_s = point_s[(point_in_bar == 0) & (point_s <= voice.sung_s[0] + _EARLY_S)]
            if len(earlier_downbeat_s):
                kept &= point_s >= earlier_downbeat_s[-1]

        # A band's beats span the recording, if that holds more than a bar.
        if voice.band is not None:
            duration_s = len(voice.band.candidates) * HOP_S
            in_recording = kept & (point_s > -_EARLY_S) & (point_s < duration_s)
            if in_recording.sum() > barring.phases:
                kept = in_recording
        return Beats(point_s[kept], point_in_bar[kept] // barring.points_per_beat + 1)
