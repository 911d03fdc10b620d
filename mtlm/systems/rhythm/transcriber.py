"""A played melody to note values and bar lines."""

import math
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io import load_model, read_midi
from mtlm.language.rhythm import TICKS, Automaton, PatternModel, Rhythm, RhythmModel
from mtlm.language.rhythm.base import written
from mtlm.language.rhythm.rhythm import LONGEST, bar_ticks
from mtlm.language.rhythm.trellis import Evidence, Reading, Trellis
from mtlm.music import Meter, Notes, Transcription
from mtlm.observation.rhythm import CueNetwork, ExpressiveTiming, Timing
from mtlm.systems import Gibbs, Method, Transcriber, Viterbi
from mtlm.systems.rhythm.bars import place_bars
from mtlm.systems.rhythm.cues import weigh_values
from mtlm.systems.rhythm.events import Events
from mtlm.systems.rhythm.learning import learned, sample_counts
from mtlm.systems.rhythm.particles import ParticleFilter, Particles

_METER_NOTES = 300
"""The metre is chosen on this many notes from the start."""
_SHARPNESS = 2.5
"""A sum of the readings' probabilities to this power ranks metres nearly as Viterbi does, in a third of the time."""
_WINDOW, _LOOKAHEAD = 400, 16
"""Posteriors are taken over windows of notes, which bounds the memory that their gradients need."""
_USUAL_TEMPO, _TEMPO_SPREAD, _GIVEN_SPREAD = 100.0, 0.3, 0.1
"""The log-normal prior of the first tempo, and its spread around a tempo that is given."""
_GIVEN_RANGE = 1.35
"""The factor by which a take may depart from a given tempo: less than that between two ways to write it."""


class RhythmTranscriber(Transcriber):
    """Reads note values from onset times, with no click and no known tempo.

    The source is a MIDI file, `Notes`, or a tensor of onset times in seconds. Options: `meter` such as "3/4",
    `tempo` in quarter notes a minute (roughly), and the `track` of a MIDI file.

    Args:
        language: a rhythm model, the name of a shipped table, or the path of a saved one.
        timing: how values are played; by default `ExpressiveTiming()`.
        cues: a cue network, a shipped one's name or a saved one's path; None reads the timing alone.
        adapt: read twice, the second time with the player's own precision.
        language_weight: the power to which the language model's probabilities are raised. Under 1, it is less apt to
            trade the timing for a more usual rhythm.
    """

    system = "rhythm"

    def __init__(
        self,
        language: RhythmModel | str | Path = "rhythm_context",
        timing: Timing | None = None,
        cues: CueNetwork | str | Path | None = "rhythm_cues",
        adapt: bool = True,
        language_weight: float = 0.75,
    ) -> None:
        super().__init__()
        if not 0 < language_weight < math.inf:
            raise InputError(f"language_weight must be above 0, not {language_weight}")
        self.language = language if isinstance(language, RhythmModel) else load_model(language, RhythmModel)
        self.timing = ExpressiveTiming() if timing is None else timing
        self.cues = load_model(cues, CueNetwork) if isinstance(cues, str | Path) else cues
        self.adapt, self.language_weight = adapt, language_weight

    def methods(self) -> tuple[Method, ...]:
        if isinstance(self.language, PatternModel):
            return Gibbs(), Viterbi(), Particles()
        return Viterbi(), Particles()

    def _transcribe(
        self,
        source: Path | Notes | Tensor,
        inference: Method,
        progress: bool,
        *,
        meter: Meter | str | None = None,
        tempo: float | None = None,
        track: int | str | None = None,
    ) -> Transcription:
        meter = None if meter is None else Meter.parse(meter)
        if tempo is not None and not 10 <= tempo <= 600:
            raise InputError(f"the tempo must be from 10 to 600 quarter notes a minute, not {tempo}")
        events = Events.of(_notes(source, track))
        take, timing, diagnostics = _Take(events, self.timing.tempi, tempo, self.cues), self.timing, {}
        if tempo is not None:
            timing = timing.between(60 / tempo / _GIVEN_RANGE, 60 / tempo * _GIVEN_RANGE, 20)

        automata = self.language.automata(meter)
        if isinstance(self.language, PatternModel) and isinstance(inference, Gibbs):
            run = sample_counts(self.language, take.trellis(automata[0], timing).evidence, inference, progress)
            automata, inference = [self.language.automaton(learned(self.language, run))], Viterbi()
            diagnostics["r_hat"] = float(run.r_hat)
        candidates = [(one.tempered(self.language_weight), timing) for one in automata]
        if self.adapt and (steady := timing.steady()) is not None:
            # Exact syncopations pass for free playing of plainer values, unless a strict player is tried too.
            candidates.append((candidates[-1][0], steady))
        automaton, player = _choose(take, candidates)
        reading = _decode(take.trellis(automaton, player), inference)
        if self.adapt:
            quarters = _values(automaton, reading).to(take.intervals.dtype) / TICKS
            timing = timing.adapt(take.intervals, quarters, timing.tempi[reading.tempi[:-1]])
            reading = _decode(take.trellis(automaton, timing), inference)
        confidence = _confidence(take.trellis(automaton, timing), reading)

        values, tempi = _values(automaton, reading), timing.tempi[reading.tempi]
        if self.cues is not None and automaton.meter is not None and automaton.graph.position is not None:
            if tempo is None and bool((values == values[:1]).all() & (values[0] % 3 > 0)):
                # Equal notes are no triplets of anything: the tables only find them so, from songs' accompaniments.
                values, tempi = values * 3 // 2, tempi / 1.5
            rhythm = place_bars(automata, self.cues, values, take.pitch, tempi.mean())
        else:
            rhythm = written(automaton, reading.states[:1], values)
        result = _transcription(events, rhythm, rhythm.meter or meter or Meter(4, 4), tempi, confidence)
        return replace(result, log_prob=float(reading.log_prob), diagnostics=diagnostics)


