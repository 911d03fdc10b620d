"""A language model of polyphony: a network that corrects each candidate note's log odds by its musical context.

For each candidate, `find_cues` gives a local piano roll, pitch and rhythm profiles, and features of E similar passages
("echoes"). Attention pools the echoes, and a gated residual MLP maps all of it to one number.

Shapes: B pieces of up to N candidates, cut into W overlapping windows, with M candidates scored in each.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, linear

from mtlm.inference.ragged import inside, to_front
from mtlm.networks.note_context.cues import AROUND, ECHO, NEAR, Candidates, ContextCues, find_cues
from mtlm.saveable import Saveable

# Set by hand.
WINDOW = 720
"""The most candidates that are seen together: a minute or so of piano music."""
_MARGIN = 120
"""The candidates at each inner edge of a window that serve only as context."""
_HEADS = 4
_POOLED = 48
"""The attention heads over the echoes, and the channels of all their values together."""
_ECHO_WIDTH = 64

_WINDOWS_AT_ONCE = {"cpu": 2}
_ACCELERATOR_WINDOWS_AT_ONCE = 32


class _Layer(nn.Linear):
    """A linear layer that computes on the device and in the dtype of its input."""

    def forward(self, x: Tensor) -> Tensor:
        return linear(x, self.weight.to(x), self.bias.to(x))


class NoteContext(Saveable, kind="note_context"):
    """Takes candidate notes, each with its log odds from the audio, and predicts what their context adds to those.

    It is trained to tell the notes of scores from false ones that a transcriber might add. So its output is the log
    ratio of the score's probabilities with and without the note, and it has no normalised `log_prob`.

    Args:
        width: the hidden layers' size.

    Example:
        A figure in C major, whose last turn may have an E or an E flat:

        >>> from mtlm.io import load_model
        >>> pitch, odds = torch.tensor([60, 64, 67, 64] * 4 + [60, 64, 63, 67]), torch.full((20,), 4.0)
        >>> onset_s, odds[17:19] = 0.25 * torch.tensor([*range(18), 17, 18]), 0.0
        >>> added = load_model("note_context")(onset_s[None], pitch[None], odds[None])[0]
        >>> bool(added[17] > 0 > added[18])
        True
    """

    def __init__(self, width: int = 192) -> None:
        super().__init__()
        self.width = width
        self.echo = nn.Sequential(
            _Layer(ECHO, _ECHO_WIDTH),
            nn.GELU(),
            _Layer(_ECHO_WIDTH, _ECHO_WIDTH),
            nn.GELU(),
            _Layer(_ECHO_WIDTH, _HEADS + _POOLED),
        )
        self.enter = _Layer(NEAR + AROUND + _POOLED + _HEADS, width)
        self.hidden = nn.ModuleList(_Layer(width, 2 * width) for _ in range(2))
        self.back = nn.ModuleList(_Layer(width, width) for _ in range(2))
        self.read = _Layer(width, 1)

    def forward(self, onset_s: Tensor, pitch: Tensor, odds: Tensor, counts: Tensor | None = None) -> Tensor:
        """What the context adds [B, N] to the log `odds` of candidates [B, N] that are in order of time.

        `pitch` is in MIDI numbers. `counts` [B] are the candidates of each piece; those after them get 0.
        """
        counts = torch.full_like(pitch[:, 0], pitch.shape[1]) if counts is None else counts
        windows = _windows(counts.tolist())
        added = torch.zeros_like(odds)
        if not windows:
            return added

        last = pitch.shape[1] - 1
        at_once = _WINDOWS_AT_ONCE.get(pitch.device.type, _ACCELERATOR_WINDOWS_AT_ONCE)
        for group in pitch.new_tensor(windows).split(at_once):
            piece, start, size, count = group.T[..., None]  # each [W, 1]
            step = torch.arange(int(size.max()), device=pitch.device)
            place = (piece, (start + step).clamp(max=last))
            since_start_s = onset_s[place] - onset_s[piece, start]  # [W, size]
            notes = Candidates(since_start_s, pitch[place], odds[place], size[:, 0])

            # A margin is scored by the neighbouring window, unless it lies at an end of the piece.
            scored = (step < size) & ((step >= _MARGIN) | (start == 0))
            scored &= (step < WINDOW - _MARGIN) | (start + size == count)
            scored_counts = scored.sum(1)
            chosen = to_front(scored, step.expand_as(scored))[:, : int(scored_counts.max())]  # [W, M]

            correction = self.weigh(find_cues(notes, chosen)) * inside(scored_counts, chosen.shape[1])  # [W, M]
            added = added.index_put((piece, (start + chosen).clamp(max=last)), correction, accumulate=True)
        return added

    def weigh(self, cues: ContextCues) -> Tensor:
        """The correction [...] to the log odds, from the cues [..., NEAR], [..., AROUND], [..., E, ECHO]."""
        near, around, echoes = cues

        # Each head takes a softmax-weighted mean over the echoes.
        attention, values = self.echo(echoes).split([_HEADS, _POOLED], -1)  # [..., E, heads], [..., E, pooled]
        weighted = attention.softmax(-2)[..., None] * values.unflatten(-1, (_HEADS, -1))
        pooled = weighted.sum(-3).flatten(-2)  # [..., pooled]

        # The logsumexp says how good the best echoes are. The factors bring each part to about unit size.
        x = self.enter(torch.cat([2 * near, around, 2 * pooled, attention.logsumexp(-2) / 4], -1))
        for hidden, back in zip(self.hidden, self.back, strict=True):
            gate, value = hidden(x).chunk(2, -1)
            x = x + back(gelu(gate) * value)
        return self.read(gelu(x)).squeeze(-1)


def _windows(counts: list[int]) -> list[tuple[int, int, int, int]]:
    """(piece, first candidate, size, the piece's count) of each window over pieces with `counts` candidates."""
    windows = []
    for piece, count in enumerate(counts):
        if count:
            for start in range(0, max(count - 2 * _MARGIN, 1), WINDOW - 2 * _MARGIN):
                windows.append((piece, start, min(count - start, WINDOW), count))
    return windows
