"""The state of a training between two steps, and the safetensors file that keeps it.

The file's tensors are those of `training_state`, `step`, and under early stopping `best.<name>`. Its metadata says what
the training was made from, so that no other training goes on from it.
"""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from mtlm.errors import InputError
from mtlm.inference.solvers.optimise import restore_training, training_state
from mtlm.io.files import write_bytes

FORMAT_VERSION = 1
"""The checkpoints from before it have no metadata."""
_BEST = "best."


@dataclass
class TrainingState:
    """All that a training changes.

    Attributes:
        step: the steps so far.
        best: under early stopping, the model's tensors at its lowest validation loss ...
        best_loss: ... that loss ...
        stale: ... and the validations since.
    """

    model: nn.Module
    optimisers: Sequence[torch.optim.Optimizer]
    step: int = 0
    best: dict[str, Tensor] = field(default_factory=dict)
    best_loss: float = math.inf
    stale: int = 0

    def compare(self, loss: float) -> None:
        """Keep the model's tensors if its validation `loss` is the lowest so far."""
        if loss < self.best_loss:
            self.best = {name: tensor.cpu().contiguous().clone() for name, tensor in self.model.state_dict().items()}
            self.best_loss = loss
            self.stale = 0
        else:
            self.stale += 1

    def save(self, file: Path, steps: int, made_from: Mapping[str, str]) -> None:
        """Write the checkpoint of a training of `steps` steps in all."""
        tensors = training_state(self.model, self.optimisers) | {"step": torch.tensor(self.step)}
        tensors |= {_BEST + name: tensor for name, tensor in self.best.items()}
        about = {"steps": steps, "made_from": dict(made_from), "best_loss": self.best_loss, "stale": self.stale}
        write_bytes(
            safetensors.torch.save(tensors, {"training": json.dumps({"version": FORMAT_VERSION, **about})}), file
        )

    def resume(self, file: Path, steps: int, made_from: Mapping[str, str]) -> None:
        """Load a checkpoint, which must be of this training. `steps` may have grown, which prolongs the training."""
        try:
            with safetensors.safe_open(file, framework="pt") as saved:
                about = json.loads((saved.metadata() or {}).get("training", "{}"))
            if (version := about.get("version", 0)) > FORMAT_VERSION:
                raise InputError(f"{file}: has format version {version}, newer than {FORMAT_VERSION}; upgrade mtlm")
            tensors = safetensors.torch.load_file(file)
            step = int(tensors["step"])
            change = _change(about.get("made_from"), made_from, about.get("steps", step) > steps)
            if change is None:
                restore_training(self.model, self.optimisers, tensors)
        except InputError:
            raise
        except (safetensors.SafetensorError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{file}: is not a checkpoint of this network; remove it to start again") from error
        if change is not None:
            raise InputError(f"{file}: is of a training with {change}; remove it to start again, or choose another")
        if not about:
            warnings.warn(f"{file}: resumed unchecked, as the release that wrote it recorded no data", stacklevel=2)

        self.step = step
        self.best = {name.removeprefix(_BEST): tensor for name, tensor in tensors.items() if name.startswith(_BEST)}
        self.best_loss = about.get("best_loss", math.inf)
        self.stale = about.get("stale", 0)


def _change(old: Mapping[str, str] | None, new: Mapping[str, str], had_more_steps: bool) -> str | None:
    """The first way in which a checkpoint's training differs. Facts that a later release adds do not count."""
    for name, value in (old or {}).items():
        if new.get(name) != value:
            return f"different {name}"
    return "more steps" if had_more_steps else None
