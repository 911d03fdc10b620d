"""Turn decoded score onsets, and the network's predictions for each key press, into a score on two staves.

A *press* is one note as played. An *onset* is a score position: a chord's presses share one, and ornaments have none.
A *period* is a tempo, as the seconds for `TICKS` ticks.

Shapes: B takes of up to N presses and T intervals between T + 1 onsets.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference import TrellisPath
from mtlm.inference.ragged import map_tensors
from mtlm.music import Mark, Meter, Notes, Transcription
from mtlm.music.keypress import GRACE
from mtlm.music.pulse import TICKS, VALUES, Pulse, ticks_per_quarter
from mtlm.networks.hands.network import NoteLogits
from mtlm.systems.corrections import with_bar_lines, with_staves
from mtlm.systems.doubt import as_certain, surprise, with_doubt
from mtlm.systems.hands.decoding import Decoder
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.hands.parts import (
    NotePredictions,
    StaffNotes,
    cut_at_silence,
    end_together,
    extend_last_chord,
    level_last_chord,
    rolled,
    shorten_in_runs,
    staves,
    ticks_at,
    written_lengths,
)
from mtlm.systems.hands.patterns import agreed_lengths, tied_notes
from mtlm.systems.hands.posterior import HandsPosterior, HandsReading
from mtlm.systems.hands.slips import p_outside_runs
from mtlm.systems.keyboard.editing import edited, metre_remarks
from mtlm.systems.keyboard.ornaments import crushed, last_of_shakes, restruck, with_ornaments
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.keyboard.tempo_marks import with_played_tempi
from mtlm.systems.keyboard.unit import in_usual_unit
from mtlm.systems.stages import for_piece

# An onset has a fermata if it is held both so many times its due time, and so much longer. Set by hand.
_FERMATA_RATIO = 1.8
_FERMATA_EXCESS_S = 0.8

# The network is overconfident in real playing, so the log odds of a value are mapped to slope * log odds + bias.
# Fitted by experiments/training/tune_hands.py.
_CONFIDENCE_SLOPE = 0.55
_CONFIDENCE_BIAS = 0.32

BAR_CALIBRATION = (-1.93, -0.66, -0.41, -0.61, -0.24, -0.18, -0.1, 0.01, -0.71, 0.55, 0.35, -0.1)
"""The weights of `doubt.bar_features`. Fitted on concert performances by experiments/training/calibrate_bars.py."""
_SHARPENING = 5.0
"""Undoes the small factor that the networks' places have in the HMM. Set by hand."""

_LOOK_AHEAD = 32
"""The onsets after an odd bar that count for the lengths of the notes before it. Set by hand."""

_CATEGORICAL = ("kind", "passed", "share", "length")
"""The fields of `NoteLogits` that choose one of several classes."""
_ROLL = 3
"""The column of a roll in `NoteLogits.marks`."""


class _Onsets(NamedTuple):
    """The decoded onsets of one take."""

    of_press: np.ndarray
    """[N]: the index of each press's onset, or -1 for an ornament's."""
    ticks: np.ndarray
    """[T + 1]: score times from the first bar line."""
    has_fermata: np.ndarray
    """[T + 1]"""
    confidence: np.ndarray
    """[T + 1]: the probability of the value that leads to each; 1 for the first."""
    last_period_s: float
    """The tempo at the end."""
    meters: dict[int, Meter]
    """The metre from onset 0 on, and from each later one at which the bars start anew: after an odd bar or a change."""


