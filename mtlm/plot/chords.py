"""The chord types that a model has learned."""

from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_chord_tones"]

_INTERVALS = ("1", "b2", "2", "b3", "3", "4", "b5", "5", "b6", "6", "b7", "7")


def plot_chord_tones(probability: Tensor, title: str = "") -> "Figure":
    """Bars of `model.tones.probability` [2, 12]: how likely each interval above the root is to sound."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for ax, row, quality in zip(panels, probability.tolist(), ("major", "minor"), strict=True):
        ax.bar(_INTERVALS, row)
        ax.set(title=quality, xlabel="interval above the root")
    panels[0].set_ylabel("P(a pitch is on)")
    figure.suptitle(title, parse_math=False)
    return figure
