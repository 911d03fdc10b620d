"""Operations on sampled audio."""

import math

import torch
import torchaudio.functional

from mtlm.music import Audio

__all__ = ["resample"]

# A polyphase filter bank has (new rate / gcd) x (old rate / gcd) taps: gigabytes for a pair such as 44101 and 16000.
_MOST_TAPS = 1 << 22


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
