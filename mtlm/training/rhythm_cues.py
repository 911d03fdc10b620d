"""Train `CueNetwork` by cross-entropy on each note's place in the bar and value, in simulated performances of melodies.

Shapes: B excerpts of T = `_EXCERPT` intervals; a passage has N notes. Values are in ticks, `TICKS` to a quarter note.
Every number here was set by hand.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import nll_loss

from mtlm.errors import InputError
from mtlm.language.rhythm import TICKS, Rhythm
from mtlm.language.rhythm.context import VALUES
from mtlm.language.rhythm.rhythm import as_rhythms, bar_ticks, grid
from mtlm.music import Meter, Transcription
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.simulation.line_player import perform
from mtlm.systems.rhythm.cues import PLACE_METERS, PLACES
from mtlm.training.loop import Objective, Optimisation, Schedule

_FIRST_PLACE = {meter: PLACES.index((meter, 0)) for meter in PLACE_METERS}
"""The index in `PLACES` of each metre's downbeat."""

# How music in each metre is written in a common one: the metre, a factor on the values, and the share of examples.
_REWRITTEN: dict[str, list[tuple[str, float, float]]] = {
    "2/4": [("2/4", 1, 0.8)],
    "3/4": [("3/4", 1, 1.0), ("6/8", 0.5, 0.1)],
    "4/4": [("4/4", 1, 0.8), ("2/4", 0.5, 0.1)],
    "6/8": [("6/8", 1, 0.7)],
    "2/2": [("4/4", 1, 0.7), ("2/4", 0.5, 0.5)],
    "3/2": [("3/4", 0.5, 1.0)],
    "4/2": [("4/4", 0.5, 1.0)],
    "6/4": [("6/8", 0.5, 0.7)],
    "3/8": [("6/8", 1, 0.7)],
    "4/8": [("2/4", 1, 1.0)],
    "12/8": [("6/8", 1, 0.7)],
}

_EXCERPT = 56
"""The intervals in an example."""
BATCH = 32
"""The examples in a batch, by default."""
PEAK_RATE = 8e-3
_WARM_UP_STEPS = 100
_PRIOR_EXCERPTS = 4096
"""The class priors are counted in so many examples."""

# An excerpt's tempo is log-normal. Longer values get a faster one, which evens out the notes' durations a little.
_MEDIAN_TEMPO = 100
"""Quarter notes a minute, for an excerpt whose values have the geometric mean `_TYPICAL_VALUE_Q`."""
_TYPICAL_VALUE_Q = 0.45
_TEMPO_POWER = 0.3
"""The median tempo grows as this power of that mean."""
_TEMPO_SPREAD = 0.36
"""The standard deviation of the log tempo."""
_TEMPO_RANGE = (36, 240)
_QUICKEST_S = 0.07
"""The tempo is lowered until the first decile of the values lasts this long."""
_P_UNPITCHED = 0.08
"""The share of excerpts that lose their pitches, as taps and drums have none."""

# Songs hold fewer runs, and more plain accompaniment, than the melodies that people play. So an excerpt is drawn in
# proportion to (1 + gain * share of quick notes) * (floor + share of steps) * (floor + variety).
_QUICK_GAIN = 2
_STEPWISE_FLOOR = 0.15
_VARIETY_FLOOR = 0.4
_FULL_VARIETY = 0.2
"""The share of changes of value from which the variety is 1."""


class _Batch(NamedTuple):
    intervals: Tensor
    """[B, T] seconds."""
    pitch: Tensor
    """[B, T + 1] MIDI pitches."""
    place: Tensor
    """[B, T]: targets, as indices into `PLACES`."""
    value: Tensor
    """[B, T]: targets, as indices into `VALUES`."""


class _LabelledNotes(NamedTuple):
    """Columns [N] of written notes."""

    ticks: Tensor
    """The value, up to the next note."""
    pitch: Tensor
    place: Tensor
    """An index into `PLACES`."""
    on_beat: Tensor
    weight: Tensor
    """Of the excerpt that starts here; 0 where too few notes follow."""


def train_cues(
    scores: Iterable[Transcription | Rhythm],
    steps: int = 5000,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> CueNetwork:
    """A cue network trained on simulated performances of excerpts of `scores`.

    Args:
        scores: written music, with passages of over 56 notes in a common metre.
        steps: gradient steps, each on 32 excerpts.
        device: where to train.
        progress: show a progress bar on standard error.

    Example:
        >>> waltz = Rhythm(torch.tensor([0] + [48, 24] * 30).cumsum(0), Meter(3, 4), torch.full((61,), 60))
        >>> train_cues([waltz], steps=1).values
        49
    """
    excerpts = PlayedExcerpts(as_rhythms(scores), device)
    network = new_cue_network().to(device)
    count_priors(network, excerpts)
    cues_objective(network, excerpts, BATCH).fit(network, Schedule(steps, (PEAK_RATE,), progress=progress))
    return network.requires_grad_().eval()


def new_cue_network() -> CueNetwork:
    """An untrained network with the classes that the rhythm system reads."""
    return CueNetwork(len(PLACES), len(VALUES))


def count_priors(network: CueNetwork, excerpts: "PlayedExcerpts") -> None:
    """Set the network's class priors to the frequencies in `excerpts`."""
    sample = excerpts.draw(_PRIOR_EXCERPTS)
    network.log_place_prior.copy_(_log_frequencies(sample.place, network.places))
    network.log_value_prior.copy_(_log_frequencies(sample.value, network.values))


def cues_objective(network: CueNetwork, excerpts: "PlayedExcerpts", batch: int) -> Objective:
    """The losses of `network` on `batch` new performances a step, which torch's generator draws."""

    def losses(drawn: _Batch) -> dict[str, Tensor]:
        cues = network(drawn.intervals, drawn.pitch)
        return {
            "place": nll_loss(cues.place.flatten(0, 1), drawn.place.flatten()),
            "value": nll_loss(cues.value.flatten(0, 1), drawn.value.flatten()),
        }

    return Objective(lambda step: [excerpts.draw(batch)], losses, {"place": 1.0, "value": 1.0}, _adam)


def _adam(network: CueNetwork, schedule: Schedule) -> Optimisation:
    """AdamW, at a rate that rises, holds, and falls to 0 over the second half of the steps."""

    def rate_scale(step: int) -> float:
        return min((step + 1) / _WARM_UP_STEPS, 1, 2 * (1 - step / schedule.steps))

    adam = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=0.02, fused=True)
    return Optimisation([adam], rate_scale, max_gradient_norm=1.0)


