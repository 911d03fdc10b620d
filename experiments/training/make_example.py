"""Writes the bundled examples: a waltz of our own in simulated performances with no click, and their true scores.

`take` is the tune alone, and `waltz` has both hands and ornaments.

python experiments/training/make_example.py [folder=mtlm/example]
"""

import itertools
from dataclasses import replace
from pathlib import Path

import mido
import numpy as np
import torch

import mtlm
from experiments.timing import settings
from mtlm.io import write_transcription
from mtlm.music import Mark, Notes, Transcription
from mtlm.music.keypress import SHAKE
from mtlm.music.pulse import TICKS, Pulse
from mtlm.simulation.pianist import Passage, Played, play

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
# The bass and the chord of each bar.
HARMONY = [
    (43, 55, 59), (38, 55, 59), (45, 54, 60), (43, 55, 59), (36, 52, 55), (45, 52, 57), (38, 55, 59), (38, 54, 57),
    (43, 55, 59), (47, 55, 62), (48, 55, 64), (47, 55, 62), (45, 57, 60), (40, 55, 59), (38, 54, 60),
]  # fmt: skip
LAST_CHORD = (43, 50, 59)
GRACE_NOTES = [(6, 76), (30, 76), (36, 76)]  # (quarter note, pitch)
TRILL_AT = 18


def write_take(folder: Path) -> None:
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


def is_faithful(take: Played, passage: Passage) -> bool:
    once = np.array_equal(np.sort(take.note[take.kind != SHAKE]), np.arange(len(passage.pitch)))
    return once and passage.marks[take.note[take.kind == SHAKE]].all()


def write_waltz(folder: Path) -> None:
    starts = 2 + np.cumsum([0] + [length for _, length in TUNE])
    rows = [(start, length, pitch, 1) for start, (pitch, length) in zip(starts, TUNE, strict=False) if pitch != REST]
    rows += [(start, 0, pitch, 1) for start, pitch in GRACE_NOTES]
    for bar, (bass, *chord) in enumerate(HARMONY, 1):
        rows += [(3 * bar, 1, bass, 2), *((3 * bar + beat, 1, pitch, 2) for beat in (1, 2) for pitch in chord)]
    rows += [(3 * len(HARMONY) + 3, 3, pitch, 2) for pitch in LAST_CHORD]
    start, length, pitch, staff = np.array(sorted((round(row[0], 6), *row[1:]) for row in rows)).T
    marks = Mark.TRILL.value * ((start == TRILL_AT) & (staff == 1))
    ticks, dynamics = (TICKS * np.stack([start, length])).round(), np.full(len(start), 64.0)
    passage = Passage(*ticks, pitch.astype(int), staff.astype(int), marks, dynamics, start / 2)
    # The first player who adds no ornament and makes no slip.
    takes = (play(passage, Pulse(3, False), 0.5, np.random.default_rng(seed)) for seed in itertools.count())
    played = next(take for take in takes if is_faithful(take, passage))
    played = played._replace(**{name: getattr(played, name) + 0.5 for name in ("onset_s", "release_s")})
    columns = (played.onset_s, played.release_s, played.pitch, start[played.note], length[played.note])
    notes = Notes(*map(torch.from_numpy, columns), staff=torch.from_numpy(passage.staff[played.note]))
    write_transcription(Transcription(notes[torch.from_numpy(played.kind < SHAKE)].sorted()), folder / "waltz.csv")

    events = [(time, "note_off", key, 0) for time, key in zip(played.release_s, played.pitch, strict=True)]
    events += zip(played.onset_s, ["note_on"] * len(notes), played.pitch, played.velocity, strict=True)
    track, now = mido.MidiTrack(), 0
    for time, kind, key, velocity in sorted(events):
        track.append(mido.Message(kind, note=int(key), velocity=int(velocity), time=round(960 * time) - now))
        now = round(960 * time)
    mido.MidiFile(tracks=[track]).save(folder / "waltz.mid")


if __name__ == "__main__":
    options = settings(folder=Path(mtlm.__file__).parent / "example")
    write_take(options.folder)
    write_waltz(options.folder)
