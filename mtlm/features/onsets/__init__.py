"""Candidate note onsets in a solo voice, and the events between them."""

from mtlm.features.onsets.cues import Frames, analyse_voice
from mtlm.features.onsets.detector import OnsetDetector
from mtlm.features.onsets.events import describe_events

__all__ = ["Frames", "OnsetDetector", "analyse_voice", "describe_events"]
