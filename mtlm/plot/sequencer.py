"""The sequencer's figures: activations, and the prior's likelihood under corruption."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_activations", "plot_corruption"]


def plot_activations(activations: Tensor, ax: "Axes | None" = None) -> "Figure":
    """Draw activations [T, N], in which a note is a diagonal line. Without `ax`, a new pyplot figure is made."""
    from matplotlib import pyplot

    if ax is None:
        ax = pyplot.figure(figsize=(11, 5), layout="constrained").add_subplot()
    image = ax.imshow(activations.detach().T.cpu().numpy(), cmap="Greys", origin="lower", aspect="auto", vmin=0)
    ax.figure.colorbar(image, ax=ax, label="volume", pad=0.01)
    ax.set(xlabel="time frame", ylabel="library frame")
    return cast("Figure", ax.figure)


def plot_corruption(counts: Sequence[int], curves: Mapping[str, Sequence[float]]) -> "Figure":
    """Draw named curves of the log-likelihood against the amount of corruption, outside pyplot."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    ax = figure.add_subplot()
    for name, values in curves.items():
        ax.plot(counts, values, marker="o", label=name)
    ax.set_xlabel("n: entries added in each 20 time frames, or moved of each 20 active")
    ax.set(ylabel="log-likelihood of a time frame", xticks=list(counts))
    ax.legend()
    return figure
