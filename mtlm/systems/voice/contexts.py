"""What the rest of a reading says about the notes around one event boundary, kept up to date along a sweep.

Each context holds a forward message for everything before the note that is open, and backward messages for
everything after. With them it scores, in constant time, every way to write the *stretch* from the open note's start,
over the boundary, to the next note's start. For n lanes and C candidate values or pitches the scores are [C, 1 + C, n]:
a row is the candidate for the stretch's last note, and a column is what comes before that note. In column 0 nothing
does, and in column 1 + c a first note as candidate c. All of a lane's scores omit the same constant.

Values and pitches are two independent problems of one form, so they share their operations as two *parts*: a
dimension of size 2. The pitches are padded to the values' size.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.gaussian.kalman import backward_filter
from mtlm.inference.gaussian.moments import as_moments, condition, readout
from mtlm.inference.ragged import to_front
from mtlm.language.logits import NEVER
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.packed_chains import PackedChains
from mtlm.systems.voice.reading import VoiceReading

_PADDING = -1e30  # the score of a pitch that is no candidate


class Contexts:
    """The contexts of `reading` [chains, B, E] on `tonic` [chains, B], at the start of a sweep."""

    def __init__(self, density: JointDensity, reading: VoiceReading, tonic: Tensor, lanes: PackedChains) -> None:
        ahead = pad(reading.starts[..., 1:], (0, 1))
        remaining = ahead.sum(-1, keepdim=True) - ahead.cumsum(-1)  # the notes after the stretch at each boundary
        values, pitches = to_front(reading.starts.flip(-1), torch.stack([reading.values, reading.pitches]).flip(-1))
        self.performance = _PerformanceContext(density, reading, remaining, lanes)
        self.durations = _DurationContext(density, values, remaining, lanes)
        self.pitches = _PitchContext(density, pitches, remaining, tonic, lanes)
        self.padding = (0, 0, *(0, len(density.values) - len(density.shifts)) * 2)

    def score(self, event: int, segments: Tensor) -> Tensor:
        """The log weights [2, C, 1 + C, n] at the boundary after `event`.

        `segments` [3, n] index the flattened tables: the runs before the boundary, across it and after it.
        """
        prior = [self.durations.score(event), pad(self.pitches.score(event, segments), self.padding, value=_PADDING)]
        return torch.stack(prior).sub_(self.performance.cost(event, segments), alpha=0.5)

    def advance(self, columns: Tensor) -> None:
        """Move the forward messages over what `columns` [2, 1, n] of the last scores put before the last note."""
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
    """The two along a new dimension, with zeros for the variables and candidates that the tuning lacks."""
    lacking = [side for size, own in zip(timing.shape, tuning.shape, strict=True) for side in (size - own, 0)]
    return torch.stack([timing, pad(tuning, lacking[::-1])], dim)


class _PerformanceContext:
    """The Kalman filters of (tempo, stealing) and of tuning, as moments [3, 3, 2, columns, n].

    Under candidate c, a note's duration or pitch is observed at `offsets[c] + loading[c] . state`.
    """

    def __init__(self, density: JointDensity, reading: VoiceReading, remaining: Tensor, lanes: PackedChains) -> None:
        segments, model, values = density.segments, density.performance, density.values
        observed = _parts(segments.duration_s, segments.pitch - segments.pitch.round(), 0)
        variances = _parts(model.duration_variance(segments), model.pitch_variance(segments), 0)
        self.heard = torch.stack([observed, variances]).flatten(2)
        # The first note's segment, and then the last note's in each column.
        self.roles = torch.tensor([0, 1, *[2] * len(values)], device=values.device)

        loading = _parts(pad(values[:, None], (0, 1), value=1.0), torch.ones_like(density.shifts)[:, None], 0)
        offsets = _parts(torch.zeros_like(values), density.shifts, 0)
        self.last_readout, self.last_offsets = readout(loading), offsets[..., None, None]
        self.has_first = pad(torch.ones_like(values), (1, 0))[:, None]
        self.first_loading = pad(loading, (0, 1, 1, 0)).movedim(-1, 0)[..., None].contiguous()
        self.first_offsets, self.unheard = -pad(offsets, (1, 0))[..., None], (1 - self.has_first) / (2 * math.pi)

        # The dynamics count stealing in each singer's own unit. In seconds, all singers share one loading.
        notes, real = density.notes(reading.starts)
        units = values.new_ones(2, 2, 1, *real.shape[:-1])
        units[1, 0] = notes.timing_scale[..., 0]
        last = real.sum(-1, keepdim=True) - 1 - remaining
        both = density.timing_dynamics, density.tuning_dynamics
        later = [
            backward_filter(dynamics, evidence).as_observations().to(values.dtype).take_along_dim(last[None, None], -1)
            for dynamics, evidence in zip(both, density.potentials(notes, real, reading), strict=True)
        ]
        loadings = _parts(later[0][:, :-1], later[1][:, :-1], 2)[:, :, :, None] / units[..., None]
        loadings = torch.cat([loadings, torch.zeros_like(loadings[:, :1])], 1)
        readings = _parts(later[0][:, -1], later[1][:, -1], 1)[:, :, None]
        self.after = [tuple(map(lanes.by_event, each)) for each in zip(loadings, readings, strict=True)]

        mean, covariance, transition, noise = (
            _parts(*pair).to(values.dtype)[..., None, None] for pair in zip(*(each.given for each in both), strict=True)
        )
        units = lanes.each(units)
        self.before = as_moments(mean * units, covariance * units * units[:, None])
        self.noise = as_moments(0 * units, noise * units * units[:, None]) * self.has_first
        kept = torch.cat([transition.sum(0), torch.ones_like(mean[:1])])  # Both transitions are diagonal.
        self.decay = (kept * kept[:, None]).where(self.has_first > 0, 1)
        self.without_cost = as_moments(torch.ones_like(mean), -torch.ones_like(covariance))

    def cost(self, event: int, segments: Tensor) -> Tensor:
        """-2 times the scores."""
        picked = self.heard[..., segments.index_select(0, self.roles)]
        (first, first_variance), (last, last_variance) = picked.split([1, len(self.has_first)], -2)
        # Column 0 observes nothing with a density of 1, and then stands still.
        observed = torch.addcmul(self.first_offsets, self.has_first, first)
        first_variance = torch.addcmul(self.unheard, self.has_first, first_variance)
        belief, spread = condition(self.before, self.first_loading, observed, first_variance)
        self.states = belief = torch.addcmul(self.noise, belief, self.decay)
        for loadings, readings in self.after:
            belief, further = condition(belief, loadings[event], readings[event], 1.0)
            spread.mul_(further)

        predicted = torch.bmm(self.last_readout, belief.view(9, 2, -1).transpose(0, 1))
        mean, variance, cost = predicted.view(2, 3, -1, *last.shape[1:]).unbind(1)
        error, variance = mean.add_(self.last_offsets).sub_(last[:, None]), variance.add_(last_variance[:, None])
        return cost.addcdiv_(error.square_(), variance).add_(variance.mul_(spread.view(2, 1, *last.shape[1:])).log_())

    def advance(self, columns: Tensor) -> None:
        self.before = _column(self.states, columns).mul_(self.without_cost)


class _DurationContext:
    """The duration HMM, with its hidden states summed out. `backwards` holds the values from the last note on."""

    def __init__(self, density: JointDensity, backwards: Tensor, remaining: Tensor, lanes: PackedChains) -> None:
        model = density.durations
        self.emit, self.into = model.log_emit.exp(), model.log_trans.exp().T
        self.by_state = self.emit.T[..., None].contiguous()
        self.before = model.log_init.exp()[:, None, None].expand(-1, 1, lanes.counts[0])
        futures = model.futures(backwards).take_along_dim(remaining[..., None], -2)
        self.after = lanes.by_event(futures.movedim(-1, 0)[:, None])
        self.tiny = self.emit.new_tensor(torch.finfo(self.emit.dtype).tiny)

    def score(self, event: int) -> Tensor:
        count, states = self.emit.shape
        closed = torch.addmm(self.tiny, self.into, (self.before * self.by_state).view(states, -1))
        self.states = torch.cat([self.before, closed.view(states, count, -1)], 1)
        weights = self.emit @ (self.states * self.after[event]).view(states, -1)
        return weights.log_().clamp_min_(NEVER).view(count, count + 1, -1)

    def advance(self, column: Tensor) -> None:
        before = _column(self.states, column)
        self.before = before.div_(before.sum(0))


class _PitchContext:
    """The interval trigram, which sees three pitches either way, and the scale on a given `tonic` [chains, B]."""

    def __init__(
        self, density: JointDensity, backwards: Tensor, remaining: Tensor, tonic: Tensor, lanes: PackedChains
    ) -> None:
        shifts, count = density.shifts, len(density.shifts)
        self.intervals, self.nearest, self.shifts = (
            density.intervals,
            density.segments.pitch.round(),
            shifts[:, None, None],
        )
        self.log_classes = lanes.each(density.log_classes.T[:, None, tonic]).expand(-1, 3, -1)
        self.before = shifts.new_full((3, 1, lanes.counts[0]), torch.nan)
        coming = pad(backwards.to(shifts.dtype), (3, 0), value=torch.nan).unfold(-1, 3, 1).flip(-1)
        coming = pad(coming.take_along_dim(remaining[..., None], -2), (0, 1), value=torch.nan)
        self.after = lanes.by_event(coming.movedim(-1, 0))
        # Each melody of eight is drawn from three pitches before, the three segments', three after, and no note.
        single, pair = [0, 1, 2, 4, 6, 7, 8, 9], [0, 1, 2, 3, 5, 6, 7, 8]
        self.slots = torch.tensor([single, *[pair] * count], device=tonic.device).T[:, None]
        self.offsets = shifts.new_zeros(8, count, 1 + count, 1)
        self.offsets[3, :, 0, 0], self.offsets[3, :, 1:, 0], self.offsets[4, :, 1:, 0] = shifts, shifts, shifts[:, None]
        self.recent = torch.tensor([[0, 1, 2], *[[1, 2, 3]] * count], device=tonic.device).T
        self.columns = torch.arange(1 + count, device=tonic.device)

    def score(self, event: int, segments: Tensor) -> Tensor:
        nearest = self.nearest.take(segments)
        self.melodies = torch.cat([self.before.squeeze(1), nearest, self.after[event]])[self.slots] + self.offsets
        first, whole, second = self.log_classes.gather(0, (nearest + self.shifts).long() % 12).split(1, 1)
        scale = torch.cat([whole, first.transpose(0, 1) + second], 1)
        return self.intervals.log_prob_after(self.melodies.movedim(0, -1)).add_(scale)

    def advance(self, column: Tensor) -> None:
        self.before = _column(self.melodies[self.recent, 0, self.columns], column)
