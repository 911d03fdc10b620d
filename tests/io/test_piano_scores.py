import csv
import random
import shutil
from collections import defaultdict
from itertools import pairwise

import pytest

from mtlm.errors import InputError
from mtlm.io import read_piano_score
from mtlm.music import Meter
from mtlm.music.notes import Mark
from tests.io.test_damage import survives

TIE, TIED = '<tie type="start"/>', '<tie type="stop"/>'


def signature(beats=2, fifths=0):
    time = f"<time><beats>{beats}</beats><beat-type>4</beat-type></time>"
    return f"<attributes><divisions>12</divisions><key><fifths>{fifths}</fifths></key>{time}</attributes>"


def note(names, quarters, extra="", signs="", staff=1, voice=None, hidden=False):
    """A note or a chord, such as "C4 E4", whose first head has the signs. A grace note has no length."""
    length = f"<duration>{round(12 * quarters)}</duration>" if quarters else "<grace/>"
    return "".join(
        f'<note print-object="{"no" if hidden else "yes"}">{"<chord/>" * (place > 0)}{length}{extra}'
        f"<pitch><step>{name[0]}</step><octave>{name[1]}</octave></pitch><voice>{voice or staff}</voice>"
        f"<staff>{staff}</staff><notations>{signs * (place == 0)}</notations></note>"
        for place, name in enumerate(names.split())
    )


def back(quarters):
    return f"<backup><duration>{12 * quarters}</duration></backup>"


def direction(sign):
    return f"<direction><direction-type>{sign}</direction-type></direction>"


def document(*parts, numbers=None, sounds=None):
    listing = body = ""
    for index, bars in enumerate(parts):
        sound = f"<instrument-sound>{sounds[index]}</instrument-sound>" if sounds else ""
        listing += f'<score-part id="P{index}"><score-instrument>{sound}</score-instrument></score-part>'
        measures = (
            f'<measure number="{numbers[place] if numbers else place + 1}">{bar}</measure>'
            for place, bar in enumerate([signature() + bars[0], *bars[1:]])
        )
        body += f'<part id="P{index}">{"".join(measures)}</part>'
    return f"<score-partwise><part-list>{listing}</part-list>{body}</score-partwise>"


BASS = note("C2", 2, staff=2) + back(2)


@pytest.fixture
def read(file):
    return lambda *parts, **options: read_piano_score(file(document(*parts, **options), ".musicxml"))


@pytest.fixture
def upper(read):
    """`upper(column, ..., bars=...)` lists those columns of the upper staff, which plays these bars over a bass."""

    def rows(*columns, bars):
        [score] = read([BASS + bar for bar in bars])
        return [tuple(getattr(n, column) for column in columns) for n in score.notes if n.staff == 1]

    return rows


TIMES = ("pitch", "score_onset_q", "score_duration_q")


def test_the_keyboard_is_read_without_the_singers_and_a_pick_up_lies_late(read):
    choir = [note("A4", 1), note("A4", 2) + back(2) + note("A3", 2, staff=2)]
    [score] = read(choir, [note("G4", 1), BASS + note("C5", 2)], sounds=["voice.vocals", "keyboard.piano"])
    rows = [(n.pitch, n.score_onset_q, n.score_duration_q, n.staff, n.voice) for n in score.notes]
    assert rows == [(67, 1, 1, 1, 1), (36, 2, 2, 2, 1), (72, 2, 2, 1, 1)]
    assert (score.meter, score.key_fifths, score.tempo, score.notes.velocity) == (Meter(2, 4), 0, None, None)


def test_two_parts_are_two_hands_and_a_quartet_goes_two_to_a_staff(read):
    parts = [[note(name, 2)] for name in ("E5", "E5", "G3", "C3")]
    assert [(n.pitch, n.staff) for n in read(*parts[1:3])[0].notes] == [(55, 2), (76, 1)]
    assert [(n.pitch, n.staff, n.voice) for n in read(*parts)[0].notes] == [(48, 2, 2), (55, 2, 1), (76, 1, 1)]
    with pytest.raises(InputError, match="no keyboard part"):
        read(*parts[:3])


