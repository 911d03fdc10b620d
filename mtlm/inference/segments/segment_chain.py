"""Exact inference in the semi-Markov model of `segments.model`: the forward algorithm, Viterbi, marginals and draws.

The recursion goes step by step, in log space. Its state is a countdown to the current segment's end, the regime and
the segment's label, so a segment pays for everything when it starts. Only the states at which segments meet are kept,
a W-th of all: that is why this is not a `Transition`, whose every message would be. It is the definition of
`mode`, which runs as one kernel where it can.

Shapes: N sequences of up to T steps, in blocks of up to W steps; K regimes; P labels; R steps in a round.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from mtlm.inference.checks import holds, read
from mtlm.inference.kernels import library, segment_operators, self_check
from mtlm.inference.ragged import inside, map_tensors
from mtlm.inference.segments.model import Segmentation, SegmentScores, SegmentWeights, StepMarginals, path_log_weight
from mtlm.inference.semirings import MAX, SUM, Semiring, draw_index, finite_max

# Set by hand, for speed and memory.
_ROUND = 32
"""Steps between two rescalings of the state. A gradient keeps one state a round, and computes the round again."""
_SEGMENTS_A_READ = 128
"""Segments that are traced back before the host asks whether any sequence has more."""
_TOLERANCE = 1e-4
"""Of the kernel's self-check, relative and absolute."""


class SegmentChain:
    """The posterior over the paths of N sequences with this `evidence`, under any `SegmentWeights`.

    The methods are named as in `mtlm.inference.MarkovChain`. Each takes the weights, because a sampler changes them
    while the evidence stays. An impossible sequence has a log normaliser of -inf, and a path with no segment.
    """

    def __init__(self, evidence: SegmentScores) -> None:
        self.evidence = evidence

    def log_normaliser(self, weights: SegmentWeights) -> Tensor:
        """[N]: the log of the total weight of all paths, differentiable in the weights and the scores."""
        return _ForwardPass(weights, self.evidence, SUM).run(keep=False).total

    @torch.no_grad()
    def mode(self, weights: SegmentWeights) -> tuple[Segmentation, Tensor]:
        """The path [N, T] with the highest weight, and the log of that weight [N]."""
        decode = _fused_mode if _has_kernel(weights, self.evidence) else _tensor_mode
        return decode(weights, self.evidence)

    @torch.no_grad()
    def sample(self, weights: SegmentWeights, sample_shape: Sequence[int] = ()) -> tuple[Segmentation, Tensor]:
        """Paths [*sample_shape, N, T] from torch's default generator, and `log_normaliser` [N], which comes free."""
        messages = _ForwardPass(weights, self.evidence, SUM).run(keep=True)
        paths = _trace_back(weights, self.evidence, messages, torch.Size(sample_shape).numel())
        shaped = Segmentation._make(part.reshape(*sample_shape, *part.shape[1:]) for part in paths)
        return shaped, messages.total

    def marginals(self, weights: SegmentWeights) -> StepMarginals:
        """[N, T, P] each: the probability that a segment with each label covers each step, and that one starts it."""
        # A segment's posterior is the gradient of the log normaliser in its score.
        with torch.inference_mode(False), torch.enable_grad():
            parts = weights, self.evidence.scores, self.evidence.lengths, self.evidence.periods
            weights, scores, lengths, periods = map_tensors(lambda part: part.detach().clone(), parts)
            total = SegmentChain(SegmentScores(scores.requires_grad_(), lengths, periods)).log_normaliser(weights)
            (segments,) = torch.autograd.grad(total.sum(), scores)  # [N, T, W, P]

        # From the longest duration down, `opens` sums the segments that last at least so long. Each such sum is
        # delayed by one step for every shorter duration, and so lands on the step that those segments still cover.
        opens = covers = torch.zeros_like(segments[:, :, 0])
        for of_duration in reversed(segments.unbind(2)):
            opens = opens + of_duration
            covers = opens + pad(covers, (0, 0, 1, -1))
        return StepMarginals(covers, opens)


def _tensor_mode(weights: SegmentWeights, evidence: SegmentScores) -> tuple[Segmentation, Tensor]:
    messages = _ForwardPass(weights, evidence, MAX).run(keep=True)
    return _trace_back(weights, evidence, messages, None), messages.total


