"""How a two-hand score is played: a simulated pianist, and two networks that have learned to hear through one."""

from mtlm.observation.hands.bars import BarNetwork
from mtlm.observation.hands.network import HandsNetwork

__all__ = ["BarNetwork", "HandsNetwork"]
