"""The common instruments: their names, General MIDI programs, clefs, transpositions and ranges."""

import difflib
import re
import unicodedata
from typing import NamedTuple

from mtlm.errors import InputError


class ScoreInstrument(NamedTuple):
    """An instrument, or under a name of its own one part of a score.

    Attributes:
        name, short: what stands before its first system, and before the others.
        program: its General MIDI program, from 0.
        lowest, highest: its range as it sounds, in MIDI numbers. It is that of a good player with common extensions.
        clefs: those that it reads, the usual one first: "treble", "octave treble", "alto", "tenor", "bass" or
            "percussion". With none it is written as a piano is, on one staff or two.
        transposition: the semitones from a written note to its sound: -2 for a clarinet in B flat.
    """

    name: str
    short: str = ""
    program: int = 0
    lowest: int = 0
    highest: int = 127
    clefs: tuple[str, ...] = ()
    transposition: int = 0

    @property
    def is_percussion(self) -> bool:
        return self.clefs == ("percussion",)

    def written_key(self, fifths: int) -> int:
        """The key signature that it reads where the concert one has so many `fifths`. It has at most six signs."""
        # A semitone is 7 fifths, modulo 12. The shift is the short way round: 2 for B flat, and -3 for A.
        shift = (5 - 7 * self.transposition) % 12 - 5
        written = fifths + shift
        return written - 12 * (written > 6) + 12 * (written < -6) if shift else fifths


_TREBLE = ("treble",)
_OCTAVE = ("octave treble",)
_BASS = ("bass",)
_LOW = ("bass", "tenor")

PIANO = ScoreInstrument("Piano", "Pno.", 0, 21, 108)
DRUMS = ScoreInstrument("Drums", "Dr.", clefs=("percussion",))
VOICE = ScoreInstrument("Voice", "Vo.", 53, 36, 88, ("treble", "octave treble", "bass"))
BASS_VOICE = ScoreInstrument("Bass voice", "B.", 52, 36, 67, _BASS)
DOUBLE_BASS = ScoreInstrument("Double bass", "Cb.", 43, 23, 67, _LOW, -12)
BASS_GUITAR = ScoreInstrument("Bass guitar", "Bass", 33, 23, 67, _BASS, -12)

