"""A `Trellis`'s passes by the operators of `kernels.trellis_operators`, and the rule for where those apply.

Shapes: B sequences of up to T steps, S states, A arcs, J junctions, E silent steps, V levels, N traced paths.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.automata.automaton import ArcGraph, WeightedAutomaton
from mtlm.inference.automata.automaton_batch import AutomatonBatch
from mtlm.inference.automata.trellis_path import TrellisPath, scored_path
from mtlm.inference.automata.trellis_step import TrellisStep
from mtlm.inference.automata.trellis_weights import TrellisWeights
from mtlm.inference.chains import chain
from mtlm.inference.checks import has_values, holds
from mtlm.inference.kernels import library, self_check, trellis_operators
from mtlm.inference.kernels.trellis_tables import WeightTables
from mtlm.inference.ragged import map_tensors

_MOST_TERMS = 2**22
"""The most terms in one step of a sequence that Triton takes, set by hand. A sequence has one multiprocessor, so
larger steps are better spread over the GPU by torch."""
_TOLERANCE = 1e-4
"""Of the self-check, relative and absolute. Rounding in float32 stays ten times below it."""


def applies(trellis: TrellisWeights) -> bool:
    """Whether the operators take this trellis."""
    backend = library.backend(trellis.log_emit)
    # The choice of a pass depends on values, which `torch.compile` cannot read.
    if backend is None or not has_values(trellis.log_emit) or trellis.log_emit.numel() == 0:
        return False
    _check_sizes(trellis)
    if backend == "numba":
        return True

    wiring = trellis.automata.wiring
    levels = trellis.log_emit.shape[-1]
    terms = (wiring.num_arcs + wiring.num_junctions * levels + wiring.num_steps) * levels
    if terms > _MOST_TERMS:
        return False
    if torch.are_deterministic_algorithms_enabled() and _needs_gradient(trellis):
        return False  # The backward kernel adds atomically, in no fixed order.
    return self_check.passes(_compare, trellis.log_emit.device, next(_dtypes(trellis)), levels)


def log_likelihood(trellis: TrellisWeights, exact: bool) -> Tensor:
    """[B], differentiable; NaN where the operators cannot vouch for a result."""
    keep = _needs_gradient(trellis)

    # Each sequence keeps the result of the first pass that is valid for it, whatever the others need.
    total = trellis.log_emit.new_full(trellis.lengths.shape, torch.nan)
    for dtype in _dtypes(trellis):
        arguments = _arguments(trellis, dtype)
        found, _, _ = trellis_operators.forward(*arguments, False, exact, keep)
        total = found.to(total.dtype).where(total.isnan(), total)
        if holds(~total.isnan(), unknown=False):
            break

        # A sum of 0 may have underflowed. Viterbi's score cannot, so it tells which sequences are impossible.
        with torch.no_grad():
            best, _, _ = trellis_operators.forward(*arguments, True, exact, False)
        total = total.masked_fill(best == -torch.inf, -torch.inf)
        if holds(~total.isnan(), unknown=False):
            break
    return total


def decode(trellis: TrellisWeights, samples: int | None, best: bool, exact: bool) -> tuple[TrellisPath, Tensor] | None:
    """A forward pass of sums, or of maxima if `best`, and the paths traced back through it.

    Returns:
        N = `samples` draws [N, B, ...], or if that is None one path of the best steps; and the pass's total [B].
        None unless every total is finite.
    """
    size, steps, _, _ = trellis.log_emit.shape
    wiring = trellis.automata.wiring
    for dtype in _dtypes(trellis):
        arguments = _arguments(trellis, dtype)
        total, messages, _ = trellis_operators.forward(*arguments, best, exact, True)
        if not holds(total.isfinite(), unknown=False):
            continue

        uniforms = torch.rand(size, samples or 0, steps + 1, dtype=torch.float64, device=total.device)
        paths = trellis_operators.trace_back(*arguments, messages, best, uniforms)
        arcs, states, levels = paths.transpose(0, 1).unbind(-1)  # each [N, B, T + 1]

        # From each automaton's own numbers to the wiring's.
        item = torch.arange(size, device=total.device).unsqueeze(-1)
        arcs = arcs[..., :-1] + item * wiring.num_arcs
        states = states + item * wiring.num_states
        return scored_path(trellis, arcs, states, levels), total.to(trellis.log_emit.dtype)
    return None


def _check_sizes(trellis: TrellisWeights) -> None:
    """Refuse tables that do not fit one another, since the kernels check no index."""
    wiring = trellis.automata.wiring
    size = wiring.size
    _, steps, _, levels = trellis.log_emit.shape
    shapes = {
        "log_init": (size, wiring.num_states),
        "log_start": (size, levels),
        "log_arcs": (size, wiring.num_arcs),
        "log_emit": (size, steps, wiring.num_symbols, levels),
        "log_walk": (size, steps, levels, levels),
        "log_cues": (size, steps, wiring.num_arcs),
        "lengths": (size,),
    }
    tables = _weights(trellis)._asdict() | {"lengths": trellis.lengths}
    for name, shape in shapes.items():
        if tables[name] is not None and tables[name].shape != shape:
            raise InputError(f"{name} must have shape {list(shape)}, not {list(tables[name].shape)}")
    if not holds((trellis.lengths >= 0) & (trellis.lengths <= steps), unknown=True):
        raise InputError(f"lengths must be from 0 to {steps}")


def _dtypes(trellis: TrellisWeights) -> Iterator[torch.dtype]:
    """The dtypes to work in, the fastest first. Only the CPU's sums can underflow, and so may need a second."""
    dtype = torch.promote_types(trellis.log_emit.dtype, torch.float32)
    yield dtype
    if dtype != torch.float64 and library.backend(trellis.log_emit) == "numba":
        yield torch.float64


