"""List the events of a Humdrum **kern score, as `mutopia_events.ly` does for LilyPond, for `mutopia_score.Score`.

A kern file is a table. Each column (a *spine*) is a voice or holds dynamics, each row is a moment, and a "." means that
the last note goes on. Spines split and join. Times are fractions of a whole note.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache

from experiments.training.mutopia_score import UnfitError

_SIGNS = {
    "trill": "[Tt]",
    "mordent": "[Ww]",
    "prall": "[Mm]",
    "turn": "[S$]",
    "staccato": "['`]",
    "accent": r"\^",
    "fermata": ";",
    "arpeggio": ":",
    "tie": r"[\[_]",
    "tied": r"[\]_]",
    "hidden": "yy",
}
"""LilyPond's name for each sign, and a pattern for kern's."""
_PITCH = re.compile(r"(([a-gA-G])\2*)(#*)(-*)n?[Xyi]?([<>]?)")
"""The letters, the sharps, the flats, and the mark of a note that is printed on the staff below or above."""
_DYNAMIC = re.compile(r"\b(p{1,3}|f{1,3}|mp|mf|sf|fz)\b")

# Few of the scores have a metronome mark, and the networks learn the unit from the tempo. Set by hand.
_USUAL_TEMPI = {
    "grave|largo|adagio": 46,
    "lent|larghetto": 56,
    "andantino": 78,
    "andante": 68,
    "polon|polacca": 92,
    "allegretto|marc|marsz": 104,
    "polka|krakow|minuet|menuet": 120,
    "mazur|galop": 140,
    "valse|walc|walz|waltz|prest": 165,
    "viv": 148,
    "allegro": 130,
    "moderato": 98,
}
"""Quarter notes a minute in 4/4, by a pattern for the words of a heading. The first that matches counts."""
_TEMPO_FACTORS = {("2", "4"): 0.85, ("3", "4"): 1.1, ("2", "2"): 1.35, ("3", "8"): 0.65, ("6", "4"): 1.7}
"""The same word means more or fewer of them in these metres."""


@dataclass
class _Spine:
    kind: str
    staff: int = 0


def kern_events(text: str) -> list[list[str]]:
    """The rows for one `Score`, or `UnfitError`."""
    events: list[tuple[object, ...]] = []
    spines: list[_Spine] = []
    now = Fraction(0)
    ends: set[Fraction] = set()  # of the notes and rests that are still going
    grace_rows = 0
    headings: dict[Fraction, str] = defaultdict(str)
    for line in text.splitlines():
        tokens = line.split("\t")
        if line.startswith("!!!OMD") or (line.startswith("!") and not now and "LO:TX" in line):
            headings[now] += line.lower()
        if not line or line.startswith("!"):
            continue
        if line.startswith("**"):
            spines = [_Spine(kind) for kind in tokens]
        elif len(tokens) != len(spines):
            raise UnfitError("has a row that does not match its spines")
        elif line.startswith("*"):
            events += [(kind, now, *fields) for kind, *fields in dict.fromkeys(_signatures(tokens))]
            spines = _rearranged(spines, tokens)
        elif line.startswith("="):
            if not re.match(r"=+[^\d\t]*(\t|$)", line) or "-" not in tokens[0]:  # not a hidden line inside a bar
                events.append(("bar", now))
        else:
            notes, lengths = _notes(spines, tokens, now, grace_rows)
            events += notes
            grace_rows = 0 if lengths else grace_rows + 1
            if lengths:
                ends |= {now + length for length in lengths}
                now = min(ends)
                ends.remove(now)

    if not any(event[:2] == ("time", 0) for event in events):
        raise UnfitError("has no time signature")
    if not any(event[0] == "tempo" for event in events):
        headings[Fraction(0)] = headings[Fraction(0)] + " ".join(re.findall(r"!!!(?:OTL|AGN).*", text)).lower()
        events += _usual_tempi(headings, [event for event in events if event[0] == "time"])
    return [list(map(str, event)) for event in (("bar", 0), *events, ("end", now))]


def _signatures(tokens: list[str]) -> Iterator[tuple[object, ...]]:
    """The metres, keys and tempi in a row of interpretations."""
    for token in tokens:
        if meter := re.fullmatch(r"\*M([1-9]\d*)/([1-9]\d*)", token):
            yield "time", *meter.groups()
        elif tempo := re.fullmatch(r"\*MM([1-9]\d*(\.\d+)?)", token):
            yield "tempo", Fraction(tempo[1]) / 4
        elif token.startswith("*k["):
            yield "key", token.count("#") - token.count("-")


def _usual_tempi(headings: dict[Fraction, str], meters: list[tuple[object, ...]]) -> list[tuple[object, ...]]:
    """A tempo for each of the `headings` that names one; none if the first does not."""
    tempi: dict[Fraction, Fraction] = {}
    for time, heading in sorted(headings.items()):
        meter = [event[2:] for event in meters if event[1] <= time][-1]
        usual = next((tempo for words, tempo in _USUAL_TEMPI.items() if re.search(words, heading)), None)
        if usual is not None:
            tempi[time] = Fraction(round(usual * _TEMPO_FACTORS.get(meter, 1)), 4)
    return [("tempo", time, wholes) for time, wholes in tempi.items() if 0 in tempi]


def _rearranged(spines: list[_Spine], tokens: list[str]) -> list[_Spine]:
    """The spines after a row of interpretations: *^ splits one, *v joins neighbours, and *- ends one."""
    after = []
    for spine, token, left in zip(spines, tokens, ["", *tokens], strict=False):
        if staff := re.fullmatch(r"\*staff(\d+)", token):
            spine = replace(spine, staff=int(staff[1]))
        if token != "*-" and not token == left == "*v":
            after += [spine] * (2 if token == "*^" else 1)
    return after


def _notes(
    spines: list[_Spine], tokens: list[str], now: Fraction, grace_rows: int
) -> tuple[list[tuple[object, ...]], set[Fraction]]:
    """The notes and dynamics of one row, and the lengths that start in it."""
    events: list[tuple[object, ...]] = []
    lengths = set()
    for voice, (spine, token) in enumerate(zip(spines, tokens, strict=True)):
        if spine.kind == "**dynam" and (dynamic := _DYNAMIC.search(token)):
            events.append(("dynamic", now, voice, 1, dynamic[1]))
        if spine.kind != "**kern" or token == ".":
            continue

        chord_length = _length(token)
        is_grace = "q" in token or not chord_length
        if not is_grace:
            lengths.add(chord_length)
        for head in token.split():
            if "r" not in head and (pitch := _PITCH.search(head)):
                letters, letter, sharps, flats, crossing = pitch.groups()
                staff = {"<": 2, ">": 1}.get(crossing, spine.staff)
                octave = 3 + len(letters) if letter.islower() else 4 - len(letters)
                name = ("cdefgab".index(letter.lower()), len(sharps) - len(flats), octave)
                signs = " ".join(sign for sign, pattern in _SIGNS.items() if re.search(pattern, head))
                grace = Fraction(-1, grace_rows + 1) if is_grace else 0  # rises along a run
                length = _length(head) or chord_length or Fraction(1, 8)
                events.append(("note", now, grace, length, 1, staff, voice + 1, *name, f"({signs})"))
    return events, lengths


@cache
def _length(token: str) -> Fraction:
    """The first value in `token`, or 0. A 4 is a quarter, 0 is a breve, and 3%2 is two thirds of a whole note."""
    value = re.search(r"(\d+)(?:%(\d+))?(\.*)", token)
    if value is None:
        return Fraction(0)
    plain = Fraction(int(value[2] or 1), int(value[1])) if int(value[1]) else Fraction(2 ** len(value[1]))
    return plain * (2 - Fraction(1, 2 ** len(value[3])))
