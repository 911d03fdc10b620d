"""Hypotheses of metre, tempo and beats, from the bar network's logits for a first estimate of the note values.

Shapes: B takes of up to T onsets, P candidate bar lengths, M `METERS`, K kinds of metre, H hypotheses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference import SUM
from mtlm.inference.ragged import inside
from mtlm.music import Meter
from mtlm.music.pulse import METERS, PULSES, TICKS, Pulse, meter_class
from mtlm.networks.hands import BarNetwork
from mtlm.networks.hands.bars import OFF_BEAT, BarLogits
from mtlm.networks.hands.cues import HandCues
from mtlm.networks.hands.periods import THREES, Periods
from mtlm.systems.keyboard.takes import PianoTake

# Set by hand.
_TEMPO_SPREAD = 0.2
"""The standard deviation of log(estimated period / given period), when the user or the file gives a tempo."""
_TEMPO_TOLERANCE = 0.3
"""The largest |log(estimated period / given period)| at which the network's beats are still used."""
_BEAT_PRIOR_FLOOR = 0.01
"""A probability added to each beat's mean, which bounds the likelihood ratio of a beat that the metre lacks."""
_WINDOW = 32
_HOP = 8
"""The onsets from which a local bar length is estimated, and those from one such window to the next."""

_PULSE_OF_METER = tuple(Pulse.of(meter) for meter in METERS)
_KINDS = tuple(dict.fromkeys((pulse.beats == 3, pulse.compound) for pulse in PULSES))
"""The kinds of metre, as (is triple, is compound)."""
_UNKNOWN_METER = [-1]
"""The metre classes of a take whose given metre the network does not know."""


class Barrings(NamedTuple):
    """H hypotheses of metre and tempo for each of B takes, the likeliest first."""

    meters: list[tuple[Meter, ...]]
    """[B][H]"""
    log_meter: Tensor
    """[B, H]: unnormalised log probabilities; -inf for a hypothesis that is only padding."""
    period_s: Tensor
    """[B, H]: the seconds for `TICKS` ticks, or 0 in a metre that the network does not know."""
    log_beat: Tensor
    """[B, H, T, 5]: for each onset of the first estimate, the log likelihood ratio of each beat and of `OFF_BEAT`."""
    log_bar: Tensor
    """[B, H]: the log probability of the bar's length and beats, against all others, such as bars half as long."""
    log_local: Tensor
    """[B, T, THREES]: around each onset, the log probability of each power of 3 in the bar's length."""


def find_bars(
    network: BarNetwork,
    cues: HandCues,
    periods: Periods,
    takes: Sequence[PianoTake],
    count: int,
    log_prior: Tensor | float = 0,
) -> Barrings:
    """The H = `count` likeliest kinds of metre of each take: duple, triple, compound or compound triple.

    Each pair of a bar length p and a metre m that the take allows has the score

        score[p, m] = logit[p, m] + log_prior[p, m] - (log(estimated period[p, m] / given period[m]) / spread)^2 / 2,

    without the last term if no tempo is given. A kind's log probability is the logsumexp of its pairs' scores.
    """
    bar_logits = network(cues, periods)
    like = periods.seconds

    # What the user or the file says of the metre.
    classes = [[meter_class(meter) for meter in take.meters] for take in takes]
    allowed = like.new_tensor([_allowed_meters(row) for row in classes])  # [B, M]
    has_one_meter = like.new_tensor([[len(row) == 1] for row in classes]).bool()  # [B, 1]
    is_known = like.new_tensor([[row != _UNKNOWN_METER] for row in classes])  # [B, 1]
    written = [[take.meter or meter for meter in METERS] for take in takes]  # [B][M]

    # What they say of the tempo. A period is the seconds for `TICKS` ticks; a given period of 0 means none.
    given = [[take.period_s(meter) for meter in row] for take, row in zip(takes, written, strict=True)]
    given_s = like.new_tensor(given)  # [B, M]
    share_of_bar = like.new_tensor([TICKS / pulse.bar_ticks for pulse in _PULSE_OF_METER])  # [M]
    estimated_s = periods.seconds[..., None] * share_of_bar  # [B, P, M]
    tempo_error = (estimated_s / given_s[:, None]).log()
    tempo_error = tempo_error.where(given_s[:, None] > 0, 0)  # [B, P, M]

    tempo_cost = 0.5 * (tempo_error / _TEMPO_SPREAD).square()
    scores = bar_logits.meter + log_prior + allowed.log()[:, None] - tempo_cost  # [B, P, M]
    log_meter, bar, meter = _best_hypotheses(scores, has_one_meter, count)  # each [B, H]
    pair = bar * len(METERS) + meter  # [B, H], an index into P * M

    # Metres with the same pulse, such as 3/4 and 3/8, have the same bar lines.
    same_pulse = like.new_tensor([[one == other for one in _PULSE_OF_METER] for other in _PULSE_OF_METER])  # [M, M]
    at_bar = scores.flatten(1).log_softmax(-1).view_as(scores).take_along_dim(bar[..., None], 1)  # [B, H, M]
    log_bar = SUM.sum(at_bar + same_pulse[meter].log(), -1) * is_known

    # A given tempo overrules the estimate.
    chosen_given_s = given_s.gather(1, meter)
    chosen_estimated_s = estimated_s.flatten(1).gather(1, pair) * is_known
    period_s = chosen_given_s.where(chosen_given_s > 0, chosen_estimated_s)  # [B, H]

    # The beats say nothing (a log ratio of 0) in an unknown metre, or if their bar contradicts the given tempo.
    chosen_error = tempo_error.flatten(1).gather(1, pair)
    trust_beats = is_known * (chosen_error.abs() < _TEMPO_TOLERANCE)  # [B, H]
    ratios = [beat_ratios(network, bar_logits, periods, bar[:, rank], meter[:, rank]) for rank in range(count)]
    log_beat = torch.stack(ratios, 1) * trust_beats[..., None, None]  # [B, H, T, 5]

    meters = [tuple(row[index] for index in chosen) for row, chosen in zip(written, meter.tolist(), strict=True)]
    return Barrings(meters, log_meter, period_s, log_beat, log_bar, _local_lengths(network, bar_logits, periods))


