"""Albrecht and Šmídl's prior over activations, a product of four Gaussians, and its maximum-likelihood fit.

Activations [T, N] are the volume of each library frame at each time. `Psi` [N, N] is the cosine similarity of the
frames' spectra. `experiments/training/tune_sequencer.py` compares the default parameters with others.

Shapes: T time frames, N library frames, S sounds, B frequency bands, R columns in the basis of the similarity piece.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtlm.errors import InputError
from mtlm.language.base import LanguageModel, frozen
from mtlm.language.sequencer.gaussian import PooledGaussian
from mtlm.saveable import upgrades

_WIDE = torch.float64
"""The similarity piece subtracts a matrix from its largest eigenvalue, which in float32 can leave only rounding."""
_DRIFT_UNIT = 0.01
"""The change of `drift` for a unit of its parameter, set by hand to suit its size."""
_MAX_MOVE = 20
"""The bound on each parameter, which keeps its exponential finite."""


class _Layout(NamedTuple):
    """What the prior needs of a library.

    Attributes:
        place: `p / L` for frame `p`, from 0, of a sound of `L` frames, [N].
        basis: orthonormal columns [N, R] that span the similarity `Psi` and the all-ones matrix.
        similarity, ones: those two matrices in that basis, [R, R].
        largest: the largest eigenvalue of `Psi`.
    """

    place: Tensor
    basis: Tensor
    similarity: Tensor
    ones: Tensor
    largest: Tensor


class PooledPrior(LanguageModel, kind="pooled_prior"):
    """Four Gaussian pieces of knowledge about activations, multiplied together.

    Args:
        sparsity: few frames sound at once.
        continuation: a sound goes on, so each frame inherits the volume of the frame before it.
        position: how sure that is depends on the place in the sound. It has no effect without `continuation`.
        similarity: similar frames rarely sound together.
        zeta: the precision of the sparsity piece and of the first time frame, which without that piece is 1.
        spread: `lambda`, the standard deviation of the continuation at the end of a sound.
        gamma: how much more it is at the start.
        attack: the standard deviation at a sound's very first frame, which inherits nothing. It belongs to the
            position piece. The paper has None, which leaves `spread + gamma` there.
        drift: `c`, added to the inherited volume.
        eta1, eta2, epsilon: the similarity piece has the covariance `eta1 (top I - Psi) + eta2 11' + epsilon I`,
            where `top` is the largest eigenvalue of `Psi`. So it is positive definite for all allowed values.
        rank: how many eigenvectors of `Psi` to keep, or None for all.

    Attributes:
        moves: the parameters, one for each number above and 0 at first. Each multiplies its number by its exponential,
            but for `drift`, to which it adds hundredths. `values()` gives the outcome.

    Example:
        >>> prior, spectra, lengths = PooledPrior(), torch.rand(7, 5), torch.tensor([3, 4])
        >>> activations = prior.sample(10, spectra, lengths, batch=(2,))
        >>> activations.shape, prior.log_prob(activations, spectra, lengths).shape
        (torch.Size([2, 10, 7]), torch.Size([2]))
    """

    def __init__(
        self,
        sparsity: bool = True,
        continuation: bool = True,
        position: bool = True,
        similarity: bool = True,
        zeta: float = 3000.0,
        spread: float = 0.0015,
        gamma: float = 0.001,
        attack: float | None = 1.0,
        drift: float = 0.0,
        eta1: float = 1e-7,
        eta2: float = 1e-8,
        epsilon: float = 1e-6,
        rank: int | None = 8,
    ) -> None:
        super().__init__()
        self.sparsity = sparsity
        self.continuation = continuation
        self.position = position
        self.similarity = similarity
        self.zeta = zeta
        self.spread = spread
        self.gamma = gamma
        self.attack = attack
        self.drift = drift
        self.eta1 = eta1
        self.eta2 = eta2
        self.epsilon = epsilon
        self.rank = rank

        for name, value in self._numbers().items():
            if not math.isfinite(value):
                raise InputError(f"the prior's {name} must be finite, not {value}")
            if name in ("zeta", "spread", "attack", "epsilon") and value <= 0:
                raise InputError(f"the prior's {name} must be positive, not {value}")
            if name in ("gamma", "eta1", "eta2") and value < 0:
                raise InputError(f"the prior's {name} must not be negative, but is {value}")
        if rank is not None and rank < 1:
            raise InputError(f"the prior's rank must be at least 1, not {rank}")
        self.moves = nn.ParameterDict({name: frozen(torch.zeros(())) for name in self._numbers()})
        upgrades(self, _without_moves)

    def values(self) -> dict[str, Tensor]:
        """The numbers as they are after any training, by the names of the arguments."""
        return _moved(self._numbers(), {name: move.to(_WIDE) for name, move in self.moves.items()})

    def log_prob(self, activations: Tensor, spectra: Tensor | None = None, lengths: Tensor | None = None) -> Tensor:
        """The log density [...] of `activations` [..., T, N], for the library that `over` describes.

        With no library, the N frames are those of one sound, and none resembles another.
        """
        frames, size = activations.shape[-2:]
        return self.over(*self._library(spectra, lengths, size), frames).log_prob(activations)

    def sample(
        self, frames: int, spectra: Tensor | None = None, lengths: Tensor | None = None, batch: Sequence[int] = ()
    ) -> Tensor:
        """Activations [*batch, frames, N]. With no library, they are those of one sound of as many frames."""
        return self.over(*self._library(spectra, lengths, frames), frames).sample(batch)

    def over(self, spectra: Tensor, lengths: Tensor, frames: int) -> PooledGaussian:
        """The distribution of activations [frames, N], on the device and in the dtype of `spectra`.

        Args:
            spectra: the magnitude spectra [N, B] of all library frames, one sound after another.
            lengths: how many frames each sound has, [S].
            frames: the number of time frames.
        """
        layout = self._layout(spectra, lengths)
        values = {name: value.to(layout.place) for name, value in self.values().items()}
        return self._pool(values, layout, frames, spectra.dtype)

    def fit(self, activations: Tensor, spectra: Tensor, lengths: Tensor, iterations: int = 60) -> "PooledPrior":
        """A prior with the same pieces, whose parameters maximise the likelihood of `activations` [..., T, N].

        L-BFGS on the gradient takes the place of the paper's simplex search. It starts from this prior's values.
        """
        if activations.shape[-2] < 2 or not activations.any():
            raise InputError("the prior cannot be fitted to silence or to a single time frame")
        layout = self._layout(spectra, lengths)
        activations = activations.to(_WIDE)

        start = {name: value.item() for name, value in self.values().items()}
        # A number at 0 could not move by a factor.
        start = {name: value if name == "drift" else max(value, 1e-9) for name, value in start.items()}
        free = activations.new_zeros(len(start), requires_grad=True)
        optimiser = torch.optim.LBFGS([free], max_iter=iterations, line_search_fn="strong_wolfe")

        def values() -> dict[str, Tensor]:
            return _moved(start, dict(zip(start, free, strict=True)))

        def loss() -> Tensor:
            optimiser.zero_grad()
            prior = self._pool(values(), layout, activations.shape[-2], _WIDE)
            mean = -prior.log_prob(activations).sum() / activations.numel()
            mean.backward()
            return mean

        optimiser.step(loss)
        config = self.config()
        config.update({name: value.item() for name, value in values().items()})
        return type(self)(**config).to(self.moves["zeta"].device)

    def _library(self, spectra: Tensor | None, lengths: Tensor | None, size: int) -> tuple[Tensor, Tensor]:
        """`spectra` and `lengths`, which default to one sound of `size` orthogonal frames."""
        if spectra is None:
            spectra = torch.eye(size, dtype=self.moves["zeta"].dtype, device=self.moves["zeta"].device)
        if lengths is None:
            lengths = torch.tensor([len(spectra)], device=spectra.device)
        return spectra, lengths

    def _numbers(self) -> dict[str, float]:
        """The numeric arguments as they were given, before any training."""
        names = ("zeta", "spread", "gamma", "attack", "drift", "eta1", "eta2", "epsilon")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _layout(self, spectra: Tensor, lengths: Tensor) -> _Layout:
        """The `_Layout` of a library's `spectra` [N, B], of which each sound has `lengths` [S]."""
        size = len(spectra)
        sound_start = (lengths.cumsum(0) - lengths).repeat_interleave(lengths, output_size=size)  # [N]
        sound_length = lengths.repeat_interleave(lengths, output_size=size)  # [N]
        place = (torch.arange(size, device=spectra.device) - sound_start).to(_WIDE) / sound_length

        # Psi = unit unit' has the eigenvalues of the smaller unit' unit. With the largest alone, Psi = factor factor'.
        unit = torch.nn.functional.normalize(spectra.to(_WIDE), dim=1, eps=1e-30)
        eigenvalues, eigenvectors = torch.linalg.eigh(unit.T @ unit)
        rank = self.rank or len(eigenvalues)
        factor = unit @ eigenvectors[:, -rank:]  # [N, rank]

        basis = torch.linalg.qr(torch.cat([factor, torch.ones_like(place)[:, None]], 1)).Q  # [N, R]
        factor = basis.T @ factor  # [R, rank]
        ones = basis.sum(0)  # [R]
        return _Layout(place, basis, factor @ factor.T, ones.outer(ones), eigenvalues[-1])

    def _pool(self, values: dict[str, Tensor], layout: _Layout, frames: int, dtype: torch.dtype) -> PooledGaussian:
        """The product of the pieces that are switched on. Their precisions add."""
        place = layout.place
        starts_sound = place == 0  # [N]

        # Continuation and position: the standard deviation is lambda + gamma (1 - p / L)^2.
        spread = values["spread"] + self.position * values["gamma"] * (1 - place).square()
        if self.position and "attack" in values:
            spread = torch.where(starts_sound, values["attack"], spread)
        continuation_precision = self.continuation / spread.square()  # [N]

        # Sparsity has the mean 0, so only a share of the inherited volume is left in the product's mean.
        precision = self.sparsity * values["zeta"] + continuation_precision
        share = continuation_precision / precision if self.continuation else continuation_precision

        basis = layout.basis[:, :0]
        coupling = layout.ones[:0, :0]
        if self.similarity:
            # Outside the basis, the covariance is `variance` times the identity.
            variance = values["epsilon"] + values["eta1"] * layout.largest
            identity = torch.diag(place.new_ones(len(layout.ones)))
            covariance = variance * identity - values["eta1"] * layout.similarity + values["eta2"] * layout.ones
            basis = layout.basis
            coupling = torch.linalg.inv_ex(covariance).inverse - identity / variance  # [R, R]
            precision = precision + 1 / variance

        first_precision = values["zeta"] if self.sparsity else place.new_ones(())
        carry = share * ~starts_sound
        drift = share * values["drift"]
        parts = (first_precision, carry, drift, precision, basis, coupling)
        return PooledGaussian(frames, *(part.to(dtype) for part in parts))


def _moved(numbers: dict[str, float], moves: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each number times exp(move), which keeps its sign. To the drift, which may have either sign, it is added."""
    bounded = {name: moves[name].clamp(-_MAX_MOVE, _MAX_MOVE) for name in numbers}
    return {
        name: numbers[name] + _DRIFT_UNIT * move if name == "drift" else numbers[name] * move.exp()
        for name, move in bounded.items()
    }


def _without_moves(prior: PooledPrior, state: dict[str, Tensor]) -> None:
    """Upgrade the empty `state` of a prior that was saved with no trainable parameters."""
    if not state:
        state.update({f"moves.{name}": torch.zeros(()) for name in prior.moves})