# Each instrument with its other names. Of two that share a program, a file's program means the first.
_TABLE: dict[ScoreInstrument, str] = {
    PIANO: "pianoforte, grand piano, klavier, pno, pf, right hand, left hand, rh, lh",
    ScoreInstrument("Electric piano", "E. Pno.", 4, 28, 103): "e piano, rhodes",
    ScoreInstrument("Harpsichord", "Hpsd.", 6, 29, 89): "cembalo",
    ScoreInstrument("Organ", "Org.", 19, 24, 96): "orgel",
    ScoreInstrument("Accordion", "Acc.", 21, 28, 96): "",
    ScoreInstrument("Harp", "Hp.", 46, 23, 104): "arpa",
    ScoreInstrument("Marimba", "Mar.", 12, 36, 96): "",
    ScoreInstrument("Vibraphone", "Vib.", 11, 53, 89, _TREBLE): "vibes",
    ScoreInstrument("Xylophone", "Xyl.", 13, 65, 108, _TREBLE, 12): "",
    ScoreInstrument("Glockenspiel", "Glk.", 9, 77, 108, _TREBLE, 24): "",
    ScoreInstrument("Timpani", "Timp.", 47, 36, 60, _BASS): "",
    ScoreInstrument("Steel drums", "St. Dr.", 114, 48, 91, _TREBLE): "steel pan",
    DRUMS: "drum, drum kit, drumkit, drum set, drumset, percussion, bass drum, kick, snare, hi hat, hihat, cymbal",
    ScoreInstrument("Guitar", "Gtr.", 24, 38, 88, _OCTAVE): "acoustic guitar, classical guitar, gtr, gitarre, guitare",
    ScoreInstrument("Electric guitar", "E. Gtr.", 27, 38, 88, _OCTAVE): "e guitar",
    BASS_GUITAR: "bass, electric bass, e bass",
    ScoreInstrument("Ukulele", "Uk.", 24, 55, 84, _TREBLE): "",
    ScoreInstrument("Mandolin", "Mdn.", 25, 55, 93, _TREBLE): "",
    ScoreInstrument("Banjo", "Bjo.", 105, 48, 84, _OCTAVE): "",
    ScoreInstrument("Violin", "Vln.", 40, 55, 105, _TREBLE): "violino, violini, violine, violon, fiddle, vln",
    ScoreInstrument("Viola", "Vla.", 41, 48, 93, ("alto", "treble")): "viole, bratsche, vla",
    ScoreInstrument("Cello", "Vc.", 42, 36, 84, (*_LOW, "treble")): "violoncello, violoncelle, celli, vc, vlc",
    DOUBLE_BASS: "contrabass, contrabbasso, contrebasse, kontrabass, upright bass, string bass, acoustic bass",
    ScoreInstrument("Piccolo", "Picc.", 72, 74, 108, _TREBLE, 12): "",
    ScoreInstrument("Flute", "Fl.", 73, 59, 98, _TREBLE): "flauto, flauti, flauta, flote",
    ScoreInstrument("Alto flute", "A. Fl.", 73, 55, 91, _TREBLE, -5): "",
    ScoreInstrument("Bass flute", "B. Fl.", 73, 47, 84, _TREBLE, -12): "",
    ScoreInstrument("Recorder", "Rec.", 74, 72, 98, _TREBLE, 12): "soprano recorder, descant recorder",
    ScoreInstrument("Alto recorder", "A. Rec.", 74, 65, 91, _TREBLE): "treble recorder",
    ScoreInstrument("Tenor recorder", "T. Rec.", 74, 60, 86, _TREBLE): "",
    ScoreInstrument("Bass recorder", "B. Rec.", 74, 53, 79, _BASS, 12): "",
    ScoreInstrument("Harmonica", "Harm.", 22, 48, 98, _TREBLE): "",
    ScoreInstrument("Oboe", "Ob.", 68, 58, 93, _TREBLE): "oboi, hautbois",
    ScoreInstrument("Oboe d'amore", "Ob. d'am.", 68, 56, 88, _TREBLE, -3): "",
    ScoreInstrument("English horn", "E. Hn.", 69, 52, 84, _TREBLE, -7): "cor anglais",
    ScoreInstrument("Clarinet", "Cl.", 71, 50, 94, _TREBLE, -2): "clarinetto, clarinetti, clarinette, klarinette",
    ScoreInstrument("Clarinet in A", "Cl.", 71, 49, 93, _TREBLE, -3): "",
    ScoreInstrument("Clarinet in Eb", "Cl.", 71, 55, 96, _TREBLE, 3): "",
    ScoreInstrument("Basset horn", "B. Hn.", 71, 41, 84, _TREBLE, -7): "",
    ScoreInstrument("Alto clarinet", "A. Cl.", 71, 42, 82, _TREBLE, -9): "",
    ScoreInstrument("Bass clarinet", "B. Cl.", 71, 34, 82, _TREBLE, -14): "",
    ScoreInstrument("Contrabass clarinet", "Cb. Cl.", 71, 22, 65, _TREBLE, -26): "",
    ScoreInstrument("Bassoon", "Bsn.", 70, 34, 76, _LOW): "fagotto, fagotti, fagott, basson",
    ScoreInstrument("Contrabassoon", "Cbsn.", 70, 22, 60, _BASS, -12): "",
    ScoreInstrument("Soprano sax", "S. Sax.", 64, 56, 91, _TREBLE, -2): "",
    ScoreInstrument("Alto sax", "A. Sax.", 65, 49, 87, _TREBLE, -9): "sax",
    ScoreInstrument("Tenor sax", "T. Sax.", 66, 44, 82, _TREBLE, -14): "",
    ScoreInstrument("Baritone sax", "Bar. Sax.", 67, 36, 75, _TREBLE, -21): "bari sax",
    ScoreInstrument("Bass sax", "B. Sax.", 67, 31, 68, _TREBLE, -26): "",
    ScoreInstrument("Trumpet", "Tpt.", 56, 52, 87, _TREBLE, -2): "tromba, trombe, trompete, trompette, tpt",
    ScoreInstrument("Trumpet in C", "Tpt.", 56, 54, 87, _TREBLE): "",
    ScoreInstrument("Piccolo trumpet", "Picc. Tpt.", 56, 59, 91, _TREBLE, 10): "",
    ScoreInstrument("Cornet", "Cnt.", 56, 52, 84, _TREBLE, -2): "",
    ScoreInstrument("Flugelhorn", "Flghn.", 56, 52, 84, _TREBLE, -2): "",
    ScoreInstrument("Horn", "Hn.", 60, 34, 77, ("treble", "bass"), -7): "french horn, corno, corni",
    ScoreInstrument("Tenor horn", "T. Hn.", 60, 45, 77, _TREBLE, -9): "alto horn",
    ScoreInstrument("Trombone", "Tbn.", 57, 34, 77, _LOW): "tenor trombone, tromboni, posaune, tbn",
    ScoreInstrument("Alto trombone", "A. Tbn.", 57, 45, 79, ("alto",)): "",
    ScoreInstrument("Bass trombone", "B. Tbn.", 57, 24, 70, _BASS): "",
    ScoreInstrument("Tuba", "Tba.", 58, 24, 65, _BASS): "",
    ScoreInstrument("Euphonium", "Euph.", 58, 34, 74, _LOW): "baritone horn",
    VOICE: "vocal, vox, singer, choir",
    ScoreInstrument("Soprano", "S.", 52, 57, 88, _TREBLE): "sopran",
    ScoreInstrument("Mezzo-soprano", "Mz.", 52, 55, 84, _TREBLE): "mezzo",
    ScoreInstrument("Alto", "A.", 52, 50, 81, _TREBLE): "contralto",
    ScoreInstrument("Tenor", "T.", 52, 45, 74, _OCTAVE): "",
    ScoreInstrument("Baritone", "Bar.", 52, 41, 70, _BASS): "",
    BASS_VOICE: "",
}
INSTRUMENTS = tuple(_TABLE)

