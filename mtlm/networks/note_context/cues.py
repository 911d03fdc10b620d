"""Features of the musical context of each candidate note: its neighbours, the key, and repeats of its passage.

Every other note counts by its probability. Pitches are relative to the note's own, so a transposition changes little.
A *strike* is a time at which likely notes start together, and an *echo* is another strike whose surroundings are alike.

Shapes: B passages, N candidates, M of them chosen, S strikes, E echoes. Scales and clamps without a name only bring a
feature to about unit size. They and the named constants were set by hand, and the
shipped network was trained with them.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside, to_front

_TOGETHER_S = 0.045
"""Onsets no further apart than this are simultaneous."""
_TIGHT_S = 0.015
"""The width of the Gaussian that counts the notes almost exactly on a candidate's onset."""
_GAP_RANGE_S = (0.03, 2)
"""The time between two strikes is clamped to this range."""

# To each side of a candidate:
_NEIGHBOURS = 40
"""The candidates that are looked at."""
_STRIKES = 6
"""The strikes that are told apart."""
_SEMITONES = 25
"""The intervals that are told apart. A wider one counts as the widest."""

_SPANS_S = (0.3, 1.0, 4.0, 30.0)
"""The time constants of the exponential windows of the pitch profiles."""
_RELATED_KEYS = (0, -12, 12, -1, 1, -2, 2)
"""Semitones to the keys that a profile counts singly: the note's own, its octaves and its neighbours."""
_SHARE_FLOOR = 1e-3
"""Keeps the gradient of a share's square root finite."""

_SHIFTS = (0, -12, 12, -7, 7, -5, 5, -4, 4, -3, 3, -2, 2, -1, 1)
"""The transpositions, in semitones, in which a passage may be repeated."""
_SHIFT_COST = 0.5
"""What a transposed echo loses, where two equal strikes have a similarity near 1."""
_REACH = 6
"""The strikes to each side that are compared."""
_DECAY = 0.85
"""The factor by which a compared strike's weight falls with each step away."""
_TWO_SIDED_ECHOES = 6
"""The echoes chosen by both sides together. One more is chosen by each side alone, so E is 8."""
_ECHO_TOLERANCE_S = 0.07
"""How near to the matching time in an echo a candidate must start to count."""
_ECHO_LOOKBACK_S = 0.08
_ECHO_CANDIDATES = 16
"""Such candidates are sought among so many, starting so long before that time."""

NEAR = (2 * _STRIKES + 1) * (2 * _SEMITONES + 1)
AROUND = len(_SPANS_S) * (12 + len(_RELATED_KEYS)) + 15
ECHO = 2 * _REACH + 1 + 13


class Candidates(NamedTuple):
    """Up to N possible notes in each of B passages, in order of time."""

    onset_s: Tensor
    """[B, N]"""
    pitch: Tensor
    """[B, N]: MIDI numbers."""
    odds: Tensor
    """[B, N]: the log odds that each was played, from its sound alone."""
    counts: Tensor
    """[B]: the candidates of each passage."""


class ContextCues(NamedTuple):
    """For M chosen candidates of each passage."""

    near: Tensor
    """[B, M, NEAR]: the notes at each interval, in its own strike and in those before and after."""
    around: Tensor
    """[B, M, AROUND]: the pitch classes of longer and longer spans, and its place in the rhythm."""
    echoes: Tensor
    """[B, M, E, ECHO]: how similar each echo is, and what is played there in place of this note."""


class _Timeline(NamedTuple):
    """The candidates of B passages, grouped into strikes."""

    time_s: Tensor
    """[B, N]: the onsets, with the padding far in the future."""
    weight: Tensor
    """[B, N]: the probability of each candidate, and 0 in the padding."""
    strike_s: Tensor
    """[B, S]: the time of each strike, with the padding further still."""
    strike_counts: Tensor
    """[B]"""
    strike: Tensor
    """[B, N]: the index of the strike nearest to each candidate."""
    lag_s: Tensor
    """[B, N]: how long after that strike the candidate starts."""


