"""Plain NMF with a comb of harmonics: the baseline, and the start of the masked factorisation."""

import math

from torch import Tensor

from mtlm.inference.solvers.nmf import kl_nmf, shift_invariant_nmf
from mtlm.observation.masked_nmf import MaskedFactors, MaskedNMF
from mtlm.systems.multipitch.paper.evidence import PITCHES, REACH, STEP

THRESHOLD = 0.05
"""The share of the mean frame above which plain NMF takes a pitch to sound."""

_HARMONICS = 8


def harmonic_comb() -> dict[int, float]:
    """The lowest pitch's starting template by bin. It has no mass between the partials, which pins the octave."""
    comb: dict[int, float] = {}
    for harmonic in range(1, _HARMONICS + 1):
        centre = REACH + 12 * STEP * math.log2(harmonic)
        for tap in range(math.ceil(centre - REACH), math.floor(centre + REACH) + 1):
            comb[tap] = math.exp(-((tap - centre) ** 2) / 1.3) / harmonic**1.6
    return comb


def comb_shares(spectrogram: Tensor, iterations: int) -> Tensor:
    """How much [B, K, T] of `spectrogram` [B, F, T] the comb explains at each pitch."""
    comb = harmonic_comb()
    template = spectrogram.new_tensor([[comb.get(tap, 0.0)] for tap in range(max(comb) + 1)])
    start = spectrogram.new_ones(PITCHES, spectrogram.shape[-1])
    found = shift_invariant_nmf(spectrogram, template, start, step=STEP, iterations=iterations, fixed_bases=True)
    return found.activations * template.sum()


def first_factors(model: MaskedNMF, counts: Tensor, mean_frame: float) -> MaskedFactors:
    """The comb and the anchors [B], with the mask that NMF finds in `counts` [B, F, T] beside a flat noise."""
    template = counts.new_tensor(list(harmonic_comb().values()))
    noise = counts.new_full((model.bins,), model.noise_anchor)
    gains = counts.new_full((len(counts), PITCHES + 1, counts.shape[-1]), model.gain_anchor)
    free = kl_nmf(counts, model.bases(template, noise), gains, iterations=20, fixed_bases=True).activations
    mask = (free[:, :-1] * template.sum() > THRESHOLD * mean_frame).to(counts.dtype)
    return MaskedFactors(template.expand(len(counts), -1), noise.expand(len(counts), -1), gains, mask)
