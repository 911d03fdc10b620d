"""Training the network on simulated performances, from checkpoints."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from mtlm.inference.ragged import inside, map_tensors, pad_ragged
from mtlm.music.pulse import METERS, Pulse
from mtlm.networks.hands.bars import BarNetwork
from mtlm.networks.hands.cues import HandCues, Presses, find_cues
from mtlm.networks.hands.network import TEMPI, HandsNetwork, places_in, tempo_place
from mtlm.networks.hands.periods import find_periods
from mtlm.training.hands.examples import (
    UNKNOWN,
    FirstReading,
    HandsExample,
    NoteAnswers,
    Section,
    StrikeAnswers,
    draw_example,
    shares_of,
)
from mtlm.training.loop import Schedule, fit

_TAKES, _STRIKES = 16, 160
_ROUND = 8
"""Steps whose examples are drawn together, and sorted by size so that a batch holds little padding."""
_WEIGHTS = {"place": 1.0, "value": 1.0, "tempo": 0.4, "meter": 0.4, "lower": 2.5, "kind": 2.0}
_WEIGHTS |= {"marks": 2.0, "passed": 0.4, "share": 0.4, "length": 0.3, "bar": 0.5, "beat": 2.0}

Network = TypeVar("Network", HandsNetwork, BarNetwork)


class Batch(NamedTuple):
    presses: Presses
    cues: HandCues
    reading: FirstReading
    strikes: StrikeAnswers
    notes: NoteAnswers
    pulses: list[Pulse]
    meter: Tensor
    given_meter: Tensor
    given_period_s: Tensor


def train_network(
    network: Network,
    sections: Sequence[Section],
    steps: int,
    *,
    seed: int = 0,
    checkpoint: Path | None = None,
    progress: bool = False,
) -> Network:
    """Train for `steps` batches of new performances. With a `checkpoint`, a stopped training goes on from that file."""
    device, shares = next(network.parameters()).device, shares_of(sections)
    fit(
        network,
        Schedule(steps, checkpoint=checkpoint, progress=progress),
        lambda step: batches_of(sections, shares, np.random.default_rng([seed, step]), device),
        lambda batch: bar_losses(network, batch) if isinstance(network, BarNetwork) else losses_of(network, batch),
        _WEIGHTS,
    )
    return network


def batches_of(
    sections: Sequence[Section], shares: np.ndarray, rng: np.random.Generator, device: torch.device
) -> Iterator[Batch]:
    """One round of batches."""
    chosen = rng.choice(len(sections), _ROUND * _TAKES, p=shares)
    examples = sorted(
        (draw_example(sections[index], _STRIKES, rng) for index in chosen),
        key=lambda example: len(example.presses.pitch),
    )
    for start in _TAKES * rng.permutation(_ROUND):
        yield _batch(examples[start : start + _TAKES], rng, device)


def _batch(examples: Sequence[HandsExample], rng: np.random.Generator, device: torch.device) -> Batch:
    def stacked(parts: Sequence[Any], value: int) -> Any:
        return map_tensors(lambda *columns: pad_ragged(columns, value)[0].to(device), *parts)

    presses: Presses = stacked([example.presses for example in examples], 0)
    strikes: StrikeAnswers = stacked([example.strikes for example in examples], UNKNOWN)
    counts = torch.tensor([len(example.presses.pitch) for example in examples], device=device)
    meter = np.array([example.meter for example in examples])
    period_s = np.array([float(example.strikes.period_s.median()) for example in examples])
    # The user, or a first reading, may say the metre, the tempo or both.
    told = rng.random(len(examples))
    given_meter = np.where(told < 0.7, meter, -1)
    rough_period_s = period_s * np.exp(rng.normal(0, 0.1, len(examples)))
    given_period_s = (rough_period_s * ((told > 0.04) & (told < 0.75))).astype("f")
    facts = (meter, given_meter, given_period_s)
    cues = find_cues(presses, counts, strikes.place.shape[1])
    notes = stacked([example.notes for example in examples], UNKNOWN)
    pulses = [Pulse.of(METERS[index]) for index in meter]
    reading = stacked([example.reading for example in examples], UNKNOWN)
    return Batch(presses, cues, reading, strikes, notes, pulses, *(torch.from_numpy(fact).to(device) for fact in facts))


def bar_losses(network: BarNetwork, batch: Batch) -> dict[str, Tensor]:
    """The mean cross-entropy of the bar and its metre, and of each onset's beat."""
    onset, ticks, beat = batch.reading
    periods = find_periods(batch.presses, batch.cues, onset, ticks, (beat != UNKNOWN).sum(1))
    guesses = network(batch.cues, periods)
    known, bar = ((periods.ticks - ticks.new_tensor([[pulse.bar_ticks] for pulse in batch.pulses])).abs() < 0.5).max(1)
    return {
        "bar": _chosen(guesses.meter.flatten(1)[None], (bar * len(METERS) + batch.meter).where(known, UNKNOWN)[None]),
        "beat": _chosen(network.beats(guesses, periods, bar, batch.meter), beat.where(known[:, None], UNKNOWN)),
    }


def _chosen(logits: Tensor, answers: Tensor) -> Tensor:
    total = cross_entropy(logits.flatten(0, 1), answers.flatten(), reduction="sum")
    return total / (answers != UNKNOWN).sum().clamp_min(1)


def losses_of(network: HandsNetwork, batch: Batch) -> dict[str, Tensor]:
    """The mean cross-entropy of each guess."""
    strikes, notes = network(batch.cues, batch.given_meter, batch.given_period_s)

    def either(logits: Tensor, answers: Tensor, known: Tensor) -> Tensor:
        each = binary_cross_entropy_with_logits(logits, answers.to(logits.dtype).expand_as(logits), reduction="none")
        return (each.sum(-1) * known).sum() / known.sum().clamp_min(1)

    struck, answers = inside(batch.cues.strike_counts, strikes.tempo.shape[1]), batch.notes
    tempo = torch.arange(TEMPI, device=struck.device) - tempo_place(batch.strikes.period_s.clamp_min(0.01))[..., None]
    tempo_loss = -((-0.5 * tempo.square()).softmax(-1) * strikes.tempo.log_softmax(-1)).sum(-1)
    bits = answers.marks[..., None] >> torch.arange(4, device=struck.device) & 1
    return {
        "place": _chosen(places_in(strikes.place, batch.pulses), batch.strikes.place),
        "value": _chosen(strikes.value, batch.strikes.value),
        "tempo": (tempo_loss * struck).sum() / struck.sum(),
        "meter": _chosen(strikes.meter, batch.meter[:, None].where(struck, UNKNOWN)),
        "lower": either(notes.lower, answers.lower[..., None] > 0, answers.lower != UNKNOWN),
        "marks": either(notes.marks, bits, answers.marks != UNKNOWN),
        **{
            name: _chosen(getattr(notes, name), getattr(answers, name))
            for name in ("kind", "passed", "share", "length")
        },
    }
