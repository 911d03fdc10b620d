"""A single line with its ornaments and its swing set aside, so that they move no note, and put back in its score."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from mtlm.music import Notes, Transcription
from mtlm.music.keypress import MAIN
from mtlm.music.swing import straightened
from mtlm.networks.hands import HandsNetwork
from mtlm.systems.keyboard.editing import corrected, edited
from mtlm.systems.keyboard.ornaments import ends_with_shakes, with_ornaments
from mtlm.systems.keyboard.predictions import cues_of, predict_first
from mtlm.systems.keyboard.takes import PianoTake

_ORNAMENT = 0.7
"""How sure the network must be."""
_LONG_RUN, _QUICKER = 8, 0.42
_LEAST_NOTES = 16
_QUICK_S = 0.15
"""A take with no interval this short has no ornament."""


class Line(NamedTuple):
    """A take of N presses, of which `main` [N] are written notes. With ornaments, `kind` [N, 3] has probabilities."""

    take: PianoTake
    main: np.ndarray
    kind: np.ndarray | None = None
    plain: bool = False
    """Whether its score is left as the rhythm model has it, but for the user's key and pick-up."""

    @property
    def is_tune(self) -> bool:
        """Whether it has pitches, and notes enough, for figures to come again."""
        return len(self.main) >= _LEAST_NOTES and bool(np.ptp(self.take.notes.pitch.numpy()))

    @property
    def order(self) -> np.ndarray:
        """The indices of the written notes, in order of time."""
        notes = self.take.notes
        order = np.lexsort((notes.pitch.numpy(), notes.onset_s.numpy()))
        return order[self.main[order]]

    def notes(self) -> Notes:
        """The written notes in order of time, as they would be played with no ornament and no swing."""
        notes, meter = self.take.notes, self.take.meter
        if self.plain:
            return notes
        if self.kind is not None:
            notes = replace(notes, offset_s=ends_with_shakes(notes, self.main, self.kind))
        notes = notes[torch.from_numpy(self.order)]
        onset_s = straightened(notes.onset_s.numpy(), simple=meter is not None and meter.denominator <= 4)
        return replace(notes, onset_s=torch.from_numpy(onset_s))

    def finished(self, score: Transcription) -> Transcription:
        """The `score` of `notes`, with the times as played, the ornaments, and all else that is known."""
        if self.plain:
            return corrected(score, self.take.hints)
        notes = score.notes[torch.from_numpy(self.order.argsort())]
        notes = replace(notes, onset_s=self.take.notes.onset_s[torch.from_numpy(self.main)])
        if self.kind is not None:
            notes = with_ornaments(self.take.notes, self.main, self.kind, notes)
        return edited(replace(score, notes=notes), self.take)


@torch.no_grad()
def lines_of(takes: Sequence[PianoTake], network: HandsNetwork | None) -> list[Line]:
    """Each take, with the ornaments that `network` hears in it."""
    lines = [Line(take, np.ones(len(take.notes), bool), plain=network is None) for take in takes]
    if network is None or not (quick := [index for index, take in enumerate(takes) if _may_be_decorated(take)]):
        return lines
    heard = [takes[index] for index in quick]
    kinds = predict_first(network, cues_of(heard, network)[1], heard).notes.kind[:, 0].softmax(-1).cpu().numpy()
    for index, take, kind in zip(quick, heard, kinds, strict=True):
        main = ~_ornaments(
            take.notes.onset_s.numpy(), take.notes.pitch.numpy(), kind[: len(take.notes), MAIN] < 1 - _ORNAMENT
        )
        if not main.all() and len(np.unique(take.presses.strike.numpy()[main])) > 2:
            lines[index] = Line(take, main, kind[: len(main)])
    return lines


def _ornaments(onset_s: np.ndarray, pitch: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """[N]: the `suspect` presses that come in a long run, or far quicker than the notes around them."""
    suspect[-1] = False
    run, gaps = (~suspect).cumsum(), np.diff(onset_s, prepend=-np.inf, append=np.inf)
    plain_s = np.diff(onset_s[~suspect], append=np.inf)
    usual_s = np.array([np.quantile(plain_s[max(n - 8, 0) : n + 8], 0.25, method="lower") for n in run[suspect]])
    quick = np.zeros(len(suspect))
    quick[suspect] = np.minimum(gaps[:-1], gaps[1:])[suspect] < _QUICKER * usual_s
    length = np.bincount(run, suspect)
    # A trill comes to rest on its own lower note. Any other long note is the next of the line.
    for last in np.flatnonzero(suspect & (length[run] >= _LONG_RUN) & (gaps[1:] > 2.5 * gaps[:-1])):
        heard, counts = np.unique(pitch[run == run[last]], return_counts=True)
        suspect[last] = pitch[last] == heard[np.argsort(-counts, kind="stable")[:2]].min()
    return suspect & ((length >= _LONG_RUN) | (np.bincount(run, quick) > length / 2))[run]


def _may_be_decorated(take: PianoTake) -> bool:
    quick = np.diff(take.notes.onset_s.numpy()) < _QUICK_S
    return not take.quantised and bool((quick & (np.diff(take.notes.pitch.numpy()) != 0)).any())
