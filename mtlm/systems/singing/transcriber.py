"""The singing system: an f0 contour and beats, or a recording, to notes on the grid."""

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mtlm import io
from mtlm.errors import InputError
from mtlm.features.articulation import even_frames, syllable_onsets
from mtlm.language.melody import MelodyModel, MelodyTables, SequentialPatterns
from mtlm.music import Beats, Contour, Meter, Transcription
from mtlm.observation.singing import F0Model
from mtlm.seeding import seeded
from mtlm.systems import Gibbs, Method, Transcriber, Viterbi
from mtlm.systems.singing.bar_chain import BarChain
from mtlm.systems.singing.bayes import SongSampler
from mtlm.systems.singing.placement import Placer
from mtlm.systems.singing.song import Evidence, Song, Voice, gather_evidence
from mtlm.systems.singing.tatum_chain import TatumPath, best_melody


class SingingTranscriber(Transcriber):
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
    ) -> None:
        super().__init__()
        if not (0 < concentration < math.inf and 0 < sampling_weight <= 1):
            raise InputError(
                f"concentration must be > 0 and sampling_weight in (0, 1], not {concentration} and {sampling_weight}"
            )
        if not (abs(lag_s) <= 1 and 0 <= lag_spread_s <= 1):
            raise InputError(f"lag_s must be -1 to 1 and lag_spread_s 0 to 1, not {lag_s} and {lag_spread_s}")
        if not isinstance(language, MelodyModel):
            language = io.load_model(language, MelodyModel)
        self.language = language
        self.observation = F0Model() if observation is None else observation
        self.lag_s, self.lag_spread_s = lag_s, lag_spread_s
        self.concentration, self.sampling_weight, self.average = concentration, sampling_weight, average

    def methods(self) -> tuple[Method, ...]:
        """Gibbs sampling learns the song's own patterns first. Viterbi uses the pretrained ones."""
        return (Gibbs(sweeps=30), Viterbi()) if isinstance(self.language, SequentialPatterns) else (Viterbi(),)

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
        inference = self.check_method(inference)
        with seeded(seed, self.device), torch.no_grad():
            contours = [_as_contour(source, None, self.device) for source in sources]
            songs = [self._place(contour, each, None) for contour, each in zip(contours, beats, strict=True)]
            alike = defaultdict(list)
            for index, song in enumerate(songs):
                alike[tuple(song.grid.positions.tolist())].append(index)
            results: dict[int, Transcription] = {}
            for group in alike.values():
                results.update(zip(group, self._solve([songs[at] for at in group], inference, progress), strict=True))
        return [replace(results[index], contour=contour) for index, contour in enumerate(contours)]

    def _transcribe(
        self,
        source: Any,
        inference: Method,
        progress: bool,
        *,
        beats: Beats | Tensor | str | os.PathLike[str] | None = None,
        meter: Meter | str | None = None,
        sample_rate: int | None = None,
    ) -> Transcription:
        contour = _as_contour(source, sample_rate, self.device)
        song = self._place(contour, beats, None if meter is None else Meter.parse(meter))
        return replace(self._solve([song], inference, progress)[0], contour=contour)

    def _place(self, contour: Contour, beats: Any, meter: Meter | None) -> Song:
        if isinstance(beats, str | os.PathLike):
            beats = io.read_beats(beats)
        elif beats is not None and not isinstance(beats, Beats):
            beats = Beats(torch.as_tensor(beats, dtype=torch.float64))
        even, like = even_frames(contour), self.language.symbol_mask
        pitch, sung_s = even.pitch.to(like), even.time_s[even.voiced].cpu()
        voice = Voice(even, sung_s, pitch, syllable_onsets(even).to(like), self.observation.measure(pitch))
        return Placer(voice, self.language, self.observation, self.lag_s, self.lag_spread_s).place(beats, meter)

    def _solve(self, songs: Sequence[Song], inference: Method, progress: bool) -> list[Transcription]:
        """Songs whose bars have the same tatums."""
        tables = self.language.tables().on_positions(songs[0].grid.positions.to(self.device))
        evidence = gather_evidence(songs, self.observation)
        if isinstance(inference, Gibbs):
            scores, bars = (each.repeat_interleave(inference.chains, 0) for each in evidence[::2])
            chain = BarChain(self.sampling_weight * scores, evidence.symbols, bars)
            sampler = SongSampler(tables, chain, self.concentration, bool(self.language.markov))
            path = best_melody(sampler.learn(inference, self.average, progress), *evidence)
        else:
            path = best_melody(tables, *evidence)
        certainty = self._certainty(tables, evidence, path)
        results = []
        for index, song in enumerate(songs):
            grid, own = song.grid, (index, slice(len(song.shift)))
            results.append(
                Transcription(
                    song.to_notes(path.starts[own], evidence.symbols[path.symbol[own]], certainty[own]),
                    meter=grid.meter,
                    meter_changes=grid.meter_changes,
                    tempo=float(60 * (grid.score_q[-1] - grid.score_q[0]) / (grid.time_s[-1] - grid.time_s[0])),
                    beats=grid.beats,
                    log_prob=float(path.log_prob[index]),
                    diagnostics={
                        "tuning_cents": 100 * song.singer.tuning,
                        "scale": self.observation.scale * song.singer.spread,
                        "lag_s": song.lag_s,
                    },
                )
            )
        return results

    def _certainty(self, tables: MelodyTables, evidence: Evidence, path: TatumPath) -> Tensor:
        """[S, T]: the posterior probability of the path's symbol at each tatum, under the pretrained tables.

        The song's own tables have learned from these very notes, and would be too sure of them.
        """
        with torch.inference_mode(False), torch.enable_grad():
            scores = (self.sampling_weight * evidence.log_likelihood).clone().requires_grad_()
            chain = BarChain(scores, evidence.symbols, evidence.bars.clone())
            (events,) = torch.autograd.grad(chain.log_likelihood(tables).sum(), scores)
        # An event covers the tatum `age` after its first if it lasts longer than that.
        covering = events.flip(-2).cumsum(-2).flip(-2)
        posterior = sum(covering[:, :, age].roll(age, 1) for age in range(covering.shape[2]))
        return torch.as_tensor(posterior).take_along_dim(path.symbol[..., None], -1)[..., 0]


def _as_contour(source: Any, sample_rate: int | None, device: torch.device) -> Contour:
    if isinstance(source, Contour):
        return source
    if isinstance(source, str | os.PathLike):
        source = Path(source)
        if source.suffix.lower() not in io.AUDIO_SUFFIXES:
            return io.read_contour(source)
    from mtlm.features.f0 import track_f0

    audio = io.as_audio(source, sample_rate)
    return track_f0(replace(audio, samples=audio.samples.to(device)))
