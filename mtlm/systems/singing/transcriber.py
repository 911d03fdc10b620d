"""The singing system: an f0 contour and beats, or a recording, to notes on the grid."""

import itertools
import math
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.models import as_model
from mtlm.language.melody import MelodyModel
from mtlm.music import Audio, Beats, Meter, Transcription
from mtlm.networks.voice_finder import VoiceFinder
from mtlm.observation.singing import F0Model
from mtlm.systems import Gibbs, Method, Transcriber, Viterbi
from mtlm.systems.band import SHIPPED, BandListener
from mtlm.systems.batching import transcribe_in_batches
from mtlm.systems.singing.bayes import SongSampler
from mtlm.systems.singing.evidence import SingingEvidence, gather_evidence
from mtlm.systems.singing.placement import Placer
from mtlm.systems.singing.posterior import (
    ExactSingingPosterior,
    SampledSingingPosterior,
    SingingPosterior,
    SingingReading,
)
from mtlm.systems.singing.problem import MelodyProblem
from mtlm.systems.singing.song import Song, Voice, find_voices, gather_voices, read_song
from mtlm.systems.singing.writing import write_scores


class SungMelodyTranscriber(Transcriber):
    """A melody model and an f0 model on a grid of sixteenth notes.

    `transcribe` takes an f0 table or an audio file, a `Contour`, an `Audio`, or samples with `sample_rate=`. Its other
    options are `beats=` (a file, a `Beats` or a tensor of times; tracked if left out) and `meter=`.

    Args:
        language: a `MelodyModel`, the name of a shipped table, or a saved file.
        observation: the f0 model; `F0Model()` if None.
        lag_s: how far the singing is expected behind the beats. Negative: ahead of them.
        lag_spread_s: the standard deviation of a song's own lag around that. With 0 it is not estimated.
        concentration: the paper's alpha: for how many notes each pretrained row counts against the song's own.
        sampling_weight: the paper's w, the power on the f0 likelihood while Gibbs sampling and in the confidences.
        average: decode with the posterior mean of the song's tables. Otherwise with the likeliest draw, as the paper.
        finder: the network that tells whether a recording has a band, and then finds its singer and its beats: a
            `VoiceFinder`, a table's name or a file. With None every recording counts as a voice alone.
    """

    system = "singing"

    def __init__(
        self,
        language: MelodyModel | str | os.PathLike[str] = "singing",
        observation: F0Model | None = None,
        lag_s: float = -0.02,
        lag_spread_s: float = 0.02,
        concentration: float = 8.0,
        sampling_weight: float = 1.0,
        average: bool = True,
        *,
        finder: VoiceFinder | str | os.PathLike[str] | None = SHIPPED,
    ) -> None:
        super().__init__()
        if not (0 < concentration < math.inf and 0 < sampling_weight <= 1):
            raise InputError(
                f"concentration must be > 0 and sampling_weight in (0, 1], not {concentration} and {sampling_weight}"
            )
        if not (abs(lag_s) <= 1 and 0 <= lag_spread_s <= 1):
            raise InputError(f"lag_s must be -1 to 1 and lag_spread_s 0 to 1, not {lag_s} and {lag_spread_s}")
        self.language = as_model(language, MelodyModel)
        self.observation = F0Model() if observation is None else observation
        self.lag_s, self.lag_spread_s = lag_s, lag_spread_s
        self.concentration, self.sampling_weight, self.average = concentration, sampling_weight, average
        self.finder = finder if finder in (None, SHIPPED) else as_model(finder, VoiceFinder)
        self._band = BandListener(self.finder)

    def methods(self) -> tuple[Method, ...]:
        """Gibbs sampling learns the song's own patterns first. Viterbi uses the pretrained ones."""
        return (Gibbs(sweeps=15), Viterbi()) if self.language.conjugate else (Viterbi(),)

    def transcribe_batch(
        self,
        sources: Sequence[Any],
        beats: Sequence[Any],
        inference: Method | None = None,
        *,
        seed: int = 0,
        progress: bool = False,
    ) -> list[Transcription]:
        """Transcribe several songs as one tensor program. Each has its entry in `beats`, which may be None."""
        if len(sources) != len(beats):
            raise InputError(f"there are {len(sources)} songs but beats for {len(beats)}")
        pieces = ((source, {"beats": own}) for source, own in zip(sources, beats, strict=True))
        results: dict[int, Transcription] = {}
        batches = transcribe_in_batches(self, pieces, inference, seed=seed, progress=progress)
        for place, outcome in itertools.chain.from_iterable(batches):
            if isinstance(outcome, Exception):
                raise outcome
            results[place] = outcome
        return [results[place] for place in range(len(sources))]

    def _read(
        self,
        source: Any,
        *,
        beats: Beats | Tensor | str | os.PathLike[str] | None = None,
        meter: Meter | str | None = None,
        sample_rate: int | None = None,
    ) -> Song:
        return read_song(source, beats, meter, sample_rate)

    def _observe(self, signals: list[Song], progress: bool) -> SingingEvidence:
        return self._on_grids(signals, self._find_voices(signals))

    def _find_voices(self, songs: list[Song]) -> list[Voice]:
        return find_voices(songs, self._band, self.language.device)

    def _on_grids(self, songs: list[Song], found: list[Voice]) -> SingingEvidence:
        """The evidence of each voice, on a grid of its song's given or tracked beats."""
        voices = gather_voices(found, self.observation, self.language.symbol_mask)
        placings = Placer(voices, self.language, self.observation, self.lag_s, self.lag_spread_s).place(songs)
        return gather_evidence(voices, placings, self.language, self.observation)

    def _infer(self, evidence: SingingEvidence, inference: Method, progress: bool) -> SingingPosterior:
        problem, power = MelodyProblem.of(evidence, self.language), self.sampling_weight
        if not isinstance(inference, Gibbs):
            return ExactSingingPosterior(evidence, problem, power)
        with torch.no_grad():
            sampler = SongSampler(problem.tempered(power, inference.chains), self.concentration, self.language.markov)
            return SampledSingingPosterior(evidence, problem, power, *sampler.run(inference, self.average, progress))

    def _write(self, posterior: SingingPosterior, reading: SingingReading) -> list[Transcription]:
        return write_scores(posterior, reading)

    def _footprint(self, signal: Song, inference: Method) -> float:
        # For each tatum and duration, the confidences' backward pass holds the most: a few numbers for each of about 40
        # pitches and for each pattern. Every further chain adds its own copy of a part of that.
        patterns, chains = (
            len(self.language.tables().first_pattern),
            inference.chains if isinstance(inference, Gibbs) else 1,
        )
        each = max(1900 + 56 * patterns, 400 + chains * (800 + 12 * patterns))
        decoding = signal.tatums * self.language.tatums * each
        if not isinstance(signal.source, Audio):
            return decoding
        # With a band, the networks that read the mix may be the peak.
        return max(decoding, 1e8 + 7e5 * signal.source.duration_s) + 16 * len(signal.source.samples)
