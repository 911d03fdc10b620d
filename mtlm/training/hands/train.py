"""Train `HandsNetwork` or `BarNetwork` on simulated or real performances, by a weighted sum of cross-entropies.

A *press* is one note as played, and a *strike* is a group of presses that start together. An *onset* is a time in the
score, in ticks, 120 to a simple beat. `period_s` is a tempo, as the seconds for such a beat; but `periods`, from
`find_periods`, are candidate bar lengths in ticks.

`HandsNetwork` predicts, for each strike and then for each press:

    place    its position in the bar, on the grid of the true metre
    value    the score time since the last strike with a written note
    tempo    `period_s`, on a logarithmic grid of `TEMPI` steps
    meter    the metre, among `METERS`

    lower    whether it is on the lower staff
    kind     a written note, a grace note, or a later press of a trill, mordent or turn
    marks    four bits, from the lowest: a trill, a mordent, a turn, a rolled chord
    passed   twice the later onsets of its staff that it lasts past, plus 1 if it ends on an onset
    share    its written length over the time to its staff's next onset, as a class
    length   its written length, as a class

`BarNetwork` reads the onsets' times with simulated decoding errors (`FirstEstimate`), and predicts:

    bar      the pair of a candidate bar length and a metre, for the whole example
    beat     for each onset, which of the first four beats it is on, or none

Shapes: a batch has B examples, padded to N presses, S strikes and T distinct onsets, with P candidate bar lengths.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from mtlm.inference.ragged import inside, map_tensors, pad_ragged
from mtlm.music.pulse import METERS, Pulse
from mtlm.networks.hands.bars import BarNetwork
from mtlm.networks.hands.cues import HandCues, Presses, find_cues
from mtlm.networks.hands.network import TEMPI, HandsNetwork, places_in, tempo_place
from mtlm.networks.hands.periods import find_periods
from mtlm.training.hands.aligned import draw_real_example
from mtlm.training.hands.examples import HandsExample, Section, draw_example, in_series, shares_of
from mtlm.training.hands.targets import TRAINED_PULSES, UNKNOWN, FirstEstimate, NoteTargets, StrikeTargets
from mtlm.training.loop import Objective

# All of these were set by hand.
_ROUND = 8
"""Steps whose examples are drawn together, and sorted by size so that a batch holds little padding."""
_P_SHORT = 0.12
_FEWEST_STRIKES = 8
"""The probability of a short example, whose length is log-uniform from so many strikes."""
_P_CHANGE = 0.08
"""That of two excerpts in series, for `HandsNetwork`. Half of the second ones are from the same section."""

_LOSS_WEIGHTS = {
    # For each strike.
    "place": 1.0,
    "value": 1.0,
    "tempo": 0.4,
    "meter": 0.4,
    # For each press.
    "lower": 2.5,
    "kind": 2.0,
    "marks": 2.0,
    "passed": 0.4,
    "share": 0.4,
    "length": 0.3,
    # Of the bar network.
    "bar": 0.5,
    "beat": 2.0,
}

# The user, or a first pass, may give the metre, the tempo or both. One uniform number for each example decides.
_METER_GIVEN_BELOW = 0.7
_TEMPO_GIVEN_BETWEEN = (0.04, 0.75)
_GIVEN_TEMPO_SPREADS = (0.1, 0.1, 0.1, 0.1, 0.2)
"""The standard deviation of log(given period / true period) is one of these. A long take strays from its own tempo."""


class Batch(NamedTuple):
    """The inputs and targets of one step. Targets are padded with `UNKNOWN`."""

    presses: Presses
    """[B, N]"""
    cues: HandCues
    """The networks' input features."""
    estimate: FirstEstimate
    """For the bar network: each press's `onset` [B, N], the onsets' corrupted `ticks` and true `beat`, both [B, T]."""
    strikes: StrikeTargets
    """[B, S]"""
    notes: NoteTargets
    """[B, N]"""
    meter: Tensor
    """[B]: the true metre, as an index into `METERS`, or -1."""
    given_meter: Tensor
    """[B]: what the network is told of it, or -1."""
    given_period_s: Tensor
    """[B]: what it is told of the tempo, or 0."""


