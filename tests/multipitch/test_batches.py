import pytest
import torch

import mtlm
from mtlm.features.audio import resample
from mtlm.music import Audio
from mtlm.systems.multipitch import predictions
from tests.multipitch.music import CADENCE


@pytest.fixture(scope="module")
def sources(cadence):
    """Of different lengths, rates, tunings and levels. Two end while a chord sounds."""
    samples, rate = cadence.samples, cadence.sample_rate
    flat = Audio(0.01 * samples[: int(0.9 * rate)], round(rate * 2 ** (-30 / 1200)))
    return [Audio(samples[: int(2.7 * rate)], rate), CADENCE, flat, resample(Audio(samples[: 2 * rate], rate), 11025)]


def test_a_piece_does_not_depend_on_its_batch(model, sources, monkeypatch):
    monkeypatch.setattr(predictions, "_BLOCK_S", 2)
    monkeypatch.setattr(predictions, "_MARGIN_S", 1)
    alone = [model.observe([source]) for source in sources]
    results = [model.write(model(evidence))[0] for evidence in alone]
    assert list(results[1].notes) == list(CADENCE) and all(len(result.notes) >= 3 for result in results)
    for order in ([0, 1, 2, 3], [3, 2, 1, 0]):
        batch = model.observe([sources[index] for index in order])
        for place, (index, result) in enumerate(zip(order, model.write(model(batch)), strict=True)):
            for name in ("onset", "sounding", "release", "force", "level"):
                own = getattr(alone[index], name)[0]
                torch.testing.assert_close(getattr(batch, name)[place, : len(own)], own, atol=1e-3, rtol=0)
            torch.testing.assert_close(result.notes.columns(), results[index].notes.columns(), atol=1e-4, rtol=0)
            assert [chord.label for chord in result.chords] == [chord.label for chord in results[index].chords]
            assert result.diagnostics == pytest.approx(results[index].diagnostics, abs=1e-3)


def test_a_bad_piece_fails_alone_and_alternatives_differ(model, sources):
    batch = [sources[2], Audio(torch.zeros(7), 16000), CADENCE]
    with pytest.warns(UserWarning, match="too short"):
        heard, failed, given = mtlm.transcribe_batch(batch, model, alternatives=3)
    assert isinstance(failed, mtlm.InputError) and given.alternatives == ()
    assert len({tuple(score.notes) for score in (heard, *heard.alternatives)}) == 3


def test_a_loss_on_the_notes_reaches_the_network(sources):
    model = mtlm.systems.multipitch.MultipitchTranscriber().requires_grad_()
    (-model(model.observe(sources[1:])).log_prob([CADENCE] * 3).sum()).backward()
    for part in (model.observation.network, model.language):
        assert all(p.grad.isfinite().all() and p.grad.any() for p in part.parameters())
