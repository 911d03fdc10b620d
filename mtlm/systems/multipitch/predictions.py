"""Recordings of any length, rate and tuning to the odds for each key, as batches of blocks."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm import tqdm

from mtlm.features.piano import HOP_S, PianoSpectrogram
from mtlm.features.tuning import estimate_tunings
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.music import Audio
from mtlm.networks.piano import PianoModel

_BLOCK_S = 32
"""The longest stretch to which the templates adapt."""

_MARGIN_S = 2
_FRAMES_PER_S = round(1 / HOP_S)

_MOST_GAIN = 30.0
"""How far a quiet block is raised towards the loudest, so that the noise in a long pause stays in the background."""

_LEAST_BLOCKS = 2
"""As many blocks are heard at once as there are pieces, or this many. So working memory does not follow the lengths."""

_BYTES_PER_BLOCK, _BYTES_PER_S = 25e6, 2e6


class _Block(NamedTuple):
    piece: int
    start_s: int
    samples: Tensor
    """With its margins."""
    sample_rate: int
    kept: slice
    """The frames between the margins."""

    @property
    def frames(self) -> int:
        return 1 + len(self.samples) * _FRAMES_PER_S // self.sample_rate


class BlockBatch(NamedTuple):
    """A batch of blocks, with the piano model's `features` of each."""

    blocks: list[_Block]
    spectra: Tensor
    activations: Tensor
    lengths: Tensor
    level: Tensor


class Heard(NamedTuple):
    """What one block of a recording says, as in `MultipitchEvidence`."""

    piece: int
    first_frame: int
    odds: Tensor
    """[T, KEYS, 4 or 5]: the fields of `KeyOdds`, and `held` if the model hears the dampers."""
    level: Tensor
    pedal: Tensor
    """[T]; 0 if the model does not hear it."""


def tunings(recordings: Sequence[Audio]) -> Tensor:
    """How many cents [B] each recording lies above A440."""
    return _by_rate(
        [audio.sample_rate for audio in recordings],
        lambda rate, chosen: estimate_tunings([recordings[index].samples for index in chosen], rate),
    )


def predict(
    model: PianoModel,
    recordings: Sequence[Audio],
    cents: Tensor,
    *,
    network: bool,
    progress: bool = False,
    **switches: bool,
) -> Iterator[Heard]:
    """What `model` hears in recordings that lie `cents` [B] above A440. `switches` are those of the templates."""
    for group in in_blocks(model, recordings, cents, progress, **switches):
        odds, dampers = model.hear(group.spectra, group.activations, group.lengths, network=network)
        keys = torch.stack([part.mT for part in (*odds, *(dampers or ())[:1])], -1)
        pedal = dampers.pedal if dampers else keys.new_zeros(keys.shape[:2])
        for block, *heard in zip(group.blocks, keys, group.level[:, None].expand_as(pedal), pedal, strict=True):
            first = block.start_s * _FRAMES_PER_S + block.kept.start
            yield Heard(block.piece, first, *(part[: block.frames][block.kept] for part in heard))


def in_blocks(
    model: PianoModel, recordings: Sequence[Audio], cents: Tensor, progress: bool = False, **switches: bool
) -> Iterator[BlockBatch]:
    """The recordings as the network takes them, in transcription and in training alike."""
    blocks = [block for piece, audio in enumerate(recordings) for block in _cut(piece, audio)]
    piece = torch.tensor([block.piece for block in blocks], device=cents.device)
    peak = torch.stack([torch.linalg.vector_norm(audio.samples, math.inf) for audio in recordings]).clamp(min=1e-30)
    size = max(_LEAST_BLOCKS, len(recordings))
    groups = [slice(start, start + size) for start in range(0, len(blocks), size)]

    loudness = torch.cat([_loudness(blocks[group], peak[piece[group]]) for group in groups])
    own = piece[:, None] == torch.arange(len(recordings), device=piece.device)
    shortfall = ((own * loudness[:, None]).amax(0)[piece] / _MOST_GAIN / loudness).clamp(min=1)
    typical = ((own * loudness[:, None].square()).sum(0) / own.sum(0)).sqrt()
    # Sound pressure grows about as the square of the velocity.
    level = (loudness / typical[piece] * shortfall).log() / 2

    spectrogram = PianoSpectrogram().to(peak.device, peak.dtype)
    with tqdm(desc="transcribing", total=len(blocks), unit="block", disable=not progress) as bar:
        for group in groups:
            spectra, lengths = _spectra(spectrogram, blocks[group], peak[piece[group]], cents[piece[group]])
            spectra = spectra / (model.level(spectra, lengths) * shortfall[group]).clamp(min=1e-5)[:, None, None, None]
            yield BlockBatch(blocks[group], *model.features(spectra, lengths, **switches), lengths, level[group])
            bar.update(len(lengths))