def write(posterior: HandsPosterior, reading: HandsReading) -> list[Transcription]:
    """The B scores of one reading [B, ...]."""
    evidence = posterior.evidence
    rows = torch.arange(len(reading.rank), device=reading.rank.device)

    # Copy the batch to the host in a few transfers.
    by_interval = (evidence.intervals, evidence.period_s[rows, reading.rank], _confidence(evidence, reading, rows))
    intervals_s, period_s, confidence = torch.stack(by_interval).cpu().numpy()  # each [B, T]
    ticks = reading.ticks.cpu().numpy()
    press_onset = evidence.onset.cpu().numpy()
    predictions = _note_predictions(evidence, reading, rows)
    meter_shares = posterior.log_meter.exp().tolist()  # [B][metres]

    decoder = posterior.decoder(reading.rank)
    path = posterior.path(reading)
    bar_lines = _bar_lines(decoder, path, evidence.lengths)
    probabilities = _probabilities(evidence, decoder, path, reading.rank).cpu().numpy()
    log_value = decoder.trellis.log_emit[..., 0].detach().cpu().double().numpy()  # [B, T, X]

    scores = []
    pieces = zip(evidence.takes, reading.rank.tolist(), evidence.lengths.tolist(), strict=True)
    for b, (take, rank, steps) in enumerate(pieces):
        meter = bar_lines[b][0]
        presses = len(take.notes)
        played_s = intervals_s[b, :steps]
        values = np.diff(ticks[b, : steps + 1])
        is_pause = _is_pause(played_s, due_s=period_s[b, :steps] * values / TICKS)

        onsets = _Onsets(
            of_press=press_onset[b, :presses],
            ticks=ticks[b, : steps + 1],
            has_fermata=np.r_[is_pause, False],
            confidence=np.r_[1.0, confidence[b, :steps]],
            last_period_s=float(period_s[b, max(steps - 1, 0)]),
            meters=bar_lines[b],
        )
        own = NotePredictions(*(part[b, :presses] for part in predictions))
        first_occurrence = np.arange(presses)
        if evidence.returns:
            first_occurrence = evidence.returns[b].first()
            pitch = take.notes.pitch.numpy()
            own = tied_notes(own, evidence.returns[b], pitch, onsets.of_press, onsets.ticks, decoder.sections[b])
        notes, onset_q = _notes(take, onsets, own, first_occurrence)

        # The mean tempo leaves out the pauses, unless there is nothing else.
        in_time = ~is_pause | is_pause.all()
        values_q = np.diff(_in_quarters(onsets.ticks, np.arange(steps + 1), onsets.meters))
        tempo = 60 * values_q[in_time].sum() / max(played_s[in_time].sum(), 1e-3)

        share = meter_shares[b][rank]
        score = Transcription(
            notes,
            meter=meter,
            meter_changes=() if take.taps is None else take.taps.meter_changes(meter),
            tempo=float(tempo) or None,
            log_prob=float(np.log(max(share, 1e-30))),
            diagnostics={"meter_probability": share},
        )
        with for_piece(b):
            if (conditions := evidence.conditions(b)) is not None:
                lines_q = {float(onset_q[first]): own for first, own in onsets.meters.items() if first}
                score = with_bar_lines(score, lines_q, onset_q[list(conditions.marks)].tolist())
            if rank == 0:
                score = score if evidence.found_changes(b) else in_usual_unit(score, take)
                meters = (score.meter or meter, *evidence.meters[b][1:])
                if not evidence.origins or evidence.origins[b].alternatives == 1:
                    score = replace(score, remarks=metre_remarks(meters, meter_shares[b]))

            score = edited(score, take)
            if not score.tempo_marks and take.given.tempo is None:
                starts = np.isin(onsets.of_press, conditions.found if conditions else ())  # [N]
                score = with_played_tempi(score, take.notes.onset_s.numpy()[starts].tolist())

        p_in_step = _p_in_step(values, log_value[b], decoder.sections[b], conditions.marks if conditions else ())
        scores.append(_with_doubt(score, take, onsets, np.c_[p_in_step, probabilities[b, :steps]]))
    return scores


def _bar_lines(decoder: Decoder, path: TrellisPath, lengths: Tensor) -> list[dict[int, Meter]]:
    """[B]: each take's `_Onsets.meters` along its `path`."""
    rows = zip(decoder.joints, decoder.sections, path.arcs.cpu().numpy(), lengths.tolist(), strict=True)
    bar_lines = []
    for joint, sections, arcs, steps in rows:
        bar_lines.append({0: sections[0]} | ({} if joint is None else joint.bar_lines(arcs[:steps], sections)))
    return bar_lines


def _probabilities(evidence: HandsEvidence, decoder: Decoder, path: TrellisPath, ranks: Tensor) -> Tensor:
    """[B, T, 4] for each step of `path`: the probabilities behind the confidence of its bar.

    They are the posteriors of the place that it leads to and of its value, the networks' own probability of that
    place, and the bar network's of the bar's length.
    """
    state = path.states[:, 1:, None].clamp_min(0)
    by_state, by_value = decoder.tempered_marginals
    is_state = (decoder.position >= 0)[:, None]
    by_networks = (_SHARPENING * decoder.log_place[:, 1:]).where(is_state, -torch.inf).softmax(-1)
    p_bar = torch.ones_like(by_state[..., :1])
    if evidence.log_bar is not None:
        p_bar = p_bar * evidence.log_bar.gather(1, ranks[:, None]).exp()[..., None]

    p_value = by_value.gather(-1, path.symbols[..., None].clamp_min(0))
    return torch.cat([by_state.gather(-1, state), p_value, by_networks.gather(-1, state), p_bar], -1)


