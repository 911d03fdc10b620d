"""How notes start and stop: a Markov chain that each key follows on its own."""

from torch import Tensor, nn

from mtlm.errors import InputError

__all__ = ["OFF", "ON", "RELEASE", "STRIKE", "NoteChain"]

OFF, STRIKE, ON, RELEASE = range(4)


class NoteChain(nn.Module):
    """A key is `OFF`, has one frame of `STRIKE`, stays `ON`, and is either struck again or has one frame of `RELEASE`.

    Args:
        rest_s: the mean time for which a key stays off.
        note_s: the mean length of a note.
        repeat: the share of notes that end by being struck again.
    """

    def __init__(self, rest_s: float = 8.0, note_s: float = 0.5, repeat: float = 0.2) -> None:
        super().__init__()
        if not (rest_s >= 0.1 and note_s >= 0.1 and 0 < repeat < 1):
            raise InputError("rest_s and note_s must be at least 0.1, and repeat between 0 and 1")
        self.rest_s, self.note_s, self.repeat = rest_s, note_s, repeat

    def forward(self, hop_s: float, like: Tensor) -> tuple[Tensor, Tensor]:
        """`log_init` [4] and `log_trans` [4, 4] for frames `hop_s` apart, with the device and dtype of `like`."""
        start, end = hop_s / self.rest_s, hop_s / self.note_s
        moves = like.new_tensor(
            [
                [1 - start, start, 0, 0],
                [0, 0, 1, 0],
                [0, end * self.repeat, 1 - end, end * (1 - self.repeat)],
                [1 - start, start, 0, 0],
            ]
        )
        # A recording may begin in the middle of a note.
        return like.new_tensor([1 - 2 * start, start, start, 0]).log(), moves.log()
