"""`mtlm evaluate` against mir_eval, and on scores that share no clock with their reference."""

import csv
import json
import math
import random
from dataclasses import replace
from pathlib import Path

import mir_eval
import numpy as np
import pytest
import torch

import mtlm
from mtlm import InputError, io
from mtlm.cli import main
from mtlm.datasets.generated import GeneratedHands, GeneratedLines
from mtlm.metrics import evaluate, evaluate_all, hands, rhythm
from mtlm.metrics.pairing import common_subsequence
from mtlm.music import Notes, Transcription

HEADER = "onset_s,offset_s,pitch\n"


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MTLM_MUSTER", raising=False)
    monkeypatch.setattr("mtlm.metrics.muster.find_spec", lambda name: None)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return name


def rows(name="table.csv"):
    return {row["piece"]: row for row in csv.DictReader(Path(name).read_text().splitlines())}


def test_note_scores_are_mir_evals():
    onset_s = (0.2 * torch.arange(1, 201) + 0.03 * torch.rand(200)).double()
    pitch = torch.randint(50, 70, (200,))
    true = Notes(onset_s, onset_s + 0.3 + torch.rand(200), pitch, velocity=torch.randint(30, 100, (200,)))
    found = Notes(
        onset_s + 0.08 * (2 * torch.rand(200) - 1),
        true.offset_s + 0.2 * (2 * torch.rand(200) - 1),
        pitch + (torch.rand(200) < 0.1),
        velocity=true.velocity // 2 + torch.randint(0, 12, (200,)),
    )[10:]
    figures = evaluate(Transcription(found), Transcription(true))

    sides = [(np.c_[n.onset_s, n.offset_s], mir_eval.util.midi_to_hz(n.pitch.numpy())) for n in (true, found)]
    plain = mir_eval.transcription.evaluate(*sides[0], *sides[1])
    loud = mir_eval.transcription_velocity.evaluate(*sides[0], true.velocity.numpy(), *sides[1], found.velocity.numpy())
    expected = {
        "note_f": plain["F-measure_no_offset"],
        "note_f_offsets": plain["F-measure"],
        "onset_f": plain["Onset_F-measure"],
        "note_f_velocity": loud["F-measure_no_offset"],
        "note_f_offsets_velocity": loud["F-measure"],
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected)
    assert 0 < figures["note_f_offsets_velocity"] < figures["note_f"] < figures["note_f_100ms"] < 1


def test_melody_beats_and_chords_are_mir_evals():
    time_s = np.arange(300) / 100
    true_hz, found_hz = (np.repeat(torch.randint(0, 3, (30,)).numpy() * 110.0, 10) for _ in range(2))
    true_s = np.arange(1, 40) / 2
    found_s = true_s + 0.1 * torch.rand(39).numpy()
    places = np.arange(39) % 4 + 1
    for folder, hz, beats in (("true", true_hz, true_s), ("found", found_hz, found_s)):
        write(f"{folder}/a.f0.csv", "".join(f"{t},{f}\n" for t, f in zip(time_s, hz, strict=True)))
        write(f"{folder}/a.beats", "".join(f"{t} {n}\n" for t, n in zip(beats, places, strict=True)))
    write("true/a.lab", "0 2 C:7\n2 3 A:min\n3 5 N\n")
    write("found/a.lab", "0.5 2.2 C:maj\n2.2 4 A:min\n")
    figures = evaluate_all("found", "true").figures["a"]

    melody = mir_eval.melody.evaluate(time_s, true_hz, time_s, found_hz)
    beats = mir_eval.beat.evaluate(true_s, found_s)
    labels = [mir_eval.io.load_labeled_intervals(f"{folder}/a.lab") for folder in ("true", "found")]
    chords = mir_eval.chord.evaluate(*labels[0], *labels[1])
    expected = {
        "overall_accuracy": melody["Overall Accuracy"],
        "raw_chroma_accuracy": melody["Raw Chroma Accuracy"],
        "beat_f": beats["F-measure"],
        "beat_cmlt": beats["Correct Metric Level Total"],
        "downbeat_f": mir_eval.beat.evaluate(true_s[::4], found_s[::4])["F-measure"],
        **{rule: chords[rule] for rule in ("root", "majmin", "sevenths", "mirex")},
    }
    assert {name: figures[name] for name in expected} == pytest.approx(expected)


def test_an_f0_that_lists_only_its_voiced_frames_is_silent_between_them():
    frames = [(n / 100, 220 * (50 <= n < 100 or n >= 150)) for n in range(200)]
    write("all.csv", "".join(f"{time},{hz}\n" for time, hz in frames))
    write("voiced.csv", "".join(f"{time},{hz}\n" for time, hz in frames if hz))
    write("notes.csv", HEADER + "0,2,57\n")
    assert evaluate("voiced.csv", "all.csv")["overall_accuracy"] == 1
    assert evaluate("notes.csv", "voiced.csv") == evaluate("notes.csv", "all.csv") == {"melody_f": 2 / 3}


