"""Training the piano model's read-outs on examples, from checkpoints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from mtlm.errors import InputError
from mtlm.networks.piano import KeyOdds, PianoModel
from mtlm.training.loop import Schedule, fit
from mtlm.training.piano.examples import Excerpt, read_excerpt

WEIGHTS = {"onset": 50.0, "sounding": 6.0, "release": 6.0, "force": 300.0, "held": 2.0, "pedal": 0.1, "linear": 0.01}

_CHECKS = 96
_EDGE = 0.04
"""The share of excerpts that lie at each end of their example, where a recording starts or stops."""


@dataclass(frozen=True)
class Batching:
    """What a step takes.

    Attributes:
        clips: how many excerpts.
        frames: the 20 ms frames of each.
        bfloat16: compute the network in it, which is several times as fast where the processor has it.
    """

    clips: int = 3
    frames: int = 192
    bfloat16: bool = False

    def __post_init__(self) -> None:
        if min(self.clips, self.frames) < 1:
            raise InputError(f"clips and frames must be at least 1, not {self.clips} and {self.frames}")


def train_piano(
    model: PianoModel,
    examples: Sequence[Path],
    schedule: Schedule,
    batching: Batching,
    seed: int = 0,
    report: Callable[[int, dict[str, float]], None] | None = None,
) -> None:
    """Train in place on random excerpts of `examples`. See `fit`."""
    device = model.templates.spectra.device

    def batch_at(step: int) -> list[Excerpt]:
        rng = np.random.default_rng([seed, step])
        chosen = rng.integers(len(examples), size=batching.clips)
        excerpts = [read_excerpt(examples[index], rng.uniform(-_EDGE, 1 + _EDGE), batching.frames) for index in chosen]
        return [_louder(stacked(excerpts, device), rng.lognormal(0, 0.35, batching.clips))]

    def losses(batch: Excerpt) -> dict[str, Tensor]:
        with torch.autocast(device.type, torch.bfloat16, enabled=batching.bfloat16):
            heard = model.hear(batch.spectra, batch.activations)
        # The linear filter has 76 weights, and one clip a step is plenty for it.
        first = Excerpt(*(part[:1] for part in batch))
        linear = losses_of(model(first.spectra, first.activations, network=False), None, first)
        return losses_of(*heard, batch) | {"linear": total(linear)}

    fit(model, schedule, batch_at, losses, WEIGHTS, report)


@torch.no_grad()
def validation_loss(model: PianoModel, examples: Sequence[Path], frames: int) -> float:
    """The mean of `total` over the same excerpts each time, which are spread evenly over `examples`."""
    places = np.linspace(0, len(examples), min(_CHECKS, 8 * len(examples)), endpoint=False)
    excerpts = [read_excerpt(examples[int(place)], place % 1, frames) for place in places]
    batch = stacked(excerpts, model.templates.spectra.device)
    return float(total(losses_of(*model.hear(batch.spectra, batch.activations), batch)))


def stacked(excerpts: Sequence[Excerpt], device: torch.device) -> Excerpt:
    """One batch."""
    return Excerpt(*(torch.stack(parts).to(device) for parts in zip(*excerpts, strict=True)))


def losses_of(odds: KeyOdds, dampers: tuple[Tensor, Tensor] | None, batch: Excerpt) -> dict[str, Tensor]:
    """The mean cross-entropy of each of the odds, and the squared error of the force at the onsets."""
    onset, sounding, release, force, held = batch.keys.unbind(1)
    losses = {
        "onset": _surprise(odds.onset, onset),
        "sounding": _surprise(odds.sounding, sounding),
        "release": _surprise(odds.release, release),
        "force": (onset * force.isfinite() * (odds.force - force.nan_to_num()).square()).mean(),
    }
    if dampers is not None:
        losses |= {"held": _surprise(dampers[0], held), "pedal": _surprise(dampers[1], batch.pedal)}
    return losses


def total(losses: dict[str, Tensor]) -> Tensor:
    """Their weighted sum."""
    return torch.stack([WEIGHTS[name] * loss for name, loss in losses.items()]).sum()


def _surprise(odds: Tensor, target: Tensor) -> Tensor:
    return binary_cross_entropy_with_logits(odds, target.nan_to_num(), target.isfinite().to(odds.dtype))


def _louder(batch: Excerpt, gains: np.ndarray) -> Excerpt:
    """Each excerpt as if the rest of its block had been softer by its gain."""
    gain = batch.spectra.new_tensor(gains)[:, None, None, None]
    spectra = (gain * (2 * batch.spectra).expm1()).log1p() / 2
    activations, keys = (gain**0.6 * (1.5 * batch.activations).expm1()).log1p() / 1.5, batch.keys.clone()
    keys[:, 3:4] += gain.log() / 2  # Sound pressure grows about as the square of the velocity.
    return batch._replace(spectra=spectra, activations=activations, keys=keys)
