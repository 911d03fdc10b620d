import gzip
import re
from dataclasses import replace

import mir_eval
import numpy as np
import pytest
import torch

from mtlm.datasets.pop909 import read_melodies
from mtlm.errors import InputError
from mtlm.io import read_beats, read_chords, read_contour, read_notes, read_table, write_chords, write_table
from mtlm.io.tables import read as table
from mtlm.music import UNPITCHED, Chord
from tests.io.helpers import melody, played, rows_of, score_rows

CLEAN = {
    read_contour: ("time_s,f0_hz", "0.0,0\n0.01,220.5\n0.02,1046.25\n0.03,0\n"),
    read_beats: ("time_s,beat_in_bar", "0.5,3\n1.0,1\n1.5,2\n2.25,3\n"),
    read_notes: ("onset_s,offset_s,pitch", "0.5,1.0,60\n1.0,1.25,62\n1.25,2.5,64\n"),
    read_chords: ("onset_s,offset_s,label", "0.0,0.5,N\n0.5,2.25,C#:min\n2.25,4.0,Bb:maj7/5\n"),
}


def comma(text, separator):
    return text.replace(",", separator).replace(".", ",")


LAYOUTS = {
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons": lambda text: text.replace(",", ";"),
    "bars": lambda text: text.replace(",", "|"),
    "aligned": lambda text: re.sub("(?m)^", "  ", text.replace(",", "   ")),
    "padded": lambda text: text.replace(",", " , "),
    "comma and tab": lambda text: text.replace(",", ",\t"),
    "decimal comma": lambda text: comma(text, ";"),
    "decimal comma, tabs": lambda text: comma(text, "\t"),
    "decimal comma, spaces": lambda text: comma(text, " "),
    "decimal comma, quoted": lambda text: re.sub(r"[^;\n]+", r'"\g<0>"', comma(text, ";")).replace(";", ","),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "capitals": lambda text: re.sub(r"([a-z]+)_(s|hz)\b", lambda match: f"{match[1].title()} ({match[2]})", text),
}
WRAPPERS = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "title": lambda text: f"Été, prise deux\n\nExported 2024-03-01 by me\n\n{text}".encode("cp1252"),
    "comments": lambda text: f"# take 2\n{text}# end".encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n \n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def content(result):
    if isinstance(result, tuple):
        return result
    return {name: value.tolist() for name, value in vars(result).items() if value is not None}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("read", CLEAN, ids=lambda read: read.__name__)
def test_a_table_as_people_save_it_reads_like_the_clean_one(file, read, layout):
    header, body = CLEAN[read]
    clean = content(read(file(f"{header}\n{body}")))
    for name, wrap in WRAPPERS.items():
        for text in (f"{header}\n{body}", body):
            assert content(read(file(wrap(LAYOUTS[layout](text))))) == clean, (name, text)


@pytest.mark.parametrize("unvoiced", ["0", "-220", "NaN", "", "--undefined--", "#N/A"])
@pytest.mark.parametrize("separator", ",\t ")
def test_every_mark_of_an_unvoiced_frame(file, unvoiced, separator):
    rows = [(0, unvoiced), (0.01, unvoiced), (0.02, 220), (0.03, unvoiced), (0.04, unvoiced)]
    contour = read_contour(file("".join(f"{time}{separator}{hz}\n" for time, hz in rows)))
    assert contour.time_s.tolist() == [0, 0.01, 0.02, 0.03, 0.04] and contour.hz.tolist() == [0, 0, 220, 0, 0]


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(
            "time,frequency,confidence\n0.500,220.000,0.91\n0.510,95.000,0.02\n0.520,440.000,0.80\n", id="CREPE"
        ),
        pytest.param("# time,frequency,confidence\n0.5;220;0.91\n0.51;95;0.02\n0.52;440;0.8\n", id="savetxt"),
        pytest.param('TIME,VALUE,LABEL\n0.5,220,""\n0.51,-95,""\n0.52,440,""\n', id="Sonic Visualiser"),
        pytest.param('"song.wav",0.5,220\n,0.51,0\n,0.52,440\n', id="Sonic Annotator"),
        pytest.param("0.500000000,220,\n0.510000000,0,\n0.520000000,440,\n", id="Tony"),
        pytest.param("5.0e-01 2.2e+02\n5.1e-01 0.0e+00\n5.2e-01 4.4e+02\n", id="mir_eval"),
        pytest.param(",f0,time\n0,220,0.5\n1,,0.51\n2,440,0.52\n", id="pandas"),
        pytest.param("time (ms),midi\n500,57\n510,0\n520,69\n", id="other units"),
        pytest.param("time,pitch\n(ms),(Hz)\n500,220\n510,0\n520,440\n", id="a row of units"),
        pytest.param("0.5 s,220 Hz\n0.51 s,0 Hz\n0.52 s,440 Hz\n", id="units in cells"),
    ],
)
def test_contours_of_other_tools(file, text):
    contour = read_contour(file(text))
    assert contour.time_s.tolist() == [0.5, 0.51, 0.52] and contour.hz.tolist() == [220, 0, 440]


