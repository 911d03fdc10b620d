"""Tables as pandas, R, Sonic Annotator, Praat and the AIST Annotation write them."""

import struct

import pytest

from mtlm.errors import InputError
from mtlm.io import read_beats, read_chords, read_contour, read_notes
from tests.io.helpers import rows_of
from tests.io.test_tables import content

PLAIN = {
    read_beats: ("beats", ["0.25", "0.75", "1.5", "2.0"]),
    read_contour: ("time,f0", ["0.5,220.5", "0.51,0.0", "0.52,440.0", "0.53,441.0"]),
    read_notes: ("onset,offset,pitch", ["0.5,1.0,45", "1.0,2.5,47", "2.5,2.75,46", "3.0,3.5,45"]),
    read_chords: ("onset,offset,label", ["0.0,0.5,N", "0.5,2.25,C#:min", "2.25,4.0,G", "4.0,4.5,N"]),
}


def labelled(header, rows):
    """The table under each way of labelling its rows and naming its columns."""

    def text(head, label, first=0, separator=","):
        lines = [head] * bool(head) + [label.format(n, 7 * n) + row for n, row in enumerate(rows, first)]
        return "\n".join(lines).replace(",", separator) + "\n"

    numbers = ",".join(map(str, range(len(names := header.split(",")))))
    quoted = ",".join(f'"{name}"' for name in names)
    return {
        "pandas": text(f",{header}", "{},"),
        "pandas, filtered": text(f",{header}", "{1},", 3),
        "pandas, tabs": text(f",{header}", "{},", separator="\t"),
        "pandas, saved twice": text(f",Unnamed: 0,{header}", "{0},{0},"),
        "pandas, index reset": text(f"index,{header}", "{},"),
        "pandas, no names": text(f",{numbers}", "{},"),
        "pandas, no names or index": text(numbers, ""),
        "pandas, no header": text("", "{},"),
        "R": text(f'"",{quoted}', '"{}",', 1),
        "R, named rows": text(f'"",{quoted}', '"n{}",', 1),
        "R, no names": text('"",' + ",".join(f'"V{n + 1}"' for n in range(len(names))), '"{}",', 1),
        "R, write.table": text(quoted if len(names) > 1 else '"x"', '"{}",', 1, " "),
        "a recording's name in each row": text("", "take 1.wav,"),
        "Sonic Annotator": '"#1, live.mp3"' + text("", ","),
    }


TABLES = {
    read: {form: labelled(*PLAIN[read])[form] for form in ("pandas, no names", "R, write.table")} for read in PLAIN
}
TABLES[read_notes] |= {
    "names": "onset,offset,note\n0.5,1,A2\n1,2.5,Cb3\n2.5,2.75,a♯2\n3,3.5,A2\n",
    "names without a header": "0.5\t1\tA2\n1\t2.5\tB2\n2.5\t2.75\tB♭2\n3\t3.5\tG##2\n",
    "names before durations": "0.5 A2 0.5\n1 B2 1.5\n2.5 Bb2 0.25\n3 A2 0.5\n",
    "names in music21's way": "start,duration,name\n0.5,0.5,A2\n1,1.5,C-3\n2.5,0.25,B-2\n3,0.5,A2\n",
    "Sonic Annotator, a bass": '"a.wav",0.5,0.5,110\n,1,1.5,123.471\n,2.5,0.25,116.541\n,3,0.5,110\n',
    "Sonic Annotator, end times": '"a.wav",0.5,1,110\n,1,2.5,123.471\n,2.5,2.75,116.541\n,3,3.5,110\n',
    "Sonic Annotator, a file each": "0.500000000,0.500000000,110\n1,1.5,123.471\n2.5,0.25,116.541\n3,0.5,110\n",
}
TABLES[read_contour]["AIST"] = "50\t50\tm\t220.5\t3.1\n51\t51\tm\t0.0\t0.1\n52\t52\tm\t440\t9\n53\t53\tm\t441\t9\n"
TABLES[read_chords]["Sonic Annotator"] = '"a.wav",0,0.5,"N"\n,0.5,1.75,"C#:min"\n,2.25,1.75,"G"\n,4,0.5,"N"\n'
TABLES[read_beats]["Sonic Annotator"] = '"a.wav",0.25,"120 bpm"\n,0.75,"80 bpm"\n,1.5,"120 bpm"\n,2\n'

HEAD = 'File type = "ooTextFile"\nObject class = "{}"\n\n'
LONG = HEAD.format("PitchTier") + (
    "xmin = 0 \nxmax = 1 \npoints: size = 2 \n"
    "points [1]:\n    number = 0.25 \n    value = 220.5 \npoints [2]:\n    number = 0.75 \n    value = 440 \n"
)
PRAAT = {
    "long": LONG.encode(),
    "UTF-16": LONG.replace("\n", "\r\n").encode("utf-16"),
    "old labels": LONG.replace("number", "time").encode("utf-16-be"),
    "short": (HEAD.format("PitchTier") + "0\n1\n2 ! 2 points\n0.25\n220.5\n0.75\n440\n").encode(),
    "spreadsheet": b'"ooTextFile"\n"PitchTier"\n0 1 2\n0.25\t220.5\n0.75\t440\n',
    "binary": b"ooBinaryFile\x09PitchTier" + struct.pack(">ddi4d", 0, 1, 2, 0.25, 220.5, 0.75, 440),
    "Pitch": (HEAD.format("Pitch 1") + "0 1 3 0.25 0.25 600 2\n1 2 220.5 .9 0 .4\n1 1 900 .5\n1 1 440 .9\n").encode(),
}


