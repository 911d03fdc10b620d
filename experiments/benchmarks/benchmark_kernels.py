"""Time the chain kernels, with default arguments, beside hmmlearn's scaling variant and dynamax under `jit`.

    python experiments/benchmarks/benchmark_kernels.py [device=cuda] [chain=random,sticky,forbidden,peaked]
        [seconds=1.0]

Needs the `bench` extra. Each time is the best in `seconds` of calls, after one that checks that the three agree.
The peers get their inputs ready in their own form, and hmmlearn is called below its input validation.
A sticky chain has 10 added to its diagonal's logits. `scale` multiplies the lengths, and `kernels` picks some.
"""

import itertools
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import torch
from dynamax.hidden_markov_model import hmm_filter, hmm_posterior_mode, hmm_smoother
from hmmlearn import _hmmc
from torch import Tensor

from experiments.timing import figure, race, settings
from mtlm import inference

SHAPES = [(1, 30000, 24), (64, 1000, 24), (32, 500, 256)]
Calls = dict[str, Callable[[], Any]]


def random_chain(kind: str, batch: int, steps: int, states: int) -> tuple[Tensor, Tensor, Tensor]:
    logits, log_emit, stay = torch.randn(states, states), torch.randn(batch, steps, states), torch.eye(states)
    if kind == "sticky":
        logits += 10 * stay
    elif kind == "forbidden":
        logits = logits.masked_fill((torch.rand(states, states) < 0.5) & (stay == 0), -torch.inf)
    elif kind == "peaked":
        log_emit *= 200
    elif kind != "random":
        raise SystemExit(f"unknown chain {kind!r}; choose from random, sticky, forbidden, peaked")
    return torch.randn(states).log_softmax(-1), logits.log_softmax(-1), log_emit - log_emit.amax(-1, keepdim=True)


def hmmlearn_calls(log_init: Tensor, log_trans: Tensor, log_emit: Tensor) -> Calls:
    init, trans, emit = log_init.double().exp().numpy(), log_trans.double().exp().numpy(), log_emit.double().numpy()

    def smoothed(frames: np.ndarray) -> np.ndarray:
        _, joint, scales = _hmmc.forward_scaling(init, trans, frames)
        joint *= _hmmc.backward_scaling(init, trans, frames, scales)
        return joint / joint.sum(1, keepdims=True)

    return {
        "log_likelihood": lambda: [_hmmc.forward_scaling(init, trans, np.exp(each))[0] for each in emit],
        "viterbi": lambda: [_hmmc.viterbi(init, trans, each)[1] for each in emit],
        "posteriors": lambda: [smoothed(np.exp(each)) for each in emit],
    }


def dynamax_calls(log_init: Tensor, log_trans: Tensor, log_emit: Tensor) -> Calls:
    arrays = [jax.numpy.asarray(each.numpy()) for each in (log_init.exp(), log_trans.exp(), log_emit)]
    kernels = {
        "log_likelihood": lambda *chain: hmm_filter(*chain).marginal_loglik,
        "viterbi": hmm_posterior_mode,
        "posteriors": lambda *chain: hmm_smoother(*chain).smoothed_probs,
    }
    compiled = {name: jax.jit(jax.vmap(kernel, (None, None, 0))) for name, kernel in kernels.items()}
    return {name: lambda kernel=kernel: kernel(*arrays).block_until_ready() for name, kernel in compiled.items()}


def check(name: str, result: Any, expected: np.ndarray) -> None:
    if name == "viterbi":
        # Paths whose scores tie to within float32 rounding may differ.
        assert (result.path.cpu().numpy() == expected).mean() > 0.98
    else:
        np.testing.assert_allclose(result.cpu().numpy(), expected, rtol=1e-3, atol=1e-4)


def main() -> None:
    options = settings(chain="random,sticky", kernels="log_likelihood,viterbi,posteriors", seconds=1.0, scale=1.0)
    torch.manual_seed(0)
    print(f"float32 on {options.device}, {torch.get_num_threads()} threads; the shape is (batch, steps, states)")
    ratios = []
    for kind, (batch, steps, states) in itertools.product(options.chain.split(","), SHAPES):
        chain = random_chain(kind, *(shape := (batch, round(options.scale * steps), states)))
        peers = hmmlearn_calls(*chain), dynamax_calls(*chain)
        for name in options.kernels.split(","):
            ours = partial(getattr(inference, name), *(each.to(options.device) for each in chain))
            for peer in peers:
                check(name, ours(), np.asarray(peer[name]()))
            own, *others = race([ours, *(peer[name] for peer in peers)], options.device, options.seconds)
            ratios.append(min(others) / own)
            print(f"  ms: mtlm {1e3 * own:.1f}, hmmlearn {1e3 * others[0]:.1f}, dynamax {1e3 * others[1]:.1f}")
            figure(f"{name}, {kind} {shape}, speed over the faster peer's", ratios[-1])
    figure("geometric mean", statistics.geometric_mean(ratios))
    figure("worst case", min(ratios))


if __name__ == "__main__":
    main()
