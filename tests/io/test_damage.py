"""Seeded damage to sound files: a reader gives a result, or one line that names the file."""

import gzip
import os
import random

import numpy as np
import pytest

from mtlm import io
from mtlm.errors import InputError
from mtlm.music import Transcription
from tests.io.helpers import melody
from tests.io.test_audio import encode, save, tone
from tests.io.test_midi import FORMS
from tests.io.test_models import Tiny
from tests.io.test_scores import SONG, mxl
from tests.io.test_tables import CLEAN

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


def survives(read, original, suffix, file, then=lambda result: None):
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


@pytest.mark.parametrize("read", CLEAN, ids=lambda read: read.__name__)
@pytest.mark.parametrize("form", ["header", "bare", "semicolons", "gzip"])
def test_tables(file, read, form):
    def is_finite(result):
        columns = [chord[:2] for chord in result] if isinstance(result, tuple) else vars(result).values()
        assert all(np.isfinite(np.asarray(column)).all() for column in columns if column is not None)

    header, body = CLEAN[read]
    text = body if form == "bare" else f"{header}\n{body}"
    data = (text.replace(",", ";").replace(".", ",") if form == "semicolons" else text).encode()
    survives(read, gzip.compress(data, mtime=0) if form == "gzip" else data, ".csv", file, is_finite)


@pytest.mark.parametrize("form", ["tempo changes in another track", "system exclusive", "impossible key"])
def test_midi_that_is_read_can_be_written(file, written, form):
    def write(notes):
        assert len(io.read_midi(written(Transcription(notes), ".mid"))) == len(notes)

    survives(lambda path: io.read_midi(path, pedal=True), FORMS[form], ".mid", file, write)


def test_scores(file, written):
    survives(io.read_score, written(melody([1, 0.5, 3]), ".mid").read_bytes(), ".mid", file)
    survives(io.read_score, SONG.encode(), ".musicxml", file)
    survives(io.read_score, mxl(SONG), ".mxl", file)


@pytest.mark.parametrize("suffix", [".wav", ".aiff", ".flac", ".ogg", ".mp3", ".m4a"])
def test_audio(file, suffix, capfd):
    path = (encode if suffix == ".m4a" else save)(file("", suffix), tone(8000, 0.1), 8000)
    survives(io.read_audio, path.read_bytes(), suffix, file)
    assert capfd.readouterr() == ("", "")


def test_models(file):
    io.save_model(Tiny(), path := file("", ".safetensors"))
    survives(io.load_model, path.read_bytes(), ".safetensors", file)
