"""Ragged batches, draws as scores, the loss, and a language model of a user's own."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import mtlm
from mtlm.datasets.singing import SimulatedSinging, sing
from mtlm.errors import InputError
from mtlm.music import Audio
from mtlm.systems import Gibbs, Viterbi
from mtlm.systems.singing import SingingTranscriber
from tests.singing.songs import TUNE, WALTZ, beats_of, clean_contour, line, recording, rows_of, written


@pytest.fixture(scope="module")
def model():
    return SingingTranscriber()


@pytest.fixture(scope="module")
def pieces():
    return [SimulatedSinging(bars=bars).load(f"song{bars:03d}") for bars in (3, 2)]


def observed(model, pieces):
    return model.observe([piece.source for piece in pieces], beats=[piece.options["beats"] for piece in pieces])


def test_a_song_depends_on_neither_its_neighbours_nor_their_order(model):
    low = [(onset, length, pitch - 17 * (pitch < 64)) for onset, length, pitch in TUNE[:8]]
    songs = [
        (sing(written(TUNE[:14])), beats_of([4, 4, 1, 4, 4]), None),
        (sing(written(WALTZ[:7])), beats_of([12]).time_s, None),
        (clean_contour(low, hop_s=0.023, cents=30), None, "4/4"),
        (recording(written(WALTZ[:4]), 8000), beats_of([2] * 2, tempo=100 / 1.5), "6/8"),
        (recording(written(TUNE[:5])), beats_of([4]), None),
    ]
    alone = [model.transcribe(source, Viterbi(), beats=beats, meter=meter) for source, beats, meter in songs]
    assert len({result.meter for result in alone}) == 3
    for order in ([0, 1, 2, 3, 4], [4, 2, 3]):
        sources, beats, meters = zip(*(songs[at] for at in order), strict=True)
        results = model.write(model(model.observe(sources, beats=beats, meter=meters), Viterbi()))
        for at, result in zip(order, results, strict=True):
            assert (rows_of(result), result.meter) == (rows_of(alone[at]), alone[at].meter)
            assert_close(result.notes.columns(), alone[at].notes.columns(), atol=1e-4, rtol=0)
            assert result.log_prob == pytest.approx(alone[at].log_prob, abs=1e-3)


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += 1
        return func(*args, **(kwargs or {}))


def test_further_songs_add_few_operations(model, pieces):
    with Operations() as one:
        model.write(model(observed(model, pieces[:1]), Gibbs(2)))
    with Operations() as four:
        model.write(model(observed(model, pieces[:1] * 4), Gibbs(2)))
    assert four.count < 1.5 * one.count


def test_a_bad_song_fails_alone(model):
    contour, beats = clean_contour(TUNE[:5]), beats_of([4])
    sources, given = [contour, Audio(torch.zeros(8000), 8000), contour], [beats, beats, beats.time_s + 100]
    with pytest.warns(UserWarning, match="not transcribed"):
        good, silent, apart = mtlm.transcribe_batch(sources, model, inference=Viterbi(), beats=given)
    assert rows_of(good) == TUNE[:5]
    assert "no voiced frame" in str(silent)
    assert "do not overlap" in str(apart)
    with pytest.raises(InputError, match="source 1: the beats"):
        model.observe([contour, contour], beats=given[1:])
    with pytest.raises(InputError, match="do not overlap"):
        model.transcribe_batch([contour, contour], given[1:], Viterbi())


@pytest.mark.parametrize("method", [Viterbi(), Gibbs(8)])
def test_draws_are_whole_scores(model, pieces, method):
    for result in model.write(model(observed(model, pieces), method), samples=4):
        assert len(result.alternatives) == 4
        assert len({tuple(rows_of(other)) for other in result.alternatives}) > 1
        for other in result.alternatives:
            assert (other.meter, other.title) == (result.meter, result.title)
            assert other.log_prob <= result.log_prob + 1e-3
            assert other.notes.confidence.isfinite().all()
    result = model.transcribe(pieces[0].source, method, alternatives=2, **pieces[0].options)
    assert len({tuple(rows_of(each)) for each in (result, *result.alternatives)}) == 2


@pytest.mark.parametrize("language", ["singing", "singing_psp10"])
def test_written_notes_have_a_log_prob(language):
    model, rows = SingingTranscriber(language), line("r:1 60:1 62:6 r:1 | 64:1 r:7 60:2")
    sources = [clean_contour(rows), clean_contour(WALTZ[:4])]
    posterior = model(model.observe(sources, beats=[beats_of([4, 1, 4, 4, 4, 4]), beats_of([3] * 2)]), Viterbi())
    results = model.write(posterior)
    own = posterior.log_prob(results)
    assert own.isfinite().all()
    assert (own <= 0).all()
    wrong = [replace(result.notes, pitch=result.notes.pitch + 1) for result in results]
    assert (posterior.log_prob(wrong) < own - 20).all()


def test_a_network_and_the_tables_learn_through_the_loss(pieces):
    model = SingingTranscriber().requires_grad_()
    evidence, gain = observed(model, pieces), torch.tensor(0.1, requires_grad=True)
    optimiser, losses = torch.optim.Adam([gain, *model.parameters()], lr=0.1), []
    for _ in range(3):
        posterior = model(replace(evidence, log_likelihood=gain * evidence.log_likelihood), Viterbi())
        losses.append(-posterior.log_prob([piece.reference for piece in pieces]).sum())
        optimiser.zero_grad()
        losses[-1].backward()
        assert all(each.grad.isfinite().all() and each.grad.any() for each in (gain, *model.parameters()))
        optimiser.step()
    assert losses[0] > losses[1] > losses[2] > 0


def test_the_examples_in_the_docs():
    page = (Path(__file__).parents[2] / "docs" / "singing.md").read_text(encoding="utf-8")
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    model = SingingTranscriber(names["Pentatonic"]())
    assert [method.name for method in model.methods()] == ["gibbs", "viterbi", "beam"]
    assert model.language.log_prob(model.language.sample(4)).isfinite().all()

    class Brief(names["Pentatonic"]):
        def tables(self):
            durations = super().tables().durations.masked_fill(torch.arange(16) >= 12, -torch.inf)
            return super().tables()._replace(durations=durations.log_softmax(-1))

    tunes, beats = [TUNE[:14], WALTZ[:4]], [beats_of([4] * 3), beats_of([3] * 2)]
    for method in (Viterbi(), Gibbs(4)):
        results = SingingTranscriber(Brief()).transcribe_batch([*map(clean_contour, tunes)], beats, method)
        assert [rows_of(result) for result in results] == tunes
