from collections import Counter
from dataclasses import replace
from fractions import Fraction as F

import mido
import pytest
import torch

from mtlm.errors import InputError
from mtlm.io import engrave, read_midi, read_notes, read_score
from mtlm.music import Mark, Meter
from mtlm.music.spelling import Spelling
from tests.io.helpers import check_notation, messy_score, piano, score_rows, shorthand


def line(values, start=0, pitch=67, staff=1, voice=1):
    return [(start + sum(values[:n]), value, pitch, staff, voice) for n, value in enumerate(values)]


def struck(root):
    """The pitch of every head that is not tied from another."""
    pitches = [n.find("pitch") for n in root.iter("note") if n.find("tie[@type='stop']") is None]
    names = (
        Spelling(p.findtext("step"), int(p.findtext("alter", "0")), int(p.findtext("octave")))
        for p in pitches
        if p is not None
    )
    return [name.pitch for name in names]


@pytest.mark.parametrize(
    ("meter", "values", "expected", "ratios"),
    [
        ("2/4", [F(1, 5)] * 5 + [1], "[(16 16 16 16 16)] 4", {"5:4"}),
        ("2/4", [F(1, 6)] * 6 + [F(1, 7)] * 7, "[(16 16 16 16 16 16)] [(16 16 16 16 16 16 16)]", {"6:4", "7:4"}),
        ("2/4", [F(2, 5)] * 5, "[(8 8 8 8 8)]", {"5:4"}),
        ("2/4", [F(1, 5), F(2, 5), F(2, 5), 1], "[(16 8 8)] 4", {"5:4"}),
        ("2/4", [F(1, 12)] * 3 + [F(1, 16)] * 4 + [1.5], "[(32 32 32) 64 64 64 64] 4.", {"3:2"}),
        ("2/2", [F(4, 3)] * 3, "(2 2 2)", {"3:2"}),
        ("6/8", [0.75, 0.75] + [0.375] * 4, "[(8 8)] [(8 8 8 8)]", {"2:3", "4:3"}),
        ("9/8", [F(3, 10)] * 5 + [3], "[(8 8 8 8 8)] 2.", {"5:3"}),
        ("12/8", [0.75, 0.25, 0.5, 1, 0.5, 3], "[8. 16 8] 4 8 2.", set()),
        ("2/4", [0.26, 0.23, 0.27, 0.24, 0.35, 0.31, 0.34], "[16 16 16 16] [(8 8 8)]", {"3:2"}),
    ],
)
def test_tuplets(written, meter, values, expected, ratios):
    path = written(piano(line(values), meter=Meter.parse(meter)))
    found = {f"{ratio[0].text}:{ratio[1].text}" for ratio in check_notation(path).iter("time-modification")}
    assert (shorthand(path), found) == (expected, ratios)


def test_hands_keep_their_staves_and_their_own_subdivisions(written):
    piece = piano(line([F(1, 5)] * 20, pitch=55) + line([F(1, 3)] * 12, pitch=64, staff=2))
    root = check_notation(path := written(piece))
    assert len(root.findall("part")) == 1 and root.findtext(".//staves") == "2"
    assert [set(staff.notes.pitch.tolist()) for staff in read_score(path)] == [{55}, {64}]
    assert score_rows(*read_score(path)) == score_rows(piece)
    assert check_notation(written(piano([(0, 4, 40, 1, 1), (0, 4, 80, 1, 1)]))).findtext(".//staves") == "1"


def test_stems_part_the_voices_and_a_second_voice_shows_only_the_rests_that_place_it(written):
    root = check_notation(written(piano([(0, 4, 76, 1, 1), (1.5, 0.5, 67, 1, 2), (4, 4, 67, 1, 2)])))
    assert [(n.findtext("voice"), n.findtext("stem"), n.get("print-object")) for n in root.iter("note")] == [
        *[("1", "up", None), ("2", None, "no"), ("2", None, None), ("2", "down", None), ("2", None, "no")],
        ("1", None, None),
    ]


@pytest.mark.parametrize("seed", range(30))
def test_messy_notes_give_full_bars_and_lose_no_note(written, seed):
    piece = messy_score(seed)
    assert Counter(struck(check_notation(written(piece)))) == Counter(piece.notes.pitch.tolist())
    assert set(read_midi(written(piece, ".mid")).pitch.tolist()) >= set(piece.notes.pitch.tolist())


def test_a_voice_that_overlaps_itself_is_trimmed_or_moved(written):
    path = written(piano([(0, 1.1, 72, 1, 1), (1, 3, 74, 1, 1), (2, 1, 67, 1, 1), (2, 1, 67, 1, 1)]))
    assert score_rows(*read_score(path)) == [(0, 1, 72), (1, 3, 74), (2, 1, 67), (2, 1, 67)]


def test_notes_too_close_for_any_value_become_grace_notes(written):
    root = check_notation(written(piano([(n / 150, 1 / 150, 60 + n, 1, 1) for n in range(12)])))
    assert struck(root) == list(range(60, 72)) and root.find(".//grace") is not None


