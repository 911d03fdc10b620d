"""Training the piano model's network and linear filter on random excerpts of stored examples.

The loss is a weighted sum of frame-wise binary cross-entropies, and of the squared error of the log velocity ("force")
at the onsets. The NMF templates stay fixed.

Shapes: B excerpts of T frames, KEYS = 88. `Excerpt.keys` [B, 5, KEYS, T] and `Excerpt.pedal` [B, T] are the targets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from mtlm.errors import InputError
from mtlm.networks.piano import KeyOdds, PianoModel
from mtlm.training.loop import Objective
from mtlm.training.piano.examples import Excerpt, read_excerpt

# Set by hand. The shipped model was trained with them, by `experiments/training/train_multipitch.sh`.
WEIGHTS = {"onset": 50.0, "sounding": 6.0, "release": 6.0, "force": 300.0, "held": 2.0, "pedal": 0.1, "linear": 0.01}
"""The weight of each loss. "linear" is the whole loss of the linear filter."""
_EDGE = 0.04
"""The share of excerpts that lie at each end of their example, where a recording starts or stops."""
_GAIN_SPREAD = 0.35
"""The standard deviation of the log of an excerpt's random gain."""

_VALIDATION_EXCERPTS = 96
_VALIDATION_EXCERPTS_PER_EXAMPLE = 8
"""The most excerpts that validation reads, in all and from one example."""


@dataclass(frozen=True)
class Batching:
    """The size and the precision of a training batch.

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


def piano_objective(model: PianoModel, examples: Sequence[Path], batching: Batching, seed: int = 0) -> Objective:
    """The losses of `model` on random excerpts of the files `examples`."""
    device = model.templates.spectra.device

    def batch_at(step: int) -> list[Excerpt]:
        # Seeding by the step lets a resumed run draw the same batches.
        rng = np.random.default_rng([seed, step])
        chosen = rng.integers(len(examples), size=batching.clips)
        excerpts = [read_excerpt(examples[index], rng.uniform(-_EDGE, 1 + _EDGE), batching.frames) for index in chosen]
        gains = rng.lognormal(0, _GAIN_SPREAD, batching.clips)
        return [_with_gains(stacked(excerpts, device), gains)]

    def losses(batch: Excerpt) -> dict[str, Tensor]:
        with torch.autocast(device.type, torch.bfloat16, enabled=batching.bfloat16):
            odds, dampers = model.predict(batch.spectra, batch.activations)

        # The linear filter has 76 weights, and one clip a step is plenty for it.
        first = Excerpt(*(field[:1] for field in batch))
        linear_odds = model(first.spectra, first.activations, network=False)
        linear_losses = losses_of(linear_odds, None, first)
        return losses_of(odds, dampers, batch) | {"linear": total(linear_losses)}

    return Objective(batch_at, losses, WEIGHTS)


@torch.no_grad()
def validation_loss(model: PianoModel, examples: Sequence[Path], frames: int) -> float:
    """The mean of `total` over the same excerpts each time, which are spread evenly over `examples`."""
    count = min(_VALIDATION_EXCERPTS, _VALIDATION_EXCERPTS_PER_EXAMPLE * len(examples))
    places = np.linspace(0, len(examples), count, endpoint=False)  # an example's index, plus a place from 0 to 1 in it
    excerpts = [read_excerpt(examples[int(place)], place % 1, frames) for place in places]
    batch = stacked(excerpts, model.templates.spectra.device)
    odds, dampers = model.predict(batch.spectra, batch.activations)
    return float(total(losses_of(odds, dampers, batch)))


def stacked(excerpts: Sequence[Excerpt], device: torch.device) -> Excerpt:
    """B excerpts as one batch on `device`."""
    return Excerpt(*(torch.stack(field).to(device) for field in zip(*excerpts, strict=True)))


def losses_of(odds: KeyOdds, dampers: tuple[Tensor, Tensor] | None, batch: Excerpt) -> dict[str, Tensor]:
    """Each scalar loss, for `odds` [B, KEYS, T] and the log odds of held keys [B, KEYS, T] and of the pedal [B, T]."""
    onset, sounding, release, force, held = batch.keys.unbind(1)
    losses = {
        "onset": _cross_entropy(odds.onset, onset),
        "sounding": _cross_entropy(odds.sounding, sounding),
        "release": _cross_entropy(odds.release, release),
    }

    force_weight = onset * force.isfinite()  # at the onsets whose velocity is known
    force_error = odds.force - force.nan_to_num()
    losses["force"] = (force_weight * force_error.square()).mean()

    if dampers is not None:
        held_odds, pedal_odds = dampers
        losses["held"] = _cross_entropy(held_odds, held)
        losses["pedal"] = _cross_entropy(pedal_odds, batch.pedal)
    return losses


def total(losses: dict[str, Tensor]) -> Tensor:
    """The sum of `losses` under `WEIGHTS`."""
    return torch.stack([WEIGHTS[name] * loss for name, loss in losses.items()]).sum()


def _cross_entropy(odds: Tensor, target: Tensor) -> Tensor:
    """The mean binary cross-entropy of log `odds`. A `target` of NaN adds 0."""
    is_known = target.isfinite().to(odds.dtype)
    return binary_cross_entropy_with_logits(odds, target.nan_to_num(), is_known)


def _with_gains(batch: Excerpt, gains: np.ndarray) -> Excerpt:
    """Each excerpt amplified by its gain [B], as if the rest of its block had been softer by that much."""
    gain = batch.spectra.new_tensor(gains)[:, None, None, None]

    # Undo the log compression of `PianoModel.features`, scale, and compress again. The NMF sees magnitudes^0.6.
    spectra = (gain * (2 * batch.spectra).expm1()).log1p() / 2
    activations = (gain**0.6 * (1.5 * batch.activations).expm1()).log1p() / 1.5

    keys = batch.keys.clone()
    keys[:, 3:4] += gain.log() / 2  # The force: sound pressure grows about as the square of the velocity.
    return batch._replace(spectra=spectra, activations=activations, keys=keys)
