"""Remove the ornaments and the swing from a played melody before its rhythm is decoded, and restore them in its score.

A *press* is one note as played; a take has N. The hands network gives each the probabilities of being a main (written)
note, a grace note, or a later note of a trill. Rules on the timing then confirm the *suspects* that it finds.
"""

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
from mtlm.systems.keyboard.predictions import PressCues, cues_of, predict_first
from mtlm.systems.keyboard.reduction import completed
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.rhythm.onsets import Onsets

# Set by hand.
_ORNAMENT = 0.7
"""The probability above which a press is suspected of being part of an ornament."""
_LONG_RUN = 8
"""So many suspect presses in a row are a trill, whatever their speed."""
_QUICKER = 0.42
"""A suspect press is quick if its nearer neighbour is within this share of the usual interval around it."""
_CONTEXT_NOTES = 8
"""That usual interval is the lower quartile of so many intervals between other notes, to each side."""
_RESTING = 2.5
"""A press of a trill is a long note if the interval after it is over this many times the one before."""
_LEAST_NOTES = 16
"""The presses that a line needs for figures to repeat."""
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
        """Whether it has pitches, and notes enough, for figures to repeat."""
        return len(self.main) >= _LEAST_NOTES and bool(np.ptp(self.take.notes.pitch.numpy()))

    @property
    def order(self) -> np.ndarray:
        """The indices of the written notes, in order of time."""
        notes = self.take.notes
        order = np.lexsort((notes.pitch.numpy(), notes.onset_s.numpy()))
        return order[self.main[order]]

    def press_onsets(self, onsets: Onsets) -> np.ndarray:
        """[N]: the index of each press's onset among the `onsets` of `notes`, or -1 for an ornament."""
        onset = np.full(len(self.main), -1)
        onset[self.order] = onsets.event.numpy()
        return onset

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
            return corrected(completed(score, self.take.given, None), self.take)
        notes = score.notes[torch.from_numpy(self.order.argsort())]
        notes = replace(notes, onset_s=self.take.notes.onset_s[torch.from_numpy(self.main)])
        if self.kind is not None:
            notes = with_ornaments(self.take.notes, self.main, self.kind, notes)
        return edited(replace(score, notes=notes), self.take)


@torch.no_grad()
def lines_of(takes: Sequence[PianoTake], network: HandsNetwork | None) -> tuple[list[Line], PressCues | None]:
    """Each take with the ornaments that `network` finds in it; and its input features, if it ran on all the takes."""
    lines = [Line(take, np.ones(len(take.notes), bool), plain=network is None) for take in takes]
    indices = [] if network is None else [index for index, take in enumerate(takes) if _may_be_decorated(take)]
    if network is None or not indices:
        return lines, None

    quick_takes = [takes[index] for index in indices]
    press_cues = cues_of(quick_takes, network)
    logits = predict_first(network, press_cues.cues, quick_takes).notes.kind[:, 0]
    kinds = logits.softmax(-1).cpu().numpy()  # [takes, N, 3]

    for index, take, padded in zip(indices, quick_takes, kinds, strict=True):
        kind = padded[: len(take.notes)]
        suspect = kind[:, MAIN] < 1 - _ORNAMENT
        main = ~_ornaments(take.notes.onset_s.numpy(), take.notes.pitch.numpy(), suspect)
        strikes_left = len(np.unique(take.presses.strike.numpy()[main]))
        if not main.all() and strikes_left > 2:
            lines[index] = Line(take, main, kind)
    return lines, press_cues if len(quick_takes) == len(takes) else None


def _ornaments(onset_s: np.ndarray, pitch: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """[N]: the `suspect` [N] presses that come in a long run, or far quicker than the notes around them."""
    suspect[-1] = False
    run = (~suspect).cumsum()  # [N]: a run is a plain note and the suspects that follow it
    run_length = np.bincount(run, suspect)  # [runs], in suspects
    gaps_s = np.diff(onset_s, prepend=-np.inf, append=np.inf)
    before_s = gaps_s[:-1]
    after_s = gaps_s[1:]

    # Compare each suspect's shorter gap with the intervals between the plain notes around it.
    plain_s = np.diff(onset_s[~suspect], append=np.inf)
    contexts = [plain_s[max(n - _CONTEXT_NOTES, 0) : n + _CONTEXT_NOTES] for n in run[suspect]]
    usual_s = np.array([np.quantile(context, 0.25, method="lower") for context in contexts])
    quick = np.zeros(len(suspect))
    quick[suspect] = np.minimum(before_s, after_s)[suspect] < _QUICKER * usual_s

    # A trill comes to rest on its own lower note. Any other long note is the next of the line.
    is_long = run_length >= _LONG_RUN  # [runs]
    for last in np.flatnonzero(suspect & is_long[run] & (after_s > _RESTING * before_s)):
        pitches, counts = np.unique(pitch[run == run[last]], return_counts=True)
        trill_pitches = pitches[np.argsort(-counts, kind="stable")[:2]]
        suspect[last] = pitch[last] == trill_pitches.min()

    mostly_quick = np.bincount(run, quick) > run_length / 2  # [runs]
    return suspect & (is_long | mostly_quick)[run]


def _may_be_decorated(take: PianoTake) -> bool:
    """Whether a take that is not quantised ever changes pitch within `_QUICK_S`."""
    quick = np.diff(take.notes.onset_s.numpy()) < _QUICK_S
    changes_pitch = np.diff(take.notes.pitch.numpy()) != 0
    return not take.quantised and bool((quick & changes_pitch).any())