def find_cues(notes: Candidates, chosen: Tensor) -> ContextCues:
    """The features of the candidates whose indices are `chosen` [B, M]."""
    timeline = _timeline(notes)
    near, chord_cues = _neighbour_cues(notes, timeline, chosen)

    # The gaps that end at the strike before the candidate's, at its own, and at the next two.
    log_gaps = _gaps_around(timeline.strike_s, timeline.strike.gather(1, chosen))  # [B, M, 4]
    lag_s = timeline.lag_s.gather(1, chosen).clamp(-1, 1)
    enclosing_gap_s = log_gaps[..., 2].where(lag_s > 0, log_gaps[..., 1]).exp()
    pitch = notes.pitch.gather(1, chosen)
    own_cues = [  # each [B, M]
        notes.odds.gather(1, chosen).clamp(-4, 4) / 2,
        (pitch - 64) / 16,
        (pitch - 64).abs() / 16,
        (20 * lag_s).tanh(),
        (20 * lag_s).tanh().abs(),
        (lag_s.abs() / enclosing_gap_s).clamp(max=1) * 2,  # 1 halfway between two strikes
    ]
    around = [
        _pitch_profiles(timeline.time_s, notes.pitch, timeline.weight, chosen),
        torch.stack([*own_cues, *chord_cues], -1),
        log_gaps + 1.5,
        log_gaps.diff().abs(),
    ]
    return ContextCues(near, torch.cat(around, -1), _echo_cues(notes, timeline, chosen))


def _timeline(notes: Candidates) -> _Timeline:
    is_note = inside(notes.counts, notes.pitch.shape[1])
    weight = notes.odds.sigmoid() * is_note
    time_s = notes.onset_s.where(is_note, 1e5).to(notes.odds.dtype)
    strike_s, strike_counts = _strikes(time_s, weight)

    midpoints = (strike_s[:, 1:] + strike_s[:, :-1]) / 2
    strike = torch.searchsorted(midpoints.contiguous(), time_s.contiguous())
    lag_s = time_s - strike_s.gather(1, strike)
    return _Timeline(time_s, weight, strike_s, strike_counts, strike, lag_s)


