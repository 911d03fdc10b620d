"""From a decoded melody (a reading, tatum by tatum) to transcriptions.

Each note gets its score times from the grid, its times as sung from the f0, and a confidence: a logistic regression
on the posteriors of its pitch and of its onset.

Shapes: B songs of up to T tatums, F frames of the f0 in a tatum, N notes in a song.
"""

import itertools
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtlm.inference.ragged import map_tensors
from mtlm.language.melody.tables import LOWEST, REST
from mtlm.music import Notes, Transcription
from mtlm.systems.corrections import with_bar_lines, with_keys, with_staves, with_tempo_marks
from mtlm.systems.doubt import surprise, with_doubt
from mtlm.systems.singing.chart import with_chart
from mtlm.systems.singing.correcting import lines_of, marks_of
from mtlm.systems.singing.evidence import Setting
from mtlm.systems.singing.grid import Grid, plain_grid
from mtlm.systems.singing.harmony import tuning_remarks, with_signatures
from mtlm.systems.singing.performed import sung_times
from mtlm.systems.singing.posterior import SingingPosterior, SingingReading
from mtlm.systems.singing.sections import with_sections
from mtlm.systems.singing.triplets import with_triplets
from mtlm.systems.stages import for_piece

CALIBRATION = (-0.15, 0.15, 0.37, -1.09)
"""The weights of `WrittenSong.cues` in the log odds that a note is right in onset and pitch. Fitted on RWC pop songs
by experiments/training/calibrate_singing.py."""

BAR_CALIBRATION = (-4.46, 0.88, -0.33, -0.75, -0.04, -0.4, 0.37, -0.04)
"""The weights of `doubt.bar_features`. Fitted on the same songs by experiments/training/calibrate_bars.py."""

_TRIPLET_EIGHTH = Fraction(1, 12)

# Both set by hand.
_SYLLABLE = 0.25
"""The onset strength, from 0 to 1, above which a syllable starts."""
_PROBABILITY_FLOOR = 1e-3
"""A posterior is kept this far from 0 and 1 before its log odds are taken."""


class WrittenSong(NamedTuple):
    """One song's notes, with the features behind their confidences."""

    setting: Setting
    notes: Notes
    cues: Tensor
    """[N, 4], from the posterior's `support`: 1, the log odds of a note's pitch over its tatums, and the log odds
    and the probability of its onset with that pitch."""
    pitch: Tensor
    """[T]: the MIDI number at each tatum, or -1 outside the notes."""


class _Tatums(NamedTuple):
    """A reading as arrays on the host: [B, T], or [T] for one song."""

    starts: np.ndarray
    """Whether a note or a rest starts here."""
    pitch: np.ndarray
    """MIDI numbers, -1 for a rest."""
    covers: np.ndarray
    """The posterior probability of that pitch here."""
    opens: np.ndarray
    """The posterior probability that a note of that pitch starts here."""
    f0: np.ndarray
    """[..., T, F]: fractional MIDI numbers, NaN where unvoiced."""
    syllable: np.ndarray
    """Whether a syllable starts here."""


def write_scores(posterior: SingingPosterior, reading: SingingReading) -> list[Transcription]:
    """Each song's transcription under `reading` [B, T]."""
    songs = write_notes(posterior, reading)
    log_probs = posterior.log_joint(reading).tolist()

    transcriptions: list[Transcription] = []
    for song, log_prob in zip(songs, log_probs, strict=True):
        grid, voice, diagnostics, *_ = song.setting
        quarters = (grid.score_q[-1] - grid.score_q[0]).item()
        seconds = (grid.time_s[-1] - grid.time_s[0]).item()
        transcription = Transcription(
            song.notes,
            meter=grid.meter,
            meter_changes=grid.meter_changes,
            tempo=60 * quarters / seconds,
            contour=None if voice is None else voice.contour,
            chords=() if voice is None else voice.chords,
            remarks=() if voice is None else voice.remarks,
            beats=grid.beats,
            log_prob=log_prob,
            diagnostics=dict(diagnostics),
        )
        with for_piece(len(transcriptions)):
            transcription = with_signatures(transcription, grid, song.pitch)
            transcription = with_sections(transcription, grid, song.pitch)
            shortest = song.setting.song and song.setting.song.corrections.shortest
            if voice is not None and (shortest or 0) <= _TRIPLET_EIGHTH:
                transcription = with_triplets(transcription, grid)
            transcription = with_chart(_corrected(transcription, song.setting))
        doubted = with_doubt(transcription, song.notes.onset_s.numpy(), _surprises(song), BAR_CALIBRATION)

        # A remark that there may be no singer says it all.
        remarks = transcription.remarks or (*tuning_remarks(diagnostics), *doubted.remarks)
        transcriptions.append(replace(doubted, notes=doubted.notes.to(reading.starts.device), remarks=remarks))
    return transcriptions


