"""The reversible-jump sampler. Chains and the candidates of a move are batch dimensions.

A sweep visits each event boundary from left to right. The stretch from the note start before the boundary to the
one after it is either one note or two, and the sweep proposes the other state: a *split* or a *merge*. New values
and pitches are proposed from their exact conditional, so they cancel from the reversible-jump ratio, and what is left
is the ratio of the two states' total weights. A rejected proposal redraws the stretch as it stands: the *Gibbs* move
on one note, or the *pair* move on two. The second note of a pair is redrawn at the next boundary, so it is summed out.
The *global* moves end the sweep.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import gibbs
from mtlm.systems.voice.contexts import Context, DurationContext, KalmanContext, PitchContext, Stretch
from mtlm.systems.voice.posterior import Posterior, Reading, next_starts


@torch.inference_mode()
def sample(posterior: Posterior, start: Reading, sweeps: int, chains: int, progress: bool) -> tuple[Reading, Tensor]:
    """Run `chains` from `start` [E]. Returns every sample [sweeps, chains, E] and its `log_prob` [sweeps, chains]."""
    samples = []

    def record(reading: Reading) -> tuple[Reading, Tensor]:
        reading, log_prob = sweep(posterior, reading)
        samples.append((reading.starts, reading.values.char(), reading.pitches.short()))
        return reading, log_prob

    trace = gibbs(record, Reading(*(field.expand(chains, -1) for field in start)), sweeps, progress=progress).trace
    return Reading(*map(torch.stack, zip(*samples, strict=True))), trace


def sweep(posterior: Posterior, reading: Reading) -> tuple[Reading, Tensor]:
    """Every move, on readings [B, E]. Returns the new readings and their `log_prob` [B]."""
    return global_moves(posterior, local_moves(posterior, reading))


def local_moves(posterior: Posterior, reading: Reading) -> Reading:
    """The Gibbs, pair, merge and split moves at each boundary in turn."""
    starts, like = reading.starts, posterior.values
    chains, events = starts.shape
    timing, tuning, _ = posterior.evidence(reading)
    tonic = (posterior.tonic_scores(reading) + _gumbel(like, chains, 12)).argmax(-1)
    rhythm: list[Context] = [
        KalmanContext(posterior.timing_dynamics, posterior.timing, timing, starts),
        DurationContext(posterior, reading),
    ]
    melody: list[Context] = [
        KalmanContext(posterior.tuning_dynamics, posterior.tuning, tuning, starts),
        PitchContext(posterior, reading, tonic),
    ]

    # The last boundary is the end of the recording. No note can start there, so it only redraws the last note.
    was_split = pad(starts[:, 1:], (0, 1))
    boundaries = torch.arange(1, events + 1, device=like.device).expand(chains, -1)
    ends = pad(next_starts(starts)[:, 1:], (0, 1), value=events)
    # A merge is accepted if log u < merged - split, and a split if log u < split - merged.
    log_uniform = -like.new_empty(chains, events).exponential_()
    thresholds = torch.where(was_split, -log_uniform, log_uniform)

    opened = torch.zeros_like(ends[:, 0])
    values, choices = torch.zeros_like(ends), torch.zeros_like(ends)
    splits = []
    for event in range(events):
        boundary, end = boundaries[:, event], ends[:, event]
        first = torch.stack([opened, boundary, opened], 1)
        lengths = (torch.stack([boundary, end, end], 1) - first).clamp_max(posterior.longest + 1)
        segments = lengths.add_(first, alpha=posterior.longest + 2)
        stretch = Stretch(event, segments.flatten())
        by_value, by_pitch = _marginals(rhythm, stretch), _marginals(melody, stretch)
        weights = posterior.segments.log_weight.take(segments)
        totals = _log_sum(by_value) + _log_sum(by_pitch)
        split = weights[:, 0] + weights[:, 1] - weights[:, 2] + totals[0] - totals[1] > thresholds[:, event]
        for contexts, marginals, record in ((rhythm, by_value, values), (melody, by_pitch, choices)):
            scores = torch.where(split[:, None], marginals[0], marginals[1])
            choice = (scores + _gumbel(like, *scores.shape)).argmax(-1)
            record.scatter_(1, opened[:, None], choice[:, None])
            for context in contexts:
                context.advance(split, choice)
        opened = torch.where(split, boundary, opened)
        splits.append(split)

    starts = torch.stack([starts[:, 0], *splits[:-1]], 1)
    return Reading(starts, values * starts, posterior.pitches[(*posterior.spans(starts), choices)].long() * starts)


def _marginals(contexts: Sequence[Context], stretch: Stretch) -> Tensor:
    """[2, B, C]: the log weight of each candidate as the first of two notes, and as the only one."""
    (pairs, single), (prior_pairs, prior_single) = (context.score(stretch) for context in contexts)
    return torch.stack([_log_sum(pairs + prior_pairs), single + prior_single])


def _log_sum(scores: Tensor) -> Tensor:
    """`logsumexp` of finite scores. Most candidates are hopeless, and `exp` is slow where it underflows."""
    peak = scores.amax(-1)
    return (scores - peak[..., None]).clamp_min_(-60).exp_().sum(-1).log_().add_(peak)


def global_moves(posterior: Posterior, reading: Reading) -> tuple[Reading, Tensor]:
    """Propose to halve or double all values, and to move all pitches by a semitone. Tempo and tuning follow."""
    starts, values, pitches = reading
    known = posterior.values
    steps = 2 * torch.randint(2, (2, len(starts), 1), device=known.device) - 1
    error, scaled = ((known[values] * 2.0 ** steps[0])[..., None] - known).abs().min(-1)
    scaled, shifted = scaled * starts, (pitches + steps[1]) * starts
    both = Reading(torch.stack([starts, starts]), torch.stack([values, scaled]), torch.stack([pitches, shifted]))
    segmentation, rhythm, pitch = posterior.log_terms(both)

    # Given the segmentation, rhythm and pitch are independent, so each move is accepted by itself.
    log_uniform = -torch.empty_like(rhythm).exponential_()
    scale = (log_uniform[0] < rhythm[1] - rhythm[0]) & (error * starts < 1e-6).all(-1)
    shift = log_uniform[1] < pitch[1] - pitch[0]
    moved = Reading(starts, scaled.where(scale[:, None], values), shifted.where(shift[:, None], pitches))
    return moved, segmentation[0] + rhythm[1].where(scale, rhythm[0]) + pitch[1].where(shift, pitch[0])


def _gumbel(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape).exponential_().log_().neg_()
