"""Audio to piano rolls by masked NMF under a chord HMM (Ojima et al., ISMIR 2016), and by thresholded NMF.

Both factorise a harmonic spectrogram [B, 295, T] of B pieces in T frames of 40 ms into a boolean roll [B, T, 84].
Each run of frames in which a pitch is on becomes a note.
"""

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

# Set by hand. For the constructors' defaults, see docs/masked_nmf.md.
_NOTE_SHARE = 0.15
_NOISE_SHARE = 0.5
"""What one note and the noise start out as, in shares of the mean frame."""
_WARM_UP = 5
"""The multiplicative updates that come before the chord tables are learned."""

_BLOCK_BYTES = 2e7
_SAMPLE_BYTES = 12
_FRAME_BYTES = 1e4
_CHAIN_FRAME_BYTES = 3e4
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
        self.counts = counts
        self.eta_gain = eta_gain
        self.eta_noise = eta_noise
        self.alpha = alpha
        self.tolerance = tolerance
        self.front = HarmonicSpectrogram()

        # The values at which the smoothness priors of the gains and of the noise basis start.
        comb = harmonic_comb()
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
        """Start from thresholded NMF, warm up, fit the chord tables to that roll, and then sample or update."""
        model = JointModel(self.observation, self.language, self.alpha, evidence.lengths)
        counts = self.counts * evidence.observed()  # [B, 295, T]
        # Where all the notes are given, only their chords are wanted.
        all_given = bool(evidence.given) and None not in evidence.given

        state = JointState(first_factors(self.observation, counts, self.counts), self.language.tables())
        for _ in range(0 if all_given else _WARM_UP):
            state = model.best_sweep(counts, state)
        first_notes = as_notes(evidence, _roll_of(state))[0]
        state = JointState(state.factors, self.language.tables_for(first_notes))

        if isinstance(inference, Gibbs):
            method = Gibbs(sweeps=1) if all_given else inference
            best, draws, diagnostics = model.sample(counts, state, method, self.tolerance, progress)
            best = _with_tables_of_given(best, state, evidence)
            return RollPosterior(evidence, _roll_of(best), best.tables, draws, diagnostics)

        for _ in trange(0 if all_given else inference.iterations, desc="updating", disable=not progress, leave=False):
            state = model.best_sweep(counts, state)
        return RollPosterior(evidence, _roll_of(state), state.tables)

    def _write(self, posterior: RollPosterior, reading: Tensor) -> list[Transcription]:
        return write_rolls(posterior, reading, self.language)

    def _footprint(self, signal: Audio | Notes, inference: Method) -> float:
        """About how many bytes `signal` adds to a batch. Updates keep no draws, and count as half a chain."""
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
        shares = comb_shares(evidence.observed(), inference.iterations)  # [B, 84, T]
        return RollPosterior(evidence, shares.mT > self.threshold)

    def _write(self, posterior: RollPosterior, reading: Tensor) -> list[Transcription]:
        return write_rolls(posterior, reading, None)

    def _footprint(self, signal: Audio, inference: Method) -> float:
        return _front_bytes(signal)


def _roll_of(state: JointState) -> Tensor:
    """The mask as a boolean roll [B, T, 84]."""
    return state.factors.mask.mT > 0


def _with_tables_of_given(sampled: JointState, start: JointState, evidence: HarmonicEvidence) -> JointState:
    """The sampler saw silence where notes were given, so those pieces keep the tables that were made for them."""
    places = [place for place, notes in enumerate(evidence.given) if notes is not None]
    for table, first in zip(sampled.tables, start.tables, strict=True):
        table[places] = first[places]
    return sampled


def _front_bytes(signal: Audio | Notes) -> float:
    """About how many bytes the spectrogram of `signal` needs."""
    samples = 0 if isinstance(signal, Notes) else len(signal.samples)
    return _BLOCK_BYTES + _SAMPLE_BYTES * samples + _FRAME_BYTES * count_frames(signal)
