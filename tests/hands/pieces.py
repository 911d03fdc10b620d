"""Small pieces of our own, as rows of (quarter note, length, pitch), and ways to play and save them."""

import mido
import numpy as np
import torch

from mtlm.music import Meter, Notes, Transcription

SCALE = (0, 2, 4, 5, 7, 9, 11)
ROOTS = (0, 0, 3, 4, 0, 1, 4, 0)
ALBERTI = [(n / 2, 0.5, step) for n, step in enumerate((0, 4, 2, 4, 0, 4, 2, 4))]
OOM_PAH = [(0, 1, 0), (1, 1, 9), (1, 1, 11), (2, 1, 9), (2, 1, 11)]
COMMON = [[1, 1, 1.5, 0.5], [2, 1, 1], [1, 0.5, 0.5, 1, 1], [4]] * 2
TRIPLE = [[1.5, 0.5, 1], [2, 1], [1, 0.5, 0.5, 1], [3]] * 2


def in_scale(tonic, step):
    return tonic + 12 * (step // 7) + SCALE[step % 7]


def tune(bars, tonic=72, start=0):
    """Each bar starts on the third of its chord, and goes up and down the scale."""
    rows = []
    for bar, values in enumerate(bars):
        for index, value in enumerate(values):
            rows.append((start, value, in_scale(tonic, ROOTS[bar % 8] + 2 + (0, 1, 2, 1, 0, -1, -2, -1)[index % 8])))
            start += value
    return rows


def accompaniment(bars, figure, tonic=48, start=0):
    lines = start + np.cumsum([0, *map(sum, bars)])
    roots = [(ROOTS[bar % 8] + 3) % 7 - 3 for bar in range(len(bars))]
    return [
        (line + at, length, in_scale(tonic, root + step))
        for line, root in zip(lines, roots, strict=False)
        for at, length, step in figure
    ]


def perform(rows, tempo=100, seed=0, warp=lambda q: q, held=0.95):
    """`Notes` in the order of `rows`, with a swaying tempo and 8 ms of unevenness."""
    start, length, pitch = np.array(rows).T

    def seconds(q):
        return 0.7 + 60 / tempo * (warp(q) + 0.12 * np.sin(q / 4))

    rng = np.random.default_rng(seed)
    onset_s = seconds(start) + rng.normal(0, 0.008, len(rows))
    columns = (onset_s, onset_s + held * (seconds(start + length) - seconds(start)), pitch.astype(int))
    velocity = (40 + pitch / 2 + rng.normal(0, 3, len(rows))).astype(int)
    return Notes(*map(torch.from_numpy, columns), velocity=torch.from_numpy(velocity))


def joined(*parts):
    return Notes(**{name: torch.cat([part.columns()[name] for part in parts]) for name in parts[0].columns()})


def score_of(right, left, meter):
    start, length, pitch = torch.tensor(right + left, dtype=torch.float64).T
    staff = torch.tensor([1] * len(right) + [2] * len(left))
    notes = Notes(0.6 * start, 0.6 * (start + length), pitch.long(), start, length, staff=staff)
    return Transcription(notes.sorted(), Meter.parse(meter), tempo=100.0)


def save(path, *tracks, tempo=None, marks=(), pedal=()):
    """A MIDI file of rows in its own quarter notes. `marks` are (quarter note, metre or key)."""
    conductor = [] if tempo is None else [(0, mido.MetaMessage("set_tempo", tempo=round(6e7 / tempo)))]
    for at, mark in marks:
        if "/" in mark:
            over, under = map(int, mark.split("/"))
            conductor.append((at, mido.MetaMessage("time_signature", numerator=over, denominator=under)))
        else:
            conductor.append((at, mido.MetaMessage("key_signature", key=mark)))
    conductor += [(at, mido.Message("control_change", control=64, value=127 * down)) for at, down in pedal]
    file = mido.MidiFile(ticks_per_beat=480)
    for rows in (None, *tracks):
        events = conductor if rows is None else [(q + d, mido.Message("note_off", note=int(p))) for q, d, p in rows]
        events += [(q, mido.Message("note_on", note=int(p))) for q, _, p in rows or ()]
        track, now = file.add_track(), 0
        for at, message in sorted(events, key=lambda event: round(480 * event[0])):
            track.append(message.copy(time=round(480 * at) - now))
            now = round(480 * at)
    file.save(path)
    return path


def at_120(notes):
    """Played notes as the rows of a file that was recorded with no click."""
    return [(2 * note.onset_s, 2 * (note.offset_s - note.onset_s), note.pitch) for note in notes]


def found(result, played):
    """The result's note for each played one."""
    apart = (played.onset_s[:, None] - result.notes.onset_s).abs() + (played.pitch[:, None] != result.notes.pitch)
    return result.notes[apart.argmin(1)]


def rows_of(notes):
    return [(round(note.score_onset_q, 3), round(note.score_duration_q, 3), note.pitch) for note in notes]


def rounded(rows):
    return [(round(q, 3), round(length, 3), pitch) for q, length, pitch in rows]


def onsets(rows):
    return [round(row[0], 3) for row in rows]
