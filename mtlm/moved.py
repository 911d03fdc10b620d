"""Released names that have moved, and still import from where they were released.

These are the only references that point up the layers. Each is resolved on first use, so it costs no start-up time
and closes no circle of imports. The package itself uses the new paths.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

MOVED = {
    "mtlm.datasets.generated_piano:Instrument": "mtlm.simulation.piano:Instrument",
    "mtlm.datasets.generated_piano:from_folder": "mtlm.simulation.piano:from_folder",
    "mtlm.datasets.generated_piano:from_partials": "mtlm.simulation.piano:from_partials",
    "mtlm.datasets.generated_piano:from_sound_font": "mtlm.simulation.piano:from_sound_font",
    "mtlm.datasets.generated_piano:perform": "mtlm.simulation.piano:perform",
    "mtlm.datasets.generated_piano:record": "mtlm.simulation.piano:record",
    "mtlm.language.note_context:NoteContext": "mtlm.networks:NoteContext",
    "mtlm.observation.hands:BarNetwork": "mtlm.networks:BarNetwork",
    "mtlm.observation.hands:HandsNetwork": "mtlm.networks:HandsNetwork",
    "mtlm.observation.piano:Evidence": "mtlm.networks:KeyOdds",
    "mtlm.observation.piano:KeyOdds": "mtlm.networks:KeyOdds",
    "mtlm.observation.piano:PianoModel": "mtlm.networks:PianoModel",
    "mtlm.observation.rhythm:CueNetwork": "mtlm.networks:CueNetwork",
    "mtlm.observation.singing:VoiceFinder": "mtlm.networks:VoiceFinder",
    "mtlm.observation.voice:Singer": "mtlm.simulation:Singer",
    "mtlm.systems.hands:HandsTranscriber": "mtlm.pipelines:HandsTranscriber",
    "mtlm.systems.result:Result.score": "mtlm.pipelines.piano_score:notate",
    "mtlm.systems.rhythm:RhythmTranscriber": "mtlm.pipelines:RhythmTranscriber",
    "mtlm.systems.rhythm:train_cues": "mtlm.training:train_cues",
    "mtlm.systems.singing:SingingTranscriber": "mtlm.pipelines:SingingTranscriber",
    "mtlm.systems.voice:VoiceTranscriber": "mtlm.pipelines:VoiceTranscriber",
}
"""From `module:name` as it was released to where it is now."""


def moved(module: str, name: str) -> Any:
    """The object that was released as `name` in `module`."""
    if f"{module}:{name}" not in MOVED:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, new_name = MOVED[f"{module}:{name}"].split(":")
    return getattr(import_module(home), new_name)


def re_exports(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for `module` that gives the names which have moved out of it."""
    return lambda name: moved(module, name)
