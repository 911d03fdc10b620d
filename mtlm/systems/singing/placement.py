"""The metre, the downbeats and the singer's lag of each song, chosen by the melody model's marginal likelihood.

Beats are given or tracked. If they have no downbeats, every metre and every phase of the bar line is a hypothesis,
and is scored by log P(f0 | grid) with the melody summed out. Long silences cut a song into sections, and Viterbi
over the sections lets the phase change between them. The lag of the voice behind the grid is found likewise.
Passages that return ask for the same bar lines, and may cut a section at a breath (`bar_returns.py`).
A user's marks cut sections too, and fix the phase of those that they start (`correcting.py`).

A voice's `even` is its f0 every 10 ms. With a band, `band.pulse` [2, frames] has the beat network's logits of a beat
and of a downbeat at the same frames. The melody model has `language.tatums` positions in its bar. `tempered(1)` drops
its factor of the previous pitch, so that `bar_chain` can sum the melodies a whole bar at a time.

Shapes: G grids (`Placing`s) of up to M bars; H hypotheses of song and metre, with up to S sections and F phases.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from mtlm.errors import InputError
from mtlm.features.articulation import HOP_S
from mtlm.features.beats import follow_pulses, track_beats_batch
from mtlm.inference import posteriors, viterbi
from mtlm.inference.ragged import pad_ragged
from mtlm.language.melody import MelodyModel
from mtlm.music import Beats, Meter
from mtlm.music.beat_grid import interpolate
from mtlm.observation.singing import F0Model
from mtlm.systems.corrections import nearest
from mtlm.systems.singing.bar_returns import Votes, agreeing_phases, find_votes, odd_bar_at
from mtlm.systems.singing.correcting import (
    OFF_BEAT,
    beats_off,
    check_on_beats,
    from_the_start,
    joined,
    later_tempi,
    marks_of,
    renumbered,
    with_some_beats,
)
from mtlm.systems.singing.evidence import BarOdds, Placing, gather_evidence
from mtlm.systems.singing.grid import Grid, beats_in, build_grid, check_overlap, checked_beats, usual_bar
from mtlm.systems.singing.harmony import log_downbeat_ratio
from mtlm.systems.singing.problem import MelodyProblem
from mtlm.systems.singing.song import Song, VoiceBatch
from mtlm.systems.stages import for_piece

# Set by hand.
_LAG_SPAN_S = 360.0
"""The lag is measured on no more of a recording than this."""
_LAG_STEP = 1.5
"""The distance between the three lags that are scored, in standard deviations of the lag's prior."""
_SWITCH_COST = 10.0
"""Nats for a change of phase, which makes a bar of irregular length."""
_CHART_SECTION = 8
"""With no singer, the phase may change after every so many beats."""
_EARLY_S = 0.08
"""How long before its beat a voice may start."""
_TRIPLE_COST = 2.0
"""Nats against 3/4, the rarer metre."""
_PULSE_REACH = 4
"""Frames on each side of a beat in which the beat network's peak counts for it."""
_DOWNBEAT_FLOOR = 0.03
"""P(downbeat | beat) is kept this far from 0 and 1."""
_RATE_RANGE = (30, 300)
"""The beats a minute that can be tracked."""
_JUST_BEFORE_S = 0.001
"""A section begins this long before its mark, so as to hold it."""
_DOUBT_POWER = 0.2
"""The power on the likelihoods in `BarOdds`. The model takes the frames for independent, and is far too sure."""
_TATUMS_AT_ONCE = 8000
"""Placings are scored as many at a time as fill this; on a GPU, at least as many as there are songs."""


class _Barring(NamedTuple):
    """One hypothesis of metre for one song. The downbeat may fall on any of a bar's points: its phase."""

    song: int
    meter: Meter
    prior_power: float
    """The voice's `Trust.bar_prior_power`."""
    from_voice: bool
    """Whether the beats were tracked from a voice."""
    points_per_beat: int
    """2 for beats that may be half a beat out: those from a voice, and those that a mark lies between. Otherwise 1."""
    point_s: Tensor
    """The times of the points."""
    cut_s: Tensor
    """[sections - 1]: the times between sections. The phase may change there."""
    silence_s: Tensor
    """Those of `cut_s` that no bar with singing reaches across."""
    votes: Votes | None
    """None if the returns have no say."""
    marks: tuple[int, ...]
    """The points at which bars are said to start, in order."""
    ends_at_mark: bool
    """Whether another metre begins at the last of them, so that what is sung later does not count."""

    @property
    def phases(self) -> int:
        return self.points_per_beat * beats_in(self.meter)


