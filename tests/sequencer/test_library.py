import numpy as np
import pytest
import soundfile
import torch

from mtlm.errors import InputError
from mtlm.io import library as reader
from mtlm.io.library import read_library
from mtlm.music import UNPITCHED, Notes
from mtlm.observation.sequencer import Library, Sound, play, synthesise


def write(folder, *names, seconds=0.1):
    for name in names:
        soundfile.write(folder / name, np.sin(np.arange(round(8000 * seconds)) * 0.3) / 2, 8000)


def keys(folder):
    return [(sound.pitch, sound.name) for sound in read_library(folder).sounds]


@pytest.mark.parametrize(
    ("name", "pitch"),
    [
        *[("60.flac", 60), ("060.WAV", 60), ("C#4.wav", 61), ("piano_Db4.wav", 61), ("bb3.wav", 58), ("b3.wav", 59)],
        *[("Fs2.wav", 42), ("A0v10.wav", 21), ("Flügel (soft) E♭5.wav", 75), ("C-1.wav", 0), ("Piano.mf.G7.aiff", 103)],
        *[(f"{name}.wav", UNPITCHED) for name in ("kick", "808", "snare_36", "clave2", "conga1", "A440", "bd 2", "ü")],
    ],
)
def test_the_name_gives_the_pitch(tmp_path, name, pitch):
    write(tmp_path, name)
    assert keys(tmp_path) == [(pitch, name[:-4] if pitch == UNPITCHED else "")]


def test_a_numbered_series_is_pitched_and_strays_are_passed_over(tmp_path):
    write(tmp_path, "piano_60.wav", "piano_072.wav")
    (tmp_path / "._piano_60.wav").write_bytes(b"resource fork")
    (tmp_path / "readme.txt").write_text("sounds")
    assert keys(tmp_path) == [(60, ""), (72, "")]


def test_instruments_may_share_a_pitch(tmp_path):
    write(tmp_path, "piano_C4.wav", "bass_C4.wav", "kick.wav")
    assert keys(tmp_path) == [(UNPITCHED, "kick"), (60, "bass"), (60, "piano")]


@pytest.mark.parametrize(
    "names",
    [("60.flac", "60.wav"), ("C#4.wav", "Db4.wav"), ("60.wav", "piano_C4.wav"), ("Kick.flac", "kick.wav")],
)
def test_two_sounds_for_one_name_are_both_named(tmp_path, names):
    write(tmp_path, *names)
    with pytest.raises(InputError, match="second sound") as error:
        read_library(tmp_path)
    assert all(name in str(error.value) for name in names)


def test_a_missing_or_empty_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="absent: no such folder"):
        read_library(tmp_path / "absent")
    with pytest.raises(InputError, match=f"{tmp_path.name}: holds no sounds"):
        read_library(tmp_path)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: path.write_text("not audio"), "not audio"),
        (lambda path: soundfile.write(path, np.zeros(800), 8000), "silent"),
        (lambda path: soundfile.write(path, np.full(800, 0.1), 8000), "silent"),
        (lambda path: write(path.parent, path.name, seconds=61), "may last"),
    ],
)
def test_a_bad_sound_is_named(tmp_path, make, cause):
    write(tmp_path, "60.wav")
    make(tmp_path / "61.wav")
    with pytest.raises(InputError, match=rf"61\.wav: .*{cause}"):
        read_library(tmp_path)


@pytest.mark.parametrize("limit", ["MAX_SOUNDS", "MAX_LIBRARY_SECONDS"])
def test_a_huge_library_is_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(reader, limit, 1)
    write(tmp_path, "60.wav", "61.wav", seconds=0.6)
    with pytest.raises(InputError, match="limit"):
        read_library(tmp_path)


def test_a_note_is_heard_from_its_onset_to_its_offset_whatever_silence_opens_the_file():
    library = Library([Sound(torch.cat([torch.zeros(300), torch.linspace(1, 0.5, 1000)]), 60)], 1000)
    notes = Notes(torch.tensor([0.5]), torch.tensor([0.7]), torch.tensor([60]), velocity=torch.tensor([64]))
    samples = play(notes, library, gain=2, duration_s=1).samples
    assert len(samples) == 1000 and samples.nonzero()[[0, -1], 0].tolist() == [505, 714]
    assert samples.max() == pytest.approx(2 * (64 / 127) ** 2)
    with pytest.raises(InputError, match="no sound for pitch 61"):
        play(Notes(notes.onset_s, notes.offset_s, notes.pitch + 1), library)


def test_the_synthesiser_plays_any_notes():
    onset_s = torch.tensor([-0.1, 1.0, 2.0, 2.2])
    notes = Notes(onset_s, onset_s + 0.5, torch.tensor([0, 69, 127, UNPITCHED]), sound=("", "alto", "", "kick"))
    samples = synthesise(notes, 8000).samples
    assert samples.abs().max() == pytest.approx(0.8)
    assert int(torch.fft.rfft(samples[8000:16000]).abs().argmax()) % 440 == 0
    assert not synthesise(notes[:0]).samples.any()
