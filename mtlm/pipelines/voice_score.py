"""A hummed or sung tune to a score with bar lines.

    recording --SoloVoiceTranscriber--> pitches and note values --LineTranscriber--> metre, bar lines and rests

See docs/voice.md.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.features.onsets import OnsetDetector
from mtlm.inference.ragged import pad_ragged
from mtlm.language.voice import MelodyModel
from mtlm.music import Audio, Corrections, Meter, Notes, Transcription
from mtlm.music.tempo import check_tempo
from mtlm.observation.voice import Performance
from mtlm.pipelines.parts import defaults_of
from mtlm.systems.corrections import bar_starts, nearest
from mtlm.systems.rhythm import LineTranscriber
from mtlm.systems.rhythm.writing import write
from mtlm.systems.stages import for_piece
from mtlm.systems.voice import SoloVoiceTranscriber, VoicePosterior, VoiceReading
from mtlm.systems.voice.evidence import VoiceTake
from mtlm.systems.voice.writing import SungLine, write_scores

_VOICE = defaults_of(SoloVoiceTranscriber)

BAR_CALIBRATION = (-0.63, 0.03, -0.03, 0.07, -0.85, 0.25, -0.52, -0.85)
"""The weights of `doubt.bar_features`. Fitted on simulated singers by experiments/training/calibrate_bars.py."""

# All were set by hand.
_KEPT_ERROR = 0.5  # the share of each duration's log error that the metrical model still sees
_SHORTEST_S = 0.08  # closer onsets would be read as a chord
_SLOWEST_QUARTER_S = 1.07  # 56 a minute, which is 2.5 standard deviations of `Performance`'s first tempo


class VoiceTranscriber(SoloVoiceTranscriber):
    """The notes of one unaccompanied voice, in the metre and bars that a rhythm model finds for them.

    The source is an audio file, `Audio`, or a tensor of samples with the option `sample_rate`. Other options:
    `alternatives`, how many distinct scores to return, counting the best; `meter` such as "3/4"; a rough `tempo`;
    `key`; and those of `mtlm.music.Corrections`.

    Args:
        language, onsets, performance, rhythm_prior, pitch_prior, scale_weight, fixed_segmentation, adapt: read the
            notes; see `mtlm.systems.voice.SoloVoiceTranscriber`.
        bars: the rhythm table that finds metre, bar lines and rests; None writes the values in a row.

    Example:
        >>> steps = torch.tensor([0.0, 0.0864, 0.1027]).repeat_interleave(8000)  # silence, A3 and C4
        >>> VoiceTranscriber().transcribe(steps.cumsum(0).sin(), sample_rate=16000).notes.pitch.tolist()
        [57, 60]
    """

    def __init__(
        self,
        language: MelodyModel | str | Path = _VOICE.language,
        onsets: OnsetDetector | None = _VOICE.onsets,
        performance: Performance | None = _VOICE.performance,
        rhythm_prior: bool = _VOICE.rhythm_prior,
        pitch_prior: bool = _VOICE.pitch_prior,
        scale_weight: float = _VOICE.scale_weight,
        fixed_segmentation: bool = _VOICE.fixed_segmentation,
        adapt: bool = _VOICE.adapt,
        bars: str | Path | None = "rhythm_context",
    ) -> None:
        super().__init__(
            language, onsets, performance, rhythm_prior, pitch_prior, scale_weight, fixed_segmentation, adapt
        )
        self.bars = bars
        self.metrical = None if bars is None else LineTranscriber(bars)

    def _read(
        self,
        source: Path | Audio | Tensor,
        *,
        sample_rate: int | None = None,
        meter: Meter | str | None = None,
        tempo: float | None = None,
        key: str | int | None = None,
        corrections: Corrections | None = None,
        instrument: str | None = None,
    ) -> VoiceTake:
        if tempo is not None and self.metrical is not None:
            check_tempo(tempo)
        return super()._read(
            source,
            sample_rate=sample_rate,
            meter=meter,
            tempo=tempo,
            key=key,
            corrections=corrections,
            instrument=instrument,
        )

    def _write(self, posterior: VoicePosterior, reading: VoiceReading) -> list[Transcription]:
        find_bars = None if self.metrical is None else partial(_barred, self.metrical)
        return write_scores(posterior, reading, find_bars)


def _barred(
    metrical: LineTranscriber,
    lines: list[SungLine],
    meters: list[Meter | None],
    tempi: list[float | None],
    corrections: list[Corrections],
) -> list[Transcription]:
    """The lines with the metre, bar lines and rests that the metrical model finds, in one batch."""
    steady = [_steadied(line) for line in lines]
    moved = []
    for index, (line, notes, own) in enumerate(zip(lines, steady, corrections, strict=True)):
        with for_piece(index):
            moved.append(_moved(own, line, notes))
    posterior = metrical(metrical.observe(steady, meter=meters, tempo=tempi, corrections=moved))

    # The metrical model knows pianists, and may write a plain tune in half its values at a tempo that no one sings.
    quarter_s = posterior.mode.quarter_s[:, 0].tolist()
    sung_quarter_s = [float(line.tempi[0]) for line in lines]
    hints = [
        60 / sung if given is None and sung < _SLOWEST_QUARTER_S < found else given
        for given, sung, found in zip(tempi, sung_quarter_s, quarter_s, strict=True)
    ]
    if hints != tempi:
        posterior = metrical(metrical.observe(steady, meter=meters, tempo=hints, corrections=moved))

    # A value is right if the metrical model has it right, and the note that ends it is one.
    confidence = posterior.confidence(posterior.mode)  # [B, T]
    sung = pad_ragged([cast(Tensor, line.notes.confidence)[1:] for line in lines], 1)[0].to(confidence)
    results = write(posterior, posterior.mode, metrical.cues, None, confidence * sung, BAR_CALIBRATION)

    scores = []
    for line, result in zip(lines, results, strict=True):
        assert result.tempo is not None
        written = result.notes
        notes = replace(line.notes, score_onset_q=written.score_onset_q, score_duration_q=written.score_duration_q)
        # The steadied line keeps its first tempo; report the mean one, in which a long note counts for more.
        mean_quarter_s = (line.values * line.tempi).sum() / line.values.sum()
        tempo = result.tempo * float(line.tempi[0] / mean_quarter_s)
        scores.append(
            Transcription(notes, result.meter, result.meter_changes, tempo, bar_confidence=result.bar_confidence)
        )
    return scores


def _moved(corrections: Corrections, line: SungLine, steady: Notes) -> Corrections:
    """The corrections that bear on the rhythm, in the times and tempi of the `steady` notes of `line`."""
    sung_s = line.notes.onset_s.numpy()
    steady_s = steady.onset_s.tolist()
    bar_starts(corrections, sung_s)  # A refusal has to name the times as they were given.

    tempo_from = {}
    for time_s, tempo in corrections.tempo_from.items():
        note = nearest(sung_s, time_s)
        sped_up = float(line.tempi[note:].median() / line.tempi[0]) if note else 1
        tempo_from[steady_s[note]] = min(max(tempo * sped_up, 10), 600)
    return Corrections(
        bars_at=[steady_s[nearest(sung_s, time_s)] for time_s in corrections.bars_at],
        meter_from={steady_s[nearest(sung_s, time_s)]: meter for time_s, meter in corrections.meter_from.items()},
        tempo_from=tempo_from,
        shortest=corrections.shortest,
    )


def _steadied(line: SungLine) -> Notes:
    """The N notes at their first tempo throughout, each duration pulled part of the way to its value.

    One wrong value would shift every later bar line, so the metrical model is left room to correct those that were
    uncertain and do not fit the bar.
    """
    notes, values, tempi = line
    sung_s = torch.cat([notes.onset_s, notes.offset_s[-1:]]).diff()  # [N], to the next onset
    error = sung_s / (values * tempi)  # a ratio
    steady_s = (tempi[0] * values * error**_KEPT_ERROR).clamp_min(_SHORTEST_S)

    # No onset ends the last note, so its value is little more than a guess. It keeps its length at the last tempo.
    steady_s[-1] = (sung_s[-1] * tempi[0] / tempi[-1]).clamp_min(_SHORTEST_S)

    onset_s = pad(steady_s[:-1].cumsum(0), (1, 0))
    sounding_share = (notes.offset_s - notes.onset_s) / sung_s
    return Notes(onset_s, onset_s + sounding_share * steady_s, notes.pitch)
