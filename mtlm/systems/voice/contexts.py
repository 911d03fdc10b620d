"""Forward and backward messages with which the voice sampler scores a local move in constant time.

A recording is cut into events, and a note is a run of events with a value and a pitch. A sweep visits the event
boundaries from left to right. At each, the *stretch* runs from the last note start before the boundary to the first one
after it, and is either one note or two. Each context holds, for one factor of the model, a forward message for the
notes before the stretch and backward messages for those after it, and scores every way to write the stretch.

The scores are [C, 1 + C, n]. The row is the candidate for the stretch's last note. In column 0 that is its only note,
and in column 1 + c a first note with candidate c precedes it. All of a lane's scores omit the same constant.

Values and pitches are independent problems of one form, so they are stacked as two *parts*: a dimension of size 2. The
pitch candidates are padded to the number of values.

Shapes: B recordings of up to E events and N notes; n lanes (chains of any recording) that are still running; C
candidate values or pitches; K states of the duration HMM.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.gaussian.kalman import LinearDynamics, Potential, backward_filter
from mtlm.inference.gaussian.moments import as_moments, condition, readout
from mtlm.inference.ragged import to_front
from mtlm.language.logits import NEVER
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.packed_chains import PackedChains
from mtlm.systems.voice.reading import VoiceReading

_PADDING = -1e30  # the score of a pitch that is no candidate


class Contexts:
    """The messages of all three factors for `reading` [chains, B, E], at the start of a sweep.

    `tonic` [chains, B] is the pitch class of each chain's key. Call `score` and then `advance` at each boundary.
    """

    def __init__(self, density: JointDensity, reading: VoiceReading, tonic: Tensor, lanes: PackedChains) -> None:
        next_is_start = pad(reading.starts[..., 1:], (0, 1))
        # How many notes follow the stretch at each boundary.
        remaining = next_is_start.sum(-1, keepdim=True) - next_is_start.cumsum(-1)  # [chains, B, E]

        # Backward messages read the notes from the last to the first.
        reversed_fields = torch.stack([reading.values, reading.pitches]).flip(-1)
        reversed_values, reversed_pitches = to_front(reading.starts.flip(-1), reversed_fields)

        self.performance = _PerformanceContext(density, reading, remaining, lanes)
        self.durations = _DurationContext(density, reversed_values, remaining, lanes)
        self.pitches = _PitchContext(density, reversed_pitches, remaining, tonic, lanes)

        extra = len(density.values) - len(density.shifts)
        self.padding = (0, 0, 0, extra, 0, extra)

    def score(self, event: int, segments: Tensor) -> Tensor:
        """The log weights [2, C, 1 + C, n] at the boundary after `event`: the prior plus the log likelihood.

        `segments` [3, n] index the flattened segment tables: the stretch's first half, all of it, and its second half.
        """
        value_prior = self.durations.score(event)
        pitch_prior = pad(self.pitches.score(event, segments), self.padding, value=_PADDING)
        log_prior = torch.stack([value_prior, pitch_prior])
        return log_prior.sub_(self.performance.cost(event, segments), alpha=0.5)

    def advance(self, columns: Tensor) -> None:
        """Move the forward messages past the first note chosen by `columns` [2, 1, n]. Column 0 leaves them as is."""
        self.performance.advance(columns)
        self.durations.advance(columns[0])
        self.pitches.advance(columns[1])

    def keep(self, lanes: int) -> None:
        """Drop all but the first `lanes` lanes."""
        for context in (self.performance, self.durations, self.pitches):
            context.before = context.before[..., :lanes]
        self.performance.noise = self.performance.noise[..., :lanes]
        self.pitches.log_classes = self.pitches.log_classes[..., :lanes]


def _column(states: Tensor, column: Tensor) -> Tensor:
    """[..., 1, n]: each lane's `column` of `states` [..., 1 + C, n]."""
    return states.gather(-2, column.expand(*states.shape[:-2], 1, -1))


def _parts(timing: Tensor, tuning: Tensor, dim: int = -1) -> Tensor:
    """Stack the two parts along `dim`, with zeros for the variables and candidates that the tuning lacks."""
    padding = []
    for size, tuning_size in zip(timing.shape[::-1], tuning.shape[::-1], strict=True):
        padding += [0, size - tuning_size]
    return torch.stack([timing, pad(tuning, padding)], dim)


