"""A synthetic singer, for tests and experiments whose true score is known."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import conv1d, interpolate, pad

from mtlm.errors import InputError
from mtlm.music import Audio, Notes

_RATE = 16000
_CONTROL_RATE = 200
_MARGIN_S = 0.3
_HARMONICS = 14
_VOWELS = ((750, 1250), (480, 1950), (320, 2300), (480, 850), (350, 750))  # first two formants in Hz


@dataclass(frozen=True)
class Singer:
    """Sings a written melody with human faults. It shares no equation with the model that transcribes it.

    Attributes:
        tempo: quarter notes a minute at the start.
        slowing: how much longer a beat is at the end than at the start, as a share.
        tempo_drift: the standard deviation of the log tempo's random walk after one second.
        timing_s: the standard deviation of each onset around its beat.
        tuning: semitones above the written pitch at the start.
        sinking: semitones lost from the start to the end.
        tuning_drift: the standard deviation, in semitones, of the tuning's random walk after one second.
        intonation: the standard deviation of each note's pitch in semitones.
        glide_s: the time from one pitch to the next.
        vibrato: the peak deviation in semitones.
        legato: the share of pitch changes that have no break in loudness. Repeated notes always have one.
        words: sing a consonant and a new vowel at each break; otherwise hum.
        noise_db: the level of white noise, relative to the voice.
    """

    tempo: float = 100.0
    slowing: float = 0.0
    tempo_drift: float = 0.015
    timing_s: float = 0.02
    tuning: float = 0.0
    sinking: float = 0.0
    tuning_drift: float = 0.03
    intonation: float = 0.12
    glide_s: float = 0.1
    vibrato: float = 0.3
    legato: float = 0.5
    words: bool = False
    noise_db: float = -35.0

    def sing(self, score: Notes) -> tuple[Audio, Notes]:
        """The sound of `score`, and its notes with their performed times and cents. Draws from the CPU's generator."""
        notes = self._perform(score.to("cpu"))
        assert notes.cents is not None
        time = torch.arange(int((notes.offset_s[-1] + _MARGIN_S) * _CONTROL_RATE)).double() / _CONTROL_RATE
        current = (torch.searchsorted(notes.onset_s, time, right=True) - 1).clamp_min(0)
        after_rest = pad(notes.onset_s[1:] > notes.offset_s[:-1] + 1e-6, (1, 0), value=True)
        repeated = pad(notes.pitch.diff() == 0, (1, 0))
        broken = after_rest | repeated | (torch.rand(len(notes)) >= self.legato)

        sounding = (time >= notes.onset_s[0]) & (time < notes.offset_s[current])
        coming = torch.searchsorted(notes.onset_s, time, right=True).clamp_max(len(notes) - 1)
        # Halfway through a rest the voice is already set for the coming note.
        aim = torch.where(~sounding & (notes.onset_s[coming] - time < time - notes.offset_s[current]), coming, current)
        pitch = _smooth((notes.pitch + notes.cents / 100)[aim], 1.3 * self.glide_s)
        swell = ((time - notes.onset_s[current] - 0.1) / 0.25).clamp(0, 1)
        cycles = (5.5 + 0.4 * torch.randn(len(notes)))[current].cumsum(0) / _CONTROL_RATE
        pitch += self.vibrato * _smooth(swell, 0.1) * torch.sin(2 * math.pi * cycles)
        pitch += _smooth(0.25 * torch.randn_like(time), 0.15)

        wait = notes.onset_s[coming] - time
        in_break = broken[coming] & (wait > 0) & (wait < 0.04 + 0.04 * torch.rand(len(notes))[coming])
        depth = 10 ** -(0.4 + 1.2 * torch.rand(len(notes)))
        gain = _smooth(10 ** (0.08 * torch.randn(len(notes)).double())[current], 0.2)
        loudness = _smooth(gain * sounding * torch.where(in_break, depth[coming], 1), 0.04)
        hiss = 0.05 * _smooth((in_break & (depth[coming] < 0.1)).double(), 0.02) * self.words
        vowels = torch.tensor(_VOWELS).double()[torch.randint(len(_VOWELS), (len(notes) + 1,))]
        formants = vowels[broken.cumsum(0)[current]] if self.words else torch.tensor([[260.0, 1100.0]]).double()
        return Audio(self._render(pitch, loudness, hiss, formants), _RATE), notes

    def _perform(self, score: Notes) -> Notes:
        if not len(score) or score.score_onset_q is None or score.score_duration_q is None:
            raise InputError("a singer needs at least one note, with score times")
        start, length = score.score_onset_q.double(), score.score_duration_q.double()
        steps = torch.cat([start.diff(), length[-1:]])
        progress = (start - start[0]) / steps.sum()
        elapsed = (steps * 60 / self.tempo).sqrt()
        wander = (self.tempo_drift * elapsed * torch.randn_like(steps)).cumsum(0)
        beat_s = 60 / self.tempo * (1 + self.slowing * progress) * wander.exp()
        spans = steps * beat_s
        edges = pad(spans.cumsum(0), (1, 0)) + _MARGIN_S
        edges[1:] += (self.timing_s * torch.randn_like(spans)).clamp(-0.3 * spans.min(), 0.3 * spans.min())
        offsets = edges[:-1] + edges.diff() * (length / steps).clamp_max(1)
        drift = (self.tuning_drift * elapsed * torch.randn_like(steps)).cumsum(0) - self.sinking * progress
        cents = 100 * (self.tuning + drift + self.intonation * torch.randn_like(steps))
        return replace(score, onset_s=edges[:-1], offset_s=offsets, cents=cents)

    def _render(self, pitch: Tensor, loudness: Tensor, hiss: Tensor, formants: Tensor) -> Tensor:
        """Additive synthesis from control signals [T], and formants [T, 2] or [1, 2]."""
        hz = 440 * 2 ** ((pitch - 69) / 12)
        number = torch.arange(1, _HARMONICS + 1)
        partials = hz[:, None] * number
        resonance = (1 / (1 + ((partials[:, :, None] - formants[:, None]) / 120) ** 2)).sum(-1)
        levels = (0.15 + resonance) * number ** (-1.0 if self.words else -2.0) * (partials < 0.45 * _RATE)
        levels = levels / levels.norm(dim=1, keepdim=True) * loudness[:, None]
        phase = (2 * math.pi * (_to_audio_rate(hz).cumsum(0) / _RATE % 1)).float()
        samples = _to_audio_rate(hiss.float()) * torch.randn(len(phase) + 1).diff()
        for harmonic, level in enumerate(levels.T, 1):
            samples += _to_audio_rate(_smooth(level, 0.02).float()) * torch.sin(harmonic * phase)
        return 0.2 * (samples + 0.7 * 10 ** (self.noise_db / 20) * torch.randn_like(samples))


def _smooth(signal: Tensor, width_s: float) -> Tensor:
    half = max(1, round(width_s * _CONTROL_RATE / 2))
    window = torch.hann_window(2 * half + 1, periodic=False, dtype=signal.dtype)
    return conv1d(pad(signal[None], (half, half), mode="replicate"), (window / window.sum())[None, None])[0]


def _to_audio_rate(control: Tensor) -> Tensor:
    return interpolate(control[None, None], scale_factor=_RATE // _CONTROL_RATE, mode="linear")[0, 0]
