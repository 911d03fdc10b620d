"""A take may have more presses than cuDNN allows steps in one call of an LSTM."""

import torch
from torch.testing import assert_close

from mtlm.networks.hands.network import BiLSTM

CUDNN_STEPS = 65_535


@torch.no_grad()
def test_no_call_of_an_lstm_passes_cudnns_limit_and_the_result_is_that_of_one_call():
    layer = BiLSTM(4)
    x = torch.randn(1, 70_000, 4)
    normed = layer.norm(x)
    both = torch.cat([layer.ahead(normed)[0], layer.back(normed.flip(1))[0].flip(1)], -1)

    steps = []
    for lstm in (layer.ahead, layer.back):
        lstm.register_forward_pre_hook(lambda _, inputs: steps.append(inputs[0].shape[1]))
    assert_close(layer(x, torch.tensor([70_000])), x + layer.mix(2 * both))
    assert max(steps) <= CUDNN_STEPS
