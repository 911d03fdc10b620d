"""The Muon optimiser for weight matrices, and the state of a training run as tensors that can be saved."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

# Muon's iteration, with the values that `torch.optim.Muon` also has by default.
_NEWTON_SCHULZ_STEPS = 5
_NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.775, 2.0315)
"""(a, b, c): a step maps each singular value s to a s + b s^3 + c s^5."""

_LEAST_NORM = 1e-12
"""Keeps a gradient of zeros from giving NaN."""


class Orthogonal(torch.optim.Optimizer):
    """Muon (Jordan et al., 2024): SGD with Nesterov's momentum, whose update to each matrix is orthogonalised.

    It works in the parameters' own dtype. torch's works in bfloat16, which most CPUs emulate.

    Args:
        matrices: parameters of two dimensions.
        lr: the learning rate.
        momentum: how much of the running mean of the gradient is kept at each step.
        decay: decoupled weight decay; a step shrinks the weights by the share `lr * decay`.
    """

    def __init__(
        self, matrices: Iterable[nn.Parameter], lr: float, momentum: float = 0.93, decay: float = 0.02
    ) -> None:
        super().__init__(matrices, {"lr": lr, "momentum": momentum, "decay": decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """Update every matrix that has a gradient. `closure` is ignored."""
        for group in self.param_groups:
            lr = group["lr"]
            momentum = group["momentum"]
            for matrix in group["params"]:
                if matrix.grad is None:
                    continue
                mean = self.state[matrix].setdefault("mean", torch.zeros_like(matrix))
                mean.lerp_(matrix.grad, 1 - momentum)
                update = orthogonalised(matrix.grad.lerp(mean, momentum))

                # This scale gives the update's entries a root mean square near 1 / sqrt(columns), whatever its shape.
                rows, columns = matrix.shape
                scale = max(1.0, rows / columns) ** 0.5
                matrix.mul_(1 - lr * group["decay"])
                matrix.sub_(update, alpha=lr * scale)


def orthogonalised(matrix: Tensor) -> Tensor:
    """`matrix` [rows, columns] with its singular values brought near 1, by Newton-Schulz steps."""
    # A wide matrix has the smaller Gram matrix. Dividing by the norm puts all singular values at or below 1.
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / matrix.norm().clamp_min(_LEAST_NORM)

    a, b, c = _NEWTON_SCHULZ_COEFFICIENTS
    for _ in range(_NEWTON_SCHULZ_STEPS):
        # X <- a X + (b G + c G^2) X, with G = X X'
        gram = x @ x.T
        polynomial = torch.addmm(gram, gram, gram, beta=b, alpha=c)
        x = torch.addmm(x, polynomial, x, beta=a)
    return x.T if tall else x


def training_state(model: nn.Module, optimisers: Iterable[torch.optim.Optimizer]) -> dict[str, Tensor]:
    """All that training needs to resume, as copies on the CPU.

    The keys are `model.<name>` and `<optimiser's number>.<parameter's index>.<name>`.
    """
    state = {f"model.{name}": tensor for name, tensor in model.state_dict().items()}
    for number, optimiser in enumerate(optimisers):
        for index, parameter_state in optimiser.state_dict()["state"].items():
            state |= {f"{number}.{index}.{name}": tensor for name, tensor in parameter_state.items()}
    return {name: tensor.detach().cpu().contiguous().clone() for name, tensor in state.items()}


def restore_training(model: nn.Module, optimisers: Iterable[torch.optim.Optimizer], state: dict[str, Tensor]) -> None:
    """Load a `training_state` into `model` and `optimisers`, which keep their own hyperparameters."""

    def under(prefix: str) -> dict[str, Tensor]:
        return {name.removeprefix(prefix): tensor for name, tensor in state.items() if name.startswith(prefix)}

    model.load_state_dict(under("model."))
    for number, optimiser in enumerate(optimisers):
        indices = {int(name.partition(".")[0]) for name in under(f"{number}.")}
        parameter_states = {index: under(f"{number}.{index}.") for index in indices}
        optimiser.load_state_dict({**optimiser.state_dict(), "state": parameter_states})
