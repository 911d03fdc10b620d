"""Operations on sampled audio."""

import math
from collections.abc import Callable, Sequence

import torch
import torchaudio.functional
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import pad_ragged
from mtlm.music import Audio

__all__ = ["resample"]

# A polyphase filter bank has (new rate / gcd) x (old rate / gcd) taps: gigabytes for a pair such as 44101 and 16000.
_MOST_TAPS = 1 << 22
_BLOCK = 2048  # frames analysed at once, which bounds the memory
_LOUD_FRAMES = 20


def resample(audio: Audio, rate: int) -> Audio:
    """The same sound at `rate` Hz, low-pass filtered where the rate falls. It keeps the device and the dtype."""
    if rate == audio.sample_rate:
        return audio
    samples = audio.samples
    length = math.ceil(samples.shape[-1] * rate / audio.sample_rate)
    if length == 0:
        return Audio(samples, rate)
    common = math.gcd(rate, audio.sample_rate)
    if (rate // common) * (audio.sample_rate // common) > _MOST_TAPS:
        return Audio(torch.fft.irfft(torch.fft.rfft(samples, norm="forward"), length, norm="forward"), rate)
    changed = torchaudio.functional.resample(samples, audio.sample_rate, rate, lowpass_filter_width=24, rolloff=0.97)
    return Audio(changed, rate)


def at_rate(recordings: Sequence[Audio], rate: int) -> tuple[Tensor, Tensor]:
    """B recordings as float32 samples [B, N] at `rate` Hz, with zeros after each end, and their lengths [B]."""
    return pad_ragged([resample(Audio(each.samples.float(), each.sample_rate), rate).samples for each in recordings])


def map_frames(
    analyse: Callable[[Tensor], Sequence[Tensor]], samples: Tensor, lengths: Tensor, width: int, hop: int
) -> list[Tensor]:
    """What `analyse` makes of frames [F, width], for every frame of `samples` [B, N]: results [B, T, ...].

    Frame t is centred on sample `t * hop`. The frames of all recordings are analysed together, and those past a
    recording's length [B] not at all: their results are 0.
    """
    count = samples.shape[1] // hop + 1
    frames = pad(samples, (width // 2, width // 2)).unfold(1, width, hop)
    piece, frame = (torch.arange(count, device=samples.device) <= lengths[:, None] // hop).nonzero().unbind(1)
    blocks = [analyse(frames[place]) for place in zip(piece.split(_BLOCK), frame.split(_BLOCK), strict=True)]
    joined = (torch.cat(parts) for parts in zip(*blocks, strict=True))
    return [each.new_zeros(len(samples), count, *each.shape[1:]).index_put_((piece, frame), each) for each in joined]


def loud_level(level: Tensor, lengths: Tensor) -> Tensor:
    """[B, 1]: a high quantile of each recording's `level` [B, T], which must be lowest in the padding.

    It is not the peak, so that one knock on the microphone does not silence the rest.
    """
    loudest = level.topk(min(level.shape[1], _LOUD_FRAMES)).values
    return loudest.gather(1, lengths.clamp_max(_LOUD_FRAMES)[:, None] - 1)
