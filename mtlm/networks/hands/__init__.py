"""Two networks that predict bars, note values, staves and ornaments from a piano performance's key presses."""

from mtlm.networks.hands.bars import BarNetwork
from mtlm.networks.hands.network import HandsNetwork

__all__ = ["BarNetwork", "HandsNetwork"]
