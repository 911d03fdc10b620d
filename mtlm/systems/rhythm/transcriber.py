"""A played melody to note values and bar lines."""

import math
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io import load_model, read_midi
from mtlm.language.rhythm import TICKS, Automaton, RhythmModel
from mtlm.language.rhythm.base import written
from mtlm.language.rhythm.rhythm import LONGEST, bar_ticks
from mtlm.language.rhythm.trellis import Evidence, Reading, Trellis
from mtlm.music import Meter, Notes, Transcription
from mtlm.observation.rhythm import ExpressiveTiming, Timing
from mtlm.systems.base import Method, Transcriber, Viterbi
from mtlm.systems.rhythm.events import Events

_METER_NOTES = 300
"""The metre is chosen on this many notes from the start."""
_WINDOW, _LOOKAHEAD = 400, 16
"""Posteriors are taken over windows of notes, which bounds the memory that their gradients need."""
_USUAL_TEMPO, _TEMPO_SPREAD, _GIVEN_SPREAD = 100.0, 0.45, 0.1


class RhythmTranscriber(Transcriber):
    """Reads note values from onset times, with no click and no known tempo.

    The source is a MIDI file, `Notes`, or a tensor of onset times in seconds. Options: `meter` such as "3/4",
    `tempo` in quarter notes a minute (roughly), and the `track` of a MIDI file.

    Args:
        language: a rhythm model, the name of a shipped table, or the path of a saved one.
        timing: how values are played; by default `ExpressiveTiming()`.
        adapt: read twice, the second time with the player's own precision and the piece's own rhythms.
    """

    system = "rhythm"

    def __init__(
        self, language: RhythmModel | str | Path = "rhythm_context", timing: Timing | None = None, adapt: bool = True
    ) -> None:
        super().__init__()
        self.language = language if isinstance(language, RhythmModel) else load_model(language, RhythmModel)
        self.timing = ExpressiveTiming() if timing is None else timing
        self.adapt = adapt

    def methods(self) -> tuple[Method, ...]:
        return (Viterbi(),)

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
        intervals = events.onset_s.diff().to(self.timing.tempi)
        timing = self.timing if tempo is None else self.timing.between(60 / tempo / 1.5, 60 / tempo * 1.5, 24)

        def trellis(automaton: Automaton, timing: Timing, length: int | None = None) -> Trellis:
            return Trellis(automaton, _evidence(automaton, timing, intervals[:length], tempo))

        automaton, *others = automata = self.language.automata(meter)
        if others:
            evidence = torch.stack([trellis(one, timing, _METER_NOTES).log_likelihood() for one in automata])
            automaton = automata[int(evidence.argmax())]
        reading = trellis(automaton, timing).viterbi()
        if self.adapt:
            timing = timing.adapt(intervals, _values(automaton, reading) / TICKS, timing.tempi[reading.tempi[:-1]])
        posterior, counts = _expectations(trellis(automaton, timing), reading)
        if self.adapt:
            reading = trellis(self.language.adapt(automaton, counts), timing).viterbi()
        confidence = posterior.gather(-1, automaton.graph.symbol[reading.arcs].unsqueeze(-1)).squeeze(-1)
        return _transcription(events, automaton, reading, timing, confidence, meter)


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


def _evidence(automaton: Automaton, timing: Timing, intervals: Tensor, tempo: float | None) -> Evidence:
    centre, spread = (_USUAL_TEMPO, _TEMPO_SPREAD) if tempo is None else (tempo, _GIVEN_SPREAD)
    log_tempo = -0.5 * ((timing.tempi.log() - math.log(60 / centre)) / spread) ** 2
    log_emit = timing.log_emit(intervals, automaton.graph.values.to(intervals.dtype) / TICKS)
    return Evidence(log_emit, log_tempo.log_softmax(0), timing.log_walk(intervals))


def _values(automaton: Automaton, reading: Reading) -> Tensor:
    return automaton.graph.values[automaton.graph.symbol[reading.arcs]]


def _expectations(trellis: Trellis, reading: Reading) -> tuple[Tensor, list[Tensor]]:
    """The posterior of each value at each interval [T, X], and the expected uses of the automaton's mixes."""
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
        arcs, mixes = Trellis(automaton, evidence).expectations()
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
