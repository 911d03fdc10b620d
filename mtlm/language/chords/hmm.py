"""The chord HMM of Ojima, Nakamura, Itoyama and Yoshii (ISMIR 2016): a distribution over piano rolls."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mtlm import inference
from mtlm.errors import InputError
from mtlm.language.chords.progression import Progression, chord_chain
from mtlm.language.chords.tones import Tones, log_emissions
from mtlm.language.chords.vocabulary import CHORDS, by_chord, chords_at, count_intervals, name_states, to_spans
from mtlm.music import Chord, Notes, notes_to_roll
from mtlm.saveable import Saveable

_EXCERPT_FRAMES = 100
"""Learning without labels cuts rolls into excerpts this long, which run as one batch and not as one long loop."""

_SEED_FRAMES = 20


class ChordTables(NamedTuple):
    """One value of a `ChordHMM`'s parameters, as logarithms. Batch dimensions lead."""

    log_on: Tensor
    """[..., 2, 12]: log pi, by quality and interval above the root."""
    log_off: Tensor
    """[..., 2, 12]: log(1 - pi)."""
    log_first: Tensor
    """[..., 24]: the first chord."""
    log_next: Tensor
    """[..., 24, 24]: the next chord, given that the chord changes."""


class ChordHMM(Saveable, kind="chord_hmm"):
    """24 chords, each of which switches every pitch on with a probability tied over roots and octaves.

    Rolls are [..., T, 128] and may hold probabilities. The methods use the posterior mean of the parameters, or the
    `tables` given. A new model holds the prior alone.

    Args:
        hop_s: the time between the frames of a roll.
        change: the probability that the chord changes from one frame to the next; 0 keeps one chord throughout.
        keys: put a key above the chords.
        prior: the concentrations of the Beta prior on each pi.
        lowest_pitch, pitches: the range of MIDI pitches that is modelled; the others are ignored.
    """

    def __init__(
        self,
        hop_s: float = 0.05,
        change: float = 8e-8,
        keys: bool = False,
        prior: Sequence[float] = (5.0, 80.0),
        lowest_pitch: int = 21,
        pitches: int = 84,
    ) -> None:
        super().__init__()
        if not (hop_s > 0 and 0 <= change < 1 and len(prior) == 2 and min(prior) > 0):
            raise InputError("hop_s must be positive, change from 0 to under 1, and prior two positive numbers")
        if not 0 <= lowest_pitch < lowest_pitch + pitches <= 128:
            raise InputError(f"{pitches} pitches from {lowest_pitch} do not lie within MIDI's 0 to 127")
        self.hop_s, self.change, self.keys, self.prior = hop_s, change, keys, tuple(prior)
        self.lowest_pitch, self.pitches = lowest_pitch, pitches
        self.tones, self.progression = Tones((prior[0], prior[1])), Progression()

    def tables(self) -> ChordTables:
        """The posterior mean of the parameters."""
        return ChordTables(*self.tones.tables(), *self.progression.tables(self.keys))

    def sample_tables(self, roll: Tensor, path: Tensor) -> ChordTables:
        """Draw parameters [...] given pieces that share them: `roll` [..., N, T, 128] and their `path` [..., N, T]."""
        return self._draw(*self._fold(roll), path)

    def chain(
        self, roll: Tensor, tables: ChordTables | None = None
    ) -> tuple[Tensor, Tensor | inference.Transition, Tensor]:
        """The arguments of `mtlm.inference`'s functions. A state modulo 24 is its chord."""
        return self._chain(*self._fold(roll), tables or self.tables())

    def log_prob(self, roll: Tensor, lengths: Tensor | None = None) -> Tensor:
        """log P(roll) [...], differentiable in the roll."""
        return inference.log_likelihood(*self.chain(roll), lengths)

    def pitch_log_odds(self, path: Tensor, tables: ChordTables | None = None) -> Tensor:
        """`logit pi` [..., T, 128] of every pitch under `path` [..., T]; -inf outside the range."""
        log_on, log_off = (tables or self.tables())[:2]
        pitch = torch.arange(128, device=path.device)
        chords = (path[..., None] % CHORDS == pitch[:CHORDS]).to(log_on.dtype)
        return (chords @ by_chord(log_on - log_off))[..., pitch % 12].masked_fill(~self._modelled(), -torch.inf)

    def sample(self, frames: int, batch: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """A boolean roll [*batch, frames, 128] and its chords [*batch, frames]."""
        nothing = self.tones.on.new_zeros(*batch, frames, 12)
        path = inference.sample_paths(*self._chain(nothing, nothing, self.tables()))
        probability = self.pitch_log_odds(path).sigmoid()
        return torch.rand_like(probability) < probability, path % CHORDS

    def label(self, notes: Notes, end_s: float | None = None, tables: ChordTables | None = None) -> tuple[Chord, ...]:
        """The most probable chords of `notes`, from 0 to `end_s` or the last note's end, with N for silence."""
        tables, notes = tables or self.tables(), notes.to(self.tones.on.device)
        roll = torch.nn.functional.pad(notes_to_roll(notes, self.hop_s), (0, 0, 0, 1))
        chords = name_states(tables.log_on.exp())[inference.viterbi(*self.chain(roll, tables)).path % CHORDS]
        return to_spans(chords, self._frame_times(roll) - self.hop_s / 2, notes, end_s)

    def fit(
        self,
        pieces: Sequence[Notes],
        chords: Sequence[Sequence[Chord]] | None = None,
        *,
        sweeps: int = 20,
        chains: int = 8,
        progress: bool = False,
    ) -> Self:
        """Add the counts of `pieces`, under their `chords` if those are given.

        Without labels, `chains` Gibbs samplers start from random frames. The most likely sample labels the pieces, once
        its two chord types are named major and minor.
        """
        rolls = [notes_to_roll(notes.to(self.tones.on.device), self.hop_s) for notes in pieces]
        if not any(roll.any() for roll in rolls):
            raise InputError("there are no pitched notes to learn chords from")
        if chords is None:
            paths = self._induce(rolls, sweeps, chains, progress)
        else:
            paths = [chords_at(spans, self._frame_times(roll)) for spans, roll in zip(chords, rolls, strict=True)]
        for roll, path in zip(rolls, paths, strict=True):
            on, off = self._fold(roll)
            self.tones.on += count_intervals(on, path)
            self.tones.off += count_intervals(off, path)
            self.progression.learn(path)
        return self

    def _induce(self, rolls: list[Tensor], sweeps: int, chains: int, progress: bool) -> list[Tensor]:
        """Each roll's named chords [T], or -1 in silence, found without labels."""
        # Keys cannot form before there are chords, so the chords are found without them.
        plain = copy.copy(self)
        plain.keys = False
        sounding = [roll.any(-1) for roll in rolls]
        # Silence would otherwise claim one of the two chord types for itself.
        heard = torch.cat([roll[mask] for roll, mask in zip(rolls, sounding, strict=True)])
        on, off = (pad_sequence(list(part.split(_EXCERPT_FRAMES)), batch_first=True) for part in self._fold(heard))

        def sweep(tables: ChordTables) -> tuple[ChordTables, Tensor]:
            shared = ChordTables(*(table[:, None] for table in tables))
            path, log_likelihood = inference.filter_and_sample(*plain._chain(on, off, shared), check=False)
            return plain._draw(on, off, path), log_likelihood.sum(-1)

        # Each type starts from one frame's pitches. From the prior, one type tends to take every frame at once.
        seeds = self._fold(heard[torch.randint(len(heard), (chains, 2), device=heard.device)])
        start = ChordTables(
            *plain.tones.tables((_SEED_FRAMES * seeds[0], _SEED_FRAMES * seeds[1])),
            *(table.expand(chains, *table.shape) for table in plain.progression.tables(keys=False)),
        )
        best = inference.gibbs(sweep, start, sweeps, progress=progress).best
        path = inference.viterbi(*plain._chain(on, off, best)).path.flatten()[: len(heard)]
        named = name_states(best.log_on.exp())[path].split([int(mask.sum()) for mask in sounding])
        return [
            torch.full_like(mask, -1, dtype=torch.long).masked_scatter(mask, part)
            for mask, part in zip(sounding, named, strict=True)
        ]

    def _modelled(self) -> Tensor:
        pitch = torch.arange(128, device=self.tones.on.device)
        return (pitch >= self.lowest_pitch) & (pitch < self.lowest_pitch + self.pitches)

    def _frame_times(self, roll: Tensor) -> Tensor:
        return torch.arange(len(roll), dtype=torch.float64, device=roll.device) * self.hop_s

    def _fold(self, roll: Tensor) -> tuple[Tensor, Tensor]:
        """How many pitches of each class are on, and how many off: [..., T, 12] each."""
        if roll.dim() < 2 or roll.shape[-1] != 128:
            raise InputError(f"a piano roll must have shape [..., T, 128], not {list(roll.shape)}")
        pitch = torch.arange(128, device=roll.device)
        member = ((pitch[:, None] % 12 == pitch[:12]) & self._modelled()[:, None]).to(self.tones.on.dtype)
        on = roll.to(member.dtype) @ member
        return on, member.sum(0) - on

    def _chain(
        self, on: Tensor, off: Tensor, tables: ChordTables
    ) -> tuple[Tensor, Tensor | inference.Transition, Tensor]:
        change = on.new_full((), self.change)
        log_emit = log_emissions(tables.log_on, tables.log_off, on, off)
        return chord_chain(self.keys, tables.log_first, tables.log_next, (-change).log1p(), change.log(), log_emit)

    def _draw(self, on: Tensor, off: Tensor, path: Tensor) -> ChordTables:
        chords = (path % CHORDS).where(path >= 0, -1)
        first, changes = self.progression.count(path)
        tones = self.tones.tables((count_intervals(on, chords).sum(-3), count_intervals(off, chords).sum(-3)))
        return ChordTables(*tones, *self.progression.tables(self.keys, (first.sum(-2), changes.sum(-3))))
