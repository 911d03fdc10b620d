"""P(recording | events): a library of sounds, and recordings as mixes of them. See docs/sequencer.md."""

from mtlm.observation.sequencer.fm import fm_library, synthesise
from mtlm.observation.sequencer.frames import FrameMixture
from mtlm.observation.sequencer.library import Library, Sound, play

__all__ = ["FrameMixture", "Library", "Sound", "fm_library", "play", "synthesise"]