def hands_objective(
    network: HandsNetwork | BarNetwork,
    sections: Sequence[Section],
    takes: int,
    strikes: int,
    simulated: float = 0.0,
    seed: int = 0,
    *,
    bfloat16: bool = False,
) -> Objective:
    """The losses of `network` on new excerpts at each step.

    Args:
        network: either of the two.
        sections: the music. The simulated pianist plays those that have no real performance.
        takes: the examples in a batch, B.
        strikes: the most strikes in an example.
        simulated: the probability that the simulated pianist also plays an excerpt that has a real performance.
        seed: of the excerpts and the performances.
        bfloat16: compute the network in it. The features and the weights stay in float32.
    """
    device = next(network.parameters()).device
    shares = shares_of(sections)
    any_meters = isinstance(network, HandsNetwork)  # Only for it may a metre be odd, or change.

    def excerpt(section: Section, most_strikes: int, rng: Generator) -> HandsExample:
        if section.played is not None and rng.random() >= simulated:
            return draw_real_example(section, most_strikes, rng)
        return draw_example(section, most_strikes, rng, any_meters)

    def example(section: Section, other: Section, rng: Generator) -> HandsExample:
        """From `section`, which may lead on to `other`."""
        if rng.random() < _P_SHORT:
            return excerpt(section, round(np.exp(rng.uniform(np.log(_FEWEST_STRIKES), np.log(strikes)))), rng)
        if any_meters and strikes > 2 * _FEWEST_STRIKES and rng.random() < _P_CHANGE:
            before = int(rng.integers(_FEWEST_STRIKES, strikes - _FEWEST_STRIKES))
            following = section if rng.random() < 0.5 else other
            return in_series(excerpt(section, before, rng), excerpt(following, strikes - before, rng), rng)
        return excerpt(section, strikes, rng)

    def round_at(step: int) -> Iterator[Batch]:
        # Seeded by the step, so that a resumed training draws the same examples.
        rng = np.random.default_rng([seed, step])
        pairs = rng.choice(len(sections), (_ROUND * takes, 2), p=shares)
        examples = [example(sections[first], sections[other], rng) for first, other in pairs]
        examples.sort(key=lambda own: len(own.presses.pitch))
        for start in takes * rng.permutation(_ROUND):
            yield _as_batch(examples[start : start + takes], rng, device)

    def losses(batch: Batch) -> dict[str, Tensor]:
        with torch.autocast(device.type, torch.bfloat16, enabled=bfloat16):
            return bar_losses(network, batch) if isinstance(network, BarNetwork) else losses_of(network, batch)

    return Objective(round_at, losses, _LOSS_WEIGHTS)


def _as_batch(examples: Sequence[HandsExample], rng: Generator, device: torch.device) -> Batch:
    """Pad the examples, find their features on `device`, and draw what the network is told of each."""

    def padded(parts: Sequence[Any], padding: int) -> Any:
        return map_tensors(lambda *columns: pad_ragged(columns, padding)[0].to(device), *parts)

    presses: Presses = padded([example.presses for example in examples], 0)
    strikes: StrikeTargets = padded([example.strikes for example in examples], UNKNOWN)
    press_counts = presses.pitch.new_tensor([len(example.presses.pitch) for example in examples])

    meter = np.array([example.meter for example in examples])
    period_s = np.array([float(example.strikes.period_s.median()) for example in examples])
    given_meter, given_period_s = _draw_given(meter, period_s, rng)
    return Batch(
        presses=presses,
        cues=find_cues(presses, press_counts, strikes.place.shape[1]),
        estimate=padded([example.estimate for example in examples], UNKNOWN),
        strikes=strikes,
        notes=padded([example.notes for example in examples], UNKNOWN),
        meter=presses.pitch.new_tensor(meter),
        given_meter=presses.pitch.new_tensor(given_meter),
        given_period_s=presses.onset_s.new_tensor(given_period_s),
    )


