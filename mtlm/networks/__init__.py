"""Trained discriminative networks, which turn features into evidence for a system."""

from mtlm.networks.chords import ChordNetwork
from mtlm.networks.hands import BarNetwork, HandsNetwork
from mtlm.networks.note_context import NoteContext
from mtlm.networks.piano import KeyOdds, PianoModel
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.networks.voice_finder import VoiceFinder

__all__ = [
    "BarNetwork",
    "ChordNetwork",
    "CueNetwork",
    "HandsNetwork",
    "KeyOdds",
    "NoteContext",
    "PianoModel",
    "VoiceFinder",
]
