"""The sequencer's transcriber: the pooled prior joined to a mix of library frames."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.features.audio import resample
from mtlm.io import as_audio, load_model
from mtlm.io.library import read_library, sound_files
from mtlm.language.sequencer import PooledPrior
from mtlm.music import Audio, Notes, Transcription
from mtlm.observation.sequencer import FrameMixture, Library, play
from mtlm.systems import Method, Transcriber
from mtlm.systems.sequencer.dictionary import RATE, Dictionary
from mtlm.systems.sequencer.events import Events, end_at_repeats, read_events
from mtlm.systems.sequencer.methods import PosteriorMode, Pursuit
from mtlm.systems.sequencer.mode import solve_blocks
from mtlm.systems.sequencer.pursuit import pursue

LibrarySource = Library | str | os.PathLike[str]

_SEED_THRESHOLD = 0.25


class SequencerTranscriber(Transcriber):
    """Explains a recording as sounds from a library, given as `transcribe(recording, library=...)`.

    The library is a folder or a `Library`. The one last used stays prepared until its files change.

    Args:
        language: the prior over activations, or the path of a saved one.
        observation: the noise around the mix of library frames.
    """

    system = "sequencer"
    _like: Tensor

    def __init__(
        self, language: PooledPrior | str | os.PathLike[str] | None = None, observation: FrameMixture | None = None
    ) -> None:
        super().__init__()
        if isinstance(language, str | os.PathLike):
            language = load_model(language, expected=PooledPrior)
        self.language = PooledPrior() if language is None else language
        self.observation = FrameMixture() if observation is None else observation
        self.register_buffer("_like", torch.zeros((), dtype=torch.float32), persistent=False)
        self._prepared: tuple[object, Dictionary] | None = None

    def methods(self) -> tuple[Method, ...]:
        return Pursuit(), PosteriorMode()

    def resynthesise(self, result: Transcription, library: LibrarySource | None) -> Audio:
        """Play a result from the library, at the recording's level and for at least its length."""
        facts = result.diagnostics
        sounds = self._dictionary(library).library
        return play(result.notes, sounds, facts.get("gain", 1.0), facts.get("duration_s", 0.0))

    @torch.no_grad()
    def activations(
        self,
        source: Any,
        library: LibrarySource,
        *,
        sample_rate: int | None = None,
        iterations: int = PosteriorMode.iterations,
    ) -> Tensor:
        """The posterior mode [T, N] for a whole recording, with its largest entry at 1.

        The columns are the frames of the library's sounds, in its order; the rows span the recording evenly.
        """
        samples, _ = self._prepare(as_audio(source, sample_rate))
        blocks = solve_blocks(samples, self._dictionary(library), self.language, self.observation, iterations, False)
        activations = torch.cat([block.activations for block in blocks])
        return activations / activations.max().clamp(min=1e-12)

    def _transcribe(
        self,
        source: Any,
        inference: PosteriorMode,
        progress: bool,
        *,
        library: LibrarySource | None = None,
        sample_rate: int | None = None,
    ) -> Transcription:
        dictionary, audio = self._dictionary(library), as_audio(source, sample_rate)
        samples, level = self._prepare(audio)
        blocks = solve_blocks(samples, dictionary, self.language, self.observation, inference.iterations, progress)
        candidates, fitted = read_events(blocks, dictionary), None
        events, threshold = end_at_repeats(candidates.above(inference.threshold)), inference.threshold
        if isinstance(inference, Pursuit):
            fitted = pursue(samples, candidates.above(_SEED_THRESHOLD), dictionary, inference, progress)
            if fitted is not None:
                events, threshold = fitted.above(inference.evidence), inference.evidence
        notes, gain = _notes(events, threshold, dictionary, audio.duration_s)
        facts = {"gain": gain * level, "duration_s": audio.duration_s, "waveform_fit": float(fitted is not None)}
        return Transcription(notes, diagnostics=facts)

    def _prepare(self, audio: Audio) -> tuple[Tensor, float]:
        """The samples at the analysis rate with no offset and a peak near 1, and what they were divided by."""
        level = float(audio.samples.abs().max()) or 1.0
        samples = (audio.samples / level).to(self._like)
        return resample(Audio(samples.sub_(samples.mean()), audio.sample_rate), RATE).samples, level

    def _dictionary(self, library: LibrarySource | None) -> Dictionary:
        if not isinstance(library, Library | str | os.PathLike):
            raise InputError("the sequencer needs its sounds: pass a folder or a Library as library")
        sounds = library if isinstance(library, Library) else [_stamp(file) for file in sound_files(library)]
        key = (sounds, self._like.device, self._like.dtype, self.observation.compression)
        if self._prepared is None or self._prepared[0] != key:
            self._prepared = None  # The old one goes before the new one is made.
            library = library if isinstance(library, Library) else read_library(library)
            self._prepared = key, Dictionary(library, self._like, self.observation.compression)
        return self._prepared[1]


def _stamp(file: Path) -> tuple[Path, int, int] | None:
    """What changes when a file does. One that cannot be reached is left for the reader to report."""
    try:
        status = file.stat()
    except OSError:
        return None
    return file.resolve(), status.st_size, status.st_mtime_ns


def _notes(events: Events, threshold: float, dictionary: Dictionary, duration_s: float) -> tuple[Notes, float]:
    """The events as notes, and the factor on a library file that velocity 127 stands for."""
    sounds = [dictionary.library.sounds[index] for index in events.sound.tolist()]
    volume = events.volume / dictionary.levels[events.sound]
    gain = float(volume.max()) if sounds else 1.0
    onset_s = events.onset_s.clamp(0, duration_s)
    named = any(sound.name for sound in dictionary.library.sounds)
    notes = Notes(
        onset_s,
        (events.onset_s + events.length_s).clamp(max=duration_s).maximum(onset_s + 0.01),
        events.sound.new_tensor([sound.pitch for sound in sounds]),
        confidence=events.strength / (events.strength + threshold),
        velocity=(127 * (volume / gain).sqrt()).round().clamp(1, 127).long(),
        sound=tuple(sound.name for sound in sounds) if named else None,
    )
    return notes.sorted(), gain
