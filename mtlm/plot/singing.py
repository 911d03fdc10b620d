"""Figures of the singing system. `mtlm.plot.notes.plot_notes` draws the notes over their f0."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import torch

from mtlm.errors import InputError
from mtlm.language.melody import MelodyModel, MelodyTables
from mtlm.language.melody.tables import LOWEST, REST

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_improvement", "plot_patterns"]


def plot_patterns(
    model: MelodyModel | MelodyTables, patterns: Sequence[int] | None = None, *, song: int = 0
) -> "Figure":
    """Heat maps of bar `patterns`: by default, the six that bars most often move to.

    For each tatum at which a note starts, the upper row shows the probability of the next onset (the paper's rho), and
    the lower row that of the pitch (phi).

    Args:
        model: a melody model, or tables, such as those that Gibbs sampling has learned in `posterior.tables`.
        patterns: their numbers.
        song: the one to draw, among tables for a batch of songs.
    """
    from matplotlib import pyplot

    tables = _one_song(model.tables() if isinstance(model, MelodyModel) else model, song)
    count, tatums, _ = tables.durations.shape
    if patterns is None:
        long_run_use = tables.pattern_transitions.exp().matrix_power(16).sum(0)  # [patterns]
        patterns = long_run_use.topk(min(6, count)).indices.tolist()
    if not patterns or not all(0 <= pattern < count for pattern in patterns):
        raise InputError(f"patterns must be numbers from 0 to {count - 1}, not {list(patterns)}")

    # The model's table is by duration. Index it by the tatum of the next onset instead.
    tatum = torch.arange(tatums)
    duration_index = (tatum - tatum[:, None] - 1) % tatums  # [onset, next onset]
    rho = tables.durations.cpu().exp()[:, tatum[:, None], duration_index]  # [patterns, onset, next onset]
    phi = tables.pitches.cpu().exp()[..., :REST]  # [patterns, onset, pitch]

    # The pitch axis spans the pitches that reach a tenth of the highest probability.
    peak_of_pitch = phi[list(patterns)].amax((0, 1))
    used = (peak_of_pitch > 0.1 * peak_of_pitch.max()).nonzero()

    figure = pyplot.figure(figsize=(1.9 * len(patterns) + 1, 5), layout="constrained")
    axes = figure.subplots(2, len(patterns), sharex=True, sharey="row", squeeze=False, height_ratios=(2, 3))
    for pattern, above, below in zip(patterns, *axes, strict=True):
        above.imshow(rho[pattern].T.numpy(), origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=1)
        extent = (-0.5, tatums - 0.5, LOWEST - 0.5, LOWEST + REST - 0.5)
        below.imshow(phi[pattern].T.numpy(), origin="lower", aspect="auto", cmap="Reds", vmin=0, extent=extent)
        above.set(title=f"pattern {pattern}", yticks=range(0, tatums, 4))
        below.set(xlabel="onset (tatum)", xticks=range(0, tatums, 4))
        below.locator_params("y", integer=True)
        below.set_ylim(LOWEST + int(used.min()) - 1.5, LOWEST + int(used.max()) + 1.5)
    axes[0, 0].set_ylabel("next onset")
    axes[1, 0].set_ylabel("MIDI pitch" + _pitch_frame(model))
    return figure


def _one_song(tables: MelodyTables, song: int) -> MelodyTables:
    """`tables` without a gradient or `successions`, and if they are a batch, for that `song` and its own bar."""
    own = [table.detach() for table in tables[:-1] if table is not None]
    if tables.first_pattern.dim() == 1:
        return MelodyTables(*own)
    if not 0 <= song < len(tables.first_pattern):
        raise InputError(f"song must be from 0 to {len(tables.first_pattern) - 1}, not {song}")

    first, transitions, onset, durations, pitches = (table[song] for table in own)
    tatums = int(pitches.isfinite().any(-1).any(0).sum())  # A batch is padded to its longest bar.
    return MelodyTables(first, transitions, onset[:, :tatums], durations[:, :tatums, :tatums], pitches[:, :tatums])


def _pitch_frame(model: MelodyModel | MelodyTables) -> str:
    """What the pitch axis is relative to. Tables alone do not say."""
    if not isinstance(model, MelodyModel):
        return ", in the model's key"
    return ", in C major" if model.key_relative else ""


def plot_improvement(errors: Mapping[str, Mapping[str, float]], ax: "Axes | None" = None) -> "Figure":
    """How far each condition's error lies under the first condition's, song by song.

    Args:
        errors: for each condition, the error of each song as a fraction.
        ax: where to draw; a new pyplot figure if None.
    """
    if len(errors) < 2:
        raise InputError("an improvement needs two conditions")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(9, 4), layout="constrained").add_subplot()
    (baseline, before), *others = errors.items()
    songs = sorted(before, key=before.__getitem__)
    for condition, after in others:
        gains = [100 * (before[song] - after.get(song, float("nan"))) for song in songs]
        ax.plot(range(1, len(songs) + 1), gains, "o", markersize=4, label=condition)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel(f"songs, from the lowest error of {baseline} to the highest", parse_math=False)
    ax.set_ylabel("fall in pitch error (points)")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return cast("Figure", ax.figure.figure)
