"""Gradient descent for long trainings: orthogonalised momentum for matrices, Adam for the rest, and checkpoints."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn


class Orthogonal(torch.optim.Optimizer):
    """Muon (Jordan et al., 2024) in the parameters' own dtype. torch's works in bfloat16, which most CPUs emulate."""

    def __init__(
        self, matrices: Iterable[nn.Parameter], lr: float, momentum: float = 0.93, decay: float = 0.02
    ) -> None:
        super().__init__(matrices, {"lr": lr, "momentum": momentum, "decay": decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
                mean = self.state[matrix].setdefault("mean", torch.zeros_like(matrix))
                mean.lerp_(matrix.grad, 1 - group["momentum"])
                update = orthogonalised(matrix.grad.lerp(mean, group["momentum"]))
                size = max(1.0, matrix.shape[0] / matrix.shape[1]) ** 0.5
                matrix.mul_(1 - group["lr"] * group["decay"]).sub_(update, alpha=group["lr"] * size)


def orthogonalised(matrix: Tensor) -> Tensor:
    """`matrix` with its singular values brought near 1, by five Newton-Schulz steps."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / matrix.norm().clamp_min(1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x


def training_state(model: nn.Module, optimisers: Iterable[torch.optim.Optimizer]) -> dict[str, Tensor]:
    """All that a training needs to go on, as tensors by name."""
    state = {f"model.{name}": tensor for name, tensor in model.state_dict().items()}
    for number, optimiser in enumerate(optimisers):
        for index, own in optimiser.state_dict()["state"].items():
            state |= {f"{number}.{index}.{name}": tensor for name, tensor in own.items()}
    return {name: tensor.detach().cpu().contiguous().clone() for name, tensor in state.items()}


def restore_training(model: nn.Module, optimisers: Iterable[torch.optim.Optimizer], state: dict[str, Tensor]) -> None:
    """Undo `training_state`."""

    def under(prefix: str) -> dict[str, Tensor]:
        return {name.removeprefix(prefix): tensor for name, tensor in state.items() if name.startswith(prefix)}

    model.load_state_dict(under("model."))
    for number, optimiser in enumerate(optimisers):
        indices = {int(name.partition(".")[0]) for name in under(f"{number}.")}
        optimiser.load_state_dict({**optimiser.state_dict(), "state": {i: under(f"{number}.{i}.") for i in indices}})
