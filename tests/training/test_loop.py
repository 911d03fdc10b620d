"""The one loop, on a linear regression whose batches and dropout come from torch's generator."""

import pytest
import safetensors.torch
import torch
from torch import nn

from mtlm import InputError
from mtlm.seeding import seeded
from mtlm.training.loop import Objective, Optimisation, Schedule


def regression(dropout=0.0):
    with seeded(1):
        model = nn.Sequential(nn.Dropout(dropout), nn.Linear(3, 1))

    def losses(inputs):
        return {"squares": (model(inputs) - inputs.sum(1, keepdim=True)).square().mean()}

    def adam(model, schedule):
        return Optimisation([torch.optim.Adam(model.parameters())], lambda step: 1.0, 100.0)

    return model, Objective(lambda number: [torch.randn(4, 3)], losses, {"squares": 1.0}, adam)


def weights_after(schedule, report=None, validate=None, dropout=0.0):
    model, objective = regression(dropout)
    with seeded(2):
        objective.fit(model, schedule, report, validate)
    return model[1].weight


def stop_at(last):
    def report(step, losses):
        if step == last:
            raise KeyboardInterrupt

    return report


def test_resuming_repeats_the_draws_of_torch(tmp_path):
    schedule = Schedule(6, (0.1,), tmp_path / "state", every=2)
    with pytest.raises(KeyboardInterrupt):
        weights_after(schedule, stop_at(4), dropout=0.5)
    assert weights_after(schedule, dropout=0.5).equal(weights_after(Schedule(6, (0.1,)), dropout=0.5))


def test_accumulated_batches_are_one_large_batch():
    rows = torch.randn(12, 2, 3)
    small, objective = regression()
    objective._replace(round_at=lambda number: [rows[number]]).fit(small, Schedule(4, (0.1,), accumulate=3))
    large, objective = regression()
    objective._replace(round_at=lambda number: [rows.view(4, 6, 3)[number]]).fit(large, Schedule(4, (0.1,)))
    torch.testing.assert_close(small.state_dict(), large.state_dict())


def test_early_stopping_keeps_the_best_weights_also_across_a_resume(tmp_path):
    schedule = Schedule(20, (0.1,), tmp_path / "state", every=1, patience=2)
    losses, reports = iter([5.0, 4.0, 3.0, 3.5, 3.2, 3.2]), {}
    with pytest.raises(KeyboardInterrupt):
        weights_after(schedule, stop_at(4), lambda: next(losses))
    best = weights_after(schedule, reports.__setitem__, lambda: next(losses))
    assert list(reports) == [4] and reports[4]["validation"] == 3.2
    assert best.equal(weights_after(Schedule(2, (0.1,))))
    assert best.equal(weights_after(schedule, validate=lambda: pytest.fail("it had stopped")))


def test_a_released_checkpoint_resumes_with_a_warning(tmp_path):
    """It has the same tensors, and no metadata."""
    schedule = Schedule(6, (0.1,), tmp_path / "state", every=2, made_from={"data": "a"})
    with pytest.raises(KeyboardInterrupt):
        weights_after(schedule, stop_at(4))
    (tmp_path / "state").write_bytes(safetensors.torch.save(safetensors.torch.load_file(tmp_path / "state")))
    with pytest.warns(UserWarning, match="resumed unchecked"):
        assert weights_after(schedule).equal(weights_after(Schedule(6, (0.1,))))


def test_a_checkpoint_of_a_newer_format_is_refused_by_name(tmp_path, monkeypatch):
    schedule = Schedule(1, (0.1,), tmp_path / "state")
    with monkeypatch.context() as later:
        later.setattr("mtlm.training.checkpoint.FORMAT_VERSION", 99)
        weights_after(schedule)
    with pytest.raises(InputError, match=r"state: has format version 99, newer than 1; upgrade mtlm"):
        weights_after(schedule)


def test_a_diverged_training_is_refused_and_writes_no_checkpoint(tmp_path):
    with pytest.raises(InputError, match="not finite by step 3"):
        weights_after(Schedule(3, (1e30,), tmp_path / "state"))
    assert not (tmp_path / "state").exists()