# General MIDI's other programs: variants of an instrument in the table, and then the name of each family of eight.
_VARIANTS = {
    "Piano": (1, 2, 3),
    "Electric piano": (5,),
    "Organ": (16, 17, 18, 20),
    "Accordion": (23,),
    "Guitar": (25,),
    "Electric guitar": (26, 28, 29, 30, 31),
    "Double bass": (32,),
    "Bass guitar": (34, 35, 36, 37, 38, 39),
    "Voice": (52, 54),
    "Trumpet": (59,),
}
_FAMILIES = (
    *("Keyboard", "Mallets", "Organ", "Guitar", "Bass", "Strings", "Strings", "Brass"),
    *("Reeds", "Pipe", "Synth lead", "Synth pad", "Synth", "Folk instrument", "Tuned percussion", "Effects"),
)

_KEY_NAMES = {0: "c", 3: "eb", 5: "f", 7: "g", 9: "a", 10: "bb"}
"""The note that sounds for a written C, by the transposition modulo 12."""
_TRANSPOSITIONS = {
    "Cl.": {"a": -3, "bb": -2, "c": 0, "d": 2, "eb": 3},
    "Tpt.": {"a": -3, "bb": -2, "c": 0, "d": 2, "eb": 3, "e": 4, "f": 5},
    "Picc. Tpt.": {"a": 9, "bb": 10},
    "Cnt.": {"a": -3, "bb": -2, "c": 0, "eb": 3},
    "Hn.": {"c": -12, "d": -10, "eb": -9, "e": -8, "f": -7, "g": -5, "a": -3, "bb": -2},
}
"""For the instruments that are built in several keys, by their short names: the transposition in each key."""
_FOREIGN_KEYS = {"b": "bb", "es": "eb", "sib": "bb", "mib": "eb", "la": "a", "do": "c", "re": "d", "mi": "e", "fa": "f"}
"""German's and Italian's."""
_FILLER = re.compile(r"in|solo|part|track|st|nd|rd|th|[ivx]{1,3}")
"""Words of a name that say nothing about the instrument, as in "2nd solo horn in F" and "Violin II"."""