def test_grace_notes_come_in_their_played_order_alone_or_as_chords(written):
    rows = [(0, 0, 73), (0, 2, 74), (2, 0, 79), (2, 0, 76), (2, 0, 72), (2, 2, 73), (6, 0, 60)]
    piece = piano([(*row, 1, 1) for row in rows], key_fifths=0)
    piece.notes.onset_s[2:5] -= torch.tensor([0.16, 0.08, 0.085])
    root = check_notation(written(piece))
    graces = [note for note in root.iter("note") if note.find("grace") is not None]
    assert struck(root) == [73, 74, 79, 72, 76, 73, 60]
    assert [(n.find("grace").get("slash"), n.findtext("beam"), n.findtext("accidental")) for n in graces] == [
        *[("yes", None, "sharp"), (None, "begin", None), (None, "end", "natural"), (None, None, None)]
    ]


def test_marks_stand_once_on_a_tied_note(written):
    piece = piano([(3, 2, 60, 1, 1, sum(Mark)), (3, 2, 64, 1, 1, Mark.ROLLED)], swing=True)
    first, second = ({element.tag for element in bar.iter()} for bar in check_notation(written(piece)).iter("measure"))
    signs = {"trill-mark", "mordent", "turn", "arpeggiate", "accent", "words", "fermata", "staccato"}
    assert signs - first == signs & second == {"fermata", "staccato"}
    assert all(f'class="{sign}"' in engrave(piece)[0] for sign in ("trill", "mordent", "turn", "arpeg", "fermata"))


def test_spelling_follows_a_change_of_key_in_both_formats(written):
    piece = piano(line([4] * 4, pitch=68), key_fifths=7, key_changes=((7.9, -7), (12, -7), (99, 0)))
    bars = check_notation(written(piece)).find("part")
    found = [(bar.findtext(".//fifths"), bar.findtext(".//step"), bar.findtext(".//accidental")) for bar in bars]
    assert found == [("7", "G", None), (None, "G", None), ("-7", "A", None), (None, "A", None)]
    keys = [(m.time, m.key) for m in mido.MidiFile(written(piece, ".mid")).tracks[0] if m.type == "key_signature"]
    assert keys == [(0, "C#"), (8 * 960, "Cb")]
    with pytest.raises(InputError, match="8 fifths"):
        written(replace(piece, key_changes=((4, 8),)))


@pytest.mark.parametrize(
    ("pitches", "signs"),
    [
        ([48, 48, 64, 48, 64, 48], ["F"]),
        ([48] * 2 + [72] * 3 + [48] * 2, ["F", "G", "F"]),
        ([48, 26, 26, 48], ["F", "up", "stop"]),
        ([72, 96, 98, 72], ["G", "down", "stop"]),
    ],
)
def test_clefs_and_octave_signs_change_only_for_a_passage(written, pitches, signs):
    piece = piano([row for n, pitch in enumerate(pitches) for row in line([1] * 4, 4 * n, pitch, staff=2)])
    root = check_notation(path := written(piece))
    found = [e.findtext("sign") or e.get("type") for e in root.iter() if e.tag in ("clef", "octave-shift")]
    assert found == ["G", *signs] and score_rows(*read_score(path)) == score_rows(piece)


def test_the_csv_gains_its_columns_last_and_reads_them_back(written):
    piece = piano([(0, 1, 48, 2, 1), (0, 0, 72, 1, 2)])
    piece = replace(piece, notes=replace(piece.notes, sound=("a", "b"), velocity=torch.tensor([30, 90])))
    path = written(piece, ".csv")
    assert path.read_text().splitlines()[0].endswith("confidence,sound,staff,voice,velocity")
    assert list(read_notes(path)) == list(piece.notes)


def test_midi_has_a_track_for_each_staff_and_sounds_the_ornaments(written):
    upper = [(0, 1, 72, 1, 1, Mark.TRILL), (1, 1, 72, 1, 1, Mark.TURN), (2, 1, 72, 1, 1, Mark.MORDENT)]
    upper += [(3, 0, 76, 1, 1), (3, 1, 74, 1, 1, Mark.STACCATO | Mark.ACCENT)]
    path = written(piano([*upper, *((0, 4, pitch, 2, 1, Mark.ROLLED) for pitch in (41, 48))], key_fifths=-1), ".mid")
    right, left = (read_midi(path, track=name) for name in ("Right hand", "Left hand"))
    assert right.pitch.tolist() == [*[72, 74] * 3, 72, 74, 72, 70, 72, 72, 70, 72, 76, 74]
    assert right.onset_s[-2:].tolist() == pytest.approx([1.43, 1.5], abs=1e-3)
    assert (right[-1].offset_s, right[-1].velocity) == (1.75, 100)
    assert left.onset_s.tolist() == pytest.approx([0, 0.03], abs=1e-3)