@pytest.mark.parametrize(
    ("labels", "places"),
    [
        ("\t3|\t1|\t2|\t3|\t1", [3, 1, 2, 3, 1]),
        (',"1.3"|,"2.1"|,"2.2"|,"2.3"|,"3.1"', [3, 1, 2, 3, 1]),
        (" 3.000e+00| 1.000e+00| 2.000e+00| 3.000e+00| 1.000e+00", [3, 1, 2, 3, 1]),
        (",0|,1|,0|,0|,1", [3, 1, 2, 3, 1]),
        ("\t{}\tb|\t{}\tdb,3/4|\t{}\tb|\t{}\tb|\t{}\tdb", [3, 1, 2, 3, 1]),
        ("||||", None),
        (",1|,2|,3|,4|,5", None),
        (",New Point|,New Point|,New Point|,New Point|,New Point", None),
    ],
)
def test_beats_of_other_tools(file, labels, places):
    times = [0.5, 1.0, 1.5, 2.0, 2.5]
    beats = read_beats(
        file("\n".join(f"{t}{label.format(t)}" for t, label in zip(times, labels.split("|"), strict=True)))
    )
    assert beats.time_s.tolist() == times
    assert (beats.beat_in_bar if places is None else beats.beat_in_bar.tolist()) == places


@pytest.mark.parametrize("header", ["", "time\n"])
def test_one_column_with_decimal_commas(file, header):
    assert read_beats(file(f"{header}0,25\n0,75\n1,25\n2\n")).time_s.tolist() == [0.25, 0.75, 1.25, 2]


@pytest.mark.parametrize("text", ['a,b\n"1,200.5",1\n0.5,"1,201"\n2,1.5', "a;b\n1.200,5;1\n0,5;1.201\n2;1,5"])
def test_grouped_thousands(file, text):
    numbers = read_table(file(text)).numbers
    assert numbers("a").tolist() == [1200.5, 0.5, 2] and numbers("b").tolist() == [1, 1201, 1.5]


@pytest.mark.parametrize(
    "text",
    [
        pytest.param("0.5,110.1,0.5,0.8,\n1.0,123.4,1.5,0.8,\n", id="Tony"),
        pytest.param("TIME,VALUE,DURATION,LEVEL,LABEL\n0.5,45,0.5,0.8,\n1.0,47,1.5,0.8,\n", id="Sonic Visualiser"),
        pytest.param("OnsetTime\tOffsetTime\tMidiPitch\n1.0\t2.5\t47\n0.5\t1.0\t45\n", id="MAPS"),
        pytest.param("start,end,freq\n0.5,1.0,110\n1.0,2.5,123\n", id="hertz"),
    ],
)
def test_notes_of_other_tools(file, text):
    assert rows_of(read_notes(file(text))) == [(0.5, 1, 45), (1, 2.5, 47)]


def test_notes_as_mir_eval_holds_them_keep_their_cents(file):
    notes = read_notes(file(f"0.5 1.0 {440 * 2 ** (0.2 / 12)}\n1.0 2.0 220\n"))
    assert notes.pitch.tolist() == [69, 57] and notes.cents.tolist() == pytest.approx([20, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_contour, "", "empty"),
        (read_contour, "time,f0\n", "no f0 frames"),
        (read_contour, "0.1\n0.2\n", "two columns"),
        (read_contour, "0.1,220\n0.2,high\n0.3,220\n", "line 2: 'high' is not a number"),
        (read_contour, "time,f0\nNaN,220\n0.2,220\n0.3,220\n", "line 2: column 1 needs a number"),
        (read_contour, "time,f0\n#REF!,220\n0.2,220\n0.3,220\n", "line 2: '#REF!'"),
        (read_contour, "O.1,220\n0.2,220\n0.3,220\n", "line 1: 'O.1'"),
        (read_contour, "0,220\n1e9,220\n", "limit of 4 hours"),
        (read_contour, "0,01,220,5\n0,02,221,5\n", "unsorted or repeated"),
        (read_contour, "0.5,1\n1.0,2\n1.5,3\n2.0,1\n", "not an f0"),
        (read_contour, "20.5,21,60\n21,22,62\n22,23,64\n", "table of notes"),
        (read_beats, "1.0\n0.5\n", "line 2: the beats are unsorted"),
        (read_beats, "1,25\n2,75\n4,25\n", "one number or two"),
        (read_beats, "time,beat_in_bar\n0.5,0\n1.0,7\n", "1 to 64"),
        (read_notes, "onset,offset,pitch\n1,0.5,60\n", "ends before"),
        (read_notes, "onset,offset,pitch\n0,1,200\n", "0 to 127"),
        (read_notes, "onset,offset,pitch,pitch\n0,1,60,61\n", "two columns named"),
        (read_notes, "onset,offset\n0,1\n", "needs the columns"),
        (read_chords, "0 1 C\n1 2 hello\n", "line 2: 'hello'"),
        (read_table, "PK\3\4\0\0", "not a text table"),
    ],
)
def test_a_bad_table_names_the_file_and_the_cause(file, read, text, cause):
    path = file(text)
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}: .*{cause}"):
        read(path)


