"""Reversible-jump MCMC over the segmentation, note values and pitches of sung recordings (Kapanci and Pfeffer, 2005).

A recording is cut into events at its candidate onsets. The sampler's state, a *reading*, groups them into notes.

A sweep visits each event boundary from left to right. The stretch from the note start before the boundary to the
one after it is either one note or two, and the sweep proposes the other state: a *split* or a *merge*. New values
and pitches are proposed from their exact conditional, so they cancel from the reversible-jump ratio, and what is left
is the ratio of the two states' total weights. A rejected proposal redraws the stretch as it stands: the *Gibbs* move
on one note, or the *pair* move on two. The second note of a pair is redrawn at the next boundary, so it is summed out.
The *global* moves end the sweep.

Shapes: B recordings of up to E events; n lanes (chains of any recording) that are still running at an event; C
candidate values or pitches. Values and pitches are stacked as two *parts*, a dimension of size 2.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import gibbs
from mtlm.inference.semirings import draw_index, full_precision, gumbel_
from mtlm.systems.voice.contexts import Contexts
from mtlm.systems.voice.density import JointDensity
from mtlm.systems.voice.packed_chains import PackedChains
from mtlm.systems.voice.reading import VoiceReading, next_starts

_LOG_FLOOR = -60  # nats below the best candidate: most are hopeless, and `exp` is slow where it underflows
_VALUE_TOLERANCE = 1e-4  # quarter notes, within which a halved or doubled value is a known one


class Chains(NamedTuple):
    """A run of the sampler."""

    samples: VoiceReading
    """[sweeps, chains, B, E], in small integers."""
    trace: Tensor
    """[sweeps, chains, B]: their `log_prob`."""

    @property
    def draws(self) -> VoiceReading:
        """[draws, B, E]: the samples after a burn-in of a quarter of the sweeps."""
        return VoiceReading(*(field[len(field) // 4 :].flatten(0, 1) for field in self.samples))


def sample(density: JointDensity, start: VoiceReading, sweeps: int, chains: int, progress: bool = False) -> Chains:
    """Run `chains` Markov chains for each piece, all from `start` [B, E], and keep the state after each sweep."""
    samples = []

    def sweep(reading: VoiceReading) -> tuple[VoiceReading, Tensor]:
        reading, log_prob = global_moves(density, local_moves(density, reading))
        samples.append((reading.starts, reading.values.char(), reading.pitches.short()))
        return reading, log_prob

    with torch.inference_mode(), full_precision(start.starts.device):
        first = VoiceReading(*(field.expand(chains, -1, -1) for field in start))
        trace = gibbs(sweep, first, sweeps, progress=progress).trace

    fields = (torch.stack(field) for field in zip(*samples, strict=True))
    return Chains(VoiceReading(*fields), trace.clone())


def local_moves(density: JointDensity, reading: VoiceReading) -> VoiceReading:
    """The Gibbs, pair, merge and split moves at each boundary in turn, on readings [chains, B, E]."""
    starts = reading.starts
    like = density.values
    lanes = PackedChains(density.host_lengths, starts.shape, like.device)
    tonic = draw_index(density.tonic_scores(reading))  # [chains, B], fixed for this sweep
    contexts = Contexts(density, reading, tonic, lanes)

    # Events are numbered through the whole batch. In the flattened segment tables, a run is at first * width + length.
    width = density.longest + 2
    base = (density.events + 1) * density.pieces[:, None]  # [B, 1]
    boundaries = (base + torch.arange(1, starts.shape[-1] + 1, device=like.device)).expand_as(starts)
    # The last boundary is the end of the recording. No note can start there, so it only redraws the last note.
    ends = pad(next_starts(starts)[..., 1:], (0, 1), value=density.events)
    ends = base + ends.minimum(density.lengths[:, None])  # [chains, B, E], of the stretch around each boundary
    second_halves = width * boundaries + (ends - boundaries).clamp(0, width - 1)

    # A merge is accepted if log u < merged - split, and a split if log u < split - merged.
    log_uniform = -like.new_empty(starts.shape).exponential_()
    is_split_now = pad(starts[..., 1:], (0, 1))
    thresholds = torch.where(is_split_now, -log_uniform, log_uniform)

    note_start = lanes.each(boundaries[..., 0] - 1)  # [n], the first event of the current stretch
    tables = boundaries, torch.stack([boundaries, ends]), second_halves[None], thresholds
    steps = zip(*map(lanes.by_event, tables), strict=True)
    splits = []
    choices = []
    for event, (boundary, stops, second_half, threshold) in enumerate(steps):
        if len(boundary) < len(note_start):
            note_start = note_start[: len(boundary)]
            contexts.keep(len(boundary))

        run_lengths = (stops - note_start).clamp_max_(width - 1)  # [2, n]: to the boundary, and to the stretch's end
        segments = torch.cat([run_lengths.add_(note_start, alpha=width), second_half])  # [3, n]
        marginals = _marginals(contexts.score(event, segments))  # [2, 2, C, n]

        # Two notes or one, with their values and pitches summed out.
        first_weight, whole_weight, second_weight = density.segments.log_weight.take(segments)
        as_two, as_one = marginals.logsumexp(2).sum(1)
        log_split_ratio = (first_weight + second_weight + as_two) - (whole_weight + as_one)
        split = log_split_ratio > threshold  # [n]

        # Draw the first note's value and pitch by the Gumbel-max trick. Where the lane splits, that note is final.
        scores = torch.where(split, marginals[0], marginals[1])  # [2, C, n]
        choice = gumbel_(torch.empty_like(scores)).add_(scores).argmax(1, keepdim=True)  # [2, 1, n]
        contexts.advance((choice + 1).mul_(split))
        note_start = boundary.where(split, note_start)
        splits.append(split)
        choices.append(choice)

    return _reading_of(density, lanes.joined(splits), lanes.joined(choices)[:, 0])


def _reading_of(density: JointDensity, splits: Tensor, choices: Tensor) -> VoiceReading:
    """The reading from a sweep's `splits` [chains, B, E] after each event and its `choices` [2, chains, B, E]."""
    starts = pad(splits[..., :-1], (1, 0), value=True)

    # A note keeps what was drawn for it at its last event.
    last_event = next_starts(starts, density.lengths) - 1
    value, shift = choices.take_along_dim(last_event[None], -1)
    pitch = density.segments.pitch[density.spans(starts)].round() + density.shifts[shift]
    return VoiceReading(starts, value * starts, pitch.long() * starts)