def words_of(name: str) -> frozenset[str]:
    """The words of an instrument's name, without case, accents, numbers, fillers and plurals."""
    text = unicodedata.normalize("NFKD", name.replace("♭", "b").casefold()).encode("ascii", "ignore").decode()
    text = re.sub(r"\b([be])[ _-]?flat", r"\1b", text)
    text = re.sub(r"saxo(ph|f)one?", " sax", text)
    words = [word for word in re.findall("[a-z]+", text) if not _FILLER.fullmatch(word)]
    return frozenset(re.sub(r"(?<=...[^s])s$", "", word) for word in words)


_NAMES = [(words_of(name), one) for one, others in _TABLE.items() for name in (one.name, *others.split(", ")) if name]


def exactly_named(name: str) -> ScoreInstrument | None:
    """The instrument that `name` names, perhaps with a number and with the key that the instrument is in."""
    words = words_of(name)
    return next((one for own, one in _NAMES if own in (words, words - {_KEY_NAMES[one.transposition % 12]})), None)


def loosely_named(name: str) -> ScoreInstrument | None:
    """The instrument with the longest name among the words of `name`, such as the guitar in "Rhythm guitar L"."""
    words = words_of(name)
    matches = [(len(own), one) for own, one in _NAMES if own <= words]
    return max(matches, key=lambda match: match[0])[1] if matches else None


def in_named_key(instrument: ScoreInstrument, name: str) -> ScoreInstrument:
    """`instrument` in the key that `name` gives it, as "Horn in D" does. Its range widens to take in that key's."""
    transpositions = _TRANSPOSITIONS.get(instrument.short, {})
    keys = {_FOREIGN_KEYS.get(word, word) for word in words_of(name)} & transpositions.keys()
    if len(keys) != 1:
        return instrument
    shift = transpositions[keys.pop()] - instrument.transposition
    return instrument._replace(
        transposition=instrument.transposition + shift,
        lowest=instrument.lowest + min(shift, 0),
        highest=instrument.highest + max(shift, 0),
    )


def with_program(program: int) -> ScoreInstrument:
    """The instrument of a General MIDI program, from 0. One that the table lacks is named after its family."""
    variants = [one for one in INSTRUMENTS if program in _VARIANTS.get(one.name, ())]
    own = [one for one in INSTRUMENTS if one.program == program]
    family = _FAMILIES[program // 8]
    return (variants or own or [ScoreInstrument(family, family)])[0]._replace(program=program)


def find_instrument(name: str) -> ScoreInstrument:
    """The instrument that a user names.

    Example:
        >>> sax = find_instrument("B-flat tenor saxophone")
        >>> sax.name, sax.program, sax.transposition, sax.written_key(-2)
        ('Tenor sax', 66, -14, 0)
    """
    if (instrument := exactly_named(str(name))) is not None:
        return instrument
    names = [one.name.lower() for one in INSTRUMENTS]
    choices = difflib.get_close_matches(str(name).lower()[:100], names) or names
    raise InputError(f"there is no instrument {name!r:.60}; choose from {', '.join(choices)}")
