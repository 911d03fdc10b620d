"""The voice system's language model: note values, intervals and scale degrees."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.language.voice.durations import NOTE_VALUES, DurationHMM
from mtlm.language.voice.intervals import IntervalTrigram
from mtlm.music import Notes, Transcription
from mtlm.music.key import estimate_key
from mtlm.music.melody import top_voice
from mtlm.saveable import Saveable


class MelodyModel(Saveable, kind="voice.melody"):
    """P(values) x P(pitches), the two independent of each other. Untrained, both are uniform.

    Args:
        states: of the duration HMM.

    Attributes:
        durations, intervals: the two models.
        log_degrees: [12], the log share of each pitch class above the major tonic of a melody's key signature, less
            that of a uniform choice. The transcriber adds it as a second opinion on pitch; `log_prob` leaves it out.
    """

    log_degrees: Tensor

    def __init__(self, states: int = 32) -> None:
        super().__init__()
        self.states = states
        self.durations = DurationHMM(states)
        self.intervals = IntervalTrigram()
        self.register_buffer("log_degrees", torch.zeros(12, dtype=torch.float64))

    def fit(self, scores: Iterable[Transcription], iterations: int = 60) -> "MelodyModel":
        """Learn from the parts of `scores` that one voice could sing: almost no chords, and at most two octaves."""
        parts = (score.notes.to("cpu") for score in scores)
        melodies = [top_voice(notes) for notes in parts if _is_singable(notes)]
        if not melodies:
            raise InputError("no part is a melody: one needs eight notes or more, within two octaves, without chords")
        passages = []
        for melody in melodies:
            values, known = _value_indices(melody)
            passages += [run[run >= 0] for run in values.where(known, -1).tensor_split((~known).nonzero()[:, 0])]
        self.durations.fit(passages, iterations)
        self.intervals.fit([melody.pitch for melody in melodies])
        degrees = torch.cat([(melody.pitch - 7 * estimate_key(melody).fifths) % 12 for melody in melodies])
        counts = degrees.bincount(minlength=12).to(self.log_degrees) + 5
        self.log_degrees = counts.log().log_softmax(0) + math.log(12)
        return self

    def log_prob(self, melody: Notes) -> Tensor:
        """log P of a melody with score times, given its first pitch. Each value counts as the nearest known one."""
        melody = melody.to(self.log_degrees.device)
        return self.durations.log_prob(_value_indices(melody)[0]) + self.intervals.log_prob(melody.pitch.double())

    def sample(self, length: int, first: int = 60) -> Notes:
        """A melody of `length` notes from the pitch `first`, timed at one quarter note a second."""
        values = self.log_degrees.new_tensor(NOTE_VALUES)[self.durations.sample(length)]
        edges = pad(values.cumsum(0), (1, 0))
        return Notes(edges[:-1], edges[1:], self.intervals.sample(length, first), edges[:-1], values)


def _is_singable(notes: Notes) -> bool:
    if len(notes) < 8 or notes.score_onset_q is None or notes.score_duration_q is None or notes.pitch.min() < 0:
        return False
    in_chords = (notes.score_onset_q.diff() < 1e-6).double().mean()
    return bool(in_chords < 0.03 and notes.pitch.max() - notes.pitch.min() <= 24)


def _value_indices(melody: Notes) -> tuple[Tensor, Tensor]:
    """The nearest entry of `NOTE_VALUES` to each note's value [N], and whether it is exact [N]."""
    if melody.score_onset_q is None or melody.score_duration_q is None:
        raise InputError("the melody has no score times")
    values = torch.cat([melody.score_onset_q.diff(), melody.score_duration_q[-1:]])
    error, index = (values[:, None] - values.new_tensor(NOTE_VALUES)).abs().min(1)
    return index, error < 1e-2
