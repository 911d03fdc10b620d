"""The order in which a sampler's sweep visits a ragged batch, so that it spends nothing on padding.

Shapes: B pieces of up to E events (the steps of a sweep), each with the same number of Markov chains.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mtlm.inference.ragged import inside


class PackedChains:
    """The Markov chains of a batch, packed by length as in `torch.nn.utils.rnn.PackedSequence`.

    A lane is one chain of one piece. The longest come first, so those still running at an event are a prefix.

    Args:
        lengths: [B], the events of each piece, on the host.
        shape: (chains, B, E).

    Attributes:
        counts: the lanes that run at each event.
    """

    def __init__(self, lengths: Tensor, shape: Sequence[int], device: torch.device) -> None:
        self.shape = tuple(shape)
        chains = shape[0]
        piece_of_lane = lengths.argsort(descending=True, stable=True).repeat_interleave(chains)  # [lanes]
        running = inside(lengths[piece_of_lane], int(lengths.max())).T  # [events, lanes]
        self.counts: list[int] = running.sum(1).tolist()

        # The chain, piece and event of each packed entry, in order of event and then of lane.
        event, lane = running.nonzero().unbind(1)
        self._chain = (lane % chains).to(device)
        self._piece = piece_of_lane[lane].to(device)
        self._event = event.to(device)

    def each(self, values: Tensor) -> Tensor:
        """`values` [..., chains, B] as [..., lanes]."""
        lanes = self.counts[0]
        return values[..., self._chain[:lanes], self._piece[:lanes]].contiguous()

    def by_event(self, values: Tensor) -> Sequence[Tensor]:
        """`values` [..., chains, B, E] as one tensor [..., running lanes] for each event."""
        return values[..., self._chain, self._piece, self._event].contiguous().split(self.counts, -1)

    def joined(self, steps: list[Tensor]) -> Tensor:
        """The inverse of `by_event`, with 0 past a piece's end."""
        values = steps[0].new_zeros(*steps[0].shape[:-1], *self.shape)
        values[..., self._chain, self._piece, self._event] = torch.cat(steps, -1)
        return values
