"""Automatic gain control: the gain that brings a very quiet passage up to the loud ones, and a knock down to them.

The front ends judge levels against the whole recording, and this gain lets them. It is 0 dB throughout a recording
with ordinary dynamics.

A passage's level is read at its *attacks*, the frames in which a new sound starts, and is held until the next one. So
hiss, hum and the decay of a note are never taken for a quiet passage, however long they last.

Shapes: B recordings of up to T frames, `HOP_S` apart; F frames in a block. Levels are in dB.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, max_pool1d, pad

from mtlm.features.audio import at_rate, map_frames
from mtlm.inference.ragged import inside, repeat_last, to_front
from mtlm.music import Audio

HOP_S = 0.04

# All were set by hand, so that the real clips of docs/results.md keep their figures.
_RATE = 16000
_WINDOW = 2048  # samples: 128 ms, which resolves the partials of a bass

# Attacks.
_PAST_WINDOWS = 2  # a frame is compared with so many windows before it
_NEW_DB = 10.0  # a new bin lies this far above all of them
_PARTIAL_DB = 14.0  # a partial lies this far above the mean level of the bins on either side of it,
_SIDE_BINS = 12  # which are so many
_ATTACK_SHARE = 0.1  # the least share of an attack's power that is new
_BASS_BINS = 32  # up to 250 Hz
_RANGE_DB = 100.0  # further under the loudest frame lies only the rounding error of digital silence

# Passages. A note has about three frames of attack.
_QUIET_ATTACKS = 15  # the fewest attacks of a quiet passage,
_QUIET_FRAMES = 51  # and its fewest frames: 2 s
_LOUD_ATTACKS = 9  # the fewest attacks of a loud passage; fewer are a knock
_ORDINARY_DIP_DB = 15.0  # a passage that lies no further under the loudest is left as it is
_ORDINARY_PEAK_DB = 12.0  # and so is a frame that lies no further above that


@torch.no_grad()
def levelling_gain(recordings: Sequence[Audio], *, pitched: bool = True) -> Tensor:
    """The gain [B, T] in dB for each frame. Past a recording's end its last value repeats.

    Args:
        recordings: of any lengths and sample rates. None affects another's gain.
        pitched: only partials make an attack, so that the coughs and the rustling in a pause stay quiet.
    """
    width = (2 * _PAST_WINDOWS + 1) * _WINDOW
    analyse = partial(_analyse, pitched=pitched)
    analysed, lengths = map_frames(analyse, at_rate(recordings, _RATE), width, round(HOP_S * _RATE))
    level, is_attack, is_low_attack = analysed

    is_attack = is_attack | (is_low_attack & _is_bass_line(level, is_attack, is_low_attack))
    peak = level.where(inside(lengths, level.shape[1]), -torch.inf).amax(1, keepdim=True)
    is_attack = is_attack & (level > peak - _RANGE_DB)

    passage = repeat_last(_passage_level(level, is_attack, lengths), lengths)
    loudest = passage.amax(1, keepdim=True)
    boost = _correction(loudest - passage, _ORDINARY_DIP_DB)
    cut = _correction(level + boost - loudest, _ORDINARY_PEAK_DB)
    gain = (boost - cut).where(is_attack.any(1, keepdim=True), 0)
    return repeat_last(gain, lengths)


def gain_factors(gain_db: Tensor, hop_s: float, count: int) -> Tensor:
    """`gain_db` [B, T] as factors on the amplitude [B, count], at times that are `hop_s` apart from 0."""
    last = math.ceil(count * hop_s / HOP_S) + 1  # a frame that lies past all those times
    frames = torch.arange(last + 1, device=gain_db.device).clamp(max=gain_db.shape[1] - 1)
    size = round(last * HOP_S / hop_s) + 1
    factors = interpolate(10 ** (gain_db[:, None, frames] / 20), size, mode="linear", align_corners=True)
    return factors[:, 0, :count]


def levelled(recordings: Sequence[Audio], gain_db: Tensor) -> list[Audio]:
    """The recordings under their `gain_db` [B, T]. Those that it would not change are not copied."""
    results = []
    for audio, gain, changes in zip(recordings, gain_db, gain_db.any(1).tolist(), strict=True):
        if changes:
            factors = gain_factors(gain[None].to(audio.samples), 1 / audio.sample_rate, len(audio.samples))[0]
            # A varying gain would turn a constant offset into sound.
            audio = Audio((audio.samples - audio.samples.mean()).mul_(factors), audio.sample_rate)
        results.append(audio)
    return results


def _analyse(frames: Tensor, pitched: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The level [F] of the middle window of `frames` [F, samples], and whether [F] it is an attack.

    Also whether [F] any low sound starts in it, be that a bass note or a thump.
    """
    windows = frames.unflatten(1, (-1, _WINDOW))[:, : _PAST_WINDOWS + 1]
    taper = torch.hann_window(_WINDOW, dtype=frames.dtype, device=frames.device)
    offset = (windows * (taper / taper.sum())).sum(2, keepdim=True)
    spectra = torch.fft.rfft((windows - offset) * taper)
    power = spectra.real.square() + spectra.imag.square() + 1e-24  # [F, windows, bins]
    total = power.sum(2, keepdim=True)
    now = power[:, -1]  # [F, bins]

    # A louder past is scaled down to the present, so that a soft note is new even straight after a loud one.
    past = power[:, :-1] * (total[:, -1:] / total[:, :-1]).clamp(max=1)
    past = max_pool1d(past.amax(1), 3, 1, 1)  # a partial may drift by a bin
    is_new = now > 10 ** (_NEW_DB / 10) * past
    new_low_power = (now * is_new)[:, :_BASS_BINS].sum(1)

    if pitched:
        bin_db = 10 * now.log10()
        padded = pad(bin_db, (_SIDE_BINS, _SIDE_BINS), value=torch.inf)  # Rumble under 90 Hz is no partial.
        means = avg_pool1d(padded, _SIDE_BINS, 1)
        below, above = means[:, : -_SIDE_BINS - 1], means[:, _SIDE_BINS + 1 :]
        is_new &= bin_db > below.maximum(above) + _PARTIAL_DB

    total = total[:, -1, 0]
    new_power = (now * is_new).sum(1)
    return 10 * total.log10(), new_power > _ATTACK_SHARE * total, new_low_power > _ATTACK_SHARE * total