def _fused_mode(weights: SegmentWeights, evidence: SegmentScores) -> tuple[Segmentation, Tensor]:
    """`_tensor_mode` by the operator `best_in_blocks`."""
    scores = evidence.scores
    count, steps, width, labels = scores.shape
    regimes = weights.first.shape[-1]
    tables = [
        weights.first.expand(count, regimes),
        weights.changes.expand(count, regimes, regimes),
        weights.durations.expand(count, regimes, width, width),
        weights.labels.expand(count, regimes, width, labels),
    ]
    if weights.successions is None:
        tables += [scores.new_empty(count, 0, 0), scores.new_empty(count, 0, 0, 0)]
    else:
        pairs, contexts = weights.successions
        tables += [pairs.expand(count, labels, labels), contexts.expand(count, regimes, width, labels)]
    tables = [table.to(scores.dtype) for table in (*tables, scores)]
    total, found = segment_operators.best_in_blocks(*tables, evidence.lengths.long(), evidence.periods.long())

    # The kernels' maxima skip NaN.
    largest = torch.stack([table.flatten(1).amax(1) for table in tables if table.numel()]).amax(0)
    total = total.where(largest < torch.inf, torch.nan)

    label, regime = found.unbind(-1)
    first = torch.arange(steps, device=scores.device).where(label >= 0, -1)
    active = inside(evidence.lengths, steps) & total.isfinite()[:, None]
    return Segmentation.from_starts(first, label, regime, active), total


def _has_kernel(weights: SegmentWeights, evidence: SegmentScores) -> bool:
    """Whether `_fused_mode` takes this model."""
    scores = evidence.scores
    backend = library.backend(scores)
    if backend is None or scores.numel() == 0 or scores.dtype not in (torch.float32, torch.float64):
        return False
    # The kernels check no index.
    if not holds((evidence.lengths <= scores.shape[1]) & (evidence.periods <= scores.shape[2]), unknown=False):
        return False
    if backend == "numba":
        return True
    regimes, width, labels = map(segment_operators.power_of_two, weights.labels.shape[1:])
    fits = regimes * max(width, labels) <= segment_operators.MOST_STATES
    return fits and self_check.passes(_compare, scores.device, scores.dtype, regimes, width, labels)


