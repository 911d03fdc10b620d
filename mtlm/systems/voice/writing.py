"""From a reading to written notes: their times as sung, and their values."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.gaussian.kalman import backward_filter, forward_filter
from mtlm.inference.ragged import map_tensors, to_front
from mtlm.language.voice import NOTE_VALUES
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.key import estimate_key
from mtlm.systems.voice.confidence import confidence
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.evidence import NOT_ONE_LINE
from mtlm.systems.voice.posterior import VoicePosterior
from mtlm.systems.voice.reading import VoiceReading


class SungLine(NamedTuple):
    """One piece's notes as performed, with each one's value and seconds a quarter note [N]."""

    notes: Notes
    values: Tensor
    tempi: Tensor


BarFinder = Callable[[list[SungLine], list[Meter | None], list[float | None]], list[Transcription]]
"""From lines, and their metres and tempi where known, to scores with bar lines and rests."""


def write_scores(
    posterior: VoicePosterior, reading: VoiceReading, find_bars: BarFinder | None = None
) -> list[Transcription]:
    """Each piece's score in `reading` [B, E], barred by `find_bars` if there is one."""
    evidence, is_best = posterior.evidence, reading is posterior.mode
    unknown = [None] * len(evidence)
    meters, tempi = list(evidence.meters or unknown), list(evidence.tempi or unknown)
    if not is_best and posterior.best_scores is not None:
        meters = [score.meter for score in posterior.best_scores]
        tempi = [score.tempo for score in posterior.best_scores]
    lines = _lines(posterior, reading)
    scores = [_unbarred(line, meter) for line, meter in zip(lines, meters, strict=True)]
    if find_bars is not None and (chosen := [index for index, line in enumerate(lines) if len(line.notes) > 1]):
        barred = find_bars([lines[i] for i in chosen], [meters[i] for i in chosen], [tempi[i] for i in chosen])
        for index, score in zip(chosen, barred, strict=True):
            scores[index] = score

    contours = map_tensors(lambda column: column.detach().cpu(), evidence.contours).unbind()
    log_probs = posterior.log_joint(reading).tolist()
    r_hats = posterior.r_hat.tolist() if posterior.sampled else [math.nan] * len(scores)
    for index, (score, events) in enumerate(zip(scores, posterior.density.host_lengths.tolist(), strict=True)):
        about = {"candidates": events, "r_hat": r_hats[index]} if is_best else {}
        scores[index] = replace(
            score,
            key_fifths=estimate_key(score.notes).fifths,
            log_prob=log_probs[index],
            contour=contours[index],
            remarks=(NOT_ONE_LINE,) if evidence.accompanied and evidence.accompanied[index] else (),
            diagnostics={name: value for name, value in about.items() if math.isfinite(value)},
        )
    if is_best:
        posterior.best_scores = scores
    return scores


def _lines(posterior: VoicePosterior, reading: VoiceReading) -> list[SungLine]:
    notes = posterior.evidence.only(reading.starts)
    sung = notes.events()
    values, pitches = to_front(reading.starts, torch.stack([reading.values, reading.pitches]))[..., : len(sung)]
    tempi = _smoothed_tempi(posterior.density, reading)[:, : len(sung)]
    sure = confidence(posterior, reading, sung)
    columns = (sung.onset_s, sung.offset_s, pitches, 100 * (sung.pitch - pitches), sure, values, tempi)
    table = torch.stack([column.double() for column in columns], 1).cpu()
    known, lines = table.new_tensor(NOTE_VALUES), []
    for rows, count in zip(table, notes.lengths.tolist(), strict=True):
        onset_s, offset_s, pitch, cents, sure, values, tempi = rows[:, :count]
        performed = Notes(onset_s, offset_s, pitch.long(), cents=cents, confidence=sure)
        lines.append(SungLine(performed, known[values.long()], tempi))
    return lines


def _smoothed_tempi(density: JointDensity, reading: VoiceReading) -> Tensor:
    """The posterior mean of the seconds a quarter note, at each note [B, N]."""
    evidence, dynamics = density.potentials(*density.notes(reading.starts), reading)[0], density.timing_dynamics
    belief = forward_filter(dynamics, evidence) * evidence * backward_filter(dynamics, evidence)
    return belief.mean()[..., 0].clamp_min(0.1)


def _unbarred(line: SungLine, meter: Meter | None) -> Transcription:
    """The values one after another from a downbeat, without rests."""
    written = replace(line.notes, score_onset_q=line.values.cumsum(0) - line.values, score_duration_q=line.values)
    return Transcription(written, meter=meter or Meter(4, 4), tempo=float(60 / line.tempi.mean()))
