"""The reversible-jump sampler. Pieces, chains and the candidates of a move are batch dimensions.

A sweep visits each event boundary from left to right. The stretch from the note start before the boundary to the
one after it is either one note or two, and the sweep proposes the other state: a *split* or a *merge*. New values
and pitches are proposed from their exact conditional, so they cancel from the reversible-jump ratio, and what is left
is the ratio of the two states' total weights. A rejected proposal redraws the stretch as it stands: the *Gibbs* move
on one note, or the *pair* move on two. The second note of a pair is redrawn at the next boundary, so it is summed out.
The *global* moves end the sweep.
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


class Chains(NamedTuple):
    """A run of the sampler."""

    samples: VoiceReading
    """[sweeps, chains, B, E], in small integers."""
    trace: Tensor
    """[sweeps, chains, B]: their `log_prob`."""

    @property
    def draws(self) -> VoiceReading:
        """[N, B, E]: the samples but for the first quarter of the sweeps, which remember the start."""
        return VoiceReading(*(field[len(field) // 4 :].flatten(0, 1) for field in self.samples))


def sample(density: JointDensity, start: VoiceReading, sweeps: int, chains: int, progress: bool = False) -> Chains:
    """Run `chains` for each piece from `start` [B, E]."""
    samples = []

    def sweep(reading: VoiceReading) -> tuple[VoiceReading, Tensor]:
        reading, log_prob = global_moves(density, local_moves(density, reading))
        samples.append((reading.starts, reading.values.char(), reading.pitches.short()))
        return reading, log_prob

    with torch.inference_mode(), full_precision(start.starts.device):
        first = VoiceReading(*(field.expand(chains, -1, -1) for field in start))
        trace = gibbs(sweep, first, sweeps, progress=progress).trace
    return Chains(VoiceReading(*map(torch.stack, zip(*samples, strict=True))), trace.clone())


def local_moves(density: JointDensity, reading: VoiceReading) -> VoiceReading:
    """The Gibbs, pair, merge and split moves at each boundary in turn, on readings [chains, B, E]."""
    starts, like = reading.starts, density.values
    lanes = PackedChains(density.host_lengths, starts.shape, like.device)
    contexts = Contexts(density, reading, draw_index(density.tonic_scores(reading)), lanes)

    # Events are numbered through the whole batch, as the rows of the flattened segment tables are.
    base, columns = (density.events + 1) * density.pieces[:, None], density.longest + 2
    boundaries = (base + torch.arange(1, starts.shape[-1] + 1, device=like.device)).expand_as(starts)
    # The last boundary is the end of the recording. No note can start there, so it only redraws the last note.
    ends = base + pad(next_starts(starts)[..., 1:], (0, 1), value=density.events).minimum(density.lengths[:, None])
    seconds = (columns * boundaries + (ends - boundaries).clamp(0, columns - 1))[None]
    # A merge is accepted if log u < merged - split, and a split if log u < split - merged.
    log_uniform = -like.new_empty(starts.shape).exponential_()
    thresholds = torch.where(pad(starts[..., 1:], (0, 1)), -log_uniform, log_uniform)

    opened = lanes.each(boundaries[..., 0] - 1)
    splits, choices = [], []
    tables = boundaries, torch.stack([boundaries, ends]), seconds, thresholds
    for event, (boundary, stops, second, threshold) in enumerate(zip(*map(lanes.by_event, tables), strict=True)):
        if len(boundary) < len(opened):
            opened = opened[: len(boundary)]
            contexts.keep(len(boundary))
        segments = torch.cat([(stops - opened).clamp_max_(columns - 1).add_(opened, alpha=columns), second])
        marginals = _marginals(contexts.score(event, segments))
        first_weight, whole_weight, second_weight = density.segments.log_weight.take(segments)
        as_two, as_one = marginals.logsumexp(2).sum(1)
        log_split_ratio = (first_weight + second_weight + as_two) - (whole_weight + as_one)
        split = log_split_ratio > threshold
        # The open note's value and pitch. Where the lane splits, that note closes.
        scores = torch.where(split, marginals[0], marginals[1])
        choice = gumbel_(torch.empty_like(scores)).add_(scores).argmax(1, keepdim=True)
        contexts.advance((choice + 1).mul_(split))
        opened = boundary.where(split, opened)
        splits.append(split)
        choices.append(choice)

    # A note keeps what was drawn for it at its last event.
    starts = pad(lanes.joined(splits)[..., :-1], (1, 0), value=True)
    value, shift = lanes.joined(choices)[:, 0].take_along_dim(next_starts(starts, density.lengths)[None] - 1, -1)
    pitch = density.segments.pitch[density.spans(starts)].round() + density.shifts[shift]
    return VoiceReading(starts, value * starts, pitch.long() * starts)


def _marginals(scores: Tensor) -> Tensor:
    """[2, 2, C, n]: the log weight of each candidate as the first of two notes, and as the only one, in each part."""
    single, pairs = scores.split([1, scores.shape[1]], 2)
    # Most candidates are hopeless, and `exp` is slow where it underflows.
    peak = pairs.amax(1, keepdim=True)
    summed = (pairs - peak).clamp_min_(-60).exp_().sum(1, keepdim=True).log_().add_(peak)
    return torch.stack([summed.squeeze(1), single.squeeze(2)])


def global_moves(density: JointDensity, reading: VoiceReading) -> tuple[VoiceReading, Tensor]:
    """Propose to halve or double all values, and to move all pitches by a semitone. Tempo and tuning follow.

    Returns the new readings [chains, B, E] and their `log_prob` [chains, B].
    """
    starts, values, pitches = reading
    known = density.values
    steps = 2 * torch.randint(2, (2, *starts.shape[:-1], 1), device=known.device) - 1
    error, scaled = ((known[values] * 2.0 ** steps[0])[..., None] - known).abs().min(-1)
    scaled, shifted = scaled * starts, (pitches + steps[1]) * starts
    both = VoiceReading(torch.stack([starts, starts]), torch.stack([values, scaled]), torch.stack([pitches, shifted]))
    segmentation, rhythm, pitch = density.log_terms(both)

    # Given the segmentation, rhythm and pitch are independent, so each move is accepted by itself.
    log_uniform = -torch.empty_like(rhythm).exponential_()
    scale = (log_uniform[0] < rhythm[1] - rhythm[0]) & (error * starts < 1e-4).all(-1)
    shift = log_uniform[1] < pitch[1] - pitch[0]
    moved = VoiceReading(starts, scaled.where(scale[..., None], values), shifted.where(shift[..., None], pitches))
    return moved, segmentation[0] + rhythm[1].where(scale, rhythm[0]) + pitch[1].where(shift, pitch[0])