def _draw_given(meter: np.ndarray, period_s: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """[B] each: the true `meter` [B] or -1, and roughly the true `period_s` [B] or 0."""
    uniform = rng.random(len(meter))
    given_meter = np.where(uniform < _METER_GIVEN_BELOW, meter, -1)

    low, high = _TEMPO_GIVEN_BETWEEN
    has_tempo = (uniform > low) & (uniform < high)
    rough_period_s = period_s * np.exp(rng.normal(0, rng.choice(_GIVEN_TEMPO_SPREADS, len(meter))))
    return given_meter, (rough_period_s * has_tempo).astype(np.float32)


def bar_losses(network: BarNetwork, batch: Batch) -> dict[str, Tensor]:
    """The mean cross-entropy of the pair (bar length, metre) of each example, and of the beat of each onset."""
    onset, ticks, beat = batch.estimate
    onset_counts = (beat != UNKNOWN).sum(1)
    with torch.autocast(ticks.device.type, enabled=False):
        periods = find_periods(batch.presses, batch.cues, onset, ticks, onset_counts)  # P candidate bar lengths
    logits = network(batch.cues, periods)

    # An example counts only if its true bar length is among the candidates.
    true_ticks = ticks.new_tensor([Pulse.of(meter).bar_ticks for meter in METERS])[batch.meter, None]  # [B, 1]
    is_true_bar = (periods.ticks - true_ticks).abs() < 0.5  # [B, P]
    has_bar, bar = is_true_bar.max(1)

    pair = (bar * len(METERS) + batch.meter).where(has_bar, UNKNOWN)  # [B], an index into P * METERS
    bar_loss = _cross_entropy(logits.meter.flatten(1)[None], pair[None])

    beat_logits = network.beats(logits, periods, bar, batch.meter)  # [B, T, 5], given the true bar
    beat_loss = _cross_entropy(beat_logits, beat.where(has_bar[:, None], UNKNOWN))
    return {"bar": bar_loss, "beat": beat_loss}


def losses_of(network: HandsNetwork, batch: Batch) -> dict[str, Tensor]:
    """The mean cross-entropy of each of the network's outputs, by the names of `_LOSS_WEIGHTS`."""
    strikes, notes = network(batch.cues, batch.given_meter, batch.given_period_s)  # logits [B, S, ...], [B, N, ...]
    strikes = map_tensors(lambda logits: logits.to(batch.cues.strikes.dtype), strikes)  # in case of autocast
    is_strike = inside(batch.cues.strike_counts, strikes.tempo.shape[1])  # [B, S]

    # The tempo's target is a Gaussian on the grid of log periods, with a deviation of one step.
    true_step = tempo_place(batch.strikes.period_s.clamp_min(0.01))  # [B, S]; the floor is for the padding
    distance = torch.arange(TEMPI, device=is_strike.device) - true_step[..., None]  # [B, S, TEMPI]
    tempo_target = (-0.5 * distance.square()).softmax(-1)
    tempo_loss = -(tempo_target * strikes.tempo.log_softmax(-1)).sum(-1)

    log_place = places_in(strikes.place, TRAINED_PULSES, batch.strikes.pulse.clamp_min(0))
    targets = batch.notes
    mark_bits = (targets.marks[..., None] >> torch.arange(4, device=is_strike.device)) & 1  # [B, N, 4]
    return {
        "place": _cross_entropy(log_place, batch.strikes.place),
        "value": _cross_entropy(strikes.value, batch.strikes.value),
        "tempo": (tempo_loss * is_strike).sum() / is_strike.sum(),
        "meter": _cross_entropy(strikes.meter, batch.strikes.meter),
        "lower": _binary_cross_entropy(notes.lower, targets.lower[..., None] > 0, targets.lower != UNKNOWN),
        "marks": _binary_cross_entropy(notes.marks, mark_bits, targets.marks != UNKNOWN),
        "kind": _cross_entropy(notes.kind, targets.kind),
        "passed": _cross_entropy(notes.passed, targets.passed),
        "share": _cross_entropy(notes.share, targets.share),
        "length": _cross_entropy(notes.length, targets.length),
    }


def _cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """The mean loss of `logits` [B, L, classes] over those `targets` [B, L] that are known; 0 if none is."""
    total = cross_entropy(logits.flatten(0, 1), targets.flatten(), reduction="sum")
    return total / (targets != UNKNOWN).sum().clamp_min(1)


def _binary_cross_entropy(logits: Tensor, targets: Tensor, known: Tensor) -> Tensor:
    """The loss of `logits` for 0/1 `targets`, both [B, N, C]: summed over C, and averaged where `known` [B, N]."""
    losses = binary_cross_entropy_with_logits(logits, targets.to(logits.dtype).expand_as(logits), reduction="none")
    return (losses.sum(-1) * known).sum() / known.sum().clamp_min(1)
