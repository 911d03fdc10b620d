"""A played melody to note values and bar lines."""

import math
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io import load_model, read_midi
from mtlm.language.rhythm import TICKS, Automaton, PatternModel, RhythmModel
from mtlm.language.rhythm.base import written
from mtlm.language.rhythm.rhythm import LONGEST, bar_ticks
from mtlm.language.rhythm.trellis import Evidence, Reading, Trellis
from mtlm.music import Meter, Notes, Transcription
from mtlm.observation.rhythm import CueNetwork, ExpressiveTiming, Timing
from mtlm.observation.rhythm.cues import Cues
from mtlm.systems.base import Gibbs, Method, Transcriber, Viterbi
from mtlm.systems.rhythm.cues import weigh_arcs
from mtlm.systems.rhythm.events import Events
from mtlm.systems.rhythm.learning import sample_tables
from mtlm.systems.rhythm.particles import ParticleFilter, Particles

_METER_NOTES = 300
"""The metre is chosen on this many notes from the start."""
_WINDOW, _LOOKAHEAD = 400, 16
"""Posteriors are taken over windows of notes, which bounds the memory that their gradients need."""
_USUAL_TEMPO, _TEMPO_SPREAD, _GIVEN_SPREAD = 100.0, 0.45, 0.1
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
        adapt: read twice, the second time with the player's own precision and the piece's own rhythms.
    """

    system = "rhythm"

    def __init__(
        self,
        language: RhythmModel | str | Path = "rhythm_context",
        timing: Timing | None = None,
        cues: CueNetwork | str | Path | None = None,
        adapt: bool = True,
    ) -> None:
        super().__init__()
        self.language = language if isinstance(language, RhythmModel) else load_model(language, RhythmModel)
        self.timing = ExpressiveTiming() if timing is None else timing
        self.cues = load_model(cues, CueNetwork) if isinstance(cues, str | Path) else cues
        self.adapt = adapt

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

        automaton, *others = automata = self.language.automata(meter)
        if others:
            evidence = torch.stack([take.trellis(one, timing, _METER_NOTES).log_likelihood() for one in automata])
            automaton = automata[int(evidence.argmax())]
        if isinstance(self.language, PatternModel) and isinstance(inference, Gibbs):
            run = sample_tables(self.language, take.trellis(automaton, timing).evidence, inference, progress)
            automaton, diagnostics, inference = (
                self.language.automaton(run.best[0]),
                {"r_hat": float(run.r_hat)},
                Viterbi(),
            )

        reading = _decode(take.trellis(automaton, timing), inference)
        if self.adapt:
            values = _values(automaton, reading).to(take.intervals.dtype) / TICKS
            timing = timing.adapt(take.intervals, values, timing.tempi[reading.tempi[:-1]])
        posterior, counts = _expectations(take.trellis(automaton, timing), reading, self.adapt)
        if self.adapt:
            reading = _decode(take.trellis(self.language.adapt(automaton, counts), timing), inference)
        confidence = posterior.gather(-1, automaton.graph.symbol[reading.arcs].unsqueeze(-1)).squeeze(-1)
        result = _transcription(events, automaton, reading, timing, confidence, meter)
        return replace(result, diagnostics=diagnostics)


class _Take:
    """One performance, on the device and in the dtype of `like`, as evidence for any automaton."""

    def __init__(self, events: Events, like: Tensor, tempo: float | None, network: CueNetwork | None) -> None:
        self.intervals, self.network = events.onset_s.diff().to(like), network
        self.centre, self.spread = (_USUAL_TEMPO, _TEMPO_SPREAD) if tempo is None else (tempo, _GIVEN_SPREAD)
        if network is not None:
            # Played back at a usual tempo, a take suggests the values that the given tempo implies.
            heard = self.intervals * (self.centre / _USUAL_TEMPO)
            self.cues = Cues(*(each[0] for each in network(heard[None], events.pitch.to(like.device)[None])))

    def trellis(self, automaton: Automaton, timing: Timing, length: int | None = None) -> Trellis:
        """The trellis of the first `length` intervals."""
        intervals, log_cues = self.intervals[:length], None
        log_tempo = -0.5 * ((timing.tempi.log() - math.log(60 / self.centre)) / self.spread) ** 2
        log_emit = timing.log_emit(intervals, automaton.graph.values.to(intervals.dtype) / TICKS)
        if self.network is not None:
            log_cues = weigh_arcs(self.network, Cues(*(each[:length] for each in self.cues)), automaton)
        return Trellis(automaton, Evidence(log_emit, log_tempo.log_softmax(0), timing.log_walk(intervals), log_cues))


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


def _expectations(trellis: Trellis, reading: Reading, count: bool) -> tuple[Tensor, list[Tensor]]:
    """The posterior of each value at each interval [T, X], and if `count` the expected uses of the mixes."""
    automaton, graph = trellis.automaton, trellis.graph
    posteriors, counts = [], []
    for start in range(0, len(reading.arcs), _WINDOW):
        evidence = trellis.evidence[start : start + _WINDOW + _LOOKAHEAD]
        if start:
            pinned = torch.full_like(automaton.log_init, -torch.inf).scatter(0, reading.states[start : start + 1], 0.0)
            automaton, evidence = (
                replace(automaton, log_init=pinned),
                replace(evidence, log_tempo=0 * evidence.log_tempo),
            )
        arcs, mixes = Trellis(automaton, evidence).expectations(count)
        posteriors.append(arcs.new_zeros(len(arcs), len(graph.values)).index_add(1, graph.symbol, arcs)[:_WINDOW])
        counts.append(mixes)
    return torch.cat(posteriors).clamp(0, 1), [torch.stack(each).sum(0) for each in zip(*counts, strict=True)]


def _transcription(
    events: Events, automaton: Automaton, reading: Reading, timing: Timing, confidence: Tensor, meter: Meter | None
) -> Transcription:
    meter = automaton.meter or meter or Meter(4, 4)
    tempi, intervals = timing.tempi[reading.tempi].cpu().double(), events.onset_s.diff()
    values, played = _values(automaton, reading).cpu(), intervals / tempi[:-1] * TICKS
    in_time = (played / values).log().abs() < 0.5
    in_time |= ~in_time.any()
    tempo = 60 * values[in_time].sum() / TICKS / intervals[in_time].sum()
    # A silence longer than any note value gets the whole bars that it lacks.
    bars = ((played - values) / bar_ticks(meter)).round().long().clamp_min(0) * (played > LONGEST)
    rhythm = written(automaton, reading.states[:1], (values + bars * bar_ticks(meter)).to(reading.states.device))
    notes = events.written(replace(rhythm, onsets=rhythm.onsets.cpu()), meter, tempi, confidence.cpu().double())
    return Transcription(notes, meter=meter, tempo=float(tempo), log_prob=float(reading.log_prob))
