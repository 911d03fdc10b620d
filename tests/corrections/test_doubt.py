"""The confidence of bars, its remark, and the scripts that fit and measure it."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from mtlm.io import write_transcription
from mtlm.music import Meter, Notes, Transcription
from mtlm.systems.doubt import bar_features, with_doubt, with_remark
from tests.hands.pieces import ALBERTI, COMMON, accompaniment, at_120, perform, save, tune


def scale(bars, silent=()):
    """Quarter notes in 4/4 at 120 a minute, with none in the `silent` bars."""
    onset_q = torch.tensor([q for q in range(4 * bars) if q // 4 not in silent], dtype=torch.float64)
    notes = Notes(onset_q / 2, (onset_q + 1) / 2, torch.full((len(onset_q),), 60), onset_q, torch.ones_like(onset_q))
    return Transcription(notes, Meter(4, 4))


def test_a_bar_has_its_own_surprises_and_those_around_it():
    score = scale(10, silent=[1])
    onset_s = score.notes.onset_s.numpy()
    surprises = 2.0 * (onset_s // 2 == 4)[:, None]  # in the fifth bar
    _, onsets, own, near = np.exp(bar_features(score, onset_s, surprises)).T
    assert onsets - 1 == pytest.approx([4, 0, *[4] * 8])
    assert own - 0.02 == pytest.approx([0, 1 / 2, 0, 0, 2, 0, 0, 0, 0, 0])
    assert near - 0.02 == pytest.approx([0, 1 / 2, 2 / 5, 1 / 3, 1 / 3, 2 / 7, 2 / 7, 1 / 3, 0, 0])

    result = with_doubt(score, onset_s, surprises, (0, 0, -1, 0))
    assert result.bar_confidence[4] == pytest.approx((16, 1 / 3.02))
    assert result.remarks == ("doubtful: 1 of 10 bars, at 8.0 to 10.0 s; --bar-at moves a bar line",)


def test_the_remark_names_the_three_worst_stretches_in_order_of_time():
    confidence = np.full(20, 0.9)
    confidence[[0, 4, 6, 10, 18, 19]] = [0.1, 0.4, 0.4, 0.45, 0.2, 0.2]
    score = replace(scale(20), bar_confidence=tuple(zip(range(0, 80, 4), confidence, strict=True)))
    (remark,) = with_remark(score).remarks
    assert remark.startswith("doubtful: 6 of 20 bars, the worst at 0.0 to 2.0 s, 8.0 to 14.0 s, 36.0 to 40.0 s;")
    assert with_remark(replace(score, bar_confidence=score.bar_confidence[:7])).remarks == ()


def test_the_scripts_run(run_script, tmp_path):
    # Two pieces whose true bar lines are a beat later than they sound, so that there is something to mark.
    right, left = tune(COMMON[:4], start=3), accompaniment(COMMON[:4], ALBERTI, start=3)
    played = perform(right + left)
    start_q, length_q, _ = torch.tensor(right + left).T
    for name in ("one", "two"):
        save(tmp_path / f"{name}.mid", at_120(played))
        true = replace(played, score_onset_q=start_q, score_duration_q=length_q)
        write_transcription(Transcription(true, Meter(4, 4)), tmp_path / f"{name}.csv")
    (tmp_path / "index.csv").write_text("name,meter\none,4/4\ntwo,4/4\n")

    output = run_script("measure_corrections.py", f"root={tmp_path}", "marks=3", "limit=1")
    curve = [float(each) for each in re.search(r"3 marks: (.*)", output)[1].split()]
    assert len(curve) == 4 and curve[0] < 0.5 < curve[-1]
    assert "constants: [" in run_script("calibrate_bars.py", "system=hands", f"root={tmp_path}")
