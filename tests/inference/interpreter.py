"""Triton without a GPU: running a file of tests under its interpreter, and compiling a kernel for a given GPU."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"


def run_interpreted(*files):
    """Run these test files in a process of their own, since Triton chooses its interpreter when it is imported."""
    triton = pytest.importorskip("triton")
    if triton.__version__.startswith("3.6.") and np.lib.NumpyVersion(np.__version__) >= "2.4.0":
        pytest.skip("the interpreter of Triton 3.6 cannot run a loop under NumPy 2.4")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def compiles(kernel, types, constants, capability, warps, default):
    """Whether `kernel` gives a binary for this compute capability. `types` names the arguments not of the `default`."""
    import triton
    from triton.backends.compiler import GPUTarget

    types = types | dict.fromkeys(constants, "constexpr")
    signature = {argument: types.get(argument, default) for argument in kernel.arg_names}
    source = triton.compiler.ASTSource(kernel, signature, constants)
    options = {"num_warps": warps, "num_stages": 1}
    return bool(triton.compile(source, target=GPUTarget("cuda", capability, 32), options=options).asm["cubin"])