def test_a_small_file_that_unpacks_past_the_limit_is_refused(file, monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read_table(file(gzip.compress(b"0,0\n" * 2**19), ".csv.gz"))


@pytest.mark.parametrize("limit", ["MAX_LINES", "MAX_CELLS", "MAX_LINE_LENGTH"])
def test_a_table_past_a_limit_is_refused(file, monkeypatch, limit):
    monkeypatch.setattr(table, limit, 5)
    with pytest.raises(InputError, match="limit of 5"):
        read_table(file("0.25,220\n" * 6))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_names_read_the_same_in_every_encoding(file, encoding):
    assert read_table(file("n,name\n1,flûte\n2,cor à piston".encode(encoding))).texts(1) == ["flûte", "cor à piston"]


def test_a_file_in_two_encodings_is_read_in_the_legacy_one(file):
    table = read_table(file("n,name\n1,flûte\n".encode() + b"2,cor \xe0 piston"))
    assert table.texts(0) == ["1", "2"]
    assert table.texts(1)[1] == "cor à piston"


def test_csv_has_the_documented_columns_and_reads_back(written):
    plain = melody([1, 0.5, 1 / 3])
    assert written(plain, ".csv").read_text().splitlines()[:2] == [
        "onset_s,offset_s,pitch,score_onset_q,score_duration_q,cents,confidence",
        "0,0.5,67,0,1,,",
    ]
    notes = replace(plain.notes, cents=torch.tensor([-12.5, 0, 70]), confidence=torch.tensor([1, 0.5, 0.25]))
    back = replace(plain, notes=read_notes(written(replace(plain, notes=notes), ".csv")))
    assert score_rows(back) == score_rows(plain) and rows_of(back.notes) == rows_of(notes)
    assert back.notes.cents.equal(notes.cents) and back.notes.confidence.equal(notes.confidence)


def test_a_sound_name_stays_text_in_a_spreadsheet(written):
    sounds = ("=1+1", "'=x", 'flûte; "alto", soft', "@home", "60")
    path = written(played([(n, n + 1, UNPITCHED) for n in range(5)], sound=sounds), ".csv")
    assert not any(cell.startswith(("=", "@")) for cell in read_table(path).texts("sound"))
    notes = read_notes(path)
    assert notes.sound == sounds and notes.pitch.tolist() == [UNPITCHED] * 5


def test_a_written_table_guards_text_and_leaves_numbers(file):
    write_table(["name", "score"], [["-take, 2", -0.5], ["b", None]], path := file(""))
    assert path.read_text() == 'name,score\n"\'-take, 2",-0.5\nb,\n'


def test_chords_read_back_here_and_in_mir_eval(file):
    chords = (Chord(0, 1.5, "N"), Chord(1.5, 2, "C:(1,5)"), Chord(2, 4, "Bb:min"))
    write_chords(chords, path := file("", ".lab"))
    intervals, labels = mir_eval.io.load_labeled_intervals(str(path))
    assert np.array_equal(intervals, [chord[:2] for chord in chords]) and labels == [chord.label for chord in chords]
    assert read_chords(path) == chords
    assert read_chords(file(path.read_text().replace("\t", ","))) == chords


def test_melodies_are_grouped_by_song(file):
    songs = read_melodies(file("song,onset_tatum,duration_tatum,pitch\n001,4,2,60\n002,0,1,70\n001,6,10,62\n"))
    assert list(songs) == ["001", "002"] and score_rows(songs["001"]) == [(1, 0.5, 60), (1.5, 2.5, 62)]
