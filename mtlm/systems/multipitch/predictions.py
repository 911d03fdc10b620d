"""Running the piano model on recordings of any length, sample rate and tuning.

A recording is cut into overlapping blocks. Each block's spectrograms are normalised for loudness, the model predicts a
batch of blocks at a time, and the overlaps are dropped from its outputs.

Shapes: B recordings, T frames of 20 ms in a block, KEYS = 88, BINS = 288.
"""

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

_FRAMES_PER_S = round(1 / HOP_S)

# Set by hand.
_BLOCK_S = 32
"""The longest block, without its margins. The templates adapt to each block."""
_MARGIN_S = 2
"""The context to either side of a block."""
_MOST_GAIN = 30.0
"""The most that a block is amplified relative to the loudest, so that the noise in a long pause stays quiet."""
_LEAST_BLOCKS = 2
"""A batch has as many blocks as there are recordings, or this many. So working memory does not follow the lengths."""

# Rough estimates of a block's working memory.
_BYTES_PER_BLOCK = 25e6
_BYTES_PER_S = 2e6
_BYTES_PER_SAMPLE = 12


class _Block(NamedTuple):
    """A stretch of one recording."""

    piece: int
    """The index of the recording."""
    start_s: int
    """The time of its first sample."""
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
    """[blocks, 2, BINS, T], log-compressed, with long and with short windows."""
    activations: Tensor
    """[blocks, 2, KEYS, T], log-compressed, of the attack and the decay templates."""
    lengths: Tensor
    """[blocks]: the frames of each."""
    level: Tensor
    """[blocks]: the log of the block's typical velocity over its recording's."""


class BlockPredictions(NamedTuple):
    """The model's outputs for one block without its margins, which starts at `first_frame` of recording `piece`."""

    piece: int
    first_frame: int
    odds: Tensor
    """[T, KEYS, 4 or 5]: the fields of `KeyOdds`, and `held` if the model predicts it."""
    level: Tensor
    """[T]: the block's `BlockBatch.level`, repeated."""
    pedal: Tensor
    """[T]: the log odds that the pedal is down; 0 if the model does not predict it."""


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
) -> Iterator[BlockPredictions]:
    """The outputs of `model` for each block of recordings that lie `cents` [B] above A440.

    `network` chooses the network over the linear filter, and `switches` are those of `Templates.forward`.
    """
    for batch in in_blocks(model, recordings, cents, progress, **switches):
        odds, dampers = model.predict(batch.spectra, batch.activations, batch.lengths, network=network)
        fields = (*odds, dampers.held) if dampers else odds
        key_odds = torch.stack([field.mT for field in fields], -1)  # [blocks, T, KEYS, 4 or 5]
        pedal = dampers.pedal if dampers else key_odds.new_zeros(key_odds.shape[:2])  # [blocks, T]
        level = batch.level[:, None].expand_as(pedal)

        for block, *outputs in zip(batch.blocks, key_odds, level, pedal, strict=True):
            first_frame = block.start_s * _FRAMES_PER_S + block.kept.start
            trimmed = [output[: block.frames][block.kept] for output in outputs]
            yield BlockPredictions(block.piece, first_frame, *trimmed)


def in_blocks(
    model: PianoModel, recordings: Sequence[Audio], cents: Tensor, progress: bool = False, **switches: bool
) -> Iterator[BlockBatch]:
    """The network's inputs for recordings that lie `cents` [B] above A440, in transcription and in training alike."""
    blocks = [block for piece, audio in enumerate(recordings) for block in _cut(piece, audio)]
    piece = torch.tensor([block.piece for block in blocks], device=cents.device)  # [blocks]
    peaks = [torch.linalg.vector_norm(audio.samples, math.inf) for audio in recordings]
    peak = torch.stack(peaks).clamp(min=1e-30)  # [B]
    size = max(_LEAST_BLOCKS, len(recordings))
    groups = [slice(start, start + size) for start in range(0, len(blocks), size)]

    rms = torch.cat([_rms(blocks[group], peak[piece[group]]) for group in groups])  # [blocks]
    attenuation, level = _block_levels(rms, piece, len(recordings))

    spectrogram = PianoSpectrogram().to(peak.device, peak.dtype)
    with tqdm(desc="transcribing", total=len(blocks), unit="block", disable=not progress) as bar:
        for group in groups:
            spectra, lengths = _spectra(spectrogram, blocks[group], peak[piece[group]], cents[piece[group]])
            divisor = (model.level(spectra, lengths) * attenuation[group]).clamp(min=1e-5)
            spectra = spectra / divisor[:, None, None, None]
            yield BlockBatch(blocks[group], *model.features(spectra, lengths, **switches), lengths, level[group])
            bar.update(len(lengths))


