"""A figure of the voice system's front end: the f0 contour and the candidate onsets."""

from typing import TYPE_CHECKING

from mtlm.features.onsets import OnsetDetector, analyse_voice
from mtlm.music import Audio

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_onsets"]


def plot_onsets(audio: Audio, detector: OnsetDetector | None = None) -> "Figure":
    """The f0 with the candidate onsets over it, and below it each candidate's probability of starting a note."""
    from matplotlib.figure import Figure

    frames = analyse_voice(Audio(audio.samples.cpu(), audio.sample_rate))
    starts, prior = (detector or OnsetDetector())(frames)  # each candidate's frame and probability
    time_s = frames.contour.time_s

    figure = Figure(figsize=(10, 4), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    above.plot(time_s, frames.contour.pitch, color="black", linewidth=1)
    for onset, probability in zip(time_s[starts].tolist(), prior.tolist(), strict=True):
        above.axvline(onset, alpha=0.15 + 0.85 * probability, linewidth=1)
    above.set_ylabel("f0 (MIDI number)")

    below.vlines(time_s[starts], 0, prior)
    below.plot(time_s[starts], prior, ".")
    below.set(xlabel="time (s)", ylabel="P(onset)", ylim=(-0.05, 1.05))
    return figure
