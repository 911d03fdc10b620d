"""Time the chain kernels, with default arguments, beside hmmlearn's scaling variant and dynamax under `jit`.

    python experiments/benchmark_kernels.py [device=cuda] [chain=random|sticky|forbidden|peaked] [seconds=1.0]

Needs the `bench` extra. Each time is the best in `seconds` of calls, after one that checks that the three agree.
The peers get their inputs ready in their own form, and hmmlearn is called below its input validation.
`scale` multiplies the lengths.
"""

import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import torch
from dynamax.hidden_markov_model import hmm_filter, hmm_posterior_mode
from hmmlearn import _hmmc
from timing import best_time, settings
from torch import Tensor

from mtlm.inference import log_likelihood, viterbi

SHAPES = [(1, 30000, 24), (64, 1000, 24), (32, 500, 256)]
TURNS = 3
Calls = dict[str, Callable[[], Any]]


def random_chain(kind: str, batch: int, steps: int, states: int) -> tuple[Tensor, Tensor, Tensor]:
    logits, log_emit, stay = torch.randn(states, states), torch.randn(batch, steps, states), torch.eye(states)
    if kind == "sticky":
        logits = (0.95 * stay + 0.05 * logits.softmax(-1)).log()
    elif kind == "forbidden":
        logits = logits.masked_fill((torch.rand(states, states) < 0.5) & (stay == 0), -torch.inf)
    elif kind == "peaked":
        log_emit *= 200
    elif kind != "random":
        raise SystemExit(f"unknown chain {kind!r}; choose from random, sticky, forbidden, peaked")
    return torch.randn(states).log_softmax(-1), logits.log_softmax(-1), log_emit - log_emit.amax(-1, keepdim=True)


def hmmlearn_calls(log_init: Tensor, log_trans: Tensor, log_emit: Tensor) -> Calls:
    init, trans, emit = log_init.double().exp().numpy(), log_trans.double().exp().numpy(), log_emit.double().numpy()
    return {
        "log_likelihood": lambda: [_hmmc.forward_scaling(init, trans, np.exp(each))[0] for each in emit],
        "viterbi": lambda: [_hmmc.viterbi(init, trans, each)[1] for each in emit],
    }


def dynamax_calls(log_init: Tensor, log_trans: Tensor, log_emit: Tensor) -> Calls:
    arrays = [jax.numpy.asarray(each.numpy()) for each in (log_init.exp(), log_trans.exp(), log_emit)]
    total = jax.jit(jax.vmap(lambda *chain: hmm_filter(*chain).marginal_loglik, (None, None, 0)))
    mode = jax.jit(jax.vmap(hmm_posterior_mode, (None, None, 0)))
    return {
        "log_likelihood": lambda: total(*arrays).block_until_ready(),
        "viterbi": lambda: mode(*arrays).block_until_ready(),
    }


def race(calls: list[Callable[[], Any]], device: str, seconds: float) -> list[float]:
    """Each call's best time in about `seconds`. They take turns, so that a change of load on the machine hits all."""
    best, spent = [math.inf] * len(calls), [0.0] * len(calls)
    for turn in range(1, TURNS + 1):
        for index, call in enumerate(calls):
            while spent[index] < seconds * turn / TURNS:
                time = best_time(call, device, repeats=1)
                best[index], spent[index] = min(best[index], time), spent[index] + time
    return best


def main() -> None:
    options = settings(chain="random", seconds=1.0, scale=1.0)
    torch.manual_seed(0)
    print(f"{options.chain} chains, float32 on {options.device}, {torch.get_num_threads()} threads; times in ms")
    print(f"{'kernel':15}{'(batch, steps, states)':>23}{'mtlm':>9}{'hmmlearn':>10}{'dynamax':>9}{'speed-up':>10}")
    ratios = []
    for shape in ((batch, round(options.scale * steps), states) for batch, steps, states in SHAPES):
        chain = random_chain(options.chain, *shape)
        peers = hmmlearn_calls(*chain), dynamax_calls(*chain)
        for kernel in (log_likelihood, viterbi):
            ours, name = partial(kernel, *(each.to(options.device) for each in chain)), kernel.__name__
            result = ours()
            for peer in peers:
                expected = np.asarray(peer[name]())
                if kernel is viterbi:
                    # Paths whose scores tie to within float32 rounding may differ.
                    assert (result.path.cpu().numpy() == expected).mean() > 0.98
                else:
                    np.testing.assert_allclose(result.cpu().numpy(), expected, rtol=1e-3)
            own, *others = race([ours, *(peer[name] for peer in peers)], options.device, options.seconds)
            ratios.append(min(others) / own)
            times = f"{1e3 * own:9.1f}{1e3 * others[0]:10.1f}{1e3 * others[1]:9.1f}"
            print(f"{name:15}{shape!s:>23}{times}{ratios[-1]:10.2f}", flush=True)
    mean = math.exp(statistics.mean(map(math.log, ratios)))
    print(f"against the faster peer: geometric mean {mean:.2f}, worst case {min(ratios):.2f}")


if __name__ == "__main__":
    main()
