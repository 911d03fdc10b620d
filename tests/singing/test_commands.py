"""The commands and presets, from files."""

from pathlib import Path

import pytest

from mtlm import io
from mtlm.cli import main
from mtlm.datasets.singing import GridSongs
from mtlm.metrics.singing import score
from mtlm.music import Meter, Transcription
from mtlm.plot.singing import plot_improvement, plot_patterns
from mtlm.systems import Viterbi
from mtlm.systems.singing import SingingTranscriber
from tests.singing.songs import TUNE, WALTZ, beats_of, clean_contour, recording, rows_of, write_song, written


def test_tables_to_a_score(tmp_path):
    f0, beats = write_song(tmp_path)
    assert main(["singing", f0, "--beats", beats, "-o", str(tmp_path / "song.musicxml")]) == 0
    assert rows_of(io.read_score(tmp_path / "song.musicxml")[0]) == TUNE
    assert rows_of(GridSongs(str(tmp_path)).load("song").reference) == TUNE


def test_a_recording_alone_to_a_score(tmp_path):
    notes = written(TUNE, tempo=112)
    io.write_audio(recording(notes), tmp_path / "voice.wav")
    result = SingingTranscriber().transcribe(tmp_path / "voice.wav", Viterbi())
    assert score(result, Transcription(notes))["note_f"] > 0.9
    assert result.tempo == pytest.approx(112, abs=2)


def test_training_on_a_folder_and_using_the_result(tmp_path):
    (tmp_path / "tunes").mkdir()
    for name in ("a.mid", "b.musicxml"):
        io.write_transcription(Transcription(written(WALTZ), Meter(3, 4), tempo=100), tmp_path / "tunes" / name)
    file = tmp_path / "mine.safetensors"
    assert main(["train", "singing", str(tmp_path / "tunes"), "-o", str(file), "--patterns=2", "--iterations=5"]) == 0
    model = SingingTranscriber(file)
    assert model.language.tatums == 12
    for bar in (3, 4):
        assert rows_of(model.transcribe(clean_contour(WALTZ), Viterbi(), beats=beats_of([bar] * 8))) == WALTZ


def test_figures():
    assert len(plot_patterns(io.load_model("singing"), [0, 1]).axes) == 4
    (points, _) = plot_improvement({"a": {"x": 0.5, "y": 0.25}, "b": {"x": 0.25, "y": 0.25}}).axes[0].lines
    assert list(points.get_ydata()) == [0, 25]


def test_a_real_song(real_data):
    piece = GridSongs(str(real_data("rwc_singing"))).load("RWC_P005")
    result = SingingTranscriber().transcribe(piece.source, Viterbi(), **piece.options)
    assert score(result, piece.reference)["pitch_error"].value < 0.25


@pytest.mark.parametrize("beats", [[], ["--beats", "beats.csv"]])
def test_a_short_table_that_spans_hours_is_refused_before_any_work(tmp_path, monkeypatch, capsys, beats):
    monkeypatch.chdir(tmp_path)
    frames = (f"{start + frame / 100:.2f},220\n" for start in (0, 14_390) for frame in range(250))
    Path("long.f0.csv").write_text("".join(frames))
    Path("beats.csv").write_text("0\n0.5\n1\n1.5\n")
    monkeypatch.delattr("mtlm.systems.singing.transcriber.gather_voices")
    assert main(["singing", "long.f0.csv", "-o", "out.csv", *beats]) == 2
    assert "long.f0.csv: the singing spans 240 minutes" in capsys.readouterr().err
