"""The full chord vocabulary: twelve qualities on twelve roots, and no chord, with their labels in Harte's syntax.

Chord `12 * quality + root` has root 0 for C. `NO_CHORD` comes last.
"""

from collections.abc import Sequence

from mtlm.music.spelling import name_of, place_of

QUALITIES = {
    "maj": (0, 4, 7),
    "min": (0, 3, 7),
    "7": (0, 4, 7, 10),
    "maj7": (0, 4, 7, 11),
    "min7": (0, 3, 7, 10),
    "dim": (0, 3, 6),
    "hdim7": (0, 3, 6, 10),
    "dim7": (0, 3, 6, 9),
    "aug": (0, 4, 8),
    "sus2": (0, 2, 7),
    "sus4": (0, 5, 7),
    "sus4(b7)": (0, 5, 7, 10),
}
"""The semitones above the root of each quality's tones. The first three are its triad."""
NO_CHORD = 12 * len(QUALITIES)

_NAMES = tuple(QUALITIES)
_WITHOUT_SEVENTH = {"7": "maj", "maj7": "maj", "min7": "min", "sus4(b7)": "sus4"}
_DEGREES = {2: "2", 3: "b3", 4: "3", 5: "4", 6: "b5", 7: "5", 8: "#5", 9: "bb7", 10: "b7", 11: "7"}


def intervals_of(chord: int) -> tuple[int, ...]:
    """The semitones above its root of a chord's tones."""
    return () if chord == NO_CHORD else QUALITIES[_NAMES[chord // 12]]


def as_chart(chords: Sequence[int]) -> list[int]:
    """A progression as a chord chart has it, which leaves to the players the sevenths that only add colour.

    Major and minor sevenths become triads. A dominant seventh stays where it resolves down a fifth, so those of a
    blues go. The diminished sevenths stay.

    Example:
        >>> two_five_one = [12 * 4 + 2, 12 * 2 + 7, 12 * 3]
        >>> [chord_label(chord) for chord in as_chart(two_five_one)]
        ['D:min', 'G:7', 'C:maj']
    """
    chart = []
    goal = None  # the root of the next chord, if a dominant can resolve to it
    for chord in reversed(chords):
        if chord == NO_CHORD:
            chart.append(chord)
            goal = None
            continue
        root = chord % 12
        name = _NAMES[chord // 12]
        resolves = goal == (root + 5) % 12
        plain = name if name == "7" and resolves else _WITHOUT_SEVENTH.get(name, name)
        chart.append(12 * _NAMES.index(plain) + root)
        goal = root if name != "7" or resolves else None
    return chart[::-1]


def chord_label(chord: int, bass: int = 0, fifths: int = 0) -> str:
    """The label of a chord whose bass lies `bass` semitones above its root, spelled for a key signature.

    Example:
        >>> chord_label(6, fifths=2), chord_label(6, fifths=-4), chord_label(12 * 4 + 9, bass=3), chord_label(NO_CHORD)
        ('F#:maj', 'Gb:maj', 'A:min7/b3', 'N')
    """
    if chord == NO_CHORD:
        return "N"
    quality, root = divmod(chord, 12)
    name = f"{_root_name(root, intervals_of(chord), fifths)}:{_NAMES[quality]}"
    return f"{name}/{_DEGREES[bass]}" if bass else name


def respelled(label: str, fifths: int) -> str:
    """A label of `chord_label` for another key signature. Any other label stays as it is.

    Example:
        >>> respelled("C#:min7/5", -6), respelled("F#:maj", -4), respelled("N", -4)
        ('Db:min7/5', 'Gb:maj', 'N')
    """
    root, _, rest = label.partition(":")
    intervals = QUALITIES.get(rest.partition("/")[0])
    if intervals is None:
        return label
    place = place_of(root[0], root.count("#") - root.count("b"))
    return f"{_root_name(7 * place % 12, intervals, fifths)}:{rest}"


def _root_name(root: int, intervals: Sequence[int], fifths: int) -> str:
    """The name of the pitch class `root` under a chord with these `intervals`, in a key signature."""
    # On the line of fifths, a major chord's root lies from the key's flat second to its sharp fourth. Minor and
    # diminished chords have flatter tones, so their roots lie further sharp.
    flattest = fifths - 5 + 2 * (3 in intervals) + 2 * (6 in intervals)
    place = flattest + (7 * root - flattest) % 12

    # No chart has F flat, C flat, E sharp or B sharp.
    place += 12 * (place < place_of("G", -1)) - 12 * (place > place_of("A", 1))
    letter, sharps = name_of(place)
    return f"{letter}{'#' * sharps}{'b' * -sharps}"