def main_columns(result):
    return result if isinstance(result, tuple) else {k: v for k, v in content(result).items() if k != "cents"}


@pytest.mark.parametrize("read", PLAIN, ids=lambda read: read.__name__)
def test_each_tools_table_reads_like_the_plain_one(file, read):
    header, rows = PLAIN[read]
    plain = main_columns(read(file("\n".join([header, *rows]))))
    for form, text in (labelled(header, rows) | TABLES[read]).items():
        assert main_columns(read(file(text))) == plain, form


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("0\n0.52\n1.04\n1.56\n", [0, 0.52, 1.04, 1.56]),
        ("0,1\n0.52,2\n1.04,3\n1.56,1\n", [0, 0.52, 1.04, 1.56]),
        ("0,1\n1,2\n2,3\n3,1\n", [0, 1, 2, 3]),
        ("1,1.1\n2,1.2\n3,1.3\n4,2.1\n", [1, 2, 3, 4]),
        (",beat\n0.5,1\n1.25,2\n2.0,1\n", [0.5, 1.25, 2]),
        (",beats\n0.0,0.5\n1.0,1.25\n2.0,2.5\n", [0.5, 1.25, 2.5]),
        ("\uff10\uff0e\uff15\n1.25\n2.5\n", [0.5, 1.25, 2.5]),
    ],
)
def test_times_are_told_from_row_and_column_numbers(file, text, times):
    assert read_beats(file(text)).time_s.tolist() == times


def test_notes_on_whole_seconds_are_no_index(file):
    assert rows_of(read_notes(file("0,0.5,60,80\n1,1.5,62,80\n2,2.5,64,80\n")))[2] == (2, 2.5, 64)


@pytest.mark.parametrize(
    ("codes", "places"),
    [
        ((96, 144, 384, 48, 96), [3, 4, 1, 2, 3]),
        ((-1, 96, 120, 384, 24), [5, 6, 1, 2]),
        ((96, 384, 96, 384, 96), [2, 1, 2, 1, 2]),
    ],
)
def test_aist_beats(file, codes, places):
    beats = read_beats(file("".join(f"{50 * n + 4}\t{50 * n + 54}\t{code}\r\n" for n, code in enumerate(codes))))
    assert beats.time_s.tolist() == [0.04, 0.54, 1.04, 1.54, 2.04][-len(places) :]
    assert beats.beat_in_bar.tolist() == places


def test_sonic_annotators_bar_positions_after_durations(file):
    beats = read_beats(file('"a.wav",0.5,0.500000000,"3"\n,1,0.500000000,"1"\n,1.5,0.000000000,"2"\n'))
    assert beats.beat_in_bar.tolist() == [3, 1, 2]


def test_note_names_in_the_lowest_octave_and_with_cents(file):
    notes = read_notes(file("0,1,C-1\n1,2,F#\u22121\n2,3,B#3\n3,4,A4-25\n4,5,G9\n5,6,Fx2\n"))
    assert notes.pitch.tolist() == [0, 6, 60, 69, 127, 43] and notes.cents.tolist() == [0, 0, 0, -25, 0, 0]


@pytest.mark.parametrize("form", PRAAT)
def test_praat_files(file, form):
    contour = read_contour(file(PRAAT[form], ".PitchTier"))
    assert contour.time_s[contour.voiced].tolist() == [0.25, 0.75] and contour.hz[contour.voiced].tolist() == [
        220.5,
        440,
    ]


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_contour, LONG[:-16], "1 of 2 points"),
        (read_contour, LONG.replace("440", "high"), "line 11: 'high'"),
        (read_contour, LONG.replace("PitchTier", "TextGrid"), "Praat TextGrid"),
        (read_contour, "0,220\n10,220\n20,221\n30,222\n", "frames or milliseconds"),
        (read_contour, ",f0\n0,220\n1,221\n", "two columns"),
        (read_beats, "500\n1000\n1500\n2000\n", "frames or milliseconds"),
        (read_beats, '"a.wav",0.5\n,1.0\n"b.wav",1.5\n', "line 3: a second recording"),
        (read_beats, ",time\n0,0.5\n1,\n2,1.5\n", "line 3: column 2 needs a number"),
        (read_beats, "NaN\n1.0\n1.5\n", "line 1: column 1 needs a number"),
        (read_beats, "about 4;4;384\n54;54;48\n104;104;96\n", "line 1"),
        (read_notes, "0,1,C4\n1,2,H4\n", "line 2: 'H4' is not a note name"),
        (read_notes, "0,1,C4\n1,2,Cb-1\n", "line 2: .*0 to 127"),
    ],
)
def test_a_table_that_would_be_misread_names_the_cause(file, read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(file(text))