class _PerformanceContext:
    """The Kalman filters of the state (tempo, stolen time) and of the state (tuning, 0).

    Under candidate c, a note's duration or pitch is observed at `offsets[c] + loading[c] . state`. Beliefs are
    [3, 3, 2, columns, n], in the layout of `mtlm.inference.gaussian.moments`.

    Attributes:
        before: the predicted state at the stretch's first note, with one column.
        after: the later notes, summarised as two pseudo-observations of variance 1: (loadings, values) by event.
        states: the predicted state at the stretch's last note, for each column, from the latest `cost`.
    """

    def __init__(self, density: JointDensity, reading: VoiceReading, remaining: Tensor, lanes: PackedChains) -> None:
        self._init_observations(density)

        # The dynamics count stolen time in each singer's own unit. In seconds, all singers share one loading.
        notes, is_note = density.notes(reading.starts)
        units = density.values.new_ones(2, 2, 1, *is_note.shape[:-1])  # [variable, part, 1, chains, B]
        units[1, 0] = notes.timing_scale[..., 0]

        last_note = is_note.sum(-1, keepdim=True) - 1 - remaining  # [chains, B, E], of the stretch at each boundary
        self._init_backward(density, density.potentials(notes, is_note, reading), last_note, units, lanes)
        self._init_forward(density, lanes.each(units))

    def _init_observations(self, density: JointDensity) -> None:
        """What each segment measures, and how each candidate relates that to the state."""
        segments = density.segments
        model = density.performance
        values = density.values

        observed = _parts(segments.duration_s, segments.pitch - segments.pitch.round(), 0)
        variances = _parts(model.duration_variance(segments), model.pitch_variance(segments), 0)
        self.measurements = torch.stack([observed, variances]).flatten(2)  # [value or variance, part, segments]
        # Which of the stretch's three segments is the first note, and then which is the last note in each column.
        self.roles = torch.tensor([0, 1, *[2] * len(values)], device=values.device)

        # duration = value * tempo + stolen time;  pitch - round(pitch) = shift + tuning
        timing_loading = pad(values[:, None], (0, 1), value=1.0)
        tuning_loading = torch.ones_like(density.shifts)[:, None]
        loading = _parts(timing_loading, tuning_loading, 0)  # [2, C, 2]
        offsets = _parts(torch.zeros_like(values), density.shifts, 0)  # [2, C]
        self.last_readout = readout(loading)  # [2, 3 C, 9]
        self.last_offsets = offsets[..., None, None]

        # Column 0 has no first note. It observes 0 with a loading of 0 and a variance of 1 / 2 pi: a density of 1.
        self.has_first = pad(torch.ones_like(values), (1, 0))[:, None]  # [1 + C, 1]
        self.first_loading = pad(loading, (0, 1, 1, 0)).movedim(-1, 0)[..., None].contiguous()  # [3, 2, 1 + C, 1]
        self.first_offsets = -pad(offsets, (1, 0))[..., None]
        self.dummy_variance = (1 - self.has_first) / (2 * math.pi)

    def _init_backward(
        self,
        density: JointDensity,
        potentials: tuple[Potential, Potential],
        last_note: Tensor,
        units: Tensor,
        lanes: PackedChains,
    ) -> None:
        """Set `after` to the backward message at `last_note` [chains, B, E]."""

        def message(dynamics: LinearDynamics, evidence: Potential) -> Tensor:
            """[D, D + 1, chains, B, E] for a state of D variables: D rows of (loading, observed value)."""
            by_note = backward_filter(dynamics, evidence).as_observations().to(density.values.dtype)
            return by_note.take_along_dim(last_note[None, None], -1)

        timing = message(density.timing_dynamics, potentials[0])
        tuning = message(density.tuning_dynamics, potentials[1])

        loadings = _parts(timing[:, :-1], tuning[:, :-1], 2)[:, :, :, None] / units[..., None]
        loadings = torch.cat([loadings, torch.zeros_like(loadings[:, :1])], 1)  # [row, 3, part, 1, chains, B, E]
        observed = _parts(timing[:, -1], tuning[:, -1], 1)[:, :, None]  # [row, part, 1, chains, B, E]
        self.after = [
            (lanes.by_event(loading), lanes.by_event(value)) for loading, value in zip(loadings, observed, strict=True)
        ]

    def _init_forward(self, density: JointDensity, units: Tensor) -> None:
        """The prior, and the prediction from one note to the next, for a state in `units` [2, 2, 1, n]."""
        pairs = zip(density.timing_dynamics.given, density.tuning_dynamics.given, strict=True)
        mean, covariance, transition, noise = (
            _parts(timing, tuning).to(density.values.dtype)[..., None, None] for timing, tuning in pairs
        )
        self.before = as_moments(mean * units, covariance * units * units[:, None])

        # Both transitions are diagonal, so a prediction is elementwise: belief * decay + noise. Column 0 stands still.
        diagonal = torch.cat([transition.sum(0), torch.ones_like(mean[:1])])
        self.decay = (diagonal * diagonal[:, None]).where(self.has_first > 0, 1)
        self.noise = as_moments(0 * units, noise * units * units[:, None]) * self.has_first

        # All ones, but for a 0 at the accumulated cost.
        self.without_cost = as_moments(torch.ones_like(mean), -torch.ones_like(covariance))

    def cost(self, event: int, segments: Tensor) -> Tensor:
        """[2, C, 1 + C, n]: -2 log likelihood, as the sum of error^2 / variance + log variance over observations."""
        measured = self.measurements[..., segments.index_select(0, self.roles)]  # [2, 2, 2 + C, n]
        (first, first_variance), (last, last_variance) = measured.split([1, len(self.has_first)], -2)

        # Update on the first note, and predict the state at the last.
        observed = torch.addcmul(self.first_offsets, self.has_first, first)  # [2, 1 + C, n]
        first_variance = torch.addcmul(self.dummy_variance, self.has_first, first_variance)
        belief, variance_product = condition(self.before, self.first_loading, observed, first_variance)
        belief = torch.addcmul(self.noise, belief, self.decay)
        self.states = belief

        # Update on the later notes before the last one, as they do not depend on its candidate.
        for loadings, values in self.after:
            belief, later_variance = condition(belief, loadings[event], values[event], 1.0)
            variance_product.mul_(later_variance)

        # Predict the last note's measurement under each candidate.
        predicted = torch.bmm(self.last_readout, belief.view(9, 2, -1).transpose(0, 1))
        mean, variance, cost = predicted.view(2, 3, -1, *last.shape[1:]).unbind(1)  # each [2, C, 1 + C, n]
        error = mean.add_(self.last_offsets).sub_(last[:, None])
        variance.add_(last_variance[:, None])

        cost.addcdiv_(error.square_(), variance)
        variance.mul_(variance_product.view(2, 1, *last.shape[1:]))
        return cost.add_(variance.log_())

    def advance(self, columns: Tensor) -> None:
        self.before = _column(self.states, columns).mul_(self.without_cost)