def test_a_written_pitch_and_a_sung_one_are_scored_apart():
    write("true.csv", HEADER + "0,1,60.4\n")
    write("ours.csv", "onset_s,offset_s,pitch,cents\n0,1,61,-55\n")
    write("theirs.csv", HEADER + "0,1,60.6\n")
    figures = evaluate("ours.csv", "true.csv")
    assert (figures["note_f"], figures["note_f_sung"], evaluate("theirs.csv", "true.csv")["note_f"]) == (0, 1, 1)


def test_a_jams_file_gives_its_first_annotators_notes_beats_and_chords():
    def annotation(namespace, *data, who="A"):
        data = [dict(zip(("time", "duration", "value"), row, strict=True)) for row in data]
        return {"namespace": namespace, "data": data, "annotation_metadata": {"annotator": {"name": who}}}

    contour = {"time": [0, 0.01], "duration": [0, 0], "value": [{"frequency": 220, "voiced": v} for v in (True, False)]}
    annotations = [
        annotation("note_midi", (1, 1, 60.1)),
        annotation("note_hz", (0, 1, 220)),
        annotation("note_midi", (5, 1, 70), who="B"),
        annotation("beat_position", *((time, 0, {"position": time % 2 + 1}) for time in range(5, 9))),
        annotation("chord", (0, 2, "C:maj")),
        {"namespace": "pitch_contour", "data": contour},
    ]
    write("true/a.jams", json.dumps({"annotations": annotations}))
    write("found/a.csv", HEADER + "0,1,57\n1,2,60\n")
    write("found/a.beats.csv", "5,2\n6,1\n7,2\n8,1\n")
    write("found/a.lab", "0 1 C:maj\n1 2 G:maj\n")
    figures = evaluate_all("found", "true").figures["a"]
    assert [figures[name] for name in ("note_f", "downbeat_f", "majmin", "melody_f")] == [1, 1, 0.5, 2 / 3]


@pytest.mark.parametrize("text", ["{", "[]", '{"annotations": [{"namespace": "beat", "data": [{"time": "x"}]}]}'])
def test_a_broken_jams_file_is_named(text):
    with pytest.raises(InputError, match=r"a\.jams: is not a JAMS file"):
        evaluate(write("a.jams", text), "a.jams")


def test_the_common_subsequence_is_a_longest_one():
    draw = random.Random(int(torch.randint(1000, ())))
    for _ in range(100):
        first, second = (draw.choices(range(4), k=draw.randrange(12)) for _ in range(2))
        longest = np.zeros((len(first) + 1, len(second) + 1), int)
        for i, j in np.ndindex(len(first), len(second)):
            longest[i + 1, j + 1] = max(longest[i, j + 1], longest[i + 1, j], longest[i, j] + (first[i] == second[j]))
        pairs = [(i, j) for i, j in enumerate(common_subsequence(first, second)) if j >= 0]
        assert len(pairs) == longest[-1, -1] and all(first[i] == second[j] for i, j in pairs)
        assert (np.diff([j for _, j in pairs]) > 0).all()


def test_a_score_has_the_same_errors_in_memory_and_from_its_musicxml():
    true = GeneratedHands(bars=12).load("piece001").reference
    late = true.notes.score_onset_q >= 8  # Two quarter notes too many are written here.
    found = replace(true, notes=replace(true.notes, score_onset_q=true.notes.score_onset_q + 2 * late), tempo=50)
    io.write_transcription(found, "found.musicxml")
    io.write_transcription(replace(true, tempo=140), "true.musicxml")

    expected = hands.score(found, true)["wrong_intervals"]
    assert expected == pytest.approx(1 / (len(true.notes) - 1))
    assert hands.score(io.read_piano_score("found.musicxml")[0], true)["wrong_intervals"] == expected
    for reference in (true, "true.musicxml"):
        figures = evaluate("found.musicxml", reference)
        assert (figures["wrong_intervals"], figures["wrong_staff"]) == (expected, 0) and "note_f" not in figures


def test_a_line_is_compared_without_its_seconds_too():
    true = GeneratedLines().load("piece000").reference
    io.write_transcription(replace(true, tempo=40), "line.musicxml")
    assert rhythm.score(io.read_score("line.musicxml")[0], true)["wrong_values"] == 0
    figures = evaluate("line.musicxml", true)
    assert (figures["wrong_values"], figures["as_printed"]) == (0, 1) and "wrong_staff" not in figures


def test_a_chord_that_is_broken_downwards_keeps_its_notes():
    def score(onsets, pitches):
        onset_q = torch.tensor(onsets, dtype=torch.float64)
        return Transcription(Notes(onset_q * math.nan, onset_q * math.nan, torch.tensor(pitches), onset_q, onset_q + 1))

    true = score([0, 1, 1, 1, 2, 3], [50, 60, 64, 67, 52, 53])
    figures = hands.score(score([0, 1, 1.25, 1.5, 2], [50, 67, 64, 60, 52]), true)
    assert figures["missing_notes"] == pytest.approx(1 / 6)


