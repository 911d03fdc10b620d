"""`Corrections`, and the file that holds them."""

from fractions import Fraction

import pytest
import torch

from mtlm.errors import InputError
from mtlm.io import read_corrections
from mtlm.io.corrections import FORMAT_LINE
from mtlm.music import Corrections, Meter

TEXT = """bar-at 54.4
bar-at 1:02.5
meter-from 60 3/4
tempo-from 60 90
key-from 60 F#m
staff-at 12.3 C#4 2
shortest 1/16
"""
MEANT = Corrections((54.4, 62.5), {60: Meter(3, 4)}, {60: 90}, {60: 3}, {(12.3, 61): 2}, Fraction(1, 16))


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "take.txt"
    path.write_bytes(text.encode(encoding))
    return read_corrections(path)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8"),
        ("\n".join([FORMAT_LINE, *MEANT.lines()]), "utf-8"),
        (TEXT.replace("\n", "\r\n"), "utf-8-sig"),
        (TEXT.replace(" ", "\t"), "utf-16"),
        (TEXT.replace(".", ","), "utf-8"),
        (TEXT.replace("F#m", "f sharp minor").replace("bar-at", "--Bar-At"), "utf-8"),
        ("# Brahms, take 2\n\n" + TEXT.replace("\n", "  # by ear\n"), "utf-8"),
    ],
)
def test_a_file_is_read_however_it_was_typed(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == MEANT


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bar 3", "line 2: there is no correction 'bar'"),
        ("bar-at", "line 2: write bar-at as: bar-at SECONDS"),
        ("bar-at nan", "line 2: 'nan' is not a time"),
        ("bar-at -1", "line 2: '-1' is not a time"),
        ("meter-from 3 3/5", "line 2: 3/5 is not a metre"),
        ("tempo-from 3 1000", "line 2: the tempo must be from 10 to 600"),
        ("staff-at 3 H4 1", "line 2: 'H4' is not a pitch"),
        ("staff-at 3 C4 3", "line 2: a staff is 1 for the upper or 2 for the lower"),
        ("shortest 16", "line 2: '16' is not a note value"),
        ("version 2", "upgrade mtlm"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    with pytest.raises(InputError, match=f"take.txt.*{message}"):
        read(tmp_path, f"bar-at 1\n{line}\n")


def test_options_may_be_numbers_text_or_tensors():
    assert Corrections(bars_at=torch.tensor([2.0, 1.0, 2.0])) == Corrections(bars_at=["1", 2])
    assert Corrections(bars_at=1.5, shortest=0.125).lines() == ["bar-at 1.5", "shortest 1/8"]
    assert not Corrections()
    with pytest.raises(InputError, match="meter_from must be a dict"):
        Corrections(meter_from=[(3, "3/4")])


def test_the_later_of_two_sets_holds_where_they_differ():
    joined = MEANT | Corrections(bars_at=[1], meter_from={60: "6/8", 5: "2/4"})
    assert joined.bars_at == (1, 54.4, 62.5)
    assert list(joined.meter_from.items()) == [(5, Meter(2, 4)), (60, Meter(6, 8))]
    assert joined.shortest == MEANT.shortest
