"""Which chord follows which, alike in every transposition, with or without keys above the chords.

A key is one of the 12 diatonic scales, numbered by its major tonic. With keys, state `24 * key + chord` is the pair.
"""

import math

import torch
from torch import Tensor, nn

from mtlm import inference
from mtlm.inference import Semiring, Transition
from mtlm.inference.transitions import pick_row
from mtlm.language.chords.vocabulary import CHORDS, transpose

_MODULATION = 0.01
"""The probability that the key is drawn afresh when the chord changes."""

_DIATONIC = {0: 1.2, 5: 1.0, 7: 1.0, 14: 1.0, 16: 1.0, 21: 1.2}
"""How much each triad of C major speaks for that key."""

_KEY_CONTEXT = 8
"""How many chords to either side settle the key of a labelled chord."""


class Progression(nn.Module):
    """Counts of first chords [24] and of changes from row to column [24, 24], written in C major, under Dirichlet(1).

    Without keys the same counts are pooled over the roots, so one trained model serves both ways.
    """

    first: Tensor
    changes: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("first", torch.zeros(CHORDS))
        self.register_buffer("changes", torch.zeros(CHORDS, CHORDS))

    def count(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """The first chords [..., 24] and changes [..., 24, 24] of state paths [..., T]. A state of -1 is unknown."""
        key, chord, known = path // CHORDS, path % CHORDS, path >= 0
        first = transpose(chord[..., :1], -key[..., :1]) == torch.arange(CHORDS, device=path.device)
        before, after = (transpose(part, -key[..., 1:]) for part in (chord[..., :-1], chord[..., 1:]))
        changed = ((before != after) & known[..., :-1] & known[..., 1:]).to(self.changes.dtype)
        changes = changed.new_zeros(*path.shape[:-1], CHORDS**2).scatter_add(-1, CHORDS * before + after, changed)
        return (first & known[..., :1]).to(changes.dtype), changes.unflatten(-1, (CHORDS, CHORDS))

    def learn(self, chords: Tensor) -> None:
        """Add the counts of one piece's `chords` [T], each read in the key that fits its neighbours best."""
        chords = chords[chords >= 0].unique_consecutive()
        if len(chords):
            weight = self.first.new_tensor([_DIATONIC.get(chord, 0.0) for chord in range(CHORDS)])
            fit = weight[transpose(chords, -torch.arange(12, device=chords.device)[:, None])]
            key = nn.functional.avg_pool1d(fit, 2 * _KEY_CONTEXT + 1, 1, _KEY_CONTEXT).argmax(0)
            first, changes = self.count(CHORDS * key + chords)
            self.first += first
            self.changes += changes

    def tables(self, keys: bool, counts: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """Log probabilities [..., 24] and [..., 24, 24] in C major: the mean, or a draw given further `counts`."""
        first, changes = self.first, self.changes
        if counts is not None:
            first, changes = first + counts[0], changes + counts[1]
        chord = torch.arange(CHORDS, device=first.device)
        allowed = chord != chord[:, None]
        if not keys:
            from_c = changes.gather(-1, transpose(chord, chord[:, None]).expand_as(changes))
            first, changes = first.unflatten(-1, (2, 12)).sum(-1), from_c.unflatten(-2, (2, 12)).sum(-2)
            allowed = allowed[::12]
        log_first, log_next = (
            (part / part.sum(-1, keepdim=True)).log() if counts is None else inference.Dirichlet(part).sample_log()
            for part in (first + 1, (changes + 1) * allowed)
        )
        if keys:
            return log_first, log_next
        from_root = log_next[..., chord[:, None] // 12, transpose(chord, -chord[:, None])]
        return log_first[..., chord // 12] - math.log(12), from_root


def chord_chain(
    keys: bool, log_first: Tensor, log_next: Tensor, log_stay: Tensor, log_enter: Tensor, log_emit: Tensor
) -> tuple[Tensor, Tensor | Transition, Tensor]:
    """The three arguments of `mtlm.inference`'s functions.

    Args:
        keys: whether the states hold a key.
        log_first, log_next: from `Progression.tables`.
        log_stay: [T - 1], the log weight of keeping the chord at each step, or [] for all steps alike.
        log_enter: [T - 1, 24], that of changing to each chord, besides `log_next`; or [] likewise.
        log_emit: [..., T, 24].
    """
    chord = torch.arange(CHORDS, device=log_first.device)
    if not keys and not log_stay.dim():
        return log_first, torch.where(chord == chord[:, None], log_stay, log_next + log_enter), log_emit
    count, steps = 12 if keys else 1, log_emit.shape[-2] - 1
    in_c = transpose(chord, -chord[:count, None])
    log_next = log_next[..., in_c[:, :, None], in_c[:, None]]
    changes = _Changes(log_next, log_stay.expand(steps), log_enter.expand(steps, CHORDS))
    return log_first[..., in_c.flatten()] - math.log(count), changes, log_emit.tile(count)


class _Changes(Transition):
    """The state stays, or the key may move and the chord then changes by that key's `log_next` [..., K, 24, 24]."""

    def __init__(self, log_next: Tensor, log_stay: Tensor, log_enter: Tensor) -> None:
        keys = log_next.shape[-3]
        super().__init__(keys * CHORDS, log_next.shape[:-3], num_steps=len(log_stay))
        self.log_next, self.log_stay, self.log_enter = log_next, log_stay, log_enter
        same = torch.eye(keys, dtype=log_next.dtype, device=log_next.device)
        self.log_key = ((1 - _MODULATION) * same + _MODULATION / keys).log()
        self._sources = torch.arange(self.num_states, device=log_next.device)
        # Indexed by the new key and chord, then by the old key and chord.
        into = log_next.mT[..., None, :] + self.log_key[:, None, :, None]
        self._into = into.flatten(-2).flatten(-3, -2)

    def step(self, scores: Tensor, t: int, semiring: Semiring) -> Tensor:
        grid = scores.unflatten(-1, (-1, CHORDS))
        modulated = semiring.sum(grid.unsqueeze(-2) + self.log_key[..., None], -3)
        changed = semiring.sum(modulated.unsqueeze(-1) + self.log_next, -2) + self.log_enter[t]
        return semiring.add(scores + self.log_stay[t], changed.flatten(-2))

    def predecessors(self, state: Tensor, t: int) -> tuple[Tensor, Tensor]:
        changed = pick_row(self._into, state) + pick_row(self.log_enter[t, :, None], state % CHORDS)
        return self._sources, torch.where(self._sources == state[..., None], self.log_stay[t], changed)
