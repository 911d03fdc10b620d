"""Validation of a hidden Markov chain's arguments, and the diagnosis of a result that is not finite.

Shapes: T frames, S states, and `...` for the batch.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.chains.transitions import Dense, TimeVarying, Transition, as_transition, broadcast_shapes
from mtlm.inference.checks import branches_on_sizes, holds, may_need_gradient
from mtlm.inference.ragged import inside


class ImpossibleSequenceError(InputError):
    """No path of the chain explains the observations. The message names the first frame that none reaches."""


@dataclass(frozen=True)
class Problem:
    """A chain's arguments, broadcast to one batch shape and in the dtype that the recursions work in."""

    log_init: Tensor
    """[..., S]: the log weight of the first state."""
    transition: Transition
    log_emit: Tensor
    """[..., T, S]: the log weight of each frame's observation under each state; 0 past the end of a sequence."""
    active: Tensor | None
    """[..., T], whether a frame lies inside its sequence; None if all do."""
    dtype: torch.dtype
    """The dtype of the results."""


@branches_on_sizes
def prepare(
    log_init: Tensor, log_trans: Tensor | Transition, log_emit: Tensor, lengths: Tensor | None, check: bool
) -> Problem:
    """Validate and broadcast the arguments of the functions in `chain`. Only with `check` are `lengths` read."""
    transition = as_transition(log_trans)
    _check_sizes(log_init, transition, log_emit)
    frames = log_emit.shape[-2]

    shapes = [log_init.shape[:-1], transition.batch_shape, log_emit.shape[:-2]]
    if lengths is not None:
        lengths = torch.as_tensor(lengths)
        if lengths.is_floating_point() or (check and not holds((lengths >= 1) & (lengths <= frames), unknown=True)):
            raise InputError(f"lengths must be integers from 1 to {frames}")
        shapes.append(lengths.shape)
    try:
        batch = broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"the batch shapes {', '.join(str([*shape]) for shape in shapes)} do not broadcast") from None

    # The recursions work in at least float32.
    dtype = _result_dtype(log_init, transition, log_emit)
    working = torch.promote_types(dtype, torch.float32)
    log_emit = log_emit.to(working).expand(*batch, -1, -1)

    # Padding may hold anything, NaN included, so it is replaced with 0.
    active = None
    if lengths is not None:
        active = inside(lengths.to(log_emit.device).expand(batch), frames)  # [..., T]
        distinct = log_emit[..., :1] if is_shared_by_states(log_emit) else log_emit
        log_emit = distinct.where(active.unsqueeze(-1), 0).expand_as(log_emit)
        if type(transition) is TimeVarying:
            transition = TimeVarying(transition.log_weights.where(active[..., 1:, None, None], 0))
    return Problem(log_init.to(working).expand(*batch, -1), transition, log_emit, active, dtype)


def is_shared_by_states(log_emit: Tensor) -> bool:
    """Whether `log_emit` [..., T, S] is one constant column, expanded, as when the evidence lies on the transitions."""
    return log_emit.stride(-1) == 0 and not may_need_gradient(log_emit)


def _check_sizes(log_init: Tensor, transition: Transition, log_emit: Tensor) -> None:
    """Raise unless the three agree on T and S."""
    if log_init.dim() < 1 or log_emit.dim() < 2 or 0 in log_emit.shape[-2:]:
        raise InputError(
            f"log_init must be [..., S] and log_emit [..., T, S] with T, S >= 1, "
            f"not {list(log_init.shape)} and {list(log_emit.shape)}"
        )
    frames, states = log_emit.shape[-2:]
    if not log_init.shape[-1] == transition.num_sources == transition.num_states == states:
        raise InputError(
            f"the numbers of states differ: log_init has {log_init.shape[-1]}, "
            f"log_trans {transition.num_sources} x {transition.num_states} and log_emit {states}"
        )
    if transition.num_steps is not None and transition.num_steps != frames - 1:
        raise InputError(f"{frames} frames need {frames - 1} transitions, not {transition.num_steps}")


def _result_dtype(log_init: Tensor, transition: Transition, log_emit: Tensor) -> torch.dtype:
    """The widest dtype of the weights, which must be floating point."""
    dtype = torch.promote_types(log_init.dtype, log_emit.dtype)
    if isinstance(transition, Dense | TimeVarying):
        dtype = torch.promote_types(dtype, transition.log_weights.dtype)
    if not dtype.is_floating_point:
        raise InputError(f"log probabilities must be floating point, not {dtype}")
    return dtype


def diagnose(problem: Problem, peaks: Tensor, allow_impossible: bool) -> InputError:
    """The error for the first frame whose best forward score, in `peaks` [..., T], is not finite."""
    invalid = peaks.isnan() | peaks.isposinf()
    impossible = peaks <= torch.finfo(peaks.dtype).min
    places = (invalid if allow_impossible else invalid | impossible).nonzero()
    if len(places) == 0:
        return InputError(f"the log probability of a sequence overflows {peaks.dtype}")

    *item, frame = places[0].tolist()
    place = f"frame {frame}"
    if item:
        place += f" of sequence {item[0] if len(item) == 1 else tuple(item)}"

    emission = problem.log_emit[(*item, frame)]  # [S]
    if not (emission < torch.inf).all():
        return InputError(f"log_emit is NaN or +inf at {place}")
    if invalid[(*item, frame)]:
        return InputError(f"{'log_trans' if frame else 'log_init'} is NaN or +inf at {place}")
    if emission.isneginf().all():
        return ImpossibleSequenceError(f"the sequence is impossible: no state can emit {place}")
    return ImpossibleSequenceError(f"the sequence is impossible: no allowed path reaches a state that can emit {place}")
