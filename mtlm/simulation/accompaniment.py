"""Random chord progressions as people play them, with their labels: material for the chord network.

A progression is drawn in a key, and is played in one style: block chords, a strummed or picked guitar, comping over a
bass line, or broken chords. A tune may go over it, and the notes may get the errors of a transcription. Every range
here was set by hand. Times are in beats until `accompaniment` turns them into seconds.
"""

from collections.abc import Iterator
from random import Random
from typing import NamedTuple

import torch

from mtlm.music import Chord, Notes, Transcription
from mtlm.music.chords import NO_CHORD, QUALITIES, chord_label, intervals_of

_Note = tuple[float, float, int]
"""Onset, offset and MIDI pitch."""

_DIATONIC = {
    "major": [(0, "maj7"), (2, "min7"), (4, "min7"), (5, "maj7"), (7, "7"), (9, "min7"), (11, "hdim7")],
    "minor": [(0, "min7"), (2, "hdim7"), (3, "maj7"), (5, "min7"), (7, "7"), (8, "maj7"), (10, "7")],
}
"""For each mode, its seventh chords as (semitones above the tonic, quality) ..."""
_CHORD_WEIGHTS = {"major": (5, 2, 1, 4, 4, 3, 0.4), "minor": (5, 1, 2, 3, 3, 3, 2)}
"""... and how common each is."""
_TRIAD_OF = {"maj7": "maj", "7": "maj", "min7": "min", "hdim7": "dim"}
_SCALES = {"major": (0, 2, 4, 5, 7, 9, 11), "minor": (0, 2, 3, 5, 7, 8, 10)}
_OPEN_STRINGS = (40, 45, 50, 55, 59, 64)


class _Span(NamedTuple):
    start: float
    stop: float
    chord: int
    bass: int
    """Semitones above the root."""

    @property
    def tones(self) -> list[int]:
        """The pitch classes, the root first."""
        return [(self.chord + interval) % 12 for interval in intervals_of(self.chord)]

    @property
    def bass_class(self) -> int:
        return (self.chord + self.bass) % 12


def accompaniment(seconds: float, rng: Random) -> Transcription:
    """About `seconds` of notes, with their chords."""
    beat_s = 60 / rng.uniform(55, 170)
    tonic = rng.randrange(12)
    mode = rng.choice(["major", "major", "minor"])
    bar = rng.choice([4, 4, 4, 3])
    spans = list(_progression(tonic, mode, bar, seconds / beat_s, rng))
    played = [span for span in spans if span.chord != NO_CHORD]

    style = rng.choice([_blocks, _guitar, _guitar, _comping, _broken])
    notes = list(style(played, bar, rng))
    if rng.random() < 0.45:
        notes += _tune(played, [(tonic + step) % 12 for step in _SCALES[mode]], rng)
    jitter_s = rng.uniform(0, 0.025)
    notes = [(on * beat_s + rng.gauss(0, jitter_s), off * beat_s, pitch) for on, off, pitch in notes]
    if rng.random() < 0.55:
        notes = list(_as_transcribed(notes, seconds, rng))

    onset_s, offset_s, pitch = torch.tensor(notes, dtype=torch.float64).view(-1, 3).T
    onset_s = onset_s.clamp(min=0)
    performance = Notes(onset_s, offset_s.maximum(onset_s + 0.05), pitch.long().clamp(21, 108)).sorted()
    chords = [Chord(span.start * beat_s, span.stop * beat_s, chord_label(span.chord, span.bass)) for span in spans]
    return Transcription(performance, chords=tuple(chords))


