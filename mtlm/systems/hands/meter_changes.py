"""Find where the metre of a free take changes, between sections of several bars.

A *take* is one performance, a *press* is one note as played, and an *onset* is a position in the score.

1. The bar network has judged the bar's length around each onset. Viterbi cuts the take into *stretches* within which
   that length keeps its power of 3: bars of two and of four beats are alike in this, and bars of three are not.
2. Each stretch is read as a take of its own, in its own metre and tempo.
3. Most such stretches are only triplets, a hemiola or a weak passage. One *departs* from the reading of the whole take
   only if it has other bar lines, and clearly stronger accents on them. A change needs that on one of its sides.
4. The two readings overlap. The change is at the bar line up to which the one, and from which the other, fits best.

The changes become conditions, as those that a user gives do (`correcting.py`).

Shapes: a take has T + 1 onsets and N presses, and a stretch with its margins has E onsets.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import pad

from mtlm.inference import viterbi
from mtlm.language.hands import BarModel
from mtlm.music import Corrections, Meter
from mtlm.music.pulse import Pulse, ticks_per_quarter
from mtlm.systems.hands.correcting import Observer
from mtlm.systems.hands.decoding import Decoder, HandsWeights
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.keyboard.conditions import Conditions
from mtlm.systems.keyboard.odd_bars import Accents
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.keyboard.unit import WEIGHTS, doubled_meter

# Set by hand, on generated and spliced takes with a change, and on real ones with none.
_ONSET_WEIGHT = 1 / 8
"""The factor on each onset's local log probabilities, which it shares with its neighbours."""
_LEAST_LOG_LOCAL = -6.0
"""A floor on them."""
_CHANGE_COST = 4.0
"""Nats for a new stretch."""
_LEAST_SHARE = 0.15
_LEAST_ONSETS = (16, 96)
"""A stretch has this share of the take's onsets, clamped to that range."""
_LEAST_BARS = 6
"""Of a section."""
_SAME_LINES = 0.75
"""Two readings agree if this share of the bar lines of either are the other's too."""
_LEAST_ACCENT_GAIN = 0.6
"""By how much the mean accent on a departing stretch's bar lines exceeds that on the whole reading's."""
_SAME_TEMPO = 0.1
"""Two tempi whose logarithms are this close are the same."""
_MARGIN = 16
"""The onsets on either side of a stretch that are read with it, and among which its true ends are sought."""
_ODD_BAR_COST = 4.0
"""Nats for a change within a bar of the old metre."""


class _Reading(NamedTuple):
    """The best path through a take, or through a part of it. Its arrays [T + 1] are 0 at the take's other onsets."""

    meter: Meter
    tempo: float
    """Quarter notes a minute."""
    log_fit: np.ndarray
    """The log weight of the step that leads to each onset."""
    starts_bar: np.ndarray
    accent: np.ndarray
    """The sum of how loud, how low and how long each onset is, in standard deviations."""


class _Verdict(NamedTuple):
    """The reading that holds for a stretch, and whether it has other bar lines than that of the whole take."""

    reading: _Reading
    departs: bool


@torch.no_grad()
def with_meter_changes(
    evidence: HandsEvidence, observe: Observer, language: BarModel, weights: HandsWeights
) -> HandsEvidence:
    """`evidence` with the `changes` of those takes whose metre is neither given nor the same throughout."""
    all_edges = [_stretches(evidence, piece) for piece in range(len(evidence.takes))]
    if all(len(edges) == 2 for edges in all_edges):
        return evidence
    wholes = _readings(evidence, language, weights)

    changes = []
    for take, press_onset, edges, whole in zip(evidence.takes, evidence.onset.cpu(), all_edges, wholes, strict=True):
        onset = press_onset[: len(take.notes)].numpy()
        spans = list(pairwise(edges)) if len(edges) > 2 else []
        readings = [_read_alone(take, onset, *span, observe, language, weights) for span in spans]
        changes.append(_changes(whole, readings, spans))
    return replace(evidence, changes=tuple(changes)) if any(changes) else evidence


def _stretches(evidence: HandsEvidence, piece: int) -> list[int]:
    """The first onset of each stretch of a take, and then its number of onsets."""
    take = evidence.takes[piece]
    count = int(evidence.lengths[piece]) + 1
    is_open = take.has_open_meter and take.some_taps is None  # Given beats are counted in one metre.
    if evidence.log_local is None or not is_open or take.is_melody:
        return [0, count]

    log_emit = _ONSET_WEIGHT * evidence.log_local[piece, :count].cpu().clamp_min(_LEAST_LOG_LOCAL)  # [T + 1, powers]
    log_trans = _CHANGE_COST * (torch.eye(log_emit.shape[1], dtype=log_emit.dtype) - 1)
    states = viterbi(torch.zeros_like(log_emit[0]), log_trans, log_emit).path.numpy()

    # A run of one state that is too short belongs to the stretch before it.
    firsts = np.flatnonzero(np.diff(states, prepend=-1))
    firsts = firsts[np.diff(firsts, append=count) >= np.clip(_LEAST_SHARE * count, *_LEAST_ONSETS)]
    return [0, *firsts[1:][np.diff(states[firsts]) != 0].tolist(), count]


