"""The paper's transcriber, masked NMF under a chord model, and thresholded NMF as its baseline."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import trange

from mtlm.errors import InputError
from mtlm.io import as_audio
from mtlm.io.models import as_model
from mtlm.language.chords import ChordHMM, ChordModel
from mtlm.music import Audio, Notes, Transcription
from mtlm.observation.masked_nmf import MaskedNMF
from mtlm.systems import Gibbs, Method, Transcriber
from mtlm.systems.multipitch.paper.comb import THRESHOLD, comb_shares, first_factors, harmonic_comb
from mtlm.systems.multipitch.paper.evidence import (
    BINS,
    LOWEST_PITCH,
    PITCHES,
    STEP,
    HarmonicEvidence,
    HarmonicSpectrogram,
    count_frames,
)
from mtlm.systems.multipitch.paper.methods import MultiplicativeUpdates
from mtlm.systems.multipitch.paper.posterior import RollPosterior
from mtlm.systems.multipitch.paper.sampler import JointModel, JointState
from mtlm.systems.multipitch.paper.writing import as_notes, write_rolls
from mtlm.systems.multipitch.sources import read_source

_NOTE_SHARE = 0.15
_NOISE_SHARE = 0.5
"""What one note and the noise start out as, in shares of the mean frame."""

_WARM_UP = 5
_BLOCK_BYTES, _SAMPLE_BYTES, _FRAME_BYTES, _CHAIN_FRAME_BYTES = 2e7, 12, 1e4, 3e4
"""Memory for a piece's block of the transform, a sample, a frame, and a frame of one Gibbs chain with its draws."""


class MaskedNMFTranscriber(Transcriber):
    """Masked NMF under a chord HMM, all learned from the recording itself. It takes the default system's sources.

    Args:
        language: the prior over piano rolls, as a `ChordModel`, a shipped table's name or a path; by default an
            untrained `ChordHMM`.
        counts: what the spectrogram's mean frame sums to. This sets the weight of the recording against the priors.
        eta_gain, eta_noise: the stiffness of the gains in time and of the noise basis in frequency.
        alpha: the weight of the chords on the mask; in Gibbs sampling, on its proposals.
        tolerance: sampling stops once ten sweeps raise the best log-likelihood by less than this for each count;
            None runs all the sweeps.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(8000) / 8000)
        >>> model = MaskedNMFTranscriber("chord_hmm_supervised")
        >>> 69 in model.transcribe(tone, MultiplicativeUpdates(1), sample_rate=8000).notes.pitch
        True
    """

    system = "multipitch"

    def __init__(
        self,
        language: ChordModel | str | Path | None = None,
        *,
        counts: float = 100.0,
        eta_gain: float = 60.0,
        eta_noise: float = 100.0,
        alpha: float = 1.0,
        tolerance: float | None = 1e-3,
    ) -> None:
        super().__init__()
        if counts <= 0 or alpha < 0:
            raise InputError(f"counts must be positive and alpha not negative, not {counts} and {alpha}")
        self.language = ChordHMM() if language is None else as_model(language, ChordModel)  # type: ignore[type-abstract]
        if (self.language.lowest_pitch, self.language.pitches) != (LOWEST_PITCH, PITCHES):
            raise InputError(f"the chord model must cover the {PITCHES} pitches from {LOWEST_PITCH}")
        self.counts, self.eta_gain, self.eta_noise, self.alpha = counts, eta_gain, eta_noise, alpha
        self.tolerance, self.front, comb = tolerance, HarmonicSpectrogram(), harmonic_comb()
        gain = _NOTE_SHARE * counts / sum(comb.values())
        noise = _NOISE_SHARE * counts / BINS / gain
        self.observation = MaskedNMF(list(comb), PITCHES, STEP, BINS, eta_gain, eta_noise, gain, noise)

    def methods(self) -> tuple[Method, ...]:
        return Gibbs(sweeps=300), MultiplicativeUpdates()

    def _read(self, source: Any, *, sample_rate: int | None = None, track: int | str | None = None) -> Audio | Notes:
        return read_source(source, sample_rate, track)

    def _observe(self, signals: list[Audio | Notes], progress: bool) -> HarmonicEvidence:
        return self.front.forward(signals)

    @torch.no_grad()
    def _infer(
        self, evidence: HarmonicEvidence, inference: Gibbs | MultiplicativeUpdates, progress: bool
    ) -> RollPosterior:
        model = JointModel(self.observation, self.language, self.alpha, evidence.lengths)
        counts = self.counts * evidence.heard()
        state = JointState(first_factors(self.observation, counts, self.counts), self.language.tables())
        # Where all the notes are known, only their chords are wanted.
        known = bool(evidence.given) and None not in evidence.given
        for _ in range(0 if known else _WARM_UP):
            state = model.best_sweep(counts, state)
        state = JointState(state.factors, self.language.tables_for(as_notes(evidence, state.factors.mask.mT > 0)[0]))
        draws = figures = None
        if isinstance(inference, Gibbs):
            method = Gibbs(sweeps=1) if known else inference
            best, draws, figures = model.sample(counts, state, method, self.tolerance, progress)
            state = _with_tables_of_given(best, state, evidence)
        else:
            for _ in trange(0 if known else inference.iterations, desc="updating", disable=not progress, leave=False):
                state = model.best_sweep(counts, state)
        return RollPosterior(evidence, state.factors.mask.mT > 0, state.tables, draws, figures)

    def _write(self, posterior: RollPosterior, reading: Tensor) -> list[Transcription]:
        return write_rolls(posterior, reading, self.language)

    def _footprint(self, signal: Audio | Notes, inference: Method) -> float:
        chains = inference.chains if isinstance(inference, Gibbs) else 0.5
        return _front_bytes(signal) + chains * _CHAIN_FRAME_BYTES * count_frames(signal)

    def _batch_key(self, signal: Audio | Notes) -> Hashable:
        return isinstance(signal, Notes)


