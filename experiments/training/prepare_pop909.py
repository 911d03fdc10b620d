"""POP909's songs as MusicXML: the sung tune, and a piano part that has the tune over the song's own accompaniment.

python experiments/training/prepare_pop909.py source=POP909 songs=$MTLM_DATA/melodies/train.csv.gz out=FOLDER

POP909 holds `NNN/NNN.mid` and `NNN/beat_midi.txt`. Only the songs of the table `songs` are taken, each from its first
sung bar for as long as it is in 4/4, and only if they were played on 16ths. Times are 16ths from the first bar line.
"""

import sys
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import mido
import numpy as np

from experiments.timing import settings
from mtlm.datasets.pop909 import read_melodies

BAR = 16
LEAST_BARS = 8
MOST_BARS = 32
"""About a verse and a chorus. The rest repeats them."""
MOST_ERROR = 0.15
"""The mean distance of a track's onsets from the grid. Songs in triplets or with swing have more."""
HAND_SPAN = 12
"""Semitones."""

Chords = list[tuple[int, int, list[int]]]
"""One voice: the start, end and MIDI pitches of each chord, in order."""


def read_tracks(path: Path) -> dict[str, np.ndarray]:
    """[notes, 3] by the track's name: the onset and offset in seconds, and the pitch."""
    file = mido.MidiFile(path)
    channels = {message.channel: track.name for track in file.tracks for message in track if message.type == "note_on"}
    tracks = defaultdict(list)
    down = {}
    now_s = 0.0
    for message in file:
        now_s += message.time
        if message.type in ("note_on", "note_off"):
            key = (message.channel, message.note)
            if key in down:
                tracks[channels[message.channel]].append((down.pop(key), now_s, message.note))
            if message.type == "note_on" and message.velocity:
                down[key] = now_s
    return {name: np.array(sorted(notes)) for name, notes in tracks.items()}


def sung_beats(path: Path, first_note_s: float) -> np.ndarray:
    """The seconds of the beats, from the bar line before the first sung note to the last of the bars of four."""
    time_s, _, is_downbeat = np.loadtxt(path).T
    lines = np.flatnonzero(is_downbeat)
    lines = lines[max(np.searchsorted(time_s[lines], first_note_s) - 1, 0) :][: MOST_BARS + 1]
    regular = int(np.cumprod(np.diff(lines) == 4).sum())
    return time_s[lines[0] : lines[regular] + 1]


def on_grid(notes: np.ndarray, beats_s: np.ndarray) -> np.ndarray | None:
    """[notes, 3]: the start, end and pitch of those `notes` that lie within the beats, if they keep to the grid."""
    notes = notes[(notes[:, 0] > beats_s[0]) & (notes[:, 0] < beats_s[-1])]
    if not len(notes):
        return None
    times = np.interp(notes[:, :2], beats_s, 4 * np.arange(len(beats_s)))
    times -= np.angle(np.exp(2j * np.pi * times[:, 0]).mean()) / (2 * np.pi)  # The beats lead or lag the notes.
    if abs(times[:, 0] - times[:, 0].round()).mean() > MOST_ERROR:
        return None
    return np.c_[times.round(), notes[:, 2]].astype(int)


def as_tune(notes: np.ndarray, end: int) -> Chords:
    """One note at a time. A rest shorter than a beat is only a breath."""
    notes = notes[np.diff(notes[:, 0], append=end) > 0]
    following = np.r_[notes[1:, 0], end]
    stops = np.where(following - notes[:, 1] < 4, following, np.maximum(notes[:, 1], notes[:, 0] + 1))
    return [(start, stop, [pitch]) for (start, _, pitch), stop in zip(notes, stops, strict=True)]


