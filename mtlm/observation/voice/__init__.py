"""How a score is sung: the model that the transcriber assumes, and a synthesiser to test it with."""

from mtlm.observation.voice.events import Events
from mtlm.observation.voice.performance import Performance
from mtlm.observation.voice.singer import Singer

__all__ = ["Events", "Performance", "Singer"]