def _compare(device: torch.device, dtype: torch.dtype, regimes: int, width: int, labels: int) -> None:
    """Raise unless the kernel on `device` finds the best score of a small random model, and a path that has it."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(2, *shape, generator=generator, dtype=dtype, device="cpu")

    by_position = regimes, width, labels
    successions = normal(labels, labels), normal(*by_position)
    durations = normal(regimes, width, width)
    weights = SegmentWeights(normal(regimes), normal(regimes, regimes), durations, normal(*by_position), successions)
    periods = torch.tensor([width, (width + 1) // 2], device="cpu")
    tables = normal(2 * width, width, labels), 2 * periods, periods
    evidence = SegmentScores(*tables)

    device_weights, device_tables = map_tensors(lambda table: table.to(device), (weights, tables))
    path, score = map_tensors(Tensor.cpu, _fused_mode(device_weights, SegmentScores(*device_tables)))
    _, right_score = _tensor_mode(weights, evidence)
    for name, own in (("best score", score), ("path", path_log_weight(weights, evidence, path))):
        if not torch.allclose(own, right_score, _TOLERANCE, _TOLERANCE):
            raise ArithmeticError(f"a {name} is wrong")


class _Messages(NamedTuple):
    """What the forward pass leaves, as log weights that are summed or maximised over partial paths."""

    total: Tensor
    """[N]: the weight of all paths."""
    started: Tensor
    """[T, N, K, P], if kept: the paths that start a segment at each step, before its duration and its score."""
    ended: Tensor
    """[T, N, K, P], if kept: the paths that end a segment with each step, by the regime of the step after it."""
    peaks: Tensor
    """[T, N]: what was subtracted after each step, so that precision does not fall as the sequence grows."""


class _ForwardPass:
    """The recursion on `pending` [W, N, K, P]: the partial paths whose segment has 0 to W - 1 steps to go.

    With `merge` for the semiring's logsumexp or max, and w for the position of step t in its block:

        started[t, k, p] = merge_p' (pending[0, k, p'] + successions) + labels[k, w, p]
        pending[d, k, p] = merge(pending[d + 1, k, p], started[t, k, p] + scores[t, d, p] + durations[k, w, d])

    After a block's last step, `changes` moves the regime k of all of `pending`.
    """

    def __init__(self, weights: SegmentWeights, evidence: SegmentScores, semiring: Semiring) -> None:
        self.weights, self.evidence, self.semiring = weights, evidence, semiring
        count, steps = evidence.scores.shape[:2]
        step = torch.arange(steps, device=evidence.scores.device)[:, None]

        self.row = torch.arange(count, device=step.device)
        self.position = step % evidence.periods
        """[T, N]: each step's place in its block."""
        self.closes = (self.position + 1 == evidence.periods) & (step + 1 < evidence.lengths)
        """[T, N]: whether another block follows this step."""
        self.any_closes = self.closes.any(-1).tolist()
        self.stays = _log_identity(weights.changes)

    def run(self, keep: bool) -> _Messages:
        """All T steps, a round at a time. With `keep`, the messages can be traced back."""
        scores = self.evidence.scores
        count, regimes, longest, labels = self.weights.labels.shape
        pending = scores.new_full((longest, count, regimes, labels), -torch.inf)
        kept = scores.new_empty(2, scores.shape[1] if keep else 0, count, regimes, labels)

        inputs = (scores, *self.weights[:-1], *(self.weights.successions or ()))
        differentiable = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
        lengths = read(self.evidence.lengths)[0]
        by_step = scores.permute(1, 2, 0, 3).unsqueeze(-2)  # [T, W, N, 1, P]

        totals, peaks = [], []
        dropped = 0
        for index, round_scores in enumerate(by_step.split(_ROUND)):
            size = len(round_scores)
            steps = slice(index * _ROUND, index * _ROUND + size)

            # Leading sequences that have ended are dropped. In a batch sorted by length, that is nearly all padding.
            done = next((row for row, length in enumerate(lengths) if length > steps.start), count - 1)
            arguments = (pending[:, done - dropped :], round_scores[:, :, done:], steps, done)
            dropped = done

            if differentiable:
                pending, messages = checkpoint(self._round, *arguments, use_reentrant=False, preserve_rng_state=False)
            else:
                pending, messages = self._round(*arguments)
            if keep:
                kept[:, steps, :done] = 0
                kept[:, steps, done:] = messages

            peak = finite_max(finite_max(pending, (2, 3)), 0)
            pending = pending - peak

            # Both lists hold [R, N]. The peak counts at the round's last step.
            ending_here = self.semiring.sum(messages[1].flatten(-2), -1)
            totals.append(pad(ending_here, (done, 0)))
            peaks.append(pad(peak.view(1, -1), (done, 0, size - 1, 0)))

        subtracted_before = pad(torch.cat(peaks), (0, 0, 1, -1)).cumsum(0)  # [T, N]
        total = (torch.cat(totals) + subtracted_before)[self.evidence.lengths - 1, self.row]
        return _Messages(total, kept[0], kept[1], torch.cat(peaks))

    def _round(self, pending: Tensor, scores: Tensor, steps: slice, done: int) -> tuple[Tensor, Tensor]:
        """`pending` after `steps`, and their `started` and `ended` [2, R, N, K, P]. `scores` is [R, W, N, 1, P].

        All leave out the first `done` sequences.
        """
        weights = map_tensors(lambda table: table[done:], self.weights)
        merge = self.semiring.sum

        # The tables at each step's position.
        here = self.row[: len(self.row) - done], slice(None), self.position[steps, done:]
        labels = weights.labels[here].unbind()  # R of [N, K, P]
        durations = weights.durations[here].movedim(-1, 1)[..., None].unbind()  # R of [W, N, K, 1]
        pairs, contexts = weights.successions or (None, None)
        step_contexts = () if contexts is None else contexts[here].unbind()  # R of [N, K, P]

        started, ended = [], []
        for at, score in enumerate(scores.unbind()):
            t = steps.start + at
            if t == 0:
                arrived = weights.first.unsqueeze(-1)
            elif pairs is None:
                arrived = merge(pending[0], -1).unsqueeze(-1)
            else:
                previous = pending[0] + step_contexts[at]
                arrived = merge(previous.unsqueeze(-1) + pairs.unsqueeze(1), -2)
            started.append(arrived + labels[at])

            counted_down = pad(pending[1:], (0, 0, 0, 0, 0, 0, 0, 1), value=-torch.inf)
            pending = self.semiring.add(counted_down, (started[-1] + score).add_(durations[at]))

            if self.any_closes[t]:
                closes = self.closes[t, done:, None, None]
                changes = weights.changes.where(closes, self.stays).unsqueeze(-1)  # [N, K, K, 1]
                # One countdown at a time, so that no tensor is K times the size of the state.
                pending = torch.stack([merge(paths + changes, 1) for paths in pending.unsqueeze(-2)])
            ended.append(pending[0].clone())  # A view would keep the whole state alive.
        return pending, torch.stack(started + ended).unflatten(0, (2, -1))


