"""The loop of a Markov chain Monte Carlo sampler: run its sweeps, keep the best state, and stop when it stalls.

The chains are a batch dimension. In shapes, `...` stands for separate problems that are sampled side by side.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mtlm.errors import InputError
from mtlm.inference.checks import holds
from mtlm.inference.ragged import map_tensors

State = TypeVar("State")


@dataclasses.dataclass(frozen=True)
class GibbsResult(Generic[State]):
    """The result of `gibbs`."""

    best: State
    """The state with the highest score of all sweeps and chains, without the chain dimension."""
    best_of_chain: State
    """Each chain's state with the highest score."""
    last: State
    """Each chain's final state, from which a run can go on."""
    trace: Tensor
    """[sweeps, chains, ...]: the score after each sweep."""
    sweeps: Tensor | None = None
    """[...]: how many of the sweeps counted for each problem."""

    @property
    def r_hat(self) -> Tensor:
        """`r_hat` of the second half of the trace."""
        return r_hat(self.trace[len(self.trace) // 2 :])


def r_hat(draws: Tensor) -> Tensor:
    """The split Gelman-Rubin statistic [...] of `draws` [sweeps, chains, ...]: near 1 once the chains agree.

    Each chain is cut in two, so a drift shows in a single chain too. NaN with fewer than four sweeps.
    """
    half = len(draws) // 2
    if half < 2:
        return draws.new_full(draws.shape[2:], torch.nan)
    halves = torch.cat([draws[:half], draws[-half:]], 1)  # [half, 2 * chains, ...]
    within, means = torch.var_mean(halves, 0)
    between = means.var(0)

    # R^2 = ((n - 1) / n * W + B / n) / W, where n is `half`, W the mean of `within`, and B / n is `between`.
    variance_ratio = (half - 1) / half + between / within.mean(0)
    constant = (between == 0) & (within.sum(0) == 0)
    return variance_ratio.sqrt().masked_fill(constant, 1)


def gibbs(
    sweep: Callable[[State], tuple[State, Tensor]],
    state: State,
    sweeps: int,
    *,
    patience: int | None = None,
    tolerance: Tensor | float = 0.0,
    progress: bool = False,
) -> GibbsResult[State]:
    """Run a sampler, and keep its trace and its best state.

    Args:
        sweep: takes a state and returns the next with its score [chains], such as its log-likelihood. It may reuse
            the tensors it was given. Any Markov kernel will do, Metropolis-Hastings included. A score [chains, ...]
            stands for separate problems, each with a best state and a stop of its own.
        state: a tensor, or tuples, lists, dicts and dataclasses of them. Every tensor that `sweep` returns in it has
            the score's dimensions first; other values are passed along.
        sweeps: the most sweeps to run.
        patience: stop once a round of this many sweeps has raised the best score by no more than `tolerance`. The host
            reads one value a round for this, and otherwise none.
        progress: show a progress bar on standard error.
    """
    if sweeps < 1 or (patience is not None and patience < 1):
        raise InputError(f"sweeps and patience must be at least 1, not {sweeps} and {patience}")
    trace: list[Tensor] = []
    with tqdm(total=sweeps, desc="sampling", unit="sweep", disable=not progress, leave=False) as bar:
        for done in range(1, sweeps + 1):
            state, score = sweep(state)
            if score.dim() < 1:
                raise InputError(f"a sweep must return one score for each chain, not shape {list(score.shape)}")
            trace.append(score.detach().clone())
            score = trace[-1].masked_fill(score.isnan(), -torch.inf)
            if done == 1:
                best = map_tensors(torch.clone, state)
                best_score = score  # [chains, ...]
                record = score.amax(0)  # [...]: the best score when the round began
                running = torch.ones_like(record, dtype=torch.bool)
                counted = torch.ones_like(record, dtype=torch.long)
            else:
                # A problem that has stopped is still swept with the batch, and keeps its best state.
                score = score.where(running, -torch.inf)
                counted = counted + running
                best = _where(score > best_score, state, best)
                best_score = torch.maximum(score, best_score)
            bar.update()

            if patience is not None and done > 1 and (done - 1) % patience == 0:
                stalled = best_score.amax(0) - record <= tolerance
                running = running & ~stalled
                record = best_score.amax(0)
                if holds(~running, unknown=False):
                    break

    winner = best_score.argmax(0, keepdim=True)
    overall = map_tensors(lambda each: each.take_along_dim(_spread(winner, each), 0)[0], best)
    return GibbsResult(overall, best, state, torch.stack(trace), counted)


def _spread(values: Tensor, like: Tensor) -> Tensor:
    """`values` with dimensions of 1 appended, so that it broadcasts against `like` from the left."""
    return values.view(*values.shape, *[1] * (like.dim() - values.dim()))


def _where(improved: Tensor, state: State, best: State) -> State:
    """`state` for the chains that `improved` [chains, ...], and `best` for the others."""

    def choose(new: Tensor, old: Tensor) -> Tensor:
        if new.shape[: improved.dim()] != improved.shape:
            raise InputError(f"each tensor of the state must lead with {[*improved.shape]}, not {list(new.shape)}")
        return new.where(_spread(improved, new), old)

    return map_tensors(choose, state, best)