def as_left_hand(notes: np.ndarray, tune: Chords, end: int) -> Chords:
    """What one hand can play of the accompaniment under the tune, each chord held to the next or to the bar line."""
    starts, _, pitches = zip(*tune, strict=True)
    notes = notes[(notes[:, 2] < np.interp(notes[:, 0], starts, np.ravel(pitches)) - 2) & (notes[:, 0] < end)]
    onsets = np.unique(notes[:, 0])
    chords = []
    for start, following in zip(onsets, [*onsets[1:], end], strict=False):
        own = np.unique(notes[notes[:, 0] == start, 2])
        chords.append((start, min(following, (start // BAR + 1) * BAR), own[own <= own[0] + HAND_SPAN].tolist()))
    return chords


def add(parent: Element, **children: object) -> None:
    for tag, text in children.items():
        SubElement(parent, tag).text = str(text)


def write_staff(measure: Element, chords: Chords, line: int, staff: int) -> None:
    """The bar from `line` on, and then back to its start. A chord that crosses a bar line is tied."""
    now = line
    for start, stop, pitches in chords:
        begin, finish = max(start, line), min(stop, line + BAR)
        if begin >= finish:
            continue
        if begin > now:
            add(SubElement(measure, "forward"), duration=begin - now)
        for index, pitch in enumerate(pitches):
            note = SubElement(measure, "note")
            if index:
                SubElement(note, "chord")
            step = "CCDDEFFGGAAB"[pitch % 12]
            add(SubElement(note, "pitch"), step=step, alter=int(pitch % 12 in (1, 3, 6, 8, 10)), octave=pitch // 12 - 1)
            add(note, duration=finish - begin)
            for end, is_tied in (("stop", start < begin), ("start", stop > finish)):
                if is_tied:
                    SubElement(note, "tie", type=end)
            add(note, voice=staff, staff=staff)
        now = finish
    if now < line + BAR:
        add(SubElement(measure, "forward"), duration=line + BAR - now)
    add(SubElement(measure, "backup"), duration=BAR)


def to_musicxml(parts: dict[str, list[Chords]], bars: int, tempo: float) -> Element:
    """A score of these parts, each with its staves."""
    score = Element("score-partwise")
    names = SubElement(score, "part-list")
    for name, staves in parts.items():
        add(SubElement(names, "score-part", id=name), **{"part-name": name})
        part = SubElement(score, "part", id=name)
        for bar in range(bars):
            measure = SubElement(part, "measure", number=str(bar + 1))
            if bar == 0:
                attributes = SubElement(measure, "attributes")
                add(attributes, divisions=4)
                add(SubElement(attributes, "time"), **{"beats": 4, "beat-type": 4})
                add(attributes, staves=len(staves))
                SubElement(measure, "sound", tempo=f"{tempo:.1f}")
            for staff, chords in enumerate(staves, 1):
                write_staff(measure, chords, bar * BAR, staff)
    return score


def convert(song: Path) -> Element | None:
    """The score of the song in this folder, or None if it has too few bars of 4/4 on 16ths."""
    tracks = read_tracks(song / f"{song.name}.mid")
    if not {"MELODY", "PIANO"} <= tracks.keys():
        return None
    beats_s = sung_beats(song / "beat_midi.txt", tracks["MELODY"][0, 0])
    bars = len(beats_s) // 4
    if bars < LEAST_BARS:
        return None
    sung, played = on_grid(tracks["MELODY"], beats_s), on_grid(tracks["PIANO"], beats_s)
    if sung is None or played is None:
        return None
    tune = as_tune(sung, bars * BAR)
    parts = {"Voice": [tune], "Piano": [tune, as_left_hand(played, tune, bars * BAR)]}
    return to_musicxml(parts, bars, tempo=60 / np.diff(beats_s).mean())


if __name__ == "__main__":
    options = settings(source="", songs="", out="")
    if not (options.source and options.songs and options.out):
        sys.exit(__doc__)
    out = Path(options.out)
    out.mkdir(parents=True, exist_ok=True)
    for name in read_melodies(Path(options.songs)):
        if (score := convert(Path(options.source) / name)) is not None:
            (out / f"{name}.musicxml").write_bytes(tostring(score, encoding="utf-8", xml_declaration=True))
    print(f"{out}: {len(list(out.glob('*.musicxml')))} songs")