def _marginals(scores: Tensor) -> Tensor:
    """Sum the second note out of the `scores` [2, C, 1 + C, n] of `Contexts`.

    Returns [2, 2, C, n]: the log weight of a candidate as the first of two notes or the only one, then by part.
    """
    single, pairs = scores.split([1, scores.shape[1]], 2)
    peak = pairs.amax(1, keepdim=True)
    weights = (pairs - peak).clamp_min_(_LOG_FLOOR).exp_()
    first_of_two = weights.sum(1, keepdim=True).log_().add_(peak)
    return torch.stack([first_of_two.squeeze(1), single.squeeze(2)])


def global_moves(density: JointDensity, reading: VoiceReading) -> tuple[VoiceReading, Tensor]:
    """Metropolis moves that halve or double all values, and move all pitches by a semitone. Tempo and tuning follow.

    Returns the new readings [chains, B, E] and their `log_prob` [chains, B].
    """
    starts, values, pitches = reading
    quarters = density.values
    signs = 2 * torch.randint(2, (2, *starts.shape[:-1], 1), device=quarters.device) - 1  # [2, chains, B, 1]

    target = quarters[values] * 2.0 ** signs[0]
    error, scaled = (target[..., None] - quarters).abs().min(-1)
    scaled = scaled * starts
    can_scale = (error * starts < _VALUE_TOLERANCE).all(-1)  # [chains, B]
    shifted = (pitches + signs[1]) * starts

    # Row 0 is the current state, and row 1 has both proposals.
    both = VoiceReading(torch.stack([starts, starts]), torch.stack([values, scaled]), torch.stack([pitches, shifted]))
    log_segmentation, log_rhythm, log_pitch = density.log_terms(both)  # each [2, chains, B]

    # Given the segmentation, rhythm and pitch are independent, so each move is accepted by itself.
    log_uniform = -torch.empty_like(log_rhythm).exponential_()
    accept_scale = (log_uniform[0] < log_rhythm[1] - log_rhythm[0]) & can_scale
    accept_shift = log_uniform[1] < log_pitch[1] - log_pitch[0]

    values = scaled.where(accept_scale[..., None], values)
    pitches = shifted.where(accept_shift[..., None], pitches)
    log_rhythm = log_rhythm[1].where(accept_scale, log_rhythm[0])
    log_pitch = log_pitch[1].where(accept_shift, log_pitch[0])
    return VoiceReading(starts, values, pitches), log_segmentation[0] + log_rhythm + log_pitch
