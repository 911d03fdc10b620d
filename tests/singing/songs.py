"""Tiny models with every melody listed, and clean songs."""

import itertools

import numpy as np
import torch

from mtlm.datasets.singing import sing
from mtlm.language.melody import MelodyTables
from mtlm.music import Audio, Beats, Contour, Notes


def random_tables(patterns, tatums, symbols, successions=False):
    shapes = [(patterns,), (patterns, patterns), (patterns, tatums), (patterns, tatums, tatums)]
    tables = [
        torch.randn(shape, dtype=torch.float64).log_softmax(-1) for shape in (*shapes, (patterns, tatums, symbols))
    ]
    return MelodyTables(*tables, torch.randn(symbols, symbols, dtype=torch.float64) if successions else None)


def all_melodies(bars, tatums, patterns, symbols):
    """Each melody as (each bar's pattern, (onset, duration, symbol) of each event)."""
    count = bars * tatums
    for starts in itertools.product((False, True), repeat=count - 1):
        onsets = [0, *(tatum + 1 for tatum, start in enumerate(starts) if start), count]
        spans = [(start, stop - start) for start, stop in itertools.pairwise(onsets)]
        if max(duration for _, duration in spans) <= tatums:
            for pitches in itertools.product(symbols, repeat=len(spans)):
                events = tuple((*span, pitch) for span, pitch in zip(spans, pitches, strict=True))
                yield from ((each, events) for each in itertools.product(range(patterns), repeat=bars))


def draws(melody, tatums):
    """The (table, row, column) of every choice that makes `melody`, by the paper's definition."""
    patterns, events = melody
    made = [("first_pattern", (), patterns[0]), ("first_onset", (patterns[0],), 0)]
    made += [("pattern_transitions", (before,), after) for before, after in itertools.pairwise(patterns)]
    for onset, duration, symbol in events:
        row = (patterns[onset // tatums], onset % tatums)
        made += [("durations", row, duration - 1), ("pitches", row, symbol)]
    return made


def as_arrays(tables):
    """For `log_prior`: NumPy looks up single numbers far faster."""
    return MelodyTables._make(None if table is None else table.numpy() for table in tables)


def log_prior(melody, tables):
    total, previous = 0.0, None
    for name, row, column in draws(melody, tables.durations.shape[-1]):
        weights = getattr(tables, name)[row]
        if name == "pitches":
            if previous is not None and tables.successions is not None:
                weights = weights + tables.successions[previous]
                total -= np.log(np.exp(weights).sum())
            previous = column
        total += weights[column]
    return total


def written(rows, tempo=100.0):
    """Notes from rows of (onset in quarters, duration in quarters, pitch)."""
    onset, duration, pitch = torch.tensor(rows, dtype=torch.float64).T
    return Notes(onset * 60 / tempo, (onset + duration) * 60 / tempo, pitch.long(), onset, duration)


def line(text, start=0.0):
    """Rows from "pitch:quarters ...", where the pitch r is a rest."""
    rows = []
    for word in text.replace("|", " ").split():
        pitch, length = word.split(":")
        if pitch != "r":
            rows.append((start, float(length), int(pitch)))
        start += float(length)
    return rows


def rows_of(transcription):
    return [(note.score_onset_q, note.score_duration_q, note.pitch) for note in transcription.notes]


def clean_contour(rows, tempo=100.0, start_s=0.0, hop_s=0.01, cents=0.0, vibrato=0.0):
    """Steady pitches with 40 ms of silence at the end of each note."""
    notes = written(rows, tempo)
    time_s = torch.arange(0, start_s + float(notes.offset_s[-1]) + 0.5, hop_s, dtype=torch.float64)
    hz = torch.zeros(len(time_s))
    for note in notes:
        inside = (time_s >= start_s + note.onset_s - 1e-6) & (time_s < start_s + note.offset_s - 0.04)
        hz[inside] = 440 * 2 ** ((note.pitch - 69 + cents / 100) / 12)
    return Contour(time_s, hz * 2 ** (vibrato * torch.sin(2 * torch.pi * 5.5 * time_s).float() / 12))


def recording(notes, rate=16_000, cents=0.0):
    """A buzzy synthetic voice."""
    hz = sing(notes).hz.repeat_interleave(rate // 100) * 2 ** (cents / 1200)
    phase = 2 * torch.pi * (hz.double() / rate).cumsum(0)
    return Audio((sum(torch.sin(partial * phase) / partial for partial in range(1, 6)) * (hz > 0) / 4).float(), rate)


def beats_of(bars, tempo=100.0, start_s=0.0):
    """Beats for bars of the given numbers of beats."""
    places = torch.cat([torch.arange(1, size + 1) for size in bars])
    return Beats(start_s + torch.arange(len(places), dtype=torch.float64) * 60 / tempo, places)


TUNE = line(
    "60:1 62:.5 64:.5 64:1 67:1 | 69:1.5 67:.5 64:2 | 62:.5 62:.5 64:.5 62:.5 60:1 57:1 | 60:2 r:2 |"
    "60:1 62:.5 64:.5 64:1 67:1 | 69:1.5 72:.5 67:2 | 65:.5 64:.5 62:.5 64:.5 62:1 59:1 | 60:3"
)
WALTZ = line("60:2 64:1 | 67:2 64:1 | 65:2 62:1 | 64:3 | 62:2 64:1 | 65:2 67:1 | 64:2 62:1 | 60:3")


def write_song(folder, rows=TUNE, name="song"):
    """The three files of `GridSongs`. Returns those of the f0 and the beats."""
    contour, beats = clean_contour(rows), beats_of([4] * (int(rows[-1][0]) // 4 + 1))
    tables = {
        "f0": ["time_s,f0_hz", *zip(contour.time_s.tolist(), contour.hz.tolist(), strict=True)],
        "beats": ["time_s,beat_in_bar", *zip(beats.time_s.tolist(), beats.beat_in_bar.tolist(), strict=True)],
        "notes": ["onset_tatum,duration_tatum,pitch", *((4 * onset, 4 * length, p) for onset, length, p in rows)],
    }
    for kind, (header, *lines) in tables.items():
        (folder / f"{name}.{kind}.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in lines)]))
    return str(folder / f"{name}.f0.csv"), str(folder / f"{name}.beats.csv")
