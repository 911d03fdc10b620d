"""The singing system: an f0 contour and beats, or a recording, to notes on a grid of sixteenth notes (tatums).

    observe   find the singer's f0; lay it on a grid; score each pitch at each tatum   -> [B, T, P] log-likelihoods
    forward   combine those with a semi-Markov melody model, by Viterbi or by Gibbs    -> a melody [B, T]
    write     join its tatums into notes, with their times as sung and a confidence    -> B transcriptions

The model is that of Nakamura et al., APSIPA 2018. docs/singing.md lists the departures, and how the defaults were
chosen. A *pattern* is a kind of bar, with its own probabilities of durations and pitches at each of the
`language.tatums` positions in a bar; the bars of a song form a Markov chain of patterns.

Shapes: B songs of up to T tatums, P pitches including the rest.
"""

import itertools
import math
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.ragged import map_tensors
from mtlm.io.models import as_model
from mtlm.language.melody import MelodyModel
from mtlm.music import Audio, Beats, Corrections, Meter, Transcription
from mtlm.networks.voice_finder import VoiceFinder
from mtlm.observation.singing import F0Model
from mtlm.systems import Beam, Gibbs, Method, Transcriber, Viterbi
from mtlm.systems.band import SHIPPED, MixAnalyser
from mtlm.systems.batching import transcribe_in_batches
from mtlm.systems.corrections import with_options
from mtlm.systems.neural import Network, as_language
from mtlm.systems.singing.bayes import SongSampler
from mtlm.systems.singing.evidence import SingingEvidence, gather_evidence
from mtlm.systems.singing.neural import NeuralMelodyModel
from mtlm.systems.singing.placement import Placer
from mtlm.systems.singing.posterior import (
    BeamSingingPosterior,
    ExactSingingPosterior,
    SampledSingingPosterior,
    SingingPosterior,
    SingingReading,
)
from mtlm.systems.singing.problem import MelodyProblem
from mtlm.systems.singing.repeats import with_returns
from mtlm.systems.singing.song import Song, Voice, find_voices, gather_voices, read_song
from mtlm.systems.singing.writing import write_scores
from mtlm.systems.stages import for_piece

# Estimates of peak memory in bytes, set by hand. Those of decoding are for each pair of a tatum and a duration.
_MARGINALS_BYTES = 1900
"""For the confidences' backward pass: a few numbers for each of about 40 pitches."""
_MARGINALS_BYTES_PER_PATTERN = 56
_SAMPLER_BYTES = 400
"""For the Gibbs sampler, to which each chain adds its own copy of a part of the above."""
_CHAIN_BYTES, _CHAIN_BYTES_PER_PATTERN = 800, 12
_NETWORK_BYTES, _NETWORK_BYTES_PER_S = 1e8, 7e5
"""For the networks that read a mix."""
_BYTES_PER_SAMPLE = 16