class ThresholdedNMFTranscriber(Transcriber):
    """Shift-invariant KL-NMF on the paper's front end, with a threshold on its activations. It reads audio alone.

    The template stays the comb: without a mask, learning it from the recording lowers the accuracy. It is no
    probability model, so it has no draws.

    Args:
        threshold: the share of the mean frame that a pitch must explain to sound.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(8000) / 8000)
        >>> 69 in ThresholdedNMFTranscriber().transcribe(tone, sample_rate=8000).notes.pitch
        True
    """

    system = "multipitch"
    draws = False

    def __init__(self, threshold: float = THRESHOLD) -> None:
        super().__init__()
        if threshold <= 0:
            raise InputError(f"threshold must be positive, not {threshold}")
        self.threshold = threshold
        self.front = HarmonicSpectrogram()

    def methods(self) -> tuple[Method, ...]:
        return (MultiplicativeUpdates(),)

    def _read(self, source: Any, *, sample_rate: int | None = None) -> Audio:
        return as_audio(source, sample_rate)

    def _observe(self, signals: list[Audio], progress: bool) -> HarmonicEvidence:
        return self.front.forward(signals)

    def _infer(self, evidence: HarmonicEvidence, inference: MultiplicativeUpdates, progress: bool) -> RollPosterior:
        return RollPosterior(evidence, comb_shares(evidence.heard(), inference.iterations).mT > self.threshold)

    def _write(self, posterior: RollPosterior, reading: Tensor) -> list[Transcription]:
        return write_rolls(posterior, reading, None)

    def _footprint(self, signal: Audio, inference: Method) -> float:
        return _front_bytes(signal)


def _with_tables_of_given(sampled: JointState, start: JointState, evidence: HarmonicEvidence) -> JointState:
    """The sampler saw silence where notes were given, so those pieces keep the tables that were made for them."""
    places = [place for place, notes in enumerate(evidence.given) if notes is not None]
    for table, first in zip(sampled.tables, start.tables, strict=True):
        table[places] = first[places]
    return sampled


def _front_bytes(signal: Audio | Notes) -> float:
    samples = 0 if isinstance(signal, Notes) else len(signal.samples)
    return _BLOCK_BYTES + _SAMPLE_BYTES * samples + _FRAME_BYTES * count_frames(signal)
