import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import mtlm
from mtlm.observation.rhythm import ExpressiveTiming, GaussianTiming
from mtlm.systems.rhythm import RhythmTranscriber
from tests.rhythm.takes import play

TUNES = [[1, 0.5, 0.5, 1.5, 0.5, 1, 1, 2, 0.75, 0.25, 1], [1 / 3] * 7, [1, 2], [1, 2, 1, 1.5, 0.5, 1, 3]]
METERS, TEMPI = [None, "6/8", "5/4", None], [None, None, 90, 110]


class OneAtATime(ExpressiveTiming):
    """A user's subclass, written for a single grid."""

    def log_walk(self, intervals):
        assert self.tempi.dim() == 1
        return super().log_walk(intervals)

    def adapt(self, intervals, values, tempi):
        return self.between(tempi.min() / 1.1, tempi.max() * 1.1, 4 + len(intervals))


def assert_same(result, expected):
    assert (result.meter, result.tempo) == (expected.meter, pytest.approx(expected.tempo))
    for column in ("score_onset_q", "score_duration_q"):
        assert getattr(result.notes, column).tolist() == getattr(expected.notes, column).tolist()
    assert_close(result.notes.confidence, expected.notes.confidence, atol=1e-4, rtol=0)
    assert result.log_prob == pytest.approx(expected.log_prob, abs=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        RhythmTranscriber,
        lambda: RhythmTranscriber("rhythm_markov", GaussianTiming(), adapt=False),
        lambda: RhythmTranscriber("rhythm_markov", OneAtATime(), None),
    ],
    ids=["default", "paper", "own timing"],
)
def test_a_result_depends_on_no_neighbour(build):
    model, takes = build(), [play(tune, jitter=0.025) for tune in TUNES]
    alone = [
        model.transcribe(take, meter=meter, tempo=tempo)
        for take, meter, tempo in zip(takes, METERS, TEMPI, strict=True)
    ]
    for order in ([0, 1, 2, 3], [3, 2, 0]):
        sources, meters, tempi = ([each[index] for index in order] for each in (takes, METERS, TEMPI))
        for index, result in zip(
            order, model.write(model(model.observe(sources, meter=meters, tempo=tempi))), strict=True
        ):
            assert_same(result, alone[index])


def test_a_metre_that_the_model_lacks_fails_alone():
    with pytest.warns(UserWarning, match=r"source 1 .*8th notes"):
        results = mtlm.transcribe_batch([play([1, 1, 1])] * 2, "rhythm", meter=["3/4", "9/16"])
    assert len(results[0].notes) == 3


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += 1
        return func(*args, **(kwargs or {}))


def test_more_pieces_take_hardly_more_operations():
    model, counts = RhythmTranscriber("rhythm_markov"), []
    for size in (1, 6):
        evidence = model.observe([play(TUNES[0] * 2, jitter=0.02) for _ in range(size)])
        with Operations() as operations, torch.no_grad():
            assert len(model(evidence).mode.values) == size
        counts.append(operations.count)
    assert counts[1] < 1.1 * counts[0]