def _surprises(song: WrittenSong) -> np.ndarray:
    """[N, 3] in nats, by note: those of its onset with its pitch and of its bar line, and 1 for a voice's beats."""
    onset_s = song.notes.onset_s.numpy()
    odds = song.setting.odds
    p_bar = np.ones_like(onset_s)
    if odds is not None:
        p_bar = odds.probability.cpu().numpy()[np.searchsorted(odds.cut_s.cpu().numpy(), onset_s)]

    # The tracker gives no probability, so the regression learns how far beats from a voice can be trusted. A band's
    # beats are seldom wrong, and count as given ones.
    given, voice = song.setting.song, song.setting.voice
    is_tracked = given is not None and given.beats is None and voice is not None and voice.band is None
    return np.stack([surprise(song.cues[:, 3].numpy()), surprise(p_bar), np.full(len(onset_s), float(is_tracked))], 1)


def _corrected(score: Transcription, setting: Setting) -> Transcription:
    """The score with the user's metres, keys, tempi and staves. Its grid has their bar lines already."""
    if setting.song is None or setting.voice is None or not setting.song.corrections:
        return score
    corrections = setting.song.corrections
    if corrections.meter_from:
        lines = lines_of(
            setting.grid, marks_of(setting.song._replace(some_beats=None), float(setting.voice.active_s[0]))
        )
        lines = {line_q: meter for line_q, meter in lines.items() if line_q >= 0}
        score = with_bar_lines(score, lines, list(lines))
    score = replace(score, notes=with_staves(score.notes, corrections))
    return with_tempo_marks(with_keys(score, corrections.key_from), corrections.tempo_from)


def write_notes(posterior: SingingPosterior, reading: SingingReading) -> list[WrittenSong]:
    """Each song's notes under `reading` [B, T], on the CPU."""
    evidence = posterior.evidence
    all_tatums = _on_host(posterior, reading)
    sizes = zip(evidence.lengths.tolist(), posterior.problem.events.periods.tolist(), strict=True)

    written = []
    for index, (length, period) in enumerate(sizes):
        setting = evidence.settings[index] if evidence.settings else Setting(plain_grid(length, period), None, {})
        setting = setting._replace(grid=map_tensors(Tensor.cpu, setting.grid))
        tatums = _Tatums._make(part[index, :length] for part in all_tatums)
        written.append(_write_song(tatums, setting, has_f0=evidence.frames is not None))
    return written


def _write_song(tatums: _Tatums, setting: Setting, has_f0: bool) -> WrittenSong:
    """The notes in one song's `tatums` [T]."""
    grid = setting.grid
    spans = _note_spans(tatums, grid)
    first, stop = torch.tensor(spans, dtype=torch.long).view(-1, 2).T  # each [N]
    pitch = torch.from_numpy(tatums.pitch)[first]

    onset_s, offset_s = grid.time_s[first], grid.time_s[stop]
    if setting.voice is not None:
        lag_s = setting.diagnostics["lag_s"]
        tuning = setting.diagnostics["tuning_cents"] / 100
        voice = map_tensors(Tensor.cpu, setting.voice)
        onset_s, offset_s = sung_times(voice, onset_s + lag_s, offset_s + lag_s, pitch + tuning)

    cents = None
    if has_f0:
        deviations = [100 * (_voiced_median(tatums.f0[start:end]) - tatums.pitch[start]) for start, end in spans]
        cents = torch.tensor(deviations, dtype=torch.float32)

    cues = _confidence_cues(tatums, grid, spans)
    confidence = (cues @ cues.new_tensor(CALIBRATION)).sigmoid()
    onset_q = grid.score_q[first]
    notes = Notes(onset_s, offset_s, pitch, onset_q, grid.score_q[stop] - onset_q, cents=cents, confidence=confidence)

    is_sung = np.zeros(len(tatums.pitch), bool)
    for start, end in spans:
        is_sung[start:end] = True
    return WrittenSong(setting, notes, cues, torch.from_numpy(np.where(is_sung, tatums.pitch, -1)))