class _DurationContext:
    """The HMM of note values, with its hidden states summed out. Its messages are probabilities, not logs.

    Attributes:
        before: [K, 1, n], the distribution of the state at the stretch's first note.
        after: for each event [K, 1, n], P(the values after the stretch | the state at its last note), up to a factor.
        states: [K, 1 + C, n], the forward message at the stretch's last note, from the latest `score`.
    """

    def __init__(self, density: JointDensity, reversed_values: Tensor, remaining: Tensor, lanes: PackedChains) -> None:
        model = density.durations
        self.emit = model.log_emit.exp()  # [C, K]
        self.emit_by_state = self.emit.T[..., None].contiguous()  # [K, C, 1]
        self.into = model.log_trans.exp().T  # [to, from]
        self.tiny = self.emit.new_tensor(torch.finfo(self.emit.dtype).tiny)

        self.before = model.log_init.exp()[:, None, None].expand(-1, 1, lanes.counts[0])
        backward = model.futures(reversed_values).take_along_dim(remaining[..., None], -2)  # [chains, B, E, K]
        self.after = lanes.by_event(backward.movedim(-1, 0)[:, None])

    def score(self, event: int) -> Tensor:
        """[C, 1 + C, n]: the log prior of the values."""
        candidates, states = self.emit.shape
        emitted = (self.before * self.emit_by_state).view(states, -1)
        after_first = torch.addmm(self.tiny, self.into, emitted).view(states, candidates, -1)  # [K, C, n]
        self.states = torch.cat([self.before, after_first], 1)

        # sum over k of P(the last value | k) * forward[k] * backward[k]
        weights = self.emit @ (self.states * self.after[event]).view(states, -1)
        return weights.log_().clamp_min_(NEVER).view(candidates, candidates + 1, -1)

    def advance(self, column: Tensor) -> None:
        before = _column(self.states, column)
        self.before = before.div_(before.sum(0))