def _readings(evidence: HandsEvidence, language: BarModel, weights: HandsWeights) -> list[_Reading]:
    """The best reading of each take, in its likeliest metre."""
    decoder = Decoder(evidence, torch.zeros_like(evidence.lengths), language, weights, None)
    path = decoder.trellis.viterbi()
    log_place = decoder.log_place.gather(2, path.states.clamp_min(0)[..., None])[..., 0]  # [B, T + 1]
    log_value = decoder.trellis.log_emit[..., 0].gather(2, path.symbols.clamp_min(0)[..., None])[..., 0]  # [B, T]
    log_fit = log_place + pad(log_value, (1, 0))
    tables = (evidence.lengths, evidence.onset, evidence.intervals, decoder.ticks(path), log_fit)

    readings = []
    rows = zip(evidence.takes, evidence.meters, *(table.cpu().numpy() for table in tables), strict=True)
    for take, (meter, *_), steps, onset, intervals_s, all_ticks, own_fit in rows:
        ticks = all_ticks[: steps + 1]
        accents = Accents.of(take, onset, ticks)
        accent = accents.strength.sum(1)[np.searchsorted(accents.ticks, ticks)]
        tempi = 60 * np.diff(ticks) / ticks_per_quarter(meter) / intervals_s[:steps]
        starts_bar = ticks % Pulse.of(meter).bar_ticks == 0
        tempo = float(np.median(tempi[tempi > 0])) if tempi.any() else 1.0
        readings.append(_Reading(meter, tempo, own_fit[: steps + 1], starts_bar, accent))
    return readings


def _read_alone(
    take: PianoTake,
    onset: np.ndarray,
    first: int,
    stop: int,
    observe: Observer,
    language: BarModel,
    weights: HandsWeights,
) -> _Reading:
    """The best reading of the onsets `first` to `stop`, and their margins, of a take whose presses have `onset` [N]."""
    latest_onset = np.maximum.accumulate(onset)  # An ornament goes with the onset before it.
    presses = np.flatnonzero((latest_onset >= first - _MARGIN) & (latest_onset < stop + _MARGIN))
    alone = observe([take.part(torch.from_numpy(presses)).with_hints(corrections=Corrections())])
    (reading,) = _readings(alone, language, weights)

    # The part may group its presses into onsets differently, so each of the take's goes by one of its presses.
    own_onset = alone.onset[0].cpu().numpy()
    in_both = (own_onset >= 0) & (onset[presses] >= 0)

    def in_take(values: np.ndarray) -> np.ndarray:
        """[T + 1] from [E]."""
        spread = np.zeros(onset.max() + 1, values.dtype)
        spread[onset[presses][in_both]] = values[own_onset[in_both]]
        return spread

    return _Reading(reading.meter, reading.tempo, *map(in_take, reading[2:]))


def _changes(whole: _Reading, readings: list[_Reading], spans: list[tuple[int, int]]) -> Conditions | None:
    """The sections that the `readings` of the stretches `spans` show, or None if there is only one."""
    verdicts = [_compared(reading, whole, *span) for reading, span in zip(readings, spans, strict=True)]
    sections = {0: verdicts[0].reading} if verdicts else {}
    for (before, after), (first, _) in zip(pairwise(verdicts), spans[1:], strict=True):
        has_other_pulse = Pulse.of(after.reading.meter) != Pulse.of(sections[max(sections)].meter)
        if has_other_pulse and (before.departs or after.departs):
            start = _first_bar_line(before.reading, after.reading, first)
            if start is not None and start > max(sections):
                sections[start] = after.reading
    if len(sections) < 2:
        return None

    # A beat that goes on through a change keeps its note value.
    fastest = max(reading.tempo for reading in sections.values())
    for first, reading in sections.items():
        if reading.meter in WEIGHTS and abs(np.log(2 * reading.tempo / fastest)) < _SAME_TEMPO:
            sections[first] = reading._replace(meter=doubled_meter(reading.meter), tempo=2 * reading.tempo)

    meters = {first: reading.meter for first, reading in sections.items()}
    tempi = {first: reading.tempo for first, reading in sections.items()}
    return Conditions(marks=tuple(sections)[1:], meters=meters, tempi=tempi, shortest=None, pickup_q=None)


def _compared(alone: _Reading, whole: _Reading, first: int, stop: int) -> _Verdict:
    """Which of the two readings holds for the onsets `first` to `stop`."""
    own_lines, whole_lines = (first + np.flatnonzero(each.starts_bar[first:stop]) for each in (alone, whole))
    short_bars = len(own_lines) * (2 if Pulse.of(alone.meter) == Pulse(2, True) else 1)  # 6/8 may be two bars of 3/4.
    if short_bars < _LEAST_BARS or not len(whole_lines):
        return _Verdict(whole, departs=False)

    shared = len(np.intersect1d(own_lines, whole_lines))
    if shared >= _SAME_LINES * min(len(own_lines), len(whole_lines)):
        return _Verdict(alone, departs=False)

    accent_gain = whole.accent[own_lines].mean() - whole.accent[whole_lines].mean()
    return _Verdict(alone, departs=True) if accent_gain >= _LEAST_ACCENT_GAIN else _Verdict(whole, departs=False)


def _first_bar_line(before: _Reading, after: _Reading, edge: int) -> int | None:
    """The onset near `edge` at which `after` best takes over from `before`, if it has a bar line there."""
    onsets = np.arange(edge - _MARGIN + 1, edge + _MARGIN)

    # The networks keep their place through a few bars of another metre, but the accents do not.
    fit_before, fit_after = (each.log_fit + each.starts_bar * each.accent for each in (before, after))
    lead = (fit_before - fit_after)[onsets].cumsum()
    scores = np.where(after.starts_bar[onsets], lead - _ODD_BAR_COST * ~before.starts_bar[onsets], -np.inf)
    return int(onsets[scores.argmax()]) if np.isfinite(scores.max()) else None
