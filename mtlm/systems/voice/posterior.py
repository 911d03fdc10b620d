"""The joint probability of a reading and one recording, with tempo, stealing and tuning integrated out."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.kalman import Potential, kalman_log_likelihood
from mtlm.language.voice import NOTE_VALUES, DurationHMM, IntervalTrigram
from mtlm.observation.voice import Performance
from mtlm.observation.voice.segments import Segments


class Reading(NamedTuple):
    """A score laid over the events. Every field is [..., E], and is zero where no note starts.

    Attributes:
        starts: whether the event starts a note. The first always does.
        values: that note's value, as an index into `NOTE_VALUES`.
        pitches: its MIDI number.
    """

    starts: Tensor
    values: Tensor
    pitches: Tensor

    @classmethod
    def of_notes(cls, starts: Tensor, values: Tensor, pitches: Tensor) -> "Reading":
        """From `starts` [E] and one value and pitch for each note [N]."""
        blank = torch.zeros_like(starts, dtype=torch.long)
        return cls(starts, blank.masked_scatter(starts, values.long()), blank.masked_scatter(starts, pitches.long()))

    def take(self, index: Tensor | int | slice | None) -> "Reading":
        """Index the leading dimension."""
        return Reading(*(field[index] for field in self))


def next_starts(starts: Tensor) -> Tensor:
    """For each event [..., E], the first later event that starts a note, or E."""
    count = starts.shape[-1]
    marked = torch.arange(count, device=starts.device).where(starts, count)
    return pad(marked[..., 1:], (0, 1), value=count).flip(-1).cummin(-1).values.flip(-1)


def packed(starts: Tensor, column: Tensor) -> Tensor:
    """`column` [..., E] with the notes' entries moved to the front, in order."""
    return column.gather(-1, starts.logical_not().byte().argsort(dim=-1, stable=True).expand_as(column))


class Posterior:
    """A model bound to one recording's segments.

    Args:
        log_degrees: [12], the log weight of each pitch class above the tonic. The tonic is summed out.
        reach: how many semitones a written pitch may lie from the nearest to the sung one, and so how far the tuning
            may drift.

    Attributes:
        pitches: [E + 1, L + 2, C], the pitches that each segment may be written as.
        timing, tuning: each segment's evidence under each value and each of those pitches.
    """

    def __init__(
        self,
        segments: Segments,
        performance: Performance,
        durations: DurationHMM,
        intervals: IntervalTrigram,
        log_degrees: Tensor,
        reach: int = 3,
    ) -> None:
        like = segments.pitch
        self.segments, self.performance, self.durations, self.intervals = segments, performance, durations, intervals
        self.events, self.longest, self.reach = like.shape[0] - 1, like.shape[1] - 2, reach
        self.values = like.new_tensor(NOTE_VALUES)
        self.pitches = like.round()[..., None] + torch.arange(-reach, reach + 1, device=like.device)
        self.timing = performance.timing_evidence(segments, self.values)
        self.tuning = performance.tuning_evidence(segments, self.pitches)
        self.timing_dynamics = performance.timing_dynamics(like)
        self.tuning_dynamics = performance.tuning_dynamics(like)
        classes = torch.arange(12, device=like.device)
        self.log_classes = log_degrees.to(like)[(classes - classes[:, None]) % 12]  # [tonic, pitch class]

    def spans(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The index into the segment tables, [..., E] twice, of the run from each event to the next note."""
        first = torch.arange(self.events, device=starts.device).expand_as(starts)
        return first, (next_starts(starts) - first).clamp_max(self.longest + 1)

    def notes(self, starts: Tensor) -> Segments:
        """The segments [N] of one segmentation [E]."""
        return self.segments[self.spans(starts)][starts.nonzero()[:, 0]]

    def evidence(self, reading: Reading) -> tuple[Potential, Potential, Tensor]:
        """The notes' timing and tuning evidence, packed [..., E], and whether all their pitches are in reach [...]."""
        first, length, values, pitches, real = packed(
            reading.starts, torch.stack([*self.spans(reading.starts), reading.values, reading.pitches, reading.starts])
        )
        choice, real = pitches - self.pitches[..., 0][first, length].long(), real.bool()
        reached = choice.clamp(0, 2 * self.reach)
        timing, tuning = self.timing[first, length, values], self.tuning[first, length, reached]
        return timing.masked(real), tuning.masked(real), ((choice == reached) | ~real).all(-1)

    def tonic_scores(self, reading: Reading) -> Tensor:
        """The log weight of the reading's pitch classes under each tonic, [..., 12]."""
        return (self.log_classes.T[reading.pitches % 12] * reading.starts[..., None]).sum(-2)

    def log_terms(self, reading: Reading) -> tuple[Tensor, Tensor, Tensor]:
        """`log_prob` in three parts [...]: of the segmentation, and given that, of the rhythm and of the pitches."""
        starts = reading.starts
        timing, tuning, in_reach = self.evidence(reading)
        segmentation = self.segments.log_weight[self.spans(starts)].where(starts, 0).sum(-1)
        rhythm = kalman_log_likelihood(self.timing_dynamics, timing)
        rhythm = rhythm + self.durations.log_prob(packed(starts, reading.values), starts.sum(-1))
        pitch = kalman_log_likelihood(self.tuning_dynamics, tuning) + self.tonic_scores(reading).logsumexp(-1)
        pitch = pitch + self.intervals.log_prob(packed(starts, reading.pitches.double().where(starts, torch.nan)))
        return segmentation, rhythm, pitch.where(in_reach, -torch.inf)

    def log_prob(self, reading: Reading) -> Tensor:
        """log p(reading, events) [...], up to a constant."""
        return torch.stack(self.log_terms(reading)).sum(0)
