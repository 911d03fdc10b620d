"""What the scripts that tune rhythm share: which takes are one work, and what is printed for a press."""

import re
from typing import NamedTuple

import numpy as np
from torch import Tensor

from mtlm.datasets import Piece
from mtlm.systems.hands import HandsEvidence

_WORK = r"bwv_\d+|[A-Za-z]+_Sonata_\d+|kv\d+|^[A-Za-z]+(?=_\d+$)"
_MOST_APART_S = 0.05


class Printed(NamedTuple):
    """The reference of a take of N presses."""

    length_q: np.ndarray
    """[N]: each one's length in quarter notes; NaN if it is an ornament in the reading, or has no printed note."""
    quarter_ticks: float
    """The ticks that the reading has for a printed quarter note."""


def work_of(name: str) -> str:
    """A sonata's movements are one work, and so are a prelude with its fugue, and the numbered takes of a tune."""
    found = re.search(_WORK, name)
    return found[0] if found else name


def work_of_excerpt(name: str) -> str:
    """A melody's name without its numbers of movement and excerpt."""
    return re.sub(r"(?<=\d)([-_]\d)+$", "", name)


def printed_notes(piece: Piece, evidence: HandsEvidence, onset_ticks: Tensor) -> Printed:
    """For the `evidence` of `piece` alone, whose onsets were read at `onset_ticks` [T + 1]."""
    played = evidence.takes[0].notes
    printed = piece.reference.notes
    apart_s = (played.onset_s[:, None] - printed.onset_s).abs() + (played.pitch[:, None] != printed.pitch)
    printed = printed[apart_s.argmin(1)]
    is_known = (evidence.onset[0] >= 0) & (apart_s.amin(1) < _MOST_APART_S)

    steps_q = printed.score_onset_q[is_known].diff()
    steps = onset_ticks[evidence.onset[0, is_known]].diff()
    quarter_ticks = (steps / steps_q)[steps_q > 0].median()
    return Printed(printed.score_duration_q.where(is_known, np.nan).numpy(), float(quarter_ticks))
