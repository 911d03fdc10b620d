"""Validation of a chain's arguments, and the diagnosis of a result that is not finite."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.inference.chains.transitions import Dense, TimeVarying, Transition, as_transition, broadcast_shapes
from mtlm.inference.checks import holds


class ImpossibleSequenceError(InputError):
    """No path of the chain explains the observations. The message names the first frame that none reaches."""


@dataclass(frozen=True)
class Problem:
    """A chain's arguments, broadcast to one batch shape and in the dtype that the recursions work in."""

    log_init: Tensor
    """[..., S]"""
    transition: Transition
    log_emit: Tensor
    """[..., T, S], 0 past the end of a sequence."""
    active: Tensor | None
    """[..., T], whether a frame lies inside its sequence; None if all do."""
    dtype: torch.dtype
    """The dtype of the results."""


def prepare(
    log_init: Tensor, log_trans: Tensor | Transition, log_emit: Tensor, lengths: Tensor | None, check: bool
) -> Problem:
    """Validate and broadcast the arguments of the public functions."""
    transition = as_transition(log_trans)
    if log_init.dim() < 1 or log_emit.dim() < 2 or 0 in log_emit.shape[-2:]:
        raise InputError(
            f"log_init must be [..., S] and log_emit [..., T, S] with T, S >= 1, "
            f"not {list(log_init.shape)} and {list(log_emit.shape)}"
        )
    frames, states = log_emit.shape[-2:]
    if {log_init.shape[-1], transition.num_sources, transition.num_states} != {states}:
        raise InputError(
            f"the numbers of states differ: log_init has {log_init.shape[-1]}, "
            f"log_trans {transition.num_sources} x {transition.num_states} and log_emit {states}"
        )
    if transition.num_steps not in (None, frames - 1):
        raise InputError(f"{frames} frames need {frames - 1} transitions, not {transition.num_steps}")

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

    matrices = [transition.log_weights] if isinstance(transition, Dense | TimeVarying) else []
    dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in (log_init, log_emit, *matrices)))
    if not dtype.is_floating_point:
        raise InputError(f"log probabilities must be floating point, not {dtype}")
    working = torch.promote_types(dtype, torch.float32)
    log_emit, active = log_emit.to(working).expand(*batch, -1, -1), None
    if lengths is not None:
        active = torch.arange(frames, device=log_emit.device) < lengths.to(log_emit.device).expand(batch).unsqueeze(-1)
        shared = log_emit.stride(-1) == 0 and not log_emit.requires_grad
        log_emit = (log_emit[..., :1] if shared else log_emit).where(active.unsqueeze(-1), 0).expand_as(log_emit)
        if type(transition) is TimeVarying:
            transition = TimeVarying(transition.log_weights.where(active[..., 1:, None, None], 0))
    return Problem(log_init.to(working).expand(*batch, -1), transition, log_emit, active, dtype)


def diagnose(problem: Problem, peaks: Tensor, allow_impossible: bool) -> InputError:
    """The error for the first frame whose best forward score, in `peaks` [..., T], is not finite."""
    invalid = peaks.isnan() | peaks.isposinf()
    impossible = peaks <= torch.finfo(peaks.dtype).min
    places = (invalid if allow_impossible else invalid | impossible).nonzero()
    if len(places) == 0:
        return InputError(f"the log probability of a sequence overflows {peaks.dtype}")
    *item, frame = places[0].tolist()
    place = f"frame {frame}" + (f" of sequence {item[0] if len(item) == 1 else tuple(item)}" if item else "")
    emission = problem.log_emit[(*item, frame)]
    if not (emission < torch.inf).all():
        return InputError(f"log_emit is NaN or +inf at {place}")
    if invalid[(*item, frame)]:
        return InputError(f"{'log_trans' if frame else 'log_init'} is NaN or +inf at {place}")
    if emission.isneginf().all():
        return ImpossibleSequenceError(f"the sequence is impossible: no state can emit {place}")
    return ImpossibleSequenceError(f"the sequence is impossible: no allowed path reaches a state that can emit {place}")
