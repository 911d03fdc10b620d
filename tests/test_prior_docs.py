"""The examples in docs/priors.md and docs/posteriors.md, and the scripts behind their figures."""

import re
from pathlib import Path

import pytest

from mtlm.metrics import rhythm, singing
from tests.rhythm.test_experiments import home  # noqa: F401
from tests.singing.songs import TUNE, write_song
from tests.test_benchmarks import figures

DOCS = Path(__file__).parents[1] / "docs"


def examples(page):
    return re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_a_user_s_gru_is_the_prior_of_rhythm_and_of_singing():
    (example,), names = examples("priors.md"), {}
    exec(example, names)
    assert len(example.splitlines()) < 40
    reference = names["song"].reference
    assert rhythm.score(names["played"], reference)["wrong_values"] < 0.2
    assert singing.score(names["sung"], reference)["pitch_error"].value < 0.2


def test_the_questions_to_a_posterior():
    names = {}
    for example in examples("posteriors.md"):
        exec(example, names)
    assert (names["divergence"] > 0).all() and (names["log_probs"].diff(dim=0) <= 0).all()
    assert [result.log_prob for result in names["second"]] == pytest.approx(names["readings"].score[1].tolist())


def test_the_benchmark(run_script):
    assert len(figures(run_script("benchmark_beam.py", "notes=3", "bars=1", "repeats=1"))) == 6


def test_the_comparison_with_the_tables(run_script, home):  # noqa: F811
    (home / "rwc_singing").mkdir()
    write_song(home / "rwc_singing", TUNE[:5])
    lines = figures(run_script("compare_priors.py", f"data={home}", "shares=0.5", "weights=1"))
    assert lines["wrong values held out, network"] == "0.0000 ± 0.0000; paired +0.0000 ± 0.0000"
    songs = figures(run_script("compare_priors.py", "system=singing", f"data={home}", "skip=0"))
    assert songs["pitch_error, network, gibbs"].startswith("0.0000") and len(songs) == 4 + 12
