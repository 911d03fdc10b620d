"""Bring the two-hand evidence into line with a user's corrections.

A *take* is one performance, and a *press* is one note as played. The *evidence* is the networks' predictions for a
batch of takes. A *mark* is an onset at which the user says that a bar starts, and a *section* is a run of onsets with
one given metre or tempo.

The networks are told a metre and a tempo, so the hands network is run again for each section that is given its own.
The onsets stay as they are. The marks themselves are conditions of the HMM (`decoding.py`), and `slips.py` finds how
far around each one the networks' bar lines were out.

Shapes: B takes of up to T + 1 onsets and N presses, each under H metres.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import map_tensors
from mtlm.music import Corrections, Meter
from mtlm.music.pulse import TICKS, Pulse, ticks_per_quarter
from mtlm.networks.hands import HandsNetwork
from mtlm.systems.hands.evidence import HandsEvidence, at_onsets
from mtlm.systems.hands.patterns import tied_rhythms
from mtlm.systems.keyboard.conditions import Conditions, meter_at
from mtlm.systems.keyboard.predictions import cues_of, predict
from mtlm.systems.keyboard.returns import find_returns
from mtlm.systems.keyboard.takes import PianoTake, piano_take
from mtlm.systems.keyboard.taps import check_beats
from mtlm.systems.stages import for_piece

# Set by hand.
_LEAST_OPENING = 16
"""The onsets that an opening section needs for its metre and tempo to be estimated from it alone."""
_SAME_TEMPO = 0.3
"""Two tempi whose logarithms are this close lead to the same values."""
_CONTEXT = 8
"""The onsets on either side of a section that the network also reads."""
_NEAR_CHANGE = 6
"""A mark within so many onsets of a change of metre that was found says where that change is."""

Observer = Callable[[Sequence[PianoTake]], HandsEvidence]
"""From takes to the networks' evidence."""


def with_corrections(evidence: HandsEvidence, network: HandsNetwork, observe: Observer) -> HandsEvidence:
    """`evidence` under the corrections of its takes, which may be more than when it was last here."""
    if not any(take.has_conditions for take in evidence.takes) and not evidence.changes:
        return evidence
    press_onset = evidence.onset.cpu().numpy()

    all_conditions: list[Conditions | None] = []
    for piece, take in enumerate(evidence.takes):
        with for_piece(piece):
            conditions = Conditions.of(take, press_onset[piece, : len(take.notes)]) if take.has_conditions else None
            if (found := evidence.found_changes(piece)) is not None:
                conditions = found if conditions is None else _overruled(found, conditions)
            earlier = evidence.conditions(piece)
            if conditions is not None and _settings(conditions) != _settings(earlier):
                evidence = _with_sections(evidence, piece, conditions, network, observe)
        all_conditions.append(conditions)
    return replace(evidence, corrected=tuple(all_conditions))


def _overruled(found: Conditions, given: Conditions) -> Conditions:
    """The changes of metre that were `found`, under what the user has `given`.

    A given metre holds to the end, and a given tempo too. A change moves to a given mark that is near it.
    """
    meters = {}
    tempi = {}
    for first, meter in found.meters.items():
        near = [mark for mark in given.marks if first and mark and abs(mark - first) <= _NEAR_CHANGE]
        start = min(near, key=lambda mark: abs(mark - first), default=first)
        if start < min(given.meters, default=np.inf):
            meters[start] = meter
            if start < min(given.tempi, default=np.inf):
                tempi[start] = found.tempi[first]

    starts = tuple(meters.keys() - {0, *given.marks})
    marks = tuple(sorted(given.marks + starts))
    return replace(given, marks=marks, found=starts, meters=meters | given.meters, tempi=tempi | given.tempi)


def _settings(conditions: Conditions | None) -> tuple[dict[int, Meter], dict[int, float]]:
    return ({}, {}) if conditions is None else (conditions.meters, conditions.tempi)


def _with_sections(
    evidence: HandsEvidence, piece: int, conditions: Conditions, network: HandsNetwork, observe: Observer
) -> HandsEvidence:
    """`evidence` with one take's predictions made again from the first metre or tempo that `conditions` give."""
    firsts = sorted({*conditions.meters, *conditions.tempi})
    for meter in conditions.meters.values():
        check_beats(meter)

    # What the networks have been told so far, and the tempo [H, T] that they followed.
    told = [evidence.sections(piece, rank) for rank in range(evidence.log_meter.shape[1])]
    found_s = evidence.period_s[piece].detach()

    if 0 in conditions.meters:
        evidence = _in_one_meter(evidence, piece, conditions.meters[0])
    elif (opening := _opening(evidence, piece, conditions, observe)) is not None:
        evidence = _in_one_meter(evidence, piece, opening.meters[0][0])
        opening_s = opening.period_s[0, 0].median().expand(len(told))
        evidence = _predicted_again(evidence, piece, 0, firsts[0], evidence.meters[piece], opening_s, network)

    steps = int(evidence.lengths[piece])
    meters = evidence.meters[piece]
    tempo = None
    for first, stop in pairwise([*firsts, steps + 1]):
        if first in conditions.meters:
            meters = (conditions.meters[first],) * len(meters)
        tempo = conditions.tempi.get(first, tempo)

        periods_s = []
        local_s = found_s[:, min(first, steps - 1) : min(stop, steps)].median(1).values.tolist()  # [H]
        for meter, sections, period_s in zip(meters, told, local_s, strict=True):
            if tempo is not None:
                periods_s.append(60 / tempo * TICKS / ticks_per_quarter(meter))
            else:
                periods_s.append(period_s * _tempo_ratio(meter_at(sections, first), meter))
        evidence = _predicted_again(evidence, piece, first, stop, meters, found_s.new_tensor(periods_s), network)
    return evidence


