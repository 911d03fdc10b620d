import itertools

import pytest
import torch
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.inference import Switching, TimeVarying, log_likelihood, viterbi


def test_it_is_the_matrix_of_its_definition():
    regime, value, stay, enter = torch.randn(2, 2), torch.randn(4, 2, 3, 3), torch.randn(4, 5), torch.randn(4, 5, 3)
    matrix = torch.full((4, 5, 6, 6), -torch.inf)
    for r, v, s, w in itertools.product(range(2), range(3), repeat=2):
        if v != w:
            matrix[..., 3 * r + v, 3 * s + w] = regime[r, s] + value[:, s, v, w, None] + enter[..., w]
        elif r == s:
            matrix[..., 3 * r + v, 3 * s + w] = stay
    first, emit, lengths = torch.randn(6), 2 * torch.randn(4, 6, 6), torch.tensor([6, 1, 4, 6])
    for solve in (log_likelihood, viterbi):
        expected = solve(first, TimeVarying(matrix), emit, lengths)
        assert_close(solve(first, Switching(regime, value, stay, enter), emit, lengths), expected)
    with pytest.raises(InputError):
        Switching(regime, value, stay, enter[..., :2])
