"""Seeded damage to every kind of file: a reader gives a result, or one line that names the file.

Set MTLM_DAMAGE_ROUNDS for a longer search.
"""

import gzip
import os
import random
import re

import numpy as np
import pytest

from mtlm import io
from mtlm.errors import InputError
from mtlm.io.library import read_library
from mtlm.io.scores.match import read_match
from mtlm.music import Transcription
from tests.io.helpers import melody, score
from tests.io.test_audio import encode, save, tone
from tests.io.test_containers import film, tag
from tests.io.test_midi import FORMS
from tests.io.test_models import Tiny
from tests.io.test_scores import SONG, mxl
from tests.io.test_tables import CLEAN
from tests.io.test_tool_tables import PRAAT, TABLES
from tests.test_corpora import CLOCK, MATCH_0, MATCH_1

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

ROUNDS = int(os.environ.get("MTLM_DAMAGE_ROUNDS", 40))
TOKENS = [b"", b"\n", b",", b";", b" ", b'"', b"#", b"-", b"0", b"1e99", b"nan", b"inf", b"\xff\xff\xff\x7f", b"\0"]


def damage(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        # Headers hold most of what a reader believes.
        at = rng.randrange(min(len(data), rng.choice([80, len(data)])) + 1)
        match rng.randrange(6):
            case 0:
                del data[at : rng.choice([at + 8, None])]
            case 1 | 2:
                data[at : at + rng.randrange(3)] = rng.choice(TOKENS)
            case _:
                data[at : at + 1] = bytes([rng.choice([0, 255, rng.randrange(256), rng.randrange(48, 58)])])
    return bytes(data)


def survives(read, original, suffix, file, then=lambda result: None, damage=damage):
    rng, refused = random.Random(0), 0
    for _ in range(ROUNDS):
        path = file(damage(original, rng), suffix)
        try:
            result = read(path)
        except InputError as error:
            assert str(error).startswith(f"{path}: ") and len(str(error).splitlines()) == 1
            refused += 1
        else:
            then(result)
    assert refused


def is_finite(result):
    columns = [chord[:2] for chord in result] if isinstance(result, tuple) else vars(result).values()
    assert all(np.isfinite(np.asarray(column)).all() for column in columns if column is not None)


@pytest.mark.parametrize(("read", "form"), [(read, form) for read in TABLES for form in TABLES[read]])
def test_tables_of_other_tools(file, read, form):
    survives(read, TABLES[read][form].encode(), ".csv", file, is_finite)


@pytest.mark.parametrize("form", PRAAT)
def test_praat_files(file, form):
    survives(io.read_contour, PRAAT[form], ".PitchTier", file, is_finite)


@pytest.mark.parametrize("text", [MATCH_0, MATCH_1], ids=["old", "new"])
def test_match_files(file, text):
    def is_sound(aligned):
        is_finite(aligned.notes)
        assert ((aligned.notes.pitch >= 0) & (aligned.notes.pitch <= 127)).all()

    survives(read_match, (CLOCK + text).encode(), ".match", file, is_sound)


@pytest.mark.parametrize("read", CLEAN, ids=lambda read: read.__name__)
@pytest.mark.parametrize("form", ["header", "bare", "semicolons", "gzip"])
def test_tables(file, read, form):
    header, body = CLEAN[read]
    text = body if form == "bare" else f"{header}\n{body}"
    data = (text.replace(",", ";").replace(".", ",") if form == "semicolons" else text).encode()
    survives(read, gzip.compress(data, mtime=0) if form == "gzip" else data, ".csv", file, is_finite)


@pytest.mark.parametrize(
    "form", ["tempo changes in another track", "clock messages", "odd meta events", "foreign chunk"]
)
def test_midi_that_is_read_can_be_written(file, written, form):
    def write(notes):
        assert len(io.read_midi(written(Transcription(notes), ".mid"))) == len(notes)

    survives(lambda path: io.read_midi(path, pedal=True), FORMS[form], ".mid", file, write)


def test_scores(file, written):
    survives(io.read_score, written(melody([1, 0.5, 3]), ".mid").read_bytes(), ".mid", file)
    survives(io.read_score, SONG.encode(), ".musicxml", file)
    survives(io.read_score, mxl(SONG), ".mxl", file)


@pytest.mark.parametrize("read", [io.read_score, io.read_piano_score], ids=lambda read: read.__name__)
def test_scores_that_are_sound_xml_with_wrong_values(file, written, read):
    def damage_a_value(data, rng):
        value = rng.choice(list(re.finditer(rb'(?<=>)[^<\s]+(?=<)|(?<==")[^"]*(?=")', data)))
        wrong = rng.choice([b"", b"0", b"-1", b"3", b"0.001", b"1e99", b"99999", b"nan", b"inf", b"x"])
        return data[: value.start()] + wrong + data[value.end() :]

    hands = score([(0, 1, 72), (1, 4, 73), (0, 2, 40), (0, 2, 47), (2, 1 / 3, 43)])
    survives(read, written(hands).read_bytes(), ".musicxml", file, damage=damage_a_value)


@pytest.mark.parametrize(
    "suffix", [".wav", ".rf64", ".w64", ".aiff", ".caf", ".au", ".flac", ".ogg", ".mp3", ".m4a", ".aac"]
)
def test_audio(file, suffix, capfd):
    path = (encode if suffix in (".m4a", ".aac") else save)(file("", suffix), tone(8000, 0.4), 8000)
    survives(io.read_audio, tag(30) * (suffix == ".mp3") + path.read_bytes(), suffix, file)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".avi", ".ts"])
def test_videos(file, suffix, capfd):
    survives(io.read_audio, film(file("", suffix)).read_bytes(), suffix, file)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("sound", "damaged"), [("p1,67", "p1,670"), ("960", "inf"), ("7.3333", "1e99")])
def test_a_match_file_with_an_impossible_value(file, sound, damaged):
    with pytest.raises(InputError, match=r"0 to 127|past the limit"):
        read_match(file(CLOCK + MATCH_1.replace(sound, damaged), ".match"))


def test_a_library_with_a_damaged_sound_or_name(tmp_path):
    rng, sound = random.Random(0), save(tmp_path / "60.wav", tone(8000, 0.1), 8000).read_bytes()
    outcomes = set()
    for _ in range(ROUNDS):
        name = damage(b"piano_F#3", rng).translate(None, b"\0/") if rng.random() < 0.5 else b"62"
        (path := tmp_path / f"{name.decode(errors='replace')}.WAV").write_bytes(damage(sound, rng))
        try:
            outcomes.add(type(read_library(tmp_path)))
        except InputError as error:
            assert str(error).startswith(str(tmp_path))
            outcomes.add(InputError)
        path.unlink()
    assert len(outcomes) == 2


def test_models(file):
    io.save_model(Tiny(), path := file("", ".safetensors"))
    survives(io.load_model, path.read_bytes(), ".safetensors", file)


def test_a_shipped_model_with_a_damaged_header(file):
    data = (io.models.TABLES / "chord_hmm_supervised.safetensors").read_bytes()
    size = 8 + int.from_bytes(data[:8], "little")
    rng, refused = random.Random(0), 0
    for _ in range(ROUNDS):  # Digits for digits, so that the JSON stays valid and reaches the constructor.
        at = rng.choice([at for at in range(8, size) if data[at : at + 1].isdigit()])
        try:
            io.load_model(file(data[:at] + bytes([rng.choice(b"0123456789")]) + data[at + 1 :], ".safetensors"))
        except InputError:
            refused += 1
    assert refused
