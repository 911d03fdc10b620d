"""Read a part of a take alone, in its own metre and tempo, so that it can be compared with the reading of the whole.

A *take* is one performance, a *press* is one note as played, and an *onset* is a position in the score.

Shapes: a take has T + 1 onsets and N presses, and a part with its margins has E onsets.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference import viterbi
from mtlm.language.hands import BarModel
from mtlm.music import Corrections, Meter
from mtlm.music.pulse import Pulse, ticks_per_quarter
from mtlm.systems.hands.correcting import Observer
from mtlm.systems.hands.decoding import Decoder, HandsWeights
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.keyboard.odd_bars import Accents
from mtlm.systems.keyboard.takes import PianoTake

# Set by hand.
MARGIN = 16
"""The onsets on either side of a part that are read with it, and among which its true ends are sought."""
_ODD_BAR_COST = 4.0
"""Nats for a change within a bar of the old metre."""


class SectionReading(NamedTuple):
    """The best path through a take, or through a part of it. Its arrays [T + 1] are 0 at the take's other onsets."""

    meter: Meter
    tempo: float
    """Quarter notes a minute."""
    log_fit: np.ndarray
    """The log weight of the step that leads to each onset."""
    starts_bar: np.ndarray
    accent: np.ndarray
    """The sum of how loud, how low and how long each onset is, in standard deviations."""


def runs_of_states(log_emit: Tensor, change_cost: float) -> tuple[np.ndarray, np.ndarray]:
    """The first step [R] and the state [R] of each run in the best path through `log_emit` [steps, states]."""
    log_trans = change_cost * (torch.eye(log_emit.shape[1], dtype=log_emit.dtype) - 1)
    states = viterbi(torch.zeros_like(log_emit[0]), log_trans, log_emit).path.numpy()
    firsts = np.flatnonzero(np.diff(states, prepend=-1))
    return firsts, states[firsts]


def best_readings(evidence: HandsEvidence, language: BarModel, weights: HandsWeights) -> list[SectionReading]:
    """The best reading of each take, in its likeliest metre."""
    decoder = Decoder(evidence, torch.zeros_like(evidence.lengths), language, weights, None)
    path = decoder.trellis.viterbi()
    log_place = decoder.log_place.gather(2, path.states.clamp_min(0)[..., None])[..., 0]  # [B, T + 1]
    log_value = decoder.trellis.log_emit[..., 0].gather(2, path.symbols.clamp_min(0)[..., None])[..., 0]  # [B, T]
    log_fit = log_place + pad(log_value, (1, 0))
    tables = (evidence.lengths, evidence.onset, evidence.intervals, decoder.ticks(path), log_fit)

    readings = []
    rows = zip(evidence.takes, evidence.meters, *(table.cpu().numpy() for table in tables), strict=True)
    for take, (meter, *_), steps, onset, intervals_s, all_ticks, own_fit in rows:
        ticks = all_ticks[: steps + 1]
        accents = Accents.of(take, onset, ticks)
        accent = accents.strength.sum(1)[np.searchsorted(accents.ticks, ticks)]
        tempi = 60 * np.diff(ticks) / ticks_per_quarter(meter) / intervals_s[:steps]
        starts_bar = ticks % Pulse.of(meter).bar_ticks == 0
        tempo = float(np.median(tempi[tempi > 0])) if tempi.any() else 1.0
        readings.append(SectionReading(meter, tempo, own_fit[: steps + 1], starts_bar, accent))
    return readings


def read_alone(
    take: PianoTake,
    onset: np.ndarray,
    first: int,
    stop: int,
    observe: Observer,
    language: BarModel,
    weights: HandsWeights,
) -> SectionReading:
    """The best reading of the onsets `first` to `stop`, and their margins, of a take whose presses have `onset` [N]."""
    latest_onset = np.maximum.accumulate(onset)  # An ornament goes with the onset before it.
    presses = np.flatnonzero((latest_onset >= first - MARGIN) & (latest_onset < stop + MARGIN))
    alone = observe([take.part(torch.from_numpy(presses)).with_hints(corrections=Corrections())])
    (reading,) = best_readings(alone, language, weights)

    # The part may group its presses into onsets differently, so each of the take's goes by one of its presses.
    own_onset = alone.onset[0].cpu().numpy()
    in_both = (own_onset >= 0) & (onset[presses] >= 0)

    def in_take(values: np.ndarray) -> np.ndarray:
        """[T + 1] from [E]."""
        spread = np.zeros(onset.max() + 1, values.dtype)
        spread[onset[presses][in_both]] = values[own_onset[in_both]]
        return spread

    return SectionReading(reading.meter, reading.tempo, *map(in_take, reading[2:]))


def first_bar_line(before: SectionReading, after: SectionReading, edge: int) -> int | None:
    """The onset near `edge` at which `after` best takes over from `before`, if it has a bar line there."""
    onsets = np.arange(edge - MARGIN + 1, edge + MARGIN)

    # The networks keep their place through a few bars of another metre, but the accents do not.
    fit_before, fit_after = (each.log_fit + each.starts_bar * each.accent for each in (before, after))
    lead = (fit_before - fit_after)[onsets].cumsum()
    scores = np.where(after.starts_bar[onsets], lead - _ODD_BAR_COST * ~before.starts_bar[onsets], -np.inf)
    return int(onsets[scores.argmax()]) if np.isfinite(scores.max()) else None
