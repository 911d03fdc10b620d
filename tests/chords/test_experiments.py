import gzip

from mtlm.cli import main
from mtlm.io import load_model
from mtlm.language.chords import LABELS
from mtlm.metrics.chords import majmin
from tests.chords.songs import POP, song


def test_the_induction_experiment_scores_and_plots(folder, capsys):
    out = folder.parent / "out"
    assert main(["run", "experiment=chord_induction", f"data.root={folder}", f"out={out}"]) == 0
    assert "majmin" in capsys.readouterr().out
    assert len(list(out.rglob("*.lab"))) == 7 * 3 and len(list(out.glob("unsupervised/triads.png"))) == 1


def test_the_training_script_makes_tables_that_know_the_triads(run_script, tmp_path):
    bars = list(enumerate(POP * 3))
    tables = {
        "chords": ["song,start_tatum,end_tatum,label", *(f"a,{16 * i},{16 * i + 16},{LABELS[c]}" for i, c in bars)],
        "train": ["song,onset_tatum,duration_tatum,pitch", *(f"a,{16 * i},8,{72 + c % 12}" for i, c in bars)],
    }
    (tmp_path / "melodies").mkdir()
    for name, lines in tables.items():
        (tmp_path / "melodies" / f"{name}.csv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    run_script("train_chords.py", f"data={tmp_path}", f"out={tmp_path}")
    notes, truth = song(shift=2)
    scores = [majmin(load_model(table).label(notes), truth) for table in sorted(tmp_path.glob("*.safetensors"))]
    assert len(scores) == 3 and min(scores[0], scores[2]) > 0.8
