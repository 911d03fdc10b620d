"""KL-NMF with one fixed harmonic template, shifted to each pitch: the baseline, and the start of the masked NMF.

Shapes: B pieces, F = 295 bins at three to a semitone, K = 84 pitches, T frames.
"""

import math

from torch import Tensor

from mtlm.inference.solvers.nmf import kl_nmf, shift_invariant_nmf
from mtlm.observation.masked_nmf import MaskedFactors, MaskedNMF
from mtlm.systems.multipitch.paper.evidence import PITCHES, REACH, STEP

# Set by hand; the paper leaves the start open.
THRESHOLD = 0.05
"""The share of the mean frame above which plain NMF takes a pitch to sound."""
_HARMONICS = 8
_PEAK_WIDTH = 1.3
"""Twice the variance of a partial's Gaussian peak, in bins squared."""
_ROLL_OFF = 1.6
"""Harmonic n has the height 1 / n to this power."""
_START_ITERATIONS = 20
"""The NMF updates behind the first mask."""


def harmonic_comb() -> dict[int, float]:
    """The lowest pitch's starting template by bin. It has no mass between the partials, which pins the octave."""
    comb: dict[int, float] = {}
    for harmonic in range(1, _HARMONICS + 1):
        centre = REACH + 12 * STEP * math.log2(harmonic)
        for tap in range(math.ceil(centre - REACH), math.floor(centre + REACH) + 1):
            peak = math.exp(-((tap - centre) ** 2) / _PEAK_WIDTH)
            comb[tap] = peak / harmonic**_ROLL_OFF
    return comb


def comb_shares(spectrogram: Tensor, iterations: int) -> Tensor:
    """How much [B, K, T] of each frame's sum in `spectrogram` [B, F, T] the comb explains at each pitch."""
    comb = harmonic_comb()
    template = spectrogram.new_tensor([[comb.get(tap, 0.0)] for tap in range(max(comb) + 1)])  # [bins, 1]
    start = spectrogram.new_ones(PITCHES, spectrogram.shape[-1])
    factors = shift_invariant_nmf(spectrogram, template, start, step=STEP, iterations=iterations, fixed_bases=True)
    return factors.activations * template.sum()


def first_factors(model: MaskedNMF, counts: Tensor, mean_frame: float) -> MaskedFactors:
    """The starting factors for `counts` [B, F, T], whose frames sum to about `mean_frame`.

    The template is the comb, and the noise basis and the gains are flat, at `model`'s anchors. The mask [B, K, T] is 1
    where plain NMF with those bases gives a pitch more than `THRESHOLD` of the mean frame.
    """
    pieces = len(counts)
    template = counts.new_tensor(list(harmonic_comb().values()))  # [taps]
    noise = counts.new_full((model.bins,), model.noise_anchor)  # [F]
    gains = counts.new_full((pieces, PITCHES + 1, counts.shape[-1]), model.gain_anchor)  # The last row is the noise's.

    bases = model.bases(template, noise)  # [F, K + 1]
    activations = kl_nmf(counts, bases, gains, iterations=_START_ITERATIONS, fixed_bases=True).activations
    sounds = activations[:, :-1] * template.sum() > THRESHOLD * mean_frame
    return MaskedFactors(template.expand(pieces, -1), noise.expand(pieces, -1), gains, sounds.to(counts.dtype))