def _p_in_step(
    values: np.ndarray, log_value: np.ndarray, sections: dict[int, Meter], marks: Sequence[int]
) -> np.ndarray:
    """[T]: the probability that the networks have not lost their place after each of a take's `values` [T]."""
    symbols = np.searchsorted(VALUES, values)
    parts = []
    for (first, stop), meter in zip(pairwise([*sections, len(values)]), sections.values(), strict=True):
        own_marks = [mark - first for mark in marks if first <= mark <= stop]
        if stop > first:
            parts.append(p_outside_runs(symbols[first:stop], log_value[first:stop], Pulse.of(meter), own_marks)[1:])
    return np.concatenate([np.zeros(0), *parts])


def _with_doubt(score: Transcription, take: PianoTake, onsets: _Onsets, probabilities: np.ndarray) -> Transcription:
    """`score` with the confidence of each bar, from the `probabilities` [T, 5] of its steps, the bar length's last."""
    if take.has_own_bars or not len(probabilities):
        return as_certain(score)
    if take.hints.corrections.meter_from or (take.taps is not None and take.taps.barred):
        probabilities[:, -1] = 1
    indices, first_press = np.unique(onsets.of_press, return_index=True)
    end_s = take.notes.onset_s.numpy()[first_press[indices > 0]]  # [T], of each step
    return with_doubt(score, end_s, surprise(probabilities), BAR_CALIBRATION)


def _confidence(evidence: HandsEvidence, reading: HandsReading, rows: Tensor) -> Tensor:
    """[B, T]: the network's calibrated probability of each decoded value. `rows` is 0 to B - 1."""
    symbols = torch.searchsorted(rows.new_tensor(VALUES), reading.ticks.diff()).clamp_max(len(VALUES) - 1)
    p_values = evidence.log_value[rows, reading.rank].softmax(-1)  # [B, T, VALUES]
    p_decoded = p_values.gather(-1, symbols[..., None])[..., 0]
    return (_CONFIDENCE_SLOPE * p_decoded.logit(1e-4) + _CONFIDENCE_BIAS).sigmoid()


def _note_predictions(evidence: HandsEvidence, reading: HandsReading, rows: Tensor) -> NotePredictions:
    """[B, N, ...] on the host: the predictions for each press in the reading's metre. `rows` is 0 to B - 1."""
    logits: NoteLogits = map_tensors(lambda part: part[rows, reading.rank], evidence.notes)
    logits = logits._replace(**{name: getattr(logits, name).log_softmax(-1) for name in _CATEGORICAL})

    joined = torch.cat(logits, -1).cpu().numpy()
    stops = np.cumsum([part.shape[-1] for part in logits])
    return NotePredictions(*np.split(joined, stops[:-1], -1))


def _is_pause(played_s: np.ndarray, due_s: np.ndarray) -> np.ndarray:
    """[T]: whether each interval was played far longer than its value is due at the local tempo."""
    return (played_s > _FERMATA_RATIO * due_s) & (played_s > due_s + _FERMATA_EXCESS_S) & (due_s > 0)


