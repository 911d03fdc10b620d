"""How a score is sung: the model that the voice system assumes."""

from mtlm.moved import re_exports
from mtlm.music.sung import SungEvents
from mtlm.observation.voice.performance import Performance

Events = SungEvents

__all__ = ["Events", "Performance", "Singer", "SungEvents"]

__getattr__ = re_exports(__name__)
