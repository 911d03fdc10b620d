"""Systems in series, as a user wants them. Each pipeline is one file, and takes its parts as constructor arguments."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mtlm.pipelines.lead_sheet import SingingTranscriber
    from mtlm.pipelines.piano_score import HandsTranscriber, RhythmTranscriber
    from mtlm.pipelines.voice_score import VoiceTranscriber

__all__ = ["HandsTranscriber", "RhythmTranscriber", "SingingTranscriber", "VoiceTranscriber"]

_MODULES = {
    "HandsTranscriber": "piano_score",
    "RhythmTranscriber": "piano_score",
    "SingingTranscriber": "lead_sheet",
    "VoiceTranscriber": "voice_score",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that one pipeline does not wait for the libraries of another.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
