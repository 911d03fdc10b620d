"""What the five transcribers have in common."""

import inspect
import itertools
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import nn

from mtlm.errors import InputError
from mtlm.music import Transcription
from mtlm.seeding import seeded


@dataclass(frozen=True)
class Method:
    """The settings of one way to solve a model: what the `inference` config group builds."""

    name: ClassVar[str]
    """The method's name in `conf/inference`."""


@dataclass(frozen=True)
class Viterbi(Method):
    """The most probable path under fixed parameters."""

    name = "viterbi"


@dataclass(frozen=True)
class Gibbs(Method):
    """Gibbs sampling of the score together with the piece's own parameters. The chains run as one batch."""

    name = "gibbs"
    sweeps: int = 100
    chains: int = 1

    def __post_init__(self) -> None:
        if self.sweeps < 1 or self.chains < 1:
            raise InputError(f"sweeps and chains must be at least 1, not {self.sweeps} and {self.chains}")


class Transcriber(nn.Module, ABC):
    """A language model joined to an observation model.

    A subclass's constructor arguments are its config keys, and with none given it is the system's default.
    """

    system: ClassVar[str]
    """The name of the system, and of its command."""

    @abstractmethod
    def methods(self) -> tuple[Method, ...]:
        """One instance of each method that solves this model, the default first."""

    @abstractmethod
    def _transcribe(self, source: Any, inference: Any, progress: bool) -> Transcription:
        """Do the work, under the run's seed and without gradients. A system adds its options as keyword arguments."""

    @property
    def device(self) -> torch.device:
        """Where the model lives, and so where it computes."""
        return next(itertools.chain(self.buffers(), self.parameters())).device

    def check_method(self, inference: Method | None) -> Method:
        """`inference` if it solves this model, or the default for None."""
        methods = self.methods()
        if inference is None:
            return methods[0]
        if type(inference) not in {type(method) for method in methods}:
            choices = ", ".join(method.name for method in methods)
            raise InputError(f"inference {inference.name} does not fit this {self.system} model; choose from {choices}")
        return inference

    def transcribe(
        self, source: Any, inference: Method | None = None, *, seed: int = 0, progress: bool = False, **options: Any
    ) -> Transcription:
        """Transcribe one piece.

        Args:
            source: a path, one of the types in `mtlm.music`, or a tensor; see the system's page in the docs.
            inference: how to solve the model; by default the first of `methods()`.
            seed: fixes every random draw.
            progress: show a progress bar on standard error.
            options: what is known about this piece, such as `meter=` or `beats=`.
        """
        known = list(inspect.signature(self._transcribe).parameters)[3:]
        if unknown := sorted(options.keys() - known):
            raise InputError(f"{self.system} has no option {unknown[0]}; choose from {', '.join(known)}")
        inference = self.check_method(inference)
        path = Path(source) if isinstance(source, str | os.PathLike) else None
        try:
            with seeded(seed, self.device), torch.no_grad():
                result = self._transcribe(source if path is None else path, inference, progress, **options)
        except InputError as error:
            paths = [str(Path(file)) for file in (source, *options.values()) if isinstance(file, str | os.PathLike)]
            if path is None or str(error).startswith(tuple(paths)):
                raise
            raise InputError(f"{path}: {error}") from error
        return result if path is None or result.title else replace(result, title=path.stem)
