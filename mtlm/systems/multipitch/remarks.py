"""What to tell the user about a recording that does not fit the multipitch system.

Shapes: B pieces of T frames.
"""

from torch import Tensor

from mtlm.features.articulation import is_peak

NO_NOTES = "is silent, or holds no pitched sound: no note was found"
FAINT_NOTES = "seems to be mostly speech, drums or noise, so these pitches and chords may mean nothing"

_CLEAR = 3.0
"""Mean log odds of the piano network. Set by hand: clips of speech and of drums lay under it, and instruments over."""
_MOST_OUTSIDE = 0.05
"""The share of the sounding frames that an instrument's range may rule out as mere errors. Set by hand."""
_PEAK_RADIUS = 2
"""An onset is the greatest within so many frames on either side."""


def has_faint_notes(onset: Tensor, sounding: Tensor) -> Tensor:
    """[B]: whether the notes in the piano network's log odds [B, T, keys] are neither clearly struck nor clearly held.

    A short note of a piano has a clear onset, and a bowed or sung one is clearly held. Speech and drums have neither.
    The padding must be negative.
    """
    # The clearest key stands for its frame, so that the fading notes under a pedal do not count.
    onset = onset.amax(2)  # [B, T]
    struck = _mean_of_positive(onset * is_peak(onset, _PEAK_RADIUS))
    held = _mean_of_positive(sounding.amax(2))
    return (struck < _CLEAR) & (held < _CLEAR)


def remarks_on(note_count: int, is_faint: bool, outside_share: float = 0.0) -> tuple[str, ...]:
    """The remarks on a recording in which so many notes were found."""
    remarks = []
    if outside_share > _MOST_OUTSIDE:
        remarks.append(f"notes outside the instrument's range are left out; they lead {outside_share:.0%} of the time")
    elif note_count == 0:
        remarks.append(NO_NOTES)
    if note_count and is_faint:
        remarks.append(FAINT_NOTES)
    return tuple(remarks)


def _mean_of_positive(values: Tensor) -> Tensor:
    """[B]: the mean of those `values` [B, T] that are above 0, or 0 if none is."""
    return values.relu().sum(1) / (values > 0).sum(1).clamp(min=1)
