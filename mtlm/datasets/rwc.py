"""RWC Popular Music (Goto et al.), from the annotations of its re-release (Balke et al.) and the AIST melody f0."""

from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from mtlm import io
from mtlm.datasets.base import Corpus, Piece, find_names
from mtlm.datasets.singing import beat_options, check_given, notes_on_beats
from mtlm.errors import InputError
from mtlm.io.files import MAX_SECONDS
from mtlm.music import Beats, Contour, Notes, Transcription, notes_to_roll
from mtlm.music.beat_grid import interpolate
from mtlm.music.melody import top_voice

__all__ = ["RwcPopular"]

_HOP_S = 0.01
_MIDI_LEAD_TATUMS = 0.2
"""The aligned MIDI files run early, so their common offset from the grid is sought around this lead."""


class RwcPopular(Corpus):
    """The songs RWC_P001 to RWC_P100: the sung f0, the beats, and the melody of the aligned MIDI on sixteenths.

    The melody is the MIDI track that follows the f0 best, moved to the sung octave.

    Args:
        root: a checkout of rwc-annotations, with `01_annotations_preprocessed/{beats,MIDI_aligned}/RWC-P`.
        melody: the folder of AIST's `RM-P001.MELODY.TXT` files, which the archive repository holds.
        given: what the system is told: "bars" (the beats and their places), "beats" (their times) or "nothing".
    """

    systems = ("singing",)

    def __init__(self, root: str | Path, melody: str | Path, given: str = "bars") -> None:
        check_given(given)
        self.root = Path(root)
        self.melody = Path(melody)
        self.given = given

    def names(self) -> list[str]:
        return [name.replace("RM-", "RWC_") for name in find_names(self.melody, ".MELODY.TXT")]

    def load(self, name: str) -> Piece:
        folder = self.root / "01_annotations_preprocessed"
        beats = io.read_beats(folder / "beats" / "RWC-P" / f"{name}.csv")
        if beats.beat_in_bar is None:
            raise InputError(f"{name}: its beats have no places in the bar")
        contour = _read_melody(self.melody / f"{name.replace('RWC_', 'RM-')}.MELODY.TXT")
        melody = _sung_track(io.read_midi(folder / "MIDI_aligned" / "RWC-P" / f"{name}.mid"), contour)
        return Piece(
            contour, Transcription(_on_sixteenths(melody, beats), beats=beats), beat_options(self.given, beats)
        )


def _read_melody(path: Path) -> Contour:
    """Each row is a voiced frame: its number in the first column, and its f0 in the fourth."""
    table = io.read_table(path)
    frame = table.numbers(0).long()
    table.require((frame >= 0) & (frame * _HOP_S < MAX_SECONDS), "the frame number is out of range")
    hz = torch.zeros(int(frame.max()) + 2).index_put((frame,), table.numbers(3).float())
    return Contour(torch.arange(len(hz), dtype=torch.float64) * _HOP_S, hz)


def _sung_track(notes: Notes, contour: Contour) -> Notes:
    """The track, shifted by up to three octaves, whose piano roll has the greatest Dice overlap with the f0."""
    sung = contour.pitch.nan_to_num(0).round().long()  # [frames]
    tracks = notes.sound or ("",) * len(notes)
    best = notes
    best_overlap = -1.0
    for track in dict.fromkeys(tracks):
        own = notes[torch.tensor([name == track for name in tracks])]
        roll = notes_to_roll(own, _HOP_S, len(sung))  # [frames, 128]
        for shift in range(-36, 37, 12):
            sounding = roll.gather(1, (sung - shift).clamp(0, 127)[:, None])  # [frames, 1]
            hits = sounding[contour.voiced].sum()
            overlap = float(hits / (roll.sum() + contour.voiced.sum()))
            if overlap > best_overlap:
                best = replace(own, pitch=own.pitch + shift)
                best_overlap = overlap
    return best


def _on_sixteenths(melody: Notes, beats: Beats) -> Notes:
    """The melody rounded to the beats' sixteenths, once its common offset from them is removed."""
    assert beats.beat_in_bar is not None
    first_downbeat = beats.beat_in_bar.argmin()
    beat_tatum = 4 * (torch.arange(len(beats.time_s), dtype=torch.float64) - first_downbeat)
    start = interpolate(melody.onset_s, beats.time_s, beat_tatum)
    stop = interpolate(melody.offset_s, beats.time_s, beat_tatum)

    offset = _common_offset(start + _MIDI_LEAD_TATUMS) - _MIDI_LEAD_TATUMS
    start = (start - offset).round()
    stop = (stop - offset).round()

    notes = notes_on_beats(start / 4, (stop - start).clamp(min=1) / 4, melody.pitch, beats)
    inside = (start >= beat_tatum[0]) & (start < beat_tatum[-1])
    return top_voice(notes[inside])


def _common_offset(places: Tensor) -> Tensor:
    """The circular mean of the places' distances from whole numbers, from -0.5 to 0.5."""
    return torch.polar(torch.ones_like(places), 2 * torch.pi * places).mean().angle() / (2 * torch.pi)