def test_signatures_and_tempos_change(read):
    whole = note("C2", 3, staff=2)
    [score] = read(['<sound tempo="60"/>' + note("C5", 2), signature(3, -2) + '<sound tempo="180"/>' + whole])
    assert (score.meter_changes, score.key_changes) == (((2, Meter(3, 4)),), ((2, -2),))
    assert score.notes.offset_s.tolist() == pytest.approx([2, 3]) and score.tempo == pytest.approx(100)


def test_a_movement_starts_where_the_bar_numbers_do_and_keeps_the_signatures(read):
    bar = BASS + note("C5", 2)
    first, second = read([bar, signature(2, 3) + bar, note("G4", 1), bar], numbers=[1, 2, 0, 1])
    assert first.notes.score_onset_q.tolist() == [0, 0, 2, 2] and first.key_changes == ((2, 3),)
    assert second.notes.score_onset_q.tolist() == [1, 2, 2] and (second.meter, second.key_fifths) == (Meter(2, 4), 3)


def test_an_uncounted_pick_up_belongs_to_the_next_movement(read):
    bar = BASS + note("C5", 2)
    first, second = read([bar, bar, signature() + note("G4", 1), bar], numbers=[1, 2, "X1", 1])
    assert len(first.notes) == 4 and second.notes.score_onset_q.tolist() == [1, 2, 2]


def test_grace_notes_come_first_as_played_unless_tied_to_their_note(upper):
    run = note("E5", 0) + note("D5", 0) + note("E5", 0)
    rows = upper(*TIMES, bars=[run + note("D5", 1) + note("G5", 0, TIE) + note("G5", 1, TIED)])
    assert rows == [(76, 0, 0), (74, 0, 0), (76, 0, 0), (74, 0, 1), (79, 1, 1)]


def test_an_ornament_goes_to_the_top_of_its_chord_and_other_signs_to_all(upper):
    first = note("C5 E5", 1, signs="<ornaments><trill-mark/></ornaments><arpeggiate/><fermata/>")
    second = direction("<dynamics><sfz/></dynamics>") + note(
        "C5 E5", 1, signs="<articulations><staccato/></articulations>"
    )
    third = note("C5", 1, signs="<ornaments><mordent/></ornaments>") + note(
        "C5", 1, signs="<ornaments><turn/></ornaments>"
    )
    held, short = Mark.ROLLED | Mark.FERMATA, Mark.STACCATO | Mark.ACCENT
    marks = [mark for (mark,) in upper("marks", bars=[first + second, third])]
    assert marks == [held, held | Mark.TRILL, short, short, Mark.MORDENT, Mark.TURN]


def test_tremolos_are_written_out(upper):
    def tremolo(name, kind, strokes, ratio):
        modification = "<actual-notes>{}</actual-notes><normal-notes>{}</normal-notes>".format(*ratio)
        sign = f'<ornaments><tremolo type="{kind}">{strokes}</tremolo></ornaments>'
        return note(name, 1, f"<time-modification>{modification}</time-modification>", sign)

    bars = [tremolo("C5", "single", 1, (3, 2)), tremolo("C5", "start", 1, (2, 1)) + tremolo("E5", "stop", 1, (2, 1))]
    triplets = [pytest.approx((72, n / 3, 1 / 3)) for n in range(3)]
    assert upper(*TIMES, bars=bars) == [*triplets, (72, 2, 0.5), (76, 2.5, 0.5), (72, 3, 0.5), (76, 3.5, 0.5)]


def test_hidden_notes_cues_and_unisons_are_left_out(upper):
    others = [note("D5", 2, voice=3, hidden=True), note("E5", 2, "<cue/>", voice=4), note("C5", 2, voice=5)]
    assert upper(*TIMES, bars=[back(2).join([note("C5", 1) + note("B4", 1), *others])]) == [(72, 0, 2), (71, 1, 1)]


def test_ties_hold_in_two_voices_at_once_and_through_hidden_notes(upper):
    both = [note("C5", 2, end) + back(2) + note("C5", 2, end, voice=3) for end in (TIE, TIED)]
    assert upper(*TIMES, bars=both) == [(72, 0, 4)]
    carried = note("C5", 1, TIE, voice=3, hidden=True) + back(1) + note("C5", 1) + note("C5", 1, TIED)
    assert upper(*TIMES, bars=[carried]) == [(72, 0, 2)]


