"""The loop of every long training: a schedule, validation, and checkpoints from which a stopped one goes on."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn
from tqdm import tqdm

from mtlm.errors import InputError
from mtlm.inference.optimise import Orthogonal, restore_training, training_state
from mtlm.io.files import write_bytes

Lessons = TypeVar("Lessons")


@dataclass(frozen=True)
class Course:
    """How long and how fast to train.

    Attributes:
        steps: the batches in all. The rates rise over the first 40, and fall over the last 60% of them.
        rates: the peak learning rates of the hidden matrices, and of the other parameters.
        checkpoint: a file that keeps the training's state. If it exists, the training goes on from it.
        every: the steps from one checkpoint and report to the next. A round of batches is never cut for it.
        progress: show a bar.
    """

    steps: int
    rates: tuple[float, float] = (0.014, 0.003)
    checkpoint: Path | None = None
    every: int = 80
    progress: bool = False


def descend(
    model: nn.Module,
    course: Course,
    round_at: Callable[[int], Iterable[Lessons]],
    losses: Callable[[Lessons], Mapping[str, Tensor]],
    weights: Mapping[str, float],
    report: Callable[[int, dict[str, float]], None] | None = None,
) -> None:
    """Train `model` in place, and leave it frozen.

    Args:
        model: its matrices take Muon's steps, but for those in modules named `read` or `given`, which take Adam's.
        course: the schedule.
        round_at: the next few batches, as a function of the steps so far alone, so that resuming changes nothing.
        losses: a batch's, by name.
        weights: of each loss.
        report: called before each checkpoint, with the step and the mean losses since the last.
    """
    named, plain = dict(model.requires_grad_().named_parameters()), ("read", "given")
    hidden = {n for n, p in named.items() if p.dim() == 2 and not any(part.startswith(plain) for part in n.split("."))}
    optimisers = [
        Orthogonal([p for name, p in named.items() if name in hidden], course.rates[0]),
        torch.optim.Adam([p for name, p in named.items() if name not in hidden], course.rates[1], betas=(0.9, 0.98)),
    ]
    checkpoint, steps, recent = course.checkpoint, course.steps, []
    step = _resume(model, optimisers, checkpoint) if checkpoint and checkpoint.exists() else 0
    with tqdm(total=steps, initial=step, desc="training", disable=not course.progress, mininterval=10) as bar:
        while step < steps:
            for batch in round_at(step):
                for optimiser, rate in zip(optimisers, course.rates, strict=True):
                    optimiser.param_groups[0]["lr"] = rate * min((step + 1) / 40, 1, 0.02 + (1 - step / steps) / 0.6)
                own = losses(batch)
                model.zero_grad()
                torch.stack([weights[name] * loss for name, loss in own.items()]).sum().backward()
                torch.nn.utils.clip_grad_norm_(model.parameters(), 2.0)
                for optimiser in optimisers:
                    optimiser.step()
                recent.append(torch.stack(list(own.values())).detach())
                step += 1
                bar.update()
                if step == steps:
                    break
            if len(recent) >= course.every or step == steps:
                means = dict(zip(own, torch.stack(recent).mean(0).tolist(), strict=True))
                bar.set_postfix(means)
                recent.clear()
                if report is not None:
                    report(step, means)
                if checkpoint is not None:
                    state = training_state(model, optimisers) | {"step": torch.tensor(step)}
                    write_bytes(safetensors.torch.save(state), checkpoint)
    model.requires_grad_(False)


def _resume(model: nn.Module, optimisers: Sequence[torch.optim.Optimizer], checkpoint: Path) -> int:
    try:
        state = safetensors.torch.load_file(checkpoint)
        restore_training(model, optimisers, state)
        return int(state["step"])
    except (safetensors.SafetensorError, RuntimeError, LookupError, ValueError) as error:
        raise InputError(f"{checkpoint}: is not a checkpoint of this network; remove it to start again") from error
