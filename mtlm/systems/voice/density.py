"""The joint log probability of a sung recording and a score, with tempo, stolen time and tuning integrated out.

A recording is cut into events at its candidate onsets. A *reading* groups them into notes with values and pitches:

    log p = log p(segmentation) + log p(values) + log p(durations | values) + log p(pitches) + log p(f0 | pitches)

The priors are an HMM of values and an interval trigram with scale-degree weights. Kalman filters give the likelihoods.

Shapes: B recordings of up to E events and N notes, at most L events in a note, V note values, C candidate pitches.
"""

import copy

import torch
from torch import Tensor

from mtlm.inference.checks import has_values, read
from mtlm.inference.gaussian.kalman import Potential, kalman_log_likelihood
from mtlm.inference.ragged import inside, map_tensors, to_front
from mtlm.language.voice import NOTE_VALUES, VoiceTables
from mtlm.observation.voice import Performance
from mtlm.observation.voice.segments import Segments
from mtlm.systems.voice.reading import VoiceReading, next_starts, values_and_pitches


class JointDensity:
    """A model bound to the segments of B recordings. Its readings are [..., B, E].

    The Kalman filters work in float64, because their information form subtracts large numbers.

    Args:
        segments: [B, E + 1, L + 2], the measurements of each run of events, by its first event and its length.
        lengths: [B], the events of each recording.
        performance: the linear-Gaussian model of durations and pitches.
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
        self.segments = segments
        self.lengths = lengths
        self.host_lengths = lengths.cpu()
        self.pieces = torch.arange(len(lengths), device=like.device)  # each recording's row in `segments`
        self.events = like.shape[1] - 1  # E
        self.longest = like.shape[2] - 2  # L

        self.reach = reach
        self.values = like.new_tensor(NOTE_VALUES)
        self.shifts = like.new_tensor(range(-reach, reach + 1))

        self.performance = performance
        self.timing_dynamics = performance.timing_dynamics(self.values.double())
        self.tuning_dynamics = performance.tuning_dynamics(self.values.double())

        self.durations = tables.durations
        self.intervals = tables.intervals
        classes = torch.arange(12, device=like.device)
        self.log_classes = tables.log_degrees[(classes - classes[:, None]) % 12]

    def of(self, pieces: Tensor) -> "JointDensity":
        """The density of the recordings whose indices are `pieces`, given on the host. They may repeat."""
        index = pieces.to(self.pieces.device)
        chosen = copy.copy(self)
        chosen.pieces = self.pieces[index]
        chosen.lengths = self.lengths[index]
        chosen.host_lengths = self.host_lengths[pieces]
        return chosen

    def spans(self, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(piece, first event, length): the index in `segments` of the run from each event to the next note start.

        `starts` [..., B, E] says which events start a note.
        """
        first = torch.arange(starts.shape[-1], device=starts.device).expand_as(starts)
        length = (next_starts(starts, self.lengths) - first).clamp(0, self.longest + 1)
        return self.pieces[:, None], first, length

    def notes(self, starts: Tensor) -> tuple[Segments, Tensor]:
        """The notes [..., B, N] of the segmentation `starts` [..., B, E], and a mask that is False in the padding."""
        piece, first, length = self.spans(starts)
        counts = starts.sum(-1)
        most = starts.shape[-1]
        if has_values(counts) and counts.numel():
            most = max(read(counts.amax().view(1))[0][0], 1)

        first, length = to_front(starts, torch.stack([first, length]))[..., :most]
        return self.segments[piece, first, length], inside(counts, most)

    def potentials(self, notes: Segments, is_note: Tensor, reading: VoiceReading) -> tuple[Potential, Potential]:
        """The Gaussian likelihoods [..., B, N] of (tempo, stolen time) and tuning, given the `notes` of `reading`."""
        values, pitches = values_and_pitches(reading, is_note.shape[-1])[..., None]  # each [..., B, N, 1]
        notes = map_tensors(Tensor.double, notes)
        timing = self.performance.timing_evidence(notes, self.values.double()[values])
        tuning = self.performance.tuning_evidence(notes, pitches)
        return timing[..., 0].masked(is_note), tuning[..., 0].masked(is_note)

    def tonic_scores(self, reading: VoiceReading) -> Tensor:
        """The log weight of the reading's pitch classes under each tonic, [..., B, 12]."""
        counts = self.values.new_zeros(*reading.starts.shape[:-1], 12)
        counts.scatter_add_(-1, reading.pitches % 12, reading.starts.to(counts.dtype))
        return (counts[..., None, :] * self.log_classes).sum(-1)

    def log_terms(self, reading: VoiceReading) -> tuple[Tensor, Tensor, Tensor]:
        """`log_prob` in three parts [..., B]: of the segmentation, and given that, of the rhythm and of the pitches."""
        notes, is_note = self.notes(reading.starts)
        timing, tuning = self.potentials(notes, is_note, reading)
        values, pitches = values_and_pitches(reading, is_note.shape[-1])  # each [..., B, N]
        pitches = pitches.to(self.values.dtype).where(is_note, torch.nan)

        log_rhythm = kalman_log_likelihood(self.timing_dynamics, timing)
        log_rhythm = log_rhythm + self.durations.log_prob(values, is_note.sum(-1))

        log_pitch = kalman_log_likelihood(self.tuning_dynamics, tuning) + self.intervals.log_prob(pitches)
        log_pitch = log_pitch + self.tonic_scores(reading).logsumexp(-1)
        out_of_reach = ((pitches - notes.pitch.round()).abs() > self.reach).any(-1)

        log_segmentation = notes.log_weight.where(is_note, 0).sum(-1)
        return log_segmentation, log_rhythm, log_pitch.masked_fill(out_of_reach, -torch.inf)

    def log_prob(self, reading: VoiceReading) -> Tensor:
        """log p(reading, events) [..., B], up to a constant for each recording."""
        log_segmentation, log_rhythm, log_pitch = self.log_terms(reading)
        return log_segmentation + log_rhythm + log_pitch