@torch.no_grad()
def _local_lengths(network: BarNetwork, bar_logits: BarLogits, periods: Periods) -> Tensor:
    """[B, T, THREES]: `Barrings.log_local`. Bars that are twice or half as long have the same power of 3."""
    takes, _, steps, _ = bar_logits.hidden.shape
    onsets = torch.arange(steps, device=periods.counts.device)
    rows = torch.arange(takes, device=onsets.device)[:, None, None]

    # A window is centred on each `_HOP` onsets, but stays within its take.
    sizes = periods.counts.clamp_max(_WINDOW)[:, None]  # [B, 1]
    starts = (onsets[::_HOP] + (_HOP - _WINDOW) // 2).clamp_min(0).minimum(periods.counts[:, None] - sizes)  # [B, W]
    windows = bar_logits.hidden[rows, :, starts[..., None] + onsets[:_WINDOW]]  # [B, W, window, P, D]

    logits = network.meters(windows.flatten(0, 1).transpose(1, 2), sizes.expand_as(starts).flatten())
    log_local = SUM.sum(logits.view(*starts.shape, THREES, -1), -1).log_softmax(-1)  # [B, W, THREES]
    return log_local[:, onsets // _HOP]


def _allowed_meters(classes: list[int]) -> list[bool]:
    """[M]: which of `METERS` are among a take's `classes`. An unknown metre allows them all."""
    return [index in classes or classes == _UNKNOWN_METER for index in range(len(METERS))]


def _best_hypotheses(scores: Tensor, has_one_meter: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The `count` best kinds under `scores` [B, P, M]: the log probability, bar length and metre [B, H] of each."""
    kind_of_meter = [(pulse.beats == 3, pulse.compound) for pulse in _PULSE_OF_METER]
    in_kind = scores.new_tensor([[own == kind for own in kind_of_meter] for kind in _KINDS])  # [K, M]
    by_kind = (scores[:, None] + in_kind.log()[:, None]).flatten(2)  # [B, K, P * M]
    log_meter, kinds = SUM.sum(by_kind, -1).topk(count)  # [B, H]

    # A take whose metre is given has one hypothesis, of log probability 0.
    log_meter = log_meter.masked_fill(has_one_meter, -torch.inf)
    log_best = log_meter[:, :1].nan_to_num(neginf=0)
    log_meter = torch.cat([log_best, log_meter[:, 1:]], 1)

    # A take with fewer kinds than asked for repeats its best one.
    kinds = kinds.where(log_meter.isfinite(), kinds[:, :1])
    rows = torch.arange(len(scores), device=scores.device)[:, None]
    kind_scores = by_kind[rows, kinds].unflatten(-1, scores.shape[1:])  # [B, H, P, M]

    # Within a kind: the likeliest bar length, summed over the metres, and then the likeliest metre for that length.
    bar = SUM.sum(kind_scores, -1).argmax(-1)
    meter_scores = kind_scores.take_along_dim(bar[..., None, None], 2)[:, :, 0]  # [B, H, M]
    return log_meter, bar, meter_scores.argmax(-1)


def beat_classes(position: Tensor, beat_ticks: int) -> Tensor:
    """The bar network's class of each `position` in a bar: the beat 0 to 3 that it is on, or else `OFF_BEAT`.

    `beat_ticks` is the length of a beat, in the same unit as `position`.
    """
    beat = (position // beat_ticks).long().clamp_max(OFF_BEAT)
    return beat.where(position % beat_ticks == 0, OFF_BEAT)


def beat_ratios(network: BarNetwork, bar_logits: BarLogits, periods: Periods, bar: Tensor, meter: Tensor) -> Tensor:
    """[B, T, 5]: `BarNetwork.beats` as log likelihood ratios, log P(beat | onset) - log P(beat).

    The prior P(beat) is the mean over the take's onsets. `bar` [B] indexes the periods, and `meter` [B] `METERS`.
    """
    logits = network.beats(bar_logits, periods, bar, meter)  # [B, T, 5]
    is_onset = inside(periods.counts, logits.shape[1])  # [B, T]
    total = (logits.softmax(-1) * is_onset[..., None]).sum(1)
    prior = total / periods.counts[:, None]  # [B, 5]
    return logits.log_softmax(-1) - (prior[:, None] + _BEAT_PRIOR_FLOOR).log()
