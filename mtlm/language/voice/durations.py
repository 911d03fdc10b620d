"""A hidden Markov model of the sequence of note values in a melody.

Shapes: N notes, V `NOTE_VALUES`, K hidden states.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mtlm.errors import InputError
from mtlm.inference import forward_backward, log_likelihood, sample_paths
from mtlm.language.base import LanguageModel
from mtlm.language.logits import LogProbabilities, add_tables

NOTE_VALUES = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4, 1, 5 / 4, 3 / 2, 7 / 4, 2, 5 / 2, 3, 7 / 2, 4, 5, 6, 8)
"""In quarter notes. A value runs to the next onset, so it includes any rest; tensors hold indices into this."""

# The settings of training, set by hand.
_CHUNK = 48  # notes in a training sequence
_MOST_CHUNKS = 3000
_FAVOURITE_LOGIT = 5.0  # at the start, each state's lead for one value over the others
_TRANSITION_SPREAD = 1.5  # the standard deviation of the first transition logits
_PSEUDO_COUNT = 0.5  # added to each expected count of a transition or an emission


class DurationChain:
    """Scoring and sampling with an HMM: `log_init` [K], `log_trans` [K, K], and log P(value | state) [V, K]."""

    def __init__(self, log_init: Tensor, log_trans: Tensor, log_emit: Tensor) -> None:
        self.log_init = log_init
        self.log_trans = log_trans
        self.log_emit = log_emit

    def log_prob(self, values: Tensor, lengths: Tensor | None = None) -> Tensor:
        """log P [...] of the value indices [..., N]."""
        return log_likelihood(self.log_init, self.log_trans, self.log_emit[values], lengths, check=False)

    def futures(self, values: Tensor) -> Tensor:
        """Backward messages [..., N + 1, K]: row j is P(the last j values | the state before them), up to a factor.

        `values` [..., N] are given backwards, the last note first.
        """
        transposed = self.log_trans.exp().T  # [to, from]
        tiny = self.log_init.new_tensor(torch.finfo(self.log_init.dtype).tiny)
        by_step = values.reshape(-1, values.shape[-1]).T
        emissions = self.log_emit.exp()[by_step]  # [N, batch, K]

        # beta[j + 1, i] = sum_k P(k | i) P(value j | k) beta[j, k]
        rows = [torch.ones_like(emissions[0])]
        for emission in emissions:
            row = torch.addmm(tiny, rows[-1] * emission, transposed)
            rows.append(row / row.sum(-1, keepdim=True))
        return torch.stack(rows, 1).view(*values.shape[:-1], len(rows), -1)

    def sample(self, length: int) -> Tensor:
        """Value indices [length]."""
        no_evidence = self.log_init.new_zeros(length, len(self.log_init))
        states = sample_paths(self.log_init, self.log_trans, no_evidence)
        return torch.multinomial(self.log_emit.T[states].exp(), 1)[:, 0]


class DurationHMM(DurationChain, LanguageModel):
    """Hidden states emit note values, and learn such things as "halfway through a beat". Untrained, it is uniform.

    Args:
        states: K.

    Attributes:
        log_init [K], log_trans [K, K], log_emit [V, K]: the last is log P(value | state). They are the normalised forms
            of the parameters `init_logits`, `trans_logits` and `emit_logits`.

    Example:
        >>> model = DurationHMM(4)
        >>> round(float(model.log_prob(model.sample(1)).exp()) * len(NOTE_VALUES))
        1
    """

    log_init: Tensor = LogProbabilities(0)  # type: ignore[assignment]
    log_trans: Tensor = LogProbabilities(1)  # type: ignore[assignment]
    log_emit: Tensor = LogProbabilities(0)  # type: ignore[assignment]

    def __init__(self, states: int = 1) -> None:
        LanguageModel.__init__(self)
        if not 1 <= states <= 128:
            raise InputError(f"states must be from 1 to 128, not {states}")
        self.states = states
        add_tables(self, log_init=(states,), log_trans=(states, states), log_emit=(len(NOTE_VALUES), states))

    @torch.no_grad()
    def fit(self, sequences: Sequence[Tensor], iterations: int = 60) -> "DurationHMM":
        """Baum-Welch from a random start, on at most 144,000 notes drawn from `sequences` of value indices [N]."""
        chunks = [chunk for sequence in sequences for chunk in sequence.split(_CHUNK) if len(chunk) > 1]
        if not chunks:
            raise InputError("there are no note values to learn from")
        chunks = [chunks[index] for index in torch.randperm(len(chunks))[:_MOST_CHUNKS].tolist()]

        device = self.log_init.device
        values = pad_sequence(chunks, batch_first=True).to(device)  # [chunks, N]
        lengths = torch.tensor([len(chunk) for chunk in chunks], device=device)
        log_init, log_trans, log_emit = _initial_tables(torch.cat(chunks), len(self.log_init), device)

        for _ in range(iterations):
            # E step: the expected counts.
            _, occupancy, moves = forward_backward(log_init, log_trans, log_emit[values], lengths, check=False)
            emitted = torch.zeros_like(log_emit).index_add(0, values.flatten(), occupancy.flatten(0, 1))  # [V, K]

            # M step. A singer may start anywhere in a tune, so the first state follows the occupancy of all notes.
            log_init = (emitted.sum(0) + 1).log().log_softmax(0)
            log_trans = (moves.sum(0) + _PSEUDO_COUNT).log().log_softmax(1)
            log_emit = (emitted + _PSEUDO_COUNT).log().log_softmax(0)

        self.log_init = log_init
        self.log_trans = log_trans
        self.log_emit = log_emit
        return self


def _initial_tables(values: Tensor, states: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """`log_init`, `log_trans` and `log_emit` to start Baum-Welch on the value indices `values` [N].

    Each state favours one value. A value gets states in proportion to the square root of its count.
    """
    shares = (values.bincount(minlength=len(NOTE_VALUES)) + 1.0).sqrt().to(device)  # [V]
    quantiles = (torch.arange(states, device=device) + 0.5) / states
    favourites = torch.searchsorted(shares.cumsum(0) / shares.sum(), quantiles)  # [K]
    is_favourite = torch.arange(len(NOTE_VALUES), device=device)[:, None] == favourites  # [V, K]

    log_emit = (_FAVOURITE_LOGIT * is_favourite).log_softmax(0)
    log_trans = (_TRANSITION_SPREAD * torch.randn(states, states, device=device)).log_softmax(1)
    log_init = torch.zeros(states, device=device).log_softmax(0)
    return log_init, log_trans, log_emit
