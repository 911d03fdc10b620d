"""Estimate the key releases of a file that prolongs each note until the pedal lifts. Shapes: one take of N presses.

A *take* is one performance, and a *press* is one note as played. A *strike* is a group of presses that start together.
"""

from collections.abc import Sequence

import numpy as np
import torch

from mtlm.networks.hands.cues import Presses

# Set by hand.
_RELEASE_GAP_S = 0.012
"""A longer gap between two releases starts a new group of releases."""
_ROLLED_CHORD_GAP_S = 0.09
"""Strikes no further apart than this count as one rolled chord."""
_MOST_CHORDS_IN_HAND = 3
"""Fingers seldom hold the notes of more chords than this and let go of them at once."""
_LEAST_AT_LIFT = 0.9
"""A file has prolonged its notes if this share of those that end under its pedal end just as it lifts."""


def without_pedal(presses: Presses, pedal_s: Sequence[tuple[float, float]]) -> Presses:
    """The presses, with those that only the pedal held cut at the next strike.

    Args:
        presses: with the releases that the file gives.
        pedal_s: when the file's pedal goes down and comes up, on the presses' clock. It may have been left out.
    """
    release_s = presses.release_s.numpy()  # [N]
    strike = presses.strike.numpy()  # [N]
    _, first_press = np.unique(strike, return_index=True)
    strike_s = np.r_[presses.onset_s.numpy()[first_press], np.inf]  # [strikes + 1]

    # Number the chords. The strikes of a rolled chord share a number.
    starts_chord = np.diff(strike_s, prepend=0) > _ROLLED_CHORD_GAP_S
    chord = starts_chord.cumsum()[strike]  # [N]

    is_prolonged = _ends_with_many_chords(release_s, chord) | _ends_at_lift(presses, pedal_s)
    next_strike_s = strike_s[strike + 1]  # [N]
    release_s = np.where(is_prolonged, np.minimum(release_s, next_strike_s), release_s)
    return presses._replace(release_s=torch.from_numpy(release_s.astype(np.float32)))


def _ends_with_many_chords(release_s: np.ndarray, chord: np.ndarray) -> np.ndarray:
    """[N]: whether each press ends together with those of more chords than the hands hold."""
    order = np.argsort(release_s, kind="stable")
    starts_group = np.diff(release_s[order]) > _RELEASE_GAP_S
    group = np.r_[0, starts_group].cumsum()[order.argsort()]  # [N]

    # Count the different chords in each group, with each pair (group, chord) coded as one integer.
    base = len(chord) + 1
    pairs = np.unique(group * base + chord)
    return np.bincount(pairs // base)[group] > _MOST_CHORDS_IN_HAND


def _ends_at_lift(presses: Presses, pedal_s: Sequence[tuple[float, float]]) -> np.ndarray:
    """[N]: whether each press ends as the pedal lifts, in a file in which hardly a key comes up under the pedal.

    A pianist lets go of the keys while the pedal is down: that is what it is for. The number of notes does not matter.
    """
    release_s = presses.release_s.numpy()
    down_s, up_s = np.array([*pedal_s, (np.inf, np.inf)]).T
    span = np.searchsorted(up_s + _RELEASE_GAP_S, release_s)  # [N], the pedal's first span that is not over
    is_under = release_s > down_s[span]
    is_at_lift = is_under & (release_s > up_s[span] - _RELEASE_GAP_S)

    # A key that is struck again has to come up first.
    order = np.lexsort((presses.onset_s.numpy(), presses.pitch.numpy()))
    wait_s = presses.onset_s.numpy()[order[1:]] - release_s[order[:-1]]
    is_struck_again = np.zeros(len(order), bool)
    is_struck_again[order[:-1]] = (np.diff(presses.pitch.numpy()[order]) == 0) & (wait_s < _RELEASE_GAP_S)

    could_ring = is_at_lift | (is_under & ~is_struck_again)
    return is_at_lift & (is_at_lift.sum() >= _LEAST_AT_LIFT * could_ring.sum())
