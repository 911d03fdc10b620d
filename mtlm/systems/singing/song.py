"""The singing system's input: reading a song, extracting its singer's f0, and padding the contours into a batch.

Shapes: B songs of up to F frames, 10 ms apart.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm import io
from mtlm.errors import InputError
from mtlm.features.articulation import HOP_S, even_frames, is_peak, syllable_onsets
from mtlm.features.f0 import track_f0_batch
from mtlm.features.tuning import estimate_tuning
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.language.melody.tables import TATUMS_PER_QUARTER
from mtlm.music import Audio, Beats, Chord, Contour, Corrections, Meter
from mtlm.observation.singing import F0Model, Singer
from mtlm.observation.singing.f0 import steady_frames
from mtlm.observation.singing.trust import ALONE, IN_MIX, Trust
from mtlm.systems.band import MixAnalyser, MixPredictions
from mtlm.systems.corrections import check_times, covered_by, leaves_out_music
from mtlm.systems.instruments import pitch_ranges
from mtlm.systems.singing.grid import MOST_TATUMS, check_overlap, checked_beats
from mtlm.systems.singing.harmony import singer_offset
from mtlm.systems.singing.register import in_register
from mtlm.systems.stages import PieceError, for_piece

_SURE_SYLLABLE = 0.9
"""The probability from which a syllable in a mix is as clear as can be. Chosen on the songs of docs/songs.md."""
_ONSET_RADIUS = 5
"""A syllable starts where that probability is highest within so many frames. Set by hand."""

# Set by hand, to err on the side of too much memory.
_FAST_BEAT_S = 0.35
"""The period that is assumed for beats that are yet to be tracked."""
_MARGIN_BEATS = 12
"""The beats of a grid that lie before and after the singing."""

_USUAL_BEAT_S = 0.5
"""With no beats given, the limit on a song's length is that of its grid at this period: 83 minutes."""

_FRAMES_PER_NOTE = 40
"""Before the notes are known, so many voiced frames count as one. Set by hand."""

_ADVICE = "for instruments, try `mtlm multipitch`"


class Voice(NamedTuple):
    """The f0 contour of one song's singer, with what is known of its band."""

    contour: Contour
    """As it was given."""
    even: Contour
    """Resampled to frames of 10 ms, on the CPU."""
    sung_s: Tensor
    """The times of the voiced frames. A band with no singer has none."""
    onsets: Tensor
    """[F] from 0 to 1: how clearly a syllable starts at each frame of `even`."""
    trust: Trust[float]
    """`IN_MIX` if a network found the `onsets`, and `ALONE` if they come from the f0."""
    band: MixPredictions | None = None
    """On the CPU, if the voice was found in a mix."""
    chords: tuple[Chord, ...] = ()
    band_tuning: float | None = None
    """The semitones by which the band lies above A = 440 Hz."""

    @classmethod
    def of(cls, contour: Contour, band: MixPredictions | None = None) -> "Voice":
        even = even_frames(map_tensors(Tensor.cpu, contour))
        return cls._with_onsets(contour, even, band)

    @classmethod
    def absent(cls, band: MixPredictions) -> "Voice":
        """The silent voice of a band with no singer."""
        silence = replace(band.contour, hz=torch.zeros_like(band.contour.hz))
        return cls._with_onsets(silence, Contour(silence.time_s, silence.hz), band)

    @classmethod
    def _with_onsets(cls, contour: Contour, even: Contour, band: MixPredictions | None) -> "Voice":
        sung_s = even.time_s[even.voiced]
        if band is None or band.onsets is None:
            return cls(contour, even, sung_s, syllable_onsets(even), ALONE, band)

        strength = (band.onsets / _SURE_SYLLABLE).clamp_max(1) * is_peak(band.onsets[None], _ONSET_RADIUS)[0]
        return cls(contour, even, sung_s, _at_frames(strength[:, None], even.time_s)[:, 0], IN_MIX, band)

    @property
    def active_s(self) -> Tensor:
        """The times that the grid must cover: `sung_s`, or those of all frames if there is no singer."""
        return self.sung_s if len(self.sung_s) else self.even.time_s

    def in_mix(self, audio: Audio, device: torch.device) -> "Voice":
        """The voice with its `band_tuning`, measured on `device` in the mix where it was found."""
        assert self.band is not None
        audio = replace(audio, samples=audio.samples.to(device))
        cents = estimate_tuning(audio, without=self.band.contour)
        return self._replace(band_tuning=float(cents) / 100)

    @property
    def candidates(self) -> Tensor:
        """[F, 4]: two f0 candidates for each frame of `even`, as MIDI numbers, and then the probability of each."""
        if self.band is not None:
            return in_register(_at_frames(self.band.candidates, self.even.time_s))

        # A voice alone has one candidate, which is certain where it is voiced.
        pitch = self.even.pitch.nan_to_num(0)
        return torch.stack([pitch, pitch, self.even.voiced, torch.zeros_like(pitch)], 1)

    @property
    def remarks(self) -> tuple[str, ...]:
        """A warning, if what was taken for singing in a mix is likelier to be an instrument."""
        if self.band is None:
            return ()
        if not len(self.sung_s):
            return (f"seems to have no singer, so this is a chord chart; {_ADVICE}",)
        if self.band.has_singer:
            return ()
        return (f"seems to have no singer, so these notes may be an instrument's; {_ADVICE}",)


