import re

import pytest

from mtlm.cli import main
from mtlm.cli.tasks import corruption
from mtlm.io import write_audio, write_transcription
from mtlm.music import Audio, Transcription
from tests.sequencer.mixes import RATE, recording, small_library, tune


@pytest.fixture
def home(tmp_path):
    """A data folder with two copies of one tune, and its library."""
    for sound in small_library().sounds:
        write_audio(Audio(sound.samples, RATE), tmp_path / "data" / "library" / "piano" / f"{sound.pitch}.wav")
    for name in "ab":
        write_transcription(Transcription(tune()), tmp_path / "data" / "chords" / f"{name}.mid")
        write_transcription(Transcription(tune()), tmp_path / "data" / "piano" / f"{name}.notes.csv")
        write_audio(recording(), tmp_path / "data" / "piano" / f"{name}.flac")
    return tmp_path / "data"


def test_the_table_has_every_condition(home, capsys):
    sets = ["~sets.piano", "~sets.pop", "~sets.drums"]
    assert main(["run", "experiment=sequencer_table", *sets, f"data_home={home}", f"out={home.parent / 'out'}"]) == 0
    output = capsys.readouterr().out
    assert all(name in output for name in ("least_squares", "no_prior", "full_prior", "default", "1.000"))


def test_the_corruption_experiment_draws_its_curves(home, monkeypatch, capsys):
    monkeypatch.setattr(corruption, "_PITCHES", range(48, 60))
    options = [f"data_home={home}", f"out={home.parent / 'out'}", "limit=1", "model.language.rank=2"]
    assert main(["run", "experiment=sequencer_prior", *options]) == 0
    assert "moved_20" in capsys.readouterr().out and (home.parent / "out" / "corruption.png").stat().st_size > 0


@pytest.mark.parametrize("grid", ["table", "prior", "pursuit"])
def test_the_tuning_script_cross_validates(run_script, home, grid):
    output = run_script("tune_sequencer.py", f"grid={grid}", f"data_home={home}", "seconds=1")
    assert float(re.findall(r"cross-validated: (\S+)", output)[0]) > 0.5


def test_the_benchmark_finds_its_notes(run_script):
    output = run_script("benchmark_sequencer.py", "seconds=1.5", "sounds=4", "notes_per_second=1")
    assert float(re.findall(r"note F (\S+)", output)[1]) > 0.8 and "peak memory" in output
