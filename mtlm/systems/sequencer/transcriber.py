"""The sequencer's transcriber: the pooled prior joined to a mix of library frames."""

import os
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from mtlm.inference.ragged import inside, map_tensors
from mtlm.io import as_audio
from mtlm.io.models import as_model
from mtlm.language.sequencer import PooledPrior
from mtlm.music import Audio, Transcription
from mtlm.observation.sequencer import FrameMixture, play
from mtlm.systems import Method, Transcriber
from mtlm.systems.sequencer.dictionary import Dictionary
from mtlm.systems.sequencer.dictionary_cache import DictionaryCache, LibrarySource
from mtlm.systems.sequencer.events import SoundEvents, end_at_repeats, read_events
from mtlm.systems.sequencer.evidence import Recording, SequencerEvidence, by_library, gather_evidence, prepare
from mtlm.systems.sequencer.methods import PosteriorMode, Pursuit
from mtlm.systems.sequencer.mode import Blocks, block_rows, solve_blocks
from mtlm.systems.sequencer.posterior import SequencerPosterior, SequencerReading
from mtlm.systems.sequencer.pursuit import fit_waveforms
from mtlm.systems.sequencer.writing import write_events

_ACTIVATION_COPIES, _SAMPLE_COPIES, _SCAN_VALUES = 10, 8, 5e4
"""What a piece holds at the peak: copies of one block's activations, of its samples, and values for each sound."""


class SequencerTranscriber(Transcriber):
    """Explains a recording as sounds from a library, given as `transcribe(recording, library=...)`.

    The library is a folder or a `Library`; a batch takes one for all, or a list. The one last used stays prepared until
    its files change.

    Args:
        language: the prior over activations, or the path of a saved one.
        observation: the noise around the mix of library frames.

    Example:
        >>> from mtlm.observation.sequencer import fm_library
        >>> library, model = fm_library([60, 67], 22050), SequencerTranscriber()
        >>> recordings = [Audio(sound.samples[:9000], 22050) for sound in library.sounds]
        >>> posterior = model(model.observe(recordings, library=library))
        >>> [result.notes.pitch.tolist() for result in model.write(posterior)]
        [[60], [67]]
    """

    system = "sequencer"
    draws = False
    _like: Tensor

    def __init__(
        self, language: PooledPrior | str | os.PathLike[str] | None = None, observation: FrameMixture | None = None
    ) -> None:
        super().__init__()
        self.language = PooledPrior() if language is None else as_model(language, PooledPrior)
        self.observation = FrameMixture() if observation is None else observation
        self.register_buffer("_like", torch.zeros((), dtype=torch.float32), persistent=False)
        self._dictionaries = DictionaryCache()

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
        evidence = gather_evidence([self._read(source, library=library, sample_rate=sample_rate)])
        blocks = self._blocks(evidence, [0], iterations, progress=False)
        activations = torch.cat([block.activations[0][block.frames[0] >= 0] for block in blocks])
        return activations / activations.max().clamp(min=1e-12)

    def _read(self, source: Any, *, library: LibrarySource | None = None, sample_rate: int | None = None) -> Recording:
        dictionary = self._dictionary(library)
        return prepare(as_audio(source, sample_rate), dictionary)

    def _observe(self, signals: list[Recording], progress: bool) -> SequencerEvidence:
        return gather_evidence(signals)

    @torch.no_grad()
    def _infer(self, evidence: SequencerEvidence, inference: PosteriorMode, progress: bool) -> SequencerPosterior:
        found, fitted = [], torch.zeros_like(evidence.lengths, dtype=torch.bool)
        for places in by_library(evidence.dictionaries).values():
            events, fitted[places] = self._search(evidence, places, inference, progress)
            found.append(events._replace(piece=events.piece.new_tensor(places)[events.piece]))
        return SequencerPosterior(evidence, map_tensors(lambda *columns: torch.cat(columns), *found), fitted)

    def _write(self, posterior: SequencerPosterior, reading: SequencerReading) -> list[Transcription]:
        return write_events(posterior, reading)

    def _footprint(self, signal: Recording, inference: Method) -> float:
        samples, dictionary = signal.samples, signal.dictionary
        frames, sounds = dictionary.analyse.frames(samples), len(dictionary.lengths)
        values = _ACTIVATION_COPIES * block_rows(frames) * len(dictionary.spectra) + _SAMPLE_COPIES * len(samples)
        return samples.element_size() * (values + sounds * (_SCAN_VALUES + _SAMPLE_COPIES * frames))

    def _batch_key(self, signal: Recording) -> Hashable:
        return signal.dictionary

    def _search(
        self, evidence: SequencerEvidence, places: list[int], method: PosteriorMode, progress: bool
    ) -> tuple[SoundEvents, Tensor]:
        """The events of pieces that share a library, with confidences as strengths, and which pieces were fitted."""
        dictionary, frames = evidence.dictionaries[places[0]], evidence.lengths[places] - 1
        candidates = read_events(self._blocks(evidence, places, method.iterations, progress), frames, dictionary)
        events = _graded(end_at_repeats(candidates.above(method.threshold)), method.threshold, dictionary)
        if not isinstance(method, Pursuit):
            return events, torch.zeros_like(frames, dtype=torch.bool)
        lengths = evidence.sample_lengths[places]
        samples = evidence.samples[places].masked_fill_(~inside(lengths, evidence.samples.shape[1]), 0)
        plays, fitted = fit_waveforms(samples, lengths, candidates, dictionary, method, progress)
        both = events.where(~fitted[events.piece]), _graded(plays, method.evidence, dictionary)
        return map_tensors(lambda *columns: torch.cat(columns), *both), fitted

    def _blocks(
        self, evidence: SequencerEvidence, places: list[int], iterations: int, progress: bool
    ) -> Iterator[Blocks]:
        dictionary = evidence.dictionaries[places[0]]
        heard = evidence.spectrogram[places, :, : dictionary.spectra.shape[1]], evidence.lengths[places]
        return solve_blocks(*heard, dictionary, self.language, self.observation, iterations, progress)

    def _dictionary(self, library: LibrarySource | None) -> Dictionary:
        return self._dictionaries.get(library, self._like, self.observation.compression)


def _graded(events: SoundEvents, threshold: float, dictionary: Dictionary) -> SoundEvents:
    """The events with volumes as factors on the library's files, and strengths from 0.5 at `threshold` up to 1."""
    volume = events.volume / dictionary.levels[events.sound]
    return events._replace(volume=volume, strength=events.strength / (events.strength + threshold))
