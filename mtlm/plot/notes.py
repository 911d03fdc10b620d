"""The figure of any transcription. It is drawn in `mtlm.io`, where a result can reach it."""

from mtlm.io.figure import plot_notes

__all__ = ["plot_notes"]
