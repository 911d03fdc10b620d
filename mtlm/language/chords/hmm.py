"""The Bayesian chord HMM of Ojima, Nakamura, Itoyama and Yoshii (ISMIR 2016), which learns with labels or without.

pi is the probability that a pitch is on, given the chord's quality and its interval above the root. With labels the
model adds counts to its Beta and Dirichlet priors. Without, Gibbs sampling finds the chords first.

Shapes: N pieces or C corpora, T frames, E excerpts of L frames, 128 MIDI pitches.
"""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.language.chords.base import Chain, ChordModel, ChordTables
from mtlm.language.chords.progression import Progression
from mtlm.language.chords.tones import Tones
from mtlm.language.chords.vocabulary import CHORDS, chords_at, count_intervals, name_states
from mtlm.music import Chord, Notes

# Set by hand.
_EXCERPT_FRAMES = 100
"""Learning without labels cuts rolls into excerpts this long, which run as one batch and not as one long loop."""
_SEED_FRAMES = 20
"""How many frames the random frame that starts each chord type counts as."""
_SWEEPS = 20
_CHAINS = 8
"""The default length and number of the Gibbs chains."""


class ChordHMM(ChordModel, kind="chord_hmm"):
    """A `ChordModel` whose tables have conjugate priors. It uses their posterior mean; a new one holds the prior alone.

    Args:
        hop_s, change, keys, lowest_pitch, pitches: as in `ChordModel`.
        prior: the concentrations of the Beta prior on each pi. The default is the paper's.

    Example:
        >>> model = ChordHMM()
        >>> roll, chords = model.sample(20, (3,))
        >>> roll.shape, model.log_prob(roll).shape
        (torch.Size([3, 20, 128]), torch.Size([3]))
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
        super().__init__(hop_s, change, keys, lowest_pitch, pitches)
        if len(prior) != 2 or not min(prior) > 0:
            raise InputError(f"prior must be two positive numbers, not {list(prior)}")
        self.prior = tuple(prior)
        self.tones = Tones((prior[0], prior[1]))
        self.progression = Progression()

    def tables(self) -> ChordTables:
        """The posterior mean of the tables."""
        return ChordTables(*self.tones.tables(), *self.progression.tables(self.keys))

    @torch.no_grad()
    def tables_for(self, pieces: Sequence[Notes]) -> ChordTables:
        """A trained model's tables [B]; or those that an untrained one learns from each piece alone, without labels."""
        if self.tones.log_growth.any():
            return super().tables_for(pieces)
        rolls = [self._roll(notes) for notes in pieces]
        paths = self._induce([[roll] for roll in rolls], _SWEEPS, _CHAINS, progress=False)
        each = [copy.deepcopy(self)._learn([roll], path).tables() for roll, path in zip(rolls, paths, strict=True)]
        return ChordTables(*(torch.stack(parts) for parts in zip(*each, strict=True)))

    def sample_tables(self, roll: Tensor, path: Tensor) -> ChordTables:
        """Draw tables [...] given pieces that share them: `roll` [..., N, T, 128] and their `path` [..., N, T]."""
        return self._draw(*self._counts(roll), path)

    @torch.no_grad()
    def fit(
        self,
        pieces: Sequence[Notes],
        chords: Sequence[Sequence[Chord]] | None = None,
        *,
        sweeps: int = _SWEEPS,
        chains: int = _CHAINS,
        progress: bool = False,
    ) -> Self:
        """Add the counts of `pieces`, under their `chords` if those are given.

        Without labels, `chains` Gibbs samplers start from random frames. The most likely sample labels the pieces, once
        its two chord types are named major and minor.
        """
        rolls = [self._roll(notes) for notes in pieces]
        if not any(roll.any() for roll in rolls):
            raise InputError("there are no pitched notes to learn chords from")
        if chords is None:
            paths = self._induce([rolls], sweeps, chains, progress)[0]
        else:
            paths = [chords_at(spans, self._frame_times(roll)) for spans, roll in zip(chords, rolls, strict=True)]
        return self._learn(rolls, paths)

    def _learn(self, rolls: list[Tensor], paths: list[Tensor]) -> Self:
        """Add the counts of each roll [T, 128] under its chords [T]."""
        for roll, path in zip(rolls, paths, strict=True):
            on, off = self._counts(roll)
            self.tones.learn(count_intervals(on, path), count_intervals(off, path))
            self.progression.learn(path)
        return self

    def _induce(self, corpora: list[list[Tensor]], sweeps: int, chains: int, progress: bool) -> list[list[Tensor]]:
        """Each roll's named chords [T], or -1 in silence, found without labels. Each corpus has tables of its own."""
        # Keys cannot form before there are chords, so the chords are found without them.
        plain = copy.copy(self)
        plain.keys = False

        # Silent frames are left out, or they would claim one of the two chord types.
        joined = [torch.cat(rolls) for rolls in corpora]
        frames, lengths = pad_ragged([roll[roll.any(-1)] for roll in joined])
        excerpts = frames.shape[1] // _EXCERPT_FRAMES + 1
        frames = pad(frames, (0, 0, 0, excerpts * _EXCERPT_FRAMES - frames.shape[1]))  # [C, E * L, 128]
        active = inside(lengths, frames.shape[1]).unflatten(1, (excerpts, -1))  # [C, E, L]
        on, off = (part.unflatten(1, (excerpts, -1)) * active[..., None] for part in self._counts(frames))

        def chain(tables: ChordTables) -> Chain:
            """The HMM [chains, C, E] of every excerpt, under `tables` [chains, C]."""
            return plain._chain(on, off, ChordTables(*(table.unsqueeze(2) for table in tables)))

        def sweep(tables: ChordTables) -> tuple[ChordTables, Tensor]:
            path, log_likelihood = inference.filter_and_sample(*chain(tables), check=False)
            return plain._draw(on, off, path.where(active, -1)), log_likelihood.sum(-1)

        start = self._starting_tables(frames, lengths, chains)
        best = inference.gibbs(sweep, start, sweeps, progress=progress).best  # [C]
        as_one_chain = ChordTables(*(table[None] for table in best))
        states = inference.viterbi(*chain(as_one_chain)).path[0].flatten(1)  # [C, E * L]
        chords = name_states(best.log_on.exp()).gather(1, states)

        # Put the silence back, and split each corpus into its rolls.
        paths = []
        for rolls, roll, own_chords in zip(corpora, joined, chords, strict=True):
            path = own_chords.new_full(roll.shape[:1], -1).masked_scatter(roll.any(-1), own_chords)
            paths.append(list(path.split([len(each) for each in rolls])))
        return paths

    def _starting_tables(self, frames: Tensor, lengths: Tensor, chains: int) -> ChordTables:
        """Tables [chains, C] in which each chord type resembles a random one of `frames` [C, T, 128] in `lengths` [C].

        From the prior, one type tends to take every frame at once.
        """
        corpora = len(frames)
        chosen = (torch.rand(chains, corpora, 2, device=frames.device) * lengths[:, None]).long()
        corpus = torch.arange(corpora, device=frames.device)[:, None]
        on, off = self._counts(frames[corpus, chosen])  # each [chains, C, 2, 12]
        tones = self.tones.tables((_SEED_FRAMES * on, _SEED_FRAMES * off))
        progression = [table.expand(chains, corpora, *table.shape) for table in self.progression.tables(keys=False)]
        return ChordTables(*tones, *progression)

    def _counts(self, roll: Tensor) -> tuple[Tensor, Tensor]:
        """How many pitches of each class are on in `roll` [..., T, 128], and how many off: [..., T, 12] each."""
        return self._fold(roll.to(self.tones.log_growth.dtype))

    def _draw(self, on: Tensor, off: Tensor, path: Tensor) -> ChordTables:
        """Tables [...] from their posterior, given `_counts` [..., N, T, 12] and the states `path` [..., N, T]."""
        chords = (path % CHORDS).where(path >= 0, -1)
        on_counts = count_intervals(on, chords).sum(-3)  # [..., 2, 12]
        off_counts = count_intervals(off, chords).sum(-3)
        tones = self.tones.tables((on_counts, off_counts))

        first, changes = self.progression.count(path)
        progression = self.progression.tables(self.keys, (first.sum(-2), changes.sum(-3)))
        return ChordTables(*tones, *progression)
