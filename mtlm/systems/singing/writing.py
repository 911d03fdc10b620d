"""A reading to scores: its notes on their grids, each with its times as sung and a calibrated confidence."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm.inference.ragged import map_tensors
from mtlm.language.melody.tables import LOWEST, REST
from mtlm.music import Notes, Transcription
from mtlm.systems.singing.evidence import Setting
from mtlm.systems.singing.grid import Grid, plain_grid
from mtlm.systems.singing.performed import sung_times
from mtlm.systems.singing.posterior import SingingPosterior, SingingReading

CALIBRATION = (-0.68, 0.10, 0.20, 1.43)
"""The log odds that a note is right in onset and pitch, for each of its cues. From calibrate_singing.py."""

_SYLLABLE = 0.25
"""The onset strength above which a syllable starts."""
_SUREST = 1e-3


class WrittenSong(NamedTuple):
    setting: Setting
    notes: Notes
    cues: Tensor
    """[notes, 4], from the posterior's `support`: 1, the log odds of a note's pitch over its tatums, and the log odds
    and the probability of its onset with that pitch."""


class _Tatums(NamedTuple):
    """A reading on the host, by song and tatum."""

    starts: np.ndarray
    pitch: np.ndarray
    """MIDI numbers, -1 for a rest."""
    covers: np.ndarray
    opens: np.ndarray
    sung: np.ndarray
    """The frames of the f0."""
    syllable: np.ndarray


def write_scores(posterior: SingingPosterior, reading: SingingReading) -> list[Transcription]:
    """Each song's score in `reading` [B, T]."""
    songs = zip(write_notes(posterior, reading), posterior.log_joint(reading).tolist(), strict=True)
    return [
        Transcription(
            notes.to(reading.starts.device),
            meter=grid.meter,
            meter_changes=grid.meter_changes,
            tempo=60 * (grid.score_q[-1] - grid.score_q[0]).item() / (grid.time_s[-1] - grid.time_s[0]).item(),
            contour=None if voice is None else voice.contour,
            chords=() if voice is None else voice.chords,
            remarks=() if voice is None else voice.remarks,
            beats=grid.beats,
            log_prob=log_prob,
            diagnostics=dict(diagnostics),
        )
        for ((grid, voice, diagnostics), notes, _), log_prob in songs
    ]


def write_notes(posterior: SingingPosterior, reading: SingingReading) -> list[WrittenSong]:
    """Each song's notes in `reading` [B, T], on the CPU."""
    evidence, tatums, written = posterior.evidence, _on_host(posterior, reading), []
    sizes = zip(evidence.lengths.tolist(), posterior.problem.events.periods.tolist(), strict=True)
    for index, (length, period) in enumerate(sizes):
        setting = evidence.settings[index] if evidence.settings else Setting(plain_grid(length, period), None, {})
        grid, own = map_tensors(Tensor.cpu, setting.grid), _Tatums._make(part[index, :length] for part in tatums)
        spans, real = _spans(own, grid), grid.score_q.diff().numpy()[:length] > 0
        first, stop = torch.tensor(spans, dtype=torch.long).view(-1, 2).T
        beliefs = (
            torch.tensor([(own.covers[a:b][real[a:b]].mean(), own.opens[a]) for a, b in spans]).float().view(-1, 2)
        )
        cues = torch.cat([torch.ones_like(beliefs[:, :1]), beliefs.logit(_SUREST), beliefs[:, 1:]], -1)
        cents = [100 * (_median(own.sung[a:b]) - own.pitch[a]) for a, b in spans] if evidence.frames else None
        onset_s, offset_s, pitch = grid.time_s[first], grid.time_s[stop], torch.from_numpy(own.pitch)[first]
        if setting.voice is not None:
            lag_s, tuning = setting.diagnostics["lag_s"], setting.diagnostics["tuning_cents"] / 100
            even = map_tensors(Tensor.cpu, setting.voice.even)
            onset_s, offset_s = sung_times(even, onset_s + lag_s, offset_s + lag_s, pitch + tuning)
        notes = Notes(
            onset_s,
            offset_s,
            pitch,
            grid.score_q[first],
            grid.score_q[stop] - grid.score_q[first],
            cents=None if cents is None else torch.tensor(cents, dtype=torch.float32),
            confidence=(cues @ cues.new_tensor(CALIBRATION)).sigmoid(),
        )
        written.append(WrittenSong(setting._replace(grid=grid), notes, cues))
    return written


def _on_host(posterior: SingingPosterior, reading: SingingReading) -> _Tatums:
    evidence, column = posterior.evidence, reading.column.clamp_min(0)
    symbol = posterior.problem.symbols.gather(-1, column)
    pitch = (symbol + LOWEST + (0 if evidence.shift is None else evidence.shift)).where(symbol != REST, -1)
    covers, opens = (each.gather(-1, column.unsqueeze(-1)).squeeze(-1).nan_to_num(0) for each in posterior.support)
    # With no f0, every tatum counts as sung, and every event as a syllable.
    sung, syllable = pitch.unsqueeze(-1).to(covers.dtype), reading.starts
    if evidence.frames is not None:
        sung, syllable = evidence.frames.pitch, evidence.frames.onset > _SYLLABLE
    columns = torch.stack([reading.starts, pitch, covers, opens, syllable], -1)
    starts, pitches, covering, opening, syllables = columns.cpu().movedim(-1, 0).numpy()
    return _Tatums(starts > 0, pitches.astype(np.int64), covering, opening, sung.detach().cpu().numpy(), syllables > 0)


def _spans(own: _Tatums, grid: Grid) -> list[tuple[int, int]]:
    """The first tatum and the stop of each note.

    The model cuts a note at most a bar long. Its parts are joined again where no syllable starts between them.
    """
    place, pitch, voiced = grid.score_q.tolist(), own.pitch.tolist(), np.isfinite(own.sung).any(-1).tolist()
    spans: list[tuple[int, int]] = []
    for start, stop in itertools.pairwise([*np.flatnonzero(own.starts).tolist(), len(pitch)]):
        if not 0 <= pitch[start] <= 127:
            continue
        before, end = spans[-1] if spans else (0, 0)
        goes_on = spans and place[end] == place[start] and pitch[before] == pitch[start] and not own.syllable[start]
        if goes_on and (stop - before > len(grid.positions) or not place[start - 1] < place[start] < place[start + 1]):
            spans[-1] = (before, stop)
        elif any(voiced[start:stop]) and place[stop] > place[start]:
            spans.append((start, stop))
    return spans


def _median(frames: np.ndarray) -> float:
    voiced = np.sort(frames[np.isfinite(frames)])
    return float(voiced[(len(voiced) - 1) // 2])
