"""Runs as tables, the notes behind them, and their figures."""

import csv
from dataclasses import replace

import pytest
import torch
from matplotlib.figure import Figure

from mtlm import InputError, plot
from mtlm.analysis import load_runs, note_table
from mtlm.cli import main
from mtlm.music import Notes

pytest.importorskip("pandas")


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    data = ["data=rhythm_generated", "data.count=3", "data.bars=2"]
    assert main(["run", "-m", "model=rhythm_markov,rhythm_metrical", "seed=0,1", *data, f"out={out}"]) == 0
    return out


def test_a_sweep_is_a_table_of_pieces_by_conditions_that_agrees_with_gather(sweep):
    runs = load_runs(sweep)
    assert len(runs.table) == 2 * 2 * 3
    table = runs.by_condition("wrong_values")
    assert table.shape == (3, 2)

    assert main(["gather", str(sweep), "-o", str(sweep / "all.csv")]) == 0
    rows = csv.DictReader((sweep / "all.csv").read_text().splitlines())
    first, second = (row for row in rows if row["metric"] == "wrong_values")
    assert table.mean().to_dict() == pytest.approx({row["condition"]: float(row["mean"]) for row in (first, second)})
    (paired,) = runs.compare("wrong_values", "model=rhythm_markov").itertuples()
    assert paired.difference == pytest.approx(float(second["mean"]) - float(first["mean"]))
    assert paired.p == pytest.approx(float(second["p_against_previous"]))


def test_the_notes_behind_a_figure_add_up_to_it(sweep):
    runs = load_runs(sweep)
    notes = runs.notes("model=rhythm_markov").dropna(subset="step_q")
    wrong = (notes.outcome == "wrong interval").groupby(notes.piece).mean()
    assert wrong.tolist() == pytest.approx(runs.by_condition("wrong_values")["model=rhythm_markov"].tolist())
    with pytest.raises(InputError, match="no condition 'x'; choose from 'model=rhythm_markov'"):
        runs.notes("x")


@pytest.fixture
def notes():
    """Twelve quarters at 120 a minute. The estimate, in halves, misses one, adds one and makes one too long."""
    onset_q = torch.arange(12.0).double()
    true = Notes(onset_q / 2, onset_q / 2 + 0.5, torch.arange(60, 72), onset_q, torch.ones(12))
    found = replace(
        true,
        pitch=true.pitch.where(onset_q != 2, 90),
        score_onset_q=2 * onset_q + (onset_q > 7),
        score_duration_q=2.0 + (onset_q == 7),
        confidence=torch.full((12,), 0.95),
    )
    return note_table(found, true)


def test_each_error_is_marked_on_its_note(notes):
    errors = notes[notes.outcome != "right"]
    assert errors[["pitch", "outcome"]].values.tolist() == [[62, "missed"], [90, "extra"], [67, "wrong interval"]]
    assert errors.iloc[-1][["step_q", "found_step_q", "found_value_q"]].tolist() == [1, 1.5, 1.5]
    assert notes.tempo.tolist() == pytest.approx([120] * 13)


def test_the_figures_show_the_tables_numbers(notes):
    roll, values, rates, reliability = Figure().subplots(4)
    plot.plot_errors(notes, roll)
    assert set(roll.get_legend_handles_labels()[1]) == {"right (10)", "wrong interval (1)", "missed (1)", "extra (1)"}
    plot.plot_confusions(notes, values)
    assert values.images[0].get_array()[0].tolist() == pytest.approx([1000 / 11, 100 / 11])
    plot.plot_error_rates(notes, "pitch", rates, bins=2)
    drawn = {line.get_label(): line.get_ydata().tolist() for line in rates.lines}
    assert drawn == {"wrong interval": [0, 100 / 6], "missed": [100 / 6, 0], "extra": [0, 100 / 6]}
    plot.plot_reliability(notes, reliability)
    assert reliability.lines[1].get_xydata()[0].tolist() == pytest.approx([0.95, 10 / 12])
