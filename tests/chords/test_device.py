import pytest
import torch

from mtlm.io import load_model
from mtlm.language.chords import ChordHMM, ChordLabeller
from tests.chords.songs import song
from tests.devices import simulated_cuda


@pytest.mark.parametrize("table", ["chords", "chord_hmm_supervised"])
def test_labels_on_a_simulated_gpu_equal_the_cpus(table):
    notes, _ = song([0, 21, 5])
    expected, model = load_model(table).label(notes), load_model(table)
    with simulated_cuda() as device:
        assert model.to(device).label(notes) == expected


def test_fitting_and_sampling_stay_on_the_device():
    notes, chords = song([0, 21, 5])
    with simulated_cuda() as device:
        assert ChordLabeller().to(device).fit([notes], [chords]).cue_weights.device == device
        model = ChordHMM(hop_s=0.8, keys=True).to(device).fit([notes], sweeps=6, chains=2)
        assert model.log_prob(model.sample(8)[0]).device == device


@pytest.mark.gpu
def test_cuda_agrees_with_the_cpu():
    notes, _ = song()
    assert load_model("chords").cuda().label(notes) == load_model("chords").label(notes)
    model = load_model("chord_hmm_supervised")
    roll, _ = model.sample(50)
    torch.testing.assert_close(model.log_prob(roll), model.cuda().log_prob(roll.cuda()).cpu(), rtol=1e-4, atol=0)
