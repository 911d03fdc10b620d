"""A small neural language model of tokens: a GRU, mixed with a pointer that copies what followed a similar passage.

Music repeats itself over hundreds of notes, which a small GRU cannot remember. So, as in a pointer sentinel mixture,

    P(next) = a[sentinel] * P_GRU(next) + sum over the lags l of a[l] * [the token l steps back is `next`]

where `a` is a softmax. A lag's score counts how often the latest tokens have matched those l steps before them.

A token may have several *parts*, such as a pitch and a position, as the digits of one number.
Shapes: N sequences, T steps, X tokens, Q parts, L lags, D `_DECAYS`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout, pad

from mtlm.errors import InputError
from mtlm.saveable import Saveable

# Set by hand.
_DECAYS = (0.0, 0.6, 0.9)
"""How much of a match is remembered a step later: for the last token alone, a motif and a phrase."""
_EMBEDDING = 48
"""The size of a token's vectors, at the input and at the output."""

NOTHING = -1
"""The token before the start of a sequence."""


class RecurrentState(NamedTuple):
    """All that `RecurrentModel` keeps of the tokens so far."""

    hidden: Tensor
    """[N, hidden]: the GRU's."""
    history: Tensor
    """[N, L]: the latest tokens, the last first."""
    history_parts: Tensor
    """[N, Q, L]: their parts as floats, which compare fastest; NaN for `NOTHING`."""
    matches: Tensor
    """[N, D, L]: each lag's weighted matches, under each decay."""


