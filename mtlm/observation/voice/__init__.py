"""How a score is sung: the model that the transcriber assumes, and a synthesiser to test it with."""

from mtlm.music.sung import SungEvents
from mtlm.observation.voice.performance import Performance
from mtlm.observation.voice.singer import Singer

Events = SungEvents

__all__ = ["Events", "Performance", "Singer", "SungEvents"]
