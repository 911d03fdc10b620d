"""Recordings, remarks, training and the scripts, from the command line."""

import csv
import re
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import mtlm
from mtlm.cli import main
from mtlm.cli.training import BarsTraining, HandsTraining
from mtlm.io import load_model, read_notes, read_piano_score, write_audio, write_transcription
from mtlm.io.files import write_bytes
from mtlm.music.keypress import MAIN
from mtlm.music.pulse import Pulse
from mtlm.networks.hands import BarNetwork, HandsNetwork
from mtlm.simulation.pianist import play
from mtlm.simulation.piano import from_partials, record
from mtlm.systems.keyboard import editing
from mtlm.training.hands import train as training
from mtlm.training.hands.examples import sections_of
from mtlm.training.loop import Schedule
from tests.hands.pieces import ALBERTI, COMMON, OOM_PAH, TRIPLE, accompaniment, at_120, perform, save, score_of, tune

EXAMPLE = Path(mtlm.__file__).parent / "example"
WALTZ = tune(TRIPLE), accompaniment(TRIPLE, OOM_PAH, 43)
SONG = tune(COMMON), accompaniment(COMMON, ALBERTI)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(training, "_ROUND", 2)
    for kind in (HandsTraining, BarsTraining):
        monkeypatch.setattr(f"mtlm.cli.training.{kind.__name__}", partial(kind, batch=4, strikes=24))


def test_a_recording_gives_the_same_score_through_rhythm_and_multipitch():
    rng, played = np.random.default_rng(0), perform(WALTZ[0] + WALTZ[1], 150).sorted()
    write_audio(record(played, from_partials(rng), 11, rng)[0], "waltz.flac")
    for command in ("rhythm", "multipitch"):
        assert main([command, "waltz.flac", "-o", f"{command}.musicxml"]) == 0
    assert Path("rhythm.musicxml").read_text() == Path("multipitch.musicxml").read_text()
    (written,) = read_piano_score("rhythm.musicxml")
    assert written.meter.numerator % 3 == 0 and set(written.notes.staff.tolist()) == {1, 2}


@pytest.mark.parametrize("hands", [1, 2])
def test_a_metre_in_doubt_is_named_and_alternatives_writes_it(hands, monkeypatch, capsys):
    monkeypatch.setattr(editing, "_REMARK_SHARE", 0)
    save("take.mid", at_120(perform(WALTZ[0] + WALTZ[1] * (hands - 1), 130)))
    assert main(["rhythm", "take.mid", "-o", "a.musicxml"]) == 0
    named = re.fullmatch(r"mtlm: take.mid: written in (\S+), but it may be in (\S+): .*\n", capsys.readouterr().err)
    assert main(["rhythm", "take.mid", "-o", "a.musicxml", "--alternatives"]) == 0
    assert tuple(str(mtlm.io.read_score(name)[0].meter) for name in ("a.musicxml", "a.2.musicxml")) == named.groups()
    assert main(["rhythm", "take.mid", "-o", "a.musicxml", "--meter", "3/4"]) == 0
    assert named[1] != named[2] and not capsys.readouterr().err


def test_the_flags_reach_the_score(capsys):
    save("take.mid", at_120(perform(SONG[0] + SONG[1])))
    beats = perform([(q, 1, 60) for q in range(32)]).onset_s.tolist()
    Path("beats.csv").write_text("".join(f"{time},{n % 2 + 1}\n" for n, time in enumerate(beats)))
    assert main(["rhythm", "take.mid", "-o", "a.musicxml", "--key", "-3", "--pickup", "1", "--beats", "beats.csv"]) == 0
    (written,) = read_piano_score("a.musicxml")
    assert (str(written.meter), written.key_fifths, written.notes[0].score_onset_q) == ("2/4", -3, 1)
    assert main(["rhythm", "take.mid", "-o", "a.csv", "--beats", "beats.csv", "--set", "model=rhythm_markov"]) == 2
    assert "model.hands=true" in capsys.readouterr().err


def test_the_simulated_pianist_plays_the_score_in_order():
    (section,) = sections_of([score_of(*SONG, "4/4")])
    for seed in range(20):
        played = play(section.passage, Pulse(4, False), 0.6, np.random.default_rng(seed))
        main_notes = played.kind == MAIN
        assert main_notes.sum() > 0.85 * len(section.passage.onset) and (played.release_s > played.onset_s).all()
        assert np.corrcoef(played.onset_s[main_notes], section.passage.onset[played.note[main_notes]])[0, 1] > 0.99
        assert (played.sounding_s >= played.release_s).all()


def test_a_stopped_training_resumes_to_the_same_network_and_learns(small_batches, monkeypatch):
    sections, start = sections_of([score_of(*SONG, "4/4"), score_of(*WALTZ, "3/4")]), BarNetwork(12).state_dict()

    def trained(steps, checkpoint=None):
        network = BarNetwork(12)
        network.load_state_dict(start)
        training.hands_objective(network, sections, 4, 24).fit(network, Schedule(steps, checkpoint=checkpoint, every=2))
        return network

    def stop(*arguments):
        write_bytes(*arguments)
        raise KeyboardInterrupt

    whole = trained(8)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mtlm.training.checkpoint.write_bytes", stop)
        trained(8, Path("state"))
    torch.testing.assert_close(trained(8, Path("state")).state_dict(), whole.state_dict())
    batch = training.hands_objective(whole, sections, 4, 24, seed=9).first_batches(1)[0]
    assert training.bar_losses(whole, batch)["bar"] < training.bar_losses(trained(0), batch)["bar"]
    Path("state").write_text("no")
    with pytest.raises(mtlm.InputError, match="state: is not a checkpoint"):
        trained(8, Path("state"))


