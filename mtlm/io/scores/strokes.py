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
_TIE_REACH = 4.0
"""The quarter notes that a tie may skip, as from a broken chord into the chord that it builds. Set by hand."""
_MAX_OPEN_TIES = 4  # on one key


@dataclass(slots=True, eq=False)
class Stroke:
    """One struck note. Times are in quarter notes, and a grace note ends where it starts."""

    onset: float
    end: float
    pitch: int
    staff: int
    line: tuple[int, str]  # Its part, and the voice that the file gives it.
    bar: WrittenBar
    marks: int  # The bits of `Mark`.
    shown: bool  # Whether it is printed.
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

        for group in reversed(struck):
            strokes += reversed(group)
        if len(strokes) > MAX_STROKES:
            raise InputError(f"has more than the limit of {MAX_STROKES:,} notes")
    return [stroke for stroke in _join_ties(strokes[::-1]) if stroke.shown]


def merge_unisons(strokes: list[Stroke]) -> list[Stroke]:
    """One stroke, the longest, for each key and time. In score order, with grace notes first and as played."""
    kept: dict[tuple[float, int, int], Stroke] = {}  # by onset, pitch and repeat
    repeats: dict[tuple[float, int, tuple[int, str]], int] = {}
    for stroke in strokes:
        repeat = 0
        if stroke.grace:  # A run of grace notes may come back to a key.
            place = (stroke.onset, stroke.pitch, stroke.line)
            repeat = repeats.get(place, 0) + 1
            repeats[place] = repeat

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

    top = max(head.pitch for head in chord)
    line = (part, chord[0].element.findtext("voice", ""))
    return [
        Stroke(
            onset=head.onset,
            end=snap(head.onset + head.length),
            pitch=head.pitch,
            staff=staves[head.staff],
            line=line,
            bar=head.bar,
            marks=marks if head.pitch == top else marks & ~_ORNAMENTS,
            shown=is_shown(head),
            tie_start=head.has_tie("start"),
            tie_stop=head.has_tie("stop"),
        )
        for head in chord
    ]


def _tremolo(chords: list[list[Stroke]], sign: Element, note: Element) -> Iterator[list[Stroke]]:
    """One chord repeated, or two in turn. An unmeasured tremolo runs in 32nds."""
    # Each slash of the sign and each flag of the note halves a quarter note, down to a 128th.
    beams = (int(sign.text or 0) or 3) + _FLAGS.get(note.findtext("type", ""), 0)
    step = 0.5 ** min(max(beams, 1), 5)
    if (ratio := note.find("time-modification")) is not None:  # That of two chords also halves each.
        step *= len(chords) * int(ratio.findtext("normal-notes", "")) / int(ratio.findtext("actual-notes", ""))

    start = chords[0][0].onset
    length = chords[-1][0].end - start
    count = max(len(chords), round(length / max(step, 1 / 64)))
    limit = MAX_STROKES // sum(map(len, chords)) + 1
    for index in range(min(count, limit)):
        onset = snap(start + length * index / count)
        end = snap(start + length * (index + 1) / count)
        yield [
            replace(stroke, onset=onset, end=end, marks=0 if index else stroke.marks, tie_start=False, tie_stop=False)
            for stroke in chords[index % len(chords)]
        ]


def _join_ties(strokes: list[Stroke]) -> list[Stroke]:
    """A tie may cross voices and staves, and pass through hidden heads. Two voices may tie the same key."""
    joined: list[Stroke] = []
    open_ties: dict[int, list[Stroke]] = {}  # by pitch
    for stroke in sorted(strokes, key=lambda stroke: (stroke.onset, not stroke.grace)):
        recent = open_ties.get(stroke.pitch, [])[-_MAX_OPEN_TIES:]
        waiting = [tied for tied in recent if stroke.onset - tied.end < _TIE_REACH]
        open_ties[stroke.pitch] = waiting

        # A tie reaches over a gap only to a head that says it stops there.
        reach = _TIE_REACH if stroke.tie_stop else SLACK
        fitting = [tied for tied in waiting if -SLACK < stroke.onset - tied.end < reach and not stroke.grace]
        if fitting:
            first = max(fitting, key=lambda tied: (tied.end, tied.line == stroke.line))
            waiting.remove(first)
            if first.grace:  # The key is struck once, and the main note says where.
                first.shown = False
                first = stroke
                joined.append(stroke)
            first.end = stroke.end
            first.marks |= stroke.marks
            first.shown |= stroke.shown
        else:
            first = stroke
            joined.append(stroke)

        if stroke.tie_start:
            waiting.append(first)
    return joined
