"""From a reading (a score aligned with a recording's events) to `Transcription`s: sung times, values, tempo and key.

Shapes: B recordings of up to E events and N notes.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.gaussian.kalman import backward_filter, forward_filter
from mtlm.inference.ragged import map_tensors
from mtlm.language.voice import NOTE_VALUES
from mtlm.music import Corrections, Meter, Notes, Transcription
from mtlm.music.key import estimate_key
from mtlm.systems.corrections import with_bars, with_keys, with_shortest, with_staves, with_tempo_marks
from mtlm.systems.doubt import with_remark
from mtlm.systems.stages import PieceError, for_piece
from mtlm.systems.voice.confidence import confidence
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.evidence import NOT_ONE_LINE
from mtlm.systems.voice.posterior import VoicePosterior
from mtlm.systems.voice.reading import VoiceReading, values_and_pitches

_SHORTEST_QUARTER_S = 0.1  # a floor on the estimated seconds a quarter note, set by hand


class SungLine(NamedTuple):
    """One piece's N notes as performed, their `values` [N] in quarter notes, and `tempi` [N] in seconds a quarter."""

    notes: Notes
    values: Tensor
    tempi: Tensor


BarFinder = Callable[[list[SungLine], list[Meter | None], list[float | None], list[Corrections]], list[Transcription]]
"""From lines, their metres and tempi where known, and their corrections, to scores with bar lines and rests."""


def write_scores(
    posterior: VoicePosterior, reading: VoiceReading, find_bars: BarFinder | None = None
) -> list[Transcription]:
    """Each piece's score in `reading` [B, E], barred by `find_bars` if there is one."""
    evidence = posterior.evidence
    is_best = reading is posterior.mode

    # An alternative is barred in the metre and tempo of the best score.
    if not is_best and posterior.best_scores is not None:
        meters: list[Meter | None] = [score.meter for score in posterior.best_scores]
        tempi = [score.tempo_marks[0][1] if score.tempo_marks else score.tempo for score in posterior.best_scores]
    else:
        unknown = [None] * len(evidence)
        meters = list(evidence.meters or unknown)
        tempi = list(evidence.tempi or unknown)

    corrections = evidence.corrections or (Corrections(),) * len(evidence)
    lines = _lines(posterior, reading)
    scores = [_unbarred(line, meter) for line, meter in zip(lines, meters, strict=True)]
    chosen = [index for index, line in enumerate(lines) if len(line.notes) > 1]  # one note has no rhythm
    if find_bars is not None and chosen:
        own_lines, own_meters = [lines[i] for i in chosen], [meters[i] for i in chosen]
        try:
            barred = find_bars(own_lines, own_meters, [tempi[i] for i in chosen], [corrections[i] for i in chosen])
        except PieceError as error:
            raise PieceError(chosen[error.index], error.cause) from error
        for index, score in zip(chosen, barred, strict=True):
            scores[index] = score

    scores = _annotated(scores, posterior, reading, is_best)
    for index, own in enumerate(corrections):
        with for_piece(index):
            score = _corrected(scores[index], own)
        scores[index] = score if score.remarks else with_remark(score)  # A remark on the input says it all.
    if is_best:
        posterior.best_scores = scores
    return scores


def _corrected(score: Transcription, corrections: Corrections) -> Transcription:
    """The score with the user's staves, keys and tempi, and with their bar lines if no bar finder has met those."""
    if not corrections:
        return score
    notes = with_shortest(with_staves(score.notes, corrections), corrections.shortest)
    score = with_bars(replace(score, notes=notes), corrections)
    return with_tempo_marks(with_keys(score, corrections.key_from), corrections.tempo_from)


def _annotated(
    scores: list[Transcription], posterior: VoicePosterior, reading: VoiceReading, with_diagnostics: bool
) -> list[Transcription]:
    """`scores` with their keys, log probabilities, f0 contours and remarks."""
    evidence = posterior.evidence
    contours = map_tensors(lambda column: column.detach().cpu(), evidence.contours).unbind()
    log_probs = posterior.log_joint(reading).tolist()
    r_hats = posterior.r_hat.tolist() if posterior.sampled else [math.nan] * len(scores)
    event_counts = posterior.density.host_lengths.tolist()

    annotated = []
    for index, score in enumerate(scores):
        diagnostics = {"candidates": event_counts[index], "r_hat": r_hats[index]} if with_diagnostics else {}
        score = replace(
            score,
            key_fifths=estimate_key(score.notes).fifths,
            log_prob=log_probs[index],
            contour=contours[index],
            remarks=(NOT_ONE_LINE,) if evidence.accompanied and evidence.accompanied[index] else (),
            diagnostics={name: value for name, value in diagnostics.items() if math.isfinite(value)},
        )
        annotated.append(score)
    return annotated


def _lines(posterior: VoicePosterior, reading: VoiceReading) -> list[SungLine]:
    """Each piece's notes in `reading` [B, E], on the CPU."""
    # Measure again, with each whole note as one event.
    merged = posterior.evidence.only(reading.starts)
    sung = merged.events()  # [B, N]
    values, pitches = values_and_pitches(reading, len(sung))
    tempi = _smoothed_tempi(posterior.density, reading)[:, : len(sung)]
    confidences = confidence(posterior, reading, sung)
    cents = 100 * (sung.pitch - pitches)

    # One table, so that there is one copy to the host.
    columns = (sung.onset_s, sung.offset_s, pitches, cents, confidences, values, tempi)
    table = torch.stack([column.double() for column in columns], 1).cpu()  # [B, 7, N]
    quarters = table.new_tensor(NOTE_VALUES)

    lines = []
    for rows, count in zip(table, merged.lengths.tolist(), strict=True):
        onset_s, offset_s, pitches, cents, confidences, values, tempi = rows[:, :count]
        performed = Notes(onset_s, offset_s, pitches.long(), cents=cents, confidence=confidences)
        lines.append(SungLine(performed, quarters[values.long()], tempi))
    return lines


def _smoothed_tempi(density: JointDensity, reading: VoiceReading) -> Tensor:
    """[B, N]: the Kalman smoother's mean of the seconds a quarter note, at each note."""
    notes, is_note = density.notes(reading.starts)
    timing, _ = density.potentials(notes, is_note, reading)
    dynamics = density.timing_dynamics
    belief = forward_filter(dynamics, timing) * timing * backward_filter(dynamics, timing)
    return belief.mean()[..., 0].clamp_min(_SHORTEST_QUARTER_S)


def _unbarred(line: SungLine, meter: Meter | None) -> Transcription:
    """The values one after another from a downbeat, without rests."""
    onset_q = line.values.cumsum(0) - line.values
    written = replace(line.notes, score_onset_q=onset_q, score_duration_q=line.values)
    return Transcription(written, meter=meter or Meter(4, 4), tempo=float(60 / line.tempi.mean()))
