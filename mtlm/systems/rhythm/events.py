"""From played notes to the onsets that a rhythm model reads, and from its reading back to written notes."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.language.rhythm import TICKS, Rhythm
from mtlm.language.rhythm.rhythm import bar_ticks
from mtlm.music import Meter, Notes

MAX_ONSETS = 10_000

_TOGETHER_S = 0.03
"""Notes this close are always one chord."""
_SPREAD_S = 0.065
"""Notes this close are one chord if the keys are then held together."""
_ROLLED_S = 0.15
"""No chord takes longer to strike."""
_REST_S = 0.22
"""A shorter silence is articulation."""


@dataclass(frozen=True, eq=False)
class Events:
    """The N onsets of a take, on the CPU. The notes of a chord share one.

    Attributes:
        notes: the notes in order.
        event: for each note, the index of its onset.
        onset_s, release_s, pitch: [N] the mean time of the strokes, the last release, and the highest pitch.
    """

    notes: Notes
    event: Tensor
    onset_s: Tensor
    release_s: Tensor
    pitch: Tensor

    @classmethod
    def of(cls, notes: Notes) -> "Events":
        """Join the notes that were struck together."""
        notes = notes.to("cpu")
        if not (notes.onset_s.isfinite().all() and notes.offset_s.isfinite().all()):
            raise InputError("the times of the notes must be finite")
        notes = notes.sorted()
        event = torch.tensor(_group(notes.onset_s.tolist(), notes.offset_s.tolist()), dtype=torch.long)
        count = len(event.unique())
        if count < 2:
            what = "no notes" if count == 0 else "a single note" if len(notes) == 1 else "a single chord"
            raise InputError(f"holds {what}; a rhythm needs at least two onsets")
        if count > MAX_ONSETS:
            raise InputError(f"holds {count:,} onsets, more than the limit of {MAX_ONSETS:,}; split the take")

        def merged(column: Tensor, how: str) -> Tensor:
            return column.new_zeros(count).scatter_reduce(0, event, column, how, include_self=False)

        onset_s, release_s = merged(notes.onset_s.double(), "mean"), merged(notes.offset_s.double(), "amax")
        return cls(notes, event, onset_s, release_s, merged(notes.pitch, "amax"))

    def written(self, rhythm: Rhythm, meter: Meter, tempi: Tensor, confidence: Tensor) -> Notes:
        """The notes with score times.

        Args:
            rhythm: the onsets in ticks.
            meter: fixes the beats on which rests start.
            tempi: [N] seconds per quarter note at each onset.
            confidence: [N - 1] of each interval's value; the last note shares the one before it.
        """
        held = (self.release_s - self.onset_s) / tempi * TICKS
        silence_s = self.onset_s[1:] - self.release_s[:-1]
        onsets, beat = rhythm.onsets.tolist(), round(meter.beat_q * TICKS)
        rows = zip(onsets, rhythm.values.tolist(), held.tolist(), silence_s.tolist(), strict=False)
        lengths = [_length(*row, beat) for row in rows]
        lengths.append(_last_length(onsets[-1], onsets[-1] - onsets[-2], float(held[-1]), beat, bar_ticks(meter)))
        return replace(
            self.notes,
            score_onset_q=rhythm.onsets[self.event].double() / TICKS,
            score_duration_q=torch.tensor(lengths, dtype=torch.float64)[self.event] / TICKS,
            confidence=torch.cat([confidence, confidence[-1:]])[self.event],
        )


def _group(onsets: list[float], offsets: list[float]) -> list[int]:
    """The index of each note's onset. A fast run is as close as a spread chord, but its keys come up one by one."""
    event: list[int] = []
    first = 0
    for n, onset in enumerate(onsets):
        gap, spread = onset - onsets[n - 1], onset - onsets[first]
        together_s = min(offsets[first], offsets[n]) - onset
        held = gap <= _SPREAD_S and spread <= _ROLLED_S and together_s > max(2 * spread, _SPREAD_S)
        if n == 0 or not (spread <= _TOGETHER_S or held):
            first = n
        event.append(event[-1] + (first == n) if n else 0)
    return event


def _length(onset: int, value: int, held: float, silence_s: float, beat: int) -> int:
    """A note's written length in ticks: its whole `value`, unless the key came up early enough to mean a rest."""
    if silence_s < _REST_S or value < TICKS or (value - held < TICKS and held > 0.55 * value):
        return value
    # A quarter or less that is cut very short is staccato.
    if value <= TICKS and held < 0.35 * value:
        return value
    return min(value, _rounded(onset, held, beat if value - held > 2 * beat and held > 0.6 * beat else TICKS // 2))


def _last_length(onset: int, previous: int, held: float, beat: int, bar: int) -> int:
    """The last note has no next onset: like the note before if held like it, else to a beat, within two bars."""
    if 0.3 * previous <= held <= 1.25 * previous and previous <= beat:
        return min(previous, bar - onset % bar) if onset % previous == 0 else _rounded(onset, held, TICKS // 2)
    return min(_rounded(onset, held, beat if beat % TICKS else TICKS), 2 * bar - onset % bar)


def _rounded(onset: int, held: float, unit: int) -> int:
    """The length that ends on the multiple of `unit` nearest the release. Players let go a little early."""
    if onset % 3:
        unit = TICKS  # A triplet ends with its beat.
    return max(round((onset + held) / unit + 0.2), onset // unit + 1) * unit - onset