def _tempo_ratio(found: Meter, given: Meter) -> float:
    """The seconds for a tick in the `given` metre over those in the one that was `found`, or 0 if that is not known."""
    # What was read as triplets may be the 8ths of a compound metre, or the 8ths may have stayed. The network can tell.
    if Pulse.of(found).compound != Pulse.of(given).compound:
        return 0
    return 1 if Pulse.of(found) == Pulse.of(given) else ticks_per_quarter(found) / ticks_per_quarter(given)


def _opening(evidence: HandsEvidence, piece: int, conditions: Conditions, observe: Observer) -> HandsEvidence | None:
    """The evidence of the notes before the first change, if the estimates for the whole take are those of the rest."""
    take = evidence.takes[piece]
    first = min({*conditions.meters, *conditions.tempi})
    found = evidence.meters[piece][0]

    # A metre or tempo that is said to begin there, and was found all along, hid the opening's own.
    same_meter = first in conditions.meters and Pulse.of(conditions.meters[first]) == Pulse.of(found)
    found_tempo = 60 / float(evidence.period_s[piece, 0, : max(first, 1)].median()) * TICKS / ticks_per_quarter(found)
    same_tempo = first in conditions.tempi and abs(np.log(conditions.tempi[first] / found_tempo)) < _SAME_TEMPO
    is_hidden = (same_meter and take.meter is None) or (same_tempo and take.hints.tempo is None)
    if first < _LEAST_OPENING or not is_hidden:
        return None

    end_s = take.notes.onset_s[evidence.onset[piece, : len(take.notes)].cpu() == first].max()
    before = replace(take.given, notes=take.notes[take.notes.onset_s <= end_s])
    return observe([piano_take(before, take.hints._replace(beats=None, corrections=Corrections()))])


def _in_one_meter(evidence: HandsEvidence, piece: int, meter: Meter) -> HandsEvidence:
    """`evidence` with `meter` as one take's only metre."""
    meters = list(evidence.meters)
    meters[piece] = (meter,) * len(meters[piece])
    log_meter = evidence.log_meter.clone()
    log_meter[piece] = -torch.inf
    log_meter[piece, 0] = 0
    return replace(evidence, meters=tuple(meters), log_meter=log_meter)


def _predicted_again(
    evidence: HandsEvidence,
    piece: int,
    first: int,
    stop: int,
    meters: tuple[Meter, ...],
    period_s: Tensor,
    network: HandsNetwork,
) -> HandsEvidence:
    """`evidence` with the onsets `first` to `stop` of one take predicted in H `meters`, near `period_s` [H].

    The network reads that section alone, with a few onsets on either side.
    """
    take = evidence.takes[piece]
    onset = evidence.onset[piece, : len(take.notes)]
    latest_onset = onset.cummax(0).values.clamp_min(0)  # An ornament goes with the onset before it.
    start = max(first - _CONTEXT, 0)
    presses = ((latest_onset >= start) & (latest_onset <= stop + _CONTEXT)).nonzero()[:, 0]
    part = take.part(presses.cpu())
    part_onset = (onset[presses] - start).clamp_min(-1)

    # Ranks that have the same metre and tempo share one run.
    settings = list(zip(meters, period_s.tolist(), strict=True))
    distinct = list(dict.fromkeys(settings))
    ranks = [distinct.index(setting) for setting in settings]
    padded, cues = cues_of([part], network)
    run_meters, run_periods_s = zip(*distinct, strict=True)
    predictions = predict(network, cues, [run_meters], period_s.new_tensor([run_periods_s]))
    new = at_onsets(predictions, cues, padded, [part], part_onset[None])
    if evidence.returns:
        new = tied_rhythms(new, (find_returns(part.presses),))

    def spliced(old: Tensor, own: Tensor) -> Tensor:
        """`old` [B, H, onsets or steps, ...] with the section from `own` [1, runs, ...]."""
        section = own[0, ranks, first - start : stop - start]
        result = old.clone()
        result[piece, :, first : first + section.shape[1]] = section
        return result

    def spliced_presses(old: Tensor, own: Tensor) -> Tensor:
        in_section = (latest_onset[presses] >= first) & (latest_onset[presses] < stop)
        result = old.clone()
        result[piece, :, presses[in_section]] = own[0, ranks][:, in_section]
        return result

    places = max(evidence.log_place.shape[-1], new.log_place.shape[-1])
    old_place, new_place = (pad(each.log_place, (0, places - each.log_place.shape[-1])) for each in (evidence, new))
    log_beat = evidence.log_beat
    if log_beat is not None:  # The bar network's beats were those of another metre or tempo.
        log_beat = spliced(log_beat, log_beat.new_zeros(*new_place.shape[:3], log_beat.shape[-1]))
    return replace(
        evidence,
        log_place=spliced(old_place, new_place),
        log_value=spliced(evidence.log_value, new.log_value),
        period_s=spliced(evidence.period_s, new.period_s),
        notes=map_tensors(spliced_presses, evidence.notes, new.notes),
        log_beat=log_beat,
    )
