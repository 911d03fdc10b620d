"""What surrounds each possible note: its neighbours, the key, and the places where the piece does the same again.

Every other note counts by its probability. Pitches are relative to the note's own, so a transposition changes little.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside, to_front

_TOGETHER_S = 0.045
_NEIGHBOURS, _STRIKES, _SEMITONES = 40, 6, 25
"""To each side: the notes that are looked at, and the strikes and the intervals that are told apart."""
_SPANS_S = (0.3, 1.0, 4.0, 30.0)
_SHIFTS = (0, -12, 12, -7, 7, -5, 5, -4, 4, -3, 3, -2, 2, -1, 1)
"""The transpositions in which a passage may come again."""
_SHIFT_COST, _REACH, _ECHOES = 0.5, 6, 4
_LEAST = 1e-3

NEAR = (2 * _STRIKES + 1) * (2 * _SEMITONES + 1)
AROUND = len(_SPANS_S) * (12 + 7) + 15
ECHO = 2 * _REACH + 1 + 13


class Candidates(NamedTuple):
    """Up to N possible notes in each of B passages, in order of time."""

    onset_s: Tensor
    pitch: Tensor
    odds: Tensor
    """[B, N]: the log odds that each was played, from its sound alone."""
    counts: Tensor
    """[B]"""


class ContextCues(NamedTuple):
    """For M chosen candidates of each passage."""

    near: Tensor
    """[B, M, NEAR]: the notes at each interval, in its own strike and in those before and after."""
    around: Tensor
    """[B, M, AROUND]: the pitch classes of longer and longer spans, and its place in the rhythm."""
    echoes: Tensor
    """[B, M, echoes, ECHO]: how alike another place is, and what is played there in this note's stead."""


def find_cues(notes: Candidates, chosen: Tensor) -> ContextCues:
    """The cues of the candidates whose indices are `chosen` [B, M]."""
    real = inside(notes.counts, notes.pitch.shape[1])
    weight, time = notes.odds.sigmoid() * real, notes.onset_s.where(real, 1e5).to(notes.odds.dtype)
    strike_s, strikes = _strikes(time, weight)
    anchor = _nearest(strike_s, time)
    lead_s = time - strike_s.gather(1, anchor)
    place = anchor + 0.5 * lead_s.sign() * (lead_s.abs() > _TOGETHER_S)
    own_s, own_pitch, own_place, own_anchor = (each.gather(1, chosen) for each in (time, notes.pitch, place, anchor))

    steps = torch.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, device=chosen.device)
    beside = chosen[..., None] + steps
    present = (beside >= 0) & (beside < time.shape[1]) & (steps != 0)
    their_s, their_pitch, their_place, their_weight = (_at(each, beside) for each in (time, notes.pitch, place, weight))
    apart_s, interval = their_s - own_s[..., None], their_pitch - own_pitch[..., None]
    order = (their_place - own_place[..., None]).abs().ceil().clamp(min=1) * (apart_s.abs() > _TOGETHER_S)
    cell = (order.clamp(max=_STRIKES) * apart_s.sign()).long() + _STRIKES
    # A wider interval counts as the outermost ones that are told apart.
    cell = cell * (2 * _SEMITONES + 1) + interval.clamp(-_SEMITONES, _SEMITONES) + _SEMITONES
    their_weight = their_weight * present * (order <= _STRIKES)
    near = weight.new_zeros(*chosen.shape, NEAR).scatter_add(2, cell, their_weight).clamp(max=1.5)

    gaps = _at(strike_s.diff(prepend=strike_s[:, :1] - 2), own_anchor[..., None] + steps[_NEIGHBOURS - 1 :][:4])
    gaps, own_lead = gaps.clamp(0.03, 2).log(), lead_s.gather(1, chosen).clamp(-1, 1)
    facts = [
        notes.odds.gather(1, chosen).clamp(-4, 4) / 2,
        (own_pitch - 64) / 16,
        (own_pitch - 64).abs() / 16,
        (20 * own_lead).tanh(),
        (20 * own_lead).tanh().abs(),
        (own_lead.abs() / gaps[..., 2].where(own_lead > 0, gaps[..., 1]).exp()).clamp(max=1) * 2,
        (their_weight * (order == 0) * (-(apart_s / 0.015).square()).exp()).sum(-1).clamp(max=3),
        (their_weight * (order == 0)).sum(-1).clamp(max=5) / 2,
    ]
    around = [_profiles(time, notes.pitch, weight, chosen), torch.stack(facts, -1), gaps + 1.5, gaps.diff().abs()]

    roll = weight.new_zeros(len(time), strike_s.shape[1] * 128)
    roll = roll.scatter_add(1, anchor * 128 + notes.pitch, weight * (lead_s.abs() <= _TOGETHER_S)).clamp(max=1)
    echoes = _echoes(roll.unflatten(1, (-1, 128)), strike_s, strikes, own_anchor, own_pitch, own_lead, time, notes)
    return ContextCues(near, torch.cat(around, -1), echoes)


def _at(values: Tensor, index: Tensor) -> Tensor:
    """`values` [B, N] at `index` [B, ...], which is clamped."""
    return values.gather(1, index.clamp(0, values.shape[1] - 1).flatten(1)).view(index.shape)


def _nearest(times: Tensor, wanted: Tensor) -> Tensor:
    return torch.searchsorted(((times[:, 1:] + times[:, :-1]) / 2).contiguous(), wanted.contiguous())


