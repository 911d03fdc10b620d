"""What pipelines share: their systems' defaults, and a multipitch transcriber as a part."""

import inspect
from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace

import torch

from mtlm.errors import InputError
from mtlm.music import Audio, Transcription
from mtlm.music.instruments import ScoreInstrument
from mtlm.systems import Transcriber


def defaults_of(system: type[Transcriber]) -> SimpleNamespace:
    """The defaults of a system's arguments. A pipeline that has the same arguments need not write them again."""
    parameters = inspect.signature(system).parameters
    return SimpleNamespace(**{name: parameter.default for name, parameter in parameters.items()})


def check_multipitch(multipitch: Transcriber | None) -> Transcriber | None:
    """`multipitch`, if it is None or a transcriber of that system."""
    if multipitch is None or (isinstance(multipitch, Transcriber) and multipitch.system == "multipitch"):
        return multipitch
    given = f"a {type(multipitch).__name__}" if isinstance(multipitch, torch.nn.Module) else repr(multipitch)
    raise InputError(
        f"multipitch must be a multipitch transcriber, not {given}; a piano model goes in multipitch.observation"
    )


class WithMultipitch(Transcriber):
    """A pipeline that passes recordings to `multipitch`, or to the default multipitch system if that is None."""

    multipitch: Transcriber | None

    @cached_property
    def default_multipitch(self) -> Transcriber:
        """The transcriber for `multipitch=None`. It is loaded at the first recording, and is never saved."""
        # Imported here, so that a run on MIDI files does not wait for it.
        from mtlm.systems.multipitch import MultipitchTranscriber

        return MultipitchTranscriber()

    def _multipitch(self) -> Transcriber:
        return self.default_multipitch.to(self.device) if self.multipitch is None else self.multipitch

    @torch.no_grad()
    def _run_multipitch(
        self, recordings: Sequence[Audio], progress: bool = False, instruments: Sequence[ScoreInstrument | None] = ()
    ) -> Sequence[Transcription]:
        """The notes and chords of each recording, of its instrument if that is known, by the default method."""
        if not recordings:
            return []
        model = self._multipitch()
        if not model.staged:
            return [model.transcribe(audio, progress=progress) for audio in recordings]
        options = {"instrument": [one and one.name for one in instruments]} if any(instruments) else {}
        evidence = model.observe(recordings, progress=progress, **options)
        return model.write(model(evidence))

    def _multipitch_bytes(self, audio: Audio) -> float:
        """About how many bytes `audio` adds to the peak memory of `_run_multipitch`."""
        model = self._multipitch()
        if not model.staged:
            return 0
        return model._footprint(model._read(audio), model.check_method(None))
