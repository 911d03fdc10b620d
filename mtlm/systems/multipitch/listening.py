"""A recording of any length to the evidence for each key, one block at a time."""

import math

import torch
from torch import Tensor
from tqdm import tqdm

from mtlm.features.piano import HOP_S, PianoSpectrogram
from mtlm.music import Audio
from mtlm.observation.piano import Evidence, PianoModel

_BLOCK_S = 32
"""The longest stretch to which the templates adapt. Working memory follows this, and not the recording."""

_MARGIN_S = 2
_FRAMES_PER_S = round(1 / HOP_S)

_MOST_GAIN = 30.0
"""How far a quiet block is raised towards the loudest, so that the noise in a long pause stays in the background."""


def listen(
    model: PianoModel, audio: Audio, cents: float, *, network: bool, progress: bool = False, **switches: bool
) -> Evidence:
    """The evidence [KEYS, T] in `audio`, tuned `cents` above A440. `switches` are those of the templates."""
    rate, count = audio.sample_rate, math.ceil(audio.duration_s / _BLOCK_S)
    seconds = math.ceil(audio.duration_s)
    edges = [index * seconds // count for index in range(count + 1)]
    spectrogram = PianoSpectrogram(cents).to(audio.samples.device, audio.samples.dtype)
    peak = torch.linalg.vector_norm(audio.samples, math.inf).clamp(min=1e-30)

    def block(index: int) -> Tensor:
        samples = audio.samples[max(0, edges[index] - _MARGIN_S) * rate : (edges[index + 1] + _MARGIN_S) * rate]
        return (samples - samples.mean()) / peak

    loudness = torch.stack([block(index).square().mean().sqrt() for index in range(count)]).clamp(min=1e-6)
    shortfall = (loudness.max() / _MOST_GAIN / loudness).clamp(min=1)
    # Sound pressure grows about as the square of the velocity.
    force = (loudness / loudness.square().mean().sqrt() * shortfall).log() / 2

    parts = []
    for index in tqdm(range(count), "transcribing", unit="block", disable=not progress):
        spectra = spectrogram(block(index), rate)
        spectra = spectra / (model.level(spectra) * shortfall[index]).clamp(min=1e-5)
        features = model.features(spectra[None], **switches)
        evidence = torch.cat(list(model(*features, network=network)))
        evidence[-1] += force[index]
        start = min(edges[index], _MARGIN_S) * _FRAMES_PER_S
        stop = start + (edges[index + 1] - edges[index]) * _FRAMES_PER_S
        parts.append(evidence[..., start:stop].clone())
    return Evidence(*torch.cat(parts, -1))
