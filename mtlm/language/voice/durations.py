"""A hidden Markov model of note values."""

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

_CHUNK = 48  # notes in a training sequence
_MOST_CHUNKS = 3000


class DurationChain:
    """What follows from an HMM's tables: `log_init` [K], `log_trans` [K, K], and log P(value | state) [V, K]."""

    def __init__(self, log_init: Tensor, log_trans: Tensor, log_emit: Tensor) -> None:
        self.log_init, self.log_trans, self.log_emit = log_init, log_trans, log_emit

    def log_prob(self, values: Tensor, lengths: Tensor | None = None) -> Tensor:
        """log P [...] of the value indices [..., N]."""
        return log_likelihood(self.log_init, self.log_trans, self.log_emit[values], lengths, check=False)

    def futures(self, values: Tensor) -> Tensor:
        """[..., N + 1, K]: row j is P(the last j values | the state before them), up to a factor for each row.

        `values` [..., N] are given backwards, the last note first.
        """
        backwards, tiny = self.log_trans.exp().T, self.log_init.new_tensor(torch.finfo(self.log_init.dtype).tiny)
        emissions = self.log_emit.exp()[values.reshape(-1, values.shape[-1]).T]
        rows = [torch.ones_like(emissions[0])]
        for emission in emissions:
            row = torch.addmm(tiny, rows[-1] * emission, backwards)
            rows.append(row / row.sum(-1, keepdim=True))
        return torch.stack(rows, 1).view(*values.shape[:-1], len(rows), -1)

    def sample(self, length: int) -> Tensor:
        """Value indices [length]."""
        states = sample_paths(self.log_init, self.log_trans, self.log_init.new_zeros(length, len(self.log_init)))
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
        """Baum-Welch from a random start, on a random choice of at most 144,000 notes of `sequences`."""
        chunks = [chunk for sequence in sequences for chunk in sequence.split(_CHUNK) if len(chunk) > 1]
        if not chunks:
            raise InputError("there are no note values to learn from")
        chunks = [chunks[index] for index in torch.randperm(len(chunks))[:_MOST_CHUNKS].tolist()]
        device, states = self.log_init.device, len(self.log_init)
        values = pad_sequence(chunks, batch_first=True).to(device)
        lengths = torch.tensor([len(chunk) for chunk in chunks], device=device)

        # Each state starts out fond of one value, and common values get several states.
        shares = (torch.cat(chunks).bincount(minlength=len(NOTE_VALUES)) + 1.0).sqrt().to(device)
        marks = (torch.arange(states, device=device) + 0.5) / states
        favourites = torch.searchsorted(shares.cumsum(0) / shares.sum(), marks)
        fond = torch.arange(len(NOTE_VALUES), device=device)[:, None] == favourites
        log_emit = (5.0 * fond).log_softmax(0)
        log_trans = (1.5 * torch.randn(states, states, device=device)).log_softmax(1)
        log_init = torch.zeros(states, device=device).log_softmax(0)
        for _ in range(iterations):
            _, occupancy, moves = forward_backward(log_init, log_trans, log_emit[values], lengths, check=False)
            emitted = torch.zeros_like(log_emit).index_add(0, values.flatten(), occupancy.flatten(0, 1))
            # A singer may start anywhere in a tune, so the first state follows the occupancy of all notes.
            log_init = (emitted.sum(0) + 1).log().log_softmax(0)
            log_trans = (moves.sum(0) + 0.5).log().log_softmax(1)
            log_emit = (emitted + 0.5).log().log_softmax(0)
        self.log_init, self.log_trans, self.log_emit = log_init, log_trans, log_emit
        return self
