"""A single line with its ornaments set aside, so that they move no other note, and put back in its score."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from mtlm.music import Notes, Transcription
from mtlm.observation.hands import HandsNetwork
from mtlm.observation.hands.player import MAIN
from mtlm.systems.hands.editing import corrected, edited
from mtlm.systems.hands.evidence import cues_of
from mtlm.systems.hands.listening import listen_first
from mtlm.systems.hands.ornaments import with_ornaments
from mtlm.systems.hands.takes import PianoTake

_ORNAMENT = 0.8
"""How sure the network must be."""
_QUICK_S = 0.15
"""A take with no interval this short has no ornament."""


class Line(NamedTuple):
    """A take of N presses, of which `main` [N] are written notes. `kind` [N, 3] has the network's logits, if asked."""

    take: PianoTake
    main: np.ndarray
    kind: np.ndarray | None = None
    plain: bool = False
    """Whether its score is left as the rhythm model has it, but for the user's key and pick-up."""

    @property
    def notes(self) -> Notes:
        return self.take.notes if self.kind is None else self.take.notes[torch.from_numpy(self.main)]

    def finished(self, score: Transcription) -> Transcription:
        """`score`, which has `notes` in order of time, with the ornaments and all else that is known."""
        if self.plain:
            return corrected(score, self.take.hints)
        notes, own = score.notes, self.notes
        notes = notes[torch.from_numpy(np.lexsort((own.pitch.numpy(), own.onset_s.numpy())).argsort())]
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
    kinds = listen_first(network, cues_of(heard, network)[1], heard).notes.kind[:, 0].softmax(-1).cpu().numpy()
    for index, take, kind in zip(quick, heard, kinds, strict=True):
        main = kind[: len(take.notes), MAIN] > 1 - _ORNAMENT
        main[-1] = True
        if not main.all() and len(np.unique(take.presses.strike.numpy()[main])) > 2:
            lines[index] = Line(take, main, kind[: len(main)])
    return lines


def _may_be_decorated(take: PianoTake) -> bool:
    quick = np.diff(take.notes.onset_s.numpy()) < _QUICK_S
    return not take.quantised and bool((quick & (np.diff(take.notes.pitch.numpy()) != 0)).any())
