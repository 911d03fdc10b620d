"""The gradient-descent loop that trains every model, with validation, early stopping and resumable checkpoints.

A step minimises `sum(weights[name] * loss[name])`, with the gradient's norm clipped. Every loss is a scalar, and the
loop never looks inside a batch. Batches come in *rounds*, a few at a time, and checkpoints lie between rounds.

A step averages the gradients of `Schedule.accumulate` batches, one from each of so many *streams* of rounds. Under
`torchrun` the processes share out the streams, so the result does not depend on how many processes there are.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from mtlm.errors import InputError
from mtlm.inference.solvers.optimise import Orthogonal
from mtlm.seeding import seeded
from mtlm.training import processes
from mtlm.training.checkpoint import TrainingState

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
        steps: the updates of the weights in all.
        rates: the peak learning rate of each optimiser; under `muon_and_adam`, of the hidden matrices and of the rest.
        checkpoint: a file that keeps the training's state. If it exists, the training goes on from it.
        every: the steps from one validation, report and checkpoint to the next. A round is never cut for it.
        progress: show a bar.
        accumulate: the batches in a step, a multiple of the number of processes; by default one for each.
        patience: stop after so many validations that are no better than the best, and keep the best weights.
        made_from: digests of the data and the settings, by name. A checkpoint that has others is refused.
    """

    steps: int
    rates: tuple[float, ...] = (0.014, 0.003)
    checkpoint: Path | None = None
    every: int = 80
    progress: bool = False
    accumulate: int | None = None
    patience: int | None = None
    made_from: Mapping[str, str] = field(default_factory=dict)


class Optimisation(NamedTuple):
    """The optimisers, their learning-rate schedule and the gradient clipping."""

    optimisers: Sequence[torch.optim.Optimizer]
    """One for each of `Schedule.rates`."""
    rate_scale: Callable[[int], float]
    """From the steps so far to the share of its peak that each learning rate has."""
    max_gradient_norm: float


_NO_OPTIMISERS = Optimisation([], lambda step: 0.0, 0.0)
"""For tables that take no step. torch's first optimiser costs seconds of imports."""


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


class Objective(NamedTuple):
    """What one model learns from one set of data. The first three are `fit`'s arguments of the same names."""

    round_at: Callable[[int], Iterable[Any]]
    losses: Callable[[Any], Mapping[str, Tensor]]
    weights: Mapping[str, float]
    optimisation: Callable[[Any, Schedule], Optimisation] | None = None
    """From the model and the schedule; by default `muon_and_adam`."""

    def fit(
        self,
        model: nn.Module,
        schedule: Schedule,
        report: Callable[[int, dict[str, float]], None] | None = None,
        validate: Callable[[], float] | None = None,
    ) -> None:
        """`fit` on this objective."""
        optimisation = (self.optimisation or muon_and_adam)(model, schedule) if schedule.steps else _NO_OPTIMISERS
        fit(model, schedule, *self[:3], report, optimisation=optimisation, validate=validate)

    def first_batches(self, count: int, device: torch.device | str = "cpu") -> list[Any]:
        """So many batches, which are the same at every call, also if they are drawn on `device`."""
        with seeded(0, device):
            rounds = map(self.round_at, itertools.count())
            return list(itertools.islice(itertools.chain.from_iterable(rounds), count))

    def mean_loss(self, batches: Sequence[Any]) -> float:
        """The mean over `batches` of the weighted sum of the losses."""
        return sum(float(_weighted(self.losses(batch), self.weights)) for batch in batches) / len(batches)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """No gradients and no dropout inside the block."""
    was_training = model.training
    try:
        with torch.no_grad():
            model.eval()
            yield
    finally:
        model.train(was_training)