def test_hairpins_lead_to_the_next_dynamic_or_one_step(upper):
    def under(kind, bar):
        return direction(f'<wedge type="{kind}"/>') + bar + direction('<wedge type="stop"/>')

    two, piano, forte = 2 * note("C5", 1), *(direction(f"<dynamics><{sign}/></dynamics>") for sign in ("p", "ff"))
    bars = [piano + under("crescendo", two), forte + under("diminuendo", two), two]
    assert [v for (v,) in upper("velocity", bars=bars)] == pytest.approx([49, 80.5, 112, 104, 96, 96], abs=0.5)


def test_the_higher_voice_is_first_whatever_the_file_calls_it(upper):
    bars = [note("C4", 2) + back(2) + note("G5", 1, voice=7) + note("A5", 1, voice=7), note("D4", 2)]
    assert upper("pitch", "voice", bars=bars) == [(60, 2), (79, 1), (81, 1), (62, 1)]


@pytest.mark.parametrize("seed", range(5))
def test_a_voice_has_chords_or_notes_that_do_not_overlap(upper, seed):
    rng = random.Random(seed)

    def line(voice):
        chords = (" ".join(rng.sample(["C4", "E4", "G4", "C5"], rng.randint(1, 2))) for _ in range(3))
        lengths = rng.choice([(2,), (1, 1), (0.5, 1, 0.5)])
        return "".join(note(c, q, rng.choice(["", TIE]), voice=voice) for c, q in zip(chords, lengths, strict=False))

    spans = defaultdict(set)
    for voice, onset, length in upper("voice", *TIMES[1:], bars=[line(1) + back(2) + line(3) for _ in range(8)]):
        spans[voice].add((onset, onset + length))
    assert len(spans) > 1 and all(a[1] <= b[0] for voice in spans.values() for a, b in pairwise(sorted(voice)))


def test_damage(file):
    tremolo = note("C5 E5", 1, TIE, '<ornaments><tremolo type="single">2</tremolo></ornaments>')
    signs = direction("<dynamics><p/></dynamics>") + direction('<wedge type="crescendo"/>') + '<sound tempo="60"/>'
    bars = [BASS + signs + note("D5", 0) + tremolo + direction('<wedge type="stop"/>'), BASS + note("C5", 2, TIED)]

    def is_sound(scores):
        assert all(score.notes.offset_s.isfinite().all() and score.notes.voice.min() == 1 for score in scores)

    survives(read_piano_score, document(bars).encode(), ".musicxml", file, is_sound)


LILYPOND = r"""\version "2.18.0"
\header { title = "Rest & <run>" composer = "Us" maintainer = "Me" mutopiainstrument = "Piano" license = "LICENCE" }
right = \relative c'' {
  \key d \major \time 3/4 \partial 4 a4\p | \grace { b16 cis } d2\trill ~ d8 <d fis>-. |
  \repeat tremolo 2 { a8 b } \hideNotes c4 \unHideNotes | \cadenzaOn d2 e \cadenzaOff \bar "|"
  \change Staff = "down" a,,2:4 r4 | d2. |
}
\score {
  \new PianoStaff << \new Staff \right \new Staff = "down" { s4 d2. s2. s1 s2. d2. } >>
  \layout { } \midi { \tempo 4 = 90 }
}
"""


