"""From a reading to written notes: metre, bar lines and rests."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.kalman import backward_filter, forward_filter
from mtlm.music import Meter, Notes, Transcription
from mtlm.systems.rhythm import RhythmTranscriber
from mtlm.systems.voice.posterior import Posterior, Reading

_KEPT = 0.5  # the share of each duration's error that the metrical model still sees
_SHORTEST_S = 0.08  # closer onsets would be read as a chord


def smoothed_tempi(posterior: Posterior, reading: Reading) -> Tensor:
    """The posterior mean of the seconds a quarter note, at each note [N]."""
    evidence, dynamics = posterior.evidence(reading)[0][: int(reading.starts.sum())], posterior.timing_dynamics
    belief = forward_filter(dynamics, evidence) * evidence * backward_filter(dynamics, evidence)
    return belief.mean()[:, 0].clamp_min(0.1)


def unbarred(notes: Notes, values: Tensor, tempi: Tensor, meter: Meter | None) -> Transcription:
    """The values [N] one after another from a downbeat, without rests."""
    written = replace(notes, score_onset_q=values.cumsum(0) - values, score_duration_q=values)
    return Transcription(written, meter=meter or Meter(4, 4), tempo=float(60 / tempi.mean()))


def barred(
    notes: Notes, values: Tensor, tempi: Tensor, metrical: RhythmTranscriber, meter: Meter | None, tempo: float | None
) -> Transcription:
    """The notes as the metrical model writes them.

    It hears them at a steady tempo, each duration pulled part of the way to its value. One wrong value would shift
    every later bar line, so the model is left room to correct those that were doubtful and do not fit the bar.
    """
    sung = torch.cat([notes.onset_s, notes.offset_s[-1:]]).diff()
    steady = (tempi[0] * values * (sung / (values * tempi)) ** _KEPT).clamp_min(_SHORTEST_S)
    onsets = pad(steady[:-1].cumsum(0), (1, 0))
    held = (notes.offset_s - notes.onset_s) / sung * steady
    result = metrical.transcribe(Notes(onsets, onsets + held, notes.pitch), meter=meter, tempo=tempo)
    written = result.notes
    assert result.tempo is not None
    return Transcription(
        replace(notes, score_onset_q=written.score_onset_q, score_duration_q=written.score_duration_q),
        meter=result.meter,
        tempo=result.tempo * float(tempi[0] / tempi.mean()),
    )
