"""Where a model fails: figures of a table of notes from `mtlm.analysis`. Without `ax`, each makes a pyplot figure."""

from fractions import Fraction
from typing import TYPE_CHECKING, cast

import numpy as np
import torch

from mtlm.errors import InputError
from mtlm.metrics.calibration import calibration_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_COLOURS = {"right": "#0072B2", "wrong interval": "#E69F00", "missed": "#D55E00", "extra": "#CC79A7"}
"""From the palette of Okabe and Ito, which the colour-blind can tell apart."""
_AXES = {"pitch": "MIDI pitch", "tempo": "quarter notes a minute", "notes_per_s": "notes a second"}
_LARGEST_DENOMINATOR = 24
"""Note values are rounded to fractions of a quarter note with at most this denominator."""


def plot_errors(notes: "DataFrame", ax: "Axes | None" = None) -> "Figure":
    """One piece as a piano roll: the true notes as grey boxes, red if missed, under the estimate's coloured lines.

    For a passage, select its rows first, as in `notes.query("10 < onset_s < 20")`.
    """
    ax = _axes(ax, 10, 3.5)
    for outcome, colour in _COLOURS.items():
        own = notes[notes["outcome"] == outcome]
        if not len(own):
            continue
        label = f"{outcome} ({len(own)})"
        is_missed = outcome == "missed"
        if outcome != "extra":
            lengths_s = own["offset_s"] - own["onset_s"]
            boxes = ax.barh(own["pitch"], lengths_s, 0.9, own["onset_s"], color=colour if is_missed else "0.82")
            boxes.set_label(label if is_missed else "")
        if not is_missed:
            ax.hlines(own["pitch"], own["found_onset_s"], own["found_offset_s"], colour, linewidth=1.2, label=label)
            ax.scatter(own["found_onset_s"], own["pitch"], 8 if outcome == "right" else 24, colour, zorder=3)
    ax.use_sticky_edges = False
    ax.set(xlabel="time (s)", ylabel=_AXES["pitch"])
    return _with_legend(ax)


def plot_confusions(notes: "DataFrame", ax: "Axes | None" = None, *, of: str = "value", size: int = 8) -> "Figure":
    """How each of the commonest true note values was written, in percent of its row.

    Args:
        notes: rows with score times.
        ax: where to draw.
        of: "value" for the written lengths, or "step" for the score times from note to note.
        size: how many values to show. The estimates of any other are counted together.
    """
    _require(notes, f"{of}_q")
    pairs = notes[[f"{of}_q", f"found_{of}_q"]].dropna()
    if not len(pairs):
        raise InputError("no note is paired, so there are no values to confuse")
    true, found = (pairs[column].map(_fraction) for column in pairs)
    values = sorted(true.value_counts().index[:size])
    counts = np.array([[((true == row) & (found == column)).sum() for column in values] for row in values])
    totals = np.array([(true == row).sum() for row in values])
    percent = 100 * np.c_[counts, totals - counts.sum(1)] / totals[:, None]

    ax = _axes(ax, 5.5, 4)
    ax.imshow(percent, cmap="Blues", vmin=0, vmax=100, aspect="auto")
    for (row, column), share in np.ndenumerate(percent):
        if share >= 0.5:
            ax.text(column, row, f"{share:.0f}", ha="center", va="center", color="white" if share > 55 else "black")
    ax.set_xticks(range(len(values) + 1), [*map(str, values), "other"])
    ax.set_yticks(range(len(values)), [f"{value} ({total})" for value, total in zip(values, totals, strict=True)])
    ax.set(xlabel=f"estimated {of}, in quarter notes", ylabel=f"true {of} (notes)")
    return cast("Figure", ax.figure.figure)


def plot_error_rates(notes: "DataFrame", by: str = "pitch", ax: "Axes | None" = None, *, bins: int = 8) -> "Figure":
    """The errors of each kind for 100 true notes, against a column such as `pitch`, `tempo` or `notes_per_s`.

    The `bins` hold about as many notes each.
    """
    _require(notes, by)
    notes = notes[np.isfinite(notes[by])]
    values = notes[by].to_numpy(float)
    is_true = (notes["outcome"] != "extra").to_numpy()
    if not is_true.any():
        raise InputError(f"no true note has a {by}")
    inner_edges = np.unique(np.quantile(values[is_true], np.arange(1, bins) / bins))
    bin_of_note = np.searchsorted(inner_edges, values)
    filled, totals = np.unique(bin_of_note[is_true], return_counts=True)
    centres = [np.median(values[is_true & (bin_of_note == each)]) for each in filled]

    ax = _axes(ax, 5, 3.2)
    for outcome, colour in _COLOURS.items():
        counts = np.bincount(bin_of_note[(notes["outcome"] == outcome).to_numpy()], minlength=bins)[filled]
        if outcome != "right" and counts.any():
            ax.plot(centres, 100 * counts / totals, "o-", color=colour, label=outcome)
    ax.set(xlabel=_AXES.get(by, by), ylabel="errors for 100 true notes", ylim=(0, None))
    return _with_legend(ax)


def plot_reliability(notes: "DataFrame", ax: "Axes | None" = None, *, bins: int = 10) -> "Figure":
    """The share of the estimated notes that are right, against their confidence. A dot's area counts its notes."""
    notes = notes.dropna(subset="confidence")
    if not len(notes):
        raise InputError("no estimated note has a confidence")
    confidence = notes["confidence"].to_numpy(float)
    is_right = (notes["outcome"] == "right").to_numpy()
    bin_of_note = np.unique((confidence * bins).astype(int).clip(0, bins - 1), return_inverse=True)[1]
    counts = np.bincount(bin_of_note)
    means = np.bincount(bin_of_note, confidence) / counts
    shares = np.bincount(bin_of_note, is_right) / counts
    error = calibration_error(torch.tensor(confidence), torch.tensor(is_right), bins)

    ax = _axes(ax, 3.8, 3.6)
    ax.plot([0, 1], [0, 1], ":", color="0.6")
    ax.plot(means, shares, color=_COLOURS["right"], label=f"calibration error {error:.3f}")
    ax.scatter(means, shares, 6 + 200 * counts / counts.sum(), _COLOURS["right"])
    ax.set(xlabel="confidence", ylabel="share that is right")
    return _with_legend(ax)


def _fraction(value_q: float) -> Fraction:
    return Fraction(value_q).limit_denominator(_LARGEST_DENOMINATOR)


def _require(notes: "DataFrame", column: str) -> None:
    if column not in notes:
        raise InputError(f"the notes have no column {column}; they have {', '.join(notes.columns)}")


def _axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained").add_subplot() if ax is None else ax


def _with_legend(ax: "Axes") -> "Figure":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small")
    return cast("Figure", ax.figure.figure)