class _PitchContext:
    """The interval trigram, and the weights of the scale degrees on a given `tonic` [chains, B].

    Three intervals span four notes, so the messages are just the three pitches on either side. NaN is no note.

    Attributes:
        before: [3, 1, n], the pitches before the stretch.
        after: for each event [4, n], the pitches after the stretch, and then NaN.
        melodies: [8, C, 1 + C, n], the stretch in its context, from the latest `score`.
    """

    def __init__(
        self, density: JointDensity, reversed_pitches: Tensor, remaining: Tensor, tonic: Tensor, lanes: PackedChains
    ) -> None:
        shifts = density.shifts
        candidates = len(shifts)
        self.intervals = density.intervals
        self.rounded_pitch = density.segments.pitch.round()
        self.shifts = shifts[:, None, None]
        self.log_classes = lanes.each(density.log_classes.T[:, None, tonic]).expand(-1, 3, -1)  # [12, 3, n]

        self.before = shifts.new_full((3, 1, lanes.counts[0]), torch.nan)
        padded = pad(reversed_pitches.to(shifts.dtype), (3, 0), value=torch.nan)
        triples = padded.unfold(-1, 3, 1).flip(-1)  # row j: the first three of the last j pitches
        following = triples.take_along_dim(remaining[..., None], -2)  # [chains, B, E, 3]
        self.after = lanes.by_event(pad(following, (0, 1), value=torch.nan).movedim(-1, 0))

        # Each melody takes 8 of 10 pitches: 0-2 before, 3 first half, 4 whole stretch, 5 second half, 6-8 after, 9 NaN.
        one_note = [0, 1, 2, 4, 6, 7, 8, 9]
        two_notes = [0, 1, 2, 3, 5, 6, 7, 8]
        self.slots = torch.tensor([one_note, *[two_notes] * candidates], device=tonic.device).T[:, None]

        # Each candidate's semitones from the rounded pitch.
        self.offsets = shifts.new_zeros(8, candidates, 1 + candidates, 1)
        self.offsets[3, :, 0, 0] = shifts  # the only note
        self.offsets[3, :, 1:, 0] = shifts  # the first of two
        self.offsets[4, :, 1:, 0] = shifts[:, None]  # the second of two

        # Where a melody holds the three pitches before its last note: [3, 1 + C].
        self.recent = torch.tensor([[0, 1, 2], *[[1, 2, 3]] * candidates], device=tonic.device).T
        self.columns = torch.arange(1 + candidates, device=tonic.device)

    def score(self, event: int, segments: Tensor) -> Tensor:
        """[C, 1 + C, n]: the log prior of the pitches."""
        rounded = self.rounded_pitch.take(segments)  # [3, n]
        pitches = torch.cat([self.before.squeeze(1), rounded, self.after[event]])  # [10, n]
        self.melodies = pitches[self.slots] + self.offsets

        pitch_classes = (rounded + self.shifts).long() % 12  # [C, 3, n]
        first, whole, second = self.log_classes.gather(0, pitch_classes).split(1, 1)
        log_scale = torch.cat([whole, first.transpose(0, 1) + second], 1)
        return self.intervals.log_prob_after(self.melodies.movedim(0, -1)).add_(log_scale)

    def advance(self, column: Tensor) -> None:
        self.before = _column(self.melodies[self.recent, 0, self.columns], column)