class _Take:
    """One performance, on the device and in the dtype of `like`, as evidence for any automaton."""

    def __init__(self, events: Events, like: Tensor, tempo: float | None, network: CueNetwork | None) -> None:
        self.intervals, self.pitch, self.network = events.onset_s.diff().to(like), events.pitch.to(like.device), network
        self.centre, self.spread = (_USUAL_TEMPO, _TEMPO_SPREAD) if tempo is None else (tempo, _GIVEN_SPREAD)
        if network is not None:
            # Played back at a usual tempo, a take suggests the values that the given tempo implies.
            self.log_value = network(self.intervals[None] * (self.centre / _USUAL_TEMPO), self.pitch[None]).value[0]

    def trellis(self, automaton: Automaton, timing: Timing, length: int | None = None) -> Trellis:
        """The trellis of the first `length` intervals."""
        intervals, values = self.intervals[:length], automaton.graph.values
        log_tempo = -0.5 * ((timing.tempi.log() - math.log(60 / self.centre)) / self.spread) ** 2
        log_emit = timing.log_emit(intervals, values.to(intervals.dtype) / TICKS)
        if self.network is not None:
            log_emit = log_emit + weigh_values(self.network, self.log_value[:length], values).unsqueeze(-1)
        return Trellis(automaton, Evidence(log_emit, log_tempo.log_softmax(0), timing.log_walk(intervals)))


def _choose(take: _Take, candidates: list[tuple[Automaton, Timing]]) -> tuple[Automaton, Timing]:
    """The candidate whose best readings of the take's opening are the most probable."""
    if len(candidates) == 1:
        return candidates[0]
    scores = []
    for automaton, timing in candidates:
        heard = take.trellis(automaton, timing, _METER_NOTES).evidence
        sharpened = Evidence(*(_SHARPNESS * table for table in (heard.log_emit, heard.log_tempo, heard.log_walk)))
        scores.append(Trellis(automaton.tempered(_SHARPNESS), sharpened).log_likelihood())
    return candidates[int(torch.stack(scores).argmax())]


def _decode(trellis: Trellis, inference: Method) -> Reading:
    if isinstance(inference, Particles):
        return ParticleFilter(trellis, inference.particles)(trellis)
    return trellis.viterbi()


def _notes(source: Path | Notes | Tensor, track: int | str | None) -> Notes:
    if isinstance(source, Path):
        return read_midi(source, track=track)
    if track is not None:
        raise InputError("a track can be chosen only from a MIDI file")
    if isinstance(source, Notes):
        return source
    if not isinstance(source, Tensor) or source.dim() != 1:
        raise InputError("the rhythm system reads a MIDI file, Notes, or a tensor [N] of onset times in seconds")
    onset_s = source.detach().cpu().double().sort().values
    offset_s = torch.cat([onset_s[1:], onset_s[-1:] + onset_s[-2:].diff().sum()])
    return Notes(onset_s, offset_s, torch.full_like(onset_s, 60, dtype=torch.long))


def _values(automaton: Automaton, reading: Reading) -> Tensor:
    return automaton.graph.values[automaton.graph.symbol[reading.arcs]]


def _confidence(trellis: Trellis, reading: Reading) -> Tensor:
    """[T]: the posterior probability of each value of the reading."""
    automaton, graph = trellis.automaton, trellis.graph
    posteriors = []
    for start in range(0, len(reading.arcs), _WINDOW):
        evidence = trellis.evidence[start : start + _WINDOW + _LOOKAHEAD]
        if start:
            pinned = torch.full_like(automaton.log_init, -torch.inf).scatter(0, reading.states[start : start + 1], 0.0)
            automaton = replace(automaton, log_init=pinned)
            evidence = replace(evidence, log_tempo=0 * evidence.log_tempo)
        arcs = Trellis(automaton, evidence).arc_posteriors()[:_WINDOW]
        same_value = graph.symbol == graph.symbol[reading.arcs[start : start + _WINDOW]].unsqueeze(-1)
        posteriors.append((arcs * same_value).sum(-1))
    return torch.cat(posteriors).clamp(0, 1)


def _transcription(events: Events, rhythm: Rhythm, meter: Meter, tempi: Tensor, confidence: Tensor) -> Transcription:
    onsets, tempi, intervals = rhythm.onsets.cpu(), tempi.cpu().double(), events.onset_s.diff()
    values, played = onsets.diff(), intervals / tempi[:-1] * TICKS
    in_time = (played / values).log().abs() < 0.5
    in_time |= ~in_time.any()
    tempo = 60 * values[in_time].sum().double() / TICKS / intervals[in_time].sum()
    # A silence longer than any note value gets the whole bars that it lacks.
    bars = ((played - values) / bar_ticks(meter)).round().long().clamp_min(0) * (played > LONGEST)
    onsets = torch.cat([onsets[:1], values + bars * bar_ticks(meter)]).cumsum(0)
    notes = events.written(Rhythm(onsets), meter, tempi, confidence.cpu().double())
    return Transcription(notes, meter=meter, tempo=float(tempo))