class _Bars(NamedTuple):
    """One song's beats with their downbeats, its metre if that is known, and the odds of any search for the two."""

    beats: Beats
    meter: Meter | None
    odds: BarOdds | None = None


class _BarScores(NamedTuple):
    """The log-likelihood of a song in each of F phases, up to each of its bar lines in that phase."""

    line_s: list[Tensor]
    """[F][bars + 1]"""
    totals: list[Tensor]
    """[F][bars + 1], from 0."""


@dataclass(frozen=True)
class Placer:
    """Lays a `batch` of voices on their grids. A song's lag has the prior Normal(`lag_s`, `lag_spread_s` ** 2)."""

    batch: VoiceBatch
    language: MelodyModel
    observation: F0Model
    lag_s: float
    lag_spread_s: float
    returns: bool = True

    @torch.no_grad()
    def place(self, songs: Sequence[Song]) -> list[Placing]:
        """Each song's grid and lag, on its given beats or on tracked ones."""
        firsts_s = [float(voice.active_s[0]) for voice in self.batch.voices]
        songs = [from_the_start(song, first_s) for song, first_s in zip(songs, firsts_s, strict=True)]
        marks = [marks_of(song, first_s) for song, first_s in zip(songs, firsts_s, strict=True)]

        bars = {}
        barrings = []
        for index, (song, beats) in enumerate(zip(songs, self._beats(songs), strict=True)):
            if beats.beat_in_bar is not None:
                bars[index] = _Bars(beats, song.meter)
                continue
            meters = [song.meter] if song.meter else [Meter(4, 4), Meter(3, 4)]
            barrings += [
                self._barring(index, beats.time_s, meter, song.beats is None, marks[index]) for meter in meters
            ]
        bars.update(self._find_bars(barrings))

        for index, song in enumerate(songs):
            if marks[index] or song.some_beats is not None:
                bars[index] = _corrected(bars[index], song.some_beats, marks[index])

        grids = [self._grid(index, *bars[index][:2]) for index in range(len(songs))]
        lags = [self.lag_s] * len(songs)
        if self.lag_spread_s:
            openings = [self._grid(index, *bars[index][:2], _LAG_SPAN_S) for index in range(len(songs))]
            lags = self._find_lags(openings)
        return [Placing(index, grid, lags[index], songs[index], bars[index].odds) for index, grid in enumerate(grids)]

    def _beats(self, songs: Sequence[Song]) -> list[Beats]:
        """Each song's given beats, or else tracked ones. A song is tracked again for each further tempo that it has."""
        runs: list[tuple[int, float, float | None]] = []  # a song, a time, and its beats a minute from then on
        for index, (voice, song) in enumerate(zip(self.batch.voices, songs, strict=True)):
            if song.beats is None:
                tempi = {0.0: song.tempo, **later_tempi(song, float(voice.active_s[0]))}
                with for_piece(index):
                    runs += [(index, time_s, _beat_rate(tempo, song.meter)) for time_s, tempo in tempi.items()]

        tracked: dict[int, Tensor] = {}
        for (index, time_s, _), beats in zip(runs, self._tracked(runs), strict=True):
            tracked[index] = joined(tracked[index], beats.time_s, time_s) if time_s else beats.time_s

        found = []
        for index, (voice, song) in enumerate(zip(self.batch.voices, songs, strict=True)):
            with for_piece(index):
                beats = song.beats or checked_beats(Beats(tracked[index]), song.meter)
                check_overlap(beats, voice.active_s)
                check_on_beats(song, float(voice.active_s[0]))
            found.append(beats)
        return found

    def _tracked(self, runs: Sequence[tuple[int, float, float | None]]) -> list[Beats]:
        """The beats of each run's song at the run's tempo: from its band, or else from its voice."""
        voices = [(self.batch.voices[index], rate) for index, _, rate in runs]
        device = self.language.device
        contours = [voice.even for voice, _ in voices if voice.band is None]
        solo_rates = [rate for voice, rate in voices if voice.band is None]
        from_voices = iter(track_beats_batch(contours, device, tempi=solo_rates))

        beat_probabilities = [voice.band.pulse[0].sigmoid() for voice, _ in voices if voice.band]
        band_rates = [rate for voice, rate in voices if voice.band]
        from_bands = iter(follow_pulses(beat_probabilities, device, tempi=band_rates))
        return [next(from_voices if voice.band is None else from_bands) for voice, _ in voices]

    def _grid(self, song: int, beats: Beats, meter: Meter | None, longest_s: float = math.inf) -> Grid:
        """The grid of tatums around the first `longest_s` of a song's singing."""
        first_s, last_s = self.batch.voices[song].active_s[[0, -1]].tolist()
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
            evidence = gather_evidence(self.batch, group, self.language, self.observation, is_trial=True)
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

    def _barring(
        self, song: int, beat_s: Tensor, meter: Meter, is_tracked: bool, marks: Mapping[float, Meter | None]
    ) -> _Barring:
        """The points and the sections of a song with beats at `beat_s`."""
        voice = self.batch.voices[song]
        from_voice = is_tracked and voice.band is None
        is_half_out = is_tracked and any(beats_off(beat_s, time_s) > OFF_BEAT for time_s in marks)
        points_per_beat = 2 if from_voice or is_half_out else 1
        phases = points_per_beat * beats_in(meter)

        # The points run on for two bars after the beats and, if those come from a voice, start a bar before them.
        first = -phases if from_voice else 0
        stop = points_per_beat * len(beat_s) + 2 * phases
        point_beat = torch.arange(first, stop, dtype=beat_s.dtype) / points_per_beat
        point_s = interpolate(point_beat, torch.arange(len(beat_s), dtype=beat_s.dtype), beat_s)

        # No bar holds singing from both sides of a silence that is longer than a bar.
        gap_s = (voice.sung_s[:-1] + voice.sung_s[1:]) / 2
        gap_beats = voice.sung_s.diff() / beat_s.diff().median()
        cut_s = silence_s = gap_s[gap_beats > beats_in(meter)]

        votes = None
        if not len(voice.sung_s):
            cut_s = (beat_s[:-1] + beat_s.diff() / 2)[_CHART_SECTION::_CHART_SECTION].contiguous()
        elif self.returns:
            votes = find_votes(voice, beat_s, beats_in(meter), points_per_beat)
            cut_s = torch.cat([silence_s, odd_bar_at(votes, gap_s, gap_beats)]).unique()

        # The marks up to the first change of metre. Each goes to a beat, unless it lies well between two.
        stop_s = min((time_s for time_s, new_meter in marks.items() if new_meter), default=math.inf)
        points = set()
        for time_s in marks:
            step = 1 if beats_off(beat_s, time_s) > OFF_BEAT / 2 else points_per_beat
            if time_s <= stop_s:
                points.add(step * nearest(point_s[::step].numpy(), time_s))
        return _Barring(
            song=song,
            meter=meter,
            prior_power=voice.trust.bar_prior_power,
            from_voice=from_voice,
            points_per_beat=points_per_beat,
            point_s=point_s,
            cut_s=cut_s,
            silence_s=silence_s,
            votes=votes,
            marks=tuple(sorted(points)),
            ends_at_mark=stop_s < math.inf,
        )

    def _find_bars(self, barrings: Sequence[_Barring]) -> dict[int, _Bars]:
        """By song, the beats with their places in the bar and the metre, under the best of its `barrings`."""
        if not barrings:
            return {}
        bar_scores = self._phase_scores(barrings)
        rows = [self._section_scores(*pair) for pair in zip(barrings, bar_scores, strict=True)]
        phases, totals, probabilities = _best_phases(barrings, rows)

        if any(barring.marks for barring in barrings):
            barrings = list(barrings)
            for index, barring in enumerate(barrings):
                if barring.marks:
                    barrings[index], rows[index] = self._marked(barring, bar_scores[index], phases[index])
            phases, totals, probabilities = _best_phases(barrings, rows)

        is_triple = totals.new_tensor([each.meter.numerator == 3 for each in barrings])
        log_posteriors = totals - _TRIPLE_COST * is_triple * totals.new_tensor([each.prior_power for each in barrings])
        bars: dict[int, _Bars] = {}
        for index in log_posteriors.argsort(descending=True, stable=True).tolist():
            barring = barrings[index]
            if barring.song not in bars:
                rivals = log_posteriors[[other.song == barring.song for other in barrings]]
                meter_share = (_DOUBT_POWER * rivals).softmax(0).max()
                odds = BarOdds(barring.cut_s, meter_share * probabilities[index, : len(barring.cut_s) + 1])
                bars[barring.song] = _Bars(self._numbered_beats(barring, phases[index]), barring.meter, odds)
        return bars

    def _marked(self, barring: _Barring, bar_scores: _BarScores, first_phases: Tensor) -> tuple[_Barring, Tensor]:
        """`barring` with a section from each mark, and its scores [S, F], given its phases without the marks."""
        points = torch.tensor(barring.marks)
        mark_s = barring.point_s[points] - _JUST_BEFORE_S
        marked = barring._replace(cut_s=torch.cat([barring.cut_s, mark_s]).sort().values)
        scores = self._section_scores(marked, bar_scores)

        # A section keeps the phase that it had, or takes that of a mark.
        start_s = pad(marked.cut_s, (1, 0), value=-math.inf)
        own_phase = first_phases[torch.bucketize(start_s, barring.cut_s, right=True)]  # [S]
        phase = torch.arange(barring.phases)
        mark_phase = points % barring.phases
        allowed = (phase == own_phase[:, None]) | torch.isin(phase, mark_phase)
        allowed[torch.bucketize(mark_s, marked.cut_s, right=True)] = phase == mark_phase[:, None]
        return marked, scores.masked_fill(~allowed, -torch.inf)

    def _phase_scores(self, barrings: Sequence[_Barring]) -> list[_BarScores]:
        """The melody model's scores of the bars of each barring, in each of its phases."""
        placings = []
        for barring in barrings:
            for phase in range(barring.phases):
                beat_s = barring.point_s[phase :: barring.points_per_beat]
                beat_in_bar = torch.arange(len(beat_s)) % beats_in(barring.meter) + 1
                grid = self._grid(barring.song, Beats(beat_s, beat_in_bar), barring.meter)
                placings.append(Placing(barring.song, grid, self.lag_s))
        scored = zip(placings, self._bar_scores(placings), strict=True)

        found = [_BarScores([], []) for _ in barrings]
        for barring, own in zip(barrings, found, strict=True):
            for placing, bar_scores in islice(scored, barring.phases):
                line_s = placing.grid.time_s[:: len(placing.grid.positions)]
                if not len(self.batch.voices[barring.song].sung_s):  # Bars of rests say nothing of their phase.
                    bar_scores = torch.zeros_like(bar_scores)
                own.line_s.append(line_s)
                own.totals.append(pad(bar_scores[: len(line_s) - 1].cumsum(0), (1, 0)))
        return found

    def _section_scores(self, barring: _Barring, bar_scores: _BarScores) -> Tensor:
        """[S, F]: the log-likelihood of each section in each phase."""
        cut_s = barring.cut_s.numpy()
        is_mark = np.isin(cut_s, barring.point_s[list(barring.marks)].numpy() - _JUST_BEFORE_S)
        sung_s = self.batch.voices[barring.song].sung_s.numpy()
        is_silence = np.isin(cut_s, barring.silence_s.numpy())
        rows = []
        for line_s, totals in zip(*bar_scores, strict=True):
            # In a silence, a bar belongs to the section that holds its middle. Other cuts share it by its sung frames.
            middle_s = (line_s[:-1] + line_s.diff() / 2).numpy()
            in_silence = totals.numpy()[np.searchsorted(middle_s, cut_s, "right")]
            shared_out = np.interp(sung_s.searchsorted(cut_s), sung_s.searchsorted(line_s.numpy()), totals.numpy())
            at_cuts = np.where(is_silence, in_silence, shared_out)
            rows.append(np.diff(np.r_[0, at_cuts, totals[-1]]))

        power = self.batch.voices[barring.song].trust.melody_power
        scores = power * torch.from_numpy(np.stack(rows)) + self._band_scores(barring)  # [F, S]
        start_s = pad(barring.cut_s, (1, 0), value=-math.inf)
        if is_mark.any() and barring.ends_at_mark:
            scores = scores * (start_s < cut_s[is_mark][-1])
        return scores.T

    def _band_scores(self, barring: _Barring) -> Tensor:
        """[F, S]: the log likelihood ratio of each phase, from the beat network and the chords. 0 with no band."""
        scores = barring.point_s.new_zeros(barring.phases, len(barring.cut_s) + 1)
        voice = self.batch.voices[barring.song]
        band = voice.band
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

        # The chords are raised to the prior's power, as only the network's evidence counts too much.
        on_downbeat, elsewhere = log_downbeat_ratio(voice.chords, barring.point_s, barring.phases)
        scores.index_add_(1, section, barring.prior_power * elsewhere.expand(barring.phases, -1))
        point_scores = point_scores + barring.prior_power * (on_downbeat - elsewhere)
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
            earlier_downbeat_s = point_s[(point_in_bar == 0) & (point_s <= voice.active_s[0] + _EARLY_S)]
            if len(earlier_downbeat_s):
                kept &= point_s >= earlier_downbeat_s[-1]

        # A band's beats span the recording, if that holds more than a bar.
        if voice.band is not None:
            duration_s = len(voice.band.candidates) * HOP_S
            in_recording = kept & (point_s > -_EARLY_S) & (point_s < duration_s)
            if in_recording.sum() > barring.phases:
                kept = in_recording
        return Beats(point_s[kept], point_in_bar[kept] // barring.points_per_beat + 1)


def _best_phases(barrings: Sequence[_Barring], rows: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """From H tables of scores [S, F]: the best phases [H, S], their totals [H], and each one's probability [H, S]."""
    most_phases = max(row.shape[1] for row in rows)
    scores, sections = pad_ragged([pad(row, (0, most_phases - row.shape[1]), value=-torch.inf) for row in rows])
    switch_costs = _SWITCH_COST * scores.new_tensor([barring.prior_power for barring in barrings])
    log_trans = (torch.eye(most_phases, dtype=scores.dtype) - 1) * switch_costs[:, None, None]  # [H, F, F]
    log_init = scores.new_zeros(most_phases)
    phases, totals = viterbi(log_init, log_trans, scores, sections, check=False)
    shares = posteriors(log_init, _DOUBT_POWER * log_trans, _DOUBT_POWER * scores, sections, check=False)  # [H, S, F]
    probabilities = shares.gather(-1, phases.clamp_min(0)[..., None])[..., 0]

    # A song with returns is no chain. Its probabilities are the shares among the paths of a beam.
    for index, (barring, row) in enumerate(zip(barrings, rows, strict=True)):
        if barring.votes is not None and len(barring.votes.weight):
            own_trans = log_trans[index, : barring.phases, : barring.phases]
            paths, path_totals = agreeing_phases(barring.votes, barring.cut_s, row, own_trans)
            phases[index, : len(row)] = paths[0]
            totals[index] = path_totals[0]
            probabilities[index, : len(row)] = (_DOUBT_POWER * path_totals).softmax(0) @ (paths == paths[0]).double()
    return phases, totals, probabilities


def _corrected(bars: _Bars, some_beats: Beats | None, marks: Mapping[float, Meter | None]) -> _Bars:
    """`bars` with the beats that are given for a part of the song, and with every one of its `marks` on a downbeat."""
    beats = bars.beats if some_beats is None else with_some_beats(bars.beats, some_beats)
    assert beats.beat_in_bar is not None
    downbeats = (beats.beat_in_bar == 1).nonzero()[:, 0].tolist()
    meter = bars.meter or Meter(usual_bar(downbeats, len(beats.time_s), None), 4)
    return bars._replace(beats=renumbered(beats, marks, meter), meter=meter)


def _beat_rate(tempo: float | None, meter: Meter | None) -> float | None:
    """The beats a minute at `tempo` quarter notes a minute."""
    if tempo is None:
        return None
    rate = tempo / (meter.beat_q if meter else 1)
    slowest, fastest = _RATE_RANGE
    if not slowest <= rate <= fastest:
        raise InputError(f"the tempo {tempo:g} cannot be met: a song has {slowest:g} to {fastest:g} beats a minute")
    return rate