def prediction_bytes(audio: Audio) -> float:
    """About how much memory `audio` adds to a batch in `predict`, in float32."""
    block_s = min(audio.duration_s, _BLOCK_S + 2 * _MARGIN_S)
    bytes_per_s = _BYTES_PER_S + _BYTES_PER_SAMPLE * audio.sample_rate
    return 8 * len(audio.samples) + _BYTES_PER_BLOCK + bytes_per_s * block_s


def _cut(piece: int, audio: Audio) -> list[_Block]:
    """`audio` as blocks of nearly equal length that start on whole seconds."""
    rate = audio.sample_rate
    seconds = math.ceil(audio.duration_s)
    count = math.ceil(audio.duration_s / _BLOCK_S)

    blocks = []
    for index in range(count):
        start_s = index * seconds // count
        stop_s = (index + 1) * seconds // count
        first_s = max(0, start_s - _MARGIN_S)
        samples = audio.samples[first_s * rate : (stop_s + _MARGIN_S) * rate]
        kept = slice((start_s - first_s) * _FRAMES_PER_S, (stop_s - first_s) * _FRAMES_PER_S)
        blocks.append(_Block(piece, first_s, samples, rate, kept))
    return blocks


def _block_levels(rms: Tensor, piece: Tensor, pieces: int) -> tuple[Tensor, Tensor]:
    """From the `rms` and the recording of each block: its attenuation and its `BlockBatch.level`, all [blocks].

    The attenuation is the factor by which a very quiet block stays below unit level, and 1 for any other.
    """
    is_in_piece = piece[:, None] == torch.arange(pieces, device=piece.device)  # [blocks, B]
    loudest = (is_in_piece * rms[:, None]).amax(0)  # [B]
    attenuation = (loudest[piece] / _MOST_GAIN / rms).clamp(min=1)

    mean_square = (is_in_piece * rms[:, None].square()).sum(0) / is_in_piece.sum(0)  # [B]
    pressure_ratio = rms / mean_square.sqrt()[piece] * attenuation
    return attenuation, pressure_ratio.log() / 2  # Sound pressure grows about as the square of the velocity.


def _centred(blocks: Sequence[_Block], peak: Tensor) -> tuple[Tensor, Tensor]:
    """The zero-padded samples [blocks, N], less their means and over `peak` [blocks]; and their counts [blocks]."""
    samples, counts = pad_ragged([block.samples for block in blocks])
    # Each mean is taken alone: its rounding is all that is left of a constant signal, and padding would change it.
    mean = torch.stack([block.samples.mean() for block in blocks])
    samples.sub_(mean[:, None]).div_(peak[:, None])
    return samples.mul_(inside(counts, samples.shape[1])), counts


def _rms(blocks: Sequence[_Block], peak: Tensor) -> Tensor:
    """[blocks]: the root mean square of each block, relative to its recording's `peak` [blocks]."""
    samples, counts = _centred(blocks, peak)
    mean_square = samples.square().sum(1) / counts
    return mean_square.sqrt().clamp(min=1e-6)


def _spectra(
    spectrogram: PianoSpectrogram, blocks: Sequence[_Block], peak: Tensor, cents: Tensor
) -> tuple[Tensor, Tensor]:
    """Magnitudes [blocks, 2, BINS, T] with zeros after each block's end, and the frames [blocks] of each."""
    frames = [block.frames for block in blocks]

    def transform(rate: int, chosen: list[int]) -> Tensor:
        samples, _ = _centred([blocks[index] for index in chosen], peak[chosen])
        spectra = spectrogram(samples, rate, cents[chosen])
        return pad(spectra, (0, max(frames) - spectra.shape[-1]))

    lengths = torch.tensor(frames, device=peak.device)
    spectra = _by_rate([block.sample_rate for block in blocks], transform)
    return spectra * inside(lengths, max(frames))[:, None, None], lengths


def _by_rate(rates: Sequence[int], compute: Callable[[int, list[int]], Tensor]) -> Tensor:
    """One row for each of `rates`, from `compute(rate, indices)` once for each rate, since an FFT's size follows it."""
    indices_by_rate: dict[int, list[int]] = {}
    for index, rate in enumerate(rates):
        indices_by_rate.setdefault(rate, []).append(index)
    rows = torch.cat([compute(rate, indices) for rate, indices in indices_by_rate.items()])

    index_of_row = [index for indices in indices_by_rate.values() for index in indices]
    row_of_index = sorted(range(len(index_of_row)), key=index_of_row.__getitem__)
    return rows[row_of_index]
