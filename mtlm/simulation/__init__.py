"""Simulated players, singers, instruments and rooms: labelled data for training and for tests."""

from mtlm.simulation.contours import sing
from mtlm.simulation.singer import Singer

__all__ = ["Singer", "sing"]