@pytest.mark.parametrize("kind", [HandsNetwork, BarNetwork])
def test_bfloat16_changes_the_losses_only_by_rounding(kind, small_batches):
    sections, network = sections_of([score_of(*SONG, "4/4")]), kind(12)
    plain, halved = (training.hands_objective(network, sections, 4, 24, bfloat16=on) for on in (False, True))
    batches = plain.first_batches(2)
    with torch.no_grad():
        assert 0 < abs(halved.mean_loss(batches) / plain.mean_loss(batches) - 1) < 0.02


def test_a_checkpoint_is_refused_for_other_scores_or_settings_and_can_be_prolonged(small_batches, capsys):
    write_transcription(score_of(*WALTZ, "3/4"), "waltz.musicxml")
    write_transcription(score_of(*SONG, "4/4"), "song.musicxml")

    def train(score, output, *flags):
        command = ["train", "hands", score, "--kind=bars", "--steps=2", "--checkpoint=state"]
        return main([*command, "-o", f"{output}.safetensors", *flags])

    assert train("waltz.musicxml", "first") == 0
    for score, flags, cause in (
        ("song.musicxml", [], "different data"),
        ("waltz.musicxml", ["--seed=1"], "different seed"),
        ("waltz.musicxml", ["--start=hands_bars"], "different train.start"),
        ("waltz.musicxml", ["--steps=1"], "more steps"),
    ):
        assert train(score, "refused", *flags) == 2
        assert f"state: is of a training with {cause}" in capsys.readouterr().err
    assert not Path("refused.safetensors").exists()

    Path("waltz.musicxml").rename("moved.musicxml")
    assert train("moved.musicxml", "again") == train("moved.musicxml", "longer", "--steps=3") == 0
    first, again, longer = (Path(f"{name}.safetensors").read_bytes() for name in ("first", "again", "longer"))
    assert first == again != longer


def test_the_training_script_makes_every_model(small_batches, tmp_path):
    """The script's calls of `mtlm` are recorded and then run here."""
    write_transcription(score_of(*WALTZ, "3/4"), "scores/waltz.musicxml")
    Path("mtlm").write_text("#!/bin/sh\nprintf '%s\\t' \"$@\" >> calls\necho >> calls\n")
    Path("mtlm").chmod(0o755)
    script = Path(__file__).parents[2] / "experiments" / "training" / "train_hands.sh"
    subprocess.run([script, *["scores"] * 3, ".", "2", "2"], env={"PATH": str(tmp_path)}, check=True)
    assert [main(call.split("\t")[:-1]) for call in Path("calls").read_text().splitlines()] == [0] * 5
    own = [f"--set=model.hands.{part}=hands_{part}.safetensors" for part in ("language", "network", "bars")]
    assert main(["rhythm", str(EXAMPLE / "waltz.mid"), "-o", "a.csv", *own]) == 0 and len(read_notes("a.csv")) > 30
    assert not load_model("hands_bars.safetensors").gather.weight.equal(load_model("hands_bars").gather.weight)


@pytest.fixture
def folder():
    Path("hands").mkdir()
    for ending in ("mid", "csv"):
        shutil.copy(EXAMPLE / f"waltz.{ending}", "hands")
    Path("hands/index.csv").write_text("name,meter,fifths\nwaltz,3/4,1\n")
    return Path("hands").resolve()


def test_the_table_of_switches(folder):
    assert main(["run", "experiment=hands_switches", f"data.root={folder}", "out=run"]) == 0
    rows = list(csv.DictReader(Path("run/metrics.csv").read_text().splitlines()))
    assert len(rows) == 7 and float(rows[0]["readable"]) == float(rows[0]["key"]) == 1


@pytest.mark.skipif(
    not (shutil.which("fluidsynth") and Path("/usr/share/sounds/sf2/FluidR3_GM.sf2").exists()),
    reason="FluidSynth or its sound font is not installed",
)
def test_rendered_takes_are_a_data_set(folder, run_script):
    assert "waltz.flac" in run_script("render_takes.py", f"root={folder}", "out=sounds")
    assert main(["run", "data=hands", "data.root=sounds", "data.suffix=.flac", "out=run"]) == 0
    assert float(next(csv.DictReader(Path("run/metrics.csv").read_text().splitlines()))["downbeat_f"]) > 0.6


def test_the_tuning_script(folder, run_script):
    assert re.search(
        r"left out: wrong_intervals 0.0.*calibration error 0.0", run_script("tune_hands.py", f"root={folder}"), re.S
    )


def test_the_scripts_that_choose_the_unit_s_and_the_lengths_weights(folder, run_script):
    assert "hands: without 1.000, best 1.000" in run_script("tune_custom.py", f"root={folder.parent}", "sets=hands")
    assert re.search(r"weights \[.*\], wrong 0.0", run_script("fit_lengths.py", f"root={folder}", "notes=40"))


def test_the_benchmark(run_script):
    assert re.search(
        r"of playing time.*ten times the notes: [\d.]+", run_script("benchmark_hands.py", "copies=1"), re.S
    )
