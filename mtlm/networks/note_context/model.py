"""The language model of polyphony: how much likelier the music is with a note than without it."""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, linear

from mtlm.inference.ragged import inside, to_front
from mtlm.networks.note_context.cues import AROUND, ECHO, NEAR, Candidates, ContextCues, find_cues
from mtlm.saveable import Saveable

WINDOW = 720
"""The most candidates that are weighed together: a minute or so of piano music."""
_MARGIN = 120
_WINDOWS_AT_ONCE = {"cpu": 2}


class _Layer(nn.Linear):
    """It computes on the device and in the dtype of its input."""

    def forward(self, x: Tensor) -> Tensor:
        return linear(x, self.weight.to(x), self.bias.to(x))


class NoteContext(Saveable, kind="note_context"):
    """Reads possible notes, each with the log odds that its sound gives it, and says what their context adds to those.

    It learns to tell the notes of scores from the notes that a listener might add to them. So its output is a ratio of
    the score's probabilities with and without the note, and it has no normalised `log_prob`.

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
        self.echo = nn.Sequential(_Layer(ECHO, 64), nn.GELU(), _Layer(64, 64), nn.GELU(), _Layer(64, 52))
        self.enter = _Layer(NEAR + AROUND + 48 + 4, width)
        self.hidden = nn.ModuleList(_Layer(width, 2 * width) for _ in range(2))
        self.back = nn.ModuleList(_Layer(width, width) for _ in range(2))
        self.read = _Layer(width, 1)

    def forward(self, onset_s: Tensor, pitch: Tensor, odds: Tensor, counts: Tensor | None = None) -> Tensor:
        """What the context adds [B, N] to the log `odds` of candidates [B, N] that are in order of time.

        `counts` [B] are the candidates of each piece; those after them get 0.
        """
        counts = torch.full_like(pitch[:, 0], pitch.shape[1]) if counts is None else counts
        starts = [
            (piece, start, min(count - start, WINDOW), count)
            for piece, count in enumerate(counts.tolist())
            for start in range(0, count and max(count - 2 * _MARGIN, 1), WINDOW - 2 * _MARGIN)
        ]
        added = torch.zeros_like(odds)
        if not starts:
            return added
        for group in pitch.new_tensor(starts).split(_WINDOWS_AT_ONCE.get(pitch.device.type, 32)):
            piece, start, size, count = group.T[..., None]
            step = torch.arange(int(size.max()), device=pitch.device)
            place = piece, (start + step).clamp(max=pitch.shape[1] - 1)
            notes = Candidates(onset_s[place] - onset_s[piece, start], pitch[place], odds[place], size[:, 0])
            kept = (step < size) & ((step >= _MARGIN) | (start == 0))
            kept &= (step < WINDOW - _MARGIN) | (start + size == count)
            chosen = to_front(kept, step.expand_as(kept))[:, : int(kept.sum(1).max())]
            weighed = self.weigh(find_cues(notes, chosen)) * inside(kept.sum(1), chosen.shape[1])
            added = added.index_put((piece, (start + chosen).clamp(max=pitch.shape[1] - 1)), weighed, accumulate=True)
        return added

    def weigh(self, cues: ContextCues) -> Tensor:
        """[...], from the cues of each candidate."""
        near, around, echoes = cues
        trust, said = self.echo(echoes).split([4, 48], -1)
        votes = (trust.softmax(-2)[..., None] * said.unflatten(-1, (4, -1))).sum(-3).flatten(-2)
        x = self.enter(torch.cat([2 * near, around, 2 * votes, trust.logsumexp(-2) / 4], -1))
        for hidden, back in zip(self.hidden, self.back, strict=True):
            gate, value = hidden(x).chunk(2, -1)
            x = x + back(gelu(gate) * value)
        return self.read(gelu(x)).squeeze(-1)