def prediction_bytes(audio: Audio) -> float:
    """About how much memory `audio` adds to a batch in `predict`, in float32."""
    block_s = min(audio.duration_s, _BLOCK_S + 2 * _MARGIN_S)
    return 4 * len(audio.samples) + _BYTES_PER_BLOCK + (_BYTES_PER_S + 12 * audio.sample_rate) * block_s


def _cut(piece: int, audio: Audio) -> list[_Block]:
    """Blocks of like length that start on whole seconds."""
    rate, seconds, count = audio.sample_rate, math.ceil(audio.duration_s), math.ceil(audio.duration_s / _BLOCK_S)
    blocks = []
    for index in range(count):
        start, stop = index * seconds // count, (index + 1) * seconds // count
        first = max(0, start - _MARGIN_S)
        kept = slice((start - first) * _FRAMES_PER_S, (stop - first) * _FRAMES_PER_S)
        blocks.append(_Block(piece, first, audio.samples[first * rate : (stop + _MARGIN_S) * rate], rate, kept))
    return blocks


def _centred(blocks: Sequence[_Block], peak: Tensor) -> tuple[Tensor, Tensor]:
    """The blocks' padded samples [blocks, N], less their means and over `peak` [blocks], and their numbers."""
    samples, counts = pad_ragged([block.samples for block in blocks])
    # Each mean is taken alone: its rounding is all that is left of a constant signal, and padding would change it.
    mean = torch.stack([block.samples.mean() for block in blocks])
    return samples.sub_(mean[:, None]).div_(peak[:, None]).mul_(inside(counts, samples.shape[1])), counts


def _loudness(blocks: Sequence[_Block], peak: Tensor) -> Tensor:
    samples, counts = _centred(blocks, peak)
    return (samples.square().sum(1) / counts).sqrt().clamp(min=1e-6)


def _spectra(
    spectrogram: PianoSpectrogram, blocks: Sequence[_Block], peak: Tensor, cents: Tensor
) -> tuple[Tensor, Tensor]:
    """Magnitudes [blocks, 2, BINS, T] with zeros after each block's end, and their `lengths`."""
    frames = [block.frames for block in blocks]

    def transform(rate: int, chosen: list[int]) -> Tensor:
        spectra = spectrogram(_centred([blocks[index] for index in chosen], peak[chosen])[0], rate, cents[chosen])
        return pad(spectra, (0, max(frames) - spectra.shape[-1]))

    lengths = torch.tensor(frames, device=peak.device)
    spectra = _by_rate([block.sample_rate for block in blocks], transform)
    return spectra * inside(lengths, max(frames))[:, None, None], lengths


def _by_rate(rates: Sequence[int], work: Callable[[int, list[int]], Tensor]) -> Tensor:
    """`work(rate, places)` once for each rate, since an FFT's size follows it; the rows come back in `rates`' order."""
    places = {rate: [index for index, own in enumerate(rates) if own == rate] for rate in rates}
    rows = torch.cat([work(rate, chosen) for rate, chosen in places.items()])
    order = [index for chosen in places.values() for index in chosen]
    return rows[sorted(range(len(order)), key=order.__getitem__)]
