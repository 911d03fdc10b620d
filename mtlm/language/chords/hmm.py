"""The chord HMM of Ojima, Nakamura, Itoyama and Yoshii (ISMIR 2016), which learns with labels or without."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from mtlm import inference
from mtlm.errors import InputError
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.language.chords.base import ChordModel, ChordTables
from mtlm.language.chords.progression import Progression
from mtlm.language.chords.tones import Tones
from mtlm.language.chords.vocabulary import CHORDS, chords_at, count_intervals, name_states
from mtlm.music import Chord, Notes

_EXCERPT_FRAMES = 100
"""Learning without labels cuts rolls into excerpts this long, which run as one batch and not as one long loop."""

_SEED_FRAMES = 20
_SWEEPS, _CHAINS = 20, 8


class ChordHMM(ChordModel, kind="chord_hmm"):
    """A `ChordModel` whose tables have conjugate priors. It uses their posterior mean; a new one holds the prior alone.

    Args:
        hop_s, change, keys, lowest_pitch, pitches: as in `ChordModel`.
        prior: the concentrations of the Beta prior on each pi.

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
        self.tones, self.progression = Tones((prior[0], prior[1])), Progression()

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
        for roll, path in zip(rolls, paths, strict=True):
            self.tones.learn(*(count_intervals(part, path) for part in self._counts(roll)))
            self.progression.learn(path)
        return self

    def _induce(self, corpora: list[list[Tensor]], sweeps: int, chains: int, progress: bool) -> list[list[Tensor]]:
        """Each roll's named chords [T], or -1 in silence, found without labels. Each corpus has tables of its own."""
        # Keys cannot form before there are chords, so the chords are found without them.
        plain = copy.copy(self)
        plain.keys = False
        # Silence would otherwise claim one of the two chord types for itself.
        joined = [torch.cat(rolls) for rolls in corpora]
        heard, lengths = pad_ragged([roll[roll.any(-1)] for roll in joined])
        excerpts = heard.shape[1] // _EXCERPT_FRAMES + 1
        heard = torch.nn.functional.pad(heard, (0, 0, 0, excerpts * _EXCERPT_FRAMES - heard.shape[1]))
        real = inside(lengths, heard.shape[1]).unflatten(1, (excerpts, -1))
        on, off = (part.unflatten(1, (excerpts, -1)) * real[..., None] for part in self._counts(heard))

        def chain(tables: ChordTables) -> tuple[Tensor, Tensor | inference.Transition, Tensor]:
            return plain._chain(on, off, ChordTables(*(table.unsqueeze(2) for table in tables)))

        def sweep(tables: ChordTables) -> tuple[ChordTables, Tensor]:
            path, log_likelihood = inference.filter_and_sample(*chain(tables), check=False)
            return plain._draw(on, off, path.where(real, -1)), log_likelihood.sum(-1)

        # Each type starts from one frame's pitches. From the prior, one type tends to take every frame at once.
        frame = (torch.rand(chains, len(heard), 2, device=heard.device) * lengths[:, None]).long()
        seeds = self._counts(heard[torch.arange(len(heard), device=heard.device)[:, None], frame])
        start = ChordTables(
            *plain.tones.tables((_SEED_FRAMES * seeds[0], _SEED_FRAMES * seeds[1])),
            *(table.expand(chains, len(heard), *table.shape) for table in plain.progression.tables(keys=False)),
        )
        best = inference.gibbs(sweep, start, sweeps, progress=progress).best
        states = inference.viterbi(*chain(ChordTables(*(table[None] for table in best)))).path[0].flatten(1)
        found = []
        for rolls, roll, named in zip(corpora, joined, name_states(best.log_on.exp()).gather(1, states), strict=True):
            path = named.new_full(roll.shape[:1], -1).masked_scatter(roll.any(-1), named)
            found.append(list(path.split([len(each) for each in rolls])))
        return found

    def _counts(self, roll: Tensor) -> tuple[Tensor, Tensor]:
        return self._fold(roll.to(self.tones.log_growth.dtype))

    def _draw(self, on: Tensor, off: Tensor, path: Tensor) -> ChordTables:
        chords = (path % CHORDS).where(path >= 0, -1)
        first, changes = self.progression.count(path)
        tones = self.tones.tables((count_intervals(on, chords).sum(-3), count_intervals(off, chords).sum(-3)))
        return ChordTables(*tones, *self.progression.tables(self.keys, (first.sum(-2), changes.sum(-3))))
