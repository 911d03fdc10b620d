"""The joint probability of readings and their recordings, with tempo, stealing and tuning integrated out."""

import copy

import torch
from torch import Tensor

from mtlm.inference.checks import has_values, read
from mtlm.inference.gaussian.kalman import Potential, kalman_log_likelihood
from mtlm.inference.ragged import inside, map_tensors, to_front
from mtlm.language.voice import NOTE_VALUES, VoiceTables
from mtlm.observation.voice import Performance
from mtlm.observation.voice.segments import Segments
from mtlm.systems.voice.reading import VoiceReading, next_starts


class JointDensity:
    """A model bound to the segments of B recordings. Its readings are [..., B, E].

    The Kalman filters work in float64, because their information form subtracts large numbers.

    Args:
        segments: [B, E + 1, L + 2].
        lengths: [B], the events of each recording.
        tables: the language model's, all finite. The tonic of `log_degrees` is summed out.
        reach: how many semitones a written pitch may lie from the nearest to the sung one, and so how far the tuning
            may drift.

    Attributes:
        values: [V], the note values in quarter notes.
        shifts: [C], the pitches that a note may be written as, less the nearest to the sung one.
        log_classes: [12, 12], the log weight of each pitch class (column) under each tonic (row).
    """

    def __init__(
        self, segments: Segments, lengths: Tensor, performance: Performance, tables: VoiceTables, reach: int = 3
    ) -> None:
        like = segments.pitch
        self.segments, self.lengths, self.performance, self.reach = segments, lengths, performance, reach
        self.durations, self.intervals = tables.durations, tables.intervals
        self.pieces, self.host_lengths = torch.arange(len(lengths), device=like.device), lengths.cpu()
        self.events, self.longest = like.shape[1] - 1, like.shape[2] - 2
        self.values, self.shifts = like.new_tensor(NOTE_VALUES), like.new_tensor(range(-reach, reach + 1))
        self.timing_dynamics = performance.timing_dynamics(self.values.double())
        self.tuning_dynamics = performance.tuning_dynamics(self.values.double())
        classes = torch.arange(12, device=like.device)
        self.log_classes = tables.log_degrees[(classes - classes[:, None]) % 12]

    def of(self, pieces: Tensor) -> "JointDensity":
        """The density of the recordings `pieces` [M], given on the host. They may repeat."""
        chosen, index = copy.copy(self), pieces.to(self.pieces.device)
        chosen.pieces, chosen.lengths, chosen.host_lengths = (
            self.pieces[index],
            self.lengths[index],
            self.host_lengths[pieces],
        )
        return chosen

    def spans(self, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The index into the segment tables of the run from each event [..., B, E] to the next note."""
        first = torch.arange(starts.shape[-1], device=starts.device).expand_as(starts)
        return self.pieces[:, None], first, (next_starts(starts, self.lengths) - first).clamp(0, self.longest + 1)

    def notes(self, starts: Tensor) -> tuple[Segments, Tensor]:
        """The notes of a segmentation [..., B, E], as [..., B, N], and whether each place holds one."""
        (piece, *span), counts = self.spans(starts), starts.sum(-1)
        most = max(read(counts.amax().view(1))[0][0], 1) if has_values(counts) and counts.numel() else starts.shape[-1]
        return self.segments[piece, *to_front(starts, torch.stack(span))[..., :most]], inside(counts, most)

    def potentials(self, notes: Segments, real: Tensor, reading: VoiceReading) -> tuple[Potential, Potential]:
        """What the `notes` of `reading` say about tempo and stealing, and about tuning: batches [..., B, N]."""
        values, pitches = to_front(reading.starts, torch.stack([reading.values, reading.pitches]))[
            ..., : real.shape[-1], None
        ]
        notes = map_tensors(Tensor.double, notes)
        timing = self.performance.timing_evidence(notes, self.values.double()[values])
        return timing[..., 0].masked(real), self.performance.tuning_evidence(notes, pitches)[..., 0].masked(real)

    def tonic_scores(self, reading: VoiceReading) -> Tensor:
        """The log weight of the reading's pitch classes under each tonic, [..., B, 12]."""
        counts = self.values.new_zeros(*reading.starts.shape[:-1], 12)
        counts.scatter_add_(-1, reading.pitches % 12, reading.starts.to(counts.dtype))
        return (counts[..., None, :] * self.log_classes).sum(-1)

    def log_terms(self, reading: VoiceReading) -> tuple[Tensor, Tensor, Tensor]:
        """`log_prob` in three parts [..., B]: of the segmentation, and given that, of the rhythm and of the pitches."""
        notes, real = self.notes(reading.starts)
        timing, tuning = self.potentials(notes, real, reading)
        values, pitches = to_front(reading.starts, torch.stack([reading.values, reading.pitches]))[
            ..., : real.shape[-1]
        ]
        pitches = pitches.to(self.values.dtype).where(real, torch.nan)
        rhythm = kalman_log_likelihood(self.timing_dynamics, timing) + self.durations.log_prob(values, real.sum(-1))
        pitch = kalman_log_likelihood(self.tuning_dynamics, tuning) + self.intervals.log_prob(pitches)
        pitch = pitch + self.tonic_scores(reading).logsumexp(-1)
        astray = ((pitches - notes.pitch.round()).abs() > self.reach).any(-1)
        return notes.log_weight.where(real, 0).sum(-1), rhythm, pitch.masked_fill(astray, -torch.inf)

    def log_prob(self, reading: VoiceReading) -> Tensor:
        """log p(reading, events) [..., B], up to a constant for each recording."""
        segmentation, rhythm, pitch = self.log_terms(reading)
        return segmentation + rhythm + pitch
