"""From a reading to written notes: their times as sung, and metre, bar lines and rests."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.kalman import backward_filter, forward_filter
from mtlm.inference.ragged import map_tensors, to_front
from mtlm.language.voice import NOTE_VALUES
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.key import estimate_key
from mtlm.systems.rhythm import RhythmTranscriber
from mtlm.systems.rhythm.writing import write
from mtlm.systems.voice.confidence import confidence
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.evidence import NOT_ONE_LINE
from mtlm.systems.voice.posterior import VoicePosterior
from mtlm.systems.voice.reading import VoiceReading

_KEPT = 0.5  # the share of each duration's error that the metrical model still sees
_SHORTEST_S = 0.08  # closer onsets would be read as a chord


class _Line(NamedTuple):
    """One piece's notes as performed, with each one's value and seconds a quarter note [N]."""

    notes: Notes
    values: Tensor
    tempi: Tensor


def write_scores(
    posterior: VoicePosterior, reading: VoiceReading, metrical: RhythmTranscriber | None
) -> list[Transcription]:
    """Each piece's score in `reading` [B, E], barred by `metrical` if there is one."""
    evidence, is_best = posterior.evidence, reading is posterior.mode
    unknown = [None] * len(evidence)
    meters, tempi = list(evidence.meters or unknown), list(evidence.tempi or unknown)
    if not is_best and posterior.best_scores is not None:
        meters = [score.meter for score in posterior.best_scores]
        tempi = [score.tempo for score in posterior.best_scores]
    lines = _lines(posterior, reading)
    scores = [_unbarred(line, meter) for line, meter in zip(lines, meters, strict=True)]
    if metrical is not None and (chosen := [index for index, line in enumerate(lines) if len(line.notes) > 1]):
        barred = _barred(metrical, [lines[i] for i in chosen], [meters[i] for i in chosen], [tempi[i] for i in chosen])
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


def _lines(posterior: VoicePosterior, reading: VoiceReading) -> list[_Line]:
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
        lines.append(_Line(performed, known[values.long()], tempi))
    return lines


def _smoothed_tempi(density: JointDensity, reading: VoiceReading) -> Tensor:
    """The posterior mean of the seconds a quarter note, at each note [B, N]."""
    evidence, dynamics = density.potentials(*density.notes(reading.starts), reading)[0], density.timing_dynamics
    belief = forward_filter(dynamics, evidence) * evidence * backward_filter(dynamics, evidence)
    return belief.mean()[..., 0].clamp_min(0.1)


def _unbarred(line: _Line, meter: Meter | None) -> Transcription:
    """The values one after another from a downbeat, without rests."""
    written = replace(line.notes, score_onset_q=line.values.cumsum(0) - line.values, score_duration_q=line.values)
    return Transcription(written, meter=meter or Meter(4, 4), tempo=float(60 / line.tempi.mean()))


def _steadied(line: _Line) -> Notes:
    """The notes at a steady tempo, each duration pulled part of the way to its value.

    One wrong value would shift every later bar line, so the metrical model is left room to correct those that were
    doubtful and do not fit the bar.
    """
    notes, values, tempi = line
    sung = torch.cat([notes.onset_s, notes.offset_s[-1:]]).diff()
    steady = (tempi[0] * values * (sung / (values * tempi)) ** _KEPT).clamp_min(_SHORTEST_S)
    onsets = pad(steady[:-1].cumsum(0), (1, 0))
    return Notes(onsets, onsets + (notes.offset_s - notes.onset_s) / sung * steady, notes.pitch)


def _barred(
    metrical: RhythmTranscriber, lines: list[_Line], meters: list[Meter | None], tempi: list[float | None]
) -> list[Transcription]:
    """The lines as the metrical model writes them, in one batch."""
    posterior = metrical(metrical.observe([*map(_steadied, lines)], meter=meters, tempo=tempi))
    # The notes have confidences of their own, so the metrical model's are not worked out.
    results = write(posterior, posterior.mode, metrical.cues, None, torch.ones_like(posterior.evidence.intervals))
    scores = []
    for line, result in zip(lines, results, strict=True):
        assert result.tempo is not None
        notes = replace(
            line.notes, score_onset_q=result.notes.score_onset_q, score_duration_q=result.notes.score_duration_q
        )
        tempo = result.tempo * float(line.tempi[0] / line.tempi.mean())
        scores.append(Transcription(notes, meter=result.meter, tempo=tempo))
    return scores