def _at_frames(rows: Tensor, time_s: Tensor) -> Tensor:
    """[F, N]: the `rows` [frames of 10 ms from time 0, N] at `time_s` [F], and 0 outside them."""
    frame = (time_s / HOP_S).round().long()
    clamped = frame.clamp(0, len(rows) - 1)
    return rows[clamped] * (frame == clamped)[:, None]


class Song(NamedTuple):
    """One source with its options, read and checked."""

    source: Voice | Audio
    beats: Beats | None
    meter: Meter | None
    tempo: float | None = None
    """In quarter notes a minute, roughly."""
    corrections: Corrections = Corrections()
    """They include the options `tempo` and `key`, from time 0."""
    some_beats: Beats | None = None
    """The beats as they were given. Once the voice is known, only this or `beats` is kept."""
    instrument: str | None = None

    def with_voice(self, voice: Voice) -> "Song":
        """The song as that of `voice`, with its beats in `some_beats` if they leave out a part of the singing."""
        check_times(self.corrections, float(voice.even.time_s[-1]))
        song = self._replace(source=voice)
        if self.beats is None or self.some_beats is None:
            return song

        check_overlap(self.beats, voice.active_s)
        if not leaves_out_music(self.some_beats.time_s.numpy(), voice.active_s[::_FRAMES_PER_NOTE].numpy()):
            return song._replace(some_beats=None)

        # The beats that are tracked have to be the same notes as the given ones.
        beat_q = self.meter.beat_q if self.meter else 1
        tempo = self.tempo or 60 * beat_q / float(self.beats.time_s.diff().median())
        is_covered = covered_by(self.some_beats.time_s.numpy(), self.beats.time_s.numpy())
        some_beats = map_tensors(lambda column: column[torch.from_numpy(is_covered)], self.beats)
        return song._replace(beats=None, tempo=tempo, some_beats=some_beats)

    @property
    def tatums(self) -> float:
        """About how many tatums its grid will have, for an estimate of the memory."""
        source = self.source
        beat_q = self.meter.beat_q if self.meter else 1
        span_s = source.duration_s if isinstance(source, Audio) else float(source.active_s[-1] - source.active_s[0])
        period_s = _FAST_BEAT_S if self.beats is None else float(self.beats.time_s.diff().median())
        return (span_s / period_s + _MARGIN_BEATS) * beat_q * TATUMS_PER_QUARTER


class VoiceBatch(NamedTuple):
    """B voices on up to F frames, of which the first and the last are silent."""

    voices: list[Voice]
    singers: list[Singer]
    """The tuning and the spread of each."""
    start_s: Tensor
    """[B]: the time of the first frame."""
    pitch: Tensor
    """[B, F]: fractional MIDI numbers, NaN where unvoiced."""
    onsets: Tensor
    """[B, F]: from 0 to 1, how clearly a syllable starts."""
    candidates: Tensor | None
    """[B, F, 4]: see `Voice.candidates`. None if no voice is from a mix."""