@pytest.mark.skipif(not shutil.which("lilypond"), reason="needs LilyPond")
def test_mutopia_is_prepared_without_test_works_or_share_alike(tmp_path, run_script):
    free = LILYPOND.replace("LICENCE", "Public Domain")
    pieces = {
        "Us/good": free,
        "Us/short": free.replace("d2\\trill", "d4\\trill"),
        "Us/shared": LILYPOND.replace("LICENCE", "Creative Commons Attribution-ShareAlike 4.0"),
        "MozartWA/KV331/theme": free,
    }
    for name, text in pieces.items():
        (folder := tmp_path / "ftp" / name).mkdir(parents=True)
        (folder / "piece.ly").write_text(text)
    run_script("prepare_mutopia.py", f"source={tmp_path}", f"out={tmp_path / 'out'}")
    kept, left_out = (
        list(csv.reader((tmp_path / "out" / f"{name}.csv").read_text().splitlines()))[1:]
        for name in ("credits", "left_out")
    )
    assert kept == [["Us/good-1.musicxml", "Us", "Rest & <run>", "Me", "Public Domain"]]
    assert dict(left_out) == {
        "MozartWA/KV331/theme": "may be a work of the test set",
        "Us/shared": "is not in the public domain or under CC BY",
        "Us/short-1": "fails a bar check",
    }
    [score] = read_piano_score(tmp_path / "out" / kept[0][0])
    rows = {s: [(n.pitch, n.score_onset_q, n.score_duration_q) for n in score.notes if n.staff == s] for s in (1, 2)}
    assert rows[1][:6] == [(69, 2, 1), (71, 3, 0), (73, 3, 0), (74, 3, 2.5), (74, 5.5, 0.5), (78, 5.5, 0.5)]
    assert rows[1][6:] == [(69, 6, 0.5), (71, 6.5, 0.5), (69, 7, 0.5), (71, 7.5, 0.5), (74, 9, 2), (76, 11, 2)]
    assert rows[2] == [(50, 3, 3), (57, 13, 1), (57, 14, 1), (50, 16, 3), (62, 16, 3)]
    assert score.notes.marks[score.notes.marks > 0].tolist() == [Mark.TRILL, Mark.STACCATO, Mark.STACCATO]
    assert (score.meter, score.meter_changes) == (Meter(3, 4), ((9, Meter(4, 4)), (13, Meter(3, 4))))
    assert (score.key_fifths, score.tempo, score.notes.velocity.unique().tolist()) == (2, 90, [49])


KERN = """!!!COM: COMPOSER
!!!OMD: Andante
**kern|**kern|**dynam
*staff2|*staff1|*
*Ipiano|*Ipiano|*
*k[f#]|*k[f#]|*
*M2/4|*M2/4|*
8r|8dd|p
=1|=1|=1
*|*^|*
.|8aaq|.|.
2GG 2D|[4gg|12b|.
.|.|12cc|.
.|.|12c#<|.
.|8gg]|4dd|.
.|8ff#T|.|.
*|*v|*v|*
=2|=2|=2
""".replace("|", "\t")


def test_kern_scores_are_prepared_once_each_and_without_test_works(tmp_path, run_script):
    text = KERN + "4.BB-'\t4.b 4.dd\t.\n8C\t8cc\t.\n=\t=\t=\n" * 4 + "*-\t*-\t*-\n"
    files = {"others/a": "Us", "others/b": "Us", "others/c": "Mozart, W. A.", "chopin/010-1": "Chopin"}
    for name, composer in files.items():
        (path := tmp_path / f"{name}.krn").parent.mkdir(exist_ok=True)
        path.write_text(text.replace("COMPOSER", composer))
    run_script("prepare_polish.py", *(f"{name}={tmp_path / name}" for name in ("chopin", "others", "out")))
    assert dict(list(csv.reader((tmp_path / "out" / "left_out.csv").read_text().splitlines()))[1:]) == {
        "010-1.krn": "may be a work of the test set",
        "b.krn": "is another edition, or a fragment",
        "c.krn": "may be a work of the test set",
    }
    [score] = read_piano_score(tmp_path / "out" / "a.musicxml")
    rows = [(n.staff, n.pitch, round(6 * n.score_onset_q), round(6 * n.score_duration_q)) for n in score.notes]
    upper = [(74, 9, 3), (81, 12, 0), (71, 12, 2), (79, 12, 9), (72, 14, 2), (74, 18, 6), (78, 21, 3)]
    assert [row[1:] for row in rows if row[0] == 1][:7] == upper
    assert [row[1:] for row in rows if row[0] == 2][:4] == [(43, 12, 12), (50, 12, 12), (61, 16, 2), (46, 24, 9)]
    assert score.notes.marks[score.notes.marks > 0].tolist()[:2] == [Mark.TRILL, Mark.STACCATO]
    assert (score.meter, score.key_fifths, round(score.tempo)) == (Meter(2, 4), 1, 58)