def fit(
    model: nn.Module,
    schedule: Schedule,
    round_at: Callable[[int], Iterable[Batch]],
    losses: Callable[[Batch], Mapping[str, Tensor]],
    weights: Mapping[str, float],
    report: Callable[[int, dict[str, float]], None] | None = None,
    *,
    optimisation: Optimisation | None = None,
    validate: Callable[[], float] | None = None,
) -> None:
    """Train `model` in place on the weighted sum of its losses, and leave it frozen.

    Args:
        model: a network, or a model of tables.
        schedule: the steps, the learning rates and the checkpoints.
        round_at: the next few batches, as many each time. They must depend only on its argument, which counts the
            batches so far, or on torch's generator, which is seeded for each batch. So resuming changes nothing.
        losses: from a batch to its scalar losses, by name.
        weights: the weight of each loss, by the same names.
        report: called before each checkpoint, with the step and the mean losses since the last.
        optimisation: by default `muon_and_adam`.
        validate: gives the model's loss on held-out data. It is reported as "validation", from step 0 on.
    """
    was_training = model.training
    model.requires_grad_().train()
    optimisation = optimisation or muon_and_adam(model, schedule)
    state = TrainingState(model, optimisation.optimisers)
    steps = _Steps(state, schedule, round_at, _WeightedLoss(model, losses, weights), optimisation)

    def take_stock(means: dict[str, float]) -> None:
        """Validate, report and write the checkpoint."""
        if not all(map(math.isfinite, means.values())):
            raise InputError(f"the loss is not finite by step {state.step}; lower the learning rate")
        if validate is not None:
            with evaluating(model):
                own = torch.tensor(validate(), dtype=torch.float64, device=steps.device)
            # Devices may differ in the last digit, and the processes must agree on when to stop.
            means = {"validation": float(processes.mean(own)), **means}
            if schedule.patience is not None:
                state.compare(means["validation"])
        if processes.rank() == 0:
            if report is not None:
                report(state.step, means)
            if schedule.checkpoint is not None:
                state.save(schedule.checkpoint, schedule.steps, schedule.made_from)

    if schedule.checkpoint is not None and schedule.checkpoint.exists():
        state.resume(schedule.checkpoint, schedule.steps, schedule.made_from)
    elif validate is not None:
        take_stock({})

    recent = []  # the losses of each step since the last report
    hidden = not schedule.progress or processes.rank() > 0
    with tqdm(total=schedule.steps, initial=state.step, desc="training", disable=hidden, mininterval=10) as bar:
        while state.step < schedule.steps and state.stale != schedule.patience:
            for named in steps.of_next_round():
                recent.append(torch.stack(list(named.values())))
                bar.update()
            if len(recent) >= schedule.every or state.step == schedule.steps:
                means = dict(zip(named, processes.mean(torch.stack(recent).mean(0)).tolist(), strict=True))
                recent.clear()
                bar.set_postfix(means)
                take_stock(means)

    if state.best:
        model.load_state_dict(state.best)
    model.requires_grad_(False).train(was_training)
    model.zero_grad()


def _weighted(losses: Mapping[str, Tensor], weights: Mapping[str, float]) -> Tensor:
    return torch.stack([weights[name] * loss for name, loss in losses.items()]).sum()


class _WeightedLoss(nn.Module):
    """A model's losses as a `forward`, which is what `DistributedDataParallel` wraps."""

    def __init__(
        self, model: nn.Module, losses: Callable[[Any], Mapping[str, Tensor]], weights: Mapping[str, float]
    ) -> None:
        super().__init__()
        self.model = model
        self.losses = losses
        self.weights = weights

    def forward(self, batch: Any) -> tuple[Tensor, dict[str, Tensor]]:
        """The weighted sum, and each loss without its gradient."""
        named = self.losses(batch)
        return _weighted(named, self.weights), {name: loss.detach() for name, loss in named.items()}


class _Steps:
    """Draws this process's batches and updates the weights."""

    def __init__(
        self,
        state: TrainingState,
        schedule: Schedule,
        round_at: Callable[[int], Iterable[Any]],
        loss: nn.Module,
        optimisation: Optimisation,
    ) -> None:
        self.state = state
        self.schedule = schedule
        self.round_at = round_at
        self.optimisation = optimisation
        self.device = next(state.model.parameters()).device
        self.seed = int(torch.randint(2**31, ()))
        self.streams = schedule.accumulate or processes.count()
        if self.streams % processes.count():
            raise InputError(f"accumulate={self.streams} batches cannot be shared by {processes.count()} processes")
        self.loss = loss if processes.count() == 1 else DistributedDataParallel(loss, find_unused_parameters=True)

    def of_next_round(self) -> Iterator[dict[str, Tensor]]:
        """Take a step for each batch of a round, and give its losses."""
        state = self.state
        own = range(processes.rank(), self.streams, processes.count())
        rounds = {stream: self._round(state.step * self.streams + stream) for stream in own}
        while state.step < self.schedule.steps:
            state.model.zero_grad()
            each = []
            for stream, batches in rounds.items():
                with seeded(self.seed + state.step * self.streams + stream, self.device):
                    if (batch := next(batches, None)) is None:
                        return
                    total, named = self.loss(batch)
                (total / len(own)).backward()
                each.append(named)
            self._update()
            yield {name: torch.stack([named[name] for named in each]).mean() for name in each[0]}

    def _round(self, number: int) -> Iterator[Any]:
        """A generator, so that `round_at` runs under the seed of its first batch."""
        yield from self.round_at(number)

    def _update(self) -> None:
        optimisers, rate_scale, max_gradient_norm = self.optimisation
        torch.nn.utils.clip_grad_norm_(self.state.model.parameters(), max_gradient_norm)
        for optimiser, rate in zip(optimisers, self.schedule.rates, strict=True):
            optimiser.param_groups[0]["lr"] = rate * rate_scale(self.state.step)
            optimiser.step()
        self.state.step += 1