@pytest.fixture
def folders():
    for name in ("=a, é", "deep/b", "c"):
        write(f"true/{name}.notes.csv", HEADER + "1,2,60\n2,3,62\n")
    write("true/c.annotator2.csv", HEADER + "1,2,60\n")
    write("true/lag.csv", "name,lag_ms\ndeep/b,200\n")
    write("true/README.txt", "Three clips.\n")
    write("found/=a, é_tool.csv", HEADER + "1,2,60\n")
    write("found/stray_tool.csv", HEADER + "1,2,60\n")
    late = Notes(torch.tensor([1.2, 2.2]), torch.tensor([2.2, 3.2]), torch.tensor([60, 62]))
    io.write_transcription(Transcription(late), "found/deep/b_tool.mid")


def test_folders_are_paired_by_name_and_a_missing_estimate_scores_as_empty(folders, capsys):
    assert main(["evaluate", "found", "true", "-o", "table.csv"]) == 0
    assert {name: float(row["note_f"]) for name, row in rows().items()} == {"'=a, é": 2 / 3, "deep/b": 1, "c": 0}
    out, err = capsys.readouterr()
    assert "0.556" in out and "± 0.294" in out
    assert "c: has no estimate" in err and "no reference: 1, such as stray" in err
    assert main(["evaluate", "found", "true", "-o", "table.csv", "--skip-missing"]) == 0
    assert len(rows()) == 2


def test_an_unreadable_file_is_named_and_the_others_are_measured(folders, capsys):
    write("found/c_tool.mid", "no MIDI")
    assert main(["evaluate", "found", "true", "-o", "table.csv"]) == 2
    assert "c_tool.mid" in capsys.readouterr().err and "c_tool.mid" in rows()["c"]["remark"]
    assert (rows()["c"]["note_f"], rows()["deep/b"]["note_f"]) == ("0.0", "1.0")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere", "true"], "nowhere: no such file or folder"),
        (["found/stray_tool.csv", "true"], "no name is that of a piece in true"),
        (["a.lab", "true/c.notes.csv"], "the estimate has chords, and the reference has notes in seconds"),
        (["a.flac", "true/c.notes.csv"], "a.flac: cannot be evaluated"),
        (["found", "true", "-o", "true/c.notes.csv"], "is an input"),
    ],
)
def test_what_cannot_be_evaluated_is_refused_in_one_line(folders, capsys, arguments, message):
    write("a.lab", "0 1 C:maj\n")
    write("a.flac", "sound")
    assert main(["evaluate", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_total_row_in_the_index_is_named_by_file_and_line(capsys):
    take = (Path(mtlm.__file__).parent / "example" / "take.csv").read_text()
    write("true/take.csv", take)
    write("true/take.mid", "")
    write("true/index.csv", "name,meter,notes\ntake,4/4,30\nTotal,,30\n")
    for command in (["evaluate", "true", "true"], ["run", "data=rhythm", "data.root=true", "out=run"]):
        assert main(command) == 2
        assert "index.csv: line 3: '' is not a metre" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "table", "cause"),
    [
        ("index", "name,meter,fifths\nother,4/4,0\ntake,4/4,19\n", "no key signature has 19"),
        ("index", "name,meter\ntake,4/4\ntake,3/4\n", "an earlier line says otherwise of 'take'"),
        ("lag", "name,lag_ms\ntake,10\ntake,40\n", "an earlier line says otherwise of 'take'"),
    ],
)
def test_an_impossible_or_contrary_row_is_named_by_file_and_line(capsys, name, table, cause):
    write("true/take.csv", (Path(mtlm.__file__).parent / "example" / "take.csv").read_text())
    write(f"true/{name}.csv", table)
    assert main(["evaluate", "true", "true"]) == 2
    assert f"{name}.csv: line 3: {cause}" in capsys.readouterr().err


def test_muster_is_reported_where_it_is_installed(monkeypatch, capsys):
    """The stand-in for its script prints a line of its format, with the estimate's size in the place of the mean."""
    names = "PitchER,MissRate,ExtraRate,OnsetER,OffsetER,MeanER,VoiceER,HandER"
    script = write("my muster/evaluate_XML_voicePlus.sh", f'echo "{names}: 1 2 3 4 5 $(wc -c < $2.xml) 7 8" > $3.txt\n')
    for name, bars in (("a $(b).musicxml", 1), ("true.musicxml", 2)):
        io.write_transcription(GeneratedHands(bars=bars).load("piece000").reference, name)
    assert "muster" not in evaluate("a $(b).musicxml", "true.musicxml")

    monkeypatch.setenv("MTLM_MUSTER", "my muster")
    figures = evaluate("a $(b).musicxml", "true.musicxml")
    assert (figures["muster"], figures["muster_onset"]) == (Path("a $(b).musicxml").stat().st_size, 4)

    write(script, "echo out of memory >&2\n")
    assert main(["evaluate", "a $(b).musicxml", "true.musicxml"]) == 0
    out, err = capsys.readouterr()
    assert "wrong_intervals" in out and "MUSTER gave no rates against true.musicxml (out of memory)" in err


def test_the_benchmark_measures_every_piece(run_script):
    assert "time for ten times the pieces" in run_script("benchmark_evaluate.py", "pieces=3", "bars=1")
