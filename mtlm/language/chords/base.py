"""An HMM over 24 chords that emits piano rolls, given its tables: the base of `ChordHMM`.

In each frame a pitch is on with the probability pi[the chord's quality, the pitch's interval above the root].

Shapes: B or N pieces, T frames, 128 MIDI pitches, 12 pitch classes.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.language.base import LanguageModel
from mtlm.language.chords.progression import chord_chain
from mtlm.language.chords.tones import log_emissions
from mtlm.language.chords.vocabulary import CHORDS, by_chord, name_states, to_spans
from mtlm.music import Chord, Notes, notes_to_roll

Chain = tuple[Tensor, Tensor | inference.Transition, Tensor]
"""`log_init`, `log_trans` and `log_emit` [..., T, states], with 24 states, or 12 * 24 with keys."""


class ChordTables(NamedTuple):
    """One value of a `ChordModel`'s tables, as logarithms. Batch dimensions lead."""

    log_on: Tensor
    """[..., 2, 12]: log pi, by quality and interval above the root."""
    log_off: Tensor
    """[..., 2, 12]: log(1 - pi)."""
    log_first: Tensor
    """[..., 24]: the first chord."""
    log_next: Tensor
    """[..., 24, 24]: the next chord, given that the chord changes."""


class ChordModel(LanguageModel):
    """24 chords, each of which switches every pitch on with a probability tied over roots and octaves.

    A subclass gives `tables`. To learn from the recording that it transcribes, it also gives `sample_tables` and
    `tables_for`. Rolls are [..., T, 128] and may hold probabilities.

    Args:
        hop_s: the time between the frames of a roll.
        change: the probability that the chord changes from one frame to the next; 0 keeps one chord throughout.
            The default is that of Ojima et al. (ISMIR 2016).
        keys: put a key above the chords. The tables are then those of C major.
        lowest_pitch, pitches: the range of MIDI pitches that is modelled; the others are ignored.

    Example:
        >>> class Indifferent(ChordModel):
        ...     def tables(self):
        ...         half, others = torch.full((2, 12), 0.5).log(), (1 - torch.eye(24)) / 23
        ...         return ChordTables(half, half, torch.zeros(24).log_softmax(0), others.log())
        >>> Indifferent(pitches=2).log_prob(torch.zeros(1, 128)).exp()
        tensor(0.2500)
    """

    _pitch: Tensor

    def __init__(
        self, hop_s: float = 0.05, change: float = 8e-8, keys: bool = False, lowest_pitch: int = 21, pitches: int = 84
    ) -> None:
        super().__init__()
        if not (hop_s > 0 and 0 <= change < 1):
            raise InputError("hop_s must be positive, and change from 0 to under 1")
        if not 0 <= lowest_pitch < lowest_pitch + pitches <= 128:
            raise InputError(f"{pitches} pitches from {lowest_pitch} do not lie within MIDI's 0 to 127")
        self.hop_s = hop_s
        self.change = change
        self.keys = keys
        self.lowest_pitch = lowest_pitch
        self.pitches = pitches
        self.register_buffer("_pitch", torch.arange(128), persistent=False)

    @abstractmethod
    def tables(self) -> ChordTables:
        """The tables, without batch dimensions. The other methods use these, or the `tables` given."""

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        """A subclass that learns by counting gives this; any other is trained through `log_prob`."""
        raise NotImplementedError(f"{type(self).__name__} has no fit; train its parameters through log_prob")

    def tables_for(self, pieces: Sequence[Notes]) -> ChordTables:
        """The tables [B] to read each piece with. By default they are the same for all."""
        return ChordTables(*(table.expand(len(pieces), *table.shape) for table in self.tables()))

    def sample_tables(self, roll: Tensor, path: Tensor) -> ChordTables:
        """Draw tables [...] given pieces that share them: `roll` [..., N, T, 128] and their `path` [..., N, T].

        A path is -1 past its end. By default the tables are certain.
        """
        return ChordTables(*(table.expand(*path.shape[:-2], *table.shape) for table in self.tables()))

    def chain(self, roll: Tensor, tables: ChordTables | None = None) -> Chain:
        """The HMM for `roll` [..., T, 128], as `mtlm.inference` takes it. A state modulo 24 is its chord."""
        tables = tables or self.tables()
        on, off = self._fold(roll.to(tables.log_on.dtype))
        return self._chain(on, off, tables)

    def log_prob(self, roll: Tensor | tuple[Tensor, Tensor], lengths: Tensor | None = None) -> Tensor:
        """log P(roll) [...], summed over the chords and differentiable in the roll too. It takes `sample`'s pair."""
        roll = roll if isinstance(roll, Tensor) else roll[0]
        return inference.log_likelihood(*self.chain(roll), lengths)

    def pitch_log_odds(self, path: Tensor, tables: ChordTables | None = None) -> Tensor:
        """`logit pi` [..., T, 128] of every pitch under `path` [..., T]; -inf outside the range."""
        log_on, log_off = (tables or self.tables())[:2]
        is_chord = (path[..., None] % CHORDS == self._pitch[:CHORDS]).to(log_on.dtype)  # [..., T, 24]
        by_class = is_chord @ by_chord(log_on - log_off)  # [..., T, 12]
        return by_class[..., self._pitch % 12].masked_fill(~self._modelled(), -torch.inf)

    @torch.no_grad()
    def sample(self, frames: int, batch: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """A boolean roll [*batch, frames, 128] and its chords [*batch, frames]."""
        tables = self.tables()
        nothing = tables.log_on.new_zeros(*batch, frames, 12)
        path = inference.sample_paths(*self._chain(nothing, nothing, tables))
        probability = self.pitch_log_odds(path, tables).sigmoid()
        return torch.rand_like(probability) < probability, path % CHORDS

    def label(self, notes: Notes, end_s: float | None = None, tables: ChordTables | None = None) -> tuple[Chord, ...]:
        """The most probable chords of `notes`, from 0 to `end_s` or the last note's end, with N for silence."""
        return self.label_batch([notes], [end_s], tables)[0]

    @torch.no_grad()
    def label_batch(
        self, pieces: Sequence[Notes], ends_s: Sequence[float | None] | None = None, tables: ChordTables | None = None
    ) -> list[tuple[Chord, ...]]:
        """`label` of each piece with its end in seconds, in one pass, under `tables` for all or [B] for each."""
        if not pieces:
            return []
        tables = tables or self.tables()
        # A silent frame at the end gives even an empty piece a path.
        roll, lengths = pad_ragged([pad(self._roll(notes), (0, 0, 0, 1)) for notes in pieces])
        states = inference.viterbi(*self.chain(roll, tables), lengths).path % CHORDS  # [B, T]

        chord_of_state = name_states(tables.log_on.exp()).expand(len(pieces), -1)  # [B, 24]
        chords = chord_of_state.gather(1, states)
        start_s = self._frame_times(roll) - self.hop_s / 2
        start_s = start_s.where(inside(lengths, roll.shape[1]), torch.inf)  # [B, T]
        return to_spans(chords, start_s, pieces, ends_s)

    def _modelled(self) -> Tensor:
        """[128]: whether each MIDI pitch is in the range."""
        return (self._pitch >= self.lowest_pitch) & (self._pitch < self.lowest_pitch + self.pitches)

    def _roll(self, notes: Notes) -> Tensor:
        return notes_to_roll(notes.to(self._pitch.device), self.hop_s)

    def _frame_times(self, roll: Tensor) -> Tensor:
        return torch.arange(roll.shape[-2], dtype=torch.float64, device=roll.device) * self.hop_s

    def _fold(self, roll: Tensor) -> tuple[Tensor, Tensor]:
        """How many pitches of each class are on in a floating `roll`, and how many off: [..., T, 12] each."""
        if roll.dim() < 2 or roll.shape[-1] != 128:
            raise InputError(f"a piano roll must have shape [..., T, 128], not {list(roll.shape)}")
        in_class = self._pitch[:, None] % 12 == self._pitch[:12]
        member = (in_class & self._modelled()[:, None]).to(roll.dtype)  # [128, 12]
        on = roll @ member
        return on, member.sum(0) - on

    def _chain(self, on: Tensor, off: Tensor, tables: ChordTables) -> Chain:
        """`chain` from the counts `on` and `off` [..., T, 12] of `_fold`."""
        change = on.new_full((), self.change)
        log_stay = (-change).log1p()
        log_emit = log_emissions(tables.log_on, tables.log_off, on, off)  # [..., T, 24]
        return chord_chain(self.keys, tables.log_first, tables.log_next, log_stay, change.log(), log_emit)
