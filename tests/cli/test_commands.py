import csv
import shutil
from pathlib import Path

import pytest
import torch

import mtlm
from mtlm import io
from mtlm.cli import main

EXAMPLE = Path(mtlm.__file__).parent / "example"


@pytest.fixture
def take(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copy(EXAMPLE / "take.mid", "take.mid"))


def refusal(capsys, *arguments):
    assert main([str(argument) for argument in arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_the_example_is_transcribed_and_the_written_paths_are_printed(take, capsys):
    assert main(["rhythm", "take.mid", "-o", "new/take.csv", "--plot", "take.png"]) == 0
    assert capsys.readouterr().out.split() == ["new/take.csv", "take.png"]
    assert Path("take.png").read_bytes().startswith(b"\x89PNG")
    found, true = io.read_notes("new/take.csv"), io.read_notes(EXAMPLE / "take.csv")
    torch.testing.assert_close(found.score_onset_q, true.score_onset_q)


def test_the_command_and_python_give_the_same_notes(take):
    assert main(["rhythm", "take.mid", "-o", "command.csv", "--meter", "6/8", "--tempo", "100"]) == 0
    mtlm.transcribe(take, system="rhythm", meter="6/8", tempo=100).save("python.csv")
    assert Path("command.csv").read_text() == Path("python.csv").read_text()


def test_a_call_leaves_global_state_alone(take):
    before = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    result = mtlm.transcribe(take, system="rhythm", seed=5)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (torch.get_default_dtype(), torch.get_num_threads()) == before[1:]
    assert torch.is_grad_enabled()
    assert "<svg" in result._repr_html_()


def test_several_inputs_with_real_names_and_a_bad_one(take, capsys):
    names = ["Zoë's take [1], a=b & ${c}.mid", "bad.mid", "v1.2 (final).MID"]
    for name in names:
        shutil.copy(take, name)
    Path("bad.mid").write_text("not MIDI")
    assert "bad.mid" in refusal(capsys, "rhythm", *names, "-o", "out", "--format", "csv")
    written = sorted(Path("out").iterdir())
    assert [file.name for file in written] == ["Zoë's take [1], a=b & ${c}.csv", "v1.2 (final).csv"]
    with written[0].open() as file:
        header = next(csv.reader(file))
    assert header[:7] == ["onset_s", "offset_s", "pitch", "score_onset_q", "score_duration_q", "cents", "confidence"]


def test_an_input_is_never_written_over(take, capsys):
    Path("link.mid").symlink_to(take)
    before = take.read_bytes()
    for output in (["take.mid"], ["link.mid"], [".", "--format", "mid"]):
        assert "is an input" in refusal(capsys, "rhythm", take, "-o", *output)
    with pytest.raises(mtlm.InputError, match="is an input"):
        mtlm.transcribe(take, system="rhythm").save("link.mid")
    assert take.read_bytes() == before


def test_two_inputs_of_one_name_are_refused_before_any_work(take, capsys):
    shutil.copy(take, "take.midi")
    assert "two outputs" in refusal(capsys, "rhythm", ".", "-o", "out", "--format", "csv")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rhythm take.mid", "give an output"),
        ("rhythm missing.mid -o a.csv", "missing.mid: no such file"),
        ("rhythm take.mid -o a.pdf", "must end in .musicxml"),
        ("rhythm take.mid take.mid -o a.csv", "--format"),
        ("rhythm take.mid -o a.csv --meter waltz", "not a metre"),
        ("rhythm take.mid -o a.csv --tempo nan", "not a positive number"),
        ("rhythm take.mid -o a.csv --device abacus", "not a device"),
        ("rhythm take.mid -o a.csv --set model.nothing=1", "no key model.nothing"),
        ("rhythm take.mid -o a.csv --set model=voice", "not a rhythm model; choose from rhythm,"),
        ("rhythm take.mid -o a.csv --set sweeps", "KEY=VALUE"),
        ("voice take.mid -o a.csv", "take.mid"),
        ("sequencer take.mid -o a.csv", "--library"),
        ("gather .", "holds no run"),
        ("train rhythm take.mid -o take.mid", ".safetensors"),
        ("dance", "invalid choice"),
    ],
)
def test_bad_input_gets_status_2_and_one_line(take, capsys, arguments, message):
    assert message in refusal(capsys, *arguments.split())
    assert [file.name for file in Path().iterdir()] == ["take.mid"]
