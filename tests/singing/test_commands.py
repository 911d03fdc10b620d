"""The commands and presets, from files."""

import json

import pytest
import torch

from mtlm import io
from mtlm.cli import main
from mtlm.datasets.singing import GridSongs, sing
from mtlm.metrics.singing import score
from mtlm.music import Audio, Meter, Transcription
from mtlm.plot.singing import plot_improvement, plot_patterns
from mtlm.systems import Viterbi
from mtlm.systems.singing import SingingTranscriber
from tests.singing.songs import TUNE, WALTZ, beats_of, clean_contour, rows_of, written


def write_song(folder):
    contour, beats = clean_contour(TUNE), beats_of([4] * 8)
    tables = {
        "f0": ["time_s,f0_hz", *zip(contour.time_s.tolist(), contour.hz.tolist(), strict=True)],
        "beats": ["time_s,beat_in_bar", *zip(beats.time_s.tolist(), beats.beat_in_bar.tolist(), strict=True)],
        "notes": ["onset_tatum,duration_tatum,pitch", *((4 * onset, 4 * length, p) for onset, length, p in TUNE)],
    }
    for name, (header, *rows) in tables.items():
        (folder / f"song.{name}.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return str(folder / "song.f0.csv"), str(folder / "song.beats.csv")


def test_tables_to_a_score(tmp_path):
    f0, beats = write_song(tmp_path)
    assert main(["singing", f0, "--beats", beats, "-o", str(tmp_path / "song.musicxml")]) == 0
    assert rows_of(io.read_score(tmp_path / "song.musicxml")[0]) == TUNE


def test_a_recording_alone_to_a_score(tmp_path):
    notes = written(TUNE, tempo=112)
    hz = sing(notes).hz.repeat_interleave(160)
    phase = 2 * torch.pi * (hz.double() / 16_000).cumsum(0)
    samples = sum(torch.sin(partial * phase) / partial for partial in range(1, 6)) * (hz > 0) / 4
    io.write_audio(Audio(samples.float(), 16_000), tmp_path / "voice.wav")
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


def test_the_table_runs_and_draws_its_figure(tmp_path):
    write_song(tmp_path)
    overrides = [f"data.root={json.dumps(str(tmp_path))}", f"out={json.dumps(str(tmp_path / 'run'))}"]
    assert main(["run", "experiment=singing_table", "only=[Markov,PSP 10]", *overrides]) == 0
    assert (tmp_path / "run" / "improvement.png").stat().st_size > 1000
    assert rows_of(GridSongs(str(tmp_path)).load("song").reference) == TUNE


def test_figures():
    assert len(plot_patterns(io.load_model("singing"), [0, 1]).axes) == 4
    (points, _) = plot_improvement({"a": {"x": 0.5, "y": 0.25}, "b": {"x": 0.25, "y": 0.25}}).axes[0].lines
    assert list(points.get_ydata()) == [0, 25]


def test_a_real_song(real_data):
    piece = GridSongs(str(real_data("rwc_singing"))).load("RWC_P005")
    result = SingingTranscriber().transcribe(piece.source, Viterbi(), **piece.options)
    assert score(result, piece.reference)["pitch_error"].value < 0.25
