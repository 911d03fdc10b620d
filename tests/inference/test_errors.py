"""Bad arguments, impossible sequences, and the modes that a caller may be in."""

import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from mtlm.errors import InputError
from mtlm.inference import (
    ImpossibleSequenceError,
    TimeVarying,
    expected_transitions,
    log_likelihood,
    posteriors,
    sample_paths,
    viterbi,
)
from tests.inference.oracle import KINDS, operator, weights

DECODERS = [posteriors, expected_transitions, viterbi, sample_paths]
both_paths = pytest.mark.parametrize("kind", ["tensor", "banded"])


@both_paths
@pytest.mark.parametrize("frame", [0, 41, 69])
def test_a_frame_that_no_state_can_emit_is_named(kind, frame):
    log_emit = weights(2, 70, 4)
    log_emit[1, frame] = -torch.inf
    arguments = (weights(4), operator(kind, (), 70)[0], log_emit)
    assert log_likelihood(*arguments).isneginf().tolist() == [False, True]
    for function in DECODERS:
        with pytest.raises(ImpossibleSequenceError, match=f"no state can emit frame {frame} of sequence 1"):
            function(*arguments)


@both_paths
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_nan_emissions_name_the_frame(kind, value):
    log_emit = weights(70, 4)
    log_emit[33, 2] = value
    for function in [log_likelihood, *DECODERS]:
        with pytest.raises(InputError, match=r"log_emit is NaN or \+inf at frame 33$"):
            function(weights(4), operator(kind, (), 70)[0], log_emit)


@pytest.mark.parametrize("position", [0, 1])
def test_nan_parameters_are_named(position):
    arguments = [weights(3), weights(3, 3), weights(6, 3)]
    arguments[position][0] = torch.nan
    for function in [log_likelihood, *DECODERS]:
        with pytest.raises(InputError, match=["log_init", "log_trans"][position] + " is NaN"):
            function(*arguments)


def test_forbidden_transitions_can_make_a_sequence_impossible():
    arguments = [torch.zeros(2), torch.eye(2).log(), torch.eye(2)[[0, 0, 0, 1, 1]].log()]
    with pytest.raises(ImpossibleSequenceError, match=r"no allowed path .* frame 3"):
        viterbi(*arguments)
    gradients = torch.autograd.grad(log_likelihood(*(each.requires_grad_() for each in arguments)), arguments)
    assert all((gradient == 0).all() for gradient in gradients)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(3), torch.zeros(3, 3), torch.zeros(5, 4)), "numbers of states differ"),
        ((torch.zeros(3), torch.zeros(3), torch.zeros(5, 3)), "must have shape"),
        ((torch.zeros(3), torch.zeros(3, 3), torch.zeros(0, 3)), "T, S >= 1"),
        ((torch.zeros(2, 3), torch.zeros(3, 3), torch.zeros(4, 5, 3)), "do not broadcast"),
        ((torch.zeros(3), TimeVarying(torch.zeros(5, 3, 3)), torch.zeros(5, 3)), "need 4 transitions"),
        ((torch.zeros(3), torch.zeros(3, 3), torch.zeros(2, 5, 3), torch.tensor([0, 5])), "from 1 to 5"),
        ((torch.zeros(3), torch.zeros(3, 3), torch.zeros(2, 5, 3), torch.tensor([6, 5])), "from 1 to 5"),
        ((torch.zeros(3).long(), torch.zeros(3, 3).long(), torch.zeros(5, 3).long()), "floating point"),
    ],
)
def test_bad_shapes_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        log_likelihood(*arguments)


@pytest.mark.parametrize("varying", [False, True])
def test_padding_may_hold_anything(varying):
    log_init, log_emit = weights(4), weights(6, 4)
    log_trans = weights(5, 4, 4) if varying else weights(4, 4)
    expected = log_likelihood(log_init, TimeVarying(log_trans[:2]) if varying else log_trans, log_emit[:3])
    log_emit[3:] = torch.nan
    if varying:
        log_trans[2:] = torch.nan
    inputs = (log_trans.requires_grad_(), log_emit.requires_grad_())
    total = log_likelihood(log_init, TimeVarying(log_trans) if varying else log_trans, log_emit, torch.tensor(3))
    assert_close(total, expected)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(total, inputs))


@both_paths
@pytest.mark.parametrize("shape", [(1, 4), (0, 5, 4)])
def test_one_frame_and_an_empty_batch(kind, shape):
    log_init, log_emit = weights(4), weights(*shape)
    arguments = (log_init, operator(kind, (), shape[-2])[0], log_emit)
    assert_close(log_likelihood(*arguments), (log_init + log_emit[..., 0, :]).logsumexp(-1))
    assert_close(posteriors(*arguments), (log_init + log_emit).softmax(-1))
    assert_close(viterbi(*arguments).path, (log_init + log_emit).argmax(-1))
    assert (expected_transitions(*arguments) == 0).all() and sample_paths(*arguments).shape == shape[:-1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_single(kind, dtype):
    transition, matrices, _ = operator(kind, (), 12, lambda *shape: weights(*shape, dtype=dtype))
    log_init, log_emit = weights(4, dtype=dtype), weights(12, 4, dtype=dtype)
    for function in (log_likelihood, posteriors):
        expected = function(log_init.double(), TimeVarying(matrices), log_emit.double()).to(dtype)
        assert_close(function(log_init, transition, log_emit), expected, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("kind", ["tensor", "sparse", "factored"])
@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")])
def test_the_callers_mode_changes_nothing(kind, mode):
    def results():
        torch.manual_seed(1)
        transition = operator(kind, (2,), 6, lambda *shape: weights(*shape).float())[0]
        arguments = (weights(4).float(), transition, weights(6, 4).float(), torch.tensor([6, 4]))
        return [function(*arguments) for function in (log_likelihood, *DECODERS)]

    with mode():
        found = results()
    assert_close(found, results())


def test_second_derivatives_and_function_transforms():
    log_init, log_trans, log_emit = inputs = [weights(*shape).requires_grad_() for shape in [(2,), (2, 2), (2, 3, 2)]]
    assert torch.autograd.gradgradcheck(log_likelihood, inputs, fast_mode=True)
    each = torch.func.vmap(torch.func.grad(log_likelihood, argnums=2), (None, None, 0))(log_init, log_trans, log_emit)
    assert_close(each, posteriors(*inputs))


@both_paths
def test_arguments_are_left_as_they_were(kind):
    log_init, (transition, matrices, _), log_emit = weights(4), operator(kind, (), 70), weights(70, 4)
    before = [each.clone() for each in (log_init, matrices, log_emit)]
    for function in (log_likelihood, *DECODERS):
        function(log_init, transition, log_emit)
    assert_close([log_init, matrices, log_emit], before, rtol=0, atol=0)


def test_decoding_loads_no_heavy_library():
    script = (
        "import sys, torch; from mtlm.inference import Factored, log_likelihood, posteriors, sample_paths, viterbi\n"
        "for moves in (torch.zeros(4, 4), Factored(torch.zeros(2, 2), torch.zeros(2, 2))):\n"
        "    for function in (log_likelihood, posteriors, sample_paths, viterbi):\n"
        "        function(torch.zeros(4), moves, torch.randn(100, 4))\n"
        "print(*{'pyro', 'sympy', 'torch._dynamo'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"