class RecurrentModel(Saveable, kind="recurrent"):
    """A GRU with a pointer to earlier tokens. It meets `mtlm.inference.Stepwise`.

    Args:
        parts: how many values each part of a token has. X is their product, and the last part counts fastest.
        hidden: the size of the GRU's state.
        lags: L, how many tokens back it can copy from.

    Example:
        >>> from mtlm.io import load_model
        >>> log_first, state = load_model("rhythm_gru", RecurrentModel).start(2)
        >>> log_first.shape
        torch.Size([2, 49])
    """

    digits: Tensor
    """[X + 1, Q]: each token's parts, as rows of the embeddings. The last row is that of `NOTHING`."""
    decays: Tensor

    def __init__(self, parts: Sequence[int], hidden: int = 128, lags: int = 256) -> None:
        super().__init__()
        if not parts or min(*parts, hidden, lags) < 1:
            raise InputError(f"parts, hidden and lags must be at least 1, not {list(parts)}, {hidden} and {lags}")
        self.parts = list(parts)
        self.hidden = hidden
        self.lags = lags
        self.tokens = math.prod(parts)

        # The values of all parts are numbered in one row, and one more stands for `NOTHING`.
        values = torch.arange(sum(parts)).split(self.parts)
        digits = torch.cartesian_prod(*values).view(self.tokens, -1)
        self.register_buffer("digits", pad(digits, (0, 0, 0, 1), value=sum(parts)), persistent=False)
        self.register_buffer("decays", torch.tensor(_DECAYS), persistent=False)

        self.given = nn.Embedding(sum(parts) + 1, _EMBEDDING)
        self.gru = nn.GRU(_EMBEDDING, hidden, batch_first=True)
        self.read_parts = nn.Linear(hidden, sum(parts))
        self.read_query = nn.Linear(hidden, _EMBEDDING)
        self.read_token = nn.Linear(_EMBEDDING, self.tokens)
        self.read_sentinel = nn.Linear(hidden, 1)
        self.read_matches = nn.Parameter(torch.ones(len(_DECAYS), len(parts)) / 2)
        self.read_lag = nn.Parameter(-torch.arange(1.0, lags + 1).log() / 2 - 5)

    def start(self, count: int) -> tuple[Tensor, RecurrentState]:
        """The log probabilities [N, X] of the first token, and the state before it."""
        nothing = self.digits.new_full((count, self.lags), NOTHING)
        hidden = self.decays.new_zeros(count, self.hidden)
        matches = self.decays.new_zeros(count, len(self.decays), self.lags)
        return self.step(RecurrentState(hidden, nothing, self._parts(nothing).mT, matches), nothing[:, 0])

    def step(self, state: RecurrentState, tokens: Tensor) -> tuple[Tensor, RecurrentState]:
        """The log probabilities [N, X] of the token after `tokens` [N], and the new state."""
        given = self.given(self.digits[tokens]).sum(-2)
        hidden = torch.gru_cell(given, state.hidden, *self.gru.all_weights[0])  # `self.gru` for one step, but faster

        parts = self._parts(tokens).unsqueeze(-1)
        is_same = (state.history_parts == parts).to(hidden.dtype)  # [N, Q, L]
        matches = torch.addcmul(self.read_matches @ is_same, self.decays.unsqueeze(-1), state.matches)
        history = torch.cat([tokens.unsqueeze(-1), state.history[:, :-1]], -1)
        history_parts = torch.cat([parts, state.history_parts[..., :-1]], -1)

        pointer, sentinel = self._attention(hidden, matches.sum(-2), history)
        probabilities = sentinel * self._logits(hidden).softmax(-1)
        probabilities = probabilities.scatter_add(-1, history.clamp_min(0), pointer)
        return probabilities.log(), RecurrentState(hidden, history, history_parts, matches)

    def forward(self, tokens: Tensor, steps: int, dropped: float = 0.0) -> Tensor:
        """[N, steps]: the log probability of each of the last `steps` of `tokens`, all at once, for training.

        Args:
            tokens: [N, L + 1 + T], with `NOTHING` before a sequence's start. The pointer alone reads the first L.
            steps: at most T. The GRU starts afresh before them; the T - steps earlier ones only add to the matches.
            dropped: the rate of dropout on the GRU's input and output.
        """
        windows = tokens[:, :-1].unfold(1, self.lags + 1, 1).flip(-1)  # [N, T, 1 + L]: an input and what preceded it
        parts = self._parts(tokens[:, :-1]).unfold(1, self.lags + 1, 1).flip(-1)
        is_same = (parts[..., 1:] == parts[..., :1]).to(parts.dtype)  # [N, T, Q, L]

        # The decaying sums over time are one product with a matrix of weights by age.
        time = torch.arange(windows.shape[1], device=tokens.device)
        age = time[-steps:, None, None] - time[:, None]  # [steps, T, 1]
        weights = (self.decays ** age.clamp_min(0) * (age >= 0)) @ self.read_matches  # [steps, T, Q]
        matches = weights.flatten(1) @ is_same.flatten(1, 2)  # [N, steps, L]

        history = windows[:, -steps:, :-1]
        targets = tokens[:, -steps:, None].clamp_min(0)
        given = self.given(self.digits[history[..., 0]]).sum(-2)
        hidden = dropout(self.gru(dropout(given, dropped))[0], dropped)

        pointer, sentinel = self._attention(hidden, matches, history)
        predicted = self._logits(hidden).log_softmax(-1).gather(-1, targets).exp()
        copied = (pointer * (history == targets)).sum(-1, keepdim=True)
        return (sentinel * predicted + copied).squeeze(-1).log()

    def _parts(self, tokens: Tensor) -> Tensor:
        """[..., Q]: the parts of `tokens` [...] as floats. Those of `NOTHING` are NaN, and so equal no other."""
        return self.digits[tokens].to(self.decays.dtype).masked_fill(tokens.unsqueeze(-1) == NOTHING, torch.nan)

    def _attention(self, hidden: Tensor, matches: Tensor, history: Tensor) -> tuple[Tensor, Tensor]:
        """The shares of the lags [..., L], and that of the GRU [..., 1]."""
        scores = (matches + self.read_lag).masked_fill(history == NOTHING, -torch.inf)
        shares = torch.cat([scores, self.read_sentinel(hidden)], -1).softmax(-1)
        return shares[..., :-1], shares[..., -1:]

    def _logits(self, hidden: Tensor) -> Tensor:
        """[..., X]: a term for each part of a token, and one of low rank for the token as a whole."""
        by_parts, *later_parts = self.read_parts(hidden).split(self.parts, -1)
        for part in later_parts:
            by_parts = (by_parts.unsqueeze(-1) + part.unsqueeze(-2)).flatten(-2)
        return by_parts + self.read_token(self.read_query(hidden))
