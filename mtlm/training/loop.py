"""The gradient-descent loop that trains every network, with its learning-rate schedule and resumable checkpoints.

A step minimises `sum(weights[name] * loss[name])` over one batch, with the gradient's norm clipped. Every loss is a
scalar, and the loop never looks inside a batch. Batches come in *rounds*, a few at a time, and a checkpoint is written
only between rounds.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn
from tqdm import tqdm

from mtlm.errors import InputError
from mtlm.inference.solvers.optimise import Orthogonal, restore_training, training_state
from mtlm.io.files import write_bytes

Batch = TypeVar("Batch")

# The defaults of `muon_and_adam`, set by hand.
_WARM_UP_STEPS = 40
"""The steps over which the learning rates rise to their peaks."""
_DECAY_SHARE = 0.6
"""The share of the steps, at the end, over which the learning rates fall."""
_LAST_SCALE = 0.02
"""The share of its peak to which a learning rate falls."""
_ADAM_BETAS = (0.9, 0.98)
_MAX_GRADIENT_NORM = 2.0
_ADAM_MODULES = ("read", "given")
"""How the names of the output heads and the embeddings begin. Muon suits hidden matrices alone."""


@dataclass(frozen=True)
class Schedule:
    """How long and how fast to train.

    Attributes:
        steps: the batches in all.
        rates: the peak learning rate of each optimiser; under `muon_and_adam`, of the hidden matrices and of the rest.
        checkpoint: a file that keeps the training's state. If it exists, the training goes on from it.
        every: the steps from one checkpoint and report to the next. A round of batches is never cut for it.
        progress: show a bar.
    """

    steps: int
    rates: tuple[float, ...] = (0.014, 0.003)
    checkpoint: Path | None = None
    every: int = 80
    progress: bool = False


class Optimisation(NamedTuple):
    """The optimisers, their learning-rate schedule and the gradient clipping."""

    optimisers: Sequence[torch.optim.Optimizer]
    """One for each of `Schedule.rates`."""
    rate_scale: Callable[[int], float]
    """From the steps so far to the share of its peak that each learning rate has."""
    max_gradient_norm: float


def muon_and_adam(model: nn.Module, schedule: Schedule) -> Optimisation:
    """Muon for the hidden matrices and Adam for the rest, at rates that rise, hold and then fall linearly."""
    hidden: list[nn.Parameter] = []
    others: list[nn.Parameter] = []
    for name, parameter in model.named_parameters():
        takes_adam = parameter.dim() != 2 or any(part.startswith(_ADAM_MODULES) for part in name.split("."))
        (others if takes_adam else hidden).append(parameter)

    def rate_scale(step: int) -> float:
        rising = (step + 1) / _WARM_UP_STEPS
        falling = _LAST_SCALE + (1 - step / schedule.steps) / _DECAY_SHARE
        return min(rising, 1, falling)

    muon = Orthogonal(hidden, schedule.rates[0])
    adam = torch.optim.Adam(others, schedule.rates[1], betas=_ADAM_BETAS)
    return Optimisation([muon, adam], rate_scale, _MAX_GRADIENT_NORM)


def fit(
    model: nn.Module,
    schedule: Schedule,
    round_at: Callable[[int], Iterable[Batch]],
    losses: Callable[[Batch], Mapping[str, Tensor]],
    weights: Mapping[str, float],
    report: Callable[[int, dict[str, float]], None] | None = None,
    *,
    optimisation: Optimisation | None = None,
) -> None:
    """Train `model` in place on the weighted sum of its losses, and leave it frozen.

    Args:
        model: a network.
        schedule: the steps, the learning rates and the checkpoints.
        round_at: the next few batches, as a function of the steps so far alone, so that resuming changes nothing.
        losses: from a batch to its scalar losses, by name.
        weights: the weight of each loss, by the same names.
        report: called before each checkpoint, with the step and the mean losses since the last.
        optimisation: by default `muon_and_adam`.
    """
    model.requires_grad_()
    optimisers, rate_scale, max_gradient_norm = optimisation or muon_and_adam(model, schedule)
    checkpoint = schedule.checkpoint
    step = _resume(model, optimisers, checkpoint) if checkpoint and checkpoint.exists() else 0
    recent = []  # the losses of each step since the last report

    bar = tqdm(total=schedule.steps, initial=step, desc="training", disable=not schedule.progress, mininterval=10)
    with bar:
        while step < schedule.steps:
            for batch in round_at(step):
                named = losses(batch)
                total = torch.stack([weights[name] * loss for name, loss in named.items()]).sum()
                model.zero_grad()
                total.backward()
                torch.nn.utils.clip_grad_norm_(model.parameters(), max_gradient_norm)
                for optimiser, rate in zip(optimisers, schedule.rates, strict=True):
                    optimiser.param_groups[0]["lr"] = rate * rate_scale(step)
                    optimiser.step()

                recent.append(torch.stack(list(named.values())).detach())
                step += 1
                bar.update()
                if step == schedule.steps:
                    break

            if len(recent) >= schedule.every or step == schedule.steps:
                means = dict(zip(named, torch.stack(recent).mean(0).tolist(), strict=True))
                bar.set_postfix(means)
                recent.clear()
                if report is not None:
                    report(step, means)
                if checkpoint is not None:
                    state = training_state(model, optimisers) | {"step": torch.tensor(step)}
                    write_bytes(safetensors.torch.save(state), checkpoint)
    model.requires_grad_(False)


def _resume(model: nn.Module, optimisers: Sequence[torch.optim.Optimizer], checkpoint: Path) -> int:
    """Load `checkpoint` into the model and the optimisers, and return the steps that were done."""
    try:
        state = safetensors.torch.load_file(checkpoint)
        restore_training(model, optimisers, state)
        return int(state["step"])
    except (safetensors.SafetensorError, RuntimeError, LookupError, ValueError) as error:
        raise InputError(f"{checkpoint}: is not a checkpoint of this network; remove it to start again") from error
