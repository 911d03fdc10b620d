"""Writes the bundled example: a waltz tune of our own, in a simulated performance with no click, and its true score.

python experiments/make_example.py [folder=mtlm/example]
"""

from dataclasses import replace
from pathlib import Path

import torch
from timing import settings

import mtlm
from mtlm.io import write_transcription
from mtlm.music import Notes, Transcription

REST = 0
# (MIDI pitch, length in quarters), one bar a line after the pick-up.
TUNE = [
    (62, 1),
    (67, 1.5), (69, 0.5), (71, 1),
    (74, 2), (71, 1),
    (72, 0.5), (71, 0.5), (69, 1), (66, 1),
    (67, 2), (62, 1),
    (64, 1.5), (66, 0.5), (67, 1),
    (72, 2), (71, 0.5), (69, 0.5),
    (71, 1), (69, 1 / 3), (71, 1 / 3), (69, 1 / 3), (67, 1),
    (69, 1), (REST, 1), (62, 1),
    (67, 1.5), (69, 0.5), (71, 1),
    (74, 2), (79, 1),
    (76, 0.75), (78, 0.25), (79, 1), (76, 1),
    (74, 2), (71, 1),
    (72, 1), (76, 0.25), (74, 0.25), (72, 0.25), (71, 0.25), (69, 1),
    (71, 1.5), (67, 0.5), (64, 1),
    (62, 1), (69, 1), (66, 1),
    (67, 3),
]  # fmt: skip


def main() -> None:
    folder = settings(folder=Path(mtlm.__file__).parent / "example").folder
    torch.manual_seed(0)
    pitch, length = torch.tensor(TUNE, dtype=torch.float64).T
    start = 2 + length.cumsum(0) - length
    seconds_per_quarter = 0.56 * (0.015 * torch.randn_like(length)).cumsum(0).exp()
    played = length * seconds_per_quarter
    onset = 0.5 + played.cumsum(0) - played + 0.012 * torch.randn_like(length)
    offset = onset + played * (0.9 + 0.15 * torch.rand_like(length))
    velocity = (68 + 12 * ((start + 1e-6) % 3 < 1e-3) + 4 * torch.randn_like(length)).long()
    notes = Notes(onset, offset, pitch.long(), start, length, velocity=velocity)[pitch != REST]
    write_transcription(Transcription(notes), folder / "take.csv")
    write_transcription(Transcription(replace(notes, score_onset_q=None, score_duration_q=None)), folder / "take.mid")


if __name__ == "__main__":
    main()