def _progression(tonic: int, mode: str, bar: int, beats: float, rng: Random) -> Iterator[_Span]:
    """Mostly chords of the key. Each piece has its own share of sevenths, of other chords and of inversions."""
    sevenths = rng.choice([0, 0, 0.2, 0.6, 1])
    chromatic = rng.choice([0, 0.1, 0.1, 0.3])
    inverted = rng.choice([0, 0, 0.15, 0.4])
    lengths = rng.choice([(1,), (1, 1, 2), (1, 2, 4), (1, 1, 0.5), (0.5, 0.5, 1)])  # in bars

    now = 0.0
    while now < beats:
        stop = now + max(1, round(bar * rng.choice(lengths)))
        degree, quality = rng.choices(_DIATONIC[mode], _CHORD_WEIGHTS[mode])[0]
        if rng.random() < chromatic:
            degree = rng.choice([degree, rng.randrange(12)])
            quality = rng.choice(list(QUALITIES))
        elif rng.random() >= sevenths:
            quality = _TRIAD_OF[quality]
        chord = 12 * list(QUALITIES).index(quality) + (tonic + degree) % 12

        # An inversion of a symmetric or suspended chord is another chord.
        can_invert = quality in ("maj", "min", "7", "maj7", "min7")
        bass = rng.choice(intervals_of(chord)[1:3]) if can_invert and rng.random() < inverted else 0
        if rng.random() < (0.03 if now else 0.3):
            yield _Span(now, now + 2 * bar, NO_CHORD, 0)
            stop = now + 2 * bar
        else:
            yield _Span(now, stop, chord, bass)
        now = stop


def _above(floor: int, pitch_class: int) -> int:
    """The lowest pitch of that class from `floor` up."""
    return floor + (pitch_class - floor) % 12