class SungMelodyTranscriber(Transcriber):
    """A melody model and an f0 model on a grid of sixteenth notes.

    `transcribe` takes an f0 table or an audio file, a `Contour`, an `Audio`, or samples with `sample_rate=`. Its other
    options are `beats=` (a file, a `Beats` or a tensor of times; tracked if left out), `meter=`, a rough `tempo=`,
    `key=`, and those of `mtlm.music.Corrections`.

    Args:
        language: a `MelodyModel` or a stepwise network, the name of a shipped one, or a saved file.
        observation: the f0 model; `F0Model()` if None.
        lag_s: how far the singing is expected behind the beats. Negative: ahead of them.
        lag_spread_s: the standard deviation of a song's own lag around that. With 0 it is not estimated.
        concentration: the paper's alpha: for how many notes each pretrained row counts against the song's own.
        sampling_weight: the paper's w, the power on the f0 likelihood while Gibbs sampling and in the confidences.
        average: decode with the posterior mean of the song's tables. Otherwise with the likeliest draw, as the paper.
        finder: the network that tells whether a recording has a band, and then finds its singer and its beats: a
            `VoiceFinder`, a table's name or a file. With None every recording counts as a voice alone.
        returns: let the passages that return share their evidence, and their bar lines.
    """

    system = "singing"

    def __init__(
        self,
        language: MelodyModel | Network = "singing",
        observation: F0Model | None = None,
        lag_s: float = -0.02,
        lag_spread_s: float = 0.02,
        concentration: float = 8.0,
        sampling_weight: float = 1.0,
        average: bool = True,
        *,
        finder: VoiceFinder | str | os.PathLike[str] | None = SHIPPED,
        returns: bool = True,
    ) -> None:
        super().__init__()
        if not (0 < concentration < math.inf and 0 < sampling_weight <= 1):
            raise InputError(
                f"concentration must be > 0 and sampling_weight in (0, 1], not {concentration} and {sampling_weight}"
            )
        if not (abs(lag_s) <= 1 and 0 <= lag_spread_s <= 1):
            raise InputError(f"lag_s must be -1 to 1 and lag_spread_s 0 to 1, not {lag_s} and {lag_spread_s}")

        self.language = as_language(language, MelodyModel, NeuralMelodyModel)
        self.observation = F0Model() if observation is None else observation
        self.lag_s = lag_s
        self.lag_spread_s = lag_spread_s
        self.concentration = concentration
        self.sampling_weight = sampling_weight
        self.average = average
        self.returns = returns
        self.finder = finder if finder in (None, SHIPPED) else as_model(finder, VoiceFinder)
        self._band = MixAnalyser(self.finder)

    def methods(self) -> tuple[Method, ...]:
        """Gibbs sampling learns the song's own patterns first. Viterbi uses the pretrained ones."""
        sampling = (Gibbs(sweeps=15),) if self.language.conjugate else ()
        if isinstance(self.language, NeuralMelodyModel):
            return Beam(), *sampling
        return *sampling, Viterbi(), Beam()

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
        pieces = ((source, {"beats": song_beats}) for source, song_beats in zip(sources, beats, strict=True))
        batches = transcribe_in_batches(self, pieces, inference, seed=seed, progress=progress)

        results: dict[int, Transcription] = {}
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
        tempo: float | None = None,
        key: str | int | None = None,
        sample_rate: int | None = None,
        corrections: Corrections | None = None,
        instrument: str | None = None,
    ) -> Song:
        song = read_song(source, beats, meter, sample_rate, with_options(corrections, tempo, key))
        return song._replace(instrument=instrument)

    def _observe(self, signals: list[Song], progress: bool) -> SingingEvidence:
        return self._on_grids(signals, self._find_voices(signals))

    def _find_voices(self, songs: list[Song]) -> list[Voice]:
        return find_voices(songs, self._band, self.language.device)

    def _on_grids(self, songs: list[Song], found: list[Voice]) -> SingingEvidence:
        """The evidence of each voice, on a grid of its song's given or tracked beats."""
        sung = []
        for index, (song, voice) in enumerate(zip(songs, found, strict=True)):
            with for_piece(index):
                sung.append(song.with_voice(voice))

        voices = gather_voices(found, self.observation, self.language.symbol_mask)
        placer = Placer(voices, self.language, self.observation, self.lag_s, self.lag_spread_s, self.returns)
        evidence = gather_evidence(voices, placer.place(sung), self.language, self.observation)
        return with_returns(evidence, self.language) if self.returns else evidence

    def _correct(self, evidence: SingingEvidence, corrections: Sequence[Corrections]) -> SingingEvidence:
        """Lay the same voices, with their chords, on new grids."""
        songs: list[Any] = [map_tensors(Tensor.cpu, setting.song) for setting in evidence.settings]
        if not songs or None in songs:
            raise InputError("only evidence that observe has made can be corrected, as a correction needs the voice")
        songs = [
            song._replace(corrections=song.corrections | own) for song, own in zip(songs, corrections, strict=True)
        ]
        return self._on_grids(songs, [song.source for song in songs])

    def _infer(self, evidence: SingingEvidence, inference: Method, progress: bool) -> SingingPosterior:
        problem = MelodyProblem.of(evidence, self.language)
        power = self.sampling_weight
        if isinstance(inference, Beam):
            return BeamSingingPosterior(evidence, problem, power, self.language, inference)
        if not isinstance(inference, Gibbs):
            return ExactSingingPosterior(evidence, problem, power)

        with torch.no_grad():
            sampler = SongSampler(problem.tempered(power, inference.chains), self.concentration, self.language.markov)
            tables, draws = sampler.run(inference, self.average, progress)
            return SampledSingingPosterior(evidence, problem, power, tables, draws, self.language)

    def _write(self, posterior: SingingPosterior, reading: SingingReading) -> list[Transcription]:
        return write_scores(posterior, reading)

    def _footprint(self, signal: Song, inference: Method) -> float:
        """About the most bytes that one song takes at any time."""
        patterns = len(self.language.tables().first_pattern)
        chains = inference.chains if isinstance(inference, Gibbs) else 1
        marginals_bytes = _MARGINALS_BYTES + _MARGINALS_BYTES_PER_PATTERN * patterns
        sampler_bytes = _SAMPLER_BYTES + chains * (_CHAIN_BYTES + _CHAIN_BYTES_PER_PATTERN * patterns)
        decoding_bytes = signal.tatums * self.language.tatums * max(marginals_bytes, sampler_bytes)
        if not isinstance(signal.source, Audio):
            return decoding_bytes

        # With a band, the networks that read the mix may be the peak.
        network_bytes = _NETWORK_BYTES + _NETWORK_BYTES_PER_S * signal.source.duration_s
        return max(decoding_bytes, network_bytes) + _BYTES_PER_SAMPLE * len(signal.source.samples)