def _is_bass_line(level: Tensor, is_attack: Tensor, is_low_attack: Tensor) -> Tensor:
    """[B, 1]: whether the low sounds are the music, and no knocks, since they are loud and outnumber the attacks.

    A dull bass has its partials too low and too close to make attacks. The arguments are [B, T].
    """
    is_low_alone = is_low_attack & ~is_attack
    typical = level.where(is_attack, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(-torch.inf)
    count = (is_low_alone & (level > typical - _ORDINARY_DIP_DB)).sum(1, keepdim=True)
    return (count >= _LOUD_ATTACKS) & (count > is_attack.sum(1, keepdim=True))


def _passage_level(level: Tensor, is_attack: Tensor, lengths: Tensor) -> Tensor:
    """[B, T]: the level of the loud attacks in each frame's passage. It may change only at an attack."""
    attacks = to_front(is_attack, level)  # [B, T], of which the first `counts` are attacks
    counts = is_attack.sum(1).clamp(min=1)

    # Among the attacks, fill the short dips and remove the short peaks. Neither moves a step.
    # The dips at the ends are filled last, or one beside a knock would make a loud passage of it.
    attacks = _closing(attacks, counts, _QUIET_ATTACKS, at_ends=False)
    attacks = -_closing(-attacks, counts, _LOUD_ATTACKS)
    attacks = _closing(attacks, counts, _QUIET_ATTACKS)

    latest = (is_attack.cumsum(1) - 1).clamp(min=0)
    return _closing(attacks.gather(1, latest), lengths, _QUIET_FRAMES)


def _closing(values: Tensor, lengths: Tensor, size: int, at_ends: bool = True) -> Tensor:
    """The morphological closing of the first `lengths` [B] of `values` [B, T], which fills the dips under `size` long.

    Each value becomes the least, over the windows that hold it, of the window's greatest value. With `at_ends`,
    only the windows that lie wholly inside count, so that a short dip at either end is filled too.
    """
    is_value = inside(lengths, values.shape[1])
    greatest = values.where(is_value, -torch.inf).amax(1, keepdim=True)
    outside = torch.inf if at_ends else -torch.inf
    padded = pad(values.where(is_value, outside), (size - 1, size - 1), value=outside)
    closed = -max_pool1d(-max_pool1d(padded, size, 1), size, 1)
    return closed.minimum(greatest)  # for a row that is shorter than a window


def _correction(excess_db: Tensor, ordinary_db: float) -> Tensor:
    """How much of `excess_db` to undo: none up to `ordinary_db`, all from twice that, and linearly more between."""
    return (2 * (excess_db - ordinary_db)).minimum(excess_db).clamp(min=0)
