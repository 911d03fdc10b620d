import tracemalloc

import mir_eval
import numpy as np
import pytest
import torch

from mtlm.metrics.notes import frame_scores, note_scores
from mtlm.metrics.rhythm import correction_ratio
from mtlm.music import UNPITCHED, Notes, notes_to_roll


def notes(onsets, pitches, length=0.2, **columns):
    onsets = torch.as_tensor(onsets, dtype=torch.float64)
    return Notes(onsets, onsets + length, torch.as_tensor(pitches, dtype=torch.long), **columns)


def random_pair():
    onsets, pitches = torch.rand(60) * 5 + 1, torch.randint(60, 66, (60,))
    estimate = notes(onsets[:50] + torch.randn(50) * 0.04, pitches[:50], cents=torch.randn(50) * 30)
    return estimate, notes(onsets, pitches)


def test_note_scores_equal_mir_eval():
    estimate, reference = random_pair()
    expected = mir_eval.transcription.precision_recall_f1_overlap(
        torch.stack([reference.onset_s, reference.offset_s], 1).numpy(),
        mir_eval.util.midi_to_hz(reference.pitch.numpy()),
        torch.stack([estimate.onset_s, estimate.offset_s], 1).numpy(),
        mir_eval.util.midi_to_hz((estimate.pitch + estimate.cents / 100).numpy()),
        offset_ratio=None,
    )
    assert 0.3 < expected[2] < 0.9
    assert list(note_scores(estimate, reference).values()) == pytest.approx(expected[:3])


def test_crowded_notes_and_ties_at_the_tolerance_pair_as_in_mir_eval():
    rng = np.random.default_rng(0)
    for _ in range(200):
        span, step = rng.choice([0.1, 0.5, 2]), rng.choice([1e-6, 0.01, 0.05003])
        tolerance_s, tolerance_cents = rng.choice([0, 0.05, 0.1]), rng.choice([25, 50, 100, np.inf])
        pair = [
            notes(
                (rng.uniform(0, span, count) / step).round() * step,
                rng.integers(60, 63, count),
                cents=torch.tensor(25.0 * rng.integers(-2, 3, count)),
            )
            for count in rng.integers(1, 50, 2)
        ]
        columns = [
            column
            for some in reversed(pair)
            for column in (
                torch.stack([some.onset_s, some.offset_s], 1).numpy(),
                mir_eval.util.midi_to_hz((some.pitch + some.cents / 100).numpy()),
            )
        ]
        expected = mir_eval.transcription.match_notes(*columns, tolerance_s, tolerance_cents, offset_ratio=None)
        scores = note_scores(*pair, onset_tolerance_s=tolerance_s, pitch_tolerance_cents=tolerance_cents)
        assert scores["note_recall"] == len(expected) / len(pair[1])


@pytest.mark.parametrize("span_s", [0.01, 3600])
def test_memory_is_linear_even_if_every_note_could_pair_with_every_other(span_s):
    count = 1500
    many = notes(torch.linspace(0, span_s, count), [60] * count)
    values = np.random.default_rng(0).uniform(0.1, 1, count)
    tracemalloc.start()
    scores = note_scores(many, many)["note_f"], frame_scores(many, many)["frame_f"]
    correction_ratio(values, np.ones(count))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scores == (1, 1) and peak < 500 * count


def test_frame_scores_equal_mir_eval():
    estimate, reference = random_pair()
    times = np.arange(700) * 0.01
    estimated, true = (
        [mir_eval.util.midi_to_hz(np.flatnonzero(frame)) for frame in notes_to_roll(some, frames=700).numpy()]
        for some in (estimate, reference)
    )
    scores = frame_scores(estimate, reference)
    expected = mir_eval.multipitch.metrics(times, true, times, estimated)
    assert (scores["frame_precision"], scores["frame_recall"]) == pytest.approx(expected[:2])


def test_a_lag_moves_the_reference():
    late, labels = notes([0.08, 1.08], [60, 62]), notes([0, 1], [60, 62])
    assert note_scores(late, labels)["note_f"] == 0
    assert note_scores(late, labels, lag_s=0.08)["note_f"] == 1
    assert frame_scores(late, labels, lag_s=0.08)["frame_f"] == 1


def test_unpitched_notes_match_by_name():
    reference = notes([0, 1], [UNPITCHED] * 2, sound=("kick", "snare"))
    assert note_scores(notes([0, 1], [UNPITCHED] * 2, sound=("hat", "snare")), reference)["note_f"] == 0.5


def test_unmeasured_cents_count_as_none():
    assert note_scores(notes([0], [60], cents=torch.tensor([torch.nan])), notes([0], [60]))["note_f"] == 1


@pytest.mark.parametrize("score", [note_scores, frame_scores])
def test_empty_notes(score):
    empty, one = notes([], []), notes([0], [60])
    assert set(score(empty, one).values()) == set(score(one, empty).values()) == {0}
    assert set(score(empty, empty).values()) == {1}
