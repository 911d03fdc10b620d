"""The voice system's language model: an HMM of note values, a trigram of intervals, and weights of scale degrees.

Shapes: N notes, K states of the HMM.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.language.base import LanguageModel, frozen
from mtlm.language.voice.durations import NOTE_VALUES, DurationChain, DurationHMM
from mtlm.language.voice.intervals import IntervalTable, IntervalTrigram
from mtlm.music import Notes, Transcription
from mtlm.music.key import estimate_key
from mtlm.music.melody import top_voice

# Which parts are used for training, set by hand.
_LEAST_NOTES = 8
_MOST_IN_CHORDS = 0.03  # the share of notes that start with the one before
_WIDEST_RANGE = 24  # semitones

_DEGREE_PSEUDO_COUNT = 5  # notes added to each scale degree, set by hand
_VALUE_TOLERANCE = 1e-2  # quarter notes


class VoiceTables(NamedTuple):
    """All that the voice system asks of a language model. -inf forbids."""

    log_init: Tensor
    """[K]: log P(the duration HMM's first state)."""
    log_trans: Tensor
    """[K, K]: its moves, from row to column."""
    log_emit: Tensor
    """[17, K]: log P(an entry of `NOTE_VALUES` | state)."""
    log_intervals: Tensor
    """[28, 28, 27]: log P(an interval | the two before it). Index 13 + n is n semitones, and 27 is no note."""
    log_degrees: Tensor
    """[12]: the log weight of each pitch class above the tonic."""

    @property
    def durations(self) -> DurationChain:
        return DurationChain(self.log_init, self.log_trans, self.log_emit)

    @property
    def intervals(self) -> IntervalTable:
        return IntervalTable(pad(self.log_intervals, (0, 1)))


class MelodyModel(LanguageModel, kind="voice.melody"):
    """P(values) x P(pitches), the two independent of each other. Untrained, both are uniform.

    A subclass that overrides `tables` works with `log_prob`, `sample` and every method of the voice system.

    Args:
        states: of the duration HMM.

    Attributes:
        durations, intervals: the two models.
        log_degrees: [12], the log share of each pitch class above the major tonic of a melody's key signature, less
            that of a uniform choice. The transcriber adds it as a second opinion on pitch; `log_prob` leaves it out.

    Example:
        >>> from mtlm.io import load_model
        >>> model = load_model("voice", MelodyModel).requires_grad_()
        >>> model.log_prob(model.sample(8)).backward()
        >>> bool(model.durations.emit_logits.grad.any())
        True
    """

    def __init__(self, states: int = 32) -> None:
        super().__init__()
        self.states = states
        self.durations = DurationHMM(states)
        self.intervals = IntervalTrigram()
        self.log_degrees = frozen(torch.zeros(12))

    def tables(self) -> VoiceTables:
        """The model's distributions as they now stand, differentiable in its parameters."""
        hmm = self.durations
        log_intervals = self.intervals.log_probs[..., :-1]
        log_degrees = self.log_degrees.log_softmax(0) + math.log(12)
        return VoiceTables(hmm.log_init, hmm.log_trans, hmm.log_emit, log_intervals, log_degrees)

    @torch.no_grad()
    def fit(self, scores: Iterable[Transcription], iterations: int = 60) -> "MelodyModel":
        """Learn from the parts of `scores` that one voice could sing: almost no chords, and at most two octaves."""
        parts = (score.notes.to("cpu") for score in scores)
        melodies = [top_voice(notes) for notes in parts if _is_singable(notes)]
        if not melodies:
            raise InputError("no part is a melody: one needs eight notes or more, within two octaves, without chords")

        passages = [passage for melody in melodies for passage in _passages(melody)]
        self.durations.fit(passages, iterations)
        self.intervals.fit([melody.pitch for melody in melodies])

        # Each sharp of the key signature raises the major tonic by a fifth, 7 semitones.
        degrees = torch.cat([(melody.pitch - 7 * estimate_key(melody).fifths) % 12 for melody in melodies])
        counts = degrees.bincount(minlength=12).to(self.log_degrees) + _DEGREE_PSEUDO_COUNT
        self.log_degrees.copy_(counts.log().log_softmax(0) + math.log(12))
        return self

    def log_prob(self, melody: Notes) -> Tensor:
        """log P of a melody with score times, given its first pitch. Each value counts as the nearest known one."""
        tables = self.tables()
        melody = melody.to(tables.log_init.device)
        values, _ = _value_indices(melody)
        return tables.durations.log_prob(values) + tables.intervals.log_prob(melody.pitch)

    def sample(self, length: int, first: int = 60) -> Notes:
        """A melody of `length` notes from the pitch `first`, timed at one quarter note a second."""
        tables = self.tables()
        quarters = tables.log_init.new_tensor(NOTE_VALUES, dtype=torch.float64)
        values = quarters[tables.durations.sample(length)]
        pitches = tables.intervals.sample(length, first)
        edges = pad(values.cumsum(0), (1, 0))
        return Notes(edges[:-1], edges[1:], pitches, edges[:-1], values)


def _is_singable(notes: Notes) -> bool:
    """Whether a part has score times, and is a long enough melody within the range of one voice."""
    if notes.score_onset_q is None or notes.score_duration_q is None:
        return False
    if len(notes) < _LEAST_NOTES or notes.pitch.min() < 0:
        return False
    in_chords = (notes.score_onset_q.diff() < 1e-6).double().mean()
    return bool(in_chords < _MOST_IN_CHORDS and notes.pitch.max() - notes.pitch.min() <= _WIDEST_RANGE)


def _passages(melody: Notes) -> list[Tensor]:
    """The melody's value indices, cut at each note whose value is not in `NOTE_VALUES`, which is left out."""
    values, is_exact = _value_indices(melody)
    cuts = (~is_exact).nonzero()[:, 0]
    runs = values.where(is_exact, -1).tensor_split(cuts)
    return [run[run >= 0] for run in runs]


def _value_indices(melody: Notes) -> tuple[Tensor, Tensor]:
    """The nearest entry of `NOTE_VALUES` to each note's value [N], and whether it is exact [N]."""
    if melody.score_onset_q is None or melody.score_duration_q is None:
        raise InputError("the melody has no score times")
    values = torch.cat([melody.score_onset_q.diff(), melody.score_duration_q[-1:]])
    error, index = (values[:, None] - values.new_tensor(NOTE_VALUES)).abs().min(1)
    return index, error < _VALUE_TOLERANCE
