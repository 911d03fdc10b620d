"""The training of `CueNetwork`, on excerpts of written music as simulated players perform them."""

import math
from collections.abc import Iterable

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
from mtlm.training.loop import Optimisation, Schedule, fit

_FIRST_PLACE = {meter: PLACES.index((meter, 0)) for meter in PLACE_METERS}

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
_EXCERPT, _BATCH = 56, 32
_PEAK_RATE = 8e-3
_WARM_UP_STEPS = 100


def train_cues(
    scores: Iterable[Transcription | Rhythm],
    steps: int = 5000,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> CueNetwork:
    """A cue network that has learned from simulated performances of excerpts of `scores`.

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
    examples = _Examples(as_rhythms(scores), device)
    network = CueNetwork(len(PLACES), len(VALUES)).to(device)
    _, _, place, value = examples.draw(4096)
    network.log_place_prior.copy_((place.flatten().bincount(minlength=network.places) + 1.0).log().log_softmax(0))
    network.log_value_prior.copy_((value.flatten().bincount(minlength=network.values) + 1.0).log().log_softmax(0))

    def losses(batch: tuple[Tensor, ...]) -> dict[str, Tensor]:
        intervals, pitch, place, value = batch
        cues = network(intervals, pitch)
        return {
            "place": nll_loss(cues.place.flatten(0, 1), place.flatten()),
            "value": nll_loss(cues.value.flatten(0, 1), value.flatten()),
        }

    def rate_scale(step: int) -> float:
        """The rate rises, holds, and falls to 0 over the second half of the steps."""
        return min((step + 1) / _WARM_UP_STEPS, 1, 2 * (1 - step / steps))

    adam = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=0.02, fused=True)
    fit(
        network,
        Schedule(steps, (_PEAK_RATE,), progress=progress),
        lambda step: [examples.draw(_BATCH)],
        losses,
        {"place": 1.0, "value": 1.0},
        optimisation=Optimisation([adam], rate_scale, max_gradient_norm=1.0),
    )
    return network.requires_grad_().eval()


class _Examples:
    """All passages end to end, from which excerpts are drawn and played."""

    def __init__(self, rhythms: Iterable[Rhythm], device: torch.device | str) -> None:
        rows = [row for rhythm in rhythms for row in _labelled(rhythm)]
        if not rows:
            raise InputError(f"the cue network needs passages of over {_EXCERPT} notes in a common metre")
        columns = (torch.cat(column).to(device) for column in zip(*rows, strict=True))
        self.ticks, self.pitch, self.place, self.on_beat, weight = columns
        self.cumulative = weight.double().cumsum(0)
        self.value = torch.searchsorted(torch.as_tensor(VALUES, device=device), self.ticks)

    def draw(self, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Intervals and pitches, and the classes of place and value that they should give."""
        device = self.ticks.device
        start = torch.searchsorted(self.cumulative, self.cumulative[-1] * torch.rand(count, device=device))
        notes = start.unsqueeze(-1) + torch.arange(_EXCERPT + 1, device=device)
        played = notes[:, :-1]
        values = self.ticks[played] / TICKS
        # The tempo is a usual one, drawn towards that at which the typical note takes a quarter of a second.
        log_tempo = (
            math.log(100) + 0.3 * (values.log().mean(-1) - math.log(0.45)) + 0.36 * torch.randn_like(values[:, 0])
        )
        quickest = 60 * values.quantile(0.1, -1) / 0.07
        tempo = torch.minimum(log_tempo.exp().clamp(36, 240), quickest)
        pitch = self.pitch[notes] * (torch.rand(count, 1, device=device) > 0.08)  # Taps and drums have no melody.
        return perform(values, self.on_beat[played + 1], tempo), pitch, self.place[played], self.value[played]


def _labelled(rhythm: Rhythm) -> Iterable[tuple[Tensor, ...]]:
    """For each way to write the passage, each note's value, pitch, place, beat, and weight as an excerpt's start."""
    if len(rhythm.onsets) <= _EXCERPT or rhythm.pitch is None:
        return
    for text, factor, share in _REWRITTEN.get(str(rhythm.meter), ()):
        meter, onsets = Meter.parse(text), (rhythm.onsets * factor).long()
        positions = torch.tensor(grid(bar_ticks(meter)))
        position, ticks = onsets % bar_ticks(meter), onsets.diff(append=onsets[-1:] + TICKS)
        if factor != 1 and not ((onsets == rhythm.onsets * factor) & torch.isin(position, positions)).all():
            continue
        # Songs hold fewer runs, and more plain accompaniment, than the melodies that people play.
        excerpts, steps = ticks[:-1].unfold(0, _EXCERPT, 1), rhythm.pitch.diff().abs().unfold(0, _EXCERPT, 1)
        quick, stepwise = (excerpts < TICKS // 2).float().mean(-1), ((steps > 0) & (steps <= 2)).float().mean(-1)
        varied = (excerpts.diff() != 0).float().mean(-1).clamp_max(0.2) / 0.2
        weight = share * (1 + 2 * quick) * (0.15 + stepwise) * (0.4 + varied)
        place = _FIRST_PLACE[meter] + torch.searchsorted(positions, position)
        on_beat = position % round(meter.beat_q * TICKS) == 0
        yield ticks, rhythm.pitch, place, on_beat, torch.cat([weight, weight.new_zeros(_EXCERPT)])
