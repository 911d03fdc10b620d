import itertools

import pytest
import torch

from mtlm.errors import InputError
from mtlm.io import load_model, save_model
from mtlm.language import LanguageModel
from mtlm.language.note_chain import OFF, ON, RELEASE, STRIKE, NoteChain
from mtlm.language.note_states import nearest_states
from mtlm.networks.piano import PianoModel
from mtlm.systems.multipitch import MultipitchTranscriber
from tests.multipitch.music import CADENCE, notes_of


def test_the_chain_is_a_distribution_with_the_given_means():
    chain = NoteChain(rest_s=2, note_s=0.4)
    log_init, log_trans = chain(0.02, torch.zeros((), dtype=torch.float64))
    assert isinstance(chain, LanguageModel) and (chain.rest_s, chain.note_s, chain.repeat) == (2, 0.4, 0.2)
    assert log_init.exp().tolist() == pytest.approx([0.98, 0.01, 0.01, 0])
    rows = [[0.99, 0.01, 0, 0], [0, 0, 1, 0], [0, 0.01, 0.95, 0.04], [0.99, 0.01, 0, 0]]
    torch.testing.assert_close(log_trans.exp(), torch.tensor(rows).double())
    with pytest.raises(InputError):
        NoteChain(repeat=1)


@pytest.mark.parametrize("hop_s", [0.001, 0.02, 0.1, 30.0])
def test_all_paths_sum_to_one_at_any_hop(hop_s):
    paths = torch.tensor(list(itertools.product(range(4), repeat=4)))[..., None]
    assert NoteChain().log_prob(paths, hop_s=hop_s).logsumexp(0) == pytest.approx(0, abs=1e-5)


def test_fit_finds_the_chain_that_was_sampled():
    states = NoteChain(rest_s=1, note_s=0.3, repeat=0.4).sample(2000)
    fitted = NoteChain().fit([states])
    assert (fitted.rest_s, fitted.note_s, fitted.repeat) == pytest.approx((1, 0.3, 0.4), rel=0.08)
    assert fitted.log_prob(states) > NoteChain().log_prob(states) > -torch.inf


def test_notes_are_fitted_and_scored():
    fitted = NoteChain().fit([CADENCE] * 5)
    assert fitted.note_s == pytest.approx(0.9, rel=0.1) and fitted.repeat < 0.05
    assert fitted.log_prob(CADENCE) > NoteChain().log_prob(CADENCE) > -torch.inf
    assert NoteChain().log_prob(CADENCE[:0]).isfinite()
    with pytest.raises(InputError, match="no note"):
        NoteChain().fit([CADENCE[:0]])


@pytest.mark.parametrize("rate", [0.01, 100.0])
def test_any_step_leaves_a_chain_that_is_valid_and_can_be_saved(rate, tmp_path):
    chain = NoteChain().requires_grad_()
    states = NoteChain(0.2, 0.1, 0.5).sample(50)
    (-chain.log_prob(states)).backward()
    assert all(p.grad.isfinite() and p.grad != 0 for p in chain.parameters())
    torch.optim.SGD(chain.parameters(), rate).step()
    assert chain.rest_s < 8
    torch.testing.assert_close(chain(0.02, torch.zeros(()))[1].logsumexp(1), torch.zeros(4))
    save_model(chain, tmp_path / "chain.safetensors")
    assert load_model(tmp_path / "chain.safetensors").log_prob(states) == chain.log_prob(states) > -torch.inf


def test_a_state_from_before_the_chain_had_parameters_loads(model):
    other = MultipitchTranscriber(model.observation, model.chords, NoteChain(note_s=0.3))
    other.load_state_dict({key: value for key, value in model.state_dict().items() if not key.startswith("language")})
    assert other.language.note_s == 0.3


def test_a_state_with_the_network_of_no_stages_and_no_context_loads(cadence):
    old, new = MultipitchTranscriber(PianoModel(48)), MultipitchTranscriber()
    old.observation.templates = new.observation.templates
    new.load_state_dict({key: value for key, value in old.state_dict().items() if not key.startswith("context")})
    assert new.observation.config() == {"width": 48, "depth": 0}
    assert torch.equal(new.observe([cadence]).onset, old.observe([cadence]).onset)


@pytest.mark.parametrize(
    ("spans", "expected"),
    [
        ([(1, 3.5)], [OFF, STRIKE, ON, ON, RELEASE, OFF]),
        ([(1, 1)], [OFF, STRIKE, ON, RELEASE, OFF, OFF]),
        ([(0, 5), (2, 3)], [STRIKE, ON, STRIKE, ON, ON, RELEASE]),
        ([(1, 3), (1.1, 2)], [OFF, STRIKE, ON, RELEASE, OFF, OFF]),
        ([(-5, 2), (5, 99)], [ON, ON, RELEASE, OFF, OFF, STRIKE]),
        ([(-5, -2), (8, 9)], [OFF] * 6),
    ],
    ids=["plain", "no length", "overlap", "doubled", "over the edges", "outside"],
)
def test_notes_become_the_nearest_states(spans, expected):
    notes = notes_of(*((0.02 * onset, 0.02 * offset, pitch, 64) for onset, offset in spans for pitch in (59, 60, 61)))
    states = nearest_states([notes], torch.tensor([6]), 0.02, range(60, 61), *NoteChain()(0.02, torch.zeros(())))
    assert states.flatten().tolist() == expected