def _weights(trellis: TrellisWeights) -> WeightTables:
    automata = trellis.automata
    return WeightTables(
        log_init=automata.log_init,
        log_start=trellis.log_start,
        log_arcs=automata.log_arcs,
        log_steps=automata.log_steps,
        log_emit=trellis.log_emit,
        log_walk=trellis.log_walk,
        log_cues=trellis.log_cues,
    )


def _tables(trellis: TrellisWeights) -> list[Tensor]:
    """The weights that it has."""
    return [table for table in _weights(trellis) if table is not None]


def _needs_gradient(trellis: TrellisWeights) -> bool:
    return torch.is_grad_enabled() and any(table.requires_grad for table in _tables(trellis))


def _arguments(trellis: TrellisWeights, dtype: torch.dtype) -> tuple[Tensor | None, ...]:
    """The arguments that all the operators begin with, in `dtype`."""
    graph, step_order = trellis.automata.wiring.for_kernels
    weights = _weights(trellis)
    weights = weights._replace(log_steps=weights.log_steps.gather(1, step_order))
    return *map_tensors(lambda table: table.to(dtype), weights), *graph, trellis.lengths.long()


@torch.enable_grad()
def _compare(device: torch.device, dtype: torch.dtype, levels: int) -> None:
    """Raise unless the kernels on `device` agree with the tensor program on the CPU, on a small random trellis."""
    on_device = _random_trellis(dtype, levels, device)
    on_cpu = _random_trellis(dtype, levels, torch.device("cpu"))

    total = log_likelihood(on_device, exact=True)
    right_total = chain.log_likelihood(*TrellisStep(on_cpu).chain())
    pairs = [("total", total, right_total)]

    gradients = torch.autograd.grad(total.sum(), _tables(on_device))
    right_gradients = torch.autograd.grad(right_total.sum(), _tables(on_cpu))
    pairs += [("gradient", *pair) for pair in zip(gradients, right_gradients, strict=True)]

    # Paths may tie, so the one found is judged by its score.
    with torch.no_grad():
        traced = decode(on_device, None, best=True, exact=True)
        _, right_score = TrellisStep(on_cpu).decode(None)
    if traced is None:
        raise ArithmeticError("a best score is not finite")
    path, score = traced
    pairs += [("best score", score, right_score), ("path", path.log_prob[0], right_score)]

    for name, own, right in pairs:
        if not torch.allclose(own.cpu(), right, _TOLERANCE, _TOLERANCE):
            raise ArithmeticError(f"a {name} is wrong")


def _random_trellis(dtype: torch.dtype, levels: int, device: torch.device) -> TrellisWeights:
    """The same on any device: two sequences of unlike lengths, with more states and ways than fill a tile."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=dtype, device="cpu").to(device)

    states, arcs, symbols, steps = 70, 200, 5, 3
    ends = torch.randint(states, (arcs, 2), generator=generator, device="cpu")
    ends[:states, 0] = torch.arange(states, device="cpu")
    ends[:states, 1] = 0  # One junction has many arcs.
    labels = torch.arange(arcs, device="cpu").unsqueeze(-1) % symbols
    mix = (2, 10, 10)
    graph = ArcGraph(torch.cat([ends, labels], 1).numpy(), [mix])
    automaton = WeightedAutomaton(graph, normal(states), normal(arcs), (normal(*mix),))
    automaton.log_arcs[1::3] = -torch.inf  # Some arcs are forbidden.

    trellis = TrellisWeights(
        automata=AutomatonBatch.of([automaton] * 2),
        log_emit=normal(2, steps, symbols, levels),
        log_start=normal(2, levels),
        log_walk=normal(2, steps, levels, levels),
        lengths=torch.tensor([steps, steps - 1], device=device),
        log_cues=normal(2, steps, arcs),
    )
    return map_tensors(lambda table: table.requires_grad_(table.is_floating_point()), trellis)
