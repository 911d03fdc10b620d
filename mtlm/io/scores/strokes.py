"""Note heads as the keys that a player strikes: ties joined, tremolos written out, unisons merged."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from xml.etree.ElementTree import Element

from mtlm.errors import InputError
from mtlm.io.scores.layout import SLACK, WrittenBar, snap
from mtlm.io.scores.parts import Head
from mtlm.music.notes import Mark

MAX_STROKES = 1_000_000

_SIGNS = {
    Mark.TRILL: ("trill-mark", "wavy-line", "shake"),
    Mark.MORDENT: ("mordent", "inverted-mordent"),
    Mark.TURN: ("turn", "inverted-turn", "delayed-turn", "delayed-inverted-turn", "vertical-turn"),
    Mark.ROLLED: ("arpeggiate",),
    Mark.FERMATA: ("fermata",),
    Mark.STACCATO: ("staccato", "staccatissimo", "spiccato"),
    Mark.ACCENT: ("accent", "strong-accent"),
}
_MARKS = {tag: int(mark) for mark, tags in _SIGNS.items() for tag in tags}
_ORNAMENTS = int(Mark.TRILL | Mark.MORDENT | Mark.TURN)
_FLAGS = {"eighth": 1, "16th": 2, "32nd": 3, "64th": 4}
_TIE_REACH = 4.0  # The quarter notes that a tie may skip, as from a broken chord into the chord that it builds.


@dataclass(slots=True, eq=False)
class Stroke:
    """One struck note. Times are in quarter notes, and a grace note ends where it starts."""

    onset: float
    end: float
    pitch: int
    staff: int
    line: tuple[int, str]  # Its part, and the voice that the file gives it.
    bar: WrittenBar
    marks: int
    shown: bool
    tie_start: bool
    tie_stop: bool
    voice: int = 1

    @property
    def grace(self) -> bool:
        """Whether it takes no score time."""
        return self.end == self.onset


def is_shown(head: Head) -> bool:
    """Whether a head is printed. Engravers hide the notes that spell out an ornament for playback."""
    return head.element.get("print-object") != "no" and head.element.findtext("notehead") != "none"


def part_strokes(heads: list[Head], staves: dict[str, int], part: int) -> list[Stroke]:
    """The printed notes of one part, whose heads are in the file's order. `staves` renumbers its staves."""
    chords = [list(chord) for _, chord in groupby(heads, key=lambda head: head.chord)]
    strokes: list[Stroke] = []
    while chords:  # From the end, where a tremolo's second chord is met first.
        chord = chords.pop()
        struck = [_chord_strokes(chord, staves, part)]
        sign = next((sign for head in chord for sign in head.element.iter("tremolo")), None)
        if sign is not None and chord[0].length > 0:
            if sign.get("type") == "stop" and chords and struck[0][0].onset > chords[-1][0].onset:
                struck.insert(0, _chord_strokes(chords.pop(), staves, part))
            struck = list(_tremolo(struck, sign, chord[0].element))
        strokes += [stroke for group in struck for stroke in group][::-1]
        if len(strokes) > MAX_STROKES:
            raise InputError(f"has more than the limit of {MAX_STROKES:,} notes")
    return [stroke for stroke in _join_ties(strokes[::-1]) if stroke.shown]


def merge_unisons(strokes: list[Stroke]) -> list[Stroke]:
    """One stroke, the longest, for each key and time. In score order, with grace notes first and as played."""
    kept: dict[tuple[float, int, int], Stroke] = {}
    repeats: dict[tuple[float, int, tuple[int, str]], int] = {}
    for stroke in strokes:
        repeat = 0
        if stroke.grace:  # A run of grace notes may come back to a key.
            place = (stroke.onset, stroke.pitch, stroke.line)
            repeat = repeats[place] = repeats.get(place, 0) + 1
        key = (stroke.onset, stroke.pitch, repeat)
        other = kept.setdefault(key, stroke)
        kept[key] = stroke if stroke.end > other.end else other
        kept[key].marks = stroke.marks | other.marks
    return sorted(kept.values(), key=lambda stroke: (stroke.onset, -1 if stroke.grace else stroke.pitch))


def _chord_strokes(chord: list[Head], staves: dict[str, int], part: int) -> list[Stroke]:
    """Files hang a chord's signs on any one head: an ornament goes to the top note, and the others to all."""
    marks = 0
    for head in chord:
        for notations in head.element.findall("notations"):
            for sign in notations.iter():
                if sign.tag != "wavy-line" or sign.get("type") == "start":
                    marks |= _MARKS.get(sign.tag, 0)
    top, line = max(head.pitch for head in chord), (part, chord[0].element.findtext("voice", ""))
    return [
        Stroke(
            head.onset,
            snap(head.onset + head.length),
            head.pitch,
            staves[head.staff],
            line,
            head.bar,
            marks if head.pitch == top else marks & ~_ORNAMENTS,
            is_shown(head),
            head.has_tie("start"),
            head.has_tie("stop"),
        )
        for head in chord
    ]


def _tremolo(chords: list[list[Stroke]], sign: Element, note: Element) -> Iterator[list[Stroke]]:
    """One chord repeated, or two in turn. An unmeasured tremolo runs in 32nds."""
    beams = (int(sign.text or 0) or 3) + _FLAGS.get(note.findtext("type", ""), 0)
    step = 0.5 ** min(max(beams, 1), 5)
    if (ratio := note.find("time-modification")) is not None:  # That of two chords also halves each.
        step *= len(chords) * int(ratio.findtext("normal-notes", "")) / int(ratio.findtext("actual-notes", ""))
    start, length = chords[0][0].onset, chords[-1][0].end - chords[0][0].onset
    count = max(len(chords), round(length / max(step, 1 / 64)))
    for index in range(min(count, MAX_STROKES // sum(map(len, chords)) + 1)):
        onset, end = (snap(start + length * at / count) for at in (index, index + 1))
        yield [
            replace(one, onset=onset, end=end, marks=0 if index else one.marks, tie_start=False, tie_stop=False)
            for one in chords[index % len(chords)]
        ]


def _join_ties(strokes: list[Stroke]) -> list[Stroke]:
    """A tie may cross voices and staves, and pass through hidden heads. Two voices may tie the same key."""
    joined: list[Stroke] = []
    tied: dict[int, list[Stroke]] = {}
    for stroke in sorted(strokes, key=lambda stroke: (stroke.onset, not stroke.grace)):
        reach = _TIE_REACH if stroke.tie_stop else SLACK
        waiting = tied[stroke.pitch] = [s for s in tied.get(stroke.pitch, [])[-4:] if stroke.onset - s.end < _TIE_REACH]
        fitting = [s for s in waiting if -SLACK < stroke.onset - s.end < reach and not stroke.grace]
        if fitting:
            first = max(fitting, key=lambda s: (s.end, s.line == stroke.line))
            waiting.remove(first)
            if first.grace:  # The key is struck once, and the main note says where.
                first.shown = False
                joined.append(first := stroke)
            first.end, first.marks, first.shown = stroke.end, first.marks | stroke.marks, first.shown or stroke.shown
        else:
            joined.append(first := stroke)
        if stroke.tie_start:
            waiting.append(first)
    return joined