def _log_frequencies(targets: Tensor, classes: int) -> Tensor:
    """[classes]: the log relative frequency of each class among `targets`, with add-one smoothing."""
    counts = targets.flatten().bincount(minlength=classes) + 1.0
    return counts.log().log_softmax(0)


class PlayedExcerpts:
    """All passages end to end, from which excerpts are drawn and played."""

    def __init__(self, rhythms: Iterable[Rhythm], device: torch.device | str) -> None:
        passages = [passage for rhythm in rhythms for passage in _labelled(rhythm)]
        if not passages:
            raise InputError(f"the cue network needs passages of over {_EXCERPT} notes in a common metre")
        self.notes = _LabelledNotes(*(torch.cat(column).to(device) for column in zip(*passages, strict=True)))
        self.cumulative_weight = self.notes.weight.double().cumsum(0)
        self.value = torch.searchsorted(torch.as_tensor(VALUES, device=device), self.notes.ticks)

    def draw(self, count: int) -> _Batch:
        """B = `count` new performances, with their targets."""
        notes = self.notes
        device = notes.ticks.device

        # Draw the first notes by inverting the cumulative weight.
        quantile = self.cumulative_weight[-1] * torch.rand(count, device=device)
        start = torch.searchsorted(self.cumulative_weight, quantile)  # [B]
        index = start.unsqueeze(-1) + torch.arange(_EXCERPT + 1, device=device)  # [B, T + 1]
        interval_start = index[:, :-1]  # [B, T]

        values_q = notes.ticks[interval_start] / TICKS
        tempo = _draw_tempo(values_q)
        is_pitched = torch.rand(count, 1, device=device) > _P_UNPITCHED
        intervals = perform(values_q, notes.on_beat[interval_start + 1], tempo)
        return _Batch(
            intervals, notes.pitch[index] * is_pitched, notes.place[interval_start], self.value[interval_start]
        )


def _draw_tempo(values_q: Tensor) -> Tensor:
    """[B]: quarter notes a minute, for excerpts with the values `values_q` [B, T] in quarter notes."""
    log_relative_value = values_q.log().mean(-1) - math.log(_TYPICAL_VALUE_Q)
    log_median = math.log(_MEDIAN_TEMPO) + _TEMPO_POWER * log_relative_value
    log_tempo = log_median + _TEMPO_SPREAD * torch.randn_like(values_q[:, 0])

    fastest = 60 * values_q.quantile(0.1, -1) / _QUICKEST_S
    return torch.minimum(log_tempo.exp().clamp(*_TEMPO_RANGE), fastest)


def _labelled(rhythm: Rhythm) -> Iterator[_LabelledNotes]:
    """The passage's notes, once for each way in `_REWRITTEN` to write it. A short or unpitched one gives none."""
    if len(rhythm.onsets) <= _EXCERPT or rhythm.pitch is None:
        return
    for text, factor, share in _REWRITTEN.get(str(rhythm.meter), ()):
        meter = Meter.parse(text)
        onsets = (rhythm.onsets * factor).long()  # [N], in ticks
        position = onsets % bar_ticks(meter)
        positions = torch.tensor(grid(bar_ticks(meter)))

        # Halved values may fall off the grid.
        if factor != 1 and not ((onsets == rhythm.onsets * factor) & torch.isin(position, positions)).all():
            continue

        ticks = onsets.diff(append=onsets[-1:] + TICKS)
        yield _LabelledNotes(
            ticks=ticks,
            pitch=rhythm.pitch,
            place=_FIRST_PLACE[meter] + torch.searchsorted(positions, position),
            on_beat=position % round(meter.beat_q * TICKS) == 0,
            weight=_excerpt_weights(ticks, rhythm.pitch, share),
        )


def _excerpt_weights(ticks: Tensor, pitch: Tensor, share: float) -> Tensor:
    """[N]: `share` times the weight of the excerpt that starts at each note of values `ticks` [N] and `pitch` [N]."""
    values = ticks[:-1].unfold(0, _EXCERPT, 1)  # [N - T, T]
    semitones = pitch.diff().abs().unfold(0, _EXCERPT, 1)  # [N - T, T]

    quick = (values < TICKS // 2).float().mean(-1)
    stepwise = ((semitones > 0) & (semitones <= 2)).float().mean(-1)
    changes = (values.diff() != 0).float().mean(-1)
    variety = changes.clamp_max(_FULL_VARIETY) / _FULL_VARIETY

    weight = share * (1 + _QUICK_GAIN * quick) * (_STEPWISE_FLOOR + stepwise) * (_VARIETY_FLOOR + variety)
    return torch.cat([weight, weight.new_zeros(_EXCERPT)])
