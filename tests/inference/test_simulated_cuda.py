"""The simulated GPU catches what a real one would."""

import pytest
import torch
from torch.nn.utils.rnn import pack_padded_sequence

from mtlm.seeding import seeded
from tests.devices import HostReadError, simulated_cuda


def test_a_module_trains_on_it():
    layer, inputs = torch.nn.Linear(3, 2), torch.randn(4, 3)
    expected = layer(inputs)
    with simulated_cuda() as device, seeded(0, device):
        outputs = layer.to(device)(inputs.to(device))
        outputs.sum().backward()
        made = [outputs.new_zeros(2), torch.tensor([1.0], device=device), torch.as_tensor([1], device=outputs.device)]
        assert {tensor.device for tensor in (outputs, layer.weight, layer.weight.grad, *made)} == {device}
        assert inputs.device.type == "cpu"
        assert torch.equal(outputs.cpu(), expected)


@pytest.mark.parametrize(
    "mistake",
    [lambda x: x + torch.ones(3), lambda x: torch.cat([x, torch.ones(1)]), lambda x: torch.ones(3)[x.long()]],
)
def test_a_stray_cpu_tensor_fails(mistake):
    with simulated_cuda() as device, pytest.raises(RuntimeError, match="cpu tensor"):
        mistake(torch.ones(3, device=device) * torch.tensor(2.0))


def test_a_packed_sequence_keeps_its_lengths_on_the_host():
    values, lengths = torch.randn(3, 2, 1), torch.tensor([3, 2])
    with simulated_cuda() as device:
        packed = pack_padded_sequence(values.to(device), lengths)
        assert packed.data.device == device and packed.batch_sizes.device.type == "cpu"
        with pytest.raises(RuntimeError, match="cpu tensor"):
            pack_padded_sequence(values.to(device), lengths.to(device))


@pytest.mark.parametrize(
    "read",
    [lambda x: x[0].item(), lambda x: bool(x.all()), lambda x: x[x > 0], lambda x: x[x.argmax()], lambda x: x.cpu()],
)
def test_a_read_passes_once_and_fails_in_a_loop(read):
    with simulated_cuda() as device:
        values = torch.ones(3, device=device)
        read(values)
        with pytest.raises(HostReadError, match="in a loop"):
            for _ in range(5):
                read(values)
