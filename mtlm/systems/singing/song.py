"""Songs as they are read, and their voices side by side on even frames."""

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
from mtlm.features.articulation import HOP_S, even_frames, syllable_onsets
from mtlm.features.f0 import track_f0_batch
from mtlm.inference.ragged import map_tensors, pad_ragged
from mtlm.language.melody.tables import TATUMS_PER_QUARTER
from mtlm.music import Audio, Beats, Chord, Contour, Meter
from mtlm.observation.singing import F0Model, Singer
from mtlm.systems.band import BandHeard, BandListener
from mtlm.systems.singing.grid import checked_beats
from mtlm.systems.stages import PieceError, for_piece

_SURE = 0.75
"""In a mix, the median probability of the pitch that is heard is over this for a singer, and under it for a violin."""
_LEAST_SUNG = 0.05
"""A smaller share of a mix's frames may be no more than a few stray notes of a piano."""
_OTHERWISE = "for instruments, try `mtlm multipitch`"


class Voice(NamedTuple):
    """One f0 contour."""

    contour: Contour
    """As it was given."""
    even: Contour
    """On even frames, on the CPU."""
    sung_s: Tensor
    """The times of the voiced frames."""
    band: BandHeard | None = None
    """On the CPU, if the voice was found in a mix."""
    chords: tuple[Chord, ...] = ()

    @classmethod
    def of(cls, contour: Contour, band: BandHeard | None = None) -> "Voice":
        even = even_frames(map_tensors(Tensor.cpu, contour))
        return cls(contour, even, even.time_s[even.voiced], band)

    @property
    def doubts(self) -> Tensor:
        """[F, 4] on the even frames, as in `TatumFrames`."""
        if self.band is not None:
            frame = (self.even.time_s / HOP_S).round().long()
            known = frame.clamp(0, len(self.band.doubts) - 1)
            return self.band.doubts[known] * (frame == known)[:, None]
        pitch, sung = self.even.pitch.nan_to_num(0), self.even.voiced
        return torch.stack([pitch, pitch, sung, torch.zeros_like(pitch)], 1)

    @property
    def remarks(self) -> tuple[str, ...]:
        """A warning, if what was taken for singing in a mix is likelier to be an instrument."""
        if self.band is None:
            return ()
        sure = self.band.doubts[self.band.contour.voiced, 2]
        if sure.median() >= _SURE and len(sure) >= _LEAST_SUNG * len(self.band.doubts):
            return ()
        return (f"seems to have no singer, so these notes may be an instrument's; {_OTHERWISE}",)


class Song(NamedTuple):
    """One source with its options, read and checked."""

    source: Voice | Audio
    beats: Beats | None
    meter: Meter | None

    @property
    def tatums(self) -> float:
        """About how long its grid will be, with the bars at each end. Tracked beats count as fast ones."""
        source, beat_q = self.source, self.meter.beat_q if self.meter else 1
        span_s = source.duration_s if isinstance(source, Audio) else float(source.sung_s[-1] - source.sung_s[0])
        period_s = 0.35 if self.beats is None else float(self.beats.time_s.diff().median())
        return (span_s / period_s + 12) * beat_q * TATUMS_PER_QUARTER


class VoiceBatch(NamedTuple):
    """B voices on up to F frames, of which the first and the last are silent."""

    voices: list[Voice]
    singers: list[Singer]
    start_s: Tensor
    """[B]: the time of the first frame."""
    pitch: Tensor
    """[B, F]: fractional MIDI numbers, NaN where unvoiced."""
    onsets: Tensor
    """[B, F]: see `syllable_onsets`."""
    doubts: Tensor | None
    """[B, F, 4]: see `TatumFrames`. None if no voice is from a mix."""


def read_song(source: Any, beats: Any, meter: Meter | str | None, sample_rate: int | None) -> Song:
    """Open the files among a transcriber's source and options."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() not in io.AUDIO_SUFFIXES:
        source = io.read_contour(source)
    source = Voice.of(source) if isinstance(source, Contour) else io.as_audio(source, sample_rate)
    meter = None if meter is None else Meter.parse(meter)
    if isinstance(beats, str | os.PathLike):
        beats = io.read_beats(beats)
    elif beats is not None and not isinstance(beats, Beats):
        beats = Beats(torch.as_tensor(beats, dtype=torch.float64))
    return Song(source, None if beats is None else checked_beats(beats, meter), meter)


def find_voices(songs: Sequence[Song], finder: BandListener, device: torch.device) -> list[Voice]:
    """Each song's voice. In a recording, `finder` follows it if there is a band, and else the f0 tracker does."""
    voices = {index: song.source for index, song in enumerate(songs) if isinstance(song.source, Voice)}
    if recordings := {index: song.source for index, song in enumerate(songs) if isinstance(song.source, Audio)}:
        tracked = track_f0_batch([replace(audio, samples=audio.samples.to(device)) for audio in recordings.values()])
        mixes = [*compress(recordings, finder.accompanied([*recordings.values()], tracked))]
        bands = dict(zip(mixes, finder.hear([recordings[index] for index in mixes], device), strict=True))
        for index, alone in zip(recordings, map_tensors(Tensor.cpu, tracked).unbind(), strict=True):
            contour = bands[index].contour if index in bands else alone
            if not contour.voiced.any():
                raise PieceError(index, f"holds no singing: no voiced frame; {_OTHERWISE}")
            with for_piece(index):
                voices[index] = Voice.of(contour, bands.get(index))
    return [voices[index] for index in range(len(songs))]


def gather_voices(ordered: list[Voice], observation: F0Model, like: Tensor) -> VoiceBatch:
    """The voices on the device and in the dtype of `like`."""
    doubts = None
    if any(voice.band is not None for voice in ordered):
        doubts = pad(pad_ragged([voice.doubts.to(like.dtype) for voice in ordered])[0], (0, 0, 1, 1)).to(like.device)
    pitches = [voice.even.pitch.to(like.dtype) for voice in ordered]
    onsets = [syllable_onsets(voice.even).to(like.dtype) for voice in ordered]
    return VoiceBatch(
        ordered,
        [observation.measure(pitch) for pitch in pitches],
        torch.stack([voice.even.time_s[0] for voice in ordered]).to(like.device) - HOP_S,
        pad(pad_ragged(pitches, torch.nan)[0], (1, 1), value=torch.nan).to(like.device),
        pad(pad_ragged(onsets)[0], (1, 1)).to(like.device),
        doubts,
    )
