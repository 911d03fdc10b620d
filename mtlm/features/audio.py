"""Resampling, and frame-by-frame analysis of a batch of recordings.

Shapes: B recordings of up to T frames.
"""

import math
from collections.abc import Callable, Sequence

import torch
import torchaudio.transforms
from torch import Tensor
from torch.nn.functional import conv1d, pad

from mtlm.inference.ragged import inside
from mtlm.music import Audio

__all__ = ["resample"]

# All were set by hand.
# A polyphase filter bank has (new rate / gcd) x (old rate / gcd) taps: gigabytes for a pair such as 44101 and 16000.
_MOST_TAPS = 1 << 22
_LEAST_PHASES = 16  # output channels of the resampling convolution
_CPU_BLOCK = 512  # frames analysed at once: few enough to stay in the cache, and to bound the memory
_DEVICE_BLOCK = 8192
_LOUD_FRAMES = 20  # the rank of the frame that stands for a recording's loud level


def resample(audio: Audio, rate: int) -> Audio:
    """The same sound at `rate` Hz, low-pass filtered where the rate falls. It keeps the device and the dtype."""
    if rate == audio.sample_rate:
        return audio
    samples = audio.samples
    length = math.ceil(samples.shape[-1] * rate / audio.sample_rate)
    if length == 0:
        return Audio(samples, rate)

    common = math.gcd(rate, audio.sample_rate)
    old = audio.sample_rate // common
    new = rate // common
    if new * old > _MOST_TAPS:
        # Cut or pad the whole spectrum instead.
        spectrum = torch.fft.rfft(samples, norm="forward")
        return Audio(torch.fft.irfft(spectrum, length, norm="forward"), rate)

    bank, stride, margin = _filter_bank(old, new)
    padded = pad(samples.reshape(-1, 1, samples.shape[-1]), (margin, margin + stride))
    by_phase = conv1d(padded, bank.to(samples), stride=stride)  # [batch, phases, strides]
    interleaved = by_phase.mT.reshape(*samples.shape[:-1], -1)
    return Audio(interleaved[..., :length], rate)


def _filter_bank(old: int, new: int) -> tuple[Tensor, int, int]:
    """torchaudio's filters [phases, 1, taps] from `old` samples to `new`, with their stride and the padding they need.

    A convolution with few outputs is slow, so the filters of a simple ratio are repeated for several strides.
    """
    made = torchaudio.transforms.Resample(old, new, lowpass_filter_width=24, rolloff=0.97, dtype=torch.float64)
    copies = math.ceil(_LEAST_PHASES / new)
    shifted = [pad(made.kernel, (old * copy, old * (copies - 1 - copy))) for copy in range(copies)]
    return torch.cat(shifted), old * copies, made.width


def at_rate(recordings: Sequence[Audio], rate: int) -> list[Audio]:
    """The recordings in float32 at `rate` Hz."""
    return [resample(Audio(each.samples.float(), each.sample_rate), rate) for each in recordings]


def map_frames(
    analyse: Callable[[Tensor], Sequence[Tensor]], recordings: Sequence[Audio], width: int, hop: int
) -> tuple[list[Tensor], Tensor]:
    """What `analyse` makes of frames [F, width], for every frame of B recordings: results [B, T, ...] and lengths [B].

    Frame t is centred on sample `t * hop`. The frames of all recordings are analysed together, and those past a
    recording's end not at all: their results are 0.
    """
    device = recordings[0].samples.device
    sizes = torch.tensor([len(each.samples) for each in recordings])
    lengths = sizes // hop + 1
    most = int(sizes.max()) // hop + 1

    # Join the recordings, with half a frame of silence around each.
    gap = recordings[0].samples.new_zeros(width // 2)
    parts = [gap]
    for each in recordings:
        parts += [each.samples, gap]
    windows = torch.cat(parts).unfold(0, width, 1)  # a view, with a window from every sample

    piece, frame = inside(lengths, most).nonzero().unbind(1)
    first_window = (sizes + len(gap)).cumsum(0) - sizes - len(gap)  # [B]
    starts = (first_window[piece] + frame * hop).to(device)
    block_size = _CPU_BLOCK if device.type == "cpu" else _DEVICE_BLOCK
    blocks = [analyse(windows.index_select(0, some)) for some in starts.split(block_size)]

    index = piece.to(device), frame.to(device)
    results = map(torch.cat, zip(*blocks, strict=True))
    padded = [each.new_zeros(len(sizes), most, *each.shape[1:]).index_put_(index, each) for each in results]
    return padded, lengths.to(device)


def loud_level(level: Tensor, lengths: Tensor) -> Tensor:
    """[B, 1]: a high quantile of each recording's `level` [B, T], which must be lowest in the padding.

    It is not the peak, so that it does not depend on one accent or click.
    """
    loudest = level.topk(min(level.shape[1], _LOUD_FRAMES)).values
    return loudest.gather(1, lengths.clamp_max(_LOUD_FRAMES)[:, None] - 1)
