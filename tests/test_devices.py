"""Devices that cannot be used, and settings that would round the kernels' products."""

import pytest
import torch

from mtlm import InputError
from mtlm.inference import Composed, log_likelihood, posteriors
from mtlm.inference.semirings import full_precision
from mtlm.systems.devices import choose_command_device, choose_device


def pretend(monkeypatch, backend, error, failing):
    """A machine that lists one such device, on which the `failing` dtypes raise `error`."""
    ones = torch.ones

    def probe(size, dtype, device):
        if dtype in failing:
            raise error
        return ones(size)

    monkeypatch.setattr(backend, "is_available", lambda: True)
    monkeypatch.setattr(backend, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", probe)


def test_a_device_without_float64_is_refused_by_name(monkeypatch):
    pretend(monkeypatch, torch.mps, TypeError("Cannot convert a MPS Tensor to float64 dtype"), [torch.float64])
    with pytest.raises(InputError, match="device mps has no float64"):
        choose_device("mps")


def test_a_gpu_that_torch_cannot_drive_is_refused_if_named_and_passed_over_if_not(monkeypatch):
    error = RuntimeError("CUDA error: no kernel image is available\nFor debugging consider ...")
    pretend(monkeypatch, torch.cuda, error, [torch.float32, torch.float64])
    with pytest.raises(InputError, match=r"device cuda:0 does not work with torch .*no kernel image is available\)"):
        choose_device("cuda:0")
    with pytest.warns(UserWarning, match="computing on the CPU"):
        assert choose_device().type == "cpu"


def test_a_working_gpu_is_the_default(monkeypatch):
    pretend(monkeypatch, torch.cuda, None, [])
    assert choose_device().type == "cuda"


def test_a_command_on_one_small_file_does_not_start_the_gpu(monkeypatch, tmp_path):
    small, large = tmp_path / "take.mid", tmp_path / "concert.wav"
    small.touch()
    with large.open("wb") as file:
        file.truncate(40_000_000)
    monkeypatch.setattr("mtlm.systems.devices.choose_device", lambda name: torch.device("cuda"))
    cases = (None, [small]), ("auto", [small]), ("cuda", [small]), (None, [small, small]), (None, [large])
    assert [choose_command_device(*case).type for case in cases] == ["cpu", "cpu", "cuda", "cuda", "cuda"]


@pytest.fixture
def set_precision():
    before = []

    def change(backend, precision):
        before.append((backend, backend.fp32_precision))
        backend.fp32_precision = precision

    yield change
    for backend, precision in before:
        backend.fp32_precision = precision


def test_tf32_is_off_inside_and_restored_after(set_precision):
    backends = torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.cudnn.rnn
    for backend in backends:
        set_precision(backend, "tf32")
    with full_precision(torch.device("cuda")):
        assert [backend.fp32_precision for backend in backends] == ["ieee"] * 3
    assert [backend.fp32_precision for backend in backends] == ["tf32"] * 3


@pytest.mark.parametrize("kernels", ["auto", "torch"])
def test_no_product_of_a_kernel_runs_at_the_callers_lower_precision(set_precision, monkeypatch, kernels):
    seen = []

    def watched(product):
        return lambda *arguments: seen.append(torch.backends.mkldnn.matmul.fp32_precision) or product(*arguments)

    monkeypatch.setenv("MTLM_KERNELS", kernels)
    monkeypatch.setattr(torch, "einsum", watched(torch.einsum))
    monkeypatch.setattr(torch.Tensor, "__matmul__", watched(torch.matmul))
    set_precision(torch.backends.mkldnn.matmul, "bf16")
    log_init, log_trans, log_emit = torch.randn(24), torch.randn(24, 24, requires_grad=True), torch.randn(4, 20, 24)
    posteriors(log_init, Composed(log_trans), log_emit)
    log_likelihood(log_init, log_trans, log_emit).sum().backward()
    assert set(seen) == {"ieee"}
