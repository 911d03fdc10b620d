"""The training loop, and for each network its examples and its loss."""

from mtlm.training.rhythm_cues import train_cues

__all__ = ["train_cues"]
