"""The trainings that `mtlm run train=NAME` builds from a config, and that `mtlm train` builds from its flags."""

from mtlm.cli.training.base import Training
from mtlm.cli.training.chords import ChordNetworkTraining
from mtlm.cli.training.hands import BarsTraining, HandsTraining
from mtlm.cli.training.language import (
    ChordTraining,
    HandsLanguageTraining,
    MelodyTraining,
    RhythmTraining,
    VoiceTraining,
)
from mtlm.cli.training.neural import NeuralMelodyTraining, NeuralRhythmTraining
from mtlm.cli.training.piano import ContextTraining, GeneratedPianoTraining, PianoTraining
from mtlm.cli.training.rhythm_cues import CueTraining
from mtlm.cli.training.songs import VoiceFinderTraining

__all__ = [
    "BarsTraining",
    "ChordNetworkTraining",
    "ChordTraining",
    "ContextTraining",
    "CueTraining",
    "GeneratedPianoTraining",
    "HandsLanguageTraining",
    "HandsTraining",
    "MelodyTraining",
    "NeuralMelodyTraining",
    "NeuralRhythmTraining",
    "PianoTraining",
    "RhythmTraining",
    "Training",
    "VoiceFinderTraining",
    "VoiceTraining",
]