def _strikes(time: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The times [B, S] at which likely notes start together, with far-off ones after the last; and how many [B]."""
    likely = weight > 0.5
    before = pad(time.where(likely, -1e5).cummax(1).values, (1, -1), value=-1e5)
    starts = likely & (time - before > _TOGETHER_S)
    counts = starts.sum(1)
    packed = pad(to_front(starts, time), (0, _ECHOES + 3))[:, : int(counts.max()) + _ECHOES + 3]
    return (packed + 0.01).where(inside(counts, packed.shape[1]), 1e6), counts


def _profiles(time: Tensor, pitch: Tensor, weight: Tensor, chosen: Tensor) -> Tensor:
    """[B, M, spans * 19]: in each span, the share of each interval class, and how often this key and its kin sound."""
    apart_s = (time[:, None] - time.gather(1, chosen)[..., None]).abs()
    others = weight[:, None] * (apart_s > _TOGETHER_S)
    spread = torch.stack([others * (-(apart_s / span_s).clamp(max=30)).exp() for span_s in _SPANS_S], 2)
    keys = spread.flatten(1, 2) @ (pitch[..., None] == torch.arange(132, device=pitch.device)).to(weight.dtype)
    keys, own = keys.unflatten(1, (-1, len(_SPANS_S))), pitch.gather(1, chosen)[..., None, None]
    classes = keys.unflatten(-1, (-1, 12)).sum(-2)
    classes = classes.gather(-1, ((own + torch.arange(12, device=own.device)) % 12).expand_as(classes))
    kin = (own + own.new_tensor([0, -12, 12, -1, 1, -2, 2])).clamp(0, 131).expand(-1, -1, len(_SPANS_S), -1)
    shares = 2 * (classes / (classes.sum(-1, keepdim=True) + 1) + _LEAST).sqrt()
    return torch.cat([shares, keys.gather(-1, kin).log1p()], -1).flatten(2)


def _echoes(
    roll: Tensor,
    strike_s: Tensor,
    strikes: Tensor,
    anchor: Tensor,
    pitch: Tensor,
    lead_s: Tensor,
    time: Tensor,
    notes: Candidates,
) -> Tensor:
    """The places most like each chosen note's strike in what comes before, in what follows, and in both."""
    size, device = roll.shape[1], roll.device
    shifts, steps = torch.tensor(_SHIFTS, device=device), torch.arange(-_REACH, _REACH + 1, device=device)
    unit = roll / (roll.square().sum(-1, keepdim=True) + 0.1).sqrt()
    moved = torch.stack([unit.roll(-shift, -1) for shift in _SHIFTS], 1)
    likeness = pad(unit[:, None] @ moved.mT, (_REACH,) * 4)  # [B, shifts, S + 2 reach, S + 2 reach]
    with torch.no_grad():
        sides = [likeness[..., _REACH:-_REACH, _REACH:-_REACH] / 2 - _SHIFT_COST / 2 * (shifts != 0)[:, None, None]]
        barred = ~inside(strikes, size)[:, None, None] | torch.eye(size, dtype=torch.bool, device=device)
        # Nearer places win ties, so that the choice does not hang on rounding.
        index = torch.arange(size, device=device)
        sides[0] = (
            sides[0] - 1e-3 * (index - index[:, None] + 0.3).abs() - 2e-4 * steps.new_tensor(_SHIFTS)[:, None, None]
        )
        sides = [sides[0].masked_fill(barred, -100)] * 2
        for step in range(1, _REACH + 1):
            for side, start in enumerate((_REACH - step, _REACH + step)):
                sides[side] = sides[side].add(
                    likeness[..., start : start + size, start : start + size], alpha=0.85**step
                )
        picks = []
        for score, count in ((sides[0] + sides[1], _ECHOES + 2), (sides[0], 1), (sides[1], 1)):
            best, shift = score.max(1)
            other = best.topk(count).indices
            picks.append(torch.stack([other, shift.gather(2, other)]))
        other, shift = torch.cat(picks, -1).gather(2, anchor[None, ..., None].expand(2, -1, -1, _ECHOES + 4))
    own, width = anchor[..., None], size + 2 * _REACH
    diagonal = ((shift * width + own + _REACH) * width + other + _REACH)[..., None] + steps * (width + 1)
    alike, shift = _at(likeness.flatten(1), diagonal), shifts[shift]

    gaps = strike_s.diff(prepend=strike_s[:, :1] - 2).clamp(0.03, 2).log()
    pace = _at(gaps, own[..., None] + steps[_REACH - 1 :][:4]) - _at(gaps, other[..., None] + steps[_REACH - 1 :][:4])
    there_s, there = _at(strike_s, other) + lead_s[..., None], pitch[..., None] + shift
    # The candidates are in order of time, so those about then lie in one short run.
    run = torch.searchsorted(time, (there_s - 0.08).flatten(1)).view_as(there_s)[..., None] + torch.arange(
        16, device=device
    )
    then = ((_at(time, run) - there_s[..., None]).abs() < 0.07) & (run < notes.counts[:, None, None, None])
    weight, interval = _at(notes.odds, run), _at(notes.pitch, run) - there[..., None]
    odds = weight.where(then & (interval == 0), -5).amax(-1).clamp(-5, 5)
    weight = weight.sigmoid() * then
    masses = roll.sum(-1)
    facts = [
        2 * odds.sigmoid() - 1,
        odds / 3,
        *((weight * found).sum(-1).clamp(max=1) for found in (interval.abs() == 12, (interval.abs() - 1.5).abs() < 1)),
        (weight.sum(-1) - _at(masses, own)).clamp(-3, 3) / 2,
        shift == 0,
        shift.abs() == 12,
        (other - own).abs().log1p() / 2,
        weight.sum(-1).clamp(max=4) / 2,
    ]
    found = (other < strikes[:, None, None]) & (other != own)
    return torch.cat([alike, pace.abs().clamp(max=1), torch.stack(facts, -1)], -1) * found[..., None]
