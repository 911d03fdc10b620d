import itertools

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

from mtlm.cli import main
from mtlm.errors import InputError
from mtlm.io import load_model, save_model, write_transcription
from mtlm.io.models import TABLES
from mtlm.language.voice import NOTE_VALUES, DurationHMM, MelodyModel
from mtlm.music import Meter, Transcription
from tests.voice.tunes import TUNE, score


@pytest.fixture(scope="module")
def shipped():
    return load_model("voice", MelodyModel)


def test_shipped_models_are_normalised(shipped):
    values = torch.tensor(list(itertools.product(range(len(NOTE_VALUES)), repeat=2)))
    assert float(shipped.durations.log_prob(values).logsumexp(0)) == pytest.approx(0, abs=1e-5)
    for context in ([60], [60, 62], [60, 62, 59], [60, 80, 59, 59]):
        melodies = torch.tensor([[*context, pitch] for pitch in range(10, 111)]).double()
        total = shipped.intervals.log_prob(melodies).logsumexp(0)
        assert float(total) == pytest.approx(float(shipped.intervals.log_prob(melodies[0, :-1])), abs=1e-4)


def test_a_file_of_format_1_scores_as_it_did_and_is_saved_whole(shipped, tmp_path):
    assert "durations.log_emit" in load_file(TABLES / "voice.safetensors")
    save_model(shipped, tmp_path / "again.safetensors")
    for model in (shipped, load_model(tmp_path / "again.safetensors")):
        assert float(model.log_prob(score())) == pytest.approx(-81.33176, abs=1e-4)  # by release 72c3bbf


def test_an_optimiser_leaves_a_normalised_model_that_likes_the_tune_better():
    model = load_model("voice", MelodyModel).requires_grad_()
    model.durations.log_emit = model.durations.log_emit.index_fill(0, torch.tensor([1]), -torch.inf)
    before = model.log_prob(score())
    before.neg().backward()
    for table in (*model.durations.parameters(), *model.intervals.parameters()):
        assert table.isfinite().all() and table.grad.isfinite().all() and table.grad.any()
    torch.optim.Adam(model.parameters(), lr=0.1).step()
    assert model.log_prob(score()) > before + 1
    tables = model.tables()
    for table, dim in zip(tables[:4], (0, 1, 0, 2), strict=True):
        assert table.logsumexp(dim).abs().max() < 1e-5
    assert not tables.log_emit[1].exp().any()
    assert model.log_prob(model.sample(30)).isfinite()


def test_shipped_model_prefers_a_tune_to_its_shuffle(shipped):
    shuffled = [TUNE[index] for index in torch.randperm(len(TUNE))]
    assert shipped.log_prob(score()) > shipped.log_prob(score(shuffled)) + 15


def test_duration_hmm_learns_a_pattern_and_samples_it():
    pattern = torch.tensor([7, 2, 5, 5])
    model = DurationHMM(8).fit([pattern.repeat(12)] * 20, iterations=25)
    assert model.log_prob(pattern.repeat(5)) > -6
    assert_close(
        model.sample(200).bincount(minlength=8)[[7, 2, 5]] / 200, torch.tensor([0.25, 0.25, 0.5]), atol=0.1, rtol=0
    )


def test_training_command_learns_from_a_folder(tmp_path):
    write_transcription(Transcription(score(), meter=Meter(4, 4), tempo=100), tmp_path / "tune.mid")
    assert not main(["train", "voice", str(tmp_path), "--states", "4", "-o", str(tmp_path / "mine.safetensors")])
    model = load_model(tmp_path / "mine.safetensors", MelodyModel)
    assert model.states == 4
    assert model.log_prob(score()) > MelodyModel().log_prob(score()) + 30
    assert len(model.sample(5)) == 5


def test_training_needs_a_melody():
    with pytest.raises(InputError, match="no part is a melody"):
        MelodyModel(2).fit([Transcription(score(TUNE[:3]))])
