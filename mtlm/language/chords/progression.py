"""Transposition-invariant transition probabilities between the 24 chords, with or without keys above the chords.

A key is one of the 12 diatonic scales, numbered by its major tonic. With keys, state `24 * key + chord` is the pair.
Chord `12 * quality + root` has quality 0 for major and 1 for minor. T is the number of frames.
"""

import math

import torch
from torch import Tensor, nn

from mtlm import inference
from mtlm.inference import Switching, Transition
from mtlm.inference.semirings import safe_log
from mtlm.language.base import frozen
from mtlm.language.chords.vocabulary import CHORDS, transpose
from mtlm.saveable import upgrades

# Set by hand.
_MODULATION = 0.01
"""The probability that the key is drawn afresh when the chord changes."""

_DIATONIC = {0: 1.2, 5: 1.0, 7: 1.0, 14: 1.0, 16: 1.0, 21: 1.2}
"""The weight of each triad of C major (C, F, G, Dm, Em, Am) as evidence for that key."""

_KEY_CONTEXT = 8
"""How many chords to either side settle the key of a labelled chord."""


class Progression(nn.Module):
    """Dirichlet distributions over the first chord and the next, written in C major, that start from Dirichlet(1).

    Without keys the same counts are pooled over the roots, so one trained model serves both ways.

    Attributes:
        log_first, log_changes: [24] and [24, 24] from row to column, the logarithm of 1 plus the counts.
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_first = frozen(torch.zeros(CHORDS))
        self.log_changes = frozen(torch.zeros(CHORDS, CHORDS))
        upgrades(self, _from_counts)

    def count(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """The first chords [..., 24] and changes [..., 24, 24] of state paths [..., T]. A state of -1 is unknown."""
        key = path // CHORDS
        chord = path % CHORDS
        known = path >= 0
        first = transpose(chord[..., :1], -key[..., :1]) == torch.arange(CHORDS, device=path.device)

        # Both chords of a change are transposed from the second one's key to C.
        before = transpose(chord[..., :-1], -key[..., 1:])
        after = transpose(chord[..., 1:], -key[..., 1:])
        changed = ((before != after) & known[..., :-1] & known[..., 1:]).to(self.log_changes.dtype)
        changes = changed.new_zeros(*path.shape[:-1], CHORDS**2).scatter_add(-1, CHORDS * before + after, changed)
        return (first & known[..., :1]).to(changes.dtype), changes.unflatten(-1, (CHORDS, CHORDS))

    @torch.no_grad()
    def learn(self, chords: Tensor) -> None:
        """Add the counts of one piece's `chords` [T], each read in the key that fits its neighbours best."""
        chords = chords[chords >= 0].unique_consecutive()
        if not len(chords):
            return

        weight = self.log_first.new_tensor([_DIATONIC.get(chord, 0.0) for chord in range(CHORDS)])
        tonic = torch.arange(12, device=chords.device)[:, None]
        fit = weight[transpose(chords, -tonic)]  # [12, chords]
        key = nn.functional.avg_pool1d(fit, 2 * _KEY_CONTEXT + 1, 1, _KEY_CONTEXT).argmax(0)

        counts = self.count(CHORDS * key + chords)
        for table, count in zip((self.log_first, self.log_changes), counts, strict=True):
            table.copy_(table.logaddexp(count.log()))

    def tables(self, keys: bool, counts: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """Log probabilities [..., 24] and [..., 24, 24] in C major: the mean, or a draw given further `counts`."""
        first = self.log_first.exp()  # the Dirichlet concentrations
        changes = self.log_changes.exp()
        if counts is not None:
            first = first + counts[0]
            changes = changes + counts[1]

        chord = torch.arange(CHORDS, device=first.device)
        allowed = chord != chord[:, None]  # A change leads to another chord.
        if not keys:
            # Transpose each row so that it starts from a chord on C, and pool the rows of each quality.
            from_c = changes.gather(-1, transpose(chord, chord[:, None]).expand_as(changes))
            first = _pooled(first, -1)  # [..., 2]
            changes = _pooled(from_c, -2)  # [..., 2, 24]
            allowed = allowed[::12]

        def log_probabilities(concentration: Tensor) -> Tensor:
            if counts is None:
                return safe_log(concentration / concentration.sum(-1, keepdim=True))
            return inference.Dirichlet(concentration).sample_log()

        log_first = log_probabilities(first)
        log_next = log_probabilities(changes * allowed)
        if keys:
            return log_first, log_next

        # Spread the pooled tables over the 12 roots again.
        quality = chord // 12
        from_root = log_next[..., quality[:, None], transpose(chord, -chord[:, None])]
        return log_first[..., quality] - math.log(12), from_root


def chord_chain(
    keys: bool, log_first: Tensor, log_next: Tensor, log_stay: Tensor, log_enter: Tensor, log_emit: Tensor
) -> tuple[Tensor, Tensor | Transition, Tensor]:
    """An HMM's `log_init`, `log_trans` and `log_emit`, over 24 states or 12 * 24 with keys, for `mtlm.inference`.

    Args:
        keys: whether the states hold a key.
        log_first, log_next: from `Progression.tables`.
        log_stay: [..., T - 1], the log weight of keeping the chord at each step, or [] for all steps alike.
        log_enter: [..., T - 1, 24], that of changing to each chord, besides `log_next`; or [] likewise.
        log_emit: [..., T, 24].
    """
    chord = torch.arange(CHORDS, device=log_first.device)
    if not keys and not log_stay.dim():
        # The same transitions at every step: one dense matrix.
        return log_first, torch.where(chord == chord[:, None], log_stay, log_next + log_enter), log_emit

    key_count = 12 if keys else 1
    in_c = transpose(chord, -chord[:key_count, None])  # [keys, 24]: each chord, transposed from each key to C
    log_next = log_next[..., in_c[:, :, None], in_c[:, None]]  # [..., keys, 24, 24]
    if not log_stay.dim():
        steps = log_emit.shape[-2] - 1
        log_stay = log_stay.expand(steps)
        log_enter = log_enter.expand(steps, CHORDS)

    same_key = torch.eye(key_count, dtype=log_next.dtype, device=log_next.device)
    log_next_key = ((1 - _MODULATION) * same_key + _MODULATION / key_count).log()
    transition = Switching(log_next_key, log_next, log_stay, log_enter)
    log_init = log_first[..., in_c.flatten()] - math.log(key_count)
    return log_init, transition, log_emit.tile(key_count)


def _pooled(concentration: Tensor, dim: int) -> Tensor:
    """The sum over the 12 roots along `dim`, with the prior counted once."""
    total = concentration.unflatten(dim, (2, 12)).sum(dim)
    # Counts never take the total under 12, but an optimiser may.
    return (total - 11).maximum(total / 12)


def _from_counts(_: Progression, state: dict[str, Tensor]) -> None:
    """Upgrade a saved state that holds counts, and not their logarithms."""
    for name in {"first", "changes"} & state.keys():
        state[f"log_{name}"] = state.pop(name).log1p()