def _strokes(span: _Span, bar: int, pattern: list[float]) -> list[tuple[float, float]]:
    """The start and the end of each stroke in `span`: one at its start, and those of a one-bar `pattern`."""
    bar_lines = range(int(span.start // bar) * bar, int(span.stop) + 1, bar)
    times = sorted({span.start, *(line + place for line in bar_lines for place in pattern)})
    times = [time for time in times if span.start <= time < span.stop]
    return list(zip(times, [*times[1:], span.stop], strict=True))


def _pattern(bar: int, rng: Random) -> list[float]:
    """The places in a bar of a random rhythm."""
    step = rng.choice([0.5, 0.5, 1, 1, 2, bar])
    density = rng.choice([0.5, 0.75, 1])
    return [0, *(step * index for index in range(1, int(bar / step)) if rng.random() < density)]


def _blocks(spans: list[_Span], bar: int, rng: Random) -> Iterator[_Note]:
    """Whole chords in close position, over a bass note that may be far below or part of them."""
    floor = rng.randrange(33, 58)
    gap = rng.choice([1, 5, 12, 12])
    pattern = _pattern(bar, rng)
    legato = rng.choice([0.4, 0.9, 0.95, 1])
    for span in spans:
        bass = _above(floor, span.bass_class)
        pitches = {bass, *(_above(max(bass + 1, floor + gap), tone) for tone in span.tones)}
        for start, stop in _strokes(span, bar, pattern):
            yield from ((start, start + legato * (stop - start), pitch) for pitch in pitches)


def _guitar(spans: list[_Span], bar: int, rng: Random) -> Iterator[_Note]:
    """A shape on the strings near one fret, strummed in parts or picked string by string."""
    pattern = _pattern(bar, rng)
    is_picked = rng.random() < 0.35
    ring = rng.choice([0.4, 1, 1, 2])  # in strokes
    for span in spans:
        shape = _shape(span, rng)
        for start, stop in _strokes(span, bar, pattern):
            if is_picked:
                struck = {shape[0]} if start % 2 == 0 else set()
                struck |= set(rng.sample(shape[1:], rng.choice([1, 1, 2, 3])))
            elif start % 1 == 0 or start == span.start:
                struck = set(shape[: rng.choice([3, 6, 6])])
            else:
                struck = set(shape[-rng.choice([2, 3, 4]) :])
            end = min(start + ring * (1 + 2 * is_picked) * (stop - start), span.stop + 0.1)
            yield from ((start + 0.015 * order, end, pitch) for order, pitch in enumerate(sorted(struck)))


def _shape(span: _Span, rng: Random) -> list[int]:
    """Four to six rising pitches: the bass on a low string, and a chord tone on each string above, new ones first."""
    string = rng.choice([0, 1, 1, 2])
    shape = [_above(_OPEN_STRINGS[string], span.bass_class)]
    fret = max(0, shape[0] - _OPEN_STRINGS[string] - 1)
    for open_pitch in _OPEN_STRINGS[string + 1 :]:
        choices = [_above(max(open_pitch + fret, shape[-1] + 1), tone) for tone in span.tones]
        held = {pitch % 12 for pitch in shape}
        shape.append(min(choices, key=lambda pitch: pitch + 3 * (pitch % 12 in held)))
    missing = [tone for tone in span.tones if tone not in {pitch % 12 for pitch in shape} and tone != span.tones[2]]
    return sorted({*shape, *(_above(shape[1], tone) for tone in missing)})


def _comping(spans: list[_Span], bar: int, rng: Random) -> Iterator[_Note]:
    """Short chords, often without root or fifth, over a bass that alternates with the fifth or walks."""
    floor = rng.randrange(28, 46)
    voicing_floor = rng.randrange(50, 62)
    pattern = _pattern(bar, rng)
    bass_step = rng.choice([1, 2, 2])
    walks = bass_step == 1 and rng.random() < 0.6
    legato = rng.uniform(0.3, 1)
    for span in spans:
        root, third, fifth, *seventh = span.tones
        for index, beat in enumerate(range(int(span.start), int(span.stop), bass_step)):
            tone = span.bass_class
            if index and walks:
                tone = rng.choice([*span.tones, root + 2, root - 1, fifth + 2])
            elif index % 2 and not span.bass:
                tone = fifth
            yield beat, min(beat + 0.9 * bass_step, span.stop), _above(floor, tone % 12)

        # A seventh chord may have its ninth or its thirteenth as well.
        tones = [third, *seventh, *(tone for tone in (root, fifth) if not seventh or rng.random() < 0.6)]
        if (fifth - root) % 12 != 7 or span.bass:
            tones += [root, fifth]
        elif seventh and rng.random() < 0.25:
            tones.append((root + rng.choice([2, 2, 9])) % 12)
        for start, stop in _strokes(span, bar, pattern):
            yield from ((start, start + legato * (stop - start), _above(voicing_floor, tone)) for tone in set(tones))


def _broken(spans: list[_Span], bar: int, rng: Random) -> Iterator[_Note]:
    """One figure of single notes, from the bass up through each chord."""
    floor = rng.randrange(36, 55)
    step = rng.choice([0.25, 0.5, 0.5, 1 / 3])
    figure = rng.choice([(0, 1, 2, 3), (0, 2, 1, 2, 0, 3, 1, 3), (0, 1, 2, 3, 4, 3, 2, 1), (0, 2, 3, 1, 4, 2)])
    is_held = rng.random() < 0.5
    for span in spans:
        bass = _above(floor, span.bass_class)
        pitches = sorted(_above(bass, tone) + octave for tone in span.tones for octave in (0, 12))
        for index in range(round((span.stop - span.start) / step)):
            start = span.start + index * step
            yield start, span.stop if is_held else start + step, pitches[figure[index % len(figure)]]


def _tune(spans: list[_Span], scale: list[int], rng: Random) -> Iterator[_Note]:
    """A melody whose long notes are mostly chord tones, and whose others pass by along the scale."""
    floor = rng.randrange(52, 72)
    for span in spans:
        now = span.start
        while now < span.stop:
            length = rng.choice([0.25, 0.5, 0.5, 0.5, 1, 1, 2])
            tones = span.tones if rng.random() < 0.35 + 0.3 * length else scale
            if rng.random() < 0.8:
                yield now, now + length, _above(floor, rng.choice(tones))
            now += length


def _as_transcribed(notes: list[_Note], seconds: float, rng: Random) -> Iterator[_Note]:
    """The notes as a transcriber finds them in a recording: some lost, some cut, with partials and strays added."""
    lost = rng.uniform(0, 0.5)
    ghosts = rng.uniform(0, 0.12)
    for on, off, pitch in notes:
        if rng.random() > lost:
            yield on, on + (off - on) * rng.lognormvariate(-0.1, 0.4), pitch
        if rng.random() < ghosts:
            yield on, on + (off - on) * rng.random(), pitch + rng.choice([12, 12, 19, 24, -12, 7, 1, -1])
    for _ in range(round(seconds * rng.uniform(0, 0.6))):
        on = rng.uniform(0, seconds)
        yield on, on + rng.uniform(0.05, 0.3), rng.randrange(30, 85)