def _trace_back(
    weights: SegmentWeights, evidence: SegmentScores, messages: _Messages, draws: int | None
) -> Segmentation:
    """The best path [N, T], or `draws` of them [draws, N, T], from the last segment to the first.

    Choices are recomputed from the messages, so no back pointers are stored. Steps, regimes and labels are [..., N].
    """
    count, regimes, longest, labels = weights.labels.shape
    steps = evidence.scores.shape[1]
    lengths, periods = evidence.lengths, evidence.periods
    row = torch.arange(count, device=evidence.scores.device)
    duration_index = torch.arange(longest, device=row.device)
    stays = _log_identity(weights.changes)
    rows = row[:, None]
    period = periods[:, None]

    def choose(scores: Tensor) -> Tensor:
        return scores.argmax(-1) if draws is None else draw_index(scores)

    def choose_start(last: Tensor, next_regime: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
        """The first step and the regime of the segment with `label` that ends with step `last`."""
        first = last.unsqueeze(-1) - duration_index  # [..., N, W]
        step = first.clamp_min(0)
        label = label.unsqueeze(-1)

        # Less the peaks since each start, so that all starts are on one scale.
        observed = evidence.scores[rows, step, duration_index, label] - messages.peaks[step, rows].cumsum(-1)
        observed = observed.where(first >= 0, -torch.inf)

        # The regime may change only if the step after the segment lies in a later block.
        next_block = torch.minimum(last + 1, lengths - 1) // periods
        crosses = step // period < next_block.unsqueeze(-1)
        change = weights.changes[row, :, next_regime].unsqueeze(-2)
        change = change.where(crosses[..., None], stays[next_regime].unsqueeze(-2))  # [..., N, W, K]

        duration = weights.durations[rows, :, step % period, duration_index]
        options = messages.started[step, rows, :, label] + duration + change + observed.unsqueeze(-1)
        choice = choose(options.flatten(-2))  # an index into W * K
        return (last - choice // regimes).clamp_min(-1), choice % regimes

    def choose_previous_label(first: Tensor, regime: Tensor, label: Tensor) -> Tensor:
        """The label of the segment before the one that starts at step `first`."""
        options = messages.ended[first - 1, row, regime]  # [..., N, P]
        if weights.successions is not None:
            pairs, contexts = weights.successions
            options = options + contexts[row, regime, first % periods] + pairs[row, :, label]
        return choose(options)

    draws_shape = [] if draws is None else [draws]
    last = (lengths - 1).expand(*draws_shape, -1)
    state = choose(messages.ended[last, row].flatten(-2))
    regime, label = state // labels, state % labels

    # A sequence that has reached its start goes on with steps of -1, which are no segments.
    segments: list[Tensor] = []
    while len(segments) < steps:
        first, regime = choose_start(last, regime, label)
        segments.append(torch.stack([first, label, regime]))
        last = first - 1
        label = choose_previous_label(first.clamp_min(0), regime, label)
        if len(segments) % _SEGMENTS_A_READ == 0 and holds(last < 0, unknown=False):
            break

    active = inside(lengths, steps) & messages.total.isfinite()[:, None]
    first, label, regime = torch.stack(segments, -1)
    return Segmentation.from_starts(first, label, regime, active)


def _log_identity(changes: Tensor) -> Tensor:
    """[K, K]: the log weights of a regime that stays."""
    return torch.eye(changes.shape[-1], dtype=changes.dtype, device=changes.device).log()