def _notes(
    take: PianoTake, onsets: _Onsets, predictions: NotePredictions, first_occurrence: np.ndarray
) -> tuple[Notes, np.ndarray]:
    """One take's written notes, with their staves, lengths and ornaments; and each onset's score time [T + 1].

    `first_occurrence` [N] is the earliest press that each one repeats, or else its own index.
    """
    played = replace(take.notes, staff=torch.from_numpy(staves(take.notes, predictions.lower[:, 0], take.is_melody)))
    with suppress(InputError):  # The note may be hidden in a cluster. `edited` gives it its staff, or refuses it.
        played = with_staves(played, take.hints.corrections)
    assert played.staff is not None
    staff = played.staff.numpy()

    # A main press is a written note. One that only leads into another of its chord, on its staff, is a grace note.
    main = (onsets.of_press >= 0) & ~restruck(played, onsets.of_press, predictions.kind)
    is_crushed = crushed(played, chord=np.where(main, 2 * onsets.of_press + staff, -1))
    main = main & ~is_crushed
    kind = np.where(is_crushed[:, None], np.arange(3) == GRACE, predictions.kind)  # [N, 3]

    # For now, an ornament takes the onset of the main press before it, or else of the first.
    latest_main = np.maximum.accumulate(np.where(main, np.arange(len(main)), main.argmax()))
    onset = onsets.of_press[latest_main]  # [N]
    ticks = onsets.ticks[onset]
    firsts = [*onsets.meters, len(onsets.ticks)]
    if take.taps is not None:
        ticks = take.taps.anchor(ticks, onsets.meters[0], regular=onset < firsts[1])
    onset_q = _in_quarters(ticks, onset, onsets.meters)

    # Lengths depend on the places in the bar, so each run of regular bars is counted from its own first bar line.
    pitch = take.notes.pitch.numpy()
    last_press = last_of_shakes(played, main, kind)
    length_q = np.zeros(len(main))
    is_rolled = np.zeros(len(main), bool)
    for (first, stop), meter in zip(pairwise(firsts), onsets.meters.values(), strict=True):
        start_ticks = ticks[onset == first].min() if first else 0
        in_view = main & (onset >= first) & (onset < stop + _LOOK_AHEAD)
        lengths, rolls = _lengths_and_rolls(
            take, ticks - start_ticks, in_view, staff, last_press, predictions, meter, onsets.last_period_s
        )
        viewed = [column[in_view] for column in (lengths, ticks - start_ticks, pitch, staff, first_occurrence)]
        lengths[in_view] = agreed_lengths(*viewed, meter=meter)
        length_q = np.where(onset >= first, lengths / ticks_per_quarter(meter), length_q)
        is_rolled = np.where(onset >= first, rolls, is_rolled)

    marks = Mark.FERMATA.value * onsets.has_fermata[onset] | Mark.ROLLED.value * is_rolled
    written = replace(
        played,
        score_onset_q=torch.from_numpy(onset_q),
        score_duration_q=torch.from_numpy(length_q),
        confidence=torch.from_numpy(onsets.confidence[onset]),
        marks=torch.from_numpy(marks),
    )
    notes = written if take.quantised else with_ornaments(played, main, kind, written[torch.from_numpy(main)])
    _, first_press = np.unique(onset, return_index=True)
    return notes, onset_q[first_press]


def _in_quarters(ticks: np.ndarray, onset: np.ndarray, meters: dict[int, Meter]) -> np.ndarray:
    """The score times `ticks` [N] of notes at the onsets `onset` [N] in quarter notes, whose ticks go by the metre."""
    quarters = ticks / ticks_per_quarter(meters[0])
    for first, meter in list(meters.items())[1:]:
        note = np.flatnonzero(onset == first)[0]
        quarters = np.where(onset >= first, quarters[note] + (ticks - ticks[note]) / ticks_per_quarter(meter), quarters)
    return quarters


def _lengths_and_rolls(
    take: PianoTake,
    ticks: np.ndarray,
    main: np.ndarray,
    staff: np.ndarray,
    last_press: np.ndarray,
    predictions: NotePredictions,
    meter: Meter,
    last_period_s: float,
) -> tuple[np.ndarray, np.ndarray]:
    """[N] each: the length in ticks of the `main` presses at `ticks`, and whether each is in a rolled chord.

    A trill is held until its `last_press` [N] rises. For a plain note that index is its own.
    """
    pulse = Pulse.of(meter)
    pitch = take.notes.pitch.numpy()
    onset_s = take.notes.onset_s.double().numpy()
    held_s = (take.presses.release_s[last_press] - take.presses.onset_s).numpy()

    end_s = take.presses.sounding_s.numpy()[last_press] + onset_s.min()
    sound_ends, last_struck = ticks_at(
        np.stack([end_s, onset_s[last_press]]), ticks[main], onset_s[main], last_period_s
    )
    trilled = np.where(last_press > np.arange(len(main)), last_struck - ticks, 0)

    lengths = np.zeros(len(main))
    is_rolled = np.zeros(len(main), bool)
    for on_staff in (main & (staff == 1), main & (staff == 2)):
        if not on_staff.any():
            continue
        own = NotePredictions(*(part[on_staff] for part in predictions))
        notes = StaffNotes(*(column[on_staff] for column in (ticks, pitch, held_s, sound_ends, trilled)))
        lengths[on_staff] = written_lengths(notes, own, pulse)
        lengths[on_staff] = cut_at_silence(lengths[on_staff], ticks[on_staff], onset_s[on_staff], end_s[on_staff])
        lengths[on_staff] = extend_last_chord(lengths[on_staff], ticks[on_staff], sound_ends[on_staff], pulse)
        is_rolled[on_staff] = rolled(ticks[on_staff], onset_s[on_staff], pitch[on_staff], own.marks[:, _ROLL])

    lengths[main] = level_last_chord(lengths[main], ticks[main], sound_ends[main])
    lengths[main] = end_together(lengths[main], ticks[main], end_s[main])
    lengths[main] = shorten_in_runs(lengths[main], ticks[main], onset_s[main], held_s[main])
    return lengths, is_rolled
