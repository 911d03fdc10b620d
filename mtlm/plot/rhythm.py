"""A figure of the local tempo that a transcription's score times imply."""

from typing import TYPE_CHECKING, cast

import numpy as np

from mtlm.errors import InputError
from mtlm.music import Transcription

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_tempo"]


def plot_tempo(transcription: Transcription, ax: "Axes | None" = None) -> "Figure":
    """Draw each interval's written value over its played length. A wrong value stands out as a spike.

    Args:
        transcription: notes with performed times and score times.
        ax: where to draw; by default in a new figure.

    Example:
        >>> import torch
        >>> import mtlm
        >>> plot_tempo(mtlm.transcribe(torch.tensor([0.0, 0.6, 0.9, 1.2]), "rhythm")).axes[0].get_ylabel()
        'quarter notes a minute'
    """
    from matplotlib import pyplot

    notes = transcription.notes
    if notes.score_onset_q is None:
        raise InputError("the transcription has no score times, and so no tempo")
    if ax is None:
        ax = pyplot.figure(figsize=(11, 3), layout="constrained").add_subplot()

    written_q, first = np.unique(notes.score_onset_q.cpu().numpy(), return_index=True)
    played_s = notes.onset_s.cpu().numpy()[first]
    tempo = 60 * np.diff(written_q) / np.diff(played_s)
    ax.stairs(tempo, played_s, baseline=None, label="each interval")
    if transcription.tempo is not None:
        ax.axhline(transcription.tempo, color="tab:red", linewidth=0.8, label="mean tempo")
    ax.set(xlabel="time (s)", ylabel="quarter notes a minute")
    ax.legend()
    return cast("Figure", ax.figure)
