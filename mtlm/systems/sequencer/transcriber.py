"""The inverse sequencer: from a recording and a library of sounds to which sound plays when, how long and how loud.

1. `gather_evidence` computes the magnitude spectrogram `Y` [T, bands].
2. `solve_blocks` finds the MAP activations `A` [T, N] in `Y = A F + noise`, where `F` holds the library's frames.
3. `read_events` detects onsets in `A`.
4. Under `Pursuit`, `fit_waveforms` refines those events by matching pursuit in the waveform.
5. `write_events` turns the events into notes.

The prior on `A` (`language`) is a product of Gaussians which say that few frames sound at once, and that a sound goes
on through its frames in order. The noise (`observation`) is Gaussian, with a variance that grows with the magnitude.
`Y` and `F` are magnitudes to the power `observation.compression`, so that weak partials count too.

Shapes: B recordings, T time frames, N library frames.
"""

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

# Estimates of what one recording holds at the peak of memory, by which batches are sized.
_ACTIVATION_COPIES = 10
"""Copies of one block's activations."""
_SAMPLE_COPIES = 8
"""Copies of the samples, and of each sound's loudness over time."""
_SCAN_VALUES = 5e4
"""Values for each library sound in the search for new events."""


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
        gain = result.diagnostics.get("gain", 1.0)
        duration_s = result.diagnostics.get("duration_s", 0.0)
        return play(result.notes, self._dictionary(library).library, gain, duration_s)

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
        Very quiet passages and knocks are evened out, as in `SequencerEvidence.spectrogram`.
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
        """The events of all recordings, searched one library at a time."""
        found = []
        waveform_fit = torch.zeros_like(evidence.lengths, dtype=torch.bool)  # [B]
        for pieces in by_library(evidence.dictionaries).values():
            events, waveform_fit[pieces] = self._search(evidence, pieces, inference, progress)
            index_in_batch = events.piece.new_tensor(pieces)[events.piece]
            found.append(events._replace(piece=index_in_batch))
        return SequencerPosterior(evidence, _concatenate(*found), waveform_fit)

    def _write(self, posterior: SequencerPosterior, reading: SequencerReading) -> list[Transcription]:
        return write_events(posterior, reading)

    def _footprint(self, signal: Recording, inference: Method) -> float:
        """An estimate of the bytes that one recording needs at the peak."""
        dictionary = signal.dictionary
        frames = dictionary.analyse.frames(signal.samples)
        activation_values = _ACTIVATION_COPIES * block_rows(frames) * len(dictionary.spectra)
        sample_values = _SAMPLE_COPIES * len(signal.samples)
        sound_values = len(dictionary.lengths) * (_SCAN_VALUES + _SAMPLE_COPIES * frames)
        return signal.samples.element_size() * (activation_values + sample_values + sound_values)

    def _batch_key(self, signal: Recording) -> Hashable:
        return signal.dictionary

    def _search(
        self, evidence: SequencerEvidence, pieces: list[int], method: PosteriorMode, progress: bool
    ) -> tuple[SoundEvents, Tensor]:
        """The events of `pieces` that share a library, and whether each piece's were fitted to its waveform.

        An event's `piece` is an index into `pieces`, and its strength is its confidence.

        Before that, the strength of an event of the spectrogram is its volume as a share of the loud events around it,
        and must pass `method.threshold`. That of a fitted event is the energy that it explains over the noise power in
        its bands, and must pass `method.evidence`. A piece is fitted if the first round finds the library's own
        waveforms in it.
        """
        dictionary = evidence.dictionaries[pieces[0]]
        frames = evidence.lengths[pieces] - 1  # The spectrogram's first row lies before the recording.
        blocks = self._blocks(evidence, pieces, method.iterations, progress)
        gain = evidence.spectrogram.new_ones(len(pieces), 1) if evidence.gain is None else evidence.gain[pieces]
        candidates = read_events(blocks, frames, gain, dictionary)
        events = end_at_repeats(candidates.above(method.threshold))
        events = _rescaled(events, method.threshold, dictionary)
        if not isinstance(method, Pursuit):
            return events, torch.zeros_like(frames, dtype=torch.bool)

        lengths = evidence.sample_lengths[pieces]
        samples = evidence.samples[pieces].masked_fill_(~inside(lengths, evidence.samples.shape[1]), 0)
        plays, is_fitted = fit_waveforms(samples, lengths, gain, candidates, dictionary, method, progress)
        plays = _rescaled(plays, method.evidence, dictionary)

        # A recording that is not made of the library's own sounds keeps the events of its spectrogram.
        fallback = events.where(~is_fitted[events.piece])
        return _concatenate(fallback, plays), is_fitted

    def _blocks(
        self, evidence: SequencerEvidence, pieces: list[int], iterations: int, progress: bool
    ) -> Iterator[Blocks]:
        """The MAP activations of `pieces` that share a library, a block of time frames at a time."""
        dictionary = evidence.dictionaries[pieces[0]]
        bands = dictionary.spectra.shape[1]
        spectrogram = evidence.spectrogram[pieces, :, :bands]
        lengths = evidence.lengths[pieces]
        return solve_blocks(spectrogram, lengths, dictionary, self.language, self.observation, iterations, progress)

    def _dictionary(self, library: LibrarySource | None) -> Dictionary:
        return self._dictionaries.get(library, self._like, self.observation.compression)


def _concatenate(*tables: SoundEvents) -> SoundEvents:
    return map_tensors(lambda *columns: torch.cat(columns), *tables)


def _rescaled(events: SoundEvents, threshold: float, dictionary: Dictionary) -> SoundEvents:
    """The events with volumes as factors on the library's files, and strengths from 0.5 at `threshold` up to 1."""
    volume = events.volume / dictionary.levels[events.sound]
    return events._replace(volume=volume, strength=events.strength / (events.strength + threshold))