def _strikes(time_s: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The times [B, S] at which likely notes start together, with far-off ones after the last; and how many [B]."""
    likely = weight > 0.5
    latest_s = time_s.where(likely, -1e5).cummax(1).values
    previous_s = pad(latest_s, (1, -1), value=-1e5)  # [B, N]: the onset of the likely note before each
    starts = likely & (time_s - previous_s > _TOGETHER_S)
    counts = starts.sum(1)

    # Spare strikes, so that even an empty passage has enough to choose the echoes from.
    spare = _TWO_SIDED_ECHOES + 1
    size = int(counts.max()) + spare
    first_onset_s = pad(to_front(starts, time_s), (0, spare))[:, :size]
    strike_s = first_onset_s + 0.01  # A chord's other notes come a little after its first.
    return strike_s.where(inside(counts, strike_s.shape[1]), 1e6), counts


def _gaps_around(strike_s: Tensor, strike: Tensor) -> Tensor:
    """[B, ..., 4]: the log seconds from the strike before to each of the strikes `strike` [B, ...] + (-1, 0, 1, 2)."""
    shortest_s, longest_s = _GAP_RANGE_S
    gaps_s = strike_s.diff(prepend=strike_s[:, :1] - longest_s)  # [B, S]
    index = strike[..., None] + torch.arange(-1, 3, device=strike.device)
    return _at(gaps_s, index).clamp(shortest_s, longest_s).log()


def _neighbour_cues(notes: Candidates, timeline: _Timeline, chosen: Tensor) -> tuple[Tensor, list[Tensor]]:
    """A piano roll [B, M, NEAR] of strikes by intervals around each chosen note, and two sizes [B, M] of its chord."""
    # A position counts strikes. A candidate that is on none lies halfway between two.
    is_between = timeline.lag_s.abs() > _TOGETHER_S
    position = timeline.strike + 0.5 * timeline.lag_s.sign() * is_between  # [B, N]

    offsets = torch.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, device=chosen.device)
    neighbour = chosen[..., None] + offsets  # [B, M, neighbours], as is all that follows
    exists = (neighbour >= 0) & (neighbour < position.shape[1]) & (offsets != 0)

    def relative(values: Tensor) -> Tensor:
        return _at(values, neighbour) - values.gather(1, chosen)[..., None]

    apart_s = relative(timeline.time_s)
    strikes_apart = relative(position).abs().ceil().clamp(min=1)
    strikes_apart = strikes_apart * (apart_s.abs() > _TOGETHER_S)
    weight = _at(timeline.weight, neighbour) * exists * (strikes_apart <= _STRIKES)

    row = (strikes_apart.clamp(max=_STRIKES) * apart_s.sign()).long() + _STRIKES
    column = relative(notes.pitch).clamp(-_SEMITONES, _SEMITONES) + _SEMITONES
    cell = row * (2 * _SEMITONES + 1) + column
    roll = weight.new_zeros(*chosen.shape, NEAR).scatter_add(2, cell, weight).clamp(max=1.5)

    # The expected number of other notes almost exactly on this onset, and in its chord.
    in_chord = strikes_apart == 0
    closeness = (-(apart_s / _TIGHT_S).square()).exp()
    tight_size = (weight * in_chord * closeness).sum(-1).clamp(max=3)
    chord_size = (weight * in_chord).sum(-1).clamp(max=5) / 2
    return roll, [tight_size, chord_size]


def _pitch_profiles(time_s: Tensor, pitch: Tensor, weight: Tensor, chosen: Tensor) -> Tensor:
    """[B, M, spans * (12 + 7)]: in each window, the share of each interval class and the counts of `_RELATED_KEYS`."""
    # Each note outside the chosen one's chord counts by its probability times exp(-|time apart| / span).
    apart_s = (time_s[:, None] - time_s.gather(1, chosen)[..., None]).abs()  # [B, M, N]
    others = weight[:, None] * (apart_s > _TOGETHER_S)
    windows = [others * (-(apart_s / span_s).clamp(max=30)).exp() for span_s in _SPANS_S]
    windowed = torch.stack(windows, 2)  # [B, M, spans, N]

    keys = torch.arange(11 * 12, device=pitch.device)  # MIDI's range, in whole octaves
    is_key = (pitch[..., None] == keys).to(weight.dtype)  # [B, N, keys]
    key_counts = (windowed.flatten(1, 2) @ is_key).unflatten(1, (-1, len(_SPANS_S)))  # [B, M, spans, keys]

    # Fold the octaves, and rotate so that the note's own pitch class comes first.
    own = pitch.gather(1, chosen)[..., None, None]
    class_counts = key_counts.unflatten(-1, (-1, 12)).sum(-2)  # [B, M, spans, 12]
    rotation = (own + torch.arange(12, device=own.device)) % 12
    class_counts = class_counts.gather(-1, rotation.expand_as(class_counts))
    shares = class_counts / (class_counts.sum(-1, keepdim=True) + 1)
    root_shares = 2 * (shares + _SHARE_FLOOR).sqrt()

    related = (own + own.new_tensor(_RELATED_KEYS)).clamp(0, len(keys) - 1)
    related_counts = key_counts.gather(-1, related.expand(-1, -1, len(_SPANS_S), -1))  # [B, M, spans, 7]
    return torch.cat([root_shares, related_counts.log1p()], -1).flatten(2)


def _echo_cues(notes: Candidates, timeline: _Timeline, chosen: Tensor) -> Tensor:
    """[B, M, E, ECHO]: for each echo, 13 similarities of strikes, 4 differences in rhythm, and 9 further features."""
    device = chosen.device
    roll = _strike_roll(notes.pitch, timeline)  # [B, S, 128]
    similarity = _self_similarity(roll)
    own = timeline.strike.gather(1, chosen)[..., None]  # [B, M, 1]
    echo, shift_index = _best_echoes(similarity, timeline.strike_counts, own)  # each [B, M, E]
    shift = torch.tensor(_SHIFTS, device=device)[shift_index]

    # The similarity of the strikes own + k and echo + k, for |k| <= reach: a diagonal of the flattened matrix.
    width = similarity.shape[-1]
    centre = (shift_index * width + own + _REACH) * width + echo + _REACH
    steps = torch.arange(-_REACH, _REACH + 1, device=device)
    diagonal = _at(similarity.flatten(1), centre[..., None] + steps * (width + 1))  # [B, M, E, 13]

    gap_ratios = _gaps_around(timeline.strike_s, own) - _gaps_around(timeline.strike_s, echo)  # [B, M, E, 4]

    # When and at what pitch the note would be played in the echo.
    lag_s = timeline.lag_s.gather(1, chosen).clamp(-1, 1)
    expected_s = _at(timeline.strike_s, echo) + lag_s[..., None]  # [B, M, E]
    expected_pitch = notes.pitch.gather(1, chosen)[..., None] + shift

    # The candidates are in order of time, so those near that time lie in one short run.
    first = torch.searchsorted(timeline.time_s, (expected_s - _ECHO_LOOKBACK_S).flatten(1)).view_as(expected_s)
    run = first[..., None] + torch.arange(_ECHO_CANDIDATES, device=device)  # [B, M, E, candidates]
    error_s = _at(timeline.time_s, run) - expected_s[..., None]
    on_time = (error_s.abs() < _ECHO_TOLERANCE_S) & (run < notes.counts[:, None, None, None])
    interval = _at(notes.pitch, run) - expected_pitch[..., None]
    run_odds = _at(notes.odds, run)

    match_odds = run_odds.where(on_time & (interval == 0), -5).amax(-1).clamp(-5, 5)  # [B, M, E]
    weight = run_odds.sigmoid() * on_time
    is_octave = interval.abs() == 12
    is_step = (interval.abs() == 1) | (interval.abs() == 2)
    own_chord_size = _at(roll.sum(-1), own)
    features = [  # each [B, M, E]
        2 * match_odds.sigmoid() - 1,  # whether the same note is played there
        match_odds / 3,
        (weight * is_octave).sum(-1).clamp(max=1),
        (weight * is_step).sum(-1).clamp(max=1),
        (weight.sum(-1) - own_chord_size).clamp(-3, 3) / 2,  # how many more notes that chord has
        shift == 0,
        shift.abs() == 12,
        (echo - own).abs().log1p() / 2,
        weight.sum(-1).clamp(max=4) / 2,
    ]
    cues = torch.cat([diagonal, gap_ratios.abs().clamp(max=1), torch.stack(features, -1)], -1)
    is_echo = (echo < timeline.strike_counts[:, None, None]) & (echo != own)
    return cues * is_echo[..., None]


def _strike_roll(pitch: Tensor, timeline: _Timeline) -> Tensor:
    """[B, S, 128]: the probability that each MIDI pitch starts at each strike."""
    batch, strikes = timeline.strike_s.shape
    weight = timeline.weight * (timeline.lag_s.abs() <= _TOGETHER_S)
    roll = weight.new_zeros(batch, strikes * 128)
    roll = roll.scatter_add(1, timeline.strike * 128 + pitch, weight)
    return roll.clamp(max=1).unflatten(1, (-1, 128))


def _self_similarity(roll: Tensor) -> Tensor:
    """[B, shifts, S + 2 reach, S + 2 reach]: the cosine of strike i, transposed up, with strike j; 0 in the margins."""
    norm = (roll.square().sum(-1, keepdim=True) + 0.1).sqrt()  # The addend keeps a nearly empty strike small.
    unit = roll / norm
    pitches = torch.arange(128, device=roll.device) + torch.tensor(_SHIFTS, device=roll.device)[:, None]
    transposed = unit[..., pitches % 128].transpose(1, 2)  # [B, shifts, S, 128]
    return pad(unit[:, None] @ transposed.mT, (_REACH,) * 4)


@torch.no_grad()
def _best_echoes(similarity: Tensor, strike_counts: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """The echoes [B, M, E] of the strikes `own` [B, M, 1], and the index [B, M, E] of each one's shift.

    The score of strike j as an echo of strike i is the sum over |k| <= reach of decay^|k| * similarity[i + k, j + k],
    less the cost of a transposition. Each side has its own k, and half of the rest.
    """
    size = similarity.shape[-1] - 2 * _REACH
    device = similarity.device
    shifts = torch.tensor(_SHIFTS, device=device)[:, None, None]

    def moved(step: int) -> Tensor:
        """[B, shifts, S, S]: similarity[i + step, j + step]."""
        window = slice(_REACH + step, _REACH + step + size)
        return similarity[..., window, window]

    centre = moved(0) / 2 - _SHIFT_COST / 2 * (shifts != 0)

    # Nearer places win ties, so that the choice does not hang on rounding.
    index = torch.arange(size, device=device)
    distance = (index - index[:, None] + 0.3).abs()
    centre = centre - 1e-3 * distance - 2e-4 * shifts

    is_padding = ~inside(strike_counts, size)[:, None, None]
    is_itself = torch.eye(size, dtype=torch.bool, device=device)
    before = after = centre.masked_fill(is_padding | is_itself, -100)
    for step in range(1, _REACH + 1):
        before = before.add(moved(-step), alpha=_DECAY**step)
        after = after.add(moved(step), alpha=_DECAY**step)

    echoes = []
    shift_indices = []
    for score, count in ((before + after, _TWO_SIDED_ECHOES), (before, 1), (after, 1)):
        best_score, best_shift = score.max(1)  # [B, S, S]
        echo = best_score.topk(count).indices  # [B, S, count]
        echoes.append(echo)
        shift_indices.append(best_shift.gather(2, echo))

    rows = own.expand(-1, -1, _TWO_SIDED_ECHOES + 2)
    return torch.cat(echoes, -1).gather(1, rows), torch.cat(shift_indices, -1).gather(1, rows)


def _at(values: Tensor, index: Tensor) -> Tensor:
    """`values` [B, N] at `index` [B, ...], which is clamped."""
    clamped = index.clamp(0, values.shape[1] - 1)
    return values.gather(1, clamped.flatten(1)).view(index.shape)