def _confidence_cues(tatums: _Tatums, grid: Grid, spans: list[tuple[int, int]]) -> Tensor:
    """[N, 4]: `WrittenSong.cues` for the notes at `spans`."""
    has_length = grid.score_q.diff().numpy()[: len(tatums.pitch)] > 0
    rows = []
    for first, stop in spans:
        pitch_probability = tatums.covers[first:stop][has_length[first:stop]].mean()
        rows.append((pitch_probability, tatums.opens[first]))

    probabilities = torch.tensor(rows).float().view(-1, 2)
    intercept = torch.ones_like(probabilities[:, :1])
    return torch.cat([intercept, probabilities.logit(_PROBABILITY_FLOOR), probabilities[:, 1:]], -1)


def _on_host(posterior: SingingPosterior, reading: SingingReading) -> _Tatums:
    """All that writing needs of `reading` [B, T], in two transfers from the device."""
    evidence = posterior.evidence
    column = reading.column.clamp_min(0)
    symbol = posterior.problem.symbols.gather(-1, column)
    shift = 0 if evidence.shift is None else evidence.shift
    pitch = (symbol + LOWEST + shift).where(symbol != REST, -1)
    covers, opens = (each.gather(-1, column.unsqueeze(-1)).squeeze(-1).nan_to_num(0) for each in posterior.support)

    if evidence.frames is None:
        # With no f0, every tatum counts as sung, and every event as a syllable.
        f0 = pitch.unsqueeze(-1).to(covers.dtype)
        syllable = reading.starts
    else:
        f0 = evidence.frames.pitch
        # A syllable between two events that start a tatum apart is the later one's.
        shared = 0 if evidence.frames.shared is None else evidence.frames.shared * reading.starts.roll(-1, -1)
        syllable = evidence.frames.onset - shared > _SYLLABLE

    stacked = torch.stack([reading.starts, pitch, covers, opens, syllable], -1)  # [B, T, 5], as floats
    starts, pitches, covering, opening, syllables = stacked.cpu().movedim(-1, 0).numpy()
    return _Tatums(starts > 0, pitches.astype(np.int64), covering, opening, f0.detach().cpu().numpy(), syllables > 0)


def _note_spans(tatums: _Tatums, grid: Grid) -> list[tuple[int, int]]:
    """The first tatum and the stop of each note. Rests, and notes with no length or no voiced frame, are left out.

    The model must cut a note that is longer than a bar, and may cut one at tatums of no length. It also likes to cut
    the last sixteenth off a dotted note. Such parts are joined again where no syllable starts between them.
    """
    score_q = grid.score_q.tolist()
    pitch = tatums.pitch.tolist()
    voiced = np.isfinite(tatums.f0).any(-1).tolist()
    event_starts = np.flatnonzero(tatums.starts).tolist()

    def continues(note: tuple[int, int], start: int, stop: int) -> bool:
        """Whether the event from `start` to `stop` is a further part of `note`."""
        first, end = note
        if score_q[end] != score_q[start] or pitch[first] != pitch[start] or tatums.syllable[start]:
            return False
        longer_than_bar = stop - first > len(grid.positions)
        is_stub = stop - start == 1
        return longer_than_bar or is_stub or not score_q[start - 1] < score_q[start] < score_q[start + 1]

    spans: list[tuple[int, int]] = []
    for start, stop in itertools.pairwise([*event_starts, len(pitch)]):
        if not 0 <= pitch[start] <= 127:
            continue
        if spans and continues(spans[-1], start, stop):
            spans[-1] = (spans[-1][0], stop)
        elif any(voiced[start:stop]) and score_q[stop] > score_q[start]:
            spans.append((start, stop))
    return spans


def _voiced_median(f0: np.ndarray) -> float:
    """The lower median of the frames that are not NaN."""
    voiced = np.sort(f0[np.isfinite(f0)])
    return float(voiced[(len(voiced) - 1) // 2])
