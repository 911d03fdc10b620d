from dataclasses import replace

import pytest
import torch

from mtlm.datasets.rhythm import SimulatedMelodies
from mtlm.metrics.rhythm import correction_ratio, score, wrong_values
from mtlm.music import Meter, Transcription
from tests.rhythm.takes import play

TRUTH = [1, 0.5, 0.5, 2, 1, 1, 1.5, 0.5]


@pytest.mark.parametrize(
    ("estimate", "edits", "wrong"),
    [
        (TRUTH, 0, 0),
        ([2 * value for value in TRUTH], 1, 0),
        ([1, 0.5, 0.75, 2, 1, 1, 1.5, 0.5], 1, 1),
        ([1, 0.5, 0.25, 1, 0.5, 1, 1.5, 0.5], 1, 3),
        ([2, 1, 1, 3, 2, 2, 3, 1], 2, 1),
        ([2, 1, 1, 4, 0.5, 0.5, 0.75, 0.25], 2, 4),
        ([1, 0, 1, 2, 1, 1, 1.5, 0.5], 2, 2),
    ],
)
def test_edits_and_wrong_values(estimate, edits, wrong):
    assert correction_ratio(estimate, TRUTH) == edits / 8
    assert wrong_values(estimate, TRUTH) == wrong / 8


def test_bar_lines_are_scored_apart_from_values():
    onsets = torch.tensor([0, *TRUTH[:-1]], dtype=torch.float64).cumsum(0)
    reference = Transcription(replace(play(TRUTH), score_onset_q=onsets), Meter(4, 4))
    halved = score(replace(reference, meter=Meter(2, 4)), reference)
    assert halved["wrong_values"] == halved["meter_right"] == halved["bar_lines_right"] == 0
    assert halved["downbeat_f"] == pytest.approx(2 / 3)
    assert score(reference, reference)["bar_lines_right"] == 1
    assert score(reference, Transcription(play(TRUTH))) == {}


def test_simulated_takes_repeat_and_hide_their_score(tmp_path):
    rows = [f"a,{4 * n},4,60" for n in range(12)]
    (tmp_path / "songs.csv").write_text("\n".join(["song,onset_tatum,duration_tatum,pitch", *rows]))
    corpus = SimulatedMelodies(tmp_path / "songs.csv", notes=10)
    first, again = corpus.load("a"), corpus.load("a")
    assert torch.equal(first.source.onset_s, again.source.onset_s) and first.source.score_onset_q is None
    assert first.reference.notes.score_onset_q.tolist() == list(range(10))
