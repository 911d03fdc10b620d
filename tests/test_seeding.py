"""A seed fixes a call in any thread, and the caller's generator stays as it was."""

import time
from concurrent.futures import ThreadPoolExecutor

import torch

from mtlm.io import load_model
from mtlm.seeding import seeded


def draws(seed):
    with seeded(seed):
        values = []
        for _ in range(10):
            values.append(float(torch.rand(())))
            time.sleep(0.001)  # lets another thread run
        with seeded(seed + 1):
            values.append(float(torch.rand(())))
    load_model("rhythm_cues")  # Its constructor draws too.
    return values


def test_calls_from_several_threads_keep_their_seeds_and_the_callers_generator():
    before = torch.get_rng_state()
    alone = [draws(seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(draws, range(6))) == alone
    assert torch.get_rng_state().equal(before)
