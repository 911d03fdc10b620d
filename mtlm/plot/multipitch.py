"""A figure of the piano model's stages: spectrogram, template activations, and onset and frame probabilities."""

from typing import TYPE_CHECKING

from torch import Tensor

from mtlm.networks.piano import KeyOdds
from mtlm.networks.piano.templates import BINS, BINS_PER_KEY, KEYS, LOWEST_PITCH

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_evidence"]


def plot_evidence(spectra: Tensor, activations: Tensor, evidence: KeyOdds, hop_s: float) -> "Figure":
    """Four panels of pitch against time, for the first clip of a batch.

    Args:
        spectra, activations: the output of `PianoModel.features`.
        evidence: the model's logits for them.
        hop_s: the time from one frame to the next.
    """
    from matplotlib import pyplot

    # Each panel's image [rows, frames], and the number of semitones that its rows span.
    panels = {
        "spectrogram": (spectra[0, 0], BINS // BINS_PER_KEY),
        "activations": (activations[0].sum(0), KEYS),
        "P(struck)": (evidence.onset[0].sigmoid(), KEYS),
        "P(sounding)": (evidence.sounding[0].sigmoid(), KEYS),
    }
    figure = pyplot.figure(figsize=(10, 6), layout="constrained")
    for ax, (title, (image, pitches)) in zip(figure.subplots(2, 2, sharex=True).flat, panels.items(), strict=True):
        extent = (-hop_s / 2, (image.shape[1] - 0.5) * hop_s, LOWEST_PITCH - 0.5, LOWEST_PITCH + pitches - 0.5)
        ax.imshow(image.detach().cpu(), origin="lower", aspect="auto", extent=extent, cmap="Greys")
        ax.set_title(title)
    figure.supxlabel("time (s)")
    figure.supylabel("MIDI pitch")
    return figure