def read_song(
    source: Any, beats: Any, meter: Meter | str | None, sample_rate: int | None, corrections: Corrections
) -> Song:
    """Open the files among a transcriber's source and options."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() not in io.AUDIO_SUFFIXES:
        source = io.read_contour(source)
    source = Voice.of(source) if isinstance(source, Contour) else io.as_audio(source, sample_rate)
    meter = None if meter is None else Meter.parse(meter)

    if isinstance(beats, str | os.PathLike):
        beats = io.read_beats(beats)
    elif beats is not None and not isinstance(beats, Beats):
        beats = Beats(torch.as_tensor(beats, dtype=torch.float64))
    song = Song(source, None, meter, corrections=corrections)
    if beats is not None:
        song = song._replace(beats=checked_beats(beats, meter), some_beats=Beats(beats.time_s.double().cpu()))
    if isinstance(source, Voice):
        _check_span(song, source)
    return song


def _check_span(song: Song, voice: Voice) -> None:
    """Refuse singing that is too long for a grid, before the work of finding its beats and bars."""
    period_s = _USUAL_BEAT_S if song.beats is None else float(song.beats.time_s.diff().median())
    limit_s = MOST_TATUMS / TATUMS_PER_QUARTER * period_s
    span_s = float(voice.sung_s[-1] - voice.sung_s[0])
    if span_s > limit_s:
        raise InputError(
            f"the singing spans {span_s / 60:.0f} minutes, or more than {MOST_TATUMS:,} sixteenth notes; "
            "cut it into parts"
        )


def find_voices(songs: Sequence[Song], finder: MixAnalyser, device: torch.device) -> list[Voice]:
    """Each song's voice. In a recording, `finder` follows it if there is a band, and else the f0 tracker does."""
    voices = {index: song.source for index, song in enumerate(songs) if isinstance(song.source, Voice)}
    recordings = {index: song.source for index, song in enumerate(songs) if isinstance(song.source, Audio)}
    if recordings:
        on_device = [replace(audio, samples=audio.samples.to(device)) for audio in recordings.values()]
        tracked = track_f0_batch(on_device, pitch_ranges([songs[index].instrument for index in recordings]))
        has_band = finder.accompanied(list(recordings.values()), tracked)
        mixes = list(compress(recordings, has_band))
        gain_db = None if tracked.gain_db is None else tracked.gain_db[has_band]
        predictions = finder.predict([recordings[index] for index in mixes], device, gain_db)
        bands = dict(zip(mixes, predictions, strict=True))

        solo_contours = map_tensors(Tensor.cpu, tracked).unbind()
        for index, solo_contour in zip(recordings, solo_contours, strict=True):
            contour = bands[index].contour if index in bands else solo_contour
            if index in bands and bands[index].is_chart:
                voices[index] = Voice.absent(bands[index])
                continue
            if not contour.voiced.any():
                raise PieceError(index, f"holds no singing: no voiced frame; {_ADVICE}")
            with for_piece(index):
                voices[index] = Voice.of(contour, bands.get(index))
            if index in bands:
                voices[index] = voices[index].in_mix(recordings[index], device)
    return [voices[index] for index in range(len(songs))]


def gather_voices(voices: list[Voice], observation: F0Model, like: Tensor) -> VoiceBatch:
    """`voices` as one batch on the device and in the dtype of `like`, with a silent frame added at each end."""
    candidates = None
    if any(voice.band is not None for voice in voices):
        candidates, _ = pad_ragged([voice.candidates.to(like.dtype) for voice in voices])
        candidates = pad(candidates, (0, 0, 1, 1)).to(like.device)

    pitches = [voice.even.pitch.to(like.dtype) for voice in voices]
    singers = [observation.measure(pitch, _tuning(voice)) for voice, pitch in zip(voices, pitches, strict=True)]
    pitch, _ = pad_ragged(pitches, torch.nan)
    pitch = pad(pitch, (1, 1), value=torch.nan).to(like.device)

    onsets, _ = pad_ragged([voice.onsets.to(like.dtype) for voice in voices])
    onsets = pad(onsets, (1, 1)).to(like.device)

    start_s = torch.stack([voice.even.time_s[0] for voice in voices]).to(like.device) - HOP_S
    return VoiceBatch(voices, singers, start_s, pitch, onsets, candidates)


def _tuning(voice: Voice) -> float | None:
    """The semitones by which a singer lies above A = 440 Hz, counted from the band's tuning. None with no band."""
    if voice.band_tuning is None:
        return None
    centre, steady = steady_frames(voice.even.pitch)
    return voice.band_tuning + singer_offset(
        centre[steady] - voice.band_tuning, voice.even.time_s[steady], voice.chords
    )
