"""A synthetic singer, by additive synthesis from a score, for tests and experiments whose true score is known.

All of its numbers were set by hand.

Shapes: N notes, T steps of the control signals (pitch, loudness and hiss).
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import conv1d, interpolate, pad

from mtlm.errors import InputError
from mtlm.music import Audio, Notes

_RATE = 16000  # Hz
_CONTROL_RATE = 200  # Hz
_MARGIN_S = 0.3  # of silence at each end
_HARMONICS = 14
_VOWELS = ((750, 1250), (480, 1950), (320, 2300), (480, 850), (350, 750))  # first two formants in Hz
_HUM = (260.0, 1100.0)
_FORMANT_WIDTH_HZ = 120
_VIBRATO_HZ = 5.5
_VIBRATO_SPREAD_HZ = 0.4  # from note to note
_VIBRATO_DELAY_S = 0.1
_VIBRATO_RISE_S = 0.25
_BREAK_S = 0.04  # a break before a note lasts from this to twice this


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
        steps = int((notes.offset_s[-1] + _MARGIN_S) * _CONTROL_RATE)
        time_s = torch.arange(steps).double() / _CONTROL_RATE
        started = torch.searchsorted(notes.onset_s, time_s, right=True)
        current = (started - 1).clamp_min(0)  # [T], the note that began last
        coming = started.clamp_max(len(notes) - 1)
        sounding = (time_s >= notes.onset_s[0]) & (time_s < notes.offset_s[current])
        wait_s = notes.onset_s[coming] - time_s

        # Which notes begin after a break in loudness.
        after_rest = pad(notes.onset_s[1:] > notes.offset_s[:-1] + 1e-6, (1, 0), value=True)
        repeated = pad(notes.pitch.diff() == 0, (1, 0))
        has_break = after_rest | repeated | (torch.rand(len(notes)) >= self.legato)  # [N]

        # Halfway through a rest the voice is already set for the coming note.
        is_preparing = ~sounding & (wait_s < time_s - notes.offset_s[current])
        target = (notes.pitch + notes.cents / 100)[torch.where(is_preparing, coming, current)]
        pitch = self._pitch_curve(target, time_s - notes.onset_s[current], current, len(notes))

        # A break lies 8 to 32 dB down. With words, one of more than 20 dB has a consonant's hiss.
        break_s = _BREAK_S + _BREAK_S * torch.rand(len(notes))
        in_break = has_break[coming] & (wait_s > 0) & (wait_s < break_s[coming])
        break_gain = 10 ** -(0.4 + 1.2 * torch.rand(len(notes)))
        note_gain = 10 ** (0.08 * torch.randn(len(notes)).double())
        gain = _smooth(note_gain[current], 0.2)
        loudness = _smooth(gain * sounding * torch.where(in_break, break_gain[coming], 1), 0.04)
        in_consonant = in_break & (break_gain[coming] < 0.1)
        hiss = 0.05 * _smooth(in_consonant.double(), 0.02) * self.words

        vowels = torch.tensor(_VOWELS).double()[torch.randint(len(_VOWELS), (len(notes) + 1,))]
        syllable = has_break.cumsum(0)[current]
        formants = vowels[syllable] if self.words else torch.tensor([_HUM]).double()
        return Audio(self._render(pitch, loudness, hiss, formants), _RATE), notes

    def _pitch_curve(self, target: Tensor, age_s: Tensor, note: Tensor, count: int) -> Tensor:
        """[T]: the MIDI pitch `target` [T] with glides, vibrato and jitter. `note` [T] of `count` is `age_s` old."""
        pitch = _smooth(target, 1.3 * self.glide_s)

        swell = ((age_s - _VIBRATO_DELAY_S) / _VIBRATO_RISE_S).clamp(0, 1)
        vibrato_hz = _VIBRATO_HZ + _VIBRATO_SPREAD_HZ * torch.randn(count)
        cycles = vibrato_hz[note].cumsum(0) / _CONTROL_RATE
        pitch += self.vibrato * _smooth(swell, 0.1) * torch.sin(2 * math.pi * cycles)

        jitter = _smooth(0.25 * torch.randn_like(age_s), 0.15)
        return pitch + jitter

    def _perform(self, score: Notes) -> Notes:
        """The N notes of `score` with their performed onsets, offsets and cents."""
        if not len(score) or score.score_onset_q is None or score.score_duration_q is None:
            raise InputError("a singer needs at least one note, with score times")
        onset_q = score.score_onset_q.double()
        duration_q = score.score_duration_q.double()
        value_q = torch.cat([onset_q.diff(), duration_q[-1:]])  # [N], to the next onset
        progress = (onset_q - onset_q[0]) / value_q.sum()  # from 0 to 1
        root_s = (value_q * 60 / self.tempo).sqrt()  # a random walk's step grows with the root of the time

        log_drift = (self.tempo_drift * root_s * torch.randn_like(value_q)).cumsum(0)
        beat_s = 60 / self.tempo * (1 + self.slowing * progress) * log_drift.exp()
        value_s = value_q * beat_s
        edges_s = pad(value_s.cumsum(0), (1, 0)) + _MARGIN_S  # [N + 1]

        # The timing errors are bounded, so that the notes stay in order.
        bound_s = 0.3 * value_s.min()
        edges_s[1:] += (self.timing_s * torch.randn_like(value_s)).clamp(-bound_s, bound_s)
        offset_s = edges_s[:-1] + edges_s.diff() * (duration_q / value_q).clamp_max(1)

        drift = (self.tuning_drift * root_s * torch.randn_like(value_q)).cumsum(0) - self.sinking * progress
        cents = 100 * (self.tuning + drift + self.intonation * torch.randn_like(value_q))
        return replace(score, onset_s=edges_s[:-1], offset_s=offset_s, cents=cents)

    def _render(self, pitch: Tensor, loudness: Tensor, hiss: Tensor, formants: Tensor) -> Tensor:
        """Samples by additive synthesis from control signals [T], and `formants` [T, 2] or [1, 2] in Hz."""
        hz = 440 * 2 ** ((pitch - 69) / 12)
        number = torch.arange(1, _HARMONICS + 1)
        partials_hz = hz[:, None] * number  # [T, harmonics]

        detuning = (partials_hz[:, :, None] - formants[:, None]) / _FORMANT_WIDTH_HZ
        resonance = (1 / (1 + detuning**2)).sum(-1)
        rolloff = number ** (-1.0 if self.words else -2.0)
        levels = (0.15 + resonance) * rolloff * (partials_hz < 0.45 * _RATE)
        levels = levels / levels.norm(dim=1, keepdim=True) * loudness[:, None]

        cycles = _to_audio_rate(hz).cumsum(0) / _RATE
        phase = (2 * math.pi * (cycles % 1)).float()
        bright_noise = torch.randn(len(phase) + 1).diff()
        samples = _to_audio_rate(hiss.float()) * bright_noise
        for harmonic, level in enumerate(levels.T, 1):
            samples += _to_audio_rate(_smooth(level, 0.02).float()) * torch.sin(harmonic * phase)

        noise_level = 0.7 * 10 ** (self.noise_db / 20)  # the voice's RMS is about 0.7
        return 0.2 * (samples + noise_level * torch.randn_like(samples))


def _smooth(signal: Tensor, width_s: float) -> Tensor:
    """A control `signal` [T] averaged under a Hann window of `width_s`."""
    half = max(1, round(width_s * _CONTROL_RATE / 2))
    window = torch.hann_window(2 * half + 1, periodic=False, dtype=signal.dtype)
    padded = pad(signal[None], (half, half), mode="replicate")
    return conv1d(padded, (window / window.sum())[None, None])[0]


def _to_audio_rate(control: Tensor) -> Tensor:
    return interpolate(control[None, None], scale_factor=_RATE // _CONTROL_RATE, mode="linear")[0, 0]
