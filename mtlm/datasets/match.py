"""Performances aligned with their scores, as ASAP, Batik plays Mozart and Vienna 4x22 publish them."""

from dataclasses import replace
from pathlib import Path

import torch

from mtlm.datasets.base import Corpus, Piece, find_names
from mtlm.errors import InputError
from mtlm.io.scores.match import read_match
from mtlm.music.melody import top_voice

__all__ = ["MatchFiles"]

_APART_S = 0.04
"""Onsets closer than this count as played together; set by hand."""


class MatchFiles(Corpus):
    """The top voice of every `.match` file under `root`, up to its first change of metre.

    Args:
        root: the folder.
        notes: keep this many notes from the start of each performance, or all of them for None.
    """

    systems = ("rhythm",)

    def __init__(self, root: str | Path, notes: int | None = 200) -> None:
        self.root, self.notes = Path(root), notes

    def names(self) -> list[str]:
        return find_names(self.root, ".match")

    def load(self, name: str) -> Piece:
        path = self.root / f"{name}.match"
        aligned = read_match(path)
        line = top_voice(aligned.notes)
        assert line.score_onset_q is not None and aligned.meter is not None
        end_q = next((start for start, meter in aligned.meter_changes if meter != aligned.meter), torch.inf)

        # A note played before or with its predecessor in the score has no interval to transcribe.
        latest_before_s = line.onset_s.cummax(0).values.roll(1)
        in_order = line.onset_s > latest_before_s + _APART_S
        in_order[:1] = True
        line = line[in_order & (line.score_onset_q < end_q)][: self.notes]
        if len(line) < 2 or line.score_onset_q is None:
            raise InputError(f"{path}: has fewer than two aligned notes in its first metre")

        first_bar_q = line.score_onset_q[0] // aligned.meter.bar_q * aligned.meter.bar_q
        line = replace(line, score_onset_q=line.score_onset_q - first_bar_q)
        played = replace(line, score_onset_q=None, score_duration_q=None)
        return Piece(played, replace(aligned, notes=line, meter_changes=()))
