"""The system of Ojima, Nakamura, Itoyama and Yoshii (ISMIR 2016), and thresholded NMF as its baseline."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import trange

from mtlm.errors import InputError
from mtlm.inference import gibbs
from mtlm.inference.nmf import kl_nmf, shift_invariant_nmf
from mtlm.io import as_audio, load_model
from mtlm.language.chords import ChordHMM, ChordTables
from mtlm.music import Notes, Transcription
from mtlm.observation.masked_nmf import MaskedFactors, MaskedNMF
from mtlm.systems import Gibbs, Method, Transcriber
from mtlm.systems.multipitch.paper_front import (
    LOWEST_PITCH,
    PITCHES,
    STEP,
    HarmonicSpectrogram,
    as_notes,
    harmonic_comb,
)
from mtlm.systems.multipitch.paper_sweep import JointState, best_sweep, gibbs_sweep
from mtlm.systems.multipitch.sources import read_source

_NOTE_SHARE = 0.15
_NOISE_SHARE = 0.5
"""What one note and the noise start out as, in shares of the mean frame."""

_THRESHOLD = 0.05
"""The share of the mean frame above which plain NMF takes a pitch to sound."""

_WARM_UP = 5
_PATIENCE = 10


@dataclass(frozen=True)
class MultiplicativeUpdates(Method):
    """A fixed number of updates, each of which raises the posterior."""

    name = "multiplicative"
    iterations: int = 20

    def __post_init__(self) -> None:
        if self.iterations < 1:
            raise InputError(f"iterations must be at least 1, not {self.iterations}")


class MaskedNMFTranscriber(Transcriber):
    """Masked NMF under a chord HMM, all learned from the recording itself. It takes the default system's sources.

    Args:
        language: the prior over piano rolls, as a module, a shipped table's name or a path; by default untrained.
        counts: what the spectrogram's mean frame sums to. This sets the weight of the recording against the priors.
        eta_gain, eta_noise: the stiffness of the gains in time and of the noise basis in frequency.
        alpha: the weight of the chords on the mask; in Gibbs sampling, on its proposals.
        tolerance: sampling stops once ten sweeps raise the best log-likelihood by less than this for each count;
            None runs all the sweeps.
    """

    system = "multipitch"

    def __init__(
        self,
        language: ChordHMM | str | Path | None = None,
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
        self.language = load_model(language, ChordHMM) if isinstance(language, str | Path) else language or ChordHMM()
        if (self.language.lowest_pitch, self.language.pitches) != (LOWEST_PITCH, PITCHES):
            raise InputError(f"the chord model must cover the {PITCHES} pitches from {LOWEST_PITCH}")
        self.counts, self.eta_gain, self.eta_noise, self.alpha = counts, eta_gain, eta_noise, alpha
        self.tolerance, self.front = tolerance, HarmonicSpectrogram()
        comb, bins = harmonic_comb(), self.front.transform.bins
        gain = _NOTE_SHARE * counts / sum(comb.values())
        noise = _NOISE_SHARE * counts / bins / gain
        self.observation = MaskedNMF(list(comb), PITCHES, STEP, bins, eta_gain, eta_noise, gain, noise)

    def methods(self) -> tuple[Method, ...]:
        return Gibbs(sweeps=300), MultiplicativeUpdates()

    def _transcribe(
        self,
        source: Any,
        inference: Gibbs | MultiplicativeUpdates,
        progress: bool,
        *,
        sample_rate: int | None = None,
        track: int | str | None = None,
    ) -> Transcription:
        heard = read_source(source, sample_rate, track)
        if isinstance(heard, Notes):
            return Transcription(heard, chords=self.language.label(heard, tables=self._first_tables(heard)))
        counts, end_s = self.counts * self.front(heard), heard.duration_s
        state = self._warm_start(counts, end_s)
        diagnostics: dict[str, float] = {}
        if isinstance(inference, Gibbs):
            state, diagnostics = self._sample(counts, state, inference, progress)
        else:
            for _ in trange(inference.iterations, desc="updating", disable=not progress, leave=False):
                state = best_sweep(self.observation, self.language, counts, state, self.alpha)
        notes = as_notes(state.factors.mask, end_s)
        return Transcription(notes, chords=self.language.label(notes, end_s, state.tables), diagnostics=diagnostics)

    def _first_tables(self, notes: Notes) -> ChordTables:
        """A trained model's tables, or those that an untrained one learns from `notes`."""
        if self.language.tones.on.any() or not (notes.pitch >= 0).any():
            return self.language.tables()
        return copy.deepcopy(self.language).fit([notes]).tables()

    def _warm_start(self, counts: Tensor, end_s: float) -> JointState:
        """The mask of plain NMF with the comb, improved by a few updates, and chords that fit it."""
        model = self.observation
        template = counts.new_tensor(list(harmonic_comb().values()))
        noise = counts.new_full((model.bins,), model.noise_anchor)
        gains = counts.new_full((PITCHES + 1, counts.shape[-1]), model.gain_anchor)
        free = kl_nmf(counts, model.bases(template, noise), gains, iterations=20, fixed_bases=True).activations
        mask = (free[:-1] * template.sum() > _THRESHOLD * self.counts).to(counts.dtype)
        state = JointState(MaskedFactors(template, noise, gains, mask), self.language.tables())
        for _ in range(_WARM_UP):
            state = best_sweep(model, self.language, counts, state, self.alpha)
        return state._replace(tables=self._first_tables(as_notes(state.factors.mask, end_s)))

    def _sample(
        self, counts: Tensor, start: JointState, method: Gibbs, progress: bool
    ) -> tuple[JointState, dict[str, float]]:
        """The most likely sample, and figures about the likelihood's trace."""
        # Rounding the running sum keeps the mass of the many bins that lie under half a count.
        whole = counts.cumsum(0).round().diff(dim=0, prepend=torch.zeros_like(counts[:1])).clamp(min=0)
        factors, tables = ([value.expand(method.chains, *value.shape) for value in part] for part in start[:2])
        result = gibbs(
            lambda state: gibbs_sweep(self.observation, self.language, whole, state, self.alpha),
            JointState(MaskedFactors(*factors), ChordTables(*tables)),
            method.sweeps,
            patience=None if self.tolerance is None else _PATIENCE,
            tolerance=(self.tolerance or 0) * float(whole.sum()),
            progress=progress,
        )
        return result.best, {"sweeps": len(result.trace), "r_hat": float(result.r_hat)}


