"""A prior over when notes start and stop: a four-state Markov chain that each key follows independently.

With start = hop / rest_s and end = hop / note_s, the transition probabilities are

    OFF or RELEASE  ->  STRIKE: start,          OFF: 1 - start
    STRIKE          ->  ON: 1
    ON              ->  STRIKE: end * repeat,   RELEASE: end * (1 - repeat),   ON: 1 - end

Shapes: T frames, and keys that are consecutive semitones.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mtlm.errors import InputError
from mtlm.inference import sample_paths
from mtlm.language.base import LanguageModel, frozen
from mtlm.language.note_states import OFF, ON, RELEASE, STRIKE, nearest_states, path_log_weight
from mtlm.music import Notes
from mtlm.saveable import upgrades

__all__ = ["OFF", "ON", "RELEASE", "STRIKE", "NoteChain"]

_HOP_S = 0.02
"""The default hop: that of our piano model."""
_PIANO = range(21, 109)

# Set by hand, as are the constructor's defaults.
_LONG_FRAME_S = 0.04
"""A longer frame can hold a whole note, which may then end after its strike."""
_MOST_START = 0.45
_MOST_END = 0.9
"""Bounds on `start` and `end`, which keep the chain valid when a frame is as long as a rest or a note."""


class NoteChain(LanguageModel, kind="note_chain"):
    """A key is `OFF`, has one frame of `STRIKE`, stays `ON`, and is either struck again or has one frame of `RELEASE`.

    A score is `Notes`, or states [T, keys] as `sample` gives them. A subclass overrides `forward` alone.

    Args:
        rest_s: the mean time for which a key stays off.
        note_s: the mean length of a note.
        repeat: the share of notes that end by being struck again.

    Attributes:
        log_rest, log_note, repeat_log_odds: the parameters [], which the three arguments read and set.

    Example:
        >>> chain = NoteChain(note_s=0.25)
        >>> states = chain.sample(3000)
        >>> states.shape, bool(chain.log_prob(states).isfinite())
        (torch.Size([3000, 88]), True)
        >>> abs(NoteChain().fit([states]).note_s - 0.25) < 0.05
        True
    """

    def __init__(self, rest_s: float = 8.0, note_s: float = 0.5, repeat: float = 0.2) -> None:
        super().__init__()
        if not (0.1 <= rest_s < math.inf and 0.1 <= note_s < math.inf and 0 < repeat < 1):
            raise InputError("rest_s and note_s must be at least 0.1, and repeat between 0 and 1")
        self.log_rest = frozen(torch.zeros(()))
        self.log_note = frozen(torch.zeros(()))
        self.repeat_log_odds = frozen(torch.zeros(()))
        self.rest_s = rest_s
        self.note_s = note_s
        self.repeat = repeat
        upgrades(self, _from_settings)

    @property
    def rest_s(self) -> float:
        return _rounded(self.log_rest.exp())

    @rest_s.setter
    def rest_s(self, value: float) -> None:
        self.log_rest.detach().fill_(math.log(value))

    @property
    def note_s(self) -> float:
        return _rounded(self.log_note.exp())

    @note_s.setter
    def note_s(self, value: float) -> None:
        self.log_note.detach().fill_(math.log(value))

    @property
    def repeat(self) -> float:
        return _rounded(self.repeat_log_odds.sigmoid())

    @repeat.setter
    def repeat(self, value: float) -> None:
        self.repeat_log_odds.detach().fill_(math.log(value / (1 - value)))

    def config(self) -> dict[str, Any]:
        # The parameters hold these three, and training may take them where the constructor would refuse.
        usual = {"rest_s": 8.0, "note_s": 0.5, "repeat": 0.2}
        return {name: usual.get(name, value) for name, value in super().config().items()}

    def forward(self, hop_s: float, like: Tensor) -> tuple[Tensor, Tensor]:
        """`log_init` [4] and `log_trans` [4, 4] for frames `hop_s` apart, with the device and dtype of `like`.

        Our own callers give the keys' MIDI pitches [keys] as `like`, so a subclass may return tables for each key:
        [keys, 4] and [keys, 4, 4]. -inf forbids a move.
        """
        log_start = (math.log(hop_s) - self.log_rest.to(like)).clamp(max=math.log(_MOST_START))
        log_end = (math.log(hop_s) - self.log_note.to(like)).clamp(max=math.log(_MOST_END))
        repeat = self.repeat_log_odds.to(like)
        never = like.new_full((), -math.inf)
        surely = like.new_zeros(())

        # Each row is in the order OFF, STRIKE, ON, RELEASE.
        from_off = [(-log_start.exp()).log1p(), log_start, never, never]
        from_on = [never, log_end + logsigmoid(repeat), (-log_end.exp()).log1p(), log_end + logsigmoid(-repeat)]
        from_strike = from_on if hop_s > _LONG_FRAME_S else [never, never, surely, never]

        # A recording may begin in the middle of a note.
        first = [(-2 * log_start.exp()).log1p(), log_start, log_start, never]
        return torch.stack(first), torch.stack([*from_off, *from_strike, *from_on, *from_off]).view(4, 4)

    def tables(self, hop_s: float, pitches: range, like: Tensor) -> tuple[Tensor, Tensor]:
        """`forward` for the MIDI `pitches`, with its shapes checked, and with the device and dtype of `like`."""
        pitch = torch.arange(pitches.start, pitches.stop, device=like.device).to(like.dtype)
        log_init, log_trans = self(hop_s, pitch)
        keys = len(pitches)
        if log_init.shape not in ((4,), (keys, 4)) or log_trans.shape not in ((4, 4), (keys, 4, 4)):
            raise InputError(
                f"{type(self).__name__}.forward must give [4] or [{keys}, 4] and [4, 4] or [{keys}, 4, 4], "
                f"not {list(log_init.shape)} and {list(log_trans.shape)}"
            )
        return log_init, log_trans

    def log_prob(self, score: Notes | Tensor, *, hop_s: float = _HOP_S, lowest_pitch: int = _PIANO.start) -> Tensor:
        """The log probability [...] of states [..., T, keys]; or [] of `Notes`, on 88 keys and until the last ends."""
        states = self._states(score, hop_s, lowest_pitch)
        tables = self.tables(hop_s, range(lowest_pitch, lowest_pitch + states.shape[-1]), self.log_rest)
        lengths = (states[..., 0] >= 0).sum(-1)
        return path_log_weight(*tables, states, lengths).sum(-1)

    @torch.no_grad()
    def sample(
        self, frames: int, *, keys: int = len(_PIANO), hop_s: float = _HOP_S, lowest_pitch: int = _PIANO.start
    ) -> Tensor:
        """States [frames, keys], drawn with torch's default generator."""
        tables = self.tables(hop_s, range(lowest_pitch, lowest_pitch + keys), self.log_rest)
        no_evidence = self.log_rest.new_zeros(keys, frames, 4)
        return sample_paths(*tables, no_evidence).T

    @torch.no_grad()
    def fit(self, scores: Sequence[Notes | Tensor], *, hop_s: float = _HOP_S) -> Self:
        """Set the three parameters from the moves counted in `scores`, with one of each kind added."""
        counts = torch.zeros(4, 4, dtype=torch.long, device=self.log_rest.device)
        for score in scores:
            states = self._states(score, hop_s, _PIANO.start).long()
            before = states[..., :-1, :]
            after = states[..., 1:, :]
            moves = (4 * before + after)[after >= 0]
            counts += moves.bincount(minlength=16).view(4, 4)
        if not counts[:, STRIKE].any():
            raise InputError("the scores hold no note to learn from")

        # The moves out of silence and out of a note, by the state that they reach.
        off = (counts[OFF] + counts[RELEASE] + 1).tolist()
        on = (counts[ON] + (hop_s > _LONG_FRAME_S) * counts[STRIKE] + 1).tolist()
        self.rest_s = hop_s * (off[OFF] + off[STRIKE]) / off[STRIKE]
        self.note_s = hop_s * (on[STRIKE] + on[ON] + on[RELEASE]) / (on[STRIKE] + on[RELEASE])
        self.repeat = on[STRIKE] / (on[STRIKE] + on[RELEASE])
        return self

    def _states(self, score: Notes | Tensor, hop_s: float, lowest_pitch: int) -> Tensor:
        """`score` as states [..., T, keys] on the chain's device."""
        if isinstance(score, Tensor):
            if score.dim() < 2 or 0 in score.shape:
                raise InputError(f"states are [..., T, keys], not {list(score.shape)}")
            return score.to(self.log_rest.device)
        pitches = range(lowest_pitch, lowest_pitch + len(_PIANO))
        frames = math.ceil(max([0.0, *score.offset_s.tolist()]) / hop_s) + 1
        lengths = torch.tensor([frames], device=self.log_rest.device)
        tables = self.tables(hop_s, pitches, self.log_rest)
        return nearest_states([score], lengths, hop_s, pitches, *tables)[0]


def _rounded(value: Tensor) -> float:
    """To the six digits that float32 holds, so that a setting reads back as it was given."""
    return float(f"{float(value.detach()):.6g}")


def _from_settings(chain: NoteChain, state: dict[str, Tensor]) -> None:
    """In release 0.1 the chain had no state, and its arguments said everything."""
    for name in ("log_rest", "log_note", "repeat_log_odds"):
        state.setdefault(name, chain.get_parameter(name).detach())
