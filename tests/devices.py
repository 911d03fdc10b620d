"""A simulated GPU, so that device mistakes fail on a machine that has none.

    with simulated_cuda() as device:
        result = model.to(device)(inputs.to(device))
        assert result.device == device
    assert_close(result, model_on_cpu(inputs))

Tensors on the simulated device hold real values in main memory, so whole systems run on it, data-dependent shapes
included. As on CUDA, it is an error to mix them with CPU tensors or to call `.numpy()` on them. After the block
they are ordinary CPU tensors.

Reads by the host (`.item()`, `bool()`, `.cpu()`, `nonzero`, boolean indexing, ...) are counted by their call stack.
Validation at a function's entry reads once and passes; a read in a loop repeats, and fails after `repeats` times, so
give the test more steps than that. The few reads that `mtlm.inference` makes in each call may repeat from one Gibbs
sweep to the next; its own tests hold that their number does not grow with the sequence.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)

_PROJECT = tuple(str(Path(__file__).parents[1] / folder) for folder in ("mtlm", "tests"))
_READS = {
    *("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__contains__", "is_nonzero", "equal"),
    *("allclose", "nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"),
    *("linalg_cholesky", "linalg_inv", "linalg_solve", "linalg_eigh", "linalg_svd", "inverse", "cholesky"),
}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as", "reshape_as"}
_PACKED = {"_pack_padded_sequence", "_pad_packed_sequence", "gru", "lstm"}
"""Their integer tensors are lengths, which stay on the host."""


class HostReadError(AssertionError):
    """A loop reads values back from the device."""


def _on_device(tensor):
    if tensor.is_sparse:
        return _on_device(tensor._values())
    return getattr(tensor.untyped_storage(), "simulated", False)


def _place(tensor):
    (tensor._values() if tensor.is_sparse else tensor).untyped_storage().simulated = True
    return tensor


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


class SimulatedCuda(TorchFunctionMode):
    """The mode behind `simulated_cuda`. `reads` counts the host's reads by call stack."""

    def __init__(self, repeats=4):
        super().__init__()
        self.repeats = repeats
        self.reads = Counter()

    def __enter__(self):
        # The operators run as on a GPU, but it is their compiled loops that get these tensors, and need no check.
        self._unchecked = mock.patch("mtlm.inference.kernels.self_check.passes", return_value=True)
        self._unchecked.start()
        return super().__enter__()

    def __exit__(self, *error):
        self._unchecked.stop()
        return super().__exit__(*error)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        inputs = _tensors((args, kwargs))
        placed = any(_on_device(tensor) for tensor in inputs)
        if name == "_parse_to":
            device, *rest = func(*args, **kwargs)
            return CUDA if placed else device, *rest
        if name == "__get__" and placed:
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            if func.__self__.__name__ in answers:
                return answers[func.__self__.__name__]
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, args, kwargs)
        if placed:
            self._check(name, args, kwargs, inputs)
        if kwargs.get("device") is not None and torch.device(kwargs["device"]).type in ("cpu", "cuda"):
            placed, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
            if name in ("as_tensor", "asarray"):
                return self._move("cuda" if placed else "cpu", (func(*args, **kwargs),), {})
        result = func(*args, **kwargs)
        if placed:
            given = {tensor.untyped_storage()._cdata for tensor in inputs if not tensor.is_sparse}
            for tensor in _tensors(result):
                # A view of an input stays where that input is.
                new = tensor.is_sparse or tensor.untyped_storage()._cdata not in given
                if new and (name not in _PACKED or tensor.is_floating_point()):
                    _place(tensor)
        return result

    def _move(self, name, args, kwargs):
        tensor, *rest = args
        here, copy = _on_device(tensor), kwargs.pop("copy", False)
        if name in ("cpu", "cuda"):
            there, dtype = name == "cuda", None
        elif others := _tensors((rest, kwargs)):
            there, dtype = _on_device(others[0]), others[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*rest, **kwargs)
            there = here if device is None else device.type == "cuda"
        if here and not there:
            self._read(f"{name}()")
        moved = tensor.to(dtype or tensor.dtype, copy=copy or here != there)
        return _place(moved) if there else moved

    def _check(self, name, args, kwargs, inputs):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert a cuda tensor to numpy; use Tensor.cpu() first")
        if name in _INDEXING:
            indices = _tensors(args[1])
            if not _on_device(args[0]) and any(_on_device(index) for index in indices):
                raise RuntimeError("a cpu tensor is indexed with a cuda tensor")
            fills = name == "__setitem__" and isinstance(args[1], torch.Tensor) and not _tensors(args[2])
            if not fills and any(_on_device(i) and (i.dtype == torch.bool or i.dim() == 0) for i in indices):
                self._read("indexing with a mask or a scalar tensor")
            inputs = _tensors((args[0], args[2:]))
        elif name in _PACKED:
            if any(_on_device(tensor) for tensor in inputs if not tensor.is_floating_point()):
                raise RuntimeError(f"{name} needs its lengths as a cpu tensor")
            inputs = [tensor for tensor in inputs if tensor.is_floating_point()]
        elif (
            name in _READS
            or (name == "where" and len(args) + len(kwargs) == 1)
            or (name == "one_hot" and len(args) + len(kwargs) == 1)
            or (name == "repeat_interleave" and len(inputs) > 1 and "output_size" not in kwargs)
        ):
            self._read(name)
        strays = [tensor for tensor in inputs if tensor.dim() > 0 and not _on_device(tensor)]
        if strays and name not in _MAY_MIX:
            raise RuntimeError(f"{name} mixes cuda tensors with a cpu tensor of shape {list(strays[0].shape)}")

    def _read(self, what):
        frame, stack = sys._getframe(), []
        while frame := frame.f_back:
            if frame.f_code.co_filename.startswith(_PROJECT) and frame.f_code.co_filename != __file__:
                stack.append((frame.f_code.co_filename, frame.f_lineno, frame.f_lasti))
        self.reads[tuple(stack)] += 1
        file, line, _ = stack[0] if stack else ("?", 0, 0)
        once_a_call = Path(file).parts[-2:] == ("inference", "checks.py")
        if self.reads[tuple(stack)] > self.repeats and not once_a_call:
            raise HostReadError(f"{file}:{line} reads from the device in a loop: {what}")


@contextmanager
def simulated_cuda(repeats=4):
    """Yield a CUDA device that works inside the block. One place may read from it `repeats` times."""
    with SimulatedCuda(repeats):
        yield CUDA