class ThresholdedNMFTranscriber(Transcriber):
    """Shift-invariant KL-NMF on the paper's front end, with a threshold on its activations. It reads audio alone.

    The template stays the comb: without a mask, learning it from the recording lowers the accuracy.

    Args:
        threshold: the share of the mean frame that a pitch must explain to sound.
    """

    system = "multipitch"

    def __init__(self, threshold: float = _THRESHOLD) -> None:
        super().__init__()
        if threshold <= 0:
            raise InputError(f"threshold must be positive, not {threshold}")
        self.threshold = threshold
        self.front = HarmonicSpectrogram()

    def methods(self) -> tuple[Method, ...]:
        return (MultiplicativeUpdates(),)

    def _transcribe(
        self, source: Any, inference: MultiplicativeUpdates, progress: bool, *, sample_rate: int | None = None
    ) -> Transcription:
        audio = as_audio(source, sample_rate)
        spectrogram, comb = self.front(audio), harmonic_comb()
        template = spectrogram.new_tensor([[comb.get(tap, 0.0)] for tap in range(max(comb) + 1)])
        start = spectrogram.new_ones(PITCHES, spectrogram.shape[-1])
        template, activations = shift_invariant_nmf(
            spectrogram, template, start, step=STEP, iterations=inference.iterations, fixed_bases=True
        )
        return Transcription(as_notes(activations * template.sum() > self.threshold, audio.duration_s))
